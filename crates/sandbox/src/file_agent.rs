//! The outside end of a file agent, which makes file system calls inside a sandbox.
//!
//! The job can kill or stop the agent, and shares its user, so no reply is trusted.

use std::ffi::OsString;
use std::io::{self, ErrorKind, Read};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::Duration;

use rustix::fs::inotify::{ReadFlags, WatchFlags};
use rustix::fs::{AtFlags, FileType, OFlags, StatxAttributes};

use crate::channel;
use crate::wire::{Header, file};

const TIMEOUT: Duration = Duration::from_secs(60);

/// An error with an OS code is the call's own. Any other means that the agent is gone.
pub struct FileAgent(UnixStream);

#[derive(Debug, Clone, Copy)]
pub struct Stat {
    pub kind: FileType,
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    pub size: u64,
    pub modified_unix: i64,
    pub is_mount_point: bool,
}

/// What inotify says of one name in a watched folder.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Notification {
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
        socket.set_read_timeout(Some(TIMEOUT))?;
        socket.set_write_timeout(Some(TIMEOUT))?;
        Ok(Self(socket))
    }

    /// The agent has one file open at a time. It never waits for the other end of a pipe.
    pub fn open(&mut self, path: &Path, flags: OFlags, mode: u32) -> io::Result<Stat> {
        let flags = flags | OFlags::NONBLOCK | OFlags::NOCTTY;
        self.on_paths(file::OPEN, [flags.bits(), mode, 0], &[path])?;
        self.stat_open()
    }

    /// Makes and opens a file, which the agent removes if it still has this name when the socket closes.
    pub fn open_draft(&mut self, path: &Path) -> io::Result<()> {
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL;
        self.on_paths(file::OPEN, [flags.bits(), 0o666, 1], &[path]).map(drop)
    }

    pub fn stat_open(&mut self) -> io::Result<Stat> {
        self.stat("".as_ref(), AtFlags::EMPTY_PATH)
    }

    pub fn read(&mut self, offset: u64, length: u64) -> io::Result<Vec<u8>> {
        let length = length.min(file::CHUNK_BYTES as u64) as u32;
        let mut bytes =
            self.call(file::READ, [offset as u32, (offset >> 32) as u32, length], &[])?;
        bytes.truncate(length as usize);
        Ok(bytes)
    }

    pub fn write(&mut self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.call(file::WRITE, [offset as u32, (offset >> 32) as u32, 0], bytes).map(drop)
    }

    /// Some more names in the open folder, or `None` after the last.
    pub fn names(&mut self) -> io::Result<Option<Vec<OsString>>> {
        let entries = self.call(file::ENTRIES, [0; 3], &[])?;
        let names =
            file::names(&entries).filter(is_plain).map(|name| OsString::from_vec(name.into()));
        Ok((!entries.is_empty()).then(|| names.collect()))
    }

    pub fn stat(&mut self, path: &Path, flags: AtFlags) -> io::Result<Stat> {
        let reply = self.on_paths(file::STAT, [flags.bits(), 0, 0], &[path])?;
        let statx: [u8; file::STAT_BYTES] = reply.try_into().map_err(gone)?;
        let word = |at: usize| u32::from_ne_bytes(statx.as_chunks().0[at / 4]);
        let long = |at: usize| u64::from_ne_bytes(statx.as_chunks().0[at / 8]);
        let mode = u32::from(u16::from_ne_bytes([statx[28], statx[29]]));
        Ok(Stat {
            kind: FileType::from_raw_mode(mode),
            mode: mode & 0o7777,
            uid: word(20),
            gid: word(24),
            size: long(40),
            modified_unix: long(112) as i64,
            is_mount_point: long(8) & StatxAttributes::MOUNT_ROOT.bits() != 0,
        })
    }

    pub fn read_link(&mut self, path: &Path) -> io::Result<PathBuf> {
        let mut target = self.on_paths(file::READ_LINK, [0; 3], &[path])?;
        target.truncate(libc::PATH_MAX as usize);
        Ok(OsString::from_vec(target).into())
    }

    pub fn make_folder(&mut self, path: &Path) -> io::Result<()> {
        self.on_paths(file::MAKE_FOLDER, [0o777, 0, 0], &[path]).map(drop)
    }

    pub fn make_link(&mut self, path: &Path, target: &Path) -> io::Result<()> {
        self.on_paths(file::MAKE_LINK, [0; 3], &[target, path]).map(drop)
    }

    pub fn set_mode(&mut self, path: &Path, mode: u32) -> io::Result<()> {
        self.on_paths(file::SET_MODE, [mode, 0, 0], &[path]).map(drop)
    }

    pub fn unlink(&mut self, path: &Path, flags: AtFlags) -> io::Result<()> {
        self.on_paths(file::UNLINK, [flags.bits(), 0, 0], &[path]).map(drop)
    }

    pub fn rename(&mut self, from: &Path, to: &Path) -> io::Result<()> {
        self.on_paths(file::RENAME, [0; 3], &[from, to]).map(drop)
    }

    /// Of the file's extended attributes, those that are UTF-8.
    pub fn attribute_names(&mut self, path: &Path) -> io::Result<Vec<String>> {
        let names = self.on_paths(file::ATTRIBUTE_NAMES, [0; 3], &[path])?;
        let names = names.split(|byte| *byte == 0).filter(|name| !name.is_empty());
        Ok(names.filter_map(|name| String::from_utf8(name.into()).ok()).collect())
    }

    pub fn attribute(&mut self, path: &Path, name: &str) -> io::Result<Vec<u8>> {
        self.on_paths(file::GET_ATTRIBUTE, [0; 3], &[path, name.as_ref()])
    }

    pub fn set_attribute(&mut self, path: &Path, name: &str, value: &str) -> io::Result<()> {
        self.on_paths(file::SET_ATTRIBUTE, [0; 3], &[path, name.as_ref(), value.as_ref()]).map(drop)
    }

    /// Gives the watch's number.
    pub fn watch(&mut self, path: &Path, flags: WatchFlags) -> io::Result<u32> {
        let reply = self.on_paths(file::WATCH, [flags.bits(), 0, 0], &[path])?;
        reply.try_into().map(u32::from_ne_bytes).map_err(gone)
    }

    pub fn unwatch(&mut self, watch: u32) -> io::Result<()> {
        self.call(file::UNWATCH, [watch, 0, 0], &[]).map(drop)
    }

    /// Empty if none came within `timeout`.
    pub fn notifications(&mut self, timeout: Duration) -> io::Result<Vec<Notification>> {
        let millis = timeout.min(TIMEOUT / 2).as_millis() as u32;
        Ok(notifications(&self.call(file::CHANGES, [millis, 0, 0], &[])?).collect())
    }

    fn on_paths(&mut self, kind: u32, values: [u32; 3], paths: &[&Path]) -> io::Result<Vec<u8>> {
        let paths = paths.iter().map(|path| path.as_os_str().as_bytes());
        if paths.clone().any(|path| path.contains(&0)) {
            return Err(rustix::io::Errno::INVAL.into());
        }
        self.call(kind, values, &paths.flat_map(|path| [path, &[0]].concat()).collect::<Vec<_>>())
    }

    fn call(&mut self, kind: u32, [a, b, c]: [u32; 3], body: &[u8]) -> io::Result<Vec<u8>> {
        let mut exchange = || {
            channel::send(self.0.as_fd(), Header::with(kind, [a, b, c]), &[], body).ok()?;
            let (header, _) = channel::receive(self.0.as_fd()).ok()?;
            let length = Some(header.length as usize).filter(|n| *n <= file::CHUNK_BYTES)?;
            let mut reply = vec![0; length];
            self.0.read_exact(&mut reply).ok().map(|()| (header.values[0], reply))
        };
        match exchange() {
            Some((0, reply)) => Ok(reply),
            Some((errno, _)) => Err(io::Error::from_raw_os_error(errno as i32)),
            // A late reply must not be taken for the next call's.
            None => Err(gone(self.0.shutdown(std::net::Shutdown::Both))),
        }
    }
}

fn is_plain(name: &&[u8]) -> bool {
    !matches!(*name, b"" | b"." | b"..") && !name.contains(&b'/')
}

/// Up to the first that is malformed.
fn notifications(mut events: &[u8]) -> impl Iterator<Item = Notification> {
    std::iter::from_fn(move || {
        let (head, rest) = events.split_first_chunk::<16>()?;
        let word = |index: usize| u32::from_ne_bytes(head.as_chunks().0[index]);
        let (padded, rest) = rest.split_at_checked(word(3) as usize)?;
        events = rest;
        let name = padded.split(|byte| *byte == 0).next()?;
        let name = Some(name).filter(|name| name.is_empty() || is_plain(name))?;
        let (what, name) = (ReadFlags::from_bits_retain(word(1)), OsString::from_vec(name.into()));
        Some(Notification { watch: word(0), what, cookie: word(2), name })
    })
}

fn gone<T>(_: T) -> io::Error {
    ErrorKind::ConnectionAborted.into()
}

#[cfg(test)]
mod fuzz {
    use std::io::Write;

    use super::*;

    fn agent_that_says(replies: &[u8]) -> (FileAgent, UnixStream) {
        let (ours, mut theirs) = UnixStream::pair().unwrap();
        theirs.write_all(replies).and(theirs.shutdown(std::net::Shutdown::Write)).unwrap();
        (FileAgent(ours), theirs)
    }

    #[test]
    fn replies() {
        let reply = |body: &[u8]| {
            let header = Header { length: body.len() as u32, ..Header::new(file::DONE, 0, 0) };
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
            let is_plain =
                |name: &OsString| name.is_empty() || Path::new(name).file_name() == Some(name);
            assert!(changes.iter().all(|change| is_plain(&change.name)));
            assert!(agent_that_says(bytes).0.read(0, 8).unwrap_or_default().len() <= 8);
            let _ = agent_that_says(bytes).0.stat_open();
        });
    }
}
