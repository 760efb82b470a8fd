//! Puts artifacts in a folder under their own names. The job may have been able to write there, so no
//! link in it is followed.

use std::fs::{self, File};
use std::io;
use std::os::fd::OwnedFd;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use pinfold_model::{Error, Result};
use pinfold_state::new_id;
use rustix::fs::{
    AtFlags, FileType, Mode, OFlags, RawMode, fchmod, mkdirat, openat, renameat, statat, unlinkat,
};

use super::ArtifactSink;

/// A file that will replace another when it is published. Dropping it leaves the old file as it was.
pub struct DraftFile {
    folder: OwnedFd,
    temporary_name: String,
    name: String,
}

/// The folder that `--out` names.
pub struct OutputFolder {
    top: OwnedFd,
    is_used: AtomicBool,
}

impl OutputFolder {
    /// Creates the folder if it is missing.
    pub fn open(path: &Path) -> Result<Self> {
        let failed = |error| Error::io("create", path, error);
        fs::create_dir_all(path).map_err(failed)?;
        Ok(Self { top: File::open(path).map_err(failed)?.into(), is_used: false.into() })
    }

    /// Whether anything has been written to it.
    pub fn is_used(&self) -> bool {
        self.is_used.load(Relaxed)
    }

    /// A file that takes the place of `path`, with its mode, only when the draft is published.
    pub fn draft(&self, path: &str) -> io::Result<(File, DraftFile)> {
        let (folder, name) = self.open_parent(path)?;
        let temporary_name = format!(".pinfold-{}", new_id());
        let old = statat(&folder, name, AtFlags::SYMLINK_NOFOLLOW).ok();
        let mode = match old.map(|old| (FileType::from_raw_mode(old.st_mode), old.st_mode)) {
            Some((FileType::Directory, _)) => return Err(io::ErrorKind::IsADirectory.into()),
            Some((FileType::RegularFile, mode)) => Some(Mode::from_raw_mode(mode & 0o777)),
            _ => None,
        };
        let file = create(&folder, &temporary_name, 0o666)?;
        if let Some(mode) = mode {
            fchmod(&file, mode)?;
        }
        Ok((file, DraftFile { folder, temporary_name, name: name.to_owned() }))
    }

    /// Creates and opens the folder that will hold `path`, and gives the file's name in it.
    fn open_parent<'a>(&self, path: &'a str) -> io::Result<(OwnedFd, &'a str)> {
        self.is_used.store(true, Relaxed);
        let (folders, name) = path.rsplit_once('/').unwrap_or((".", path));
        let mut folder = self.top.try_clone()?;
        for part in folders.split('/').filter(|part| !part.is_empty()) {
            // The folder may exist already. Any other failure shows when it is opened.
            let _ = mkdirat(&folder, part, Mode::from_raw_mode(0o777));
            // guard: artifacts-follow-no-link
            let flags = OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
            folder = openat(&folder, part, flags, Mode::empty())?;
        }
        Ok((folder, name))
    }
}

impl ArtifactSink for OutputFolder {
    fn create(&self, path: &str, executable: bool) -> io::Result<File> {
        let (folder, name) = self.open_parent(path)?;
        // The old file may be a link, so it is removed rather than written through.
        let _ = unlinkat(&folder, name, AtFlags::empty());
        create(&folder, name, if executable { 0o777 } else { 0o666 })
    }
}

impl DraftFile {
    pub fn publish(self) -> Result<()> {
        renameat(&self.folder, &self.temporary_name, &self.folder, &self.name)
            .map_err(|errno| Error::io("replace", &self.name, errno))
    }
}

impl Drop for DraftFile {
    fn drop(&mut self) {
        let _ = unlinkat(&self.folder, &self.temporary_name, AtFlags::empty());
    }
}

fn create(folder: &OwnedFd, name: &str, mode: RawMode) -> io::Result<File> {
    let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
    Ok(openat(folder, name, flags, Mode::from_raw_mode(mode))?.into())
}
