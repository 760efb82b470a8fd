//! Raw system calls. An error is a positive errno.

use core::arch::asm;
use core::ffi::CStr;

pub type Result<T> = core::result::Result<T, u32>;

pub const EPERM: u32 = 1;
pub const ENOENT: u32 = 2;
pub const EINTR: u32 = 4;
pub const EIO: u32 = 5;
pub const E2BIG: u32 = 7;
pub const EBADF: u32 = 9;
pub const EAGAIN: u32 = 11;
pub const EACCES: u32 = 13;
pub const EFAULT: u32 = 14;
pub const ENOTDIR: u32 = 20;
pub const EINVAL: u32 = 22;
pub const EPIPE: u32 = 32;
pub const ENAMETOOLONG: u32 = 36;
pub const ENOSYS: u32 = 38;
pub const ELOOP: u32 = 40;
pub const EOPNOTSUPP: u32 = 95;
pub const SIGKILL: usize = 9;
pub const SIGTERM: usize = 15;
pub const SIGCHLD: usize = 17;
pub const SIGCONT: usize = 18;
pub const WNOHANG: usize = 1;
pub const RLIMIT_CORE: usize = 4;
pub const RLIMIT_RSS: usize = 5;
pub const RLIMIT_NPROC: usize = 6;
pub const RLIMIT_NOFILE: usize = 7;
pub const RLIMIT_LOCKS: usize = 10;
pub const PR_SET_DUMPABLE: usize = 4;
pub const PR_SET_NO_NEW_PRIVS: usize = 38;
pub const O_WRONLY: usize = 1;
pub const O_RDWR_NOCTTY: usize = 0o402;
pub const O_CREAT: usize = 0o100;
pub const O_EXCL: usize = 0o200;
pub const O_TRUNC: usize = 0o1000;
pub const O_NONBLOCK: usize = 0o4000;
pub const O_NOFOLLOW: usize = if cfg!(target_arch = "x86_64") { 0o400000 } else { 0o100000 };
pub const O_CLOEXEC: usize = 0o2000000;
pub const O_PATH: usize = 0o10000000;
/// `O_TMPFILE` is this together with `O_DIRECTORY`.
pub const O_TMPFILE_BIT: usize = 0o20000000;
pub const S_IFMT: u16 = 0o170000;
pub const S_IFCHR: u16 = 0o020000;
pub const S_IFDIR: u16 = 0o040000;
pub const S_IFBLK: u16 = 0o060000;
pub const S_IFREG: u16 = 0o100000;
pub const S_IFLNK: u16 = 0o120000;
pub const AT_FDCWD: usize = -100_isize as usize;

macro_rules! numbers {
    ($($name:ident $x86_64:literal $aarch64:literal,)*) => {
        pub mod nr {
            $(pub const $name: usize = if cfg!(target_arch = "x86_64") { $x86_64 } else { $aarch64 };)*
        }
    };
}

// Each system call's name, then its number on x86-64 and on AArch64. Those from 9000 up are calls that it lacks.
numbers! {
    FLOCK 73 32, FALLOCATE 285 47, FTRUNCATE 77 46, LSEEK 8 62, LINKAT 265 37, REMOVEXATTR 197 14,
    CHDIR 80 49, CLOCK_GETTIME 228 113, CLONE 56 220, CLOSE 3 57, DUP3 292 24, EXECVE 59 221,
    EXIT_GROUP 231 94, FACCESSAT 269 48, IOCTL 16 29, KILL 62 129, MKDIRAT 258 34, MMAP 9 222,
    MUNMAP 11 215, OPENAT 257 56, PPOLL 271 73, PRCTL 157 167, PRLIMIT 302 261,
    READ 0 63, RECVMSG 47 212, SECCOMP 317 277, SENDMSG 46 211, SETSID 112 157, SIGACTION 13 134,
    SIGNALFD 289 74, SIGPROCMASK 14 135, UMASK 95 166, WAIT4 61 260, WRITE 1 64,
    FCHMODAT 268 53, GETDENTS 217 61, PREAD 17 67, PWRITE 18 68, READLINKAT 267 78, RENAMEAT 264 38,
    STATX 332 291, SYMLINKAT 266 36, UNLINKAT 263 35, GETXATTR 191 8, LISTXATTR 194 11, SETXATTR 188 5,
    INOTIFY_INIT 294 26, INOTIFY_ADD 254 27, INOTIFY_REMOVE 255 28,
    PTRACE 101 117, PROCESS_VM_READV 310 270, PROCESS_VM_WRITEV 311 271, CHROOT 161 51, GETSID 124 156,
    OPEN 2 9000, CREAT 85 9001, MKNOD 133 9002, CHMOD 90 9003, MKNODAT 259 33, FCHMOD 91 52,
    FCHMODAT2 452 452, LSETXATTR 189 6, FSETXATTR 190 7,
    FSTATFS 138 44, CLOSE_RANGE 436 436,
    OPENAT2 437 437, LANDLOCK_RESTRICT_SELF 446 446, SETGROUPS 116 159, SETRESUID 117 147,
    SETRESGID 119 149, CAPSET 126 91, SCHED_SETAFFINITY 203 122, FCHOWN 93 55,
}

/// `struct open_how`
#[repr(C)]
#[derive(Clone, Copy)]
pub struct OpenHow {
    pub flags: usize,
    pub mode: usize,
    pub resolve: usize,
}

impl OpenHow {
    /// Only finds the file.
    pub fn path(resolve: usize) -> Self {
        Self { flags: O_PATH, mode: 0, resolve }
    }
}

/// # Safety
/// Every argument that the call takes as a pointer must be valid for what the kernel does with it.
pub unsafe fn call<const N: usize>(number: usize, arguments: [usize; N]) -> Result<usize> {
    let a: [usize; 6] = core::array::from_fn(|index| arguments.get(index).copied().unwrap_or(0));
    loop {
        let result: isize;
        // SAFETY: this is the kernel's calling convention, and the caller guarantees the arguments.
        unsafe {
            #[cfg(target_arch = "x86_64")]
            asm!("syscall", inlateout("rax") number => result, in("rdi") a[0], in("rsi") a[1],
                in("rdx") a[2], in("r10") a[3], in("r8") a[4], in("r9") a[5],
                lateout("rcx") _, lateout("r11") _, options(nostack));
            #[cfg(target_arch = "aarch64")]
            asm!("svc 0", in("x8") number, inlateout("x0") a[0] => result, in("x1") a[1],
                in("x2") a[2], in("x3") a[3], in("x4") a[4], in("x5") a[5], options(nostack));
        }
        match result {
            -4095..0 if -result as u32 == EINTR => {}
            -4095..0 => return Err(-result as u32),
            _ => return Ok(result as usize),
        }
    }
}

/// A call that takes no pointer, and so is safe.
pub fn call_with_numbers<const N: usize>(number: usize, arguments: [usize; N]) -> Result<usize> {
    // SAFETY: this program passes no address through here.
    unsafe { call(number, arguments) }
}

pub fn exit(status: usize) -> ! {
    loop {
        let _ = call_with_numbers(nr::EXIT_GROUP, [status]);
    }
}

pub fn close(fd: i32) {
    let _ = call_with_numbers(nr::CLOSE, [fd as usize]);
}

/// Gives the child's pid, or 0 in the child.
pub fn fork() -> Result<u32> {
    call_with_numbers(nr::CLONE, [SIGCHLD]).map(|pid| pid as u32)
}

/// As [`fork`], but the child does not keep `fd`.
pub fn fork_without(fd: Option<i32>) -> Result<u32> {
    let pid = fork()?;
    if let (0, Some(fd)) = (pid, fd) {
        close(fd);
    }
    Ok(pid)
}

/// Makes `to` a copy of `from`, with these `O_` flags.
pub fn duplicate(from: i32, to: i32, flags: usize) -> Result<()> {
    call_with_numbers(nr::DUP3, [from as usize, to as usize, flags]).map(drop)
}

/// Closes this descriptor and every higher one.
pub fn close_from(first: i32) -> Result<()> {
    call_with_numbers(nr::CLOSE_RANGE, [first as usize, u32::MAX as usize]).map(drop)
}

pub fn signal_all(signal: usize) -> Result<usize> {
    call_with_numbers(nr::KILL, [usize::MAX, signal])
}

pub fn open(path: &CStr, flags: usize) -> Result<i32> {
    // SAFETY: the kernel reads the path up to its NUL.
    unsafe { call(nr::OPENAT, [AT_FDCWD, path.as_ptr() as usize, flags | O_CLOEXEC]) }
        .map(|fd| fd as i32)
}

pub fn read(fd: i32, buffer: &mut [u8]) -> Result<usize> {
    // SAFETY: the kernel writes no more than the buffer's length.
    unsafe { call(nr::READ, [fd as usize, buffer.as_mut_ptr() as usize, buffer.len()]) }
}

pub fn read_at(fd: i32, buffer: &mut [u8], offset: usize) -> Result<usize> {
    // SAFETY: the kernel writes no more than the buffer's length.
    unsafe { call(nr::PREAD, [fd as usize, buffer.as_mut_ptr() as usize, buffer.len(), offset]) }
}

pub fn write(fd: i32, bytes: &[u8]) -> Result<usize> {
    // SAFETY: the kernel reads no more than the slice's length.
    unsafe { call(nr::WRITE, [fd as usize, bytes.as_ptr() as usize, bytes.len()]) }
}

pub fn directory_entries(fd: i32, buffer: &mut [u8]) -> Result<usize> {
    // SAFETY: the kernel writes no more than the buffer's length.
    unsafe { call(nr::GETDENTS, [fd as usize, buffer.as_mut_ptr() as usize, buffer.len()]) }
}

/// The `S_IFMT` bits of an open file's mode.
pub fn file_type(fd: i32) -> Result<u16> {
    const AT_EMPTY_PATH: usize = 0x1000;
    const STATX_TYPE: usize = 1;
    const MODE_INDEX: usize = 14;
    let mut statx = [0u16; 128];
    let path = c"".as_ptr() as usize;
    let out = &raw mut statx as usize;
    // SAFETY: the path ends in NUL, and the kernel writes one `statx`, which is 256 bytes.
    unsafe { call(nr::STATX, [fd as usize, path, AT_EMPTY_PATH, STATX_TYPE, out]) }?;
    Ok(statx[MODE_INDEX] & S_IFMT)
}

pub fn is_in_proc(fd: i32) -> Result<bool> {
    const TYPE_INDEX: usize = 0;
    const PROC_SUPER_MAGIC: u64 = 0x9FA0;
    Ok(statfs(fd)?[TYPE_INDEX] == PROC_SUPER_MAGIC)
}

pub fn is_on_nosuid_mount(fd: i32) -> Result<bool> {
    const FLAGS_INDEX: usize = 10;
    const ST_NOSUID: u64 = 2;
    Ok(statfs(fd)?[FLAGS_INDEX] & ST_NOSUID != 0)
}

fn statfs(fd: i32) -> Result<[u64; 15]> {
    let mut statfs = [0u64; 15];
    // SAFETY: the kernel writes one `statfs`, which is 120 bytes.
    unsafe { call(nr::FSTATFS, [fd as usize, &raw mut statfs as usize]) }?;
    Ok(statfs)
}

/// The pid and wait status of any child, or pid 0 under `WNOHANG`.
pub fn wait_any(options: usize) -> Result<(u32, u32)> {
    const ALL_KINDS: usize = 0x4000_0000;
    let mut status = 0u32;
    // SAFETY: the kernel writes one status.
    let pid =
        unsafe { call(nr::WAIT4, [usize::MAX, &raw mut status as usize, options | ALL_KINDS]) }?;
    Ok((pid as u32, status))
}

/// Milliseconds on the monotonic clock.
pub fn now_ms() -> u64 {
    let mut time = [0u64; 2];
    // SAFETY: the kernel writes one `timespec`, which is two 64-bit words.
    let _ = unsafe { call(nr::CLOCK_GETTIME, [1, &raw mut time as usize]) };
    time[0] * 1000 + time[1] / 1_000_000
}

/// Which of `fds` became readable within `timeout_ms`.
pub fn poll<const N: usize>(fds: [i32; N], timeout_ms: u64) -> Result<[bool; N]> {
    #[repr(C)]
    struct PollFd {
        fd: i32,
        events: i16,
        returned_events: i16,
    }
    const POLLIN: i16 = 1;
    let mut entries = fds.map(|fd| PollFd { fd, events: POLLIN, returned_events: 0 });
    let mut timeout = [timeout_ms / 1000, timeout_ms % 1000 * 1_000_000];
    // SAFETY: `PollFd` has the layout of `pollfd`, and `timeout` that of `timespec`.
    unsafe { call(nr::PPOLL, [&raw mut entries as usize, N, &raw mut timeout as usize]) }?;
    Ok(entries.map(|entry| entry.returned_events != 0))
}

/// Pid 0 is this process.
pub fn hard_limit(pid: usize, resource: usize) -> Result<u64> {
    let mut limits = [0u64; 2];
    // SAFETY: the kernel writes the soft and the hard limit.
    unsafe { call(nr::PRLIMIT, [pid, resource, 0, &raw mut limits as usize]) }.map(|_| limits[1])
}

pub fn set_limit(pid: usize, resource: usize, value: u64) -> Result<()> {
    let limits = [value; 2];
    // SAFETY: the kernel reads the soft and the hard limit.
    unsafe { call(nr::PRLIMIT, [pid, resource, &raw const limits as usize]) }.map(drop)
}

/// Sets the signal mask. Signal N is bit N - 1.
pub fn block_only(signals: u64) -> Result<()> {
    const SIG_SETMASK: usize = 2;
    // SAFETY: the kernel reads one 8-byte signal set.
    unsafe { call(nr::SIGPROCMASK, [SIG_SETMASK, &raw const signals as usize, 0, 8]) }.map(drop)
}

/// Undoes whatever the caller ignored or blocked, and gives a descriptor for `SIGCHLD`.
pub fn reset_signals_and_watch_children() -> Result<i32> {
    let default_action = [0usize; 4];
    for signal in 1..=64 {
        // SAFETY: the kernel reads one `sigaction`. It refuses SIGKILL and SIGSTOP, which is fine.
        let _ = unsafe { call(nr::SIGACTION, [signal, &raw const default_action as usize, 0, 8]) };
    }
    let set = 1u64 << (SIGCHLD - 1);
    // A file agent that reaches `RLIMIT_FSIZE` must get an error to report, and not be killed.
    const SIGXFSZ: usize = 25;
    block_only(set | 1 << (SIGXFSZ - 1))?;
    // SAFETY: the kernel reads one 8-byte signal set.
    unsafe { call(nr::SIGNALFD, [usize::MAX, &raw const set as usize, 8, O_CLOEXEC]) }
        .map(|fd| fd as i32)
}

/// Gives the listener, if `flags` ask for one.
pub fn install_seccomp(program: &[u8], flags: usize) -> Result<i32> {
    const SET_MODE_FILTER: usize = 1;
    #[repr(C)]
    struct FilterProgram {
        length: u16,
        instructions: *const u8,
    }
    let program =
        FilterProgram { length: (program.len() / 8) as u16, instructions: program.as_ptr() };
    // SAFETY: `FilterProgram` has the layout of `sock_fprog`, and counts only whole instructions.
    unsafe { call(nr::SECCOMP, [SET_MODE_FILTER, flags, &raw const program as usize]) }
        .map(|fd| fd as i32)
}

/// Zeroed memory of any size, as there is no allocator.
pub struct Pages {
    address: usize,
    length: usize,
}

impl Pages {
    pub fn new(length: usize) -> Result<Self> {
        const READ_WRITE: usize = 3;
        const PRIVATE_ANONYMOUS: usize = 0x22;
        if length == 0 {
            // Nothing is mapped. An empty slice only needs an address that is not null.
            return Ok(Self { address: 1, length });
        }
        let address =
            call_with_numbers(nr::MMAP, [0, length, READ_WRITE, PRIVATE_ANONYMOUS, usize::MAX])?;
        Ok(Self { address, length })
    }

    pub fn bytes(&self) -> &[u8] {
        // SAFETY: the mapping is this long, and lives as long as `self`.
        unsafe { core::slice::from_raw_parts(self.address as *const u8, self.length) }
    }

    pub fn bytes_mut(&mut self) -> &mut [u8] {
        // SAFETY: as for `bytes`, and `self` is borrowed exclusively.
        unsafe { core::slice::from_raw_parts_mut(self.address as *mut u8, self.length) }
    }
}

impl Drop for Pages {
    fn drop(&mut self) {
        if self.length > 0 {
            // SAFETY: no slice of the mapping outlives `self`.
            let _ = unsafe { call(nr::MUNMAP, [self.address, self.length]) };
        }
    }
}
