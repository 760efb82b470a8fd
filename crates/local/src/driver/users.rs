//! Finds the user that a session's command, or its file agent, is to run as.

use std::io::{self, Read};
use std::os::fd::BorrowedFd;

use pinfold_model::units::MIB;
use pinfold_model::{Error, Job, Profile, Result, code};
use pinfold_sandbox::User;
use rustix::fs::{OFlags, ResolveFlags};
use serde::{Deserialize, Serialize};

use crate::account::{self, Account, AccountFiles};
use crate::sandbox_root;

/// What a session's supervisor knows of its users.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct SessionUsers {
    /// The session's own user.
    pub(crate) default: User,
    /// The groups that every user needs in order to open the session's GPUs.
    pub(crate) device_groups: Vec<u32>,
}

impl SessionUsers {
    /// Looks `name` up in the sandbox's own files as they are now, so that a user whom it has added is found.
    /// `None` means the session's own user.
    pub(super) fn find(
        &self,
        name: &str,
        session: &Job,
        root: BorrowedFd,
    ) -> Result<Option<Account>> {
        let files = AccountFiles {
            passwd: read_account_file(root, "/etc/passwd")?,
            group: read_account_file(root, "/etc/group")?,
        };
        let job = Job {
            user: Some(name.to_owned()),
            profile: session.profile,
            allow_root: true,
            ..Job::default()
        };
        let mut account = account::resolve(&job, None, &files)?;
        if session.profile == Profile::Dev {
            account.user.groups.extend(&self.device_groups);
            return Ok(Some(account));
        }
        if (account.user.uid, account.user.gid) == (self.default.uid, self.default.gid) {
            return Ok(None);
        }
        Err(Error::new(
            code::UNSUPPORTED,
            format!("a strict session has only one user, which is not {name:?}"),
            "start the session with --profile dev, or with -u to choose its one user",
        ))
    }
}

/// The sandbox may have put a FIFO there, so the open does not wait, and only a regular file is read.
fn read_account_file(root: BorrowedFd, path: &str) -> Result<Vec<u8>> {
    let read = || {
        let flags = OFlags::NONBLOCK | OFlags::NOCTTY;
        let file = sandbox_root::open(root, path.as_ref(), flags, ResolveFlags::empty())?;
        let mut bytes = Vec::new();
        if file.metadata()?.is_file() {
            file.take(MIB).read_to_end(&mut bytes)?;
        }
        Ok(bytes)
    };
    match read() {
        Err::<_, io::Error>(error)
            if matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::CrossesDevices) =>
        {
            Ok(Vec::new())
        }
        result => result.map_err(|error| Error::io("read the sandbox's", path, error)),
    }
}
