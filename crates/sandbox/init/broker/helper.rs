//! A copy of the init that makes one `openat2` call for a process of the job, and exits.
//!
//! It has the job's user, root folder and main filter, so it can open nothing that the job could not,
//! except its own files in `/proc`.

use super::SuspendedCall;
use super::path::{self, PATH_BYTES, PathBuffer};
use crate::sys::{self, OpenHow, Result, nr};

const LISTENER: i32 = 0;
const CALLERS_MEMORY: i32 = 1;
const SET_ID_BITS: usize = 0o6000;

pub fn run(listener: i32, memory: i32, call: &SuspendedCall) -> ! {
    match prepare(listener, memory) {
        Ok(()) => serve(call).unwrap_or_else(|errno| call.fail(LISTENER, errno)),
        Err(_) => call.fail(listener, sys::ENOSYS),
    }
    sys::exit(0)
}

fn prepare(listener: i32, memory: i32) -> Result<()> {
    // A signal to the whole sandbox must not leave the caller without an answer.
    sys::block_only(u64::MAX)?;
    // The helper keeps only these two descriptors, so that no path through `/proc` leads to one of the init's.
    sys::duplicate(listener, LISTENER, 0)?;
    sys::duplicate(memory, CALLERS_MEMORY, 0)?;
    sys::close_from(CALLERS_MEMORY + 1)
}

fn serve(call: &SuspendedCall) -> Result<()> {
    let [folder, path, how, how_bytes, ..] = call.arguments;
    let how = copy_how(how, how_bytes)?;
    let creates = how.flags & (sys::O_CREAT | sys::O_TMPFILE_BIT) != 0;
    // guard: broker-refuses-set-id-modes
    if creates && how.mode & SET_ID_BITS != 0 {
        return Err(sys::EPERM);
    }
    let path = copy_path(path)?;
    let folder = callers_folder(call.thread, folder as i32);
    let (process, umask) = process_and_umask(call.thread).ok_or(sys::ENOSYS)?;
    // Only now is it certain that all that was read through `/proc` was the caller's.
    call.check_waiting(LISTENER)?;

    sys::call_with_numbers(nr::UMASK, [umask as usize])?;
    let path = path::redirect_proc_self(folder, path, how, process, call.thread)?;
    let mut file = path.open_at(folder, how)?;
    // Through the helper's own `mem`, the job could make it skip the check above.
    // guard: broker-refuses-its-own-memory
    if sys::is_in_proc(file)? && own_descriptor(file)?.link_target()?.bytes().ends_with(b"/mem") {
        return Err(sys::ENOSYS);
    }
    if how.flags & sys::O_PATH != 0 {
        file = reopen_for_reading(file).map_err(|_| sys::ENOSYS)?;
    }
    call.succeed(LISTENER, file, how.flags & sys::O_CLOEXEC)
}

/// Copies the caller's `open_how`, and fails as the kernel would.
/// A longer structure is a later kernel's, whose new fields must be zero.
fn copy_how(address: usize, length: usize) -> Result<OpenHow> {
    let mut buffer = [0; 4096];
    let bytes = buffer.get_mut(..length).ok_or(sys::E2BIG)?;
    if length < size_of::<OpenHow>() {
        return Err(sys::EINVAL);
    }
    if sys::read_at(CALLERS_MEMORY, bytes, address) != Ok(length) {
        return Err(sys::EFAULT);
    }
    if bytes[size_of::<OpenHow>()..].iter().any(|byte| *byte != 0) {
        return Err(sys::E2BIG);
    }
    let field = |index: usize| usize::from_ne_bytes(bytes.as_chunks().0[index]);
    Ok(OpenHow { flags: field(0), mode: field(1), resolve: field(2) })
}

fn copy_path(address: usize) -> Result<PathBuffer> {
    let mut bytes = [0; PATH_BYTES];
    let count = sys::read_at(CALLERS_MEMORY, &mut bytes, address).unwrap_or(0);
    match bytes[..count].iter().position(|byte| *byte == 0) {
        Some(length) => PathBuffer::of(&[&bytes[..length]]),
        None if count == PATH_BYTES => Err(sys::ENAMETOOLONG),
        None => Err(sys::EFAULT),
    }
}

/// Gives -1 for a descriptor that is not open, so that the kernel objects only if the path needs it.
fn callers_folder(thread: u32, fd: i32) -> i32 {
    let link = if fd == sys::AT_FDCWD as i32 {
        PathBuffer::of_thread(thread, b"cwd")
    } else {
        PathBuffer::of_thread(thread, b"fd/").and_then(|path| path.with_number(fd as u32))
    };
    link.and_then(|link| link.open(sys::O_PATH)).unwrap_or(-1)
}

fn process_and_umask(thread: u32) -> Option<(u32, u32)> {
    let file = PathBuffer::of_thread(thread, b"status").ok()?.open(0).ok()?;
    let mut status = [0; 512];
    sys::read(file, &mut status).ok()?;
    let field = |name: &[u8], radix| {
        let digits =
            status.split(|byte| *byte == b'\n').find_map(|line| line.strip_prefix(name))?;
        let digit = |byte: &u8| char::from(*byte).to_digit(radix);
        digits.iter().try_fold(0, |number, byte| Some(number * radix + digit(byte)?))
    };
    field(b"Tgid:\t", 10).zip(field(b"Umask:\t", 8))
}

fn own_descriptor(fd: i32) -> Result<PathBuffer> {
    PathBuffer::of(&[b"/proc/self/fd/"])?.with_number(fd as u32)
}

/// The kernel cannot hand an `O_PATH` descriptor over, but one that is open for reading does all that it
/// does. Only folders and regular files can be opened with no side effect.
fn reopen_for_reading(file: i32) -> Result<i32> {
    match sys::file_type(file)? {
        sys::S_IFDIR | sys::S_IFREG => own_descriptor(file)?.open(sys::O_NONBLOCK),
        _ => Err(sys::EINVAL),
    }
}
