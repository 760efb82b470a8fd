//! The tree as a FUSE filesystem. Nothing is cached, and each request that could wait gets a thread.

mod caller;
mod draft;
mod handle;
mod inodes;
mod requests;
mod room;
mod shared;

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread::{self, JoinHandle};

use fuser::{Config, MountOption, Session, SessionACL, SessionUnmounter};
use pinfold_model::{Error, Result, code};
use rustix::io::Errno;
use rustix::mount::{UnmountFlags, unmount};
use rustix::process::{getegid, geteuid};

use self::requests::Filesystem;
use self::shared::Shared;
use crate::Containers;

/// Dropping it unmounts the tree.
pub struct Mounted {
    folder: PathBuf,
    unmounter: SessionUnmounter,
    thread: JoinHandle<()>,
}

impl Containers {
    /// Only `owner`, by default this user, can use the mount. Root can too if it has been given away.
    pub fn mount(&self, folder: &Path, owner: Option<u32>) -> Result<Mounted> {
        let failed = |cause: &dyn ToString, hint: &str| {
            let message =
                format!("cannot mount on {}: {}", folder.display(), cause.to_string().trim());
            Error::new(code::MOUNT_FAILED, message, hint)
        };
        // A mount whose process was killed answers nothing.
        if fs::read_dir(folder)
            .is_err_and(|error| Errno::from_io_error(&error) == Some(Errno::NOTCONN))
        {
            let _ = unmount(folder, UnmountFlags::DETACH);
        }
        let hint = "name an empty folder; after a crash, first run `fusermount3 -u` on it";
        if fs::read_dir(folder).map_err(|error| failed(&error, hint))?.next().is_some() {
            return Err(failed(&"it is not empty", hint));
        }
        let uid = owner.unwrap_or(geteuid().as_raw());
        let mut config = Config::default();
        config.acl = if uid == geteuid().as_raw() { SessionACL::Owner } else { SessionACL::All };
        config.mount_options = vec![
            MountOption::FSName("pinfold".into()),
            MountOption::DefaultPermissions,
            MountOption::NoExec,
        ];
        let folder = fs::canonicalize(folder).map_err(|error| failed(&error, hint))?;
        let filesystem = Filesystem(Arc::new(Shared::new(self.clone(), (uid, getegid().as_raw()))));
        let hint = "it takes /dev/fuse, and root or the fuse3 package; --owner takes root";
        let mut session =
            Session::new(filesystem, &folder, &config).map_err(|error| failed(&error, hint))?;
        let unmounter = session.unmount_callable();
        let thread = thread::Builder::new().spawn(|| drop(session.run()));
        Ok(Mounted {
            thread: thread.map_err(|error| failed(&error, "raise `ulimit -u`"))?,
            folder,
            unmounter,
        })
    }
}

impl Mounted {
    /// False once someone has unmounted it.
    pub fn is_mounted(&self) -> bool {
        !self.thread.is_finished()
    }
}

impl Drop for Mounted {
    fn drop(&mut self) {
        // A shell may still be in it.
        if self.is_mounted() && self.unmounter.unmount().is_err() {
            let _ = unmount(&self.folder, UnmountFlags::DETACH);
        }
    }
}
