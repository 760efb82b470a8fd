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
use crate::fault::{quoted, too_large};
use crate::layer::{NOBODY, check_length};
use crate::tarball::{Attributes, Entry, Kind, TarWriter};
pub(crate) use hashed::Hashed;

/// The memory for the names of files with several links. Past it, further links become copies.
const MAX_LINK_BYTES: usize = 64 << 20;

/// The size and time tell a file from a later one that reuses its inode.
type Identity = (u64, u64, u64, i64, i64);

pub(crate) struct Packer<'a> {
    tar: TarWriter<'a>,
    ownership: Ownership,
    /// Of every file, under [`Ownership::Caller`].
    owner: (u32, u32),
    first_names: HashMap<Identity, Vec<u8>>,
    link_bytes: usize,
    /// How much more of large holes may be written as zeros.
    pub(crate) fill_bytes: u64,
    buffer: Vec<u8>,
}

impl<'a> Packer<'a> {
    pub(crate) fn new(output: &'a mut dyn Write, ownership: Ownership, owner: (u32, u32)) -> Self {
        let (tar, buffer) = (TarWriter::new(output), vec![0; 128 << 10]);
        Self {
            tar,
            ownership,
            owner,
            first_names: HashMap::new(),
            link_bytes: 0,
            fill_bytes: 0,
            buffer,
        }
    }

    /// Adds `folder` and its contents at `path`, which is relative to the image's root.
    pub(crate) fn folder(&mut self, folder: BorrowedFd, path: &Path) -> Result<()> {
        let flags = OFlags::DIRECTORY | OFlags::CLOEXEC;
        let folder = match fs::openat(folder, ".", flags, Mode::empty()) {
            Err(Errno::NOENT) => return Ok(()),
            other => File::from(other.reading(path)?),
        };
        // A layer says nothing about the root itself, and overlayfs ignores a mark there.
        if !path.as_os_str().is_empty() {
            let xattrs = content::xattrs(&folder, path)?;
            self.begin(path, Kind::Dir, &folder.metadata().reading(path)?, xattrs.kept)?;
            if xattrs.opaque {
                self.marker(path, b".wh..opq")?;
            }
        }
        let mut entries = Dir::new(folder).reading(path)?;
        while let Some(entry) = entries.read() {
            let entry = entry.reading(path)?;
            let name = OsStr::from_bytes(entry.file_name().to_bytes());
            if name != "." && name != ".." {
                self.entry(entries.fd().reading(path)?, path, name)?;
            }
        }
        Ok(())
    }

    pub(crate) fn finish(self) -> Result<()> {
        self.tar.finish()
    }

    fn entry(&mut self, folder: BorrowedFd, parent: &Path, name: &OsStr) -> Result<()> {
        let path = &parent.join(name);
        check_name(path, name)?;
        let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let handle = match fs::openat2(folder, name, flags, Mode::empty(), ResolveFlags::NO_XDEV) {
            Err(Errno::NOENT) => return Ok(()),
            other => File::from(other.reading(path)?),
        };
        let about = handle.metadata().reading(path)?;
        let kind = match FileType::from_raw_mode(about.mode()) {
            FileType::Directory => return self.folder(handle.as_fd(), path),
            FileType::RegularFile => None,
            FileType::Fifo => Some(Kind::Fifo),
            FileType::Symlink => {
                Some(Kind::Symlink(fs::readlinkat(&handle, "", []).reading(path)?.into_bytes()))
            }
            // A whiteout. A socket or a device is left out, but it too hides what had its name.
            _ => return self.marker(parent, name.as_bytes()),
        };
        match self.first_name(path, &about).map(Kind::Hardlink).or(kind) {
            Some(kind) => self.begin(path, kind, &about, Vec::new()),
            None => self.file(&handle, path, &about),
        }
    }

    fn file(&mut self, handle: &File, path: &Path, about: &Metadata) -> Result<()> {
        let file = content::open(handle).reading(path)?;
        let extents = content::extents(&file, about, path, &mut self.fill_bytes)?;
        let kind = Kind::File { size: about.len(), extents: extents.clone() };
        self.begin(path, kind, about, content::xattrs(&file, path)?.kept)?;
        for mut extent in extents {
            while !extent.is_empty() {
                let piece = content::read(&file, &extent, &mut self.buffer).reading(path)?;
                self.tar.data(piece)?;
                extent.start += piece.len() as u64;
            }
        }
        Ok(())
    }

    /// The name under which this file is in the stream already.
    fn first_name(&mut self, path: &Path, about: &Metadata) -> Option<Vec<u8>> {
        if about.nlink() < 2 {
            return None;
        }
        let identity = (about.dev(), about.ino(), about.len(), about.mtime(), about.mtime_nsec());
        let first = self.first_names.get(&identity).cloned();
        if first.is_none() && self.link_bytes < MAX_LINK_BYTES {
            self.link_bytes += path.as_os_str().len() + size_of::<(Identity, Vec<u8>)>();
            self.first_names.insert(identity, path.as_os_str().as_bytes().to_vec());
        }
        first
    }

    fn begin(
        &mut self,
        path: &Path,
        kind: Kind,
        about: &Metadata,
        xattrs: Vec<(Vec<u8>, Vec<u8>)>,
    ) -> Result<()> {
        let (uid, gid) = match self.ownership {
            Ownership::Shifted { base } => {
                let inside =
                    |id: u32| u16::try_from(id.wrapping_sub(base)).map_or(NOBODY, u32::from);
                (inside(about.uid()), inside(about.gid()))
            }
            Ownership::Caller => self.owner,
        };
        let mtime = Timespec { tv_sec: about.mtime(), tv_nsec: about.mtime_nsec() as _ };
        let mode = about.mode() & 0o7777;
        let attributes = Attributes { mode, uid: uid.into(), gid: gid.into(), mtime, xattrs };
        self.tar.begin(&Entry { path: path.as_os_str().as_bytes().to_vec(), kind, attributes })
    }

    fn marker(&mut self, parent: &Path, hidden: &[u8]) -> Result<()> {
        let path = parent.join(OsStr::from_bytes(&[b".wh.", hidden].concat()));
        self.tar.begin(&Entry::file(path.as_os_str().as_bytes(), 0))
    }
}

/// The limit on depth also bounds the walk's recursion and its descriptors.
pub(crate) fn check_name(path: &Path, name: &OsStr) -> Result<()> {
    if name.as_bytes().starts_with(b".wh.") {
        return Err(Error::new(
            code::UNSUPPORTED,
            format!("an image cannot hold {}: `.wh.` marks a deleted file", shown(path)),
            "rename or remove that file",
        ));
    }
    check_length(path).map_err(|_| {
        too_large(
            format!("an image cannot hold {}: the path is too long or too deep", shown(path)),
            "keep paths within 4095 bytes and 256 levels",
        )
    })
}

fn shown(path: &Path) -> String {
    quoted([b"/", path.as_os_str().as_bytes()].concat())
}

/// Names a file by its path in the image.
trait Reading<T> {
    fn reading(self, path: &Path) -> Result<T>;
}

impl<T, E: Into<io::Error>> Reading<T> for Result<T, E> {
    fn reading(self, path: &Path) -> Result<T> {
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
                _ => return Error::io("read", shown(path), cause),
            };
            Error::new(code, format!("cannot read {}: {cause}", shown(path)), hint)
        })
    }
}
