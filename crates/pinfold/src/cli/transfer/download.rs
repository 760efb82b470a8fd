//! Copies files to this machine.
//!
//! Untrusted code chose the names and links, and may even be able to write the destination through a
//! bind. So everything is made through its folder's descriptor, and no link is ever written through.

use std::fs::File;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::path::Path;

use pinfold::{Error, FileInfo, FileKind, Files, Result, code};
use rustix::fs::{self, AtFlags, CWD, FileType, Mode, OFlags};
use rustix::io::Errno;

use super::{skip, target};
use crate::cli::output;
use crate::cli::platform::{FOLDER, NAMELESS};
use crate::cli::result_file::is_stream;
use crate::cli::stream::Streams;

/// The offset, and the most to read.
type Range = (u64, Option<u64>);

/// `destination` may be `-`, for standard output.
pub(in crate::cli) fn download(
    files: &mut dyn Files,
    source: &Path,
    range: Range,
    destination: &Path,
) -> Result<()> {
    if destination == "-" {
        let streams = Streams::default();
        let [mut stdout, _] = streams.outputs();
        return match files.read(source, range.0, range.1, &mut stdout) {
            // A reader that has seen enough is no error.
            Err(error) if error.code == code::IO => streams.finish(),
            read => read.map(drop),
        };
    }
    let path = &target(source, destination, destination.is_dir());
    let about = files.stat(source, true)?;
    let unusable = |errno: Errno| Error::io("write", path, errno);
    if is_stream(path) || about.kind == FileKind::Folder && range != (0, None) {
        // Reading a folder fails, and says why.
        files.read(source, 0, Some(0), &mut std::io::sink())?;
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
    let (name, mode) = (&about.name, Mode::from_raw_mode((about.mode & 0o777) as _));
    let draft = format!(".pinfold-{}", pinfold_engine::new_id());
    let drafted = match (about.kind, &about.link_target) {
        (FileKind::Folder, _) => {
            let made = fs::mkdirat(parent, name, mode | Mode::RWXU);
            let folder = fs::openat(parent, name, FOLDER | OFlags::NOFOLLOW, Mode::empty());
            let folder = folder
                .map_err(|errno| made.err().filter(|made| *made != Errno::EXIST).unwrap_or(errno));
            return copy_contents(files, source, folder.map_err(unusable)?, path);
        }
        (FileKind::File, _) => {
            // As with `cp`, a file that is replaced keeps its mode.
            let old = fs::statat(parent, name, AtFlags::SYMLINK_NOFOLLOW).ok();
            let old = old.filter(|old| FileType::from_raw_mode(old.st_mode).is_file());
            // A file without a name leaves nothing behind if this process is killed. Not every filesystem has them.
            let flags = OFlags::WRONLY | OFlags::CLOEXEC;
            let nameless = NAMELESS
                .ok_or(Errno::NOTSUP)
                .and_then(|own| fs::openat(parent, ".", flags | own, mode));
            let is_nameless = nameless.is_ok();
            let file = nameless.or_else(|_| {
                fs::openat(parent, &draft, flags | OFlags::CREATE | OFlags::EXCL, mode)
            });
            let mut file = File::from(file.map_err(unusable)?);
            if let Some(old) = old {
                let _ = fs::fchmod(&file, Mode::from_raw_mode(old.st_mode & 0o777));
            }
            files.read(source, range.0, range.1, &mut file).and_then(|_| match is_nameless {
                true => fs::linkat(
                    CWD,
                    format!("/proc/self/fd/{}", file.as_raw_fd()),
                    parent,
                    &draft,
                    AtFlags::SYMLINK_FOLLOW,
                )
                .map_err(unusable),
                false => Ok(()),
            })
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
    for entry in files.list(source)? {
        let source = source.join(&entry.name);
        match copy(files, &source, &entry, (0, None), folder.as_fd(), &path.join(&entry.name)) {
            Err(error) if error.code == code::FILE_NOT_FOUND => {
                output::warning(&format!("{} went away during the copy", source.display()))
            }
            copied => copied?,
        }
    }
    Ok(())
}
