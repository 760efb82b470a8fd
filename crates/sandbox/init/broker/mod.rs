//! Makes `openat2` calls on the job's behalf, when the job must not create a setuid or setgid file.
//!
//! `openat2` keeps its mode behind a pointer, which a seccomp filter cannot follow. Looking at the mode
//! and then letting the call go on is not safe either, since another thread can change it in between.
//! So each command gets a second filter that suspends the call and notifies the init. The init forks a
//! [`helper`], which copies the arguments, checks its copy, opens the file and hands the descriptor over.
//!
//! Whatever cannot be done faithfully fails with `ENOSYS`, on which programs fall back to `openat`.

mod helper;
mod path;

use self::path::PathBuffer;
use crate::channel::{self, Message};
use crate::sys::{self, Result, nr};
use crate::wire::Header;

const NOTIFICATION_RECEIVE: usize = 0xC050_2100;
const NOTIFICATION_ANSWER: usize = 0xC018_2101;
const NOTIFICATION_IS_VALID: usize = 0x4008_2102;
const NOTIFICATION_ADD_FD: usize = 0x4018_2103;

const FLAG_NEW_LISTENER: usize = 1 << 3;
/// Linux 5.19 and later. Without it, a signal can restart a call whose file has been created already.
const FLAG_WAIT_KILLABLE: usize = 1 << 5;
const ALLOW: u32 = 0x7FFF_0000;
const NOTIFY: u32 = 0x7FC0_0000;
const FAIL_WITH: u32 = 0x0005_0000;

pub struct Broker {
    /// An epoll instance, which watches `inbox` and every command's listener.
    pub events: i32,
    /// The ends of a socket on which new commands send their listeners to the init.
    inbox: i32,
    outbox: i32,
}

/// A suspended system call, as in `struct seccomp_notif`.
#[repr(C)]
#[derive(Default)]
struct SuspendedCall {
    id: u64,
    thread: u32,
    _flags: u32,
    number: u32,
    _architecture: u32,
    _address: u64,
    arguments: [usize; 6],
}

impl Broker {
    pub fn open() -> Result<Self> {
        let events = sys::epoll_create()?;
        let [inbox, outbox] = sys::socket_pair()?;
        sys::epoll_change(events, sys::EPOLL_CTL_ADD, inbox)?;
        Ok(Self { events, inbox, outbox })
    }

    /// Sends the `openat2` calls of this process, and of all that it starts, to the init.
    pub fn intercept(&self) -> Result<()> {
        let filter = filter(NOTIFY, NOTIFY);
        let install =
            |flags| sys::install_seccomp(filter.as_flattened(), FLAG_NEW_LISTENER | flags);
        match install(FLAG_WAIT_KILLABLE).or_else(|_| install(0)) {
            Ok(listener) => channel::send(self.outbox, Header::default(), Some(listener)),
            // A process can have only one listener, and a container around Pinfold may have taken it.
            Err(_) => refuse_openat2(),
        }
    }

    /// Deals with one of the [`Broker::events`], and never waits for the job.
    pub fn serve(&self) -> Result<()> {
        match sys::epoll_next(self.events)? {
            None => {}
            Some((fd, _)) if fd == self.inbox => {
                let mut message = Message::receive_on(fd)?;
                // If it cannot be watched, the listener is closed, and the kernel fails the calls with `ENOSYS`.
                if sys::epoll_change(self.events, sys::EPOLL_CTL_ADD, message.fds[0]).is_ok() {
                    message.take_descriptor();
                }
            }
            Some((listener, events)) if events & sys::EPOLLIN != 0 => handle_call(listener),
            // The command's last process has ended.
            Some((listener, _)) => {
                sys::epoll_change(self.events, sys::EPOLL_CTL_DEL, listener)?;
                sys::close(listener);
            }
        }
        Ok(())
    }
}

/// Makes `openat2` fail with `ENOSYS` in this process, for when the init will not answer its calls.
pub fn refuse_openat2() -> Result<()> {
    sys::install_seccomp(filter(FAIL_WITH | sys::ENOSYS, ALLOW).as_flattened(), 0).map(drop)
}

/// The second filter, in classic BPF, with these actions for the two calls.
/// The sandbox's main filter has checked the architecture.
///
/// It also forbids the job a listener of its own, with which it could let its own calls go on.
fn filter(on_openat2: u32, on_landlock: u32) -> [[u8; 8]; 10] {
    const LOAD: u8 = 0x20;
    const IF_EQUAL: u8 = 0x15;
    const IF_ANY_BIT: u8 = 0x45;
    const RETURN: u8 = 0x06;
    const CALL_NUMBER: u32 = 0;
    const SECOND_ARGUMENT: u32 = 24;
    // guard: job-gets-no-seccomp-listener
    let on_new_listener = FAIL_WITH | sys::EBUSY;
    // Each has an operation, how many instructions to skip if its test fails, and an operand.
    let program = [
        (LOAD, 0, CALL_NUMBER),
        (IF_EQUAL, 1, nr::OPENAT2 as u32),
        (RETURN, 0, on_openat2),
        (IF_EQUAL, 1, nr::LANDLOCK_RESTRICT_SELF as u32),
        (RETURN, 0, on_landlock),
        (IF_EQUAL, 3, nr::SECCOMP as u32),
        (LOAD, 0, SECOND_ARGUMENT),
        (IF_ANY_BIT, 1, FLAG_NEW_LISTENER as u32),
        (RETURN, 0, on_new_listener),
        (RETURN, 0, ALLOW),
    ];
    program.map(|(operation, skip, operand)| {
        let [a, b, c, d] = operand.to_le_bytes();
        [operation, 0, 0, skip, a, b, c, d]
    })
}

fn handle_call(listener: i32) {
    let mut call = SuspendedCall::default();
    // SAFETY: the kernel writes one `seccomp_notif`, whose layout `SuspendedCall` has.
    let received = unsafe {
        sys::call(nr::IOCTL, [listener as usize, NOTIFICATION_RECEIVE, &raw mut call as usize])
    };
    // It fails if a signal has interrupted the call meanwhile.
    if received.is_err() {
        return;
    }
    let handled = match call.number as usize {
        nr::OPENAT2 => start_helper(listener, &call),
        _ => mark_landlocked(call.thread).map(|()| call.let_continue(listener)),
    };
    if let Err(errno) = handled {
        call.fail(listener, errno);
    }
}

/// A helper is not bound by the Landlock rules that a process gives itself, so none may act for it.
/// The mark is a hard `RLIMIT_LOCKS` of 0: Linux ignores that limit, children inherit it, and nobody
/// can raise it again.
fn mark_landlocked(thread: u32) -> Result<()> {
    sys::set_limit(thread as usize, sys::RLIMIT_LOCKS, 0)
}

/// Opening a file can block, so the init does not do it itself.
fn start_helper(listener: i32, call: &SuspendedCall) -> Result<()> {
    // guard: broker-spares-landlocked-processes
    if sys::hard_limit(call.thread as usize, sys::RLIMIT_LOCKS)? == 0 {
        return Err(sys::ENOSYS);
    }
    // Under Yama, only an ancestor of a process may open its memory.
    let memory = PathBuffer::of_thread(call.thread, b"mem")?.open(0).map_err(|_| sys::ENOSYS)?;
    let pid = sys::fork();
    if pid == Ok(0) {
        helper::run(listener, memory, call);
    }
    sys::close(memory);
    // At the process limit the error would be `EAGAIN`, which tells callers of `openat2` to try again.
    pid.map(drop).map_err(|_| sys::ENOSYS)
}

impl SuspendedCall {
    fn fail(&self, listener: i32, errno: u32) {
        self.answer(listener, -(errno as i32), 0);
    }

    fn let_continue(&self, listener: i32) {
        const CONTINUE: u32 = 1;
        self.answer(listener, 0, CONTINUE);
    }

    fn answer(&self, listener: i32, error: i32, flags: u32) {
        #[repr(C)]
        struct Answer {
            id: u64,
            value: i64,
            error: i32,
            flags: u32,
        }
        let answer = Answer { id: self.id, value: 0, error, flags };
        // SAFETY: `Answer` has the layout of `seccomp_notif_resp`. This fails if the caller has gone.
        let _ = unsafe {
            sys::call(
                nr::IOCTL,
                [listener as usize, NOTIFICATION_ANSWER, &raw const answer as usize],
            )
        };
    }

    /// Makes the call return a copy of `file`, whose descriptor has these `flags`.
    fn succeed(&self, listener: i32, file: i32, flags: usize) -> Result<()> {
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
        // SAFETY: `AddFd` has the layout of `seccomp_notif_addfd`.
        unsafe {
            sys::call(
                nr::IOCTL,
                [listener as usize, NOTIFICATION_ADD_FD, &raw const request as usize],
            )
        }
        .map(drop)
    }

    /// Fails once the caller has gone, after which its id may be another thread's.
    fn check_waiting(&self, listener: i32) -> Result<()> {
        let id = &raw const self.id as usize;
        // SAFETY: the kernel reads one 64-bit id.
        unsafe { sys::call(nr::IOCTL, [listener as usize, NOTIFICATION_IS_VALID, id]) }.map(drop)
    }
}
