//! The only code that changes a layer's files.
//!
//! Every change names one entry of a folder that was opened beneath the layer's root with no link
//! followed, so nothing outside the layer can be reached.

use std::ffi::OsStr;
use std::fs::File;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use rustix::fs::{
    self, AtFlags, FileType, Gid, Mode, OFlags, ResolveFlags, Timespec, Timestamps, Uid, XattrFlags,
};
use rustix::io::{Errno, Result};

use crate::Ownership;
use crate::stack::OPAQUE;
use crate::tarball::Attributes;

const DIRECTORY: OFlags = OFlags::DIRECTORY.union(OFlags::NOFOLLOW).union(OFlags::CLOEXEC);
const NOFOLLOW: AtFlags = AtFlags::SYMLINK_NOFOLLOW;
pub(crate) const NOBODY: u32 = 65_534;

/// An open folder of a layer. It gets its modification time back when it is closed.
pub(super) struct Folder {
    /// Relative to the layer's root.
    pub(super) path: PathBuf,
    fd: OwnedFd,
    mtime: Timespec,
    ownership: Ownership,
}

impl Folder {
    pub(super) fn root(path: &Path, ownership: Ownership) -> Result<Self> {
        Self::new(PathBuf::new(), fs::open(path, DIRECTORY, Mode::empty())?, ownership)
    }

    fn new(path: PathBuf, fd: OwnedFd, ownership: Ownership) -> Result<Self> {
        let stat = fs::fstat(&fd)?;
        let mtime = Timespec { tv_sec: stat.st_mtime as _, tv_nsec: stat.st_mtime_nsec as _ };
        Ok(Self { path, fd, mtime, ownership })
    }

    /// `None` unless every part of `path` is a real folder of this layer.
    pub(super) fn open(&self, path: &Path) -> Result<Option<Self>> {
        let name = if path.as_os_str().is_empty() { Path::new(".") } else { path };
        let confined = ResolveFlags::BENEATH | ResolveFlags::NO_SYMLINKS;
        match fs::openat2(&self.fd, name, DIRECTORY, Mode::empty(), confined) {
            Ok(fd) => Self::new(self.path.join(path), fd, self.ownership).map(Some),
            Err(Errno::NOENT | Errno::NOTDIR | Errno::LOOP) => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// A character device is always a whiteout: no other is ever made.
    pub(super) fn kind_of(&self, name: &OsStr) -> Result<Option<FileType>> {
        match fs::statat(&self.fd, name, NOFOLLOW) {
            Ok(stat) => Ok(Some(FileType::from_raw_mode(stat.st_mode))),
            Err(Errno::NOENT) => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// Keeps a folder that is already there. One that replaces anything else hides the layers
    /// below, as the thing it replaces did.
    pub(super) fn make_folder(&self, name: &OsStr, attributes: &Attributes) -> Result<Self> {
        let make = || fs::mkdirat(&self.fd, name, Mode::RWXU);
        let replaces = match make() {
            Err(Errno::EXIST) => self.kind_of(name)? != Some(FileType::Directory),
            other => other.map(|()| false)?,
        };
        if replaces {
            self.remove(name)?;
            make()?;
        }
        let fd = fs::openat(&self.fd, name, DIRECTORY, Mode::empty())?;
        let (path, mtime) = (self.path.join(name), attributes.mtime);
        let folder = Self { path, fd, mtime, ownership: self.ownership };
        if replaces {
            folder.make_opaque()?;
        }
        folder.describe_self(attributes)?;
        Ok(folder)
    }

    pub(super) fn describe_self(&self, attributes: &Attributes) -> Result<()> {
        self.describe(self.fd.as_fd(), attributes, Mode::RWXU)
    }

    pub(super) fn make_opaque(&self) -> Result<()> {
        fs::fsetxattr(&self.fd, OPAQUE, b"y", XattrFlags::empty())
    }

    /// Always a new inode, so that no write goes through an earlier link of either kind.
    pub(super) fn make_file(&self, name: &OsStr) -> Result<File> {
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        self.replace(name, || fs::openat(&self.fd, name, flags, Mode::RUSR | Mode::WUSR))
            .map(File::from)
    }

    pub(super) fn finish_file(&self, file: &File, attributes: &Attributes) -> Result<()> {
        self.describe(file.as_fd(), attributes, Mode::RUSR)?;
        fs::futimens(file, &timestamps(attributes.mtime))
    }

    pub(super) fn make_symlink(&self, name: &OsStr, to: &OsStr, with: &Attributes) -> Result<()> {
        self.replace(name, || fs::symlinkat(to, &self.fd, name))?;
        self.describe_by_name(name, with)
    }

    pub(super) fn make_fifo(&self, name: &OsStr, attributes: &Attributes) -> Result<()> {
        self.replace(name, || fs::mknodat(&self.fd, name, FileType::Fifo, Mode::RUSR, 0))?;
        fs::chmodat(&self.fd, name, self.mode(attributes, Mode::RUSR), AtFlags::empty())?;
        self.describe_by_name(name, attributes)
    }

    pub(super) fn make_hardlink(&self, name: &OsStr, from: &Self, original: &OsStr) -> Result<()> {
        self.replace(name, || fs::linkat(&from.fd, original, &self.fd, name, AtFlags::empty()))
    }

    pub(super) fn make_whiteout(&self, name: &OsStr) -> Result<()> {
        let device = FileType::CharacterDevice;
        self.replace(name, || fs::mknodat(&self.fd, name, device, Mode::empty(), 0))?;
        self.describe_by_name(name, &Attributes::default())
    }

    pub(super) fn remove(&self, name: &OsStr) -> Result<()> {
        remove_tree(self.fd.as_fd(), name)
    }

    fn replace<T>(&self, name: &OsStr, make: impl Fn() -> Result<T>) -> Result<T> {
        match make() {
            Err(Errno::EXIST) => self.remove(name).and_then(|()| make()),
            other => other,
        }
    }

    fn describe(&self, fd: BorrowedFd, attributes: &Attributes, needed: Mode) -> Result<()> {
        for (name, value) in attributes.xattrs.iter().filter(|(name, _)| is_harmless(name)) {
            // Filesystems differ in how much they hold, and no program should depend on these.
            fs::fsetxattr(fd, name.as_slice(), value, XattrFlags::empty()).ok();
        }
        if let Some((uid, gid)) = self.owner(attributes) {
            fs::fchown(fd, Some(uid), Some(gid))?;
        }
        fs::fchmod(fd, self.mode(attributes, needed))
    }

    fn describe_by_name(&self, name: &OsStr, attributes: &Attributes) -> Result<()> {
        if let Some((uid, gid)) = self.owner(attributes) {
            fs::chownat(&self.fd, name, Some(uid), Some(gid), NOFOLLOW)?;
        }
        fs::utimensat(&self.fd, name, &timestamps(attributes.mtime), NOFOLLOW)
    }

    /// Never setuid or setgid. `needed` is what an ordinary user must keep to manage the store.
    fn mode(&self, attributes: &Attributes, needed: Mode) -> Mode {
        let mode = Mode::from_raw_mode(attributes.mode & 0o1777);
        if self.ownership == Ownership::Caller { mode | needed } else { mode }
    }

    fn owner(&self, attributes: &Attributes) -> Option<(Uid, Gid)> {
        let Ownership::Shifted { base } = self.ownership else { return None };
        let shift = |id: u64| base + u16::try_from(id).map_or(NOBODY, u32::from);
        Some((Uid::from_raw(shift(attributes.uid)), Gid::from_raw(shift(attributes.gid))))
    }
}

impl Drop for Folder {
    fn drop(&mut self) {
        fs::futimens(&self.fd, &timestamps(self.mtime)).ok();
    }
}

/// Other attributes grant privileges, or steer overlayfs.
pub(crate) fn is_harmless(xattr: &[u8]) -> bool {
    xattr.starts_with(b"user.") && !xattr.starts_with(b"user.overlay.")
}

fn timestamps(time: Timespec) -> Timestamps {
    Timestamps { last_access: time, last_modification: time }
}

fn remove_tree(parent: BorrowedFd, name: &OsStr) -> Result<()> {
    match fs::unlinkat(parent, name, AtFlags::empty()) {
        Err(Errno::ISDIR) => {}
        other => return other,
    }
    let mut folder = fs::Dir::new(fs::openat(parent, name, DIRECTORY, Mode::empty())?)?;
    while let Some(entry) = folder.read() {
        let entry = entry?;
        let child = OsStr::from_bytes(entry.file_name().to_bytes());
        if child != "." && child != ".." {
            remove_tree(folder.fd()?, child)?;
        }
    }
    fs::unlinkat(parent, name, AtFlags::REMOVEDIR)
}
