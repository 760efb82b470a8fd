//! Puts artifacts in a folder under their own names. The job may have been able to write there, so no
//! link in it is followed.

use std::fs::{self, File};
use std::io;
use std::os::fd::OwnedFd;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use pinfold_model::{Error, Result};
use rustix::fs::{AtFlags, Mode, OFlags, mkdirat, openat, unlinkat};

use super::ArtifactSink;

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
}

impl ArtifactSink for OutFolder {
    fn create(&self, path: &str, executable: bool) -> io::Result<File> {
        self.is_used.store(true, Relaxed);
        let (folders, name) = path.rsplit_once('/').unwrap_or((".", path));
        let mut folder = self.top.try_clone()?;
        for part in folders.split('/').filter(|part| !part.is_empty()) {
            let _ = mkdirat(&folder, part, Mode::from_raw_mode(0o777));
            let flags = OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
            folder = openat(&folder, part, flags, Mode::empty())?;
        }
        let _ = unlinkat(&folder, name, AtFlags::empty());
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        let mode = Mode::from_raw_mode(if executable { 0o777 } else { 0o666 });
        Ok(openat(&folder, name, flags, mode)?.into())
    }
}
