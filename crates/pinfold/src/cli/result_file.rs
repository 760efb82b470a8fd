//! `--result FILE` or `--patch FILE`, which may be in a folder that the job can write.

use std::ffi::OsString;
use std::fs::{self, File};
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};

use pinfold::{Error, Result};
use rustix::fs::{Access, AtFlags, Mode, OFlags, accessat, open, openat, renameat, unlinkat};
use rustix::io::Errno;

pub(super) struct ResultFile {
    path: PathBuf,
    place: Place,
}

enum Place {
    /// A pipe, or a name such as `/dev/fd/3`.
    Stream(File),
    /// Whatever a job has left under the name is replaced, and a link there is never followed.
    Entry { folder: OwnedFd, name: OsString },
}

impl ResultFile {
    /// Called before the job runs, so that its record cannot be lost to a typo, and an older record
    /// cannot be taken for it.
    pub(super) fn prepare(path: &Path) -> Result<Self> {
        let place = Self::place(path).map_err(|error| Error::io("create", path, error))?;
        Ok(Self { path: path.to_owned(), place })
    }

    fn place(path: &Path) -> io::Result<Place> {
        let parent = path.parent().filter(|parent| *parent != "").unwrap_or(".".as_ref());
        if is_stream(path) {
            return File::options().append(true).open(path).map(Place::Stream);
        }
        let name = path.file_name().ok_or(io::ErrorKind::IsADirectory)?.to_owned();
        let folder = open(parent, super::platform::FOLDER, Mode::empty())?;
        accessat(&folder, ".", Access::WRITE_OK, AtFlags::empty())?;
        match unlinkat(&folder, &name, AtFlags::empty()) {
            Ok(()) | Err(Errno::NOENT) => Ok(Place::Entry { folder, name }),
            Err(errno) => Err(errno.into()),
        }
    }

    pub(super) fn write(self, fill: impl FnOnce(File) -> io::Result<()>) -> Result<()> {
        let written = match self.place {
            Place::Stream(file) => fill(file),
            Place::Entry { folder, name } => {
                let draft = format!(".pinfold-{}", pinfold_engine::new_id());
                let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
                let publish = || {
                    fill(openat(&folder, &draft, flags, Mode::from_raw_mode(0o666))?.into())?;
                    Ok(renameat(&folder, &draft, &folder, &name)?)
                };
                publish().inspect_err(|_: &io::Error| {
                    let _ = unlinkat(&folder, &draft, AtFlags::empty());
                })
            }
        };
        written.map_err(|error| Error::io("write", &self.path, error))
    }
}

/// Whether `path` is to be written as it stands, rather than replaced.
pub(super) fn is_stream(path: &Path) -> bool {
    let kind = fs::symlink_metadata(path).map(|about| about.file_type());
    path.parent().is_some_and(|parent| {
        parent == "/dev" || parent == "/dev/fd" || parent.starts_with("/proc")
    }) || kind.is_ok_and(|kind| kind.is_fifo() || kind.is_char_device())
}
