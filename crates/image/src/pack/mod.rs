//! Turns a folder, as overlayfs with `userxattr` writes it, into a layer's tar stream.
//!
//! Untrusted code may be changing the folder meanwhile. Each name is therefore looked up once, as
//! an `O_PATH` descriptor that follows no link and opens nothing. All else goes through that
//! descriptor, so what is read is what was inspected.

mod content;
mod hashed;

use std::collections::HashMap;
use std::ffi::OsStr;
use std::fs::{File, Metadata};
use std::io::{self, ErrorKind, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use pinfold_model::{Error, Result, code};
use rustix::fs::{self, Dir, FileType, Mode, OFlags, ResolveFlags, Timespec};
use rustix::io::Errno;

use crate::Ownership;
use crate::error::{quoted, too_large};
use crate::layer::{NOBODY, check_length};
use crate::tarball::{EntryKind, FileAttributes, TarEntry, TarWriter};
pub(crate) use hashed::{DigestAndSize, HashingWriter};

/// The most memory for remembering files with several hard links. Past it, further links become copies.
const MAX_LINK_BYTES: usize = 64 << 20;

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
    ownership: Ownership,
    /// The uid and gid to record for every file, under [`Ownership::Caller`].
    owner: (u32, u32),
    /// The path under which each file with several links was first written.
    first_names: HashMap<FileIdentity, Vec<u8>>,
    /// The memory that `first_names` takes.
    link_bytes: usize,
    /// How many more bytes of large holes may be written as zeros.
    pub(crate) fill_bytes: u64,
    buffer: Vec<u8>,
}

impl<'a> LayerPacker<'a> {
    pub(crate) fn new(output: &'a mut dyn Write, ownership: Ownership, owner: (u32, u32)) -> Self {
        Self {
            tar: TarWriter::new(output),
            ownership,
            owner,
            first_names: HashMap::new(),
            link_bytes: 0,
            fill_bytes: 0,
            buffer: vec![0; 128 << 10],
        }
    }

    /// Adds `folder` and its contents at `path`, which is relative to the image's root.
    pub(crate) fn folder(&mut self, folder: BorrowedFd, path: &Path) -> Result<()> {
        let flags = OFlags::DIRECTORY | OFlags::CLOEXEC;
        let folder = match fs::openat(folder, ".", flags, Mode::empty()) {
            Err(Errno::NOENT) => return Ok(()),
            other => File::from(other.read_context(path)?),
        };
        // A layer says nothing about the root itself, and overlayfs ignores a mark there.
        if !path.as_os_str().is_empty() {
            let xattrs = content::xattrs(&folder, path)?;
            self.begin(path, EntryKind::Dir, &folder.metadata().read_context(path)?, xattrs.kept)?;
            if xattrs.opaque {
                self.marker(path, b".wh..opq")?;
            }
        }
        let mut entries = Dir::new(folder).read_context(path)?;
        while let Some(entry) = entries.read() {
            let entry = entry.read_context(path)?;
            let name = OsStr::from_bytes(entry.file_name().to_bytes());
            if name != "." && name != ".." {
                self.entry(entries.fd().read_context(path)?, path, name)?;
            }
        }
        Ok(())
    }

    pub(crate) fn finish(self) -> Result<()> {
        self.tar.finish()
    }

    fn entry(&mut self, folder: BorrowedFd, parent: &Path, name: &OsStr) -> Result<()> {
        let path = &parent.join(name);
        // guard: commit-checks-file-names
        check_name(path, name)?;
        // guard: commit-follows-no-link
        let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let handle = match fs::openat2(folder, name, flags, Mode::empty(), ResolveFlags::NO_XDEV) {
            Err(Errno::NOENT) => return Ok(()),
            other => File::from(other.read_context(path)?),
        };
        let metadata = handle.metadata().read_context(path)?;
        let kind = match FileType::from_raw_mode(metadata.mode()) {
            FileType::Directory => return self.folder(handle.as_fd(), path),
            FileType::RegularFile => None,
            // guard: commit-opens-no-fifo
            FileType::Fifo => Some(EntryKind::Fifo),
            FileType::Symlink => Some(EntryKind::Symlink(
                fs::readlinkat(&handle, "", []).read_context(path)?.into_bytes(),
            )),
            // This is a whiteout, or a socket or device. Those are left out, but still hide the lower entry.
            _ => return self.marker(parent, name.as_bytes()),
        };
        match self.first_name(path, &metadata).map(EntryKind::Hardlink).or(kind) {
            Some(kind) => self.begin(path, kind, &metadata, Vec::new()),
            None => self.file(&handle, path, &metadata),
        }
    }

    fn file(&mut self, handle: &File, path: &Path, metadata: &Metadata) -> Result<()> {
        // guard: commit-fails-on-unreadable-file
        let file = content::open(handle).read_context(path)?;
        let extents = content::extents(&file, metadata, path, &mut self.fill_bytes)?;
        let kind = EntryKind::File { size: metadata.len(), extents: extents.clone() };
        self.begin(path, kind, metadata, content::xattrs(&file, path)?.kept)?;
        for mut extent in extents {
            while !extent.is_empty() {
                let piece = content::read(&file, &extent, &mut self.buffer).read_context(path)?;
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

    /// Writes an entry's header, with its owner as the sandbox saw it.
    fn begin(
        &mut self,
        path: &Path,
        kind: EntryKind,
        metadata: &Metadata,
        xattrs: Vec<(Vec<u8>, Vec<u8>)>,
    ) -> Result<()> {
        let (uid, gid) = match self.ownership {
            Ownership::Shifted { base } => {
                let inside =
                    |id: u32| u16::try_from(id.wrapping_sub(base)).map_or(NOBODY, u32::from);
                (inside(metadata.uid()), inside(metadata.gid()))
            }
            Ownership::Caller => self.owner,
        };
        let mtime = Timespec { tv_sec: metadata.mtime(), tv_nsec: metadata.mtime_nsec() as _ };
        let mode = metadata.mode() & 0o7777;
        let attributes = FileAttributes { mode, uid: uid.into(), gid: gid.into(), mtime, xattrs };
        self.tar.begin(&TarEntry { path: path.as_os_str().as_bytes().to_vec(), kind, attributes })
    }

    /// Writes the whiteout `.wh.HIDDEN` in `parent`.
    fn marker(&mut self, parent: &Path, hidden: &[u8]) -> Result<()> {
        let path = parent.join(OsStr::from_bytes(&[b".wh.", hidden].concat()));
        self.tar.begin(&TarEntry::file(path.as_os_str().as_bytes(), 0))
    }
}

/// Refuses a name that a layer cannot hold. The limit on depth also bounds the packer's recursion and its
/// open descriptors.
pub(crate) fn check_name(path: &Path, name: &OsStr) -> Result<()> {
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

fn quoted_image_path(path: &Path) -> String {
    quoted([b"/", path.as_os_str().as_bytes()].concat())
}

/// Converts a failure to read a file. The error names the file by its path in the image, and not on the host.
trait ReadContext<T> {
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
