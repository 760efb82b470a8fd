//! What a long-lived supervisor does to its own process.

use std::{fs, io};

/// Goes on in a process that is nobody's child, in a session of its own, with only the standard
/// streams open. The process that called exits. Call it first thing in `main`.
pub fn detach_process() -> io::Result<()> {
    if fs::read_dir("/proc/self/task")?.count() > 1 {
        return Err(io::Error::other("the program has already started a thread"));
    }
    // SAFETY: `std` has no fork. With one thread, the child may go on as the parent would have.
    match unsafe { libc::fork() } {
        -1 => return Err(io::Error::last_os_error()),
        0 => {}
        // SAFETY: `_exit` runs no handler that the child will run too.
        _ => unsafe { libc::_exit(0) },
    }
    rustix::process::setsid()?;
    // SAFETY: so early in `main`, these can only have been inherited, and nothing here owns them. One
    // could be a pipe whose reader would otherwise wait for the whole session.
    unsafe { libc::syscall(libc::SYS_close_range, 3, u32::MAX, 0) };
    Ok(())
}

/// Gives the allocator's free pages back to the system.
pub fn release_free_memory() {
    #[cfg(target_env = "gnu")]
    // SAFETY: the call has no precondition; it is `unsafe` only because it is foreign.
    unsafe {
        libc::malloc_trim(0);
    }
}
