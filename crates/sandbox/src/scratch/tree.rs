//! Measures and deletes a folder that a sandbox has written.
//!
//! The job chose what is there: links to anywhere, any depth, and folders of mode 0, which even their owner must
//! unlock first. It may also be changing them meanwhile. So the walk follows no link, holds one folder open at a
//! time, and checks that each step back up leads to where it came from.

use std::collections::HashSet;
use std::ffi::{CStr, CString};
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::path::Path;

use rustix::fs::{self, AtFlags, Dir, FileType, Mode, OFlags, Stat};
use rustix::io::Errno;

const OPEN_FOLDER: OFlags =
    OFlags::PATH.union(OFlags::DIRECTORY).union(OFlags::NOFOLLOW).union(OFlags::CLOEXEC);

/// What an empty file counts for. It takes no block, but the host has only so many inodes.
const MIN_FILE_BYTES: u64 = 4096;

/// The folders whose modes a walk may change for a moment, in order to enter them.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Unlock {
    /// Only those that overlayfs keeps locked in its `*.work` folders, which no job can see.
    WorkFolders,
    /// This races with a running job's own `chmod`.
    AnyFolder,
}

/// The bytes that `top` and everything below it take on disk. If the job moves a folder while it is being
/// measured, the result can be too low or too high.
pub(super) fn disk_usage(top: &Path, unlock: Unlock) -> io::Result<u64> {
    let mut counter = UsageCounter::default();
    walk(top, unlock, &mut counter)?;
    Ok(counter.bytes)
}

/// Deletes `top` and everything below it.
pub(super) fn remove(top: &Path) -> io::Result<()> {
    walk(top, Unlock::AnyFolder, &mut Remover)?;
    std::fs::remove_dir(top)
}

trait Visitor {
    /// Called for each entry of `folder`. For a subfolder, that is before its contents.
    fn visit(&mut self, folder: &OwnedFd, name: &CStr, stat: &Stat) -> rustix::io::Result<()>;
    /// Called for a subfolder of `folder`, after its contents.
    fn leave(&mut self, folder: &OwnedFd, name: &CStr) -> rustix::io::Result<()>;
}

#[derive(Default)]
struct UsageCounter {
    bytes: u64,
    /// The inodes that have several names and have been counted.
    counted_links: HashSet<u64>,
}

impl Visitor for UsageCounter {
    fn visit(&mut self, _: &OwnedFd, _: &CStr, stat: &Stat) -> rustix::io::Result<()> {
        if is_folder(stat) || stat.st_nlink == 1 || self.counted_links.insert(stat.st_ino) {
            self.bytes += MIN_FILE_BYTES.max(stat.st_blocks as u64 * 512);
        }
        Ok(())
    }

    fn leave(&mut self, _: &OwnedFd, _: &CStr) -> rustix::io::Result<()> {
        Ok(())
    }
}

struct Remover;

impl Visitor for Remover {
    fn visit(&mut self, folder: &OwnedFd, name: &CStr, stat: &Stat) -> rustix::io::Result<()> {
        if is_folder(stat) { Ok(()) } else { fs::unlinkat(folder, name, AtFlags::empty()) }
    }

    fn leave(&mut self, folder: &OwnedFd, name: &CStr) -> rustix::io::Result<()> {
        with_access(folder, true, || fs::unlinkat(folder, name, AtFlags::REMOVEDIR))
    }
}

/// A folder on the way from the top to the current one.
struct Level {
    name: CString,
    inode: u64,
    unvisited_subfolders: Vec<CString>,
}

fn walk(top: &Path, unlock: Unlock, visitor: &mut impl Visitor) -> io::Result<()> {
    let may_unlock = |levels: &[Level]| {
        let is_work_folder = |level: &Level| level.name.to_bytes().ends_with(b".work");
        unlock == Unlock::AnyFolder || levels.get(1).is_some_and(is_work_folder)
    };
    let mut current = fs::open(top, OPEN_FOLDER, Mode::empty())?;
    let mut levels = vec![visit_entries(&current, CString::default(), may_unlock(&[]), visitor)?];
    while let Some(mut level) = levels.pop() {
        if let Some(name) = level.unvisited_subfolders.pop() {
            levels.push(level);
            match open_folder(&current, &name, may_unlock(&levels)) {
                Ok(subfolder) => {
                    levels.push(visit_entries(&subfolder, name, may_unlock(&levels), visitor)?);
                    current = subfolder;
                }
                // The job has removed or replaced it since it was listed.
                Err(Errno::NOENT | Errno::NOTDIR | Errno::LOOP) => {}
                Err(errno) => return Err(errno.into()),
            }
        } else if let Some(parent) = levels.last() {
            current = open_folder(&current, c"..", may_unlock(&levels))?;
            // A folder that the job has moved has another parent, and going on could lead above `top`.
            if fs::fstat(&current)?.st_ino != parent.inode {
                return Ok(());
            }
            visitor.leave(&current, &level.name)?;
        }
    }
    Ok(())
}

fn visit_entries(
    folder: &OwnedFd,
    name: CString,
    may_unlock: bool,
    visitor: &mut impl Visitor,
) -> io::Result<Level> {
    let mut unvisited_subfolders = Vec::new();
    with_access(folder, may_unlock, || {
        let listing = fs::openat(folder, c".", OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty())?;
        for entry in Dir::new(listing)? {
            let entry = entry?;
            let name = entry.file_name();
            if name == c"." || name == c".." {
                continue;
            }
            let stat = match fs::statat(folder, name, AtFlags::SYMLINK_NOFOLLOW) {
                Err(Errno::NOENT) => continue,
                result => result?,
            };
            visitor.visit(folder, name, &stat)?;
            if is_folder(&stat) {
                unvisited_subfolders.push(name.to_owned());
            }
        }
        Ok(())
    })?;
    Ok(Level { name, inode: fs::fstat(folder)?.st_ino, unvisited_subfolders })
}

fn open_folder(parent: &OwnedFd, name: &CStr, may_unlock: bool) -> rustix::io::Result<OwnedFd> {
    with_access(parent, may_unlock, || fs::openat(parent, name, OPEN_FOLDER, Mode::empty()))
}

/// Runs `work`. If the mode of `folder` forbids it, may run it again with the folder unlocked for its owner.
fn with_access<T>(
    folder: &OwnedFd,
    may_unlock: bool,
    mut work: impl FnMut() -> rustix::io::Result<T>,
) -> rustix::io::Result<T> {
    match work() {
        Err(Errno::ACCESS) if may_unlock => {}
        result => return result,
    }
    // `fchmod` refuses an `O_PATH` descriptor, and a name could have been replaced by a link.
    let path = format!("/proc/self/fd/{}", folder.as_raw_fd());
    let current_mode = || fs::fstat(folder).map(|stat| Mode::from_raw_mode(stat.st_mode));
    let locked_mode = current_mode()?;
    fs::chmod(&path, locked_mode | Mode::RWXU)?;
    let result = work();
    // A mode that the job has set meanwhile is left as it is.
    if current_mode()? == locked_mode | Mode::RWXU {
        fs::chmod(&path, locked_mode)?;
    }
    result
}

fn is_folder(stat: &Stat) -> bool {
    FileType::from_raw_mode(stat.st_mode) == FileType::Directory
}
