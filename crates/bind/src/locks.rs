//! Takes the job's record locks on the host, so that a program such as SQLite excludes its copies outside too.
//!
//! Locks that this process took in its own name would never conflict with each other. So each owner in the sandbox gets
//! an open file of its own, and the kind of lock that belongs to an open file.

use std::collections::{HashMap, HashSet};
use std::fs::{self, File};
use std::io::{ErrorKind, Result};
use std::os::fd::AsRawFd;
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};
use std::time::Duration;
use std::{mem, thread};

use fuser::{Errno, ReplyEmpty};
use nix::fcntl::{FcntlArg, fcntl};
use nix::libc::{F_RDLCK, F_UNLCK, F_WRLCK, SEEK_SET, flock};
use parking_lot::Mutex;
use rustix::fs::OFlags;

use crate::descriptors::Permit;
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
    proc_folder: OnceLock<PathBuf>,
}

#[derive(Clone, Copy)]
pub(crate) struct Lock {
    /// `F_RDLCK`, `F_WRLCK` or `F_UNLCK`.
    pub(crate) kind: i32,
    pub(crate) first_byte: u64,
    pub(crate) last_byte: u64,
}

pub(crate) struct LockRequest {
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
    _permit: Permit,
}

struct Waiter {
    request: LockRequest,
    /// In the sandbox.
    thread: u32,
    had_signal: bool,
    reply: ReplyEmpty,
}

impl Locks {
    pub(crate) fn watch_processes(&self, proc_folder: PathBuf) {
        self.proc_folder.get_or_init(|| proc_folder);
    }

    /// A lock that stands in the way of this one, or else one whose kind is `F_UNLCK`.
    pub(crate) fn conflict(&self, request: &LockRequest) -> Result<Lock> {
        let holders = self.holders.lock();
        let holder = holders.get(&request.node).and_then(|owners| owners.get(&request.owner));
        let file = holder.map_or(&request.file, |holder| &holder.file);
        let mut found = request.lock.to_flock();
        fcntl(file, FcntlArg::F_OFD_GETLK(&mut found))?;
        let (first_byte, length) = (found.l_start as u64, found.l_len as u64);
        let last_byte = if length == 0 { NO_END } else { first_byte + length - 1 };
        Ok(Lock { kind: found.l_type.into(), first_byte, last_byte })
    }

    /// `waiting_thread` is the caller, if it wants to wait for the lock.
    pub(crate) fn set(
        self: &Arc<Self>,
        request: LockRequest,
        waiting_thread: Option<u32>,
        reply: ReplyEmpty,
    ) {
        match (self.try_set(&request), waiting_thread) {
            (Ok(()), _) => reply.ok(),
            (Err(error), Some(thread)) if error.kind() == ErrorKind::WouldBlock => {
                self.wait(Waiter { request, thread, had_signal: false, reply });
            }
            (Err(error), _) => reply.error(error.into()),
        }
    }

    /// Closing any of its descriptors for a file costs a process all its locks there.
    pub(crate) fn release_owner(&self, node: u64, owner: u64) {
        self.release(node, |other, _| other == owner);
    }

    /// A lock that belongs to an open file, rather than to a process, lasts until now.
    pub(crate) fn release_handle(&self, node: u64, handle: u64) {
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
        let mut holders = self.holders.lock();
        let owners = holders.entry(request.node).or_default();
        let file = match owners.get(&request.owner) {
            Some(holder) => holder.file.clone(),
            None => {
                let permit = Permit::take().map_err(|_| rustix::io::Errno::NOLCK)?;
                // The owner may later ask for either kind of lock, through another descriptor.
                let own_file = reopen(&request.file, OFlags::RDWR).map(Arc::new);
                let file = own_file.unwrap_or_else(|_| request.file.clone());
                let holder = Holder { file: file.clone(), handle: request.handle, _permit: permit };
                owners.insert(request.owner, holder);
                file
            }
        };
        fcntl(&file, FcntlArg::F_OFD_SETLK(&request.lock.to_flock()))?;
        Ok(())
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
    fn retry_one(&self, mut waiter: Waiter) -> Option<Waiter> {
        match self.try_set(&waiter.request) {
            Ok(()) => waiter.reply.ok(),
            Err(error) if error.kind() != ErrorKind::WouldBlock => waiter.reply.error(error.into()),
            Err(_) => {
                // guard: waiting-for-a-lock-can-be-interrupted
                let has_signal = self.has_signal(waiter.thread);
                // A signal that is seen only once may have been for another thread of the process.
                if !(mem::replace(&mut waiter.had_signal, has_signal) && has_signal) {
                    return Some(waiter);
                }
                waiter.reply.error(Errno::EINTR);
            }
        }
        None
    }

    /// Until its request is answered a thread can take no signal, not even SIGKILL, and `fuser` does not pass on the
    /// kernel's word of one. If the thread cannot be seen, the sandbox is ending.
    fn has_signal(&self, thread: u32) -> bool {
        let read = || {
            let path = self.proc_folder.get()?.join(format!("{thread}/status"));
            let status = fs::read(path).ok()?;
            let status = String::from_utf8_lossy(&status);
            let set = |name| {
                let digits = status.lines().find_map(|line| line.strip_prefix(name))?;
                u64::from_str_radix(digits.trim(), 16).ok()
            };
            Some((set("SigPnd:")? | set("ShdPnd:")?) & !set("SigBlk:")? != 0)
        };
        read().unwrap_or(true)
    }
}

impl Holder {
    /// The kernel splits and merges a holder's ranges, and lists the result in `fdinfo`.
    fn blocks(&self, wanted: Lock) -> bool {
        let path = format!("/proc/self/fdinfo/{}", self.file.as_raw_fd());
        let listing = fs::read_to_string(path).unwrap_or_default();
        listing.lines().filter_map(Lock::parse).any(|held| held.conflicts_with(wanted))
    }
}

impl Lock {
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
        let all = Lock { kind: F_UNLCK, first_byte: 0, last_byte: NO_END };
        let _ = fcntl(&self.file, FcntlArg::F_OFD_SETLK(&all.to_flock()));
    }
}
