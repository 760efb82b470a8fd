//! The outside end of a file agent, which makes file system calls inside a sandbox.
//!
//! The job can kill or stop the agent, and shares its user, so no reply is trusted.

use std::ffi::OsString;
use std::io::{self, ErrorKind, Read};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::Duration;

use rustix::fs::inotify::{ReadFlags, WatchFlags};
use rustix::fs::{AtFlags, FileType, OFlags, StatxAttributes};

use crate::channel;
use crate::wire::file::{self, FileReply, FileRequest};

const REPLY_TIMEOUT: Duration = Duration::from_secs(60);
/// The slowest disk that [`FileAgent::overwrite`] waits for.
const MIN_COPY_BYTES_PER_SECOND: u64 = 1 << 20;
const MAX_COPY_TIME: Duration = Duration::from_secs(900);

/// A connection to a file agent. An error with an OS code comes from the system call. Any other means that the agent
/// is gone.
pub struct FileAgent(UnixStream);

#[derive(Debug, Clone, Copy)]
pub struct FileStat {
    pub kind: FileType,
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    pub size: u64,
    pub modified_unix: i64,
    pub is_mount_point: bool,
    /// How many hard links it has.
    pub links: u32,
    /// Its device and inode numbers.
    pub identity: (u64, u64),
}

/// What inotify says of one name in a watched folder.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct FileChange {
    pub watch: u32,
    pub what: ReadFlags,
    /// The same in both halves of a rename.
    pub cookie: u32,
    /// Empty for the folder itself.
    pub name: OsString,
}

impl FileAgent {
    /// The most that one read or write moves.
    pub const CHUNK_BYTES: usize = file::CHUNK_BYTES;

    /// `socket` is from [`Sandbox::serve_files`](crate::Sandbox::serve_files).
    pub fn new(socket: OwnedFd) -> io::Result<Self> {
        let socket = UnixStream::from(socket);
        socket.set_read_timeout(Some(REPLY_TIMEOUT))?;
        socket.set_write_timeout(Some(REPLY_TIMEOUT))?;
        Ok(Self(socket))
    }

    /// The agent has one file open at a time. It never waits for the other end of a pipe.
    pub fn open(&mut self, path: &Path, flags: OFlags, mode: u32) -> io::Result<FileStat> {
        let flags = flags | OFlags::NONBLOCK | OFlags::NOCTTY;
        self.call_with_paths(
            FileRequest::Open { flags: flags.bits(), mode, is_draft: 0 },
            &[path],
        )?;
        self.stat_open()
    }

    /// Makes and opens a file, which the agent removes if it still has this name when the socket closes.
    pub fn open_draft(&mut self, path: &Path, access: OFlags, mode: u32) -> io::Result<()> {
        let flags = (access | OFlags::CREATE | OFlags::EXCL).bits();
        self.call_with_paths(FileRequest::Open { flags, mode, is_draft: 1 }, &[path]).map(drop)
    }

    /// Moves the open file's contents into the existing file `path`: at `offset`, or else in place of all that it holds.
    /// If there is no room, that file stays as it was.
    pub fn overwrite(&mut self, path: &Path, offset: Option<u64>) -> io::Result<()> {
        let copy_time = Duration::from_secs(self.stat_open()?.size / MIN_COPY_BYTES_PER_SECOND);
        let start = offset.unwrap_or(0).min(i64::MAX as u64);
        let request = FileRequest::Overwrite {
            offset_low: start as u32,
            offset_high: (start >> 32) as u32,
            truncates: offset.is_none().into(),
        };
        self.0.set_read_timeout(Some(REPLY_TIMEOUT + copy_time.min(MAX_COPY_TIME)))?;
        let copied = self.call_with_paths(request, &[path]);
        self.0.set_read_timeout(Some(REPLY_TIMEOUT))?;
        copied.map(drop)
    }

    /// Gives away the open file.
    pub fn set_owner(&mut self, uid: u32, gid: u32) -> io::Result<()> {
        self.call(FileRequest::SetOwner { uid, gid }, &[]).map(drop)
    }

    pub fn stat_open(&mut self) -> io::Result<FileStat> {
        self.stat("".as_ref(), AtFlags::EMPTY_PATH)
    }

    pub fn read(&mut self, offset: u64, length: u64) -> io::Result<Vec<u8>> {
        let length = length.min(file::CHUNK_BYTES as u64) as u32;
        let mut bytes = self.call(
            FileRequest::Read {
                offset_low: offset as u32,
                offset_high: (offset >> 32) as u32,
                length,
            },
            &[],
        )?;
        bytes.truncate(length as usize);
        Ok(bytes)
    }

    pub fn write(&mut self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.call(
            FileRequest::Write { offset_low: offset as u32, offset_high: (offset >> 32) as u32 },
            bytes,
        )
        .map(drop)
    }

    /// Some more names in the open folder, or `None` after the last.
    pub fn names(&mut self) -> io::Result<Option<Vec<OsString>>> {
        let entries = self.call(FileRequest::ListEntries, &[])?;
        let names = file::entry_names(&entries)
            .filter(is_plain_name)
            .map(|name| OsString::from_vec(name.into()));
        Ok((!entries.is_empty()).then(|| names.collect()))
    }

    pub fn stat(&mut self, path: &Path, flags: AtFlags) -> io::Result<FileStat> {
        let reply = self.call_with_paths(FileRequest::Stat { flags: flags.bits() }, &[path])?;
        let statx: [u8; file::STAT_BYTES] = reply.try_into().map_err(|_| agent_gone_error())?;
        // The offsets are those of `struct statx`.
        let word = |at: usize| u32::from_ne_bytes(statx.as_chunks().0[at / 4]);
        let long = |at: usize| u64::from_ne_bytes(statx.as_chunks().0[at / 8]);
        let mode = u32::from(u16::from_ne_bytes([statx[28], statx[29]]));
        Ok(FileStat {
            kind: FileType::from_raw_mode(mode),
            mode: mode & 0o7777,
            uid: word(20),
            gid: word(24),
            size: long(40),
            modified_unix: long(112) as i64,
            is_mount_point: long(8) & StatxAttributes::MOUNT_ROOT.bits() != 0,
            links: word(16),
            identity: (long(136), long(32)),
        })
    }

    pub fn read_link(&mut self, path: &Path) -> io::Result<PathBuf> {
        let mut target = self.call_with_paths(FileRequest::ReadLink, &[path])?;
        target.truncate(libc::PATH_MAX as usize);
        Ok(OsString::from_vec(target).into())
    }

    pub fn make_folder(&mut self, path: &Path) -> io::Result<()> {
        self.call_with_paths(FileRequest::MakeFolder { mode: 0o777 }, &[path]).map(drop)
    }

    pub fn make_link(&mut self, path: &Path, target: &Path) -> io::Result<()> {
        self.call_with_paths(FileRequest::MakeLink, &[target, path]).map(drop)
    }

    pub fn make_hard_link(&mut self, path: &Path, original: &Path) -> io::Result<()> {
        self.call_with_paths(FileRequest::MakeHardLink, &[original, path]).map(drop)
    }

    pub fn set_mode(&mut self, path: &Path, mode: u32) -> io::Result<()> {
        self.call_with_paths(FileRequest::SetMode { mode }, &[path]).map(drop)
    }

    pub fn unlink(&mut self, path: &Path, flags: AtFlags) -> io::Result<()> {
        self.call_with_paths(FileRequest::Unlink { flags: flags.bits() }, &[path]).map(drop)
    }

    pub fn rename(&mut self, from: &Path, to: &Path) -> io::Result<()> {
        self.call_with_paths(FileRequest::Rename, &[from, to]).map(drop)
    }

    /// Of the file's extended attributes, those that are UTF-8.
    pub fn attribute_names(&mut self, path: &Path) -> io::Result<Vec<String>> {
        let names = self.call_with_paths(FileRequest::ListAttributes, &[path])?;
        let names = names.split(|byte| *byte == 0).filter(|name| !name.is_empty());
        Ok(names.filter_map(|name| String::from_utf8(name.into()).ok()).collect())
    }

    pub fn attribute(&mut self, path: &Path, name: &str) -> io::Result<Vec<u8>> {
        self.call_with_paths(FileRequest::GetAttribute, &[path, name.as_ref()])
    }

    pub fn set_attribute(&mut self, path: &Path, name: &str, value: &[u8]) -> io::Result<()> {
        let body = [&join_paths(&[path, name.as_ref()])?, value, &[0]].concat();
        self.call(FileRequest::SetAttribute, &body).map(drop)
    }

    pub fn remove_attribute(&mut self, path: &Path, name: &str) -> io::Result<()> {
        self.call_with_paths(FileRequest::RemoveAttribute, &[path, name.as_ref()]).map(drop)
    }

    /// Adds an inotify watch, and gives its number.
    pub fn watch(&mut self, path: &Path, flags: WatchFlags) -> io::Result<u32> {
        let reply = self.call_with_paths(FileRequest::Watch { mask: flags.bits() }, &[path])?;
        reply.try_into().map(u32::from_ne_bytes).map_err(|_| agent_gone_error())
    }

    pub fn unwatch(&mut self, watch: u32) -> io::Result<()> {
        self.call(FileRequest::Unwatch { watch }, &[]).map(drop)
    }

    /// The changes that the watches have seen. It is empty if none came within `timeout`.
    pub fn notifications(&mut self, timeout: Duration) -> io::Result<Vec<FileChange>> {
        self.request_notifications(timeout.min(REPLY_TIMEOUT / 2))?;
        self.receive_notifications()
    }

    /// The agent becomes readable when it has some, or after `timeout`. It takes no other request until then.
    pub fn request_notifications(&mut self, timeout: Duration) -> io::Result<()> {
        let timeout_ms = u32::try_from(timeout.as_millis()).unwrap_or(u32::MAX);
        self.send(FileRequest::WaitForChanges { timeout_ms }, &[])
    }

    pub fn receive_notifications(&mut self) -> io::Result<Vec<FileChange>> {
        Ok(parse_changes(&self.receive()?).collect())
    }

    fn call_with_paths(&mut self, request: FileRequest, paths: &[&Path]) -> io::Result<Vec<u8>> {
        self.call(request, &join_paths(paths)?)
    }

    fn call(&mut self, request: FileRequest, body: &[u8]) -> io::Result<Vec<u8>> {
        self.send(request, body)?;
        self.receive()
    }

    fn send(&mut self, request: FileRequest, body: &[u8]) -> io::Result<()> {
        channel::send(self.0.as_fd(), request, &[], body)
            .map_err(|error| self.give_up(error.into()))
    }

    fn receive(&mut self) -> io::Result<Vec<u8>> {
        match self.read_reply() {
            Ok((FileReply::Done { errno: 0 }, reply)) => Ok(reply),
            Ok((FileReply::Done { errno }, _)) => Err(io::Error::from_raw_os_error(errno as i32)),
            Err(error) => Err(self.give_up(error)),
        }
    }

    fn give_up(&self, error: io::Error) -> io::Error {
        tracing::debug!(%error, "lost the file agent");
        // A late reply must not be taken for the next call's.
        let _ = self.0.shutdown(std::net::Shutdown::Both);
        agent_gone_error()
    }

    fn read_reply(&mut self) -> io::Result<(FileReply, Vec<u8>)> {
        let (header, _) = channel::receive(self.0.as_fd())?;
        let reply = FileReply::decode(header).ok_or(ErrorKind::InvalidData)?;
        if header.length as usize > file::CHUNK_BYTES {
            return Err(ErrorKind::InvalidData.into());
        }
        let mut reply_body = vec![0; header.length as usize];
        self.0.read_exact(&mut reply_body)?;
        Ok((reply, reply_body))
    }
}

impl AsFd for FileAgent {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// Ends each path with a NUL.
fn join_paths(paths: &[&Path]) -> io::Result<Vec<u8>> {
    let mut body = Vec::new();
    for path in paths {
        let bytes = path.as_os_str().as_bytes();
        if bytes.contains(&0) {
            return Err(rustix::io::Errno::INVAL.into());
        }
        body.extend(bytes);
        body.push(0);
    }
    Ok(body)
}

/// Whether `name` can only mean an entry of the folder that it was found in.
fn is_plain_name(name: &&[u8]) -> bool {
    !matches!(*name, b"" | b"." | b"..") && !name.contains(&b'/')
}

/// Parses a run of `inotify_event`, up to the first that is malformed.
fn parse_changes(mut events: &[u8]) -> impl Iterator<Item = FileChange> {
    std::iter::from_fn(move || {
        let (head, rest) = events.split_first_chunk::<16>()?;
        let [watch, mask, cookie, name_length] =
            std::array::from_fn(|index| u32::from_ne_bytes(head.as_chunks().0[index]));
        let (padded_name, rest) = rest.split_at_checked(name_length as usize)?;
        events = rest;
        let name = padded_name.split(|byte| *byte == 0).next()?;
        if !name.is_empty() && !is_plain_name(&name) {
            return None;
        }
        let what = ReadFlags::from_bits_retain(mask);
        Some(FileChange { watch, what, cookie, name: OsString::from_vec(name.into()) })
    })
}

fn agent_gone_error() -> io::Error {
    ErrorKind::ConnectionAborted.into()
}

#[cfg(test)]
mod fuzz {
    use std::io::Write;

    use super::*;
    use crate::wire::Header;

    fn agent_that_says(replies: &[u8]) -> (FileAgent, UnixStream) {
        let (ours, mut theirs) = UnixStream::pair().unwrap();
        theirs.write_all(replies).and(theirs.shutdown(std::net::Shutdown::Write)).unwrap();
        (FileAgent(ours), theirs)
    }

    #[test]
    fn replies() {
        let reply = |body: &[u8]| {
            let header = Header::from(FileReply::Done { errno: 0 }).with_length(body.len());
            [&header.encode(), body].concat()
        };
        let entry = reply(&[&[0; 16][..], &24u16.to_ne_bytes(), b"\x08name\0"].concat());
        let change = reply(&[&[0; 12][..], &4u32.to_ne_bytes(), b"new\0"].concat());
        let upward = reply(&[&[0; 12][..], &2u32.to_ne_bytes(), b".."].concat());
        assert_eq!(agent_that_says(&entry).0.names().unwrap(), Some(vec!["name".into()]));
        pinfold_testing::fuzz(&[entry, change, upward, reply(&[1; file::STAT_BYTES])], |bytes| {
            let names = agent_that_says(bytes).0.names().ok().flatten().unwrap_or_default();
            assert!(names.iter().all(|name| Path::new(name).file_name() == Some(name)));
            let changes =
                agent_that_says(bytes).0.notifications(Duration::ZERO).unwrap_or_default();
            let is_plain_name =
                |name: &OsString| name.is_empty() || Path::new(name).file_name() == Some(name);
            assert!(changes.iter().all(|change| is_plain_name(&change.name)));
            assert!(agent_that_says(bytes).0.read(0, 8).unwrap_or_default().len() <= 8);
            let _ = agent_that_says(bytes).0.stat_open();
        });
    }
}
