//! What differs between a build with this machine's own sandbox and one that only delegates.

#[cfg(local)]
pub(super) use pinfold_sandbox::{enter_user_scope, is_signal_ignored};
use rustix::fs::OFlags;

/// Opens a folder, only to act within it.
#[cfg(local)]
pub(super) const FOLDER: OFlags = OFlags::PATH.union(OFlags::DIRECTORY).union(OFlags::CLOEXEC);
#[cfg(not(local))]
pub(super) const FOLDER: OFlags = OFlags::DIRECTORY.union(OFlags::CLOEXEC);

/// Makes a file that has no name yet.
#[cfg(local)]
pub(super) const NAMELESS: Option<OFlags> = Some(OFlags::TMPFILE);
#[cfg(not(local))]
pub(super) const NAMELESS: Option<OFlags> = None;

#[cfg(not(local))]
pub(super) fn enter_user_scope() {}

/// Finding out takes the one crate that may be unsafe.
#[cfg(not(local))]
pub(super) fn is_signal_ignored(_: i32) -> bool {
    false
}
