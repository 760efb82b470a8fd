//! What a mount remembers between requests: its inodes, its open files and its last error.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::SystemTime;

use fuser::{Errno, FileAttr, FileHandle, FileType, FopenFlags, INodeNo, OpenAccMode, OpenFlags};
use pinfold_model::{Error, Result, code};
use rustix::fs::OFlags;

use super::caller::wants_parts_of;
use super::handle::Handle;
use super::inodes::Inodes;
use super::room::Room;
use crate::files::IS_FOLDER;
use crate::path::{Access, Node, Part, View, not_found};
use crate::{Containers, line, lock};

/// An errno says little, so this file of the mount has the last error in full.
const ERROR_FILE: &str = "/error";
const MAX_HANDLES: usize = 1024;
/// Each open folder holds its listing.
const MAX_OPEN_NAMES: usize = 1_000_000;

pub(super) struct Shared {
    pub(super) tree: Containers,
    pub(super) owner: (u32, u32),
    pub(super) inodes: Mutex<Inodes>,
    pub(super) files: Mutex<HashMap<u64, Arc<Open>>>,
    pub(super) folders: Mutex<HashMap<u64, Vec<(String, FileType)>>>,
    room: Room,
    pub(super) opened: AtomicU64,
    last_error: Mutex<Option<Error>>,
}

/// What must be known of a handle without its lock, which a waiting read holds.
pub(super) struct Open {
    path: String,
    pub(super) size: Mutex<Option<u64>>,
    pub(super) is_released: AtomicBool,
    handle: Mutex<Handle>,
}

impl Shared {
    pub(super) fn new(tree: Containers, owner: (u32, u32)) -> Self {
        let (inodes, files, folders, room, opened, last_error) = Default::default();
        Self { tree, owner, inodes, files, folders, room, opened, last_error }
    }

    pub(super) fn path(&self, inode: INodeNo) -> Result<String> {
        lock(&self.inodes).path(inode.0).ok_or_else(not_found)
    }

    pub(super) fn child(&self, parent: INodeNo, name: &OsStr) -> Result<String> {
        // The tree would take it for its own name.
        let name = name.to_str().filter(|name| parent != INodeNo::ROOT || *name != "containers");
        Ok(format!("{}/{}", self.path(parent)?, name.ok_or_else(not_found)?))
    }

    /// A sandbox's file shows as the folder of its parts to a `thread` that is on its way to one.
    pub(super) fn look_up(&self, parent: INodeNo, name: &OsStr, thread: u32) -> Result<FileAttr> {
        let mut path = self.child(parent, name)?;
        if matches!(Node::parse(&path), Ok(Node::Session(_, Part::File(_, View::Whole))))
            && wants_parts_of(thread, &name.to_string_lossy())
        {
            path += "%2F";
        }
        self.attributes(&path, None)
    }

    pub(super) fn attributes(&self, path: &str, inode: Option<INodeNo>) -> Result<FileAttr> {
        self.await_commands(path);
        let (access, size) = match path {
            ERROR_FILE => (Access::READ, 0),
            _ => self.tree.inspect(&Node::parse(path)?)?,
        };
        // `sendfile` stops at this size, and `fstat` does not say which handle it asks about.
        let size = self
            .opens(|open| open.path == path)
            .iter()
            .rev()
            .find_map(|(_, open)| *lock(&open.size))
            .unwrap_or(size);
        let (kind, perm) = match access {
            Access::FOLDER => {
                (FileType::Directory, if path.contains("/files") { 0o700 } else { 0o500 })
            }
            // One that is only written must still open for reading its answer.
            _ => (FileType::RegularFile, if access.write { 0o600 } else { 0o400 }),
        };
        let (now, (uid, gid)) = (SystemTime::now(), self.owner);
        Ok(FileAttr {
            ino: inode.unwrap_or_else(|| INodeNo(lock(&self.inodes).remember(path))),
            size,
            blocks: size.div_ceil(512),
            atime: now,
            mtime: now,
            ctime: now,
            crtime: now,
            kind,
            perm,
            nlink: 1,
            uid,
            gid,
            rdev: 0,
            blksize: 1 << 17,
            flags: 0,
        })
    }

    pub(super) fn open(&self, path: String, flags: OpenFlags) -> Result<(FileHandle, FopenFlags)> {
        if lock(&self.files).len() >= MAX_HANDLES {
            let message = format!("the mount has {MAX_HANDLES} open files");
            return Err(Error::new(code::TOO_MANY_REQUESTS, message, "close some"));
        }
        let mode = flags.acc_mode();
        let wanted =
            Access { read: mode != OpenAccMode::O_WRONLY, write: mode != OpenAccMode::O_RDONLY };
        let handle = match &*path {
            ERROR_FILE => Handle::of_text(line(&*lock(&self.last_error)), self.room.share()),
            _ => Handle::open(
                &self.tree,
                path.clone(),
                wanted,
                OFlags::from_bits_retain(flags.0 as u32),
                self.room.share(),
            )?,
        };
        let mut how = FopenFlags::FOPEN_DIRECT_IO;
        how.set(FopenFlags::FOPEN_NONSEEKABLE | FopenFlags::FOPEN_STREAM, !handle.is_seekable());
        // Closing a copy of a descriptor must not wait for a read of it.
        how.set(FopenFlags::FOPEN_NOFLUSH, !wanted.write);
        let number = self.opened.fetch_add(1, Relaxed);
        let (size, is_released) = (Mutex::new(handle.size()), AtomicBool::new(false));
        let open = Open { path, size, is_released, handle: Mutex::new(handle) };
        lock(&self.files).insert(number, Arc::new(open));
        Ok((FileHandle(number), how))
    }

    pub(super) fn with<T>(
        &self,
        handle: FileHandle,
        work: impl FnOnce(&mut Handle, &Containers) -> Result<T>,
    ) -> Result<T> {
        let open = lock(&self.files).get(&handle.0).cloned().ok_or_else(not_found)?;
        let mut handle = lock(&open.handle);
        let done = work(&mut handle, &self.tree);
        *lock(&open.size) = handle.size();
        done
    }

    /// Oldest first.
    fn opens(&self, is_wanted: impl Fn(&Open) -> bool) -> Vec<(FileHandle, Arc<Open>)> {
        let mut found: Vec<_> = lock(&self.files)
            .iter()
            .filter(|(_, open)| is_wanted(open))
            .map(|(number, open)| (FileHandle(*number), open.clone()))
            .collect();
        found.sort_by_key(|(number, _)| number.0);
        found
    }

    /// The last close. Nobody waits for it, so only `error` tells of a failure.
    pub(super) fn finish(&self, number: FileHandle) {
        let _ = self.with(number, |handle, tree| {
            Ok(handle.close(tree, true).map_err(|error| self.errno(error)))
        });
        lock(&self.files).remove(&number.0);
    }

    /// The kernel does not wait for a release, and a writer's next step may look for the command it sent.
    fn await_commands(&self, path: &str) {
        for (number, open) in &self.opens(|open| open.is_released.load(Relaxed)) {
            if open
                .path
                .strip_suffix("/exec/new")
                .is_some_and(|session| path == ERROR_FILE || path.starts_with(session))
            {
                self.finish(*number);
            }
        }
    }

    pub(super) fn set_mode(&self, path: &str, mode: u32) -> Result<()> {
        let Node::Session(id, Part::File(file, View::Whole)) = Node::parse(path)? else {
            return Err(Access::WRITE.denied());
        };
        // `cp -p` sets the mode before it closes, and the new mode may forbid the save.
        for (number, _) in self.opens(|open| open.path == path) {
            let save = self.with(number, |handle, tree| Ok(handle.close(tree, false)));
            save.unwrap_or(Ok(()))?;
        }
        self.tree.session(&id)?.writable_files()?.set_mode(&file, mode & 0o777)
    }

    pub(super) fn list(&self, path: &str) -> Result<Vec<(String, FileType)>> {
        if lock(&self.folders).values().map(Vec::len).sum::<usize>() > MAX_OPEN_NAMES {
            return Err(Error::new(
                code::TOO_MANY_REQUESTS,
                "the mount has too many open folders",
                "close some",
            ));
        }
        let mut names = self.tree.list(path)?;
        names.extend(path.is_empty().then(|| ERROR_FILE[1..].to_owned()));
        let kind =
            |name: &str| match Node::parse(&format!("{path}/{name}")).map(|node| node.access()) {
                Ok(Access::FOLDER) => FileType::Directory,
                _ => FileType::RegularFile,
            };
        let dots = [".", ".."].map(|name| (name.to_owned(), FileType::Directory));
        // The kernel takes no longer name.
        let names = names.into_iter().filter(|name| name.len() <= 1024);
        Ok(dots.into_iter().chain(names.map(|name| (name.clone(), kind(&name)))).collect())
    }

    pub(super) fn errno(&self, error: Error) -> Errno {
        let errno = match error.code.as_str() {
            code::FILE_NOT_FOUND
            | code::NO_SUCH_COMMAND
            | code::PROVIDER_NOT_FOUND
            | code::SESSION_NOT_FOUND => Errno::ENOENT,
            code::POLICY_DENIED if error.message.contains("max_file_size_bytes") => Errno::EFBIG,
            code::AUTH_FAILED | code::AUTH_REQUIRED | code::FILE_DENIED | code::POLICY_DENIED => {
                Errno::EACCES
            }
            code::BUDGET_EXCEEDED | code::COST_LIMIT | code::INSUFFICIENT_CREDITS => Errno::EDQUOT,
            code::CONCURRENCY_EXCEEDED
            | code::NOT_READY
            | code::RATE_LIMITED
            | code::TOO_MANY_REQUESTS => Errno::EAGAIN,
            code::FILE_CONFLICT if error.message == IS_FOLDER => Errno::EISDIR,
            code::FILE_CONFLICT
            | code::INVALID_JOB
            | code::INVALID_PATH
            | code::INVALID_REQUEST
            | code::LIMIT_OUT_OF_RANGE
            | code::NO_COMMAND => Errno::EINVAL,
            code::BODY_TOO_LARGE => Errno::EFBIG,
            code::CANCELLED if error.message.contains("signal") => return Errno::EINTR,
            code::DISK_FULL => Errno::ENOSPC,
            code::IDEMPOTENCY_CONFLICT => Errno::EEXIST,
            code::UNSUPPORTED => Errno::EOPNOTSUPP,
            _ => Errno::EIO,
        };
        *lock(&self.last_error) = Some(error);
        errno
    }
}
