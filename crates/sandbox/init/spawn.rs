//! Starts a command, and says why if it cannot.

use core::convert::Infallible;

use crate::channel::{self, Message};
use crate::sys::{self, AT_FDCWD, Pages, Result, nr};
use crate::wire::{self, CONTROL_FD, Credentials, Header, Report, SpawnOptions};
use crate::{marks, privileges};

const TCGETS: usize = 0x5401;
const TCSETS: usize = 0x5402;
const IUTF8: u32 = 0x4000;
const TIOCSCTTY: usize = 0x540E;
const TIOCSWINSZ: usize = 0x5414;
const TIOCGPTPEER: usize = 0x5441;
const TIOCSPTLCK: usize = 0x4004_5431;
const PR_SET_PTRACER: usize = 0x5961_6D61;
const PR_SET_PTRACER_ANY: usize = usize::MAX;

/// Where a new process keeps the pipe for its report, in place of the init's socket.
const REPORT_FD: i32 = CONTROL_FD;

/// A [`Request::Spawn`](wire::Request), which describes these fields.
pub struct SpawnRequest<'a> {
    pub message: &'a Message,
    pub path_count: usize,
    pub argument_count: usize,
    pub variable_count: usize,
    pub terminal_size: u32,
    pub mark: u32,
    /// This one comes from the init.
    pub has_broker: bool,
}

#[derive(Clone, Copy)]
struct Terminal {
    master: i32,
    slave: i32,
}

struct SpawnFailure {
    stage: u32,
    errno: u32,
}

impl From<u32> for SpawnFailure {
    fn from(errno: u32) -> Self {
        Self { stage: wire::STAGE_SETUP, errno }
    }
}

impl From<SpawnFailure> for Header {
    fn from(SpawnFailure { stage, errno }: SpawnFailure) -> Self {
        Report::NotStarted { stage, errno }.into()
    }
}

/// Forks the command, answers the supervisor, and gives the new pid. It does not wait for the program to be executed,
/// which the job could put off while the init should be keeping the time.
pub fn start(request: &SpawnRequest, scratch_lock: Option<i32>) -> Result<Option<u32>> {
    let report_failure = |errno| channel::send(CONTROL_FD, SpawnFailure::from(errno).into(), None);
    let terminal = match request.terminal_size {
        0 => None,
        size => match open_terminal(size) {
            Ok(terminal) => Some(terminal),
            Err(errno) => return report_failure(errno).map(|()| None),
        },
    };
    let forked = sys::fork_without(scratch_lock);
    match forked {
        Ok(0) => run_child(request, terminal),
        Ok(pid) => {
            let master = terminal.map(|terminal| terminal.master);
            channel::send(CONTROL_FD, Report::Started { pid }.into(), master)?;
        }
        Err(errno) => report_failure(errno)?,
    }
    if let Some(Terminal { master, slave }) = terminal {
        sys::close(master);
        sys::close(slave);
    }
    Ok(forked.ok())
}

/// Opens a terminal from the sandbox's own `/dev/pts`, and sets its size before the command can ask for it.
fn open_terminal(size: u32) -> Result<Terminal> {
    // Under `dev`, root can replace the link `/dev/ptmx` with a file whose opening blocks. It cannot move a mount point.
    let master = sys::open(c"/dev/pts/ptmx", sys::O_RDWR_NOCTTY)?;
    let open_slave = || {
        let fd = master as usize;
        let unlocked = 0i32;
        let window = [(size >> 16) as u16, size as u16, 0, 0];
        // SAFETY: the first request reads an `int`, and the second a `winsize`, which is four `u16`.
        unsafe {
            sys::call(nr::IOCTL, [fd, TIOCSPTLCK, &raw const unlocked as usize])?;
            sys::call(nr::IOCTL, [fd, TIOCSWINSZ, &raw const window as usize])?;
        }
        sys::call_with_numbers(nr::IOCTL, [fd, TIOCGPTPEER, sys::O_RDWR_NOCTTY | sys::O_CLOEXEC])
    };
    let slave = open_slave().inspect_err(|_| sys::close(master))?;
    Ok(Terminal { master, slave: slave as i32 })
}

fn run_child(request: &SpawnRequest, terminal: Option<Terminal>) -> ! {
    // This closes the init's socket. A successful exec then closes the pipe with nothing written.
    if sys::duplicate(request.message.fds[0], REPORT_FD, sys::O_CLOEXEC).is_ok() {
        let Err(failure) = become_command(request, terminal);
        let _ = sys::write(REPORT_FD, &Header::from(failure).encode());
    }
    sys::exit(127)
}

fn become_command(
    request: &SpawnRequest,
    terminal: Option<Terminal>,
) -> core::result::Result<Infallible, SpawnFailure> {
    let (options, rest) = SpawnOptions::split(request.message.body()).ok_or(sys::EINVAL)?;
    let (credentials, strings) = Credentials::split(rest).ok_or(sys::EINVAL)?;
    detach_from_init(request, terminal, credentials)?;
    if terminal.is_some() && options.is_utf8 {
        use_utf8_on_terminal()?;
    }
    pin_to_cpus(options.cpu_mask);
    let mut strings = strings.split_inclusive(|byte| *byte == 0);
    let working_dir = strings.next().ok_or(sys::EINVAL)?;
    let home = strings.next().ok_or(sys::EINVAL)?;
    make_folders(home)?;
    make_folders(working_dir)?;
    // SAFETY: the string ends in NUL.
    unsafe { sys::call(nr::CHDIR, [working_dir.as_ptr() as usize]) }
        .map_err(|errno| SpawnFailure { stage: wire::STAGE_CHDIR, errno })?;

    let paths = strings.clone().take(request.path_count);
    let lists = pointer_lists(strings.skip(request.path_count), request)?;
    let argv = lists.bytes().as_ptr() as usize;
    let envp = argv + (request.argument_count + 1) * size_of::<usize>();
    let mut failure = SpawnFailure { stage: wire::STAGE_EXEC, errno: sys::ENOENT };
    for path in paths.map(|path| path.as_ptr() as usize) {
        // SAFETY: the path ends in NUL.
        let lookup = unsafe { sys::call(nr::FACCESSAT, [AT_FDCWD, path, 0]) };
        // Most folders on PATH lack the program, and a look costs much less than a failed exec.
        if matches!(lookup, Err(sys::ENOENT | sys::ENOTDIR)) {
            continue;
        }
        // SAFETY: the path ends in NUL. The two lists end in a null pointer, and they and the
        // strings that they point to live until this function returns.
        let errno = unsafe { sys::call(nr::EXECVE, [path, argv, envp]) }.err().unwrap_or(0);
        let exists = lookup.is_ok();
        match errno {
            sys::ENOENT if exists => {
                failure = SpawnFailure { stage: wire::STAGE_INTERPRETER, errno }
            }
            sys::EACCES if exists => failure = SpawnFailure { stage: wire::STAGE_EXEC, errno },
            // A folder that the job may not search matters only if the program is found nowhere else.
            sys::EACCES if (failure.stage, failure.errno) == (wire::STAGE_EXEC, sys::ENOENT) => {
                failure = SpawnFailure { stage: wire::STAGE_SEARCH, errno };
            }
            sys::ENOENT | sys::ENOTDIR | sys::EACCES => {}
            _ => return Err(SpawnFailure { stage: wire::STAGE_EXEC, errno }),
        }
    }
    Err(failure)
}

/// Gives the new process its own cgroups, session, streams, user and signal mask.
fn detach_from_init(
    request: &SpawnRequest,
    terminal: Option<Terminal>,
    credentials: Option<Credentials>,
) -> Result<()> {
    let [_report_pipe, fds @ ..] = request.message.fds;
    let (streams, cgroup_files) = match terminal {
        Some(Terminal { slave, .. }) => ([slave; 3], &fds[..]),
        None => ([fds[0], fds[1], fds[2]], &fds[3..]),
    };
    for file in cgroup_files.iter().copied().filter(|fd| *fd >= 0) {
        sys::write(file, b"0")?;
        // Close-on-exec is not enough: for a moment before the exec, the job can look at this process.
        sys::close(file);
    }
    if request.mark != 0 {
        marks::mark_this_process(request.mark)?;
    }
    sys::call_with_numbers(nr::SETSID, [])?;
    for (target, stream) in (0..).zip(streams) {
        sys::duplicate(stream, target, 0)?;
    }
    if terminal.is_some() {
        sys::call_with_numbers(nr::IOCTL, [0, TIOCSCTTY, 0])?;
    }
    // The broker's listener must be closed before the process is dumpable, from when on the job can take it over.
    if request.has_broker {
        sys::close_from(REPORT_FD + 1)?;
    }
    if let Some(credentials) = credentials {
        if terminal.is_some() {
            // As at a login, the terminal becomes its user's, and keeps its group.
            sys::call_with_numbers(nr::FCHOWN, [0, credentials.uid as usize, u32::MAX as usize])?;
        }
        privileges::assume(&credentials)?;
        // Under Yama, only an ancestor could otherwise attach a debugger. A kernel without Yama refuses the call.
        let _ = sys::call_with_numbers(nr::PRCTL, [PR_SET_PTRACER, PR_SET_PTRACER_ANY]);
    }
    // Under memory pressure the kernel should kill the job before the init or the host's programs.
    // Only a dumpable process may write its own score.
    sys::call_with_numbers(nr::PRCTL, [sys::PR_SET_DUMPABLE, 1])?;
    if let Ok(score) = sys::open(c"/proc/self/oom_score_adj", sys::O_WRONLY) {
        let _ = sys::write(score, b"1000");
    }
    sys::block_only(0)
}

/// Sets `IUTF8` on the terminal that is standard input.
fn use_utf8_on_terminal() -> Result<()> {
    // The kernel's `termios` has 36 bytes, and starts with the input flags.
    let mut termios = [0u32; 9];
    // SAFETY: the first request writes a `termios`, and the second reads one.
    unsafe {
        sys::call(nr::IOCTL, [0, TCGETS, &raw mut termios as usize])?;
        termios[0] |= IUTF8;
        sys::call(nr::IOCTL, [0, TCSETS, &raw const termios as usize]).map(drop)
    }
}

/// The call fails if none of these CPUs is available. The command then runs on any, and is still held to its quota.
fn pin_to_cpus(mask: &[u8]) {
    if mask.iter().any(|byte| *byte != 0) {
        // SAFETY: the kernel reads no more than the length that it is given.
        let _ =
            unsafe { sys::call(nr::SCHED_SETAFFINITY, [0, mask.len(), mask.as_ptr() as usize]) };
    }
}

/// `mkdir -p` with the job's own rights. Where that is not allowed, the job will find out. `path` ends in NUL.
fn make_folders(path: &[u8]) -> Result<()> {
    let mkdir = |path: &[u8]| {
        // SAFETY: both callers pass a string that ends in NUL.
        unsafe { sys::call(nr::MKDIRAT, [AT_FDCWD, path.as_ptr() as usize, 0o755]) }
    };
    if mkdir(path) != Err(sys::ENOENT) {
        return Ok(());
    }
    let mut prefix = Pages::new(path.len())?;
    for (index, byte) in path.iter().enumerate() {
        if index > 0 && matches!(byte, b'/' | 0) {
            // The bytes from `index` on are still zero.
            let _ = mkdir(prefix.bytes());
        }
        prefix.bytes_mut()[index] = *byte;
    }
    Ok(())
}

/// The addresses of the arguments, a null pointer, the addresses of the variables, and another null pointer.
fn pointer_lists<'a>(
    strings: impl Iterator<Item = &'a [u8]>,
    request: &SpawnRequest,
) -> Result<Pages> {
    let string_count = request.argument_count + request.variable_count;
    let mut lists = Pages::new((string_count + 2) * size_of::<usize>())?;
    let slots = lists.bytes_mut().as_chunks_mut().0;
    for (index, string) in strings.take(string_count).enumerate() {
        let slot = if index < request.argument_count { index } else { index + 1 };
        slots[slot] = (string.as_ptr() as usize).to_ne_bytes();
    }
    Ok(lists)
}
