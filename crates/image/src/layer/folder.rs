//! The only code that changes a layer's files.
//!
//! Every change names one entry of a folder that was opened beneath the layer's root without following any
//! link. So an entry cannot reach anything outside the layer.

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
use crate::attributes::{OPAQUE, OwnerRecord, RECORD, TRUSTED_OPAQUE, is_safe_xattr, sandbox_id};
use crate::tarball::FileAttributes;

const DIRECTORY: OFlags = OFlags::DIRECTORY.union(OFlags::NOFOLLOW).union(OFlags::CLOEXEC);

/// An open folder of a layer. Dropping it restores its modification time, which changes to its entries
/// disturb.
pub(super) struct LayerFolder {
    /// Relative to the layer's root.
    pub(super) path: PathBuf,
    fd: OwnedFd,
    mtime: Timespec,
    ownership: Ownership,
}

impl LayerFolder {
    pub(super) fn root(path: &Path, ownership: Ownership) -> Result<Self> {
        Self::new(PathBuf::new(), fs::open(path, DIRECTORY, Mode::empty())?, ownership)
    }

    fn new(path: PathBuf, fd: OwnedFd, ownership: Ownership) -> Result<Self> {
        let stat = fs::fstat(&fd)?;
        let mtime = Timespec { tv_sec: stat.st_mtime as _, tv_nsec: stat.st_mtime_nsec as _ };
        Ok(Self { path, fd, mtime, ownership })
    }

    /// Opens a folder below this one. Returns `None` unless every part of `path` is a real folder of this
    /// layer.
    pub(super) fn open(&self, path: &Path) -> Result<Option<Self>> {
        let name = if path.as_os_str().is_empty() { Path::new(".") } else { path };
        // guard: layer-folder-opens-beneath-root
        let confined = ResolveFlags::BENEATH | ResolveFlags::NO_SYMLINKS;
        match fs::openat2(&self.fd, name, DIRECTORY, Mode::empty(), confined) {
            Ok(fd) => Self::new(self.path.join(path), fd, self.ownership).map(Some),
            Err(Errno::NOENT | Errno::NOTDIR | Errno::LOOP) => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// The type of an entry, if it exists. A character device is always a whiteout, since no other is ever
    /// created.
    pub(super) fn kind_of(&self, name: &OsStr) -> Result<Option<FileType>> {
        match fs::statat(&self.fd, name, no_follow()) {
            Ok(stat) => Ok(Some(FileType::from_raw_mode(stat.st_mode))),
            Err(Errno::NOENT) => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// Creates a folder, or keeps the one that is there. A folder that replaces anything else is made opaque,
    /// because the entry that it replaces hid the layers below.
    pub(super) fn make_folder(&self, name: &OsStr, attributes: &FileAttributes) -> Result<Self> {
        let make = || fs::mkdirat(&self.fd, name, Mode::RWXU);
        let existing = match make() {
            Err(Errno::EXIST) => self.kind_of(name)?,
            other => other.map(|()| None)?,
        };
        let replaces = existing.is_some_and(|kind| kind != FileType::Directory);
        if replaces {
            self.remove(name)?;
            make()?;
        }
        let fd = fs::openat(&self.fd, name, DIRECTORY, Mode::empty())?;
        let folder = Self {
            path: self.path.join(name),
            fd,
            mtime: attributes.mtime,
            ownership: self.ownership,
        };
        if replaces {
            folder.make_opaque()?;
        } else if existing.is_some() && self.ownership == Ownership::Caller {
            // The earlier entry's record must go, even if this one needs none.
            match fs::fremovexattr(&folder.fd, RECORD) {
                Ok(()) | Err(Errno::NODATA | Errno::NOTSUP) => {}
                Err(errno) => return Err(errno),
            }
        }
        folder.set_own_attributes(attributes)?;
        Ok(folder)
    }

    pub(super) fn set_own_attributes(&self, attributes: &FileAttributes) -> Result<()> {
        self.set_attributes(self.fd.as_fd(), attributes, Mode::RWXU)
    }

    pub(super) fn make_opaque(&self) -> Result<()> {
        fs::fsetxattr(&self.fd, OPAQUE, b"y", XattrFlags::empty())?;
        match self.ownership {
            Ownership::Shifted { .. } => add_trusted_mark(self.fd.as_fd()),
            Ownership::Caller => Ok(()),
        }
    }

    /// Creates a file. It is always a new inode, so that no write can go through an earlier symbolic or hard
    /// link.
    pub(super) fn make_file(&self, name: &OsStr) -> Result<File> {
        // guard: layer-file-is-a-new-inode
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        self.replace(name, || fs::openat(&self.fd, name, flags, Mode::RUSR | Mode::WUSR))
            .map(File::from)
    }

    pub(super) fn finish_file(&self, file: &File, attributes: &FileAttributes) -> Result<()> {
        self.set_attributes(file.as_fd(), attributes, Mode::RUSR)?;
        fs::futimens(file, &timestamps(attributes.mtime))
    }

    pub(super) fn make_symlink(
        &self,
        name: &OsStr,
        to: &OsStr,
        with: &FileAttributes,
    ) -> Result<()> {
        self.replace(name, || fs::symlinkat(to, &self.fd, name))?;
        self.set_attributes_by_name(name, with)
    }

    pub(super) fn make_fifo(&self, name: &OsStr, attributes: &FileAttributes) -> Result<()> {
        self.replace(name, || fs::mknodat(&self.fd, name, FileType::Fifo, Mode::RUSR, 0))?;
        fs::chmodat(&self.fd, name, self.mode(attributes, Mode::RUSR), AtFlags::empty())?;
        self.set_attributes_by_name(name, attributes)
    }

    pub(super) fn make_hardlink(&self, name: &OsStr, from: &Self, original: &OsStr) -> Result<()> {
        // Without `SYMLINK_FOLLOW`, a link to a symbolic link does not reach that link's target.
        // guard: layer-hardlink-follows-no-symlink
        let flags = AtFlags::empty();
        self.replace(name, || fs::linkat(&from.fd, original, &self.fd, name, flags))
    }

    pub(super) fn make_whiteout(&self, name: &OsStr) -> Result<()> {
        let device = FileType::CharacterDevice;
        self.replace(name, || fs::mknodat(&self.fd, name, device, Mode::empty(), 0))?;
        self.set_attributes_by_name(name, &FileAttributes::default())
    }

    pub(super) fn remove(&self, name: &OsStr) -> Result<()> {
        remove_tree(self.fd.as_fd(), name)
    }

    /// Runs `make`. If the name is taken, it removes what is there and runs `make` again.
    fn replace<T>(&self, name: &OsStr, make: impl Fn() -> Result<T>) -> Result<T> {
        match make() {
            Err(Errno::EXIST) => self.remove(name).and_then(|()| make()),
            other => other,
        }
    }

    fn set_attributes(
        &self,
        fd: BorrowedFd,
        attributes: &FileAttributes,
        needed: Mode,
    ) -> Result<()> {
        // A change of owner clears capabilities and the setuid bit, so it comes first.
        if let Some((uid, gid)) = self.owner(attributes) {
            fs::fchown(fd, Some(uid), Some(gid))?;
        }
        // These come before the entry's own extended attributes, which could take all the room.
        match self.ownership {
            Ownership::Shifted { base } => {
                attributes.capabilities.map(|granted| granted.store(fd, base)).transpose()?
            }
            Ownership::Caller => {
                OwnerRecord::of(attributes, needed).map(|record| record.store(fd)).transpose()?
            }
        };
        for (name, value) in attributes.xattrs.iter().filter(|(name, _)| is_safe_xattr(name)) {
            // A failure is ignored: filesystems differ in how much they hold, and programs rarely need these.
            let _ = fs::fsetxattr(fd, name.as_slice(), value, XattrFlags::empty());
        }
        fs::fchmod(fd, self.mode(attributes, needed))
    }

    fn set_attributes_by_name(&self, name: &OsStr, attributes: &FileAttributes) -> Result<()> {
        if let Some((uid, gid)) = self.owner(attributes) {
            fs::chownat(&self.fd, name, Some(uid), Some(gid), no_follow())?;
        }
        fs::utimensat(&self.fd, name, &timestamps(attributes.mtime), no_follow())
    }

    /// The mode to give an entry. `needed` has the bits that an ordinary user must keep in order to read and remove it.
    fn mode(&self, attributes: &FileAttributes, needed: Mode) -> Mode {
        let mode = Mode::from_raw_mode(attributes.mode & 0o7777);
        // guard: ordinary-user-keeps-layer-access
        if self.ownership == Ownership::Caller { mode | needed } else { mode }
    }

    /// The owner to give an entry on the host, or `None` if the store keeps no real owners.
    fn owner(&self, attributes: &FileAttributes) -> Option<(Uid, Gid)> {
        let Ownership::Shifted { base } = self.ownership else { return None };
        Some((
            Uid::from_raw(shift_id(base, attributes.uid)),
            Gid::from_raw(shift_id(base, attributes.gid)),
        ))
    }
}

impl Drop for LayerFolder {
    fn drop(&mut self) {
        // A wrong time is harmless, and `drop` has no way to report it.
        let _ = fs::futimens(&self.fd, &timestamps(self.mtime));
    }
}

/// Makes a folder opaque to the overlays that the host's root mounts. The root of a user namespace may not, and has no
/// need to, since its overlays read the other mark.
pub(crate) fn add_trusted_mark(folder: BorrowedFd) -> Result<()> {
    match fs::fsetxattr(folder, TRUSTED_OPAQUE, b"y", XattrFlags::empty()) {
        Err(Errno::PERM) => Ok(()),
        other => other,
    }
}

/// Maps an id in the image into the 65,536 host ids from `base`.
fn shift_id(base: u32, id: u64) -> u32 {
    // guard: layer-owner-stays-in-range
    let offset = sandbox_id(id);
    base + offset
}

/// The flags of every call that names an entry, which may be a symbolic link.
fn no_follow() -> AtFlags {
    // guard: layer-calls-follow-no-symlink
    AtFlags::SYMLINK_NOFOLLOW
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
