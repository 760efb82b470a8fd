//! The file agent: a copy of the init that makes file system calls for one client outside.
//!
//! It is inside the sandbox with the job's user, filter and limits, so no path can lead it anywhere
//! that the job could not go. It ends when the client closes its socket.

use crate::broker;
use crate::channel::{Message, send};
use crate::sys::{self, AT_FDCWD, Pages, Result, nr};
use crate::wire::{self, CONTROL_FD, Header, file};

/// Answers a `SERVE_FILES`.
pub fn start(order: &Message, has_broker: bool) -> Result<()> {
    match sys::plain(nr::CLONE, [sys::SIGCHLD]) {
        Ok(0) => sys::exit(serve(order.fds[0], has_broker).is_err().into()),
        Ok(pid) => send(Header::new(wire::STARTED, pid as u32, 0), None),
        Err(errno) => send(Header::new(wire::NOT_STARTED, wire::STAGE_SETUP, errno), None),
    }
}

/// The request that made a file which is of no use unless the client renames it.
struct Draft(Option<Message>);

impl Drop for Draft {
    fn drop(&mut self) {
        if let Some(request) = &self.0 {
            // SAFETY: the path was opened, so it ends in NUL.
            let _ =
                unsafe { sys::call(nr::UNLINKAT, [AT_FDCWD, request.body().as_ptr() as usize, 0]) };
        }
    }
}

fn serve(client: i32, has_broker: bool) -> Result<()> {
    // This also closes the init's own socket.
    sys::plain(nr::DUP3, [client as usize, CONTROL_FD as usize, 0])?;
    // The client can reach this process's memory, so it must have no more power than a command.
    if has_broker {
        broker::refuse_openat2().and(sys::close_from(CONTROL_FD + 1))?;
    }
    let (mut buffer, mut open, mut watcher) = (Pages::new(file::CHUNK_BYTES)?, -1, -1);
    let mut draft = Draft(None);
    loop {
        let request = Message::receive()?;
        let result = perform(&request, &mut open, &mut watcher, buffer.bytes_mut());
        if result.is_ok() && (request.header.kind, request.header.values[2]) == (file::OPEN, 1) {
            draft.0 = Some(request);
        }
        let length = result.unwrap_or(0);
        let header = Header::new(file::DONE, result.err().unwrap_or(0), 0);
        send(Header { length: length as u32, ..header }, None)?;
        let mut rest = &buffer.bytes()[..length];
        while !rest.is_empty() {
            rest = &rest[sys::write(CONTROL_FD, rest)?..];
        }
    }
}

/// Gives how much of `reply` it filled.
fn perform(
    request: &Message,
    open: &mut i32,
    watcher: &mut i32,
    reply: &mut [u8],
) -> Result<usize> {
    const STATX_BASIC_STATS: usize = 0x7ff;
    let [a, b, c, ..] = request.header.values.map(|value| value as usize);
    let (fd, out, offset) = (*open as usize, reply.as_mut_ptr() as usize, a | b << 32);
    let paths = request.body().split_inclusive(|byte| *byte == 0);
    let mut paths = paths.filter(|path| path.ends_with(&[0])).map(|path| path.as_ptr() as usize);
    let mut path = || paths.next().ok_or(sys::EINVAL);
    let nothing = |_| 0;
    // SAFETY: each path ends in NUL. The kernel writes no more of `reply` than its length, which is
    // more than a `statx`, and reads no more of the body than its length.
    unsafe {
        match request.header.kind {
            file::OPEN => {
                sys::close(core::mem::replace(open, -1));
                *open = sys::call(nr::OPENAT, [AT_FDCWD, path()?, a, b])? as i32;
                Ok(0)
            }
            file::READ => sys::call(nr::PREAD, [fd, out, c.min(reply.len()), offset]),
            file::WRITE => {
                let mut rest = request.body();
                while !rest.is_empty() {
                    let at = offset + request.body().len() - rest.len();
                    let count = sys::call(nr::PWRITE, [fd, rest.as_ptr() as usize, rest.len(), at]);
                    rest = &rest[count?..];
                }
                Ok(0)
            }
            file::ENTRIES => sys::directory_entries(*open, reply),
            file::STAT => {
                let from = if request.body() == [0] { fd } else { AT_FDCWD };
                sys::call(nr::STATX, [from, path()?, a, STATX_BASIC_STATS, out])
                    .map(|_| file::STAT_BYTES)
            }
            file::READ_LINK => sys::call(nr::READLINKAT, [AT_FDCWD, path()?, out, reply.len()]),
            file::MAKE_FOLDER => sys::call(nr::MKDIRAT, [AT_FDCWD, path()?, a]).map(nothing),
            file::MAKE_LINK => sys::call(nr::SYMLINKAT, [path()?, AT_FDCWD, path()?]).map(nothing),
            file::SET_MODE => sys::call(nr::FCHMODAT, [AT_FDCWD, path()?, a]).map(nothing),
            file::UNLINK => sys::call(nr::UNLINKAT, [AT_FDCWD, path()?, a]).map(nothing),
            file::RENAME => {
                sys::call(nr::RENAMEAT, [AT_FDCWD, path()?, AT_FDCWD, path()?]).map(nothing)
            }
            file::ATTRIBUTE_NAMES => sys::call(nr::LISTXATTR, [path()?, out, reply.len()]),
            file::GET_ATTRIBUTE => sys::call(nr::GETXATTR, [path()?, path()?, out, reply.len()]),
            file::SET_ATTRIBUTE => {
                let (at, name, value) = (path()?, path()?, path()?);
                let length = request.body().as_ptr_range().end as usize - value - 1;
                sys::call(nr::SETXATTR, [at, name, value, length]).map(nothing)
            }
            file::WATCH => {
                if *watcher < 0 {
                    *watcher = sys::plain(nr::INOTIFY_INIT, [])? as i32;
                }
                let number = sys::call(nr::INOTIFY_ADD, [*watcher as usize, path()?, a])? as u32;
                *reply.first_chunk_mut().ok_or(sys::EINVAL)? = number.to_ne_bytes();
                Ok(4)
            }
            file::UNWATCH => sys::plain(nr::INOTIFY_REMOVE, [*watcher as usize, a]).map(nothing),
            file::CHANGES => match sys::poll([*watcher], a as u64)? {
                [true] => sys::read(*watcher, reply),
                [false] => Ok(0),
            },
            _ => Err(sys::EINVAL),
        }
    }
}
