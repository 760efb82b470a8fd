//! A context that is a folder on the host, which someone else may be changing during the build.
//!
//! The folder is opened once. Everything in it is reached from that descriptor, by calls that follow no link, and a
//! file is read only if it is still the one that was found.

mod walk;

use std::collections::HashMap;
use std::ffi::OsString;
use std::fs::File;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use parking_lot::Mutex;
use pinfold_engine::Control;
use pinfold_image::read_image_xattrs;
use pinfold_model::{Error, Result};
use rustix::fs::{self, AtFlags, FileType, Mode, OFlags, ResolveFlags, Stat, Timespec};
use rustix::io::Errno;

use super::definition::Found;
use super::error::ContextError;
use super::index::{Identity, Index, NodeId};
use super::links::{self, Named};
use super::quota::Quota;
use crate::ignore::IgnoreRules;
use crate::tree::{Entry, EntryKind, FileContents};

const OPEN_FOLDER: OFlags = OFlags::RDONLY.union(OFlags::DIRECTORY).union(OFlags::CLOEXEC);
/// Gives a handle on a name, without opening what it is or following it.
const OPEN_HANDLE: OFlags = OFlags::PATH.union(OFlags::NOFOLLOW).union(OFlags::CLOEXEC);

pub(super) struct HostFolder {
    top: OwnedFd,
    state_folder: Identity,
    quota: Mutex<Quota>,
    /// The files that have been edited since they were indexed.
    edited: Mutex<HashMap<NodeId, Edit>>,
}

struct Edit {
    identity: Identity,
    /// The size that the quota has counted for the file.
    counted_size: u64,
}

impl HostFolder {
    /// The caller chose `path` itself, so links on the way to the folder are followed.
    pub(super) fn open(path: &Path, state_folder: &Path, quota: Quota) -> Result<Self> {
        let unusable = |errno| Error::io("read the build context", path, errno);
        let top = fs::open(path, OPEN_FOLDER, Mode::empty()).map_err(unusable)?;
        let state =
            fs::stat(state_folder).map_err(|errno| Error::io("inspect", state_folder, errno))?;
        let state_folder = identity(&state);
        let real_path = read_link(fs::CWD, &handle_path(&top)).map_err(unusable)?;
        let is_state = |path| fs::stat(path).is_ok_and(|stat| identity(&stat) == state_folder);
        // guard: context-is-not-inside-the-state-folder
        if real_path.ancestors().any(is_state) {
            return Err(ContextError::InStateFolder(path.into()).into());
        }
        Ok(Self { top, state_folder, quota: Mutex::new(quota), edited: Mutex::default() })
    }

    pub(super) fn index(&mut self, rules: &IgnoreRules, control: &Control) -> Result<Index> {
        walk::index(&self.top, self.state_folder, rules, self.quota.get_mut(), control)
    }

    /// Finds a file before there is an index, under the same rules.
    pub(super) fn open_unindexed(&self, path: &Path) -> Result<Found> {
        let Some((handle, stat)) = self.resolve_unindexed(path, true)? else {
            let is_link = self.resolve_unindexed(path, false)?.is_some();
            return Ok(if is_link { Found::LinkToNothing } else { Found::Nothing });
        };
        // guard: dockerfile-must-be-a-regular-file
        if file_type(&stat) != FileType::RegularFile {
            return Ok(Found::NotAFile);
        }
        let file = fs::open(handle_path(&handle), read_flags(), Mode::empty());
        let file = file.map_err(|errno| unreadable(path, errno))?;
        Ok(Found::File(FileContents::new(file.into(), stat.st_size as u64)))
    }

    fn resolve_unindexed(
        &self,
        path: &Path,
        follows_last: bool,
    ) -> Result<Option<(OwnedFd, Stat)>> {
        let inspect = |folder: &OwnedFd, name: &Path| {
            let handle = open_below(folder, name, OPEN_HANDLE)?;
            fs::fstat(&handle).map(|stat| (handle, stat))
        };
        let top = inspect(&self.top, Path::new("")).map_err(|errno| unreadable(path, errno))?;
        let found = links::resolve(top, path, follows_last, |(folder, _), path| {
            let name = path.file_name().unwrap_or(path.as_os_str());
            let (handle, stat) = match inspect(folder, name.as_ref()) {
                Err(Errno::NOENT | Errno::NOTDIR) => return Ok(Named::Nothing),
                other => other.map_err(|errno| unreadable(path, errno))?,
            };
            // guard: dockerfile-is-not-read-from-the-state-folder
            if identity(&stat) == self.state_folder {
                return Ok(Named::Nothing);
            }
            if file_type(&stat) != FileType::Symlink {
                return Ok(Named::Other((handle, stat)));
            }
            let target =
                read_link(&handle, Path::new("")).map_err(|errno| unreadable(path, errno))?;
            Ok(Named::Link((handle, stat), target))
        })?;
        Ok(found.map(|(_, found)| found))
    }

    /// Brings entries of one folder up to date, and adds their extended attributes.
    ///
    /// A step may come long after the index was made, and must not take the start of an edited file for the whole.
    /// An entry that is gone stays as it is, so that it fails only a step that reads it.
    pub(super) fn refresh(&self, index: &Index, entries: &mut [Entry]) -> Result<()> {
        let parent = entries.first().and_then(|entry| entry.path.parent());
        let Some(folder) = parent.and_then(|path| self.open_indexed_folder(index, path)) else {
            return Ok(());
        };
        let folder_path = handle_path(&folder);
        for entry in entries {
            let name = PathBuf::from(entry.path.file_name().unwrap_or_default());
            match entry.kind {
                EntryKind::File { size } => {
                    if let Ok(stat) = fs::statat(&folder, &name, AtFlags::SYMLINK_NOFOLLOW) {
                        self.refresh_file(index, entry, size, &stat)?;
                    }
                }
                EntryKind::Folder => {}
                EntryKind::Link(_) | EntryKind::Fifo => continue,
            }
            // Few files have attributes, and asking by name saves opening the others.
            if let Ok(1..) = fs::llistxattr_query(folder_path.join(&name))
                && let Ok(file) = open_below(&folder, &name, read_flags())
            {
                entry.xattrs = read_image_xattrs(&file.into(), &entry.path)?;
            }
        }
        Ok(())
    }

    fn refresh_file(
        &self,
        index: &Index,
        entry: &mut Entry,
        indexed_size: u64,
        stat: &Stat,
    ) -> Result<()> {
        if file_type(stat) != FileType::RegularFile {
            return Ok(());
        }
        let (identity, size) = (identity(stat), stat.st_size as u64);
        entry.kind = EntryKind::File { size };
        entry.mode = permissions(stat);
        entry.mtime = mtime(stat);
        entry.hard_link = (stat.st_nlink > 1).then_some(identity);
        let mut edited = self.edited.lock();
        let is_as_indexed = identity == index.node(entry.location).identity && size <= indexed_size;
        if is_as_indexed && !edited.contains_key(&entry.location) {
            return Ok(());
        }
        let edit =
            edited.entry(entry.location).or_insert(Edit { identity, counted_size: indexed_size });
        let growth = size.saturating_sub(edit.counted_size);
        *edit = Edit { identity, counted_size: edit.counted_size + growth };
        // guard: growing-file-counts-towards-the-context
        self.quota.lock().add_size(&entry.path, growth)?;
        Ok(())
    }

    /// A handle on the folder at `path`, if it is still the one in the index.
    fn open_indexed_folder(&self, index: &Index, path: &Path) -> Option<OwnedFd> {
        let folder = open_below(&self.top, path, OPEN_HANDLE).ok()?;
        let found = identity(&fs::fstat(&folder).ok()?);
        // guard: swapped-folder-is-not-read
        let is_same = found == index.node(index.exactly(path)?).identity;
        is_same.then_some(folder)
    }

    /// A file that has grown since `entry` was made, such as the build's own log, is read as far as `size`.
    pub(super) fn open_indexed(
        &self,
        index: &Index,
        entry: &Entry,
        size: u64,
    ) -> Result<FileContents> {
        let changed = || ContextError::Changed(entry.path.clone()).into();
        let file = match open_below(&self.top, &entry.path, read_flags()) {
            Err(Errno::NOENT | Errno::NOTDIR | Errno::LOOP | Errno::NXIO) => return Err(changed()),
            other => other.map_err(|errno| unreadable(&entry.path, errno))?,
        };
        let stat = fs::fstat(&file).map_err(|errno| unreadable(&entry.path, errno))?;
        let edited = self.edited.lock().get(&entry.location).map(|edit| edit.identity);
        // guard: swapped-file-is-not-read
        let is_same = identity(&stat) == edited.unwrap_or(index.node(entry.location).identity);
        // An inode's number is used again once it is free, so the kind is checked too.
        if !is_same || file_type(&stat) != FileType::RegularFile || (stat.st_size as u64) < size {
            return Err(changed());
        }
        Ok(FileContents::new(File::from(file), size))
    }
}

/// Opens `path` from `folder`, and fails at any link on the way. The empty path is the folder itself.
fn open_below(folder: impl AsFd, path: &Path, flags: OFlags) -> rustix::io::Result<OwnedFd> {
    let path = if path.as_os_str().is_empty() { Path::new(".") } else { path };
    // guard: context-opens-follow-no-link
    let confinement = ResolveFlags::BENEATH | ResolveFlags::NO_SYMLINKS;
    fs::openat2(folder, path, flags, Mode::empty(), confinement)
}

fn read_flags() -> OFlags {
    // Opening a FIFO that has taken a file's place would otherwise wait for a writer.
    // guard: context-opens-never-wait
    let never_waits = OFlags::NONBLOCK;
    OFlags::RDONLY | OFlags::NOCTTY | OFlags::CLOEXEC | never_waits
}

/// A path that leads to exactly what `handle` is open on, for calls that take no descriptor.
fn handle_path(handle: &OwnedFd) -> PathBuf {
    format!("/proc/self/fd/{}", handle.as_raw_fd()).into()
}

fn read_link(folder: impl AsFd, name: &Path) -> rustix::io::Result<PathBuf> {
    Ok(OsString::from_vec(fs::readlinkat(folder, name, Vec::new())?.into_bytes()).into())
}

fn unreadable(path: &Path, errno: Errno) -> Error {
    ContextError::Unreadable { path: path.into(), source: errno.into() }.into()
}

fn identity(stat: &Stat) -> Identity {
    (stat.st_dev as _, stat.st_ino as _)
}

fn file_type(stat: &Stat) -> FileType {
    FileType::from_raw_mode(stat.st_mode)
}

fn permissions(stat: &Stat) -> u32 {
    stat.st_mode & 0o7777
}

fn mtime(stat: &Stat) -> Timespec {
    Timespec { tv_sec: stat.st_mtime as _, tv_nsec: stat.st_mtime_nsec as _ }
}
