//! An open file of the mount. The kernel gives reads and writes in pieces, and the tree takes wholes.

use std::collections::VecDeque;
use std::path::PathBuf;
use std::time::Duration;

use pinfold_model::document::MAX_DOCUMENT_BYTES;
use pinfold_model::{Error, Result, code};
use rustix::fs::OFlags;
use serde_json::{Value, json};

use super::draft::{Draft, Save};
use super::room::Share;
use crate::path::{Access, Auth, Node, Part, Report, View};
use crate::{Containers, Watch, WatchEvent, line, request_too_large};

const INTERRUPT_CHECK: Duration = Duration::from_millis(100);

pub(super) struct Handle {
    path: String,
    wanted: Access,
    /// The kernel's offset for such a write comes from a size that may be stale.
    appends: bool,
    body: Body,
    share: Share,
    /// Given again for every later change. The kernel hides it from a write of which a part was taken.
    refusal: Option<Error>,
}

enum Body {
    /// What it read as when it was opened. Changes are saved at each close.
    File(Draft),
    /// Nothing is held: each write goes to the file's present end, so other writers lose nothing.
    Append {
        session: String,
        file: PathBuf,
    },
    /// Writes gather into a request, and reads take its answer.
    Call {
        request: Vec<u8>,
        answer: VecDeque<u8>,
        node: Node,
    },
    Stream {
        watch: Box<Watch>,
        unread: VecDeque<u8>,
    },
}

impl Handle {
    pub(super) fn open(
        tree: &Containers,
        path: String,
        wanted: Access,
        flags: OFlags,
        mut share: Share,
    ) -> Result<Self> {
        let (truncate, appends) = (flags.contains(OFlags::TRUNC), flags.contains(OFlags::APPEND));
        let node = Node::parse(&path)?;
        let body = match node.clone().permit(if wanted.write {
            Access::WRITE
        } else {
            Access::READ
        })? {
            Node::Session(session, Part::File(file, View::Whole)) if wanted.write && appends => {
                if truncate {
                    tree.write(&path, &[])?;
                }
                Body::Append { session, file }
            }
            // A write to a range or a chunk starts afresh, and leaves the rest of the file.
            Node::Session(_, Part::File(_, view))
                if wanted.write && (truncate || view != View::Whole) =>
            {
                Body::File(if truncate { Draft::emptied() } else { Draft::default() })
            }
            Node::Session(_, Part::File(..)) => Body::File(Draft::of(tree.read(&path)?)),
            Node::Session(_, Part::Report(_, Report::Output)) => {
                let watch = tree.watch(&path)?.ok_or_else(|| wanted.denied())?.into();
                Body::Stream { watch, unread: VecDeque::new() }
            }
            // Its command is sent too late for an error to reach the writer.
            Node::Session(id, Part::NewExec) if !wanted.read => {
                tree.session(&id)?.sandbox()?;
                Body::Call { request: Vec::new(), answer: VecDeque::new(), node }
            }
            _ if wanted.write => {
                let first =
                    if wanted.read && node.access().read { tree.read(&path)? } else { Vec::new() };
                Body::Call { request: Vec::new(), answer: first.into(), node }
            }
            _ => Body::File(Draft::of(tree.read(&path)?)),
        };
        if let Body::File(draft) = &body {
            share.grow_to(draft.bytes.len() as u64)?;
        }
        Ok(Self { path, wanted, appends, body, share, refusal: None })
    }

    pub(super) fn of_text(bytes: Vec<u8>, share: Share) -> Self {
        Self {
            path: String::new(),
            wanted: Access::READ,
            appends: false,
            body: Body::File(Draft::of(bytes)),
            share,
            refusal: None,
        }
    }

    pub(super) fn is_seekable(&self) -> bool {
        matches!(self.body, Body::File(_) | Body::Append { .. })
    }

    /// Its length, where the tree does not know that: it has unsaved changes, or was made up at the open.
    pub(super) fn size(&self) -> Option<u64> {
        let Body::File(draft) = &self.body else { return None };
        let is_stored = Node::parse(&self.path).is_ok_and(|node| node.access().write);
        (draft.is_changed() || !is_stored).then_some(draft.bytes.len() as u64)
    }

    /// A stream waits for data until `is_interrupted`.
    pub(super) fn read(
        &mut self,
        tree: &Containers,
        (offset, size): (u64, usize),
        is_interrupted: &dyn Fn() -> bool,
    ) -> Result<Vec<u8>> {
        self.send(tree)?;
        let unread = match &mut self.body {
            Body::File(draft) => {
                let rest = draft.bytes.get(offset as usize..).unwrap_or_default();
                return Ok(rest[..size.min(rest.len())].to_vec());
            }
            Body::Append { session, file } => {
                let range = View::Range { offset, length: Some(size as u64) };
                return tree.session(session)?.read_file(file, range);
            }
            Body::Call { answer, .. } => answer,
            Body::Stream { watch, unread } => {
                while unread.is_empty() && !watch.is_done() {
                    match watch.next(Some(INTERRUPT_CHECK))? {
                        Some(WatchEvent::Data(chunk)) => unread.extend(chunk),
                        None if is_interrupted() => {
                            return Err(Error::new(
                                code::CANCELLED,
                                "a signal came for the reader",
                                "read again",
                            ));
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
        match &mut self.body {
            Body::Append { session, file } => tree.session(session)?.append_file(file, data),
            Body::File(draft) => {
                let offset = if self.appends { draft.bytes.len() as u64 } else { offset };
                let end = offset.saturating_add(data.len() as u64);
                self.edit(tree, end, |draft| draft.write(offset as usize, data))
            }
            Body::Call { request, node, .. } => {
                let fits = match (request.len() + data.len()) as u64 {
                    size @ ..=MAX_DOCUMENT_BYTES => self.share.grow_by_write(size),
                    _ => Err(request_too_large()),
                };
                if let Err(error) = fits {
                    // No part of it may run.
                    self.body = Body::File(Draft::default());
                    return Err(self.refusal.insert(error).clone());
                }
                request.extend(data);
                // A shell ignores an error at close, so what is plainly whole, or past mending, is sent now.
                let is_whole = match node {
                    Node::Auth(Some(Auth::Token)) | Node::Session(_, Part::Ctl) => true,
                    Node::Session(_, Part::NewExec) | Node::Identity(_) => false,
                    // One that can read gets its refusal as the answer.
                    _ if self.wanted.read && !request.trim_ascii_end().ends_with(b"}") => false,
                    _ => match serde_json::from_slice::<Value>(request) {
                        Ok(_) => true,
                        Err(error) => !self.wanted.read && !error.is_eof(),
                    },
                };
                if is_whole { self.send(tree) } else { Ok(()) }
            }
            Body::Stream { .. } => Err(Access::WRITE.denied()),
        }
    }

    /// It starts from the file as it is now, which may have changed since it was opened.
    pub(super) fn resize(&mut self, tree: &Containers, size: u64) -> Result<()> {
        if !matches!(Node::parse(&self.path)?, Node::Session(_, Part::File(_, View::Whole))) {
            // A range or a chunk cannot get shorter.
            return self.edit(tree, size, |draft| {
                let length = draft.bytes.len();
                draft.write(length, &vec![0; (size as usize).saturating_sub(length)]);
            });
        }
        self.edit(tree, size, |_| {})?;
        tree.check_size(size)?;
        self.close(tree, false)?;
        let mut bytes = if size == 0 { Vec::new() } else { tree.read(&self.path)? };
        bytes.resize(size as usize, 0);
        tree.write(&self.path, &bytes)?;
        self.edit(tree, size, |draft| *draft = Draft::of(bytes))
    }

    /// A shell closes a copy of a descriptor after each write, so a command, and any request whose answer can be
    /// read, goes on gathering until its last close.
    pub(super) fn close(&mut self, tree: &Containers, is_last: bool) -> Result<()> {
        match &mut self.body {
            Body::File(draft) => draft.take_changes().into_iter().try_for_each(|save| match save {
                Save::Whole(bytes) => tree.write(&self.path, bytes),
                Save::At(start, bytes) => write_part(tree, &self.path, start, bytes),
            }),
            Body::Call { node: Node::Session(_, Part::NewExec), .. } if !is_last => Ok(()),
            _ if is_last || !self.wanted.read => self.send(tree),
            _ => Ok(()),
        }
    }

    /// Once a change has been refused, none is saved: the file would be cut short.
    fn edit(
        &mut self,
        tree: &Containers,
        size: u64,
        change: impl FnOnce(&mut Draft),
    ) -> Result<()> {
        let Body::File(draft) = &mut self.body else { return Ok(()) };
        if self.refusal.is_none() {
            self.refusal =
                tree.check_size(size).and_then(|()| self.share.grow_by_write(size)).err();
        }
        if let Some(refusal) = &self.refusal {
            draft.discard_changes();
            return Err(refusal.clone());
        }
        change(draft);
        Ok(())
    }

    /// For a handle that can read, a refusal is the answer.
    fn send(&mut self, tree: &Containers) -> Result<()> {
        let Body::Call { request, answer, .. } = &mut self.body else { return Ok(()) };
        let request = std::mem::take(request);
        if request.trim_ascii().is_empty() {
            return Ok(());
        }
        *answer = match tree.call(&self.path, &request) {
            Err(error) if self.wanted.read => line(&json!({"error": error})),
            reply => reply?,
        }
        .into();
        Ok(())
    }
}

/// Writes at `start` in the file, range or chunk at `path`, and leaves the rest of it.
fn write_part(tree: &Containers, path: &str, start: u64, bytes: &[u8]) -> Result<()> {
    let Node::Session(id, Part::File(file, view)) = Node::parse(path)? else {
        return Err(Access::WRITE.denied());
    };
    let view = if view == View::Whole { View::Range { offset: 0, length: None } } else { view };
    tree.session(&id)?.write_file(&file, view, start, bytes)
}
