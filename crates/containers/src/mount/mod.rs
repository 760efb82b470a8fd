//! The tree as a FUSE filesystem. The kernel caches nothing, and each request that could wait gets a thread.

mod caller;
mod file_buffer;
mod filesystem;
mod inodes;
mod memory_budget;
mod open_file;
mod state;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::{fs, io};

use fuser::{Config, MountOption, Session, SessionACL, SessionUnmounter};
use pinfold_model::{Error, Result, code};
use rustix::io::Errno;
use rustix::mount::{UnmountFlags, unmount};
use rustix::process::{getegid, geteuid};

use self::filesystem::TreeFilesystem;
use self::state::{MountOwner, MountState};
use crate::Containers;

/// A mount of the tree. Dropping it unmounts the tree.
pub struct Mounted {
    folder: PathBuf,
    unmounter: SessionUnmounter,
    thread: JoinHandle<()>,
}

#[derive(Debug, thiserror::Error)]
enum MountError {
    #[error("{0}")]
    UnusableFolder(#[source] io::Error),
    #[error("it is not empty")]
    NotEmpty,
    /// The cause may be what `fusermount3` printed, which ends with a line feed.
    #[error("{}", .0.to_string().trim())]
    Fuse(#[source] io::Error),
    #[error("{0}")]
    NoThread(#[source] io::Error),
}

impl From<MountError> for Error {
    fn from(error: MountError) -> Self {
        let hint = match error {
            MountError::UnusableFolder(_) | MountError::NotEmpty => {
                "name an empty folder; after a crash, first run `fusermount3 -u` on it"
            }
            MountError::Fuse(_) => {
                "it takes /dev/fuse, and root or the fuse3 package; --owner takes root"
            }
            MountError::NoThread(_) => "raise `ulimit -u`",
        };
        Self::from_source(code::MOUNT_FAILED, error, hint)
    }
}

impl Containers {
    /// Mounts the tree on an empty folder. Only the user `owner`, by default this one, can use the mount. If it
    /// has been given to another user, root can too.
    #[tracing::instrument(level = "debug", skip_all, fields(folder = %folder.display()))]
    pub fn mount(&self, folder: &Path, owner: Option<u32>) -> Result<Mounted> {
        self.try_mount(folder, owner).map_err(|error| {
            Error::from(error).context(format!("cannot mount on {}", folder.display()))
        })
    }

    fn try_mount(&self, folder: &Path, owner: Option<u32>) -> Result<Mounted, MountError> {
        // A mount whose process was killed is still there, and fails every call in this way.
        let is_dead_mount = |error: io::Error| Errno::from_io_error(&error) == Some(Errno::NOTCONN);
        if fs::read_dir(folder).is_err_and(is_dead_mount) {
            detach(folder);
        }
        if fs::read_dir(folder).map_err(MountError::UnusableFolder)?.next().is_some() {
            return Err(MountError::NotEmpty);
        }
        let folder = fs::canonicalize(folder).map_err(MountError::UnusableFolder)?;

        let this_user = geteuid().as_raw();
        let owner = MountOwner { uid: owner.unwrap_or(this_user), gid: getegid().as_raw() };
        let mut config = Config::default();
        config.acl = if owner.uid == this_user { SessionACL::Owner } else { SessionACL::All };
        config.mount_options = vec![
            MountOption::FSName("pinfold".into()),
            // The kernel then checks each file's owner and mode, which is what keeps other users out.
            MountOption::DefaultPermissions,
            MountOption::NoExec,
        ];
        let filesystem = TreeFilesystem { state: Arc::new(MountState::new(self.clone(), owner)) };
        let mut session = Session::new(filesystem, &folder, &config).map_err(MountError::Fuse)?;
        let unmounter = session.unmount_callable();
        let serve = || {
            if let Err(error) = session.run() {
                tracing::debug!(%error, "the mount has stopped answering");
            }
        };
        let thread = thread::Builder::new().spawn(serve).map_err(MountError::NoThread)?;
        Ok(Mounted { folder, unmounter, thread })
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
        // An ordinary unmount fails while a process, such as a shell, is still in the folder.
        if self.is_mounted() && self.unmounter.unmount().is_err() {
            detach(&self.folder);
        }
    }
}

fn detach(folder: &Path) {
    if let Err(error) = unmount(folder, UnmountFlags::DETACH) {
        tracing::debug!(%error, "cannot detach the mount");
    }
}
