//! Fills a new scratch with a layer's files, so that they are the sandbox's own and not an image's. A folder
//! of an image cannot be renamed under overlayfs.
//!
//! The layer is the image store's, so it holds still, has a bounded depth, and has no device but whiteouts.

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

use crate::Plan;

const READ: OFlags = OFlags::NOFOLLOW.union(OFlags::CLOEXEC);
const NO_FOLLOW: AtFlags = AtFlags::SYMLINK_NOFOLLOW;

struct Seeder<'a> {
    top: BorrowedFd<'a>,
    /// Where the first name of each hard-linked file went.
    linked: HashMap<u64, PathBuf>,
}

pub(super) fn seed(plan: &Plan, layer: &Path, top: BorrowedFd) -> io::Result<()> {
    let mut seeder = Seeder { top, linked: HashMap::new() };
    for (name, at) in plan.scratch_places() {
        match fs::openat(CWD, layer.join(at.strip_prefix("/").unwrap_or(&at)), READ, Mode::empty())
        {
            Err(Errno::NOENT) => {}
            from => seeder.copy_contents(
                from?.as_fd(),
                fs::openat(top, &name, READ, Mode::empty())?.as_fd(),
                name.as_ref(),
            )?,
        }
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
        let about = fs::statat(from, name, NO_FOLLOW)?;
        let (kind, mode) =
            (FileType::from_raw_mode(about.st_mode), Mode::from_raw_mode(about.st_mode));
        if kind != FileType::Directory && about.st_nlink > 1 {
            match self.linked.get(&about.st_ino) {
                Some(first) => return Ok(fs::linkat(self.top, first, to, name, AtFlags::empty())?),
                None => self.linked.insert(about.st_ino, path.to_owned()),
            };
        }
        match kind {
            FileType::Symlink => fs::symlinkat(&fs::readlinkat(from, name, Vec::new())?, to, name)?,
            FileType::Directory | FileType::RegularFile => {
                let source = File::from(fs::openat(from, name, READ, Mode::empty())?);
                let copy = if kind == FileType::Directory {
                    fs::mkdirat(to, name, Mode::RWXU)?;
                    let folder = fs::openat(to, name, READ, Mode::empty())?;
                    self.copy_contents(source.as_fd(), folder.as_fd(), path).map(|()| folder.into())
                } else {
                    let file = fs::openat(
                        to,
                        name,
                        READ | OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL,
                        Mode::RWXU,
                    )?;
                    copy_data(&source, file.into(), about.st_size as u64)
                };
                copy_attributes(&source, &copy?)?;
            }
            _ => fs::mknodat(to, name, kind, mode, 0)?,
        }
        fs::chownat(
            to,
            name,
            Some(Uid::from_raw(about.st_uid)),
            Some(Gid::from_raw(about.st_gid)),
            NO_FOLLOW,
        )?;
        if kind != FileType::Symlink {
            fs::chmodat(to, name, mode, AtFlags::empty())?;
        }
        Ok(fs::utimensat(to, name, &times(&about), NO_FOLLOW)?)
    }
}

/// Holes stay holes.
fn copy_data(mut from: &File, mut to: File, size: u64) -> io::Result<File> {
    let mut end = 0;
    loop {
        let start = match fs::seek(from, fs::SeekFrom::Data(end)) {
            Err(Errno::NXIO) => return to.set_len(size).map(|()| to),
            start => start?,
        };
        end = fs::seek(from, fs::SeekFrom::Hole(start))?;
        from.seek(SeekFrom::Start(start)).and(to.seek(SeekFrom::Start(start)))?;
        io::copy(&mut from.take(end - start), &mut to)?;
    }
}

/// Among them is the one that makes a folder opaque.
fn copy_attributes(from: &File, to: &File) -> io::Result<()> {
    let mut names = vec![0; fs::flistxattr(from, &mut [0u8; 0]).unwrap_or(0)];
    if !names.is_empty() {
        fs::flistxattr(from, &mut names[..])?;
    }
    names.split(|byte| *byte == 0).filter(|name| name.starts_with(b"user.")).try_for_each(|name| {
        let mut value = vec![0; 64 << 10];
        let length = fs::fgetxattr(from, name, &mut value[..])?;
        Ok(fs::fsetxattr(to, name, &value[..length], XattrFlags::empty())?)
    })
}

fn times(about: &Stat) -> Timestamps {
    let time = Timespec { tv_sec: about.st_mtime, tv_nsec: about.st_mtime_nsec as _ };
    Timestamps { last_access: time, last_modification: time }
}
