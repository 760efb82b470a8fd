//! The file agent: a copy of the init that makes file system calls for one client outside.
//!
//! It is inside the sandbox with a command's user, filter and limits, so no path can lead it anywhere
//! that the job could not go. It ends when the client closes its socket.

use crate::channel::{self, Message, report};
use crate::overwrite::{Overwrite, write_all_at};
use crate::privileges;
use crate::sys::{self, AT_FDCWD, Pages, Result, nr};
use crate::wire::file::{self, FileReply, FileRequest};
use crate::wire::{self, CONTROL_FD, Credentials, Header, Report};

/// Forks an agent for the socket in `message`, and answers the supervisor.
pub fn start(message: &Message, has_broker: bool, scratch_lock: Option<i32>) -> Result<()> {
    match sys::fork_without(scratch_lock) {
        Ok(0) => sys::exit(serve(message, has_broker).is_err().into()),
        Ok(pid) => report(Report::Started { pid }),
        Err(errno) => report(Report::NotStarted { stage: wire::STAGE_SETUP, errno }),
    }
}

struct FileAgent {
    /// These two are -1 until they are needed.
    open_file: i32,
    inotify: i32,
    /// The request that made a draft, which is a file that is of no use unless the client renames it.
    draft: Option<Message>,
}

impl Drop for FileAgent {
    fn drop(&mut self) {
        if let Some(request) = &self.draft {
            // SAFETY: the path was opened, so it ends in NUL.
            let _ =
                unsafe { sys::call(nr::UNLINKAT, [AT_FDCWD, request.body().as_ptr() as usize, 0]) };
        }
    }
}

fn serve(request: &Message, has_broker: bool) -> Result<()> {
    // This also closes the init's own socket.
    sys::duplicate(request.fds[0], CONTROL_FD, 0)?;
    // The client can reach this process's memory, so it must have no more power than a command.
    if has_broker {
        sys::close_from(CONTROL_FD + 1)?;
    }
    let (credentials, _) = Credentials::split(request.body()).ok_or(sys::EINVAL)?;
    if let Some(credentials) = credentials {
        privileges::assume(&credentials)?;
    }
    let mut reply = Pages::new(file::CHUNK_BYTES)?;
    let mut agent = FileAgent { open_file: -1, inotify: -1, draft: None };
    loop {
        let message = Message::receive()?;
        let request = FileRequest::decode(message.header);
        let result = match request {
            Some(request) => agent.perform(request, message.body(), reply.bytes_mut()),
            None => Err(sys::EINVAL),
        };
        if result.is_ok() && matches!(request, Some(FileRequest::Open { is_draft: 1, .. })) {
            agent.draft = Some(message);
        }

        let length = result.unwrap_or(0);
        let done = FileReply::Done { errno: result.err().unwrap_or(0) };
        channel::send(CONTROL_FD, Header::from(done).with_length(length), None)?;
        let mut unsent = &reply.bytes()[..length];
        while !unsent.is_empty() {
            unsent = &unsent[sys::write(CONTROL_FD, unsent)?..];
        }
    }
}

impl FileAgent {
    /// Makes the call, and gives how much of `reply` it filled.
    fn perform(&mut self, request: FileRequest, body: &[u8], reply: &mut [u8]) -> Result<usize> {
        const STATX_BASIC_STATS: usize = 0x7ff;
        let mut strings =
            body.split_inclusive(|byte| *byte == 0).filter(|string| string.ends_with(&[0]));
        // The address of the body's next string.
        let mut next = || strings.next().map(|string| string.as_ptr() as usize).ok_or(sys::EINVAL);
        let file = self.open_file as usize;
        let out = reply.as_mut_ptr() as usize;
        let offset = |low: u32, high: u32| (high as usize) << 32 | low as usize;
        let no_reply = |_| 0;
        // SAFETY: each string ends in NUL. The kernel writes no more of `reply` than its length, which is
        // more than a `statx`, and reads no more of the body than its length.
        unsafe {
            match request {
                FileRequest::Open { flags, mode, .. } => {
                    sys::close(core::mem::replace(&mut self.open_file, -1));
                    self.open_file =
                        sys::call(nr::OPENAT, [AT_FDCWD, next()?, flags as usize, mode as usize])?
                            as i32;
                    Ok(0)
                }
                FileRequest::Read { offset_low, offset_high, length } => {
                    let length = reply.len().min(length as usize);
                    sys::call(nr::PREAD, [file, out, length, offset(offset_low, offset_high)])
                }
                FileRequest::Write { offset_low, offset_high } => {
                    write_all_at(self.open_file, body, offset(offset_low, offset_high)).map(|()| 0)
                }
                FileRequest::Overwrite { offset_low, offset_high, truncates } => {
                    let flags = sys::O_WRONLY | sys::O_NONBLOCK;
                    let overwrite = Overwrite {
                        draft: self.open_file,
                        file: sys::call(nr::OPENAT, [AT_FDCWD, next()?, flags])? as i32,
                        offset: offset(offset_low, offset_high),
                        truncates: truncates == 1,
                    };
                    let copied = overwrite.run(reply);
                    sys::close(overwrite.file);
                    copied.map(|()| 0)
                }
                FileRequest::SetOwner { uid, gid } => {
                    sys::call(nr::FCHOWN, [file, uid as usize, gid as usize]).map(no_reply)
                }
                FileRequest::MakeHardLink => {
                    sys::call(nr::LINKAT, [AT_FDCWD, next()?, AT_FDCWD, next()?]).map(no_reply)
                }
                FileRequest::RemoveAttribute => {
                    sys::call(nr::REMOVEXATTR, [next()?, next()?]).map(no_reply)
                }
                FileRequest::ListEntries => sys::directory_entries(self.open_file, reply),
                FileRequest::Stat { flags } => {
                    let folder = if body == [0] { file } else { AT_FDCWD };
                    sys::call(
                        nr::STATX,
                        [folder, next()?, flags as usize, STATX_BASIC_STATS, out],
                    )?;
                    Ok(file::STAT_BYTES)
                }
                FileRequest::ReadLink => {
                    sys::call(nr::READLINKAT, [AT_FDCWD, next()?, out, reply.len()])
                }
                FileRequest::MakeFolder { mode } => {
                    sys::call(nr::MKDIRAT, [AT_FDCWD, next()?, mode as usize]).map(no_reply)
                }
                FileRequest::MakeLink => {
                    sys::call(nr::SYMLINKAT, [next()?, AT_FDCWD, next()?]).map(no_reply)
                }
                FileRequest::SetMode { mode } => {
                    sys::call(nr::FCHMODAT, [AT_FDCWD, next()?, mode as usize]).map(no_reply)
                }
                FileRequest::Unlink { flags } => {
                    sys::call(nr::UNLINKAT, [AT_FDCWD, next()?, flags as usize]).map(no_reply)
                }
                FileRequest::Rename => {
                    sys::call(nr::RENAMEAT, [AT_FDCWD, next()?, AT_FDCWD, next()?]).map(no_reply)
                }
                FileRequest::ListAttributes => {
                    sys::call(nr::LISTXATTR, [next()?, out, reply.len()])
                }
                FileRequest::GetAttribute => {
                    sys::call(nr::GETXATTR, [next()?, next()?, out, reply.len()])
                }
                FileRequest::SetAttribute => {
                    let [path, name, value] = [next()?, next()?, next()?];
                    let value_length = body.as_ptr_range().end as usize - value - 1;
                    sys::call(nr::SETXATTR, [path, name, value, value_length]).map(no_reply)
                }
                FileRequest::Watch { mask } => {
                    if self.inotify < 0 {
                        self.inotify = sys::call_with_numbers(nr::INOTIFY_INIT, [])? as i32;
                    }
                    let watch = sys::call(
                        nr::INOTIFY_ADD,
                        [self.inotify as usize, next()?, mask as usize],
                    )?;
                    *reply.first_chunk_mut().ok_or(sys::EINVAL)? = (watch as u32).to_ne_bytes();
                    Ok(size_of::<u32>())
                }
                FileRequest::Unwatch { watch } => sys::call_with_numbers(
                    nr::INOTIFY_REMOVE,
                    [self.inotify as usize, watch as usize],
                )
                .map(no_reply),
                FileRequest::WaitForChanges { timeout_ms } => {
                    // The client's socket is polled too, so that the wait ends when the client leaves.
                    let [has_changes, _] =
                        sys::poll([self.inotify, CONTROL_FD], timeout_ms.into())?;
                    if has_changes { sys::read(self.inotify, reply) } else { Ok(0) }
                }
            }
        }
    }
}
