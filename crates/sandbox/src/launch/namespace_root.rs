//! Runs a function as the root of a user namespace that has the caller's own ids, and perhaps its subordinate ones.
//!
//! A `dev` sandbox leaves files that belong to those ids, which an ordinary user can neither read nor remove. No thread
//! of a process can enter a user namespace, and a fork of a threaded program may not allocate. So a clone borrows this
//! process's memory and descriptors while the calling thread sleeps, and stands in for that thread.

use std::cell::Cell;
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::panic::{self, AssertUnwindSafe};
use std::sync::{Arc, Mutex, OnceLock, PoisonError};
use std::time::Duration;

use pinfold_model::Result;
use rustix::io::Errno;
use rustix::process::{Pid, Signal, getegid, geteuid, set_parent_process_death_signal};
use rustix::thread::{LinkNameSpaceType, UnshareFlags, move_into_link_name_space};

use super::child::Child;
use super::vfork::{CloneIds, vfork};
use crate::error::LaunchError;
use crate::{SubordinateIds, kernel_file};

/// How long the threads that the function has joined may take to leave the kernel.
const EXIT_TIMEOUT: Duration = Duration::from_secs(30);

/// Mapping a namespace takes milliseconds, so the latest is kept. Any that has the same ids will do.
static NAMESPACE: Mutex<Option<(SubordinateIds, Arc<OwnedFd>)>> = Mutex::new(None);

impl SubordinateIds {
    /// Calls `work` with every capability over the caller's files and those of these ids, which it sees with the
    /// owners that a sandbox sees. It has no more power over any other file.
    ///
    /// `work` may allocate, lock, trace and use scoped threads, but must leave no thread running. Signals wait until it
    /// returns, unless another thread takes them.
    pub fn as_root<T>(self, work: impl FnOnce() -> T) -> Result<T> {
        let namespace = self.namespace()?;
        Ok(run_in_namespaces(namespace.as_fd(), None, work)
            .map_err(LaunchError::system("enter the namespace of the subordinate ids"))?)
    }

    /// Maps the new user namespace of `pid`, and keeps it for [`Self::as_root`].
    pub(super) fn map_and_keep(self, pid: Pid) -> Result<Arc<OwnedFd>, LaunchError> {
        self.map(pid)?;
        let file = File::open(format!("/proc/{pid}/ns/user"))
            .map_err(LaunchError::system("open a user namespace"))?;
        let namespace = Arc::new(OwnedFd::from(file));
        *NAMESPACE.lock().unwrap_or_else(PoisonError::into_inner) = Some((self, namespace.clone()));
        Ok(namespace)
    }

    fn namespace(self) -> Result<Arc<OwnedFd>> {
        let kept = NAMESPACE.lock().unwrap_or_else(PoisonError::into_inner).clone();
        match kept {
            Some((ids, namespace)) if ids == self => Ok(namespace),
            _ => super::with_new_user_namespace(|pid| Ok(self.map_and_keep(pid)?)),
        }
    }
}

/// As [`SubordinateIds::as_root`], but with power over the caller's own files only, which any user can have.
pub(crate) fn as_root_of_own_files<T>(work: impl FnOnce() -> T) -> Result<T> {
    static OWN_NAMESPACE: OnceLock<OwnedFd> = OnceLock::new();
    let namespace = match OWN_NAMESPACE.get() {
        Some(namespace) => namespace,
        None => {
            let made = super::with_new_user_namespace(|pid| {
                Ok(map_own_ids(pid).map_err(LaunchError::system("map a user namespace"))?)
            })?;
            OWN_NAMESPACE.get_or_init(|| made)
        }
    };
    Ok(run_in_namespaces(namespace.as_fd(), None, work)
        .map_err(LaunchError::system("enter a user namespace"))?)
}

/// Makes the caller the root of the new user namespace of `pid`, and opens that.
fn map_own_ids(pid: Pid) -> io::Result<OwnedFd> {
    kernel_file::write(format!("/proc/{pid}/setgroups"), "deny")?;
    for (name, id) in [("uid_map", geteuid().as_raw()), ("gid_map", getegid().as_raw())] {
        kernel_file::write(format!("/proc/{pid}/{name}"), &format!("0 {id} 1"))?;
    }
    Ok(File::open(format!("/proc/{pid}/ns/user"))?.into())
}

/// Calls `work` in a user namespace, and perhaps in a network namespace that belongs to it.
pub(crate) fn run_in_namespaces<T>(
    user: BorrowedFd,
    network: Option<BorrowedFd>,
    work: impl FnOnce() -> T,
) -> io::Result<T> {
    let work = Cell::new(Some(work));
    // This stands if the clone is killed.
    let result = Cell::new(Err(Errno::INTR));
    let in_clone = || {
        let entered =
            enter(user, network).and_then(|()| set_parent_process_death_signal(Some(Signal::KILL)));
        if let Some(work) = work.take() {
            result.set(entered.map(|()| panic::catch_unwind(AssertUnwindSafe(work))));
        }
        // SAFETY: this ends only the clone's first thread. `exit_group` could kill another in its last instructions,
        // while it holds a lock of the C library's.
        unsafe { libc::syscall(libc::SYS_exit, 0) };
    };
    let ids = CloneIds::default();
    // In a call to clone, this flag shares the descriptors.
    vfork(UnshareFlags::FILES, None, &ids, &in_clone)?;
    if let Some((pid, pidfd)) = ids.take() {
        Child::new(pid, pidfd).exits_within(EXIT_TIMEOUT);
    }
    Ok(result.into_inner()?.unwrap_or_else(|payload| panic::resume_unwind(payload)))
}

fn enter(user: BorrowedFd, network: Option<BorrowedFd>) -> rustix::io::Result<()> {
    match (move_into_link_name_space(user, Some(LinkNameSpaceType::User)), network) {
        // As root, a sandbox's network belongs to the user namespace that this process is in already.
        (Ok(()) | Err(Errno::INVAL), Some(network)) => {
            move_into_link_name_space(network, Some(LinkNameSpaceType::Network))
        }
        (entered, _) => entered,
    }
}
