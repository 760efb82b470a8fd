//! Read-only trees of files that a step copies from: the build's context, or the layers of a stage or an image.

mod contents;
mod layers;

use std::path::{Path, PathBuf};

use pinfold_model::{Error, Result, code};
use rustix::fs::Timespec;

pub(crate) use self::contents::FileContents;
pub(crate) use self::layers::LayerTree;

/// No path or link leads out of a tree. It has no devices or sockets.
pub(crate) trait FileTree: Sync {
    /// Follows links inside the tree, as if it were the root, so `..` stops at the top. A link in the last component
    /// is followed only if `follows_last`.
    fn resolve(&self, path: &Path, follows_last: bool) -> Result<Option<Entry>>;

    /// Sorted by name. Anything but a folder has none.
    fn children(&self, folder: &Entry) -> Result<Vec<Entry>>;

    /// The contents are as long as the entry says, unless the file has shrunk since.
    fn open(&self, file: &Entry) -> Result<FileContents>;

    /// Whether a sandbox would see the host's files in place of whatever a layer put at `path`.
    fn is_covered_by_host(&self, _path: &Path) -> bool {
        false
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Entry {
    /// Relative to the top, whose own path is empty. It leads through no link.
    pub(crate) path: PathBuf,
    pub(crate) kind: EntryKind,
    /// The permissions, with the setuid, setgid and sticky bits.
    pub(crate) mode: u32,
    pub(crate) owner: (u32, u32),
    pub(crate) mtime: Timespec,
    /// The extended attributes that an image may hold, sorted by name. File capabilities are among them, as
    /// `security.capability`.
    pub(crate) xattrs: Vec<(Vec<u8>, Vec<u8>)>,
    /// Files of one tree that have the same value here are hard links to each other.
    pub(crate) hard_link: Option<(u64, u64)>,
    /// Where the tree finds the entry again. Only the tree that made the entry knows what it means.
    pub(crate) location: usize,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum EntryKind {
    File { size: u64 },
    Folder,
    Link(PathBuf),
    Fifo,
}

impl Entry {
    /// The top folder of a tree that says nothing about it.
    pub(crate) fn top() -> Self {
        Self {
            path: PathBuf::new(),
            kind: EntryKind::Folder,
            mode: 0o755,
            owner: (0, 0),
            mtime: Timespec::default(),
            xattrs: Vec::new(),
            hard_link: None,
            location: 0,
        }
    }

    pub(crate) fn is_folder(&self) -> bool {
        self.kind == EntryKind::Folder
    }

    /// Anything but a regular file is an error.
    pub(crate) fn file_size(&self) -> Result<u64> {
        let EntryKind::File { size } = self.kind else {
            let message = format!("{:?} is not a regular file", self.path);
            return Err(Error::new(code::BUILD_FAILED, message, "name a regular file"));
        };
        Ok(size)
    }
}
