//! What a long-lived supervisor does to its own process.

use std::ffi::c_void;
use std::{fs, io, ptr, slice};

/// Daemonises: continues in a process that is nobody's child, in a session of its own, with only the standard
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

/// Gives back the allocator's free pages, and unmaps the program's code until it is next needed. Most of
/// what is mapped ran once at the start, and the kernel reclaims unmapped file pages more readily.
pub fn release_idle_memory() {
    // SAFETY: neither call has a precondition, and the callback has the signature that is asked for.
    unsafe {
        #[cfg(target_env = "gnu")]
        libc::malloc_trim(0);
        libc::dl_iterate_phdr(Some(unmap_code), ptr::null_mut());
    }
}

/// The callback for `dl_iterate_phdr`. It returns 1 to stop after the first object, which is the program itself.
unsafe extern "C" fn unmap_code(object: *mut libc::dl_phdr_info, _: usize, _: *mut c_void) -> i32 {
    let page = rustix::param::page_size();
    // SAFETY: the loader passes a valid object, with that many segments.
    let segments =
        unsafe { slice::from_raw_parts((*object).dlpi_phdr, (*object).dlpi_phnum.into()) };
    // SAFETY: as above.
    let load_address = unsafe { (*object).dlpi_addr };
    for segment in segments {
        if segment.p_type != libc::PT_LOAD || segment.p_flags & libc::PF_W != 0 {
            continue;
        }
        let address = (load_address + segment.p_vaddr) as usize;
        let start = address.next_multiple_of(page);
        let end = (address + segment.p_filesz as usize) / page * page;
        // SAFETY: these whole pages were never writable, so they come back from the file as they are.
        unsafe {
            libc::madvise(start as *mut c_void, end.saturating_sub(start), libc::MADV_DONTNEED)
        };
    }
    1
}
