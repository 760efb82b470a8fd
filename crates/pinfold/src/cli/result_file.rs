//! The file of `--result` or `--patch`. It may be in a folder that the job can write, so it is made through
//! the folder's descriptor, and never by a path that the job could redirect.

use std::ffi::{OsStr, OsString};
use std::fs::{self, File};
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};

use pinfold::{Error, Result};
use rustix::fs::{Access, AtFlags, Mode, OFlags, accessat, open, openat, renameat, unlinkat};
use rustix::io::Errno;

use super::platform::OPEN_FOLDER;

pub(super) struct ResultFile {
    /// Only for messages.
    path: PathBuf,
    destination: Destination,
}

enum Destination {
    /// A pipe, or a name such as `/dev/fd/3`.
    Stream(File),
    /// Whatever a job has left under the name is replaced, and a link there is never followed.
    InFolder { folder: OwnedFd, name: OsString },
}

impl ResultFile {
    /// Checks that the file can be written, and removes an older one. This comes before the job, so that
    /// its result is not lost to a mistyped path, and an older result cannot be taken for it.
    pub(super) fn prepare(path: &Path) -> Result<Self> {
        let destination =
            Destination::open(path).map_err(|error| Error::io("create", path, error))?;
        Ok(Self { path: path.to_owned(), destination })
    }

    /// `fill` writes the contents. A regular file appears whole or not at all.
    pub(super) fn write(self, fill: impl FnOnce(File) -> io::Result<()>) -> Result<()> {
        let written = match self.destination {
            Destination::Stream(file) => fill(file),
            Destination::InFolder { folder, name } => replace_atomically(&folder, &name, fill),
        };
        written.map_err(|error| Error::io("write", &self.path, error))
    }
}

impl Destination {
    fn open(path: &Path) -> io::Result<Self> {
        if is_stream(path) {
            return File::options().append(true).open(path).map(Self::Stream);
        }
        let name = path.file_name().ok_or(io::ErrorKind::IsADirectory)?.to_owned();
        let folder = open(parent_folder(path), OPEN_FOLDER, Mode::empty())?;
        accessat(&folder, ".", Access::WRITE_OK, AtFlags::empty())?;
        match unlinkat(&folder, &name, AtFlags::empty()) {
            Ok(()) | Err(Errno::NOENT) => Ok(Self::InFolder { folder, name }),
            Err(errno) => Err(errno.into()),
        }
    }
}

fn replace_atomically(
    folder: &OwnedFd,
    name: &OsStr,
    fill: impl FnOnce(File) -> io::Result<()>,
) -> io::Result<()> {
    let temporary = temporary_name();
    let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
    let file = openat(folder, &temporary, flags, Mode::from_raw_mode(0o666))?;
    let replaced = fill(file.into()).and_then(|()| Ok(renameat(folder, &temporary, folder, name)?));
    if replaced.is_err() {
        let _ = unlinkat(folder, &temporary, AtFlags::empty());
    }
    replaced
}

/// A name for a file that is still being written, which a job cannot guess.
pub(super) fn temporary_name() -> String {
    format!(".pinfold-{}", pinfold_state::new_id())
}

/// The folder that holds `path`, which is the current one for a bare name.
pub(super) fn parent_folder(path: &Path) -> &Path {
    path.parent().filter(|parent| *parent != "").unwrap_or(Path::new("."))
}

/// Whether `path` is a device, a pipe or a descriptor, which is written to rather than replaced.
pub(super) fn is_stream(path: &Path) -> bool {
    let folder = parent_folder(path);
    if folder == "/dev" || folder == "/dev/fd" || folder.starts_with("/proc") {
        return true;
    }
    let kind = fs::symlink_metadata(path).map(|metadata| metadata.file_type());
    kind.is_ok_and(|kind| kind.is_fifo() || kind.is_char_device())
}
