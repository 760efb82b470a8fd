//! Which system calls a job may make. Whatever is not listed fails with `EPERM`.
//!
//! That leaves out, among others: mounting and namespaces; modules, `kexec` and `reboot`; host name,
//! clock and swap; `syslog`; `ptrace` and reading other processes; port I/O; and the large kernel
//! surfaces of `bpf`, `perf_event_open`, `io_uring`, `userfaultfd` and the keyring.

#![allow(non_upper_case_globals)]

use libc::*;

/// A test on 32 bits of an argument. Of most that are used here, the kernel reads only the low half.
#[derive(Debug, Clone, Copy)]
pub(super) struct ArgumentTest {
    pub(super) argument: u32,
    pub(super) is_high_half: bool,
    pub(super) mask: u32,
    pub(super) value: u32,
    pub(super) equal: bool,
}

const fn is(argument: u32, value: c_int) -> ArgumentTest {
    ArgumentTest { argument, is_high_half: false, mask: u32::MAX, value: value as u32, equal: true }
}

const fn is_not(argument: u32, value: c_int) -> ArgumentTest {
    ArgumentTest { equal: false, ..is(argument, value) }
}

const fn lacks(argument: u32, bits: c_int) -> ArgumentTest {
    ArgumentTest { mask: bits as u32, ..is(argument, 0) }
}

/// A call that is allowed if every test of any one alternative holds.
#[derive(Debug, Clone, Copy)]
pub(super) struct SyscallRule {
    pub(super) call: c_long,
    pub(super) any_of: &'static [&'static [ArgumentTest]],
    pub(super) otherwise: c_int,
    /// In place of failing, the call is suspended for the init's broker. Then `otherwise` is what happens where there
    /// can be no broker, and 0 lets the call through.
    pub(super) is_brokered: bool,
}

const fn only(call: c_long, any_of: &'static [&'static [ArgumentTest]]) -> SyscallRule {
    SyscallRule { call, any_of, otherwise: EPERM, is_brokered: false }
}

pub(super) const fn brokered(rule: SyscallRule) -> SyscallRule {
    SyscallRule { is_brokered: true, ..rule }
}

/// For a call whose arguments are behind a pointer, which a filter cannot follow. Callers fall back on an older call
/// if they are told that this one does not exist.
const fn unimplemented_call(call: c_long) -> SyscallRule {
    SyscallRule { otherwise: ENOSYS, ..only(call, &[]) }
}

// The same on every architecture, and not in `libc` for all of them.
const SYS_cachestat: c_long = 451;
const SYS_fchmodat2: c_long = 452;
const SYS_map_shadow_stack: c_long = 453;
const SYS_futex_wake: c_long = 454;
const SYS_futex_wait: c_long = 455;
const SYS_futex_requeue: c_long = 456;
const SYS_mseal: c_long = 462;

/// Later calls give `ENOSYS`, as they would on a kernel too old to have them.
pub(super) const LAST_KNOWN: c_long = SYS_mseal;

#[rustfmt::skip]
pub(super) const ALLOWED: &[&[c_long]] = &[
    // Processes and threads
    &[SYS_execve, SYS_execveat, SYS_exit, SYS_exit_group, SYS_wait4, SYS_waitid, SYS_getpid,
      SYS_getppid, SYS_gettid, SYS_getpgid, SYS_setpgid, SYS_getsid, SYS_setsid, SYS_prctl,
      SYS_set_tid_address, SYS_set_robust_list, SYS_rseq, SYS_futex, SYS_futex_waitv, SYS_futex_wake,
      SYS_futex_wait, SYS_futex_requeue, SYS_membarrier, SYS_pidfd_open, SYS_getrusage,
      SYS_getrlimit, SYS_setrlimit, SYS_restart_syscall, SYS_times],
    // Scheduling; raising a priority needs a capability
    &[SYS_sched_yield, SYS_sched_getaffinity, SYS_sched_setaffinity, SYS_sched_getattr,
      SYS_sched_getparam, SYS_sched_setparam, SYS_sched_getscheduler, SYS_sched_get_priority_max,
      SYS_sched_get_priority_min, SYS_sched_rr_get_interval, SYS_getpriority, SYS_ioprio_get,
      SYS_ioprio_set, SYS_getcpu],
    // Identity; only root under `dev` can change it
    &[SYS_getuid, SYS_geteuid, SYS_getresuid, SYS_getgid, SYS_getegid, SYS_getresgid, SYS_getgroups,
      SYS_setuid, SYS_setreuid, SYS_setresuid, SYS_setfsuid, SYS_setgid, SYS_setregid, SYS_setresgid,
      SYS_setfsgid, SYS_setgroups, SYS_capget, SYS_capset],
    // A job may confine itself further
    &[SYS_seccomp, SYS_landlock_create_ruleset, SYS_landlock_add_rule, SYS_landlock_restrict_self],
    // Signals
    &[SYS_pidfd_send_signal, SYS_rt_sigaction, SYS_rt_sigpending, SYS_rt_sigprocmask, SYS_rt_sigreturn,
      SYS_rt_sigsuspend, SYS_rt_sigtimedwait, SYS_sigaltstack, SYS_signalfd4],
    // Memory
    &[SYS_brk, SYS_mmap, SYS_munmap, SYS_mremap, SYS_mprotect, SYS_madvise, SYS_mincore, SYS_msync,
      SYS_mlock, SYS_mlock2, SYS_mlockall, SYS_munlock, SYS_munlockall, SYS_memfd_create, SYS_mseal,
      SYS_pkey_alloc, SYS_pkey_free, SYS_pkey_mprotect, SYS_map_shadow_stack, SYS_get_mempolicy],
    // Reading and writing
    &[SYS_read, SYS_readv, SYS_pread64, SYS_preadv, SYS_preadv2, SYS_write, SYS_writev, SYS_pwrite64,
      SYS_pwritev, SYS_pwritev2, SYS_lseek, SYS_sendfile, SYS_splice, SYS_tee, SYS_copy_file_range,
      SYS_readahead, SYS_fadvise64, SYS_fallocate, SYS_truncate, SYS_ftruncate, SYS_fsync,
      SYS_fdatasync, SYS_sync, SYS_syncfs, SYS_sync_file_range, SYS_cachestat, SYS_io_setup,
      SYS_io_destroy, SYS_io_submit, SYS_io_cancel, SYS_io_getevents],
    // Descriptors
    &[SYS_openat, SYS_openat2, SYS_close, SYS_close_range, SYS_dup, SYS_dup3, SYS_fcntl, SYS_flock,
      SYS_pipe2, SYS_eventfd2, SYS_ppoll, SYS_pselect6, SYS_epoll_create1, SYS_epoll_ctl,
      SYS_epoll_pwait, SYS_epoll_pwait2, SYS_inotify_init1, SYS_inotify_add_watch,
      SYS_inotify_rm_watch],
    // Names and attributes; a device node needs a capability
    &[SYS_getcwd, SYS_chdir, SYS_fchdir, SYS_getdents64, SYS_fstat, SYS_newfstatat, SYS_statx,
      SYS_statfs, SYS_fstatfs, SYS_faccessat, SYS_faccessat2, SYS_mkdirat, SYS_mknodat, SYS_linkat,
      SYS_symlinkat, SYS_readlinkat, SYS_unlinkat, SYS_renameat, SYS_renameat2, SYS_fchmod,
      SYS_fchmodat, SYS_fchmodat2, SYS_fchown, SYS_fchownat, SYS_utimensat, SYS_umask, SYS_getxattr,
      SYS_lgetxattr, SYS_fgetxattr, SYS_setxattr, SYS_lsetxattr, SYS_fsetxattr, SYS_listxattr,
      SYS_llistxattr, SYS_flistxattr, SYS_removexattr, SYS_lremovexattr, SYS_fremovexattr],
    // Sockets; the network namespace decides what they reach
    &[SYS_bind, SYS_listen, SYS_accept, SYS_accept4, SYS_connect, SYS_shutdown, SYS_getsockname,
      SYS_getpeername, SYS_getsockopt, SYS_setsockopt, SYS_sendto, SYS_sendmsg, SYS_sendmmsg,
      SYS_recvfrom, SYS_recvmsg, SYS_recvmmsg],
    // System V and POSIX IPC, within the job's own namespace
    &[SYS_shmget, SYS_shmat, SYS_shmdt, SYS_shmctl, SYS_semget, SYS_semop, SYS_semtimedop, SYS_semctl,
      SYS_msgget, SYS_msgsnd, SYS_msgrcv, SYS_msgctl, SYS_mq_open, SYS_mq_unlink, SYS_mq_timedsend,
      SYS_mq_timedreceive, SYS_mq_notify, SYS_mq_getsetattr],
    // Time, and facts about the system
    &[SYS_clock_gettime, SYS_clock_getres, SYS_clock_nanosleep, SYS_nanosleep, SYS_gettimeofday,
      SYS_getitimer, SYS_setitimer, SYS_timer_create, SYS_timer_delete, SYS_timer_gettime,
      SYS_timer_settime, SYS_timer_getoverrun, SYS_timerfd_create, SYS_timerfd_gettime,
      SYS_timerfd_settime, SYS_uname, SYS_sysinfo, SYS_getrandom],
    // Older forms of the above
    #[cfg(target_arch = "x86_64")]
    &[SYS_access, SYS_alarm, SYS_arch_prctl, SYS_chmod, SYS_chown, SYS_creat, SYS_dup2,
      SYS_epoll_create, SYS_epoll_wait, SYS_eventfd, SYS_fork, SYS_futimesat, SYS_getdents,
      SYS_getpgrp, SYS_inotify_init, SYS_lchown, SYS_link, SYS_lstat, SYS_mkdir, SYS_mknod, SYS_open,
      SYS_pause, SYS_pipe, SYS_poll, SYS_readlink, SYS_rename, SYS_rmdir, SYS_select, SYS_signalfd,
      SYS_stat, SYS_symlink, SYS_time, SYS_unlink, SYS_utime, SYS_utimes, SYS_vfork],
];

const NEW_NAMESPACES: c_int = CLONE_NEWNS
    | CLONE_NEWCGROUP
    | CLONE_NEWUTS
    | CLONE_NEWIPC
    | CLONE_NEWUSER
    | CLONE_NEWPID
    | CLONE_NEWNET;
const CLONE_NEWTIME: c_int = 0x80;
const NO_TYPING: ArgumentTest = is_not(1, TIOCSTI as c_int);
const NO_CONSOLE_PASTE: ArgumentTest = is_not(1, TIOCLINUX as c_int);
const NO_LINE_DISCIPLINE: ArgumentTest = is_not(1, TIOCSETD as c_int);
const NOT_THE_INIT: &[&[ArgumentTest]] = &[&[is_not(0, 1)]];

#[rustfmt::skip]
pub(super) const RESTRICTED: &[SyscallRule] = &[
    // A new user namespace would hand back every capability.
    only(SYS_clone, &[&[lacks(0, NEW_NAMESPACES)]]),
    only(SYS_unshare, &[&[lacks(0, NEW_NAMESPACES | CLONE_NEWTIME)]]),
    unimplemented_call(SYS_clone3),
    // Other families are rarely audited, and vsock ignores network namespaces.
    SyscallRule { otherwise: EAFNOSUPPORT, ..only(SYS_socket, &[
        &[is(0, AF_UNIX)], &[is(0, AF_INET)], &[is(0, AF_INET6)],
        &[is(0, AF_NETLINK), is(2, NETLINK_ROUTE)], &[is(0, AF_NETLINK), is(2, NETLINK_SOCK_DIAG)],
    ]) },
    SyscallRule { otherwise: EAFNOSUPPORT, ..only(SYS_socketpair, &[&[is(0, AF_UNIX)]]) },
    only(SYS_ioctl, &[&[NO_TYPING, NO_CONSOLE_PASTE, NO_LINE_DISCIPLINE]]),
    // The init shares the job's user, who could otherwise starve it of descriptors or CPU time.
    only(SYS_prlimit64, NOT_THE_INIT),
    only(SYS_sched_setattr, NOT_THE_INIT),
    only(SYS_sched_setscheduler, NOT_THE_INIT),
    only(SYS_setpriority, &[&[is_not(0, PRIO_USER as c_int), is_not(1, 1)]]),
    // Linux shields PID 1 from these by itself, but gVisor does not.
    only(SYS_kill, NOT_THE_INIT),
    only(SYS_tkill, NOT_THE_INIT),
    only(SYS_tgkill, NOT_THE_INIT),
    only(SYS_rt_sigqueueinfo, NOT_THE_INIT),
    only(SYS_rt_tgsigqueueinfo, NOT_THE_INIT),
    // Query, or plain Linux with or without address randomisation and a 32-bit `uname`.
    only(SYS_personality, &[&[is(0, -1)], &[lacks(0, !(ADDR_NO_RANDOMIZE | 0x8))]]),
];

/// With a listener of its own, the job could let the calls go on that are suspended for the init.
pub(super) const NO_LISTENER: SyscallRule = SyscallRule {
    otherwise: EBUSY,
    ..only(SYS_seccomp, &[&[lacks(1, SECCOMP_FILTER_FLAG_NEW_LISTENER as c_int)]])
};

/// Added under the `strict` profile. The init refuses these too, but notes who asked.
pub(super) const STRICT: &[SyscallRule] = &[
    brokered(only(SYS_ptrace, &[])),
    brokered(only(SYS_process_vm_readv, &[])),
    brokered(only(SYS_process_vm_writev, &[])),
    brokered(only(SYS_chroot, &[])),
];

/// Added under the `dev` profile, for debuggers and for package managers' `chroot`. Linux itself keeps the init from
/// being traced, since it is not dumpable and has more capabilities than any command.
#[rustfmt::skip]
pub(super) const DEV: &[SyscallRule] = &[
    only(SYS_ptrace, &[&[is(0, PTRACE_TRACEME as c_int)], &[is_not(1, 1)]]),
    only(SYS_process_vm_readv, NOT_THE_INIT),
    only(SYS_process_vm_writev, NOT_THE_INIT),
    only(SYS_chroot, &[&[]]),
];

const SET_ID: c_int = (S_ISUID | S_ISGID) as c_int;
const CREATES: c_int = O_CREAT | (O_TMPFILE & !O_DIRECTORY);

/// Added when the job can write a host folder, where a setuid file would run as that folder's owner.
/// Under `dev` these are brokered, since the init can tell whether the file is in that folder.
#[rustfmt::skip]
pub(super) const NO_SET_ID: &[SyscallRule] = &[
    only(SYS_fchmod, &[&[lacks(1, SET_ID)]]),
    only(SYS_fchmodat, &[&[lacks(2, SET_ID)]]),
    only(SYS_fchmodat2, &[&[lacks(2, SET_ID)]]),
    only(SYS_mknodat, &[&[lacks(2, SET_ID)]]),
    only(SYS_openat, &[&[lacks(2, CREATES)], &[lacks(3, SET_ID)]]),
    #[cfg(target_arch = "x86_64")] only(SYS_chmod, &[&[lacks(1, SET_ID)]]),
    #[cfg(target_arch = "x86_64")] only(SYS_creat, &[&[lacks(1, SET_ID)]]),
    #[cfg(target_arch = "x86_64")] only(SYS_mknod, &[&[lacks(1, SET_ID)]]),
    #[cfg(target_arch = "x86_64")] only(SYS_open, &[&[lacks(1, CREATES)], &[lacks(2, SET_ID)]]),
];

/// Goes with [`NO_SET_ID`]. No filter can check `openat2`, so the init makes that call, but not for a process that has
/// confined itself with Landlock.
pub(super) const CHECKED_OPENAT2: &[SyscallRule] = &[
    brokered(unimplemented_call(SYS_openat2)),
    brokered(SyscallRule { otherwise: 0, ..only(SYS_landlock_restrict_self, &[]) }),
];

/// A filter cannot see an attribute's name, but Linux takes a file capability in only these two sizes.
const NOT_A_CAPABILITY: &[&[ArgumentTest]] = &[&[is_not(3, 20), is_not(3, 24)]];

/// Added under `dev`, where root may give a file capabilities.
pub(super) const FILE_CAPABILITIES: [SyscallRule; 3] = [
    brokered(only(SYS_setxattr, NOT_A_CAPABILITY)),
    brokered(only(SYS_lsetxattr, NOT_A_CAPABILITY)),
    brokered(only(SYS_fsetxattr, NOT_A_CAPABILITY)),
];

/// Of the file types that `mknod` takes, only character and block devices have this bit.
const DEVICE: c_int = (S_IFCHR & S_IFBLK) as c_int;

/// Added under `dev`. Making the device 0:0, which overlayfs takes for a deleted file, needs no capability.
#[rustfmt::skip]
pub(super) const NO_DEVICE: &[SyscallRule] = &[
    only(SYS_renameat2, &[&[lacks(4, RENAME_WHITEOUT as c_int)]]),
    only(SYS_mknodat, &[&[lacks(2, DEVICE)]]),
    #[cfg(target_arch = "x86_64")] only(SYS_mknod, &[&[lacks(1, DEVICE)]]),
];

/// Added after [`NO_SET_ID`] under `dev`, since that replaces the rules of [`NO_DEVICE`] for these calls.
#[rustfmt::skip]
pub(super) const NO_SET_ID_OR_DEVICE: &[SyscallRule] = &[
    brokered(only(SYS_mknodat, &[&[lacks(2, SET_ID | DEVICE)]])),
    #[cfg(target_arch = "x86_64")] brokered(only(SYS_mknod, &[&[lacks(1, SET_ID | DEVICE)]])),
];

/// A power of two. PostgreSQL allocates its shared memory in smaller pieces, and under musl has no fallback.
const LARGE_ALLOCATION_BYTES: c_int = 16 << 20;
/// XFS's requests that allocate space, which every filesystem answers, have this type and numbers from 32 to 63.
const NO_XFS_ALLOCATION: ArgumentTest = ArgumentTest { mask: 0xFFE0, ..is_not(1, 0x5820) };

/// Added when the size of scratch is only watched. One such call could fill the host's disk between two measurements.
#[rustfmt::skip]
pub(super) const NO_LARGE_ALLOCATION: &[SyscallRule] = &[
    SyscallRule { otherwise: EOPNOTSUPP, ..only(SYS_fallocate, &[
        &[is(1, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE)],
        &[lacks(3, !(LARGE_ALLOCATION_BYTES - 1)), ArgumentTest { is_high_half: true, ..is(3, 0) }],
    ]) },
    only(SYS_ioctl, &[&[NO_TYPING, NO_CONSOLE_PASTE, NO_LINE_DISCIPLINE, NO_XFS_ALLOCATION]]),
];
