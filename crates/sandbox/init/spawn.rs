//! Starts a command, and says why if it cannot.

use core::convert::Infallible;

use crate::broker::Broker;
use crate::channel::{Message, send};
use crate::marks;
use crate::sys::{self, AT_FDCWD, Pages, Result, nr};
use crate::wire::{self, CONTROL_FD, Header};

const TIOCSCTTY: usize = 0x540E;
const TIOCSWINSZ: usize = 0x5414;
const TIOCGPTPEER: usize = 0x5441;
const TIOCSPTLCK: usize = 0x4004_5431;

/// Where a new process keeps the pipe for its report, in place of the init's socket.
const REPORT_FD: i32 = CONTROL_FD;

/// The stage that failed, and its errno.
type Failure = (u32, u32);

/// Answers a `SPAWN`, and gives the new pid, or 0. It does not wait for the program to be executed,
/// which the job could put off while the init should be keeping the time.
pub fn start(order: &Message, broker: Option<&Broker>) -> Result<u32> {
    let terminal = match order.header.values[3] {
        0 => Ok(None),
        size => open_terminal(size).map(Some),
    };
    let started = terminal.map_err(setup).and_then(|terminal| fork(order, terminal, broker));
    let terminal = terminal.ok().flatten();
    match started {
        Ok(pid) => send(Header::new(wire::STARTED, pid, 0), terminal.map(|[master, _]| master))?,
        Err((stage, errno)) => send(Header::new(wire::NOT_STARTED, stage, errno), None)?,
    }
    terminal.into_iter().flatten().for_each(sys::close);
    Ok(started.unwrap_or(0))
}

fn setup(errno: u32) -> Failure {
    (wire::STAGE_SETUP, errno)
}

/// A terminal from the sandbox's own `/dev/pts`, sized before anything can ask: master, slave.
fn open_terminal(size: u32) -> Result<[i32; 2]> {
    let master = sys::open(c"/dev/ptmx", sys::O_RDWR_NOCTTY)?;
    let (fd, unlocked, window) = (master as usize, 0i32, [(size >> 16) as u16, size as u16, 0, 0]);
    // SAFETY: the first request reads an `int`, and the second a `winsize`, which is four `u16`.
    let prepared = unsafe {
        sys::call(nr::IOCTL, [fd, TIOCSPTLCK, &raw const unlocked as usize])
            .and(sys::call(nr::IOCTL, [fd, TIOCSWINSZ, &raw const window as usize]))
    };
    prepared
        .and_then(|_| sys::plain(nr::IOCTL, [fd, TIOCGPTPEER, sys::O_RDWR_NOCTTY | sys::O_CLOEXEC]))
        .map(|slave| [master, slave as i32])
        .inspect_err(|_| sys::close(master))
}

fn fork(
    order: &Message,
    terminal: Option<[i32; 2]>,
    broker: Option<&Broker>,
) -> core::result::Result<u32, Failure> {
    let pid = sys::plain(nr::CLONE, [sys::SIGCHLD]).map_err(setup)?;
    if pid == 0 {
        // A successful exec closes the pipe with nothing written.
        if sys::plain(nr::DUP3, [order.fds[0] as usize, REPORT_FD as usize, sys::O_CLOEXEC]).is_ok()
        {
            let Err((stage, errno)) =
                become_command(order, terminal.map(|[_, slave]| slave), broker);
            let _ = sys::write(REPORT_FD, &Header::new(wire::NOT_STARTED, stage, errno).encode());
        }
        sys::exit(127);
    }
    Ok(pid as u32)
}

fn become_command(
    order: &Message,
    terminal: Option<i32>,
    broker: Option<&Broker>,
) -> core::result::Result<Infallible, Failure> {
    detach(order, terminal, broker).map_err(setup)?;
    let [paths, arguments, variables, ..] = order.header.values.map(|count| count as usize);
    let mut strings = order.body().split_inclusive(|byte| *byte == 0);
    let (Some(folder), Some(home)) = (strings.next(), strings.next()) else {
        return Err(setup(sys::EINVAL));
    };
    make_folders(home).and(make_folders(folder)).map_err(setup)?;
    // SAFETY: the string ends in NUL.
    unsafe { sys::call(nr::CHDIR, [folder.as_ptr() as usize]) }
        .map_err(|errno| (wire::STAGE_CHDIR, errno))?;

    let candidates = strings.clone().take(paths);
    let argv = pointers(strings.clone().skip(paths), arguments).map_err(setup)?;
    let envp = pointers(strings.skip(paths + arguments), variables).map_err(setup)?;
    let (argv, envp) = (argv.bytes().as_ptr() as usize, envp.bytes().as_ptr() as usize);
    let mut failure = (wire::STAGE_EXEC, sys::ENOENT);
    for path in candidates.map(|path| path.as_ptr() as usize) {
        // SAFETY: the path ends in NUL. The two lists end in a null pointer, and they and the
        // strings that they point to live until this function returns.
        let (errno, exists) = unsafe {
            let errno = sys::call(nr::EXECVE, [path, argv, envp]).err().unwrap_or(0);
            (errno, sys::call(nr::FACCESSAT, [AT_FDCWD, path, 0]).is_ok())
        };
        match errno {
            sys::ENOENT if exists => failure = (wire::STAGE_INTERPRETER, errno),
            // A folder on PATH that the job may not search says nothing about the program.
            sys::EACCES if exists || paths == 1 => failure = (wire::STAGE_EXEC, errno),
            sys::ENOENT | sys::ENOTDIR | sys::EACCES => {}
            _ => return Err((wire::STAGE_EXEC, errno)),
        }
    }
    Err(failure)
}

/// Leaves everything of the init's behind.
fn detach(order: &Message, terminal: Option<i32>, broker: Option<&Broker>) -> Result<()> {
    let [_report, fds @ ..] = order.fds;
    for door in fds.into_iter().skip(if terminal.is_some() { 0 } else { 3 }) {
        if door >= 0 {
            sys::write(door, b"0")?;
            // Not left until the exec: for a moment before it, the job can look at this process.
            sys::close(door);
        }
    }
    if let mark @ 1.. = order.header.values[4] {
        marks::wear(mark)?;
    }
    sys::plain(nr::SETSID, [])?;
    for (target, given) in fds.into_iter().take(3).enumerate() {
        sys::plain(nr::DUP3, [terminal.unwrap_or(given) as usize, target, 0])?;
    }
    if terminal.is_some() {
        sys::plain(nr::IOCTL, [0, TIOCSCTTY, 0])?;
    }
    // This must come before the process is dumpable, from when on the job can take it over.
    if let Some(broker) = broker {
        broker.intercept().and(sys::close_from(REPORT_FD + 1))?;
    }
    // Under memory pressure the kernel should kill the job before the init or the host's programs.
    // Only a dumpable process may write its own score.
    sys::plain(nr::PRCTL, [sys::PR_SET_DUMPABLE, 1])?;
    if let Ok(score) = sys::open(c"/proc/self/oom_score_adj", sys::O_WRONLY) {
        let _ = sys::write(score, b"1000");
    }
    sys::block_only(0).map(drop)
}

/// `mkdir -p` with the job's own rights. Where that is not allowed, the job will find out.
fn make_folders(path: &[u8]) -> Result<()> {
    let mut prefix = Pages::new(path.len())?;
    for (index, byte) in path.iter().enumerate() {
        if index > 0 && matches!(byte, b'/' | 0) {
            // SAFETY: the bytes from `index` on are still zero, so the string ends in NUL.
            let _ = unsafe {
                sys::call(nr::MKDIRAT, [AT_FDCWD, prefix.bytes().as_ptr() as usize, 0o755])
            };
        }
        prefix.bytes_mut()[index] = *byte;
    }
    Ok(())
}

/// The addresses of the first `count` strings, then a null pointer.
fn pointers<'a>(strings: impl Iterator<Item = &'a [u8]>, count: usize) -> Result<Pages> {
    let mut list = Pages::new((count + 1) * size_of::<usize>())?;
    for (slot, string) in list.bytes_mut().as_chunks_mut().0.iter_mut().zip(strings.take(count)) {
        *slot = (string.as_ptr() as usize).to_ne_bytes();
    }
    Ok(list)
}
