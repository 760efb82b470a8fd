//! A copy of the init that makes one call for a process of the job, and exits.
//!
//! It has the caller's rights and root folder, so it can reach nothing that the caller could not, except its own files
//! in `/proc`.

use super::call::SuspendedCall;
use super::caller::Status;
use super::path::{self, PATH_BYTES, PathBuffer};
use super::{attributes, create};
use crate::sys::{self, AT_FDCWD, OpenHow, Result, nr};

const LISTENER: i32 = 0;
const CALLERS_MEMORY: i32 = 1;
pub const SET_ID_BITS: usize = 0o6000;

pub struct Helper<'a> {
    pub call: &'a SuspendedCall,
    /// 0 under `strict`.
    pub root_capabilities: u32,
}

/// What a call returns if it succeeds.
pub enum Success {
    Zero,
    /// The flags are those of the caller's new descriptor.
    File {
        file: i32,
        flags: usize,
    },
}

/// A path, and the folder at which it starts.
pub struct Location {
    pub folder: i32,
    pub path: PathBuffer,
}

pub fn run(listener: i32, memory: i32, call: &SuspendedCall, root_capabilities: u32) -> ! {
    if prepare(listener, memory).is_err() {
        // The init answers for a helper that fails.
        sys::exit(1);
    }
    let helper = Helper { call, root_capabilities };
    let result = if create::CALLS.contains(&call.number()) {
        create::serve(&helper)
    } else {
        attributes::serve(&helper)
    };
    let answered = result.and_then(|success| match success {
        Success::Zero => {
            call.return_zero(LISTENER);
            Ok(())
        }
        Success::File { file, flags } => call.return_file(LISTENER, file, flags),
    });
    if let Err(errno) = answered {
        call.fail(LISTENER, errno);
    }
    sys::exit(0)
}

fn prepare(listener: i32, memory: i32) -> Result<()> {
    // A signal to the whole sandbox must not leave the caller without an answer.
    sys::block_only(u64::MAX)?;
    // The helper keeps only these two descriptors, so that no path through `/proc` leads to one of the init's.
    sys::duplicate(listener, LISTENER, 0)?;
    sys::duplicate(memory, CALLERS_MEMORY, 0)?;
    sys::close_from(CALLERS_MEMORY + 1)?;
    // From there `own_descriptor` works under any root folder.
    // SAFETY: the path ends in NUL.
    unsafe { sys::call(nr::CHDIR, [c"/proc".as_ptr() as usize]) }.map(drop)
}

impl Helper<'_> {
    pub fn copy_bytes(&self, address: usize, bytes: &mut [u8]) -> Result<()> {
        let count = sys::read_at(CALLERS_MEMORY, bytes, address);
        if count == Ok(bytes.len()) { Ok(()) } else { Err(sys::EFAULT) }
    }

    pub fn copy_string(&self, address: usize) -> Result<PathBuffer> {
        let mut bytes = [0; PATH_BYTES];
        let count = sys::read_at(CALLERS_MEMORY, &mut bytes, address).unwrap_or(0);
        match bytes[..count].iter().position(|byte| *byte == 0) {
            Some(length) => PathBuffer::of(&[&bytes[..length]]),
            None if count == PATH_BYTES => Err(sys::ENAMETOOLONG),
            None => Err(sys::EFAULT),
        }
    }

    /// Takes the place of the caller, and gives what its `folder` and `path` arguments mean here. `how` says which
    /// links the call follows.
    pub fn enter_at(&self, folder: usize, path: usize, how: OpenHow) -> Result<Location> {
        let path = self.copy_string(path)?;
        // The kernel objects to -1 only if the path needs the folder.
        let folder = self.open_descriptor(folder as i32).unwrap_or(-1);
        let process = self.enter()?;
        let path = path::redirect_proc_self(folder, path, how, process, self.call.thread)?;
        Ok(Location { folder, path })
    }

    /// Takes the place of the caller, and gives the file that its descriptor names, opened with `O_PATH`.
    pub fn enter_with(&self, fd: usize) -> Result<i32> {
        if (fd as i32) < 0 {
            return Err(sys::EBADF);
        }
        let file = self.open_descriptor(fd as i32).map_err(|_| sys::EBADF)?;
        self.enter().map(|_| file)
    }

    fn open_descriptor(&self, fd: i32) -> Result<i32> {
        let link = if fd == AT_FDCWD as i32 {
            PathBuffer::of_thread(self.call.thread, b"cwd")?
        } else {
            PathBuffer::of_thread(self.call.thread, b"fd/")?.with_number(fd as u32)?
        };
        link.open(sys::O_PATH)
    }

    /// Takes on the caller's umask, root folder and rights, and gives the id of its process.
    fn enter(&self) -> Result<u32> {
        let thread = self.call.thread;
        let status = Status::read_all(thread)?;
        let (process, umask) = status.process().zip(status.umask()).ok_or(sys::ENOSYS)?;
        sys::call_with_numbers(nr::UMASK, [umask as usize])?;
        if self.root_capabilities != 0 {
            let root = PathBuffer::of_thread(thread, b"root")?;
            // guard: broker-has-the-callers-root
            root.make_root_folder()?;
            // guard: broker-has-the-callers-rights
            status.assume_rights(self.root_capabilities)?;
        }
        // Only now is it certain that all that was read through `/proc` was the caller's.
        self.call.check_waiting(LISTENER)?;
        Ok(process)
    }
}

/// A path that leads to this helper's open file, whatever has become of its name.
pub fn own_descriptor(fd: i32) -> Result<PathBuffer> {
    PathBuffer::of(&[b"self/fd/"])?.with_number(fd as u32)
}

/// Whether the mount that holds `file` may have setuid programs. Every bind is `nosuid`, and no link or rename leads
/// from one mount to another, so such a file can never be in a bind.
pub fn may_hold_set_id(file: i32) -> Result<bool> {
    // guard: dev-bind-takes-no-set-id
    let is_nosuid = sys::is_on_nosuid_mount(file)?;
    Ok(!is_nosuid)
}
