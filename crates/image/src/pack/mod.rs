//! Turns a cached layer, or an overlay's upper folder, into a layer's tar stream.
//!
//! Untrusted code may be changing the folder meanwhile. Each name is therefore looked up once, as
//! an `O_PATH` descriptor that follows no link and opens nothing. All else goes through that
//! descriptor, so what is read is what was inspected.

mod base;
mod content;
mod hashed;

use std::collections::HashMap;
use std::ffi::OsStr;
use std::fs::{File, Metadata};
use std::io::{self, ErrorKind, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use pinfold_model::{Error, Result, code};
use rustix::fs::{self, Dir, FileType, Mode, OFlags, ResolveFlags};
use rustix::io::Errno;

use crate::attributes::{OverlayMarks, Owners, Xattrs};
use crate::error::{quoted, too_large};
use crate::layer::check_length;
use crate::secrets::SecretScanner;
use crate::tarball::{EntryKind, FileAttributes, TarEntry, TarWriter};
use crate::{FolderView, Ownership, Rewrite, Rewriter};
pub(crate) use base::BaseImage;
use base::Below;
pub use content::data_extents;
pub(crate) use hashed::{DigestAndSize, HashingWriter};

/// The most memory for remembering files with several hard links. Past it, further links become copies.
const MAX_LINK_BYTES: usize = 64 << 20;

/// What the folders that are being packed are.
#[derive(Clone, Copy)]
pub(crate) enum PackSource<'a> {
    /// The cached layer whose files are in this folder.
    Layer(&'a Path),
    /// The same, but only the entries whose true attributes differ from those that they have on the host.
    Companion(&'a Path),
    /// A sandbox's changes to `base`.
    Changes { base: &'a BaseImage, marks: OverlayMarks },
}

/// Identifies a file among its hard links. The size and time tell it from a later file that reuses its inode.
#[derive(PartialEq, Eq, Hash)]
struct FileIdentity {
    device: u64,
    inode: u64,
    size: u64,
    mtime: (i64, i64),
}

/// Writes folders into one layer's tar stream.
pub(crate) struct LayerPacker<'a> {
    tar: TarWriter<'a>,
    source: PackSource<'a>,
    owners: Owners,
    /// Where the folder that is being added goes, which is where its overlay was mounted.
    top: PathBuf,
    /// How the sandbox saw that folder.
    pub(crate) view: FolderView,
    pub(crate) rewrite: Option<Rewriter>,
    /// The absolute paths of entries to leave out.
    pub(crate) skip: &'a [PathBuf],
    /// The unpacker looks for these. The packer checks only names, which its own errors would show.
    pub(crate) secrets: SecretScanner<'a>,
    /// The path under which each file with several links was first written.
    first_names: HashMap<FileIdentity, Vec<u8>>,
    /// The memory that `first_names` takes.
    link_bytes: usize,
    /// How many more bytes of large holes may be written as zeros.
    pub(crate) fill_bytes: u64,
    buffer: Vec<u8>,
}

impl<'a> LayerPacker<'a> {
    pub(crate) fn new(output: &'a mut dyn Write, source: PackSource<'a>, owners: Owners) -> Self {
        Self {
            tar: TarWriter::new(output),
            source,
            owners,
            top: PathBuf::new(),
            view: FolderView::default(),
            rewrite: None,
            skip: &[],
            secrets: SecretScanner::default(),
            first_names: HashMap::new(),
            link_bytes: 0,
            fill_bytes: 0,
            buffer: vec![0; 128 << 10],
        }
    }

    /// Adds `folder` and its contents at `path`, which is relative to the image's root.
    pub(crate) fn add(&mut self, folder: BorrowedFd, path: &Path) -> Result<()> {
        path.clone_into(&mut self.top);
        self.folder(folder, path, None)
    }

    pub(crate) fn finish(self) -> Result<()> {
        self.tar.finish()
    }

    /// `parent` is `None` for the top folder.
    fn folder(&mut self, folder: BorrowedFd, path: &Path, parent: Option<&Below>) -> Result<()> {
        let flags = OFlags::DIRECTORY | OFlags::CLOEXEC;
        let folder = match fs::openat(folder, ".", flags, Mode::empty()) {
            Err(Errno::NOENT) => return Ok(()),
            other => File::from(other.read_context(path)?),
        };
        let below = self.begin_folder(&folder, path, parent)?;
        let mut entries = Dir::new(folder).read_context(path)?;
        while let Some(entry) = entries.read() {
            let entry = entry.read_context(path)?;
            let name = OsStr::from_bytes(entry.file_name().to_bytes());
            if name != "." && name != ".." {
                self.entry(entries.fd().read_context(path)?, path, name, &below)?;
            }
        }
        self.add_renamed_contents(entries.fd().read_context(path)?, path, &below)
    }

    /// Writes a folder's own entry. This and [`Self::leaf`] keep their large values off the recursion's stack.
    fn begin_folder(
        &mut self,
        folder: &File,
        path: &Path,
        parent: Option<&Below>,
    ) -> Result<Box<Below>> {
        // A layer says nothing about the root itself, and overlayfs ignores a mark there.
        let is_root = path.as_os_str().is_empty();
        let mut xattrs = if is_root { Xattrs::default() } else { self.xattrs(folder, path)? };
        let below = self.below(path, parent, xattrs.mark.take())?;
        if !is_root {
            let metadata = folder.metadata().read_context(path)?;
            let is_top = parent.is_none();
            let parent = parent.filter(|_| !below.is_hidden);
            if let Some(mut attributes) = self.attributes(path, &metadata, xattrs, parent)? {
                if is_top {
                    self.restore_top_folder(&below, &mut attributes)?;
                }
                self.begin(path, EntryKind::Dir, attributes)?;
            }
            if below.is_hidden {
                self.marker(path, b".wh..opq")?;
            }
        }
        Ok(Box::new(below))
    }

    fn entry(
        &mut self,
        folder: BorrowedFd,
        parent: &Path,
        name: &OsStr,
        below: &Below,
    ) -> Result<()> {
        let path = &parent.join(name);
        if self.skip.iter().any(|skipped| skipped.strip_prefix("/") == Ok(path)) {
            return Ok(());
        }
        self.secrets.check_path(path)?;
        // guard: commit-checks-file-names
        check_name(path, name)?;
        // guard: commit-follows-no-link
        let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let handle = match fs::openat2(folder, name, flags, Mode::empty(), ResolveFlags::NO_XDEV) {
            Err(Errno::NOENT) => return Ok(()),
            other => File::from(other.read_context(path)?),
        };
        let metadata = handle.metadata().read_context(path)?;
        if metadata.is_dir() {
            return self.folder(handle.as_fd(), path, Some(below));
        }
        self.leaf(handle, (parent, name), metadata, below)
    }

    /// Writes an entry that is not a folder.
    fn leaf(
        &mut self,
        handle: File,
        (parent, name): (&Path, &OsStr),
        metadata: Metadata,
        below: &Below,
    ) -> Result<()> {
        let path = &parent.join(name);
        let kind = match FileType::from_raw_mode(metadata.mode()) {
            FileType::RegularFile => None,
            // guard: commit-opens-no-fifo
            FileType::Fifo => Some(EntryKind::Fifo),
            FileType::Symlink => Some(EntryKind::Symlink(
                fs::readlinkat(&handle, "", []).read_context(path)?.into_bytes(),
            )),
            // This is a whiteout, or a socket or device. Those are left out, but still hide the lower entry.
            _ => return self.marker(parent, name.as_bytes()),
        };
        if let Some(kind) = kind {
            let attributes = self.attributes(path, &metadata, Xattrs::default(), Some(below))?;
            let Some(attributes) = attributes else { return Ok(()) };
            return self.link_or_fifo(kind, path, &metadata, attributes);
        }
        // guard: commit-fails-on-unreadable-file
        let file = content::open(&handle).read_context(path)?;
        match self.attributes(path, &metadata, self.xattrs(&file, path)?, Some(below))? {
            Some(attributes) => self.file(&file, path, &metadata, attributes),
            None => Ok(()),
        }
    }

    fn link_or_fifo(
        &mut self,
        kind: EntryKind,
        path: &Path,
        metadata: &Metadata,
        attributes: FileAttributes,
    ) -> Result<()> {
        let kind = self.first_name(path, metadata).map_or(kind, EntryKind::Hardlink);
        self.begin(path, kind, attributes)
    }

    fn file(
        &mut self,
        file: &File,
        path: &Path,
        metadata: &Metadata,
        attributes: FileAttributes,
    ) -> Result<()> {
        match self.rewrite.and_then(|rewrite| rewrite(&Path::new("/").join(path), file)) {
            Some(Rewrite::Omit) => return Ok(()),
            Some(Rewrite::Contents(contents)) => {
                let size = contents.len() as u64;
                let extents = Vec::from_iter(Some(0..size));
                self.begin(path, EntryKind::File { size, extents }, attributes)?;
                return self.tar.data(&contents);
            }
            None => {}
        }
        if let Some(first_name) = self.first_name(path, metadata) {
            return self.begin(path, EntryKind::Hardlink(first_name), attributes);
        }
        let extents = content::extents(file, metadata, path, &mut self.fill_bytes)?;
        let kind = EntryKind::File { size: metadata.len(), extents: extents.clone() };
        self.begin(path, kind, attributes)?;
        for mut extent in extents {
            while !extent.is_empty() {
                let piece = content::read(file, &extent, &mut self.buffer).read_context(path)?;
                self.tar.data(piece)?;
                extent.start += piece.len() as u64;
            }
        }
        Ok(())
    }

    /// Returns the path under which this file is in the stream already. If there is none, it remembers
    /// `path`.
    fn first_name(&mut self, path: &Path, metadata: &Metadata) -> Option<Vec<u8>> {
        if metadata.nlink() < 2 {
            return None;
        }
        let identity = FileIdentity {
            device: metadata.dev(),
            inode: metadata.ino(),
            size: metadata.len(),
            mtime: (metadata.mtime(), metadata.mtime_nsec()),
        };
        let first = self.first_names.get(&identity).cloned();
        if first.is_none() && self.link_bytes < MAX_LINK_BYTES {
            self.link_bytes += path.as_os_str().len() + size_of::<(FileIdentity, Vec<u8>)>();
            self.first_names.insert(identity, path.as_os_str().as_bytes().to_vec());
        }
        first
    }

    fn xattrs(&self, file: &File, path: &Path) -> Result<Xattrs> {
        let marks = match self.source {
            PackSource::Changes { marks, .. } => marks,
            PackSource::Layer(_) | PackSource::Companion(_) => OverlayMarks::User,
        };
        Xattrs::read(file, path, marks)
    }

    /// The attributes to write for an entry, or `None` if it is to be left out.
    fn attributes(
        &self,
        path: &Path,
        metadata: &Metadata,
        xattrs: Xattrs,
        parent: Option<&Below>,
    ) -> Result<Option<FileAttributes>> {
        match self.source {
            PackSource::Layer(root) => {
                self.owners.cached_attributes((root, path), metadata, xattrs).map(Some)
            }
            PackSource::Companion(root) => {
                let attributes = self.owners.cached_attributes((root, path), metadata, xattrs)?;
                let FileAttributes { uid, gid, mode, capabilities, .. } = attributes;
                let on_host = (0, 0, metadata.mode() & 0o7777, None);
                Ok(((uid, gid, mode, capabilities) != on_host).then_some(attributes))
            }
            PackSource::Changes { base, .. } => {
                let mut attributes = self.owners.attributes(metadata, xattrs);
                if let (Some(parent), Some(name)) = (parent, path.file_name())
                    && self.owners.ownership == Ownership::Caller
                {
                    base.inherit(parent, name, metadata, &mut attributes)?;
                }
                Ok(Some(attributes))
            }
        }
    }

    fn begin(&mut self, path: &Path, kind: EntryKind, attributes: FileAttributes) -> Result<()> {
        self.tar.begin(&TarEntry { path: path.as_os_str().as_bytes().to_vec(), kind, attributes })
    }

    /// Writes the whiteout `.wh.HIDDEN` in `parent`.
    fn marker(&mut self, parent: &Path, hidden: &[u8]) -> Result<()> {
        // A companion lies on its layer, which does all the hiding.
        if matches!(self.source, PackSource::Companion(_)) {
            return Ok(());
        }
        let path = parent.join(OsStr::from_bytes(&[b".wh.", hidden].concat()));
        self.tar.begin(&TarEntry::file(path.as_os_str().as_bytes(), 0))
    }
}

/// Refuses a name that a layer cannot hold. The limit on depth also bounds the packer's recursion and its
/// open descriptors.
pub fn check_name(path: &Path, name: &OsStr) -> Result<()> {
    if name.as_bytes().starts_with(b".wh.") {
        return Err(Error::new(
            code::UNSUPPORTED,
            format!(
                "an image cannot hold {}: `.wh.` marks a deleted file",
                quoted_image_path(path)
            ),
            "rename or remove that file",
        ));
    }
    check_length(path).map_err(|cause| {
        let message = format!(
            "an image cannot hold {}: the path is too long or too deep",
            quoted_image_path(path)
        );
        too_large(message, "keep paths within 4095 bytes and 256 levels").with_source(cause)
    })
}

pub(crate) fn quoted_image_path(path: &Path) -> String {
    quoted([b"/", path.as_os_str().as_bytes()].concat())
}

/// Converts a failure to read a file. The error names the file by its path in the image, and not on the host.
pub(crate) trait ReadContext<T> {
    fn read_context(self, path: &Path) -> Result<T>;
}

impl<T, E: Into<io::Error>> ReadContext<T> for Result<T, E> {
    fn read_context(self, path: &Path) -> Result<T> {
        self.map_err(|cause| {
            let cause = cause.into();
            let (code, hint) = match cause.kind() {
                ErrorKind::PermissionDenied => {
                    (code::FILE_DENIED, "let its owner read it, with `chmod u+rX`, or remove it")
                }
                ErrorKind::WouldBlock => {
                    (code::FILE_CONFLICT, "end the program that holds a lease on it, and try again")
                }
                ErrorKind::CrossesDevices => (code::UNSUPPORTED, "unmount what is mounted there"),
                _ => return Error::io("read", quoted_image_path(path), cause),
            };
            Error::new(code, format!("cannot read {}: {cause}", quoted_image_path(path)), hint)
                .with_source(cause)
        })
    }
}
