//! Puts artifacts in a folder under their own names. The job may have been able to write there, so no
//! link in it is followed.

use std::fs::{self, File};
use std::io;
use std::os::fd::OwnedFd;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use pinfold_model::{Error, Result};
use rustix::fs::{
    AtFlags, FileType, Mode, OFlags, RawMode, fchmod, mkdirat, openat, renameat, statat, unlinkat,
};

use super::ArtifactSink;
use crate::new_id;

/// Dropping it leaves the old file as it was.
pub struct Draft {
    folder: OwnedFd,
    own: String,
    name: String,
}

pub struct OutFolder {
    top: OwnedFd,
    is_used: AtomicBool,
}

impl OutFolder {
    /// Makes it if need be.
    pub fn open(path: &Path) -> Result<Self> {
        let top = fs::create_dir_all(path).and_then(|()| File::open(path));
        Ok(Self {
            top: top.map_err(|error| Error::io("create", path, error))?.into(),
            is_used: false.into(),
        })
    }

    pub fn is_used(&self) -> bool {
        self.is_used.load(Relaxed)
    }

    /// A file that takes the place of `path`, with its mode, only when the draft is published.
    pub fn draft(&self, path: &str) -> io::Result<(File, Draft)> {
        let ((folder, name), own) = (self.parent(path)?, format!(".pinfold-{}", new_id()));
        let old = statat(&folder, name, AtFlags::SYMLINK_NOFOLLOW).ok();
        let mode = match old.map(|old| (FileType::from_raw_mode(old.st_mode), old.st_mode)) {
            Some((FileType::Directory, _)) => return Err(io::ErrorKind::IsADirectory.into()),
            Some((FileType::RegularFile, mode)) => Some(Mode::from_raw_mode(mode & 0o777)),
            _ => None,
        };
        let file = create(&folder, &own, 0o666)?;
        mode.map_or(Ok(()), |mode| fchmod(&file, mode))?;
        Ok((file, Draft { folder, own, name: name.to_owned() }))
    }

    fn parent<'a>(&self, path: &'a str) -> io::Result<(OwnedFd, &'a str)> {
        self.is_used.store(true, Relaxed);
        let (folders, name) = path.rsplit_once('/').unwrap_or((".", path));
        let mut folder = self.top.try_clone()?;
        for part in folders.split('/').filter(|part| !part.is_empty()) {
            let _ = mkdirat(&folder, part, Mode::from_raw_mode(0o777));
            let flags = OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
            folder = openat(&folder, part, flags, Mode::empty())?;
        }
        Ok((folder, name))
    }
}

impl ArtifactSink for OutFolder {
    fn create(&self, path: &str, executable: bool) -> io::Result<File> {
        let (folder, name) = self.parent(path)?;
        let _ = unlinkat(&folder, name, AtFlags::empty());
        create(&folder, name, if executable { 0o777 } else { 0o666 })
    }
}

impl Draft {
    pub fn publish(self) -> Result<()> {
        renameat(&self.folder, &self.own, &self.folder, &self.name)
            .map_err(|errno| Error::io("replace", &self.name, errno))
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        let _ = unlinkat(&self.folder, &self.own, AtFlags::empty());
    }
}

fn create(folder: &OwnedFd, name: &str, mode: RawMode) -> io::Result<File> {
    let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
    Ok(openat(folder, name, flags, Mode::from_raw_mode(mode))?.into())
}
