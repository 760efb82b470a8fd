//! Copies files from a session or a volume to this machine.
//!
//! Untrusted code chose the names and links, and may even be able to write the destination through a
//! bind. So everything is made through its folder's descriptor, and no link is ever written through.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::path::Path;

use pinfold::{Error, FileInfo, FileKind, Files, Result, code};
use rustix::fs::{self, AtFlags, CWD, FileType, Mode, OFlags};
use rustix::io::Errno;

use super::{target_path, warn_about_special_file};
use crate::cli::output;
use crate::cli::platform::{OPEN_FOLDER, UNNAMED_FILE};
use crate::cli::result_file::{is_stream, parent_folder, temporary_name};
use crate::cli::stream::Streams;

/// The part of a file to copy. The default is all of it.
#[derive(Clone, Copy, Default, PartialEq)]
struct ByteRange {
    offset: u64,
    max_length: Option<u64>,
}

/// Copies a file, or part of one, or a folder. `destination` may be `-`, for standard output.
#[tracing::instrument(level = "debug", skip_all)]
pub(in crate::cli) fn download(
    files: &mut dyn Files,
    source: &Path,
    (offset, max_length): (u64, Option<u64>),
    destination: &Path,
) -> Result<()> {
    let range = ByteRange { offset, max_length };
    if destination == "-" {
        return download_to_stdout(files, source, range);
    }
    let path = &target_path(source, destination, destination.is_dir());
    let unwritable = |errno: Errno| Error::io("write", path, errno);
    let mut info = files.stat(source, true)?;
    let is_folder = info.kind == FileKind::Folder;
    if is_stream(path) || is_folder && range != ByteRange::default() {
        return download_to_stream(files, source, range, path);
    }
    if is_folder && path.is_dir() {
        let folder = fs::open(path, OPEN_FOLDER, Mode::empty()).map_err(unwritable)?;
        return download_contents(files, source, folder.as_fd(), path);
    }
    let parent = fs::open(parent_folder(path), OPEN_FOLDER, Mode::empty()).map_err(unwritable)?;
    info.name = path.file_name().ok_or_else(|| unwritable(Errno::ISDIR))?.into();
    // A special file that the user named is not skipped. Trying to read it gives an error that says why.
    if info.kind == FileKind::Other {
        info.kind = FileKind::File;
    }
    EntryDownload { source, info: &info, range, parent: parent.as_fd(), path }.run(files)
}

fn download_to_stdout(files: &mut dyn Files, source: &Path, range: ByteRange) -> Result<()> {
    let streams = Streams::default();
    let [mut stdout, _] = streams.outputs();
    match files.read(source, range.offset, range.max_length, &mut stdout) {
        // The stream knows whether this was a real failure, or only a reader that has seen enough.
        Err(error) if error.code == code::IO => streams.finish(),
        read => read.map(drop),
    }
}

fn download_to_stream(
    files: &mut dyn Files,
    source: &Path,
    range: ByteRange,
    path: &Path,
) -> Result<()> {
    // An empty read comes first, so that a folder is refused before the destination is opened.
    files.read(source, 0, Some(0), &mut io::sink())?;
    let stream = File::options().append(true).open(path);
    let mut stream = stream.map_err(|error| Error::io("write", path, error))?;
    files.read(source, range.offset, range.max_length, &mut stream)?;
    Ok(())
}

/// Copies what is in the folder `source` into `folder`. `path` is only for messages.
fn download_contents(
    files: &mut dyn Files,
    source: &Path,
    folder: BorrowedFd,
    path: &Path,
) -> Result<()> {
    for info in files.list(source)? {
        let entry = EntryDownload {
            source: &source.join(&info.name),
            info: &info,
            range: ByteRange::default(),
            parent: folder,
            path: &path.join(&info.name),
        };
        match entry.run(files) {
            Err(error) if error.code == code::FILE_NOT_FOUND => {
                output::warning(&format!("{} went away during the copy", entry.source.display()));
            }
            copied => copied?,
        }
    }
    Ok(())
}

/// The copy of one file, folder or link, which is made in `parent` under the name in `info`.
struct EntryDownload<'a> {
    source: &'a Path,
    info: &'a FileInfo,
    range: ByteRange,
    parent: BorrowedFd<'a>,
    /// Only for messages.
    path: &'a Path,
}

impl EntryDownload<'_> {
    fn run(&self, files: &mut dyn Files) -> Result<()> {
        match (self.info.kind, &self.info.link_target) {
            (FileKind::Folder, _) => {
                let folder = self.make_folder().map_err(|errno| self.unwritable(errno))?;
                download_contents(files, self.source, folder.as_fd(), self.path)
            }
            (FileKind::File, _) => self.replace_with(|temporary| self.write_file(files, temporary)),
            (_, Some(target)) => self.replace_with(|temporary| {
                fs::symlinkat(target, self.parent, temporary)
                    .map_err(|errno| self.unwritable(errno))
            }),
            (_, None) => {
                warn_about_special_file(self.source);
                Ok(())
            }
        }
    }

    fn unwritable(&self, errno: Errno) -> Error {
        Error::io("write", self.path, errno)
    }

    fn mode(&self) -> Mode {
        Mode::from_raw_mode((self.info.mode & 0o777) as _)
    }

    /// Opens the folder, which is made if it is missing. A link in its place is refused.
    fn make_folder(&self) -> Result<OwnedFd, Errno> {
        let made = fs::mkdirat(self.parent, &self.info.name, self.mode() | Mode::RWXU);
        // guard: download-follows-no-link
        let flags = OPEN_FOLDER | OFlags::NOFOLLOW;
        let opened = fs::openat(self.parent, &self.info.name, flags, Mode::empty());
        match made {
            // Why the folder could not be made explains more than why it could not be opened.
            Err(errno) if errno != Errno::EXIST && opened.is_err() => Err(errno),
            _ => opened,
        }
    }

    /// Has `create` make the entry under a temporary name, and renames that over whatever is there.
    fn replace_with(&self, create: impl FnOnce(&str) -> Result<()>) -> Result<()> {
        let temporary = temporary_name();
        let replaced = create(&temporary).and_then(|()| {
            fs::renameat(self.parent, &temporary, self.parent, &self.info.name)
                .map_err(|errno| self.unwritable(errno))
        });
        if replaced.is_err() {
            let _ = fs::unlinkat(self.parent, &temporary, AtFlags::empty());
        }
        replaced
    }

    fn write_file(&self, files: &mut dyn Files, temporary: &str) -> Result<()> {
        // An unnamed file leaves nothing behind if this process is killed. Not every filesystem has them.
        let flags = OFlags::WRONLY | OFlags::CLOEXEC;
        let unnamed = UNNAMED_FILE
            .and_then(|unnamed| fs::openat(self.parent, ".", flags | unnamed, self.mode()).ok());
        let needs_name = unnamed.is_some();
        let mut file = File::from(match unnamed {
            Some(file) => file,
            None => fs::openat(
                self.parent,
                temporary,
                flags | OFlags::CREATE | OFlags::EXCL,
                self.mode(),
            )
            .map_err(|errno| self.unwritable(errno))?,
        });

        // As with `cp`, a file that is replaced keeps its mode.
        if let Ok(old) = fs::statat(self.parent, &self.info.name, AtFlags::SYMLINK_NOFOLLOW)
            && FileType::from_raw_mode(old.st_mode).is_file()
            && let Err(error) = fs::fchmod(&file, Mode::from_raw_mode(old.st_mode & 0o777))
        {
            tracing::debug!(%error, "cannot keep the mode of a replaced file");
        }

        files.read(self.source, self.range.offset, self.range.max_length, &mut file)?;
        if needs_name {
            let descriptor = format!("/proc/self/fd/{}", file.as_raw_fd());
            fs::linkat(CWD, descriptor, self.parent, temporary, AtFlags::SYMLINK_FOLLOW)
                .map_err(|errno| self.unwritable(errno))?;
        }
        Ok(())
    }
}
