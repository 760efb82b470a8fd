//! Translates each of the kernel's requests into calls on the tree and its open files.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, IoSlice, Result};
use std::mem::MaybeUninit;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use fuser::{
    BsdFileFlags, FileAttr, FileHandle, FileType as Kind, Filesystem, FopenFlags, Generation,
    INodeNo, InitFlags, KernelConfig, LockOwner, OpenFlags, Owner, RenameFlags, ReplyAttr,
    ReplyCreate, ReplyData, ReplyDirectory, ReplyEmpty, ReplyEntry, ReplyLock, ReplyOpen,
    ReplyStatfs, ReplyWrite, ReplyXattr, Request, RequestId, TimeOrNow, WriteFlags,
};
use parking_lot::Mutex;
use rustix::fs::{self, AtFlags, FallocateFlags, FileType, OFlags, RawDir, SeekFrom, XattrFlags};
use rustix::io::{Errno, ReadWriteFlags, pwritev2};

use crate::descriptors::path_of;
use crate::locks::{Lock, LockFamily, LockRequest, Locks};
use crate::nodes::open_child;
use crate::shared_memory::is_shared_memory;
use crate::tree::{Changes, Entry, Tree};

/// How long the kernel may trust a name, or a folder's attributes. The host can change them at any moment, so this
/// only spares a busy program most of the requests for the folders in its paths.
const BRIEFLY: Duration = Duration::from_millis(1);
const MAX_WRITE_BYTES: u32 = 1 << 20;
const MAX_ATTRIBUTE_BYTES: usize = 64 << 10;
/// Other extended attributes give rights, as capabilities and ACLs do, or name the host's users.
const USER_ATTRIBUTES: &[u8] = b"user.";

pub(crate) struct FuseHandler {
    pub(crate) tree: Arc<Mutex<Tree>>,
    pub(crate) locks: Arc<Locks>,
}

/// Replies with `$success` or with the error.
macro_rules! answer {
    ($reply:ident, $result:expr, $value:pat => $success:expr) => {{
        let result: Result<_> = $result;
        match result {
            Ok($value) => $success,
            Err(error) => $reply.error(error.into()),
        }
    }};
}

impl FuseHandler {
    fn find(&self, inode: INodeNo) -> Result<Arc<File>> {
        self.tree.lock().nodes.find(inode.0)
    }

    fn open_file(&self, inode: INodeNo, handle: FileHandle) -> Result<Arc<File>> {
        self.tree.lock().nodes.open_file(inode.0, handle.0)
    }

    fn open_node(&self, inode: INodeNo, flags: OpenFlags, reply: ReplyOpen) {
        let opened = self.tree.lock().open(inode.0, open_flags(flags.0));
        // With no flags, the kernel drops the pages that it has of the file.
        answer!(reply, opened, handle => reply.opened(FileHandle(handle), FopenFlags::empty()));
    }

    fn sync(&self, inode: INodeNo, handle: FileHandle, only_data: bool, reply: ReplyEmpty) {
        let sync = |file: Arc<File>| if only_data { file.sync_data() } else { file.sync_all() };
        answer!(reply, self.open_file(inode, handle).and_then(sync), () => reply.ok());
    }

    /// Gives the request for a record lock.
    fn lock_request(
        &self,
        caller: &Request,
        inode: INodeNo,
        handle: FileHandle,
        owner: LockOwner,
        lock: Lock,
    ) -> Result<LockRequest> {
        let file = self.open_file(inode, handle)?;
        let is_mapped = self.tree.lock().nodes.names(inode.0).any(is_shared_memory);
        let family = if is_mapped { LockFamily::SharedMemory } else { LockFamily::Record };
        let id = caller.request_id();
        Ok(LockRequest { id, family, node: inode.0, owner: owner.0, handle: handle.0, file, lock })
    }

    /// Runs `work` with a path for the file, if the job may use the attribute.
    fn with_attribute<T>(
        &self,
        inode: INodeNo,
        name: &OsStr,
        otherwise: Errno,
        work: impl FnOnce(&Path) -> rustix::io::Result<T>,
    ) -> Result<T> {
        if !name.as_bytes().starts_with(USER_ATTRIBUTES) {
            return Err(otherwise.into());
        }
        let file = self.find(inode)?;
        Ok(work(&path_of(&file))?)
    }
}

impl Filesystem for FuseHandler {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> Result<()> {
        // The kernel is to drop a file's pages when the host changes it, and to pass locks on. It need not
        // clear set-id bits on a write, since the host does.
        let needed = InitFlags::FUSE_AUTO_INVAL_DATA
            | InitFlags::FUSE_POSIX_LOCKS
            | InitFlags::FUSE_FLOCK_LOCKS
            | InitFlags::FUSE_HANDLE_KILLPRIV_V2;
        config.add_capabilities(needed).map_err(|_| Errno::OPNOTSUPP)?;
        // This only makes the mount faster, so a kernel may refuse it.
        let _ = config.set_max_write(MAX_WRITE_BYTES);
        Ok(())
    }

    fn interrupt(&self, _: &Request, id: RequestId) -> std::result::Result<(), fuser::Errno> {
        self.locks.interrupt(id);
        Ok(())
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let found = self.tree.lock().look_up((parent.0, name));
        reply_with_entry(found, reply);
    }

    fn forget(&self, _: &Request, inode: INodeNo, lookups: u64) {
        self.tree.lock().nodes.forget(inode.0, lookups);
    }

    fn getattr(&self, _: &Request, inode: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let found = self.tree.lock().attributes(inode.0);
        answer!(reply, found, attributes => reply.attr(&lifetime(&attributes), &attributes));
    }

    fn setattr(
        &self,
        _: &Request,
        inode: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        accessed: Option<TimeOrNow>,
        modified: Option<TimeOrNow>,
        _: Option<SystemTime>,
        handle: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        _: bool,
        reply: ReplyAttr,
    ) {
        let handle = handle.map(|handle| handle.0);
        let changes = Changes { mode, uid, gid, size, accessed, modified, handle };
        let changed = self.tree.lock().change(inode.0, changes);
        answer!(reply, changed, attributes => reply.attr(&lifetime(&attributes), &attributes));
    }

    fn readlink(&self, _: &Request, inode: INodeNo, reply: ReplyData) {
        let target = self.find(inode).and_then(|link| Ok(fs::readlinkat(link, "", Vec::new())?));
        answer!(reply, target, target => reply.data(target.as_bytes()));
    }

    fn mknod(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        _: u32,
        _: u32,
        _: Owner,
        reply: ReplyEntry,
    ) {
        let made = self.tree.lock().make_node((parent.0, name), mode);
        reply_with_entry(made, reply);
    }

    fn mkdir(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        _: u32,
        _: Owner,
        reply: ReplyEntry,
    ) {
        let made = self.tree.lock().make_folder((parent.0, name), mode);
        reply_with_entry(made, reply);
    }

    fn symlink(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        target: &Path,
        _: Owner,
        reply: ReplyEntry,
    ) {
        let made = self.tree.lock().make_symlink((parent.0, name), target.as_os_str());
        reply_with_entry(made, reply);
    }

    fn link(&self, _: &Request, inode: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let linked = self.tree.lock().link(inode.0, (parent.0, name));
        reply_with_entry(linked, reply);
    }

    fn unlink(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let removed = self.tree.lock().remove((parent.0, name), AtFlags::empty());
        answer!(reply, removed, () => reply.ok());
    }

    fn rmdir(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let removed = self.tree.lock().remove((parent.0, name), AtFlags::REMOVEDIR);
        answer!(reply, removed, () => reply.ok());
    }

    fn rename(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        new_parent: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let flags = fs::RenameFlags::from_bits_retain(flags.bits());
        let renamed = self.tree.lock().rename((parent.0, name), (new_parent.0, new_name), flags);
        answer!(reply, renamed, () => reply.ok());
    }

    fn open(&self, _: &Request, inode: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        self.open_node(inode, flags, reply);
    }

    fn create(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        _: u32,
        flags: i32,
        _: bool,
        _: Owner,
        reply: ReplyCreate,
    ) {
        let created = self.tree.lock().create(parent.0, Some(name), mode, open_flags(flags));
        reply_with_new_file(created, reply);
    }

    fn tmpfile(
        &self,
        _: &Request,
        parent: INodeNo,
        mode: u32,
        _: u32,
        flags: i32,
        _: bool,
        _: Owner,
        reply: ReplyCreate,
    ) {
        let created = self.tree.lock().create(parent.0, None, mode, open_flags(flags));
        reply_with_new_file(created, reply);
    }

    fn read(
        &self,
        _: &Request,
        inode: INodeNo,
        handle: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let read = self.open_file(inode, handle).and_then(|file| read_at(&file, offset, size));
        answer!(reply, read, bytes => reply.data(&bytes));
    }

    fn write(
        &self,
        _: &Request,
        inode: INodeNo,
        handle: FileHandle,
        offset: u64,
        bytes: &[u8],
        flags: WriteFlags,
        file_flags: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        // The host may have made the file longer than the kernel knows. A page from a mapping goes where it was.
        let appends = open_flags(file_flags.0).contains(OFlags::APPEND)
            && !flags.contains(WriteFlags::FUSE_WRITE_CACHE);
        let written = self.open_file(inode, handle).and_then(|file| match appends {
            true => Ok(pwritev2(file, &[IoSlice::new(bytes)], 0, ReadWriteFlags::APPEND)?),
            false => file.write_at(bytes, offset),
        });
        answer!(reply, written, count => reply.written(count as u32));
    }

    fn fallocate(
        &self,
        _: &Request,
        inode: INodeNo,
        handle: FileHandle,
        offset: u64,
        length: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        let flags = FallocateFlags::from_bits_retain(mode as u32);
        let allocate = |file| Ok(fs::fallocate(file, flags, offset, length)?);
        answer!(reply, self.open_file(inode, handle).and_then(allocate), () => reply.ok());
    }

    fn flush(
        &self,
        _: &Request,
        inode: INodeNo,
        handle: FileHandle,
        owner: LockOwner,
        reply: ReplyEmpty,
    ) {
        self.locks.close_descriptor(inode.0, handle.0, owner.0);
        reply.ok();
    }

    fn release(
        &self,
        _: &Request,
        inode: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        self.locks.release_handle(inode.0, handle.0);
        self.tree.lock().nodes.close(inode.0, handle.0);
        reply.ok();
    }

    fn fsync(
        &self,
        _: &Request,
        inode: INodeNo,
        handle: FileHandle,
        data: bool,
        reply: ReplyEmpty,
    ) {
        self.sync(inode, handle, data, reply);
    }

    fn opendir(&self, _: &Request, inode: INodeNo, flags: OpenFlags, reply: ReplyOpen) {
        self.open_node(inode, flags, reply);
    }

    fn readdir(
        &self,
        _: &Request,
        inode: INodeNo,
        handle: FileHandle,
        offset: u64,
        mut reply: ReplyDirectory,
    ) {
        let listed =
            self.open_file(inode, handle).and_then(|folder| list(&folder, offset, &mut reply));
        answer!(reply, listed, () => reply.ok());
    }

    fn releasedir(
        &self,
        _: &Request,
        inode: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        reply: ReplyEmpty,
    ) {
        self.tree.lock().nodes.close(inode.0, handle.0);
        reply.ok();
    }

    fn fsyncdir(
        &self,
        _: &Request,
        inode: INodeNo,
        handle: FileHandle,
        only_data: bool,
        reply: ReplyEmpty,
    ) {
        self.sync(inode, handle, only_data, reply);
    }

    fn statfs(&self, _: &Request, inode: INodeNo, reply: ReplyStatfs) {
        answer!(reply, self.find(inode).and_then(|file| Ok(fs::fstatvfs(file)?)), space => reply.statfs(
            space.f_blocks,
            space.f_bfree,
            space.f_bavail,
            space.f_files,
            space.f_ffree,
            space.f_bsize as u32,
            space.f_namemax as u32,
            space.f_frsize as u32,
        ));
    }

    fn setxattr(
        &self,
        _: &Request,
        inode: INodeNo,
        name: &OsStr,
        value: &[u8],
        flags: i32,
        _: u32,
        reply: ReplyEmpty,
    ) {
        let flags = XattrFlags::from_bits_retain(flags as u32);
        let refusal = if name == "security.capability" { Errno::PERM } else { Errno::OPNOTSUPP };
        let set = |path: &Path| fs::setxattr(path, name, value, flags);
        answer!(reply, self.with_attribute(inode, name, refusal, set), () => reply.ok());
    }

    fn getxattr(&self, _: &Request, inode: INodeNo, name: &OsStr, size: u32, reply: ReplyXattr) {
        let value = self.with_attribute(inode, name, Errno::NODATA, |path| {
            let mut value = vec![0; MAX_ATTRIBUTE_BYTES];
            let length = fs::getxattr(path, name, &mut value[..])?;
            value.truncate(length);
            Ok(value)
        });
        reply_with_bytes(value, size, reply);
    }

    fn listxattr(&self, _: &Request, inode: INodeNo, size: u32, reply: ReplyXattr) {
        let names = self.find(inode).and_then(|file| {
            let mut all = vec![0; MAX_ATTRIBUTE_BYTES];
            let length = fs::listxattr(path_of(&file), &mut all[..])?;
            let names = all[..length].split_inclusive(|byte| *byte == 0);
            Ok(names.filter(|name| name.starts_with(USER_ATTRIBUTES)).flatten().copied().collect())
        });
        reply_with_bytes(names, size, reply);
    }

    fn removexattr(&self, _: &Request, inode: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let remove = |path: &Path| fs::removexattr(path, name);
        answer!(reply, self.with_attribute(inode, name, Errno::NODATA, remove), () => reply.ok());
    }

    fn getlk(
        &self,
        caller: &Request,
        inode: INodeNo,
        handle: FileHandle,
        owner: LockOwner,
        first_byte: u64,
        last_byte: u64,
        kind: i32,
        _: u32,
        reply: ReplyLock,
    ) {
        let request =
            self.lock_request(caller, inode, handle, owner, Lock { kind, first_byte, last_byte });
        let found = request.and_then(|request| self.locks.conflict(&request));
        answer!(reply, found, lock => reply.locked(lock.first_byte, lock.last_byte, lock.kind, 0));
    }

    fn setlk(
        &self,
        caller: &Request,
        inode: INodeNo,
        handle: FileHandle,
        owner: LockOwner,
        first_byte: u64,
        last_byte: u64,
        kind: i32,
        _: u32,
        waits: bool,
        reply: ReplyEmpty,
    ) {
        let request =
            self.lock_request(caller, inode, handle, owner, Lock { kind, first_byte, last_byte });
        answer!(reply, request, request => self.locks.set(request, waits, reply));
    }

    fn flock(
        &self,
        caller: &Request,
        inode: INodeNo,
        handle: FileHandle,
        owner: LockOwner,
        kind: i32,
        _: u32,
        waits: bool,
        reply: ReplyEmpty,
    ) {
        let request = self.lock_request(caller, inode, handle, owner, Lock::whole_file(kind));
        let request = request.map(|request| LockRequest { family: LockFamily::Flock, ..request });
        answer!(reply, request, request => self.locks.set(request, waits, reply));
    }
}

fn open_flags(flags: i32) -> OFlags {
    OFlags::from_bits_retain(flags as u32)
}

/// A stale size would cut a read short, so a file's attributes are never kept.
fn lifetime(attributes: &FileAttr) -> Duration {
    if attributes.kind == Kind::Directory { BRIEFLY } else { Duration::ZERO }
}

fn reply_with_entry(entry: Result<Entry>, reply: ReplyEntry) {
    answer!(reply, entry, Entry { attributes, generation } => {
        reply.entry_with_ttls(&lifetime(&attributes), &BRIEFLY, &attributes, Generation(generation))
    });
}

fn reply_with_new_file(created: Result<(Entry, u64)>, reply: ReplyCreate) {
    answer!(reply, created, (Entry { attributes, generation }, handle) => {
        let (generation, handle) = (Generation(generation), FileHandle(handle));
        reply.created(&Duration::ZERO, &attributes, generation, handle, FopenFlags::empty())
    });
}

/// With no `room`, the kernel asks only for the length.
fn reply_with_bytes(bytes: Result<Vec<u8>>, room: u32, reply: ReplyXattr) {
    answer!(reply, bytes, bytes => match bytes.len() as u32 {
        length if room == 0 => reply.size(length),
        length if length <= room => reply.data(&bytes),
        _ => reply.error(io::Error::from(Errno::RANGE).into()),
    });
}

/// The kernel takes a short read for the end of the file.
fn read_at(file: &File, offset: u64, size: u32) -> Result<Vec<u8>> {
    let mut bytes = vec![0; size as usize];
    let mut length = 0;
    while length < bytes.len() {
        match file.read_at(&mut bytes[length..], offset + length as u64)? {
            0 => break,
            count => length += count,
        }
    }
    bytes.truncate(length);
    Ok(bytes)
}

/// Fills the reply from `offset`, which is a position that the host gave out earlier.
fn list(folder: &File, offset: u64, reply: &mut ReplyDirectory) -> Result<()> {
    fs::seek(folder, SeekFrom::Start(offset))?;
    let mut buffer = [MaybeUninit::uninit(); 8192];
    let mut entries = RawDir::new(folder, &mut buffer);
    while let Some(entry) = entries.next() {
        let entry = entry?;
        let name = OsStr::from_bytes(entry.file_name().to_bytes());
        let kind = match entry.file_type() {
            FileType::RegularFile => Some(Kind::RegularFile),
            FileType::Directory => Some(Kind::Directory),
            FileType::Symlink => Some(Kind::Symlink),
            _ if name == ".." => Some(Kind::Directory),
            // The other types are rare, and so are filesystems that do not give one.
            _ => {
                open_child(folder, name).ok().and_then(|(_, data)| Kind::from_std(data.file_type()))
            }
        };
        let kind = kind.unwrap_or(Kind::RegularFile);
        if reply.add(INodeNo(entry.ino()), entry.next_entry_cookie(), kind, name) {
            break;
        }
    }
    Ok(())
}
