//! A context that arrives as a tar stream.
//!
//! Nothing is unpacked by name. The files' contents go one after another into a single file, the spool, and the names
//! go into the index. So no name, link or mode in the archive has any effect on the host.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, BufRead, ErrorKind, Read};
use std::mem;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;

use pinfold_engine::Control;
use pinfold_image::tarball::{EntryKind as TarKind, TarEntry, TarInput, TarReader};
use pinfold_model::{Error, Result, code};
use pinfold_state::SpaceWatch;

use super::definition::Found;
use super::error::ContextError;
use super::index::{Children, Index, MAX_DEPTH, Node, NodeId, NodeKind, TOP};
use super::quota::Quota;
use crate::compression::decompress;
use crate::tree::{Entry, EntryKind, FileContents};

const MAX_PATH_BYTES: usize = 4095;
const MAX_NAME_BYTES: usize = 255;

pub(super) struct Spool(Arc<File>);

impl Spool {
    pub(super) fn contents(&self, index: &Index, file: &Entry, size: u64) -> FileContents {
        let (start, _) = index.node(file.location).identity;
        FileContents::part_of(Arc::clone(&self.0), start, size)
    }

    pub(super) fn find(&self, index: &Index, path: &Path) -> Result<Found> {
        Ok(match index.resolve(path, true)? {
            Some(entry) => match entry.kind {
                EntryKind::File { size } => Found::File(self.contents(index, &entry, size)),
                _ => Found::NotAFile,
            },
            None if index.resolve(path, false)?.is_some() => Found::LinkToNothing,
            None => Found::Nothing,
        })
    }
}

/// Reads the whole stream. `spool` must be empty.
pub(super) fn read(
    stream: impl Read,
    spool: File,
    quota: Quota,
    control: &Control,
) -> Result<(Index, Spool)> {
    // Both sides of the decoder are limited, since either can go on for ever while the other stands still.
    let max_bytes = quota.max_stream_bytes();
    let sent = Limited { input: Upload(stream), read_bytes: 0, max_bytes, control };
    let input = decompress(sent).map_err(from_stream)?;
    let content = Limited { input, read_bytes: 0, max_bytes, control };
    let mut reader = ArchiveReader {
        tar: TarReader::new(content),
        index: Index::new(),
        spool,
        spool_bytes: 0,
        space: SpaceWatch::default(),
        quota,
    };
    while let Some(entry) = reader.tar.next_entry().map_err(from_tar)? {
        reader.add(entry)?;
    }
    // A compressed stream's checksum comes after the archive's end.
    io::copy(&mut reader.tar.input, &mut io::sink()).map_err(from_stream)?;
    reader.spool.set_len(reader.spool_bytes).map_err(spool_error)?;
    Ok((reader.index, Spool(Arc::new(reader.spool))))
}

struct ArchiveReader<R> {
    tar: TarReader<R>,
    index: Index,
    spool: File,
    spool_bytes: u64,
    space: SpaceWatch,
    quota: Quota,
}

impl<R: TarInput> ArchiveReader<R> {
    /// A later entry replaces an earlier one of the same name, except that a folder keeps what is in it.
    fn add(&mut self, TarEntry { path, kind, attributes }: TarEntry) -> Result<()> {
        let path = clean(&path)?;
        let xattrs = attributes.image_xattrs();
        let link_bytes = if let TarKind::Symlink(target) = &kind { target.len() } else { 0 };
        self.quota.add_entry(&path, link_bytes + xattr_bytes(&xattrs))?;
        let node = |kind| Node {
            mode: attributes.mode & 0o7777,
            mtime: attributes.mtime,
            xattrs,
            ..Node::plain(kind)
        };
        if kind == TarKind::Dir
            && let Some(id) = self.index.exactly(&path)
            && let Some(children) = self.index.children_mut(id).map(mem::take)
        {
            *self.index.node_mut(id) = node(NodeKind::Folder(children));
            return Ok(());
        }
        let name = path.file_name().ok_or_else(|| bad_entry(&path, "has no name"))?;
        let parent = self.make_parents(&path)?;
        let id = match kind {
            TarKind::Dir => Some(self.index.add(node(NodeKind::Folder(Children::new())))),
            TarKind::File { size, extents } => {
                self.quota.add_size(&path, size)?;
                let start = self.spool_contents(size, extents)?;
                let id = self.index.add(node(NodeKind::File { size, is_hard_link: false }));
                self.index.node_mut(id).identity = (start, id as u64);
                Some(id)
            }
            TarKind::Symlink(target) => {
                let kind = NodeKind::Link(link_target(&path, &target)?);
                Some(self.index.add(Node { mode: 0o777, ..node(kind) }))
            }
            TarKind::Hardlink(target) => Some(self.hard_link(&path, &target)?),
            TarKind::Fifo => Some(self.index.add(node(NodeKind::Fifo))),
            TarKind::Device => None,
        };
        self.set_child(parent, name, id);
        Ok(())
    }

    /// Returns the folder that `path` goes in, after making any that the archive has not listed.
    fn make_parents(&mut self, path: &Path) -> Result<NodeId> {
        let mut folder = TOP;
        let mut folder_path = PathBuf::new();
        for name in path.parent().into_iter().flatten() {
            folder_path.push(name);
            folder = match self.index.child(folder, name) {
                Some(id) if matches!(self.index.node(id).kind, NodeKind::Folder(_)) => id,
                Some(_) => return Err(bad_entry(path, "is below a link or a file")),
                None => {
                    self.quota.add_entry(&folder_path, 0)?;
                    let id = self.index.add(Node::plain(NodeKind::Folder(Children::new())));
                    self.set_child(folder, name, Some(id));
                    id
                }
            };
        }
        Ok(folder)
    }

    fn set_child(&mut self, folder: NodeId, name: &OsStr, child: Option<NodeId>) {
        let children = self.index.children_mut(folder).expect("a parent is a folder");
        match child {
            Some(id) => children.insert(name.into(), id),
            None => children.remove(name),
        };
    }

    /// Returns the earlier entry's node, which both names then share.
    fn hard_link(&mut self, path: &Path, target: &[u8]) -> Result<NodeId> {
        let refusal = || bad_entry(path, "is a hard link to no earlier file");
        let target = clean(target).map_err(|_| refusal())?;
        let id = self.index.exactly(&target).ok_or_else(refusal)?;
        let node = self.index.node_mut(id);
        let (size, link_bytes) = match &mut node.kind {
            NodeKind::File { size, is_hard_link } => {
                *is_hard_link = true;
                (*size, 0)
            }
            NodeKind::Link(target) => (0, target.as_os_str().len()),
            NodeKind::Fifo => (0, 0),
            // A folder with two names could be inside itself.
            // guard: archive-has-no-hard-links-to-folders
            NodeKind::Folder(_) | NodeKind::Unreadable(_) => return Err(refusal()),
        };
        self.quota.add_metadata(path, link_bytes + xattr_bytes(&node.xattrs))?;
        self.quota.add_size(path, size)?;
        Ok(id)
    }

    /// Appends the current file to the spool, and returns where it starts.
    fn spool_contents(&mut self, size: u64, extents: Vec<Range<u64>>) -> Result<u64> {
        let start = self.spool_bytes;
        self.spool_bytes += size;
        for extent in extents {
            let mut offset = start + extent.start;
            let write = |piece: &[u8]| {
                // Zeros are left as a hole, so that those which compress so well take no room on the disk.
                if piece.iter().any(|byte| *byte != 0) {
                    self.space.before_write(&self.spool, piece.len()).map_err(spool_error)?;
                    self.spool.write_all_at(piece, offset).map_err(spool_error)?;
                }
                offset += piece.len() as u64;
                Ok(())
            };
            self.tar.read_data(extent.end - extent.start, write).map_err(from_tar)?;
        }
        Ok(start)
    }
}

/// Makes a name relative to the top, with no `.` or `..` in it. An absolute name starts at the top, as in Docker.
fn clean(name: &[u8]) -> Result<PathBuf> {
    let written = Path::new(OsStr::from_bytes(name));
    let mut path = PathBuf::new();
    for part in written.components() {
        match part {
            Component::Normal(part) => path.push(part),
            // guard: archive-names-cannot-climb-out
            Component::ParentDir if !path.pop() => {
                return Err(bad_entry(written, "leads outside the context"));
            }
            _ => {}
        }
    }
    // guard: archive-depth-limit
    let is_too_deep = path.iter().count() > MAX_DEPTH;
    let is_too_long =
        name.len() > MAX_PATH_BYTES || path.iter().any(|name| name.len() > MAX_NAME_BYTES);
    if is_too_deep || is_too_long || name.contains(&0) {
        return Err(bad_entry(written, "is too long or too deep, or holds a NUL"));
    }
    Ok(path)
}

fn link_target(path: &Path, target: &[u8]) -> Result<PathBuf> {
    if target.is_empty() || target.len() > MAX_PATH_BYTES || target.contains(&0) {
        return Err(bad_entry(path, "links to a name that is empty, too long or holds a NUL"));
    }
    Ok(OsStr::from_bytes(target).into())
}

/// The memory that they take.
fn xattr_bytes(xattrs: &[(Vec<u8>, Vec<u8>)]) -> usize {
    size_of_val(xattrs) + xattrs.iter().map(|(name, value)| name.len() + value.len()).sum::<usize>()
}

fn bad_entry(path: &Path, problem: &'static str) -> Error {
    ContextError::BadEntry { path: path.into(), problem }.into()
}

fn spool_error(error: io::Error) -> Error {
    Error::io("store", "the build context", error)
}

/// The tar reader blames an image for whatever it cannot read.
fn from_tar(error: Error) -> Error {
    if error.code == code::IMAGE_INVALID {
        ContextError::DamagedArchive(error.into()).into()
    } else {
        error
    }
}

/// The readers below wrap their own errors, and those are unwrapped again. Any other error is a decoder's.
fn from_stream(error: io::Error) -> Error {
    error.downcast().unwrap_or_else(|error| ContextError::DamagedArchive(error.into()).into())
}

/// Tells a failure of the upload itself from damage in what was sent.
struct Upload<R>(R);

impl<R: Read> Read for Upload<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            let error = match self.0.read(buffer) {
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                Err(error) => error.downcast::<Error>(),
                count => return count,
            };
            return Err(io::Error::other(
                error.unwrap_or_else(|error| ContextError::Upload(error).into()),
            ));
        }
    }
}

/// Fails once it has given more than `max_bytes`, or when the build is cancelled.
struct Limited<'a, R> {
    input: R,
    read_bytes: u64,
    max_bytes: u64,
    control: &'a Control,
}

impl<R> Limited<'_, R> {
    fn check(&self) -> io::Result<()> {
        // guard: archive-stream-limit
        if self.read_bytes > self.max_bytes {
            return Err(io::Error::other(Error::from(ContextError::ArchiveTooLong(
                self.max_bytes,
            ))));
        }
        self.control.check_uncancelled().map_err(io::Error::other)
    }
}

impl<R: Read> Read for Limited<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.check()?;
        // A cancelled build's stream may fail too, and the cancellation is the cause to report.
        let count = self.input.read(buffer).or_else(|error| self.check().and(Err(error)))?;
        self.read_bytes += count as u64;
        Ok(count)
    }
}

impl<R: BufRead> BufRead for Limited<'_, R> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        self.check()?;
        self.input.fill_buf()
    }

    fn consume(&mut self, count: usize) {
        self.read_bytes += count as u64;
        self.input.consume(count);
    }
}

impl<R: BufRead> TarInput for Limited<'_, R> {}
