//! The operations on a bind's names and attributes, and what they refuse.
//!
//! The kernel has checked the sandbox's user against the modes that it was shown. The host then checks this process's
//! own user, so even the sandbox's root has only the rights of the files' owner.

use std::ffi::OsStr;
use std::fs::{File, Metadata};
use std::io::{ErrorKind, Result};
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use fuser::{FileAttr, FileType as Kind, INodeNo, TimeOrNow};
use rustix::fs::{self, AtFlags, CWD, Mode, OFlags, RenameFlags, Timespec, Timestamps};
use rustix::io::Errno;
use rustix::process::{getegid, geteuid, getgroups};

use crate::descriptors::{Permit, path_of};
use crate::nodes::{Nodes, Place, open_child};

const SET_ID_BITS: u32 = 0o6000;
const PERMISSION_BITS: u32 = 0o777;
/// The user and group that the sandbox sees for files that are not the caller's.
const NOBODY: u32 = 65_534;

pub(crate) struct Tree {
    pub(crate) nodes: Nodes,
    /// Inside the sandbox.
    owner: (u32, u32),
    host_user: u32,
    host_groups: Vec<u32>,
}

/// A file that the kernel is being told of.
pub(crate) struct Entry {
    pub(crate) attributes: FileAttr,
    pub(crate) generation: u64,
}

/// What a `setattr` request asks for.
pub(crate) struct Changes {
    pub(crate) mode: Option<u32>,
    pub(crate) uid: Option<u32>,
    pub(crate) gid: Option<u32>,
    pub(crate) size: Option<u64>,
    pub(crate) accessed: Option<TimeOrNow>,
    pub(crate) modified: Option<TimeOrNow>,
    pub(crate) handle: Option<u64>,
}

/// A file that may lose its name.
struct Movable {
    folder: Arc<File>,
    metadata: Metadata,
    held: Option<File>,
}

impl Tree {
    pub(crate) fn new(nodes: Nodes, owner: (u32, u32)) -> Result<Self> {
        let groups = getgroups()?.into_iter().chain([getegid()]);
        let host_groups = groups.map(|group| group.as_raw()).collect();
        Ok(Self { nodes, owner, host_user: geteuid().as_raw(), host_groups })
    }

    pub(crate) fn look_up(&mut self, place: Place) -> Result<Entry> {
        let (_, metadata) = open_child(&*self.nodes.find(place.0)?, place.1)?;
        self.entry(Some(place), &metadata)
    }

    pub(crate) fn attributes(&mut self, number: u64) -> Result<FileAttr> {
        let metadata = self.nodes.find(number)?.metadata()?;
        self.describe(number, &metadata)
    }

    pub(crate) fn change(&mut self, number: u64, changes: Changes) -> Result<FileAttr> {
        let file = self.nodes.find(number)?;
        let metadata = file.metadata()?;
        let (uid, gid) = self.owner_of(&metadata);
        // guard: served-bind-refuses-other-owners
        if changes.uid.is_some_and(|new| new != uid) || changes.gid.is_some_and(|new| new != gid) {
            return Err(Errno::PERM.into());
        }
        if let Some(mode) = changes.mode {
            // Nothing runs a folder.
            if !metadata.is_dir() {
                refuse_set_id(mode)?;
            }
            fs::chmod(path_of(&file), Mode::from_raw_mode(mode))?;
        }
        if let Some(size) = changes.size {
            // A file that is open for writing can be resized whatever its mode has become.
            let open = changes.handle.and_then(|handle| self.nodes.open_file(number, handle).ok());
            if open.is_none_or(|open| open.set_len(size).is_err()) {
                reopen(&file, OFlags::WRONLY)?.set_len(size)?;
            }
        }
        if changes.accessed.is_some() || changes.modified.is_some() {
            let times = Timestamps {
                last_access: timespec(changes.accessed),
                last_modification: timespec(changes.modified),
            };
            fs::utimensat(&file, "", &times, AtFlags::EMPTY_PATH)?;
        }
        self.describe(number, &file.metadata()?)
    }

    pub(crate) fn make_node(&mut self, place: Place, mode: u32) -> Result<Entry> {
        use fs::FileType::{Fifo, RegularFile, Socket};
        refuse_set_id(mode)?;
        let kind = fs::FileType::from_raw_mode(mode);
        if !matches!(kind, RegularFile | Fifo | Socket) {
            return Err(Errno::PERM.into());
        }
        fs::mknodat(self.nodes.find(place.0)?, place.1, kind, Mode::from_raw_mode(mode), 0)?;
        self.look_up_new(place, mode)
    }

    pub(crate) fn make_folder(&mut self, place: Place, mode: u32) -> Result<Entry> {
        fs::mkdirat(self.nodes.find(place.0)?, place.1, Mode::from_raw_mode(mode))?;
        self.look_up_new(place, mode)
    }

    pub(crate) fn make_symlink(&mut self, place: Place, target: &OsStr) -> Result<Entry> {
        fs::symlinkat(target, self.nodes.find(place.0)?, place.1)?;
        self.look_up(place)
    }

    pub(crate) fn link(&mut self, number: u64, place: Place) -> Result<Entry> {
        let file = self.nodes.find(number)?;
        let folder = self.nodes.find(place.0)?;
        fs::linkat(CWD, path_of(&file), folder, place.1, AtFlags::SYMLINK_FOLLOW)?;
        self.entry(Some(place), &file.metadata()?)
    }

    /// Makes and opens a file in `parent`, with no name if none is given. Also gives its handle.
    pub(crate) fn create(
        &mut self,
        parent: u64,
        name: Option<&OsStr>,
        mode: u32,
        flags: OFlags,
    ) -> Result<(Entry, u64)> {
        refuse_set_id(mode)?;
        let permit = Permit::take()?;
        let creation = match name {
            Some(_) => OFlags::CREATE | OFlags::EXCL,
            None => OFlags::TMPFILE | (flags & OFlags::EXCL),
        };
        let file = match fs::openat(
            self.nodes.find(parent)?,
            name.unwrap_or(".".as_ref()),
            creation | (flags & OFlags::RWMODE) | OFlags::CLOEXEC,
            Mode::from_raw_mode(mode),
        ) {
            // The host has just made it. The kernel will look again, and check the job's rights to that file.
            Err(Errno::EXIST) if !flags.contains(OFlags::EXCL) => return Err(Errno::STALE.into()),
            result => File::from(result?),
        };
        let metadata = undo_umask(&file, file.metadata()?, mode)?;
        let entry = self.entry(name.map(|name| (parent, name)), &metadata)?;
        let handle = self.nodes.keep_open(entry.attributes.ino.0, file, permit)?;
        Ok((entry, handle))
    }

    /// Gives the handle.
    pub(crate) fn open(&mut self, number: u64, flags: OFlags) -> Result<u64> {
        let permit = Permit::take()?;
        let file = reopen(&*self.nodes.find(number)?, flags)?;
        self.nodes.keep_open(number, file, permit)
    }

    pub(crate) fn remove(&mut self, place: Place, flags: AtFlags) -> Result<()> {
        let Movable { folder, metadata, held } = self.movable(place)?;
        fs::unlinkat(folder, place.1, flags)?;
        self.nodes.moved(&metadata, place, None);
        self.nodes.keep_nameless(&metadata, held);
        Ok(())
    }

    pub(crate) fn rename(&mut self, from: Place, to: Place, flags: RenameFlags) -> Result<()> {
        // The only other flag leaves a device node behind.
        if !(RenameFlags::NOREPLACE | RenameFlags::EXCHANGE).contains(flags) {
            return Err(Errno::PERM.into());
        }
        let moved = self.movable(from)?;
        let replaced = match self.movable(to) {
            Err(error) if error.kind() == ErrorKind::NotFound => None,
            result => Some(result?),
        };
        fs::renameat_with(moved.folder, from.1, self.nodes.find(to.0)?, to.1, flags)?;
        if let Some(Movable { metadata, held, .. }) = replaced {
            self.nodes.moved(&metadata, to, flags.contains(RenameFlags::EXCHANGE).then_some(from));
            self.nodes.keep_nameless(&metadata, held);
        }
        self.nodes.moved(&moved.metadata, from, Some(to));
        Ok(())
    }

    fn movable(&mut self, (parent, name): Place) -> Result<Movable> {
        let folder = self.nodes.find(parent)?;
        let (file, metadata) = open_child(&folder, name)?;
        if self.nodes.is_covered(&metadata) {
            return Err(Errno::BUSY.into());
        }
        Ok(Movable { folder, held: Nodes::hold_for_removal(file, &metadata), metadata })
    }

    fn look_up_new(&mut self, place: Place, mode: u32) -> Result<Entry> {
        let folder = self.nodes.find(place.0)?;
        let (file, metadata) = open_child(&folder, place.1)?;
        if self.nodes.is_covered(&metadata) {
            return Err(Errno::EXIST.into());
        }
        self.entry(Some(place), &undo_umask(&file, metadata, mode)?)
    }

    fn entry(&mut self, place: Option<Place>, metadata: &Metadata) -> Result<Entry> {
        let attributes = self.describe(self.nodes.number(metadata), metadata)?;
        let (_, generation) = self.nodes.remember(place, metadata);
        Ok(Entry { attributes, generation })
    }

    fn owner_of(&self, metadata: &Metadata) -> (u32, u32) {
        let uid = if metadata.uid() == self.host_user { self.owner.0 } else { NOBODY };
        let gid = if self.host_groups.contains(&metadata.gid()) { self.owner.1 } else { NOBODY };
        (uid, gid)
    }

    fn describe(&self, number: u64, metadata: &Metadata) -> Result<FileAttr> {
        let (uid, gid) = self.owner_of(metadata);
        let changed = Duration::new(metadata.ctime().max(0) as u64, metadata.ctime_nsec() as u32);
        Ok(FileAttr {
            ino: INodeNo(number),
            size: metadata.size(),
            blocks: metadata.blocks(),
            atime: metadata.accessed()?,
            mtime: metadata.modified()?,
            ctime: SystemTime::UNIX_EPOCH + changed,
            crtime: SystemTime::UNIX_EPOCH,
            kind: Kind::from_std(metadata.file_type()).ok_or(Errno::IO)?,
            perm: (metadata.mode() & 0o7777) as u16,
            nlink: metadata.nlink() as u32,
            uid,
            gid,
            rdev: metadata.rdev() as u32,
            blksize: metadata.blksize() as u32,
            flags: 0,
        })
    }
}

/// Opens a file or folder for reading or writing, as `flags` say. Opening anything else could block, or drive a device.
pub(crate) fn reopen(file: &File, flags: OFlags) -> Result<File> {
    let metadata = file.metadata()?;
    if !metadata.is_file() && !metadata.is_dir() {
        return Err(Errno::STALE.into());
    }
    let flags = (flags & OFlags::RWMODE) | OFlags::CLOEXEC;
    Ok(fs::open(path_of(file), flags, Mode::empty())?.into())
}

fn refuse_set_id(mode: u32) -> Result<()> {
    // guard: served-bind-refuses-set-id
    if mode & SET_ID_BITS != 0 {
        return Err(Errno::PERM.into());
    }
    Ok(())
}

/// The job's umask has been applied to `mode` already, so this process's must not count too.
fn undo_umask(file: &File, metadata: Metadata, mode: u32) -> Result<Metadata> {
    if (metadata.mode() ^ mode) & PERMISSION_BITS == 0 {
        return Ok(metadata);
    }
    let inherited = if metadata.is_dir() { metadata.mode() & SET_ID_BITS } else { 0 };
    // A filesystem with no modes refuses, and then there was no umask to undo.
    let _ = fs::chmod(path_of(file), Mode::from_raw_mode(mode | inherited));
    file.metadata()
}

fn timespec(time: Option<TimeOrNow>) -> Timespec {
    const NANOS_PER_SECOND: i128 = 1_000_000_000;
    let nanos = match time {
        None => return Timespec { tv_sec: 0, tv_nsec: fs::UTIME_OMIT },
        Some(TimeOrNow::Now) => return Timespec { tv_sec: 0, tv_nsec: fs::UTIME_NOW },
        Some(TimeOrNow::SpecificTime(time)) => match time.duration_since(SystemTime::UNIX_EPOCH) {
            Ok(after) => after.as_nanos() as i128,
            Err(before) => -(before.duration().as_nanos() as i128),
        },
    };
    Timespec {
        tv_sec: nanos.div_euclid(NANOS_PER_SECOND) as i64,
        tv_nsec: nanos.rem_euclid(NANOS_PER_SECOND) as i64,
    }
}
