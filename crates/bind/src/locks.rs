//! Takes the job's record locks on the host, so that a program such as SQLite excludes its copies outside too.
//!
//! Locks that this process took in its own name would never conflict with each other. So each owner in the sandbox gets
//! an open file of its own, and the kind of lock that belongs to an open file.

use std::collections::{HashMap, HashSet};
use std::fs::{self, File};
use std::io::{ErrorKind, Result};
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use fuser::{Errno, ReplyEmpty, RequestId};
use nix::fcntl::{FcntlArg, fcntl};
use nix::libc::{F_RDLCK, F_UNLCK, F_WRLCK, SEEK_SET, flock};
use parking_lot::Mutex;
use rustix::fs::OFlags;

use crate::descriptors::Permit;
use crate::flocks::Flocks;
use crate::shared_memory::Claim;
use crate::tree::reopen;

const RETRY_INTERVAL: Duration = Duration::from_millis(5);
/// FUSE's end for a range that has none.
const NO_END: u64 = i64::MAX as u64;

#[derive(Default)]
pub(crate) struct Locks {
    /// By node, and then by owner.
    holders: Mutex<HashMap<u64, HashMap<u64, Holder>>>,
    /// `None` while no thread is trying them again.
    waiters: Mutex<Option<Vec<Waiter>>>,
    flocks: Flocks,
}

#[derive(Clone, Copy)]
pub(crate) struct Lock {
    /// `F_RDLCK`, `F_WRLCK` or `F_UNLCK`.
    pub(crate) kind: i32,
    pub(crate) first_byte: u64,
    pub(crate) last_byte: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum LockFamily {
    Record,
    /// A record lock on a file that needs a [`Claim`].
    SharedMemory,
    Flock,
}

pub(crate) struct LockRequest {
    pub(crate) id: RequestId,
    pub(crate) family: LockFamily,
    pub(crate) node: u64,
    pub(crate) owner: u64,
    pub(crate) handle: u64,
    pub(crate) file: Arc<File>,
    pub(crate) lock: Lock,
}

struct Holder {
    file: Arc<File>,
    /// The one through which the owner first asked.
    handle: u64,
    /// If there is one, `file` is its stand-in.
    claim: Option<Arc<Claim>>,
    _permit: Permit,
}

struct Waiter {
    request: LockRequest,
    deadline: Option<Instant>,
    reply: ReplyEmpty,
}

impl Locks {
    /// A lock that stands in the way of this one, or else one whose kind is `F_UNLCK`.
    pub(crate) fn conflict(&self, request: &LockRequest) -> Result<Lock> {
        let holders = self.holders.lock();
        let owners = holders.get(&request.node);
        if let Some(holder) = owners.and_then(|owners| owners.get(&request.owner)) {
            return request.lock.conflict(&holder.file);
        }
        match owners.and_then(claim_of) {
            Some(claim) => request.lock.conflict(&claim.stand_in),
            None if request.family == LockFamily::SharedMemory => {
                let all = Lock::whole_file(F_WRLCK);
                let found = all.conflict(&request.file)?;
                Ok(if found.kind == F_UNLCK { found } else { all })
            }
            None => request.lock.conflict(&request.file),
        }
    }

    pub(crate) fn set(self: &Arc<Self>, request: LockRequest, waits: bool, reply: ReplyEmpty) {
        let is_brief = !waits && request.family == LockFamily::Flock;
        let deadline = is_brief.then(|| self.flocks.release_deadline(request.node)).flatten();
        let may_wait = waits || deadline.is_some_and(|deadline| deadline > Instant::now());
        match self.try_set(&request) {
            Ok(()) => reply.ok(),
            Err(error) if may_wait && error.kind() == ErrorKind::WouldBlock => {
                self.wait(Waiter { request, deadline, reply });
            }
            Err(error) => reply.error(error.into()),
        }
    }

    /// Until its request is answered a thread can take no signal, not even SIGKILL.
    pub(crate) fn interrupt(&self, id: RequestId) {
        let mut waiters = self.waiters.lock();
        let Some(waiters) = waiters.as_mut() else { return };
        // guard: waiting-for-a-lock-can-be-interrupted
        let found = waiters.iter().position(|waiter| waiter.request.id == id);
        if let Some(position) = found {
            waiters.remove(position).reply.error(Errno::EINTR);
        }
    }

    /// Closing any of its descriptors for a file costs a process all its record locks there.
    pub(crate) fn close_descriptor(&self, node: u64, handle: u64, owner: u64) {
        self.flocks.note_close(node, handle);
        self.release(node, |other, _| other == owner);
    }

    /// A lock that belongs to an open file, rather than to a process, lasts until now.
    pub(crate) fn release_handle(&self, node: u64, handle: u64) {
        self.flocks.release(node, handle);
        self.release(node, |_, holder| holder.handle == handle);
    }

    fn release(&self, node: u64, is_released: impl Fn(u64, &Holder) -> bool) {
        let mut holders = self.holders.lock();
        let Some(owners) = holders.get_mut(&node) else { return };
        owners.retain(|owner, holder| !is_released(*owner, holder));
        if owners.is_empty() {
            holders.remove(&node);
        }
    }

    fn try_set(&self, request: &LockRequest) -> Result<()> {
        if request.family == LockFamily::Flock {
            return self.flocks.try_set(request);
        }
        let mut holders = self.holders.lock();
        let owners = holders.entry(request.node).or_default();
        if !owners.contains_key(&request.owner) {
            if request.lock.kind == F_UNLCK {
                return Ok(());
            }
            let holder = Holder::new(request, owners)?;
            owners.insert(request.owner, holder);
        }
        request.lock.set(&owners[&request.owner].file)
    }

    /// A thread that waited in the host's kernel could not be called off, so one thread tries all the waiters in turn.
    fn wait(self: &Arc<Self>, waiter: Waiter) {
        let mut waiters = self.waiters.lock();
        if self.would_deadlock(&waiter.request, waiters.as_deref().unwrap_or_default()) {
            return waiter.reply.error(Errno::EDEADLK);
        }
        if waiters.is_none() {
            let locks = self.clone();
            if thread::Builder::new().name("locks".into()).spawn(move || locks.retry()).is_err() {
                return waiter.reply.error(Errno::ENOLCK);
            }
        }
        waiters.get_or_insert_default().push(waiter);
    }

    /// Whether the request's owner would be waiting for itself, through the owners that hold what each next one wants.
    /// The host's kernel does not check this for the kind of lock that is taken here.
    fn would_deadlock(&self, request: &LockRequest, waiters: &[Waiter]) -> bool {
        let holders = self.holders.lock();
        let requests_of = |owner| {
            waiters.iter().map(|waiter| &waiter.request).filter(move |other| other.owner == owner)
        };
        let mut seen = HashSet::new();
        let mut blocked = vec![request];
        while let Some(wanted) = blocked.pop() {
            if wanted.family == LockFamily::Flock {
                continue;
            }
            for (&owner, holder) in holders.get(&wanted.node).into_iter().flatten() {
                let is_waiting = owner == request.owner || requests_of(owner).next().is_some();
                if owner == wanted.owner || !is_waiting || !holder.blocks(wanted.lock) {
                    continue;
                }
                if owner == request.owner {
                    return true;
                }
                if seen.insert(owner) {
                    blocked.extend(requests_of(owner));
                }
            }
        }
        false
    }

    fn retry(&self) {
        loop {
            thread::sleep(RETRY_INTERVAL);
            let mut guard = self.waiters.lock();
            let waiters = guard.take().into_iter().flatten();
            let remaining: Vec<_> = waiters.filter_map(|waiter| self.retry_one(waiter)).collect();
            if remaining.is_empty() {
                return;
            }
            *guard = Some(remaining);
        }
    }

    /// Gives the waiter back if it must go on waiting.
    fn retry_one(&self, waiter: Waiter) -> Option<Waiter> {
        let may_wait = waiter.deadline.is_none_or(|deadline| deadline > Instant::now());
        match self.try_set(&waiter.request) {
            Ok(()) => waiter.reply.ok(),
            Err(error) if may_wait && error.kind() == ErrorKind::WouldBlock => return Some(waiter),
            Err(error) => waiter.reply.error(error.into()),
        }
        None
    }
}

/// All the holders of one file share its claim, or have none.
fn claim_of(owners: &HashMap<u64, Holder>) -> Option<Arc<Claim>> {
    owners.values().next()?.claim.clone()
}

impl Holder {
    /// `others` are those that the file has already.
    fn new(request: &LockRequest, others: &HashMap<u64, Self>) -> Result<Self> {
        let permit = || Permit::take().map_err(|_| rustix::io::Errno::NOLCK);
        let claim = if others.is_empty() && request.family == LockFamily::SharedMemory {
            Claim::take(&request.file, [permit()?, permit()?])?.map(Arc::new)
        } else {
            claim_of(others)
        };
        // The owner may later ask for either kind of lock, through another descriptor.
        let file = match &claim {
            Some(claim) => Arc::new(reopen(&claim.stand_in, OFlags::RDWR)?),
            None => reopen(&request.file, OFlags::RDWR).map_or(request.file.clone(), Arc::new),
        };
        Ok(Self { file, handle: request.handle, claim, _permit: permit()? })
    }

    /// The kernel splits and merges a holder's ranges, and lists the result in `fdinfo`.
    fn blocks(&self, wanted: Lock) -> bool {
        let path = format!("/proc/self/fdinfo/{}", self.file.as_raw_fd());
        let listing = fs::read_to_string(path).unwrap_or_default();
        listing.lines().filter_map(Lock::parse).any(|held| held.conflicts_with(wanted))
    }
}

impl Lock {
    pub(crate) fn whole_file(kind: i32) -> Self {
        Self { kind, first_byte: 0, last_byte: NO_END }
    }

    pub(crate) fn set(self, file: &File) -> Result<()> {
        fcntl(file, FcntlArg::F_OFD_SETLK(&self.to_flock()))?;
        Ok(())
    }

    fn conflict(self, file: &File) -> Result<Self> {
        let mut found = self.to_flock();
        fcntl(file, FcntlArg::F_OFD_GETLK(&mut found))?;
        let (first_byte, length) = (found.l_start as u64, found.l_len as u64);
        let last_byte = if length == 0 { NO_END } else { first_byte + length - 1 };
        Ok(Self { kind: found.l_type.into(), first_byte, last_byte })
    }

    /// Reads a line such as `lock: 1: OFDLCK ADVISORY WRITE -1 08:01:42 0 EOF`.
    fn parse(line: &str) -> Option<Self> {
        let words: Vec<_> = line.split_whitespace().collect();
        let ["lock:", _, "OFDLCK", _, kind, .., first, last] = words[..] else { return None };
        Some(Self {
            kind: if kind == "WRITE" { F_WRLCK } else { F_RDLCK },
            first_byte: first.parse().ok()?,
            last_byte: if last == "EOF" { NO_END } else { last.parse().ok()? },
        })
    }

    fn conflicts_with(self, other: Self) -> bool {
        let overlaps = self.first_byte <= other.last_byte && other.first_byte <= self.last_byte;
        overlaps && (self.kind == F_WRLCK || other.kind == F_WRLCK)
    }

    fn to_flock(self) -> flock {
        let length =
            if self.last_byte >= NO_END { 0 } else { self.last_byte - self.first_byte + 1 };
        flock {
            l_type: self.kind as i16,
            l_whence: SEEK_SET as i16,
            l_start: self.first_byte as i64,
            l_len: length as i64,
            l_pid: 0,
        }
    }
}

impl Drop for Holder {
    /// Closing would not do, since the file may be shared with a handle.
    fn drop(&mut self) {
        let _ = Lock::whole_file(F_UNLCK).set(&self.file);
    }
}
