//! Copies files out of a session.
//!
//! The session chooses the names and links, and may even be able to write the destination through a
//! bind. So everything is made through its folder's descriptor, and no link is ever written through.

use std::fs::File;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::Path;

use pinfold::{Error, FileInfo, FileKind, Files, Result};
use rustix::fs::{self, AtFlags, CWD, Mode, OFlags};
use rustix::io::Errno;

use super::copy::skip;
use crate::cli::result_file::is_stream;

const FOLDER: OFlags = OFlags::PATH.union(OFlags::DIRECTORY).union(OFlags::CLOEXEC);

/// The offset, and the most to read.
type Range = (u64, Option<u64>);

pub(super) fn download(
    files: &mut dyn Files,
    source: &Path,
    range: Range,
    path: &Path,
) -> Result<()> {
    let about = files.stat(source, true)?;
    let unusable = |errno: Errno| Error::io("write", path, errno);
    if is_stream(path) {
        let stream = File::options().append(true).open(path);
        let mut stream = stream.map_err(|error| Error::io("write", path, error))?;
        return files.read(source, range.0, range.1, &mut stream).map(drop);
    }
    if about.kind == FileKind::Folder && path.is_dir() {
        let folder = fs::openat(CWD, path, FOLDER, Mode::empty()).map_err(unusable)?;
        return copy_contents(files, source, folder, path);
    }
    let parent = path.parent().filter(|parent| *parent != "").unwrap_or(".".as_ref());
    let parent = fs::openat(CWD, parent, FOLDER, Mode::empty()).map_err(unusable)?;
    // What is named outright is read, which explains why it cannot be.
    let kind = if about.kind == FileKind::Other { FileKind::File } else { about.kind };
    let name = path.file_name().ok_or_else(|| unusable(Errno::ISDIR))?.into();
    copy(files, source, &FileInfo { name, kind, ..about }, range, parent.as_fd(), path)
}

/// Makes `about.name` in `parent`. `path` is only for messages.
fn copy(
    files: &mut dyn Files,
    source: &Path,
    about: &FileInfo,
    range: Range,
    parent: BorrowedFd,
    path: &Path,
) -> Result<()> {
    let unusable = |errno: Errno| Error::io("write", path, errno);
    let (name, mode) = (&about.name, Mode::from_raw_mode(about.mode & 0o777));
    let draft = format!(".pinfold-{}", pinfold_engine::new_job_id());
    let drafted = match (about.kind, &about.link_target) {
        (FileKind::Folder, _) => {
            let made = fs::mkdirat(parent, name, mode | Mode::RWXU);
            let folder = fs::openat(parent, name, FOLDER | OFlags::NOFOLLOW, Mode::empty());
            let folder = folder
                .map_err(|errno| made.err().filter(|made| *made != Errno::EXIST).unwrap_or(errno));
            return copy_contents(files, source, folder.map_err(unusable)?, path);
        }
        (FileKind::File, _) => {
            let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
            let mut file = File::from(fs::openat(parent, &draft, flags, mode).map_err(unusable)?);
            files.read(source, range.0, range.1, &mut file).map(drop)
        }
        (_, Some(target)) => fs::symlinkat(target, parent, &draft).map_err(unusable),
        (_, None) => {
            skip(source);
            return Ok(());
        }
    };
    let published =
        drafted.and_then(|()| fs::renameat(parent, &draft, parent, name).map_err(unusable));
    published.inspect_err(|_| {
        let _ = fs::unlinkat(parent, &draft, AtFlags::empty());
    })
}

fn copy_contents(files: &mut dyn Files, source: &Path, folder: OwnedFd, path: &Path) -> Result<()> {
    files.list(source)?.iter().try_for_each(|entry| {
        copy(
            files,
            &source.join(&entry.name),
            entry,
            (0, None),
            folder.as_fd(),
            &path.join(&entry.name),
        )
    })
}
