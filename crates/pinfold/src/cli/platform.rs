//! What differs between a build with this machine's own sandbox and one that only delegates.

#[cfg(local)]
pub(super) use pinfold_sandbox::{enter_user_scope, is_signal_ignored};
use rustix::fs::OFlags;

/// The flags that open a folder only so as to act within it, which needs no permission to list it.
#[cfg(local)]
pub(super) const OPEN_FOLDER: OFlags = OFlags::PATH.union(OFlags::DIRECTORY).union(OFlags::CLOEXEC);
#[cfg(not(local))]
pub(super) const OPEN_FOLDER: OFlags = OFlags::DIRECTORY.union(OFlags::CLOEXEC);

/// The flag that creates a file with no name yet, where the system has one.
#[cfg(local)]
pub(super) const UNNAMED_FILE: Option<OFlags> = Some(OFlags::TMPFILE);
#[cfg(not(local))]
pub(super) const UNNAMED_FILE: Option<OFlags> = None;

#[cfg(not(local))]
pub(super) fn enter_user_scope() {}

/// Asking for a signal's disposition is `unsafe`, which only the sandbox's crate may be.
#[cfg(not(local))]
pub(super) fn is_signal_ignored(_: i32) -> bool {
    false
}
