//! An open file of the mount. The kernel reads and writes in pieces, whereas the tree takes and gives whole contents.

use std::collections::VecDeque;
use std::mem;
use std::path::PathBuf;
use std::time::Duration;

use pinfold_model::document::MAX_DOCUMENT_BYTES;
use pinfold_model::{Error, Result, code};
use rustix::fs::OFlags;
use serde_json::{Value, json};

use super::file_buffer::{FileBuffer, UnsavedChange};
use super::memory_budget::MemoryReservation;
use crate::errors::{FileError, not_readable, not_writable, request_too_large};
use crate::path::{AuthFile, FileView, ReportFile, SessionPath, TreePath};
use crate::{Containers, Watch, WatchEvent, json_line};

/// How often a read that waits for output checks whether its caller has been sent a signal.
const SIGNAL_CHECK_INTERVAL: Duration = Duration::from_millis(100);

/// The flags of `open` that matter here.
#[derive(Clone, Copy)]
pub(super) struct OpenMode {
    reads: bool,
    pub(super) writes: bool,
    truncates: bool,
    appends: bool,
}

pub(super) struct OpenFile {
    path: String,
    mode: OpenMode,
    contents: Contents,
    memory: MemoryReservation,
    /// Why a write was refused. Every later change fails with it too, since the kernel reports no error for a write
    /// of which a first part was taken.
    write_error: Option<Error>,
}

enum Contents {
    /// The file as it was when it was opened. Changes are saved at each close.
    Buffered(FileBuffer),
    /// Nothing is buffered. Each write goes to the file's present end, so other writers lose nothing.
    Append { container_id: String, file: PathBuf },
    /// Writes are gathered into a request, and reads take its answer.
    Call { target: TreePath, request: Vec<u8>, answer: VecDeque<u8> },
    /// An `output`, which is followed to its end.
    Stream { watch: Box<Watch>, unread: VecDeque<u8> },
}

impl OpenMode {
    pub(super) fn new(flags: OFlags) -> Self {
        let access = flags & OFlags::ACCMODE;
        Self {
            reads: access != OFlags::WRONLY,
            writes: access != OFlags::RDONLY,
            truncates: flags.contains(OFlags::TRUNC),
            appends: flags.contains(OFlags::APPEND),
        }
    }
}

impl Contents {
    fn for_reading(tree: &Containers, path: &str) -> Result<Self> {
        let target = TreePath::parse(path)?;
        target.check_readable()?;
        if let TreePath::Session(_, SessionPath::Report(_, ReportFile::Output)) = target {
            let watch = Box::new(tree.watch(path)?.ok_or_else(not_readable)?);
            return Ok(Self::Stream { watch, unread: VecDeque::new() });
        }
        Ok(Self::Buffered(FileBuffer::new(tree.read(path)?)))
    }

    fn for_writing(tree: &Containers, path: &str, mode: OpenMode) -> Result<Self> {
        let target = TreePath::parse(path)?;
        target.check_writable()?;
        if let TreePath::Session(container_id, SessionPath::File(file, view)) = target {
            if view == FileView::Whole && mode.appends {
                if mode.truncates {
                    tree.write(path, &[])?;
                }
                return Ok(Self::Append { container_id, file });
            }
            return Ok(Self::Buffered(match view {
                _ if mode.truncates => FileBuffer::truncated(),
                FileView::Whole => FileBuffer::new(tree.read(path)?),
                // A range or a chunk need not be read first, since only what is written to it is saved.
                _ => FileBuffer::default(),
            }));
        }
        // A command is sent at the last close, too late for an error to reach its writer. So check now what can be.
        if let TreePath::Session(id, SessionPath::NewExec) = &target
            && !mode.reads
        {
            tree.container(id)?.session()?;
        }
        let is_readable = mode.reads && target.kind().is_readable();
        let answer = if is_readable { tree.read(path)? } else { Vec::new() };
        Ok(Self::Call { target, request: Vec::new(), answer: answer.into() })
    }
}

impl OpenFile {
    pub(super) fn open(
        tree: &Containers,
        path: String,
        mode: OpenMode,
        mut memory: MemoryReservation,
    ) -> Result<Self> {
        let contents = if mode.writes {
            Contents::for_writing(tree, &path, mode)?
        } else {
            Contents::for_reading(tree, &path)?
        };
        if let Contents::Buffered(buffer) = &contents {
            memory.grow_to(buffer.bytes.len() as u64)?;
        }
        Ok(Self { path, mode, contents, memory, write_error: None })
    }

    /// A read-only file that is no part of the tree.
    pub(super) fn with_contents(bytes: Vec<u8>, memory: MemoryReservation) -> Self {
        Self {
            path: String::new(),
            mode: OpenMode::new(OFlags::RDONLY),
            contents: Contents::Buffered(FileBuffer::new(bytes)),
            memory,
            write_error: None,
        }
    }

    pub(super) fn is_seekable(&self) -> bool {
        matches!(self.contents, Contents::Buffered(_) | Contents::Append { .. })
    }

    /// The file's size, if the tree does not know it: either it has unsaved changes, or it was generated when opened.
    pub(super) fn buffered_size(&self) -> Option<u64> {
        let Contents::Buffered(buffer) = &self.contents else { return None };
        let is_generated = !TreePath::parse(&self.path).is_ok_and(|path| path.kind().is_writable());
        (buffer.has_changes() || is_generated).then_some(buffer.bytes.len() as u64)
    }

    /// A stream waits until it has data, or until `is_interrupted`.
    pub(super) fn read(
        &mut self,
        tree: &Containers,
        offset: u64,
        size: usize,
        is_interrupted: &dyn Fn() -> bool,
    ) -> Result<Vec<u8>> {
        self.send_request(tree)?;
        let unread = match &mut self.contents {
            Contents::Buffered(buffer) => {
                let rest = buffer.bytes.get(offset as usize..).unwrap_or_default();
                return Ok(rest[..size.min(rest.len())].to_vec());
            }
            Contents::Append { container_id, file } => {
                let range = FileView::Range { offset, length: Some(size as u64) };
                return tree.container(container_id)?.read_file(file, range);
            }
            Contents::Call { answer, .. } => answer,
            Contents::Stream { watch, unread } => {
                while unread.is_empty() && !watch.is_done() {
                    match watch.next(Some(SIGNAL_CHECK_INTERVAL))? {
                        Some(WatchEvent::Data(chunk)) => unread.extend(chunk),
                        None if is_interrupted() => {
                            let source = FileError::Interrupted;
                            return Err(Error::from_source(code::CANCELLED, source, "read again"));
                        }
                        None => {}
                    }
                }
                unread
            }
        };
        Ok(unread.drain(..size.min(unread.len())).collect())
    }

    pub(super) fn write(&mut self, tree: &Containers, offset: u64, data: &[u8]) -> Result<()> {
        match &mut self.contents {
            Contents::Append { container_id, file } => {
                tree.container(container_id)?.append_file(file, data)
            }
            Contents::Buffered(buffer) => {
                // The kernel's offset for an append comes from a size that may be out of date.
                let offset = if self.mode.appends { buffer.bytes.len() as u64 } else { offset };
                let end = offset.saturating_add(data.len() as u64);
                self.change_buffer(tree, end, |buffer| buffer.write(offset as usize, data))
            }
            Contents::Call { target, request, .. } => {
                let reserved = match (request.len() + data.len()) as u64 {
                    size if size <= MAX_DOCUMENT_BYTES => self.memory.grow_for_write(size),
                    _ => Err(request_too_large()),
                };
                if let Err(error) = reserved {
                    // The part that has been gathered is dropped, so that it is never sent.
                    self.contents = Contents::Buffered(FileBuffer::default());
                    self.write_error = Some(error.clone());
                    return Err(error);
                }
                request.extend(data);
                if should_send_now(target, request, self.mode) {
                    self.send_request(tree)?;
                }
                Ok(())
            }
            Contents::Stream { .. } => Err(not_writable()),
        }
    }

    /// `ftruncate`. It applies to the file as it is now, which may have changed since it was opened.
    pub(super) fn resize(&mut self, tree: &Containers, size: u64) -> Result<()> {
        let target = TreePath::parse(&self.path)?;
        if !matches!(target, TreePath::Session(_, SessionPath::File(_, FileView::Whole))) {
            // A range or a chunk can only grow.
            return self.change_buffer(tree, size, |buffer| {
                let length = buffer.bytes.len();
                buffer.write(length, &vec![0; (size as usize).saturating_sub(length)]);
            });
        }
        // The memory is reserved before anything is changed.
        self.change_buffer(tree, size, |_| {})?;
        tree.check_transfer_size(size)?;
        self.flush(tree)?;
        let mut bytes = if size == 0 { Vec::new() } else { tree.read(&self.path)? };
        bytes.resize(size as usize, 0);
        tree.write(&self.path, &bytes)?;
        self.change_buffer(tree, size, |buffer| *buffer = FileBuffer::new(bytes))
    }

    /// For `fsync`, and for the close of any copy of the descriptor.
    ///
    /// A shell closes a copy after each of its writes. So a command, and any request whose answer can be read, goes on
    /// being gathered until [`Self::release`].
    pub(super) fn flush(&mut self, tree: &Containers) -> Result<()> {
        match &mut self.contents {
            Contents::Buffered(buffer) => {
                for change in buffer.take_changes() {
                    save_change(tree, &self.path, change)?;
                }
                Ok(())
            }
            Contents::Call { target: TreePath::Session(_, SessionPath::NewExec), .. } => Ok(()),
            _ if self.mode.reads => Ok(()),
            _ => self.send_request(tree),
        }
    }

    /// For the close of the descriptor's last copy.
    pub(super) fn release(&mut self, tree: &Containers) -> Result<()> {
        self.flush(tree)?;
        self.send_request(tree)
    }

    /// Makes a change after which the buffer has `size` bytes. Once one has been refused, none is saved, because the
    /// file would be cut short.
    fn change_buffer(
        &mut self,
        tree: &Containers,
        size: u64,
        change: impl FnOnce(&mut FileBuffer),
    ) -> Result<()> {
        let Contents::Buffered(buffer) = &mut self.contents else { return Ok(()) };
        if self.write_error.is_none() {
            let allowed =
                tree.check_transfer_size(size).and_then(|()| self.memory.grow_for_write(size));
            self.write_error = allowed.err();
        }
        if let Some(error) = &self.write_error {
            buffer.discard_changes();
            return Err(error.clone());
        }
        change(buffer);
        Ok(())
    }

    /// Sends the request that has been gathered, if any. A descriptor that can read gets a refusal as its answer.
    fn send_request(&mut self, tree: &Containers) -> Result<()> {
        let Contents::Call { request, answer, .. } = &mut self.contents else { return Ok(()) };
        let request = mem::take(request);
        if request.trim_ascii().is_empty() {
            return Ok(());
        }
        *answer = match tree.call(&self.path, &request) {
            Ok(bytes) => bytes.into(),
            Err(error) if self.mode.reads => json_line(&json!({"error": error})).into(),
            Err(error) => return Err(error),
        };
        Ok(())
    }
}

/// A shell ignores an error at close. So a request is sent with the write that completes it, or that makes it
/// invalid whatever follows, and its error is that write's.
fn should_send_now(target: &TreePath, request: &[u8], mode: OpenMode) -> bool {
    match target {
        TreePath::Auth(Some(AuthFile::Token)) | TreePath::Session(_, SessionPath::Ctl) => true,
        // Nothing in a script or a challenge shows where it ends.
        TreePath::Session(_, SessionPath::NewExec) | TreePath::Identity(_) => false,
        // A descriptor that can read gets any refusal as its answer, so it is parsed only when it may be complete.
        _ if mode.reads && !request.trim_ascii_end().ends_with(b"}") => false,
        _ => match serde_json::from_slice::<Value>(request) {
            Ok(_) => true,
            Err(error) => !mode.reads && !error.is_eof(),
        },
    }
}

/// `path` names a file in a sandbox, or a range or a chunk of one.
fn save_change(tree: &Containers, path: &str, change: UnsavedChange) -> Result<()> {
    let (offset, bytes) = match change {
        UnsavedChange::Replace(bytes) => return tree.write(path, bytes),
        UnsavedChange::WriteAt { offset, bytes } => (offset, bytes),
    };
    let TreePath::Session(id, SessionPath::File(file, view)) = TreePath::parse(path)? else {
        return Err(not_writable());
    };
    // A write to the whole file would replace it.
    let view = if view == FileView::Whole { FileView::IN_PLACE } else { view };
    tree.container(&id)?.write_file(&file, view, offset, bytes)
}
