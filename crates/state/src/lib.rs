//! The state folder and its secret store, and what Pinfold's processes need to share files in it:
//! locks, ids and timestamps. It also finds the host's programs.

mod file_lock;
mod folder;
mod program;
mod reserved;
mod secrets;
mod space;

use std::time::UNIX_EPOCH;

pub use file_lock::{FileLock, LockError, LockMode};
pub use folder::{State, Versioned};
pub use program::find_program;
pub use reserved::{OUTCOME_ROOM_BYTES, ReservedFile, unsaved_outcome_error};
pub use secrets::{MAX_SECRET_BYTES, MIN_SECRET_BYTES, SecretInfo, Secrets, check_secret_length};
pub use space::{SPACE_CHECK_BYTES, SpaceWatch, copy_leaving_room, has_room_for};

/// Bytes from the operating system's secure random generator.
pub fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).expect("every supported system has a source of randomness");
    bytes
}

/// A new id for a job, a session or a temporary file: 128 random bits, in hex.
pub fn new_id() -> String {
    hex::encode(random::<16>())
}

/// Seconds since the Unix epoch.
pub fn now_unix() -> u64 {
    now_ms() / 1000
}

/// Milliseconds since the Unix epoch.
pub fn now_ms() -> u64 {
    UNIX_EPOCH.elapsed().map_or(0, |now| now.as_millis() as u64)
}
