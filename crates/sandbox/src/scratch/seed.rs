//! Fills a new scratch with a layer's files, for a fork of a session. They are copied rather than added to the image,
//! so that forks of forks gain no layers, and because without root overlayfs cannot rename a lower layer's folder.
//!
//! The layer is the image store's, so it does not change, has a bounded depth, and has no device but whiteouts.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use rustix::fs::{
    self, AtFlags, CWD, Dir, FileType, Gid, Mode, OFlags, Stat, Timespec, Timestamps, Uid,
    XattrFlags,
};
use rustix::io::Errno;

use super::marks::{TRUSTED_OPAQUE, USER_OPAQUE};
use super::with_power_over;
use crate::Plan;

const OPEN_ENTRY: OFlags = OFlags::NOFOLLOW.union(OFlags::CLOEXEC);
const NO_FOLLOW: AtFlags = AtFlags::SYMLINK_NOFOLLOW;
/// The most that Linux allows for a list of attribute names, and for one value.
const MAX_XATTR_BYTES: usize = 64 << 10;
const CAPABILITY: &str = "security.capability";

struct Seeder<'a> {
    top: BorrowedFd<'a>,
    /// Where the first name of each hard-linked file went.
    first_names: HashMap<u64, PathBuf>,
    /// The paths, from the top of scratch, that another scratch folder is mounted over. That one gets their files.
    covered: Vec<PathBuf>,
    /// Whether the folder being filled is an overlay's upper layer. Anywhere else a whiteout would show as a device.
    is_upper_layer: bool,
}

#[tracing::instrument(name = "seed_scratch", level = "debug", skip_all)]
pub(super) fn seed(plan: &Plan, layer: &Path, top: BorrowedFd) -> io::Result<()> {
    with_power_over(plan.ids, || copy_layer(plan, layer, top))
}

fn copy_layer(plan: &Plan, layer: &Path, top: BorrowedFd) -> io::Result<()> {
    let mut seeder =
        Seeder { top, first_names: HashMap::new(), covered: Vec::new(), is_upper_layer: false };
    let layer = fs::openat(CWD, layer, OPEN_ENTRY, Mode::empty())?;
    for (name, sandbox_path) in plan.scratch_places() {
        // The parent session may have put a link on the way, which would lead to the host's files.
        let in_layer = Path::new(".").join(sandbox_path.strip_prefix("/").unwrap_or(&sandbox_path));
        let resolve = fs::ResolveFlags::NO_SYMLINKS;
        let from = match fs::openat2(&layer, in_layer, OPEN_ENTRY, Mode::empty(), resolve) {
            Err(Errno::NOENT) => continue,
            result => result?,
        };
        let to = fs::openat(top, &name, OPEN_ENTRY, Mode::empty())?;
        let places = plan.scratch_places().into_iter();
        let below = |(_, other): (_, PathBuf)| {
            Some(Path::new(&name).join(other.strip_prefix(&sandbox_path).ok()?))
        };
        seeder.covered = places.filter_map(below).collect();
        let dir = plan.scratch_dirs.iter().find(|dir| dir.path == sandbox_path);
        seeder.is_upper_layer = dir.is_none_or(|dir| dir.keep_contents);
        seeder.copy_contents(from.as_fd(), to.as_fd(), name.as_ref())?;
    }
    Ok(())
}

impl Seeder<'_> {
    /// `path` leads from the top of scratch to `to`.
    fn copy_contents(&mut self, from: BorrowedFd, to: BorrowedFd, path: &Path) -> io::Result<()> {
        for entry in Dir::read_from(from)? {
            let entry = entry?;
            let name = Path::new(std::ffi::OsStr::from_bytes(entry.file_name().to_bytes()));
            if name != "." && name != ".." {
                self.copy(from, to, name, &path.join(name))?;
            }
        }
        Ok(())
    }

    fn copy(
        &mut self,
        from: BorrowedFd,
        to: BorrowedFd,
        name: &Path,
        path: &Path,
    ) -> io::Result<()> {
        let stat = fs::statat(from, name, NO_FOLLOW)?;
        let kind = FileType::from_raw_mode(stat.st_mode);
        let is_needless_whiteout = kind == FileType::CharacterDevice && !self.is_upper_layer;
        if is_needless_whiteout || self.covered.iter().any(|covered| covered == path) {
            return Ok(());
        }
        let mode = Mode::from_raw_mode(stat.st_mode);
        if kind != FileType::Directory && stat.st_nlink > 1 {
            if let Some(first_name) = self.first_names.get(&stat.st_ino) {
                return Ok(fs::linkat(self.top, first_name, to, name, AtFlags::empty())?);
            }
            self.first_names.insert(stat.st_ino, path.to_owned());
        }
        let open_source = || fs::openat(from, name, OPEN_ENTRY, Mode::empty()).map(File::from);
        let mut opened = None;
        match kind {
            FileType::Symlink => fs::symlinkat(&fs::readlinkat(from, name, Vec::new())?, to, name)?,
            FileType::Directory => {
                let source = open_source()?;
                fs::mkdirat(to, name, Mode::RWXU)?;
                let copy = File::from(fs::openat(to, name, OPEN_ENTRY, Mode::empty())?);
                self.copy_contents(source.as_fd(), copy.as_fd(), path)?;
                opened = Some((source, copy));
            }
            FileType::RegularFile => {
                let source = open_source()?;
                let flags = OPEN_ENTRY | OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL;
                let copy = File::from(fs::openat(to, name, flags, Mode::RWXU)?);
                copy_data(&source, &copy, stat.st_size as u64)?;
                opened = Some((source, copy));
            }
            _ => fs::mknodat(to, name, kind, mode, 0)?,
        }
        // The owner is set first, since changing it clears capabilities and the setuid bit.
        fs::chownat(
            to,
            name,
            Some(Uid::from_raw(stat.st_uid)),
            Some(Gid::from_raw(stat.st_gid)),
            NO_FOLLOW,
        )?;
        if let Some((source, copy)) = opened {
            copy_attributes(&source, &copy)?;
        }
        if kind != FileType::Symlink {
            fs::chmodat(to, name, mode, AtFlags::empty())?;
        }
        Ok(fs::utimensat(to, name, &times(&stat), NO_FOLLOW)?)
    }
}

/// Copies only the parts that hold data, so that a sparse file stays sparse.
fn copy_data(mut from: &File, mut to: &File, size: u64) -> io::Result<()> {
    let mut end = 0;
    loop {
        let start = match fs::seek(from, fs::SeekFrom::Data(end)) {
            Err(Errno::NXIO) => return to.set_len(size),
            start => start?,
        };
        end = fs::seek(from, fs::SeekFrom::Hole(start))?;
        from.seek(SeekFrom::Start(start))?;
        to.seek(SeekFrom::Start(start))?;
        io::copy(&mut from.take(end - start), &mut to)?;
    }
}

/// Copies a file's own `user.` attributes, its capabilities, and whichever mark makes a folder opaque to overlayfs.
fn copy_attributes(from: &File, to: &File) -> io::Result<()> {
    // Most files have none, and need no buffers.
    if matches!(fs::flistxattr(from, &mut [0u8; 1]), Ok(0) | Err(Errno::NOTSUP)) {
        return Ok(());
    }
    let mut names = vec![0; MAX_XATTR_BYTES];
    let length = fs::flistxattr(from, &mut names[..])?;
    names.truncate(length);
    let is_wanted = |name: &&[u8]| {
        let is_own = name.starts_with(b"user.") && !name.starts_with(b"user.overlay.");
        is_own || [CAPABILITY, TRUSTED_OPAQUE, USER_OPAQUE].map(str::as_bytes).contains(name)
    };
    let has_trusted_mark =
        names.split(|byte| *byte == 0).any(|name| name == TRUSTED_OPAQUE.as_bytes());
    for name in names.split(|byte| *byte == 0).filter(is_wanted) {
        let mut value = vec![0; MAX_XATTR_BYTES];
        let length = fs::fgetxattr(from, name, &mut value[..])?;
        match fs::fsetxattr(to, name, &value[..length], XattrFlags::empty()) {
            // Before Linux 6.6 tmpfs has no `user.` attributes. Root's overlays do not read that mark.
            Err(Errno::NOTSUP) if name == USER_OPAQUE.as_bytes() && has_trusted_mark => {}
            result => result?,
        }
    }
    Ok(())
}

fn times(stat: &Stat) -> Timestamps {
    let time = Timespec { tv_sec: stat.st_mtime, tv_nsec: stat.st_mtime_nsec as _ };
    Timestamps { last_access: time, last_modification: time }
}
