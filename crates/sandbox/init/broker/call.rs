//! A system call that the filter has suspended, and the ways to answer it.

use crate::sys::{self, Result, nr};

const NOTIFICATION_RECEIVE: usize = 0xC050_2100;
const NOTIFICATION_ANSWER: usize = 0xC018_2101;
const NOTIFICATION_IS_VALID: usize = 0x4008_2102;
const NOTIFICATION_ADD_FD: usize = 0x4018_2103;

/// `struct seccomp_notif`
#[repr(C)]
#[derive(Default)]
pub struct SuspendedCall {
    pub id: u64,
    pub thread: u32,
    _flags: u32,
    number: u32,
    _architecture: u32,
    _address: u64,
    pub arguments: [usize; 6],
}

impl SuspendedCall {
    pub fn receive(listener: i32) -> Result<Self> {
        let mut call = Self::default();
        let out = &raw mut call as usize;
        // SAFETY: the kernel writes one `seccomp_notif`, whose layout `SuspendedCall` has.
        unsafe { sys::call(nr::IOCTL, [listener as usize, NOTIFICATION_RECEIVE, out]) }?;
        Ok(call)
    }

    pub fn number(&self) -> usize {
        self.number as usize
    }

    pub fn fail(&self, listener: i32, errno: u32) {
        fail(listener, self.id, errno);
    }

    pub fn return_zero(&self, listener: i32) {
        answer(listener, self.id, 0, 0);
    }

    pub fn let_continue(&self, listener: i32) {
        const CONTINUE: u32 = 1;
        answer(listener, self.id, 0, CONTINUE);
    }

    /// Makes the call return a copy of `file`, whose descriptor has these `flags`.
    pub fn return_file(&self, listener: i32, file: i32, flags: usize) -> Result<()> {
        const AND_RETURN_IT: u32 = 2;
        #[repr(C)]
        struct AddFd {
            id: u64,
            flags: u32,
            source_fd: i32,
            new_fd: u32,
            new_fd_flags: u32,
        }
        let request = AddFd {
            id: self.id,
            flags: AND_RETURN_IT,
            source_fd: file,
            new_fd: 0,
            new_fd_flags: flags as u32,
        };
        let request = &raw const request as usize;
        // SAFETY: `AddFd` has the layout of `seccomp_notif_addfd`.
        unsafe { sys::call(nr::IOCTL, [listener as usize, NOTIFICATION_ADD_FD, request]) }.map(drop)
    }

    /// Fails once the caller has gone, after which its id may be another thread's.
    pub fn check_waiting(&self, listener: i32) -> Result<()> {
        let id = &raw const self.id as usize;
        // SAFETY: the kernel reads one 64-bit id.
        unsafe { sys::call(nr::IOCTL, [listener as usize, NOTIFICATION_IS_VALID, id]) }.map(drop)
    }
}

pub fn fail(listener: i32, id: u64, errno: u32) {
    answer(listener, id, -(errno as i32), 0);
}

/// Does nothing if the caller has gone, or has its answer already.
fn answer(listener: i32, id: u64, error: i32, flags: u32) {
    #[repr(C)]
    struct Answer {
        id: u64,
        value: i64,
        error: i32,
        flags: u32,
    }
    let answer = Answer { id, value: 0, error, flags };
    let answer = &raw const answer as usize;
    // SAFETY: `Answer` has the layout of `seccomp_notif_resp`.
    let _ = unsafe { sys::call(nr::IOCTL, [listener as usize, NOTIFICATION_ANSWER, answer]) };
}
