//! Answers the kernel.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};
use std::{fs, io, thread};

use fuser::{
    BsdFileFlags, Errno, FileAttr, FileHandle, FileType, FopenFlags, Generation, INodeNo,
    InitFlags, KernelConfig, LockOwner, OpenAccMode, OpenFlags, Owner, RenameFlags, ReplyAttr,
    ReplyCreate, ReplyData, ReplyDirectory, ReplyEmpty, ReplyEntry, ReplyOpen, ReplyWrite, Request,
    TimeOrNow, WriteFlags,
};
use pinfold_model::{Error, Result, code};
use rustix::fs::OFlags;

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

pub(super) struct Filesystem(pub(super) Arc<Shared>);

pub(super) struct Shared {
    tree: Containers,
    owner: (u32, u32),
    inodes: Mutex<Inodes>,
    files: Mutex<HashMap<u64, Arc<Open>>>,
    folders: Mutex<HashMap<u64, Vec<(String, FileType)>>>,
    room: Room,
    opened: AtomicU64,
    last_error: Mutex<Option<Error>>,
}

/// What must be known of a handle without its lock, which a waiting read holds.
struct Open {
    path: String,
    size: Mutex<Option<u64>>,
    is_released: AtomicBool,
    handle: Mutex<Handle>,
}

/// Works out an answer on a thread. If there is no thread to be had, the reply's drop says EIO.
macro_rules! answer {
    ($filesystem:ident, $reply:ident, |$shared:ident| $work:expr, $value:pat => $success:expr) => {{
        let $shared = $filesystem.0.clone();
        let _ = thread::Builder::new().spawn(move || {
            let work = || $work;
            match work() {
                Ok($value) => $success,
                Err(error) => $reply.error($shared.errno(error)),
            }
        });
    }};
}

impl Shared {
    pub(super) fn new(tree: Containers, owner: (u32, u32)) -> Self {
        let (inodes, files, folders, room, opened, last_error) = Default::default();
        Self { tree, owner, inodes, files, folders, room, opened, last_error }
    }

    fn path(&self, inode: INodeNo) -> Result<String> {
        lock(&self.inodes).path(inode.0).ok_or_else(not_found)
    }

    fn child(&self, parent: INodeNo, name: &OsStr) -> Result<String> {
        // The tree would take it for its own name.
        let name = name.to_str().filter(|name| parent != INodeNo::ROOT || *name != "containers");
        Ok(format!("{}/{}", self.path(parent)?, name.ok_or_else(not_found)?))
    }

    fn attributes(&self, path: &str, inode: Option<INodeNo>) -> Result<FileAttr> {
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

    fn open(&self, path: String, flags: OpenFlags) -> Result<(FileHandle, FopenFlags)> {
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

    fn with<T>(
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
    fn finish(&self, number: FileHandle) {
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

    fn set_mode(&self, path: &str, mode: u32) -> Result<()> {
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

    fn list(&self, path: &str) -> Result<Vec<(String, FileType)>> {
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

    fn errno(&self, error: Error) -> Errno {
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

fn needs_command() -> Error {
    Error::new(
        code::UNSUPPORTED,
        "the mount cannot do that to a file",
        "use a command, through `exec/new`",
    )
}

/// The kernel holds even a killed reader until it is answered, and the library does not pass on its
/// notice of that.
fn has_signal(thread: u32) -> bool {
    let status = fs::read_to_string(format!("/proc/{thread}/status")).unwrap_or_default();
    let mask = |name| {
        let digits = status.lines().find_map(|line| line.strip_prefix(name));
        digits.and_then(|digits| u64::from_str_radix(digits.trim(), 16).ok()).unwrap_or(0)
    };
    (mask("SigPnd:") | mask("ShdPnd:")) & !mask("SigBlk:") != 0
}

impl fuser::Filesystem for Filesystem {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        let _ = config
            .add_capabilities(InitFlags::FUSE_ATOMIC_O_TRUNC | InitFlags::FUSE_PARALLEL_DIROPS);
        Ok(())
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let name = name.to_owned();
        answer!(self, reply, |shared| shared.attributes(&shared.child(parent, &name)?, None),
            found => reply.entry(&Duration::ZERO, &found, Generation(0)));
    }

    fn forget(&self, _: &Request, inode: INodeNo, count: u64) {
        lock(&self.0.inodes).forget(inode.0, count);
    }

    fn getattr(&self, _: &Request, inode: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        answer!(self, reply, |shared| shared.attributes(&shared.path(inode)?, Some(inode)),
            found => reply.attr(&Duration::ZERO, &found));
    }

    fn setattr(
        &self,
        _: &Request,
        inode: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        _: Option<TimeOrNow>,
        _: Option<TimeOrNow>,
        _: Option<SystemTime>,
        handle: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        _: bool,
        reply: ReplyAttr,
    ) {
        let owner = self.0.owner;
        if (uid.unwrap_or(owner.0), gid.unwrap_or(owner.1)) != owner
            || size.is_some() && handle.is_none()
        {
            return reply.error(self.0.errno(needs_command()));
        }
        answer!(self, reply, |shared| {
            if let Some(mode) = mode {
                shared.set_mode(&shared.path(inode)?, mode)?;
            }
            if let Some((size, handle)) = size.zip(handle) {
                shared.with(handle, |handle, tree| handle.resize(tree, size))?;
            }
            shared.attributes(&shared.path(inode)?, Some(inode))
        }, found => reply.attr(&Duration::ZERO, &found));
    }

    fn mkdir(
        &self,
        _: &Request,
        _: INodeNo,
        _: &OsStr,
        _: u32,
        _: u32,
        _: Owner,
        reply: ReplyEntry,
    ) {
        reply.error(self.0.errno(needs_command()));
    }

    fn unlink(&self, _: &Request, _: INodeNo, _: &OsStr, reply: ReplyEmpty) {
        reply.error(self.0.errno(needs_command()));
    }

    fn rmdir(&self, _: &Request, _: INodeNo, _: &OsStr, reply: ReplyEmpty) {
        reply.error(self.0.errno(needs_command()));
    }

    fn rename(
        &self,
        _: &Request,
        _: INodeNo,
        _: &OsStr,
        _: INodeNo,
        _: &OsStr,
        _: RenameFlags,
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        reply.error(self.0.errno(needs_command()));
    }

    fn create(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        _: u32,
        _: u32,
        flags: i32,
        _: bool,
        _: Owner,
        reply: ReplyCreate,
    ) {
        let name = name.to_owned();
        answer!(self, reply, |shared| {
            let path = shared.child(parent, &name)?;
            let Node::Session(id, Part::File(file, _)) = Node::parse(&path)? else { return Err(Access::WRITE.denied()) };
            // A write of nothing at an offset makes the file, and never empties it.
            shared.tree.session(&id)?.write_file(&file, View::Range { offset: 0, length: None }, &[])?;
            Ok((shared.attributes(&path, None)?, shared.open(path, OpenFlags(flags))?))
        }, (made, (handle, how)) => reply.created(&Duration::ZERO, &made, Generation(0), handle, how));
    }

    fn open(&self, _: &Request, inode: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        answer!(self, reply, |shared| shared.open(shared.path(inode)?, flags), (handle, how) => reply.opened(handle, how));
    }

    fn read(
        &self,
        request: &Request,
        _: INodeNo,
        handle: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let (reader, range) = (request.pid(), (offset, size as usize));
        answer!(self, reply, |shared| shared.with(handle, |handle, tree| handle.read(tree, range, &|| has_signal(reader))),
            bytes => reply.data(&bytes));
    }

    fn write(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        offset: u64,
        data: &[u8],
        _: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let data = data.to_vec();
        answer!(self, reply, |shared| shared.with(handle, |handle, tree| handle.write(tree, offset, &data)),
            () => reply.written(data.len() as u32));
    }

    fn flush(&self, _: &Request, _: INodeNo, handle: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        answer!(self, reply, |shared| shared.with(handle, |handle, tree| handle.close(tree, false)), () => reply.ok());
    }

    fn fsync(&self, _: &Request, _: INodeNo, handle: FileHandle, _: bool, reply: ReplyEmpty) {
        answer!(self, reply, |shared| shared.with(handle, |handle, tree| handle.close(tree, false)), () => reply.ok());
    }

    fn release(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        if let Some(open) = lock(&self.0.files).get(&handle.0) {
            open.is_released.store(true, Relaxed);
            *lock(&open.size) = None;
        }
        let shared = self.0.clone();
        if thread::Builder::new().spawn(move || shared.finish(handle)).is_err() {
            self.0.finish(handle);
        }
        reply.ok();
    }

    fn opendir(&self, _: &Request, inode: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        answer!(self, reply, |shared| shared.list(&shared.path(inode)?), names => {
            let number = shared.opened.fetch_add(1, Relaxed);
            lock(&shared.folders).insert(number, names);
            reply.opened(FileHandle(number), FopenFlags::empty());
        });
    }

    fn readdir(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        offset: u64,
        mut reply: ReplyDirectory,
    ) {
        let folders = lock(&self.0.folders);
        let names = (1..).zip(folders.get(&handle.0).into_iter().flatten());
        for (next, (name, kind)) in names.skip(offset as usize) {
            // An entry gets its number when it is looked up.
            if reply.add(INodeNo(u32::MAX.into()), next, *kind, name) {
                break;
            }
        }
        reply.ok();
    }

    fn releasedir(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        reply: ReplyEmpty,
    ) {
        lock(&self.0.folders).remove(&handle.0);
        reply.ok();
    }
}
