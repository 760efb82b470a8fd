//! A clone that borrows this process's memory until it executes a program.
//!
//! A fork would copy the page tables, and then every page that any thread writes, which took a
//! third of a busy server's time. The kernel's OOM killer passes over such a clone, so a job's
//! memory limit cannot end the process that it borrows from.

use std::arch::asm;
use std::os::fd::{FromRawFd, OwnedFd, RawFd};
use std::sync::atomic::{AtomicI32, Ordering::SeqCst};
use std::{io, mem};

use rustix::process::Pid;
use rustix::thread::UnshareFlags;

use crate::signals;

const CLONE_INTO_CGROUP: u64 = 1 << 33;

/// The clone's pid and pidfd. The kernel writes both before the clone runs, while the thread that cloned is asleep.
#[derive(Default)]
pub(super) struct CloneIds {
    pid: AtomicI32,
    pidfd: AtomicI32,
}

impl CloneIds {
    /// Gives `None` if there is no clone, or they have been taken already.
    pub(super) fn take(&self) -> Option<(Pid, OwnedFd)> {
        let pid = Pid::from_raw(self.pid.swap(0, SeqCst))?;
        // SAFETY: the kernel writes the pid after the descriptor, which nothing else owns.
        Some((pid, unsafe { OwnedFd::from_raw_fd(self.pidfd.load(SeqCst)) }))
    }
}

/// Returns once `work` has executed a program or returned. It runs beside this process's threads and can be killed
/// at any moment, so it must not allocate, lock or panic.
pub(super) fn vfork(
    namespaces: UnshareFlags,
    cgroup: Option<RawFd>,
    ids: &CloneIds,
    work: &dyn Fn(),
) -> io::Result<()> {
    let flags = libc::CLONE_VM | libc::CLONE_VFORK | libc::CLONE_PIDFD | libc::CLONE_PARENT_SETTID;
    // SAFETY: all zeros is a valid `clone_args`.
    let mut arguments: libc::clone_args = unsafe { mem::zeroed() };
    arguments.flags = u64::from(namespaces.bits()) | flags as u64;
    arguments.pidfd = ids.pidfd.as_ptr() as u64;
    arguments.parent_tid = ids.pid.as_ptr() as u64;
    arguments.exit_signal = libc::SIGCHLD as u64;
    if let Some(cgroup) = cgroup {
        arguments.flags |= CLONE_INTO_CGROUP;
        arguments.cgroup = cgroup as u64;
    }
    // With signals blocked, none of this program's handlers can run in the clone.
    match signals::while_blocked(|| clone3(&arguments, &work)) {
        errno @ ..0 => Err(io::Error::from_raw_os_error(-errno as i32)),
        _ => Ok(()),
    }
}

extern "C" fn run_in_clone(work: &&dyn Fn()) -> ! {
    work();
    // SAFETY: `_exit` runs none of the parent's exit handlers.
    unsafe { libc::_exit(1) }
}

/// Compiled code cannot return twice on one stack, so the clone goes straight to [`run_in_clone`].
fn clone3(arguments: &libc::clone_args, work: &&dyn Fn()) -> i64 {
    let size = size_of_val(arguments);
    let result: i64;
    // SAFETY: this thread sleeps while the clone uses its `errno` and the stack below this frame,
    // which is aligned for a call. The clone never returns.
    #[cfg(target_arch = "x86_64")]
    unsafe {
        asm!(
            "syscall", "test rax, rax", "jnz 2f", "mov rdi, r12", "call {run_in_clone}", "2:",
            run_in_clone = sym run_in_clone,
            inout("rax") libc::SYS_clone3 => result,
            in("rdi") arguments, in("rsi") size, in("r12") work,
            out("rcx") _, out("r11") _,
        );
    }
    // SAFETY: as above.
    #[cfg(target_arch = "aarch64")]
    unsafe {
        asm!(
            "svc 0", "cbnz x0, 2f", "mov x0, x20", "bl {run_in_clone}", "2:",
            run_in_clone = sym run_in_clone,
            inout("x0") std::ptr::from_ref(arguments) as i64 => result,
            in("x1") size, in("x8") libc::SYS_clone3, in("x20") work,
        );
    }
    result
}
