//! Lets only one side of a bind at a time use a file that a database maps as shared memory.
//!
//! The sandbox's kernel has its own copy of a mapped page, so a database that was open on both sides would be damaged.
//! FUSE does not report mappings, but these databases hold a record lock on such a file for as long as they map it. So
//! the sandbox's first lock there claims the whole file on the host, and its processes then lock a stand-in.

use std::ffi::OsStr;
use std::fs::File;
use std::io::Result;
use std::os::unix::ffi::OsStrExt;

use nix::libc::F_WRLCK;
use rustix::fs::{MemfdFlags, OFlags, memfd_create};

use crate::descriptors::Permit;
use crate::locks::Lock;
use crate::tree::reopen;

/// Whether this names SQLite's index of a write-ahead log, or LMDB's table of readers.
pub(crate) fn is_shared_memory(name: &OsStr) -> bool {
    name.as_bytes().ends_with(b"-shm") || name == "lock.mdb"
}

/// While this lasts, no process outside the bind can lock any part of the file.
pub(crate) struct Claim {
    pub(crate) stand_in: File,
    _locked: File,
    _permits: [Permit; 2],
}

impl Claim {
    /// Fails with `WouldBlock` while a process outside has a lock. A file that cannot be written needs no claim.
    pub(crate) fn take(file: &File, permits: [Permit; 2]) -> Result<Option<Self>> {
        let Ok(locked) = reopen(file, OFlags::RDWR) else { return Ok(None) };
        // guard: database-is-open-on-one-side
        Lock::whole_file(F_WRLCK).set(&locked)?;
        let stand_in = memfd_create("locks", MemfdFlags::CLOEXEC)?.into();
        Ok(Some(Self { stand_in, _locked: locked, _permits: permits }))
    }
}
