//! Translates each of the kernel's requests into calls on the tree.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime};

use fuser::{
    BsdFileFlags, Errno, FileHandle, Filesystem, FopenFlags, Generation, INodeNo, InitFlags,
    KernelConfig, LockOwner, OpenAccMode, OpenFlags, Owner, RenameFlags, ReplyAttr, ReplyCreate,
    ReplyData, ReplyDirectory, ReplyEmpty, ReplyEntry, ReplyOpen, ReplyStatfs, ReplyWrite, Request,
    TimeOrNow, Version, WriteFlags,
};
use pinfold_model::{AccessMode, Error, code};
use rustix::fs::{FallocateFlags, FileType, OFlags};
use rustix::io::Errno as Os;

use super::{BLOCK_BYTES, DIRECT, FuseHandler, KEEP_CACHE, MAPPABLE, kind};
use crate::node::{Body, MAX_NAME_BYTES, Node};
use crate::tree::{MAX_NAMES, Rename, Tree};

/// How long the kernel may cache names and attributes. Every change goes through it, so they never go stale.
const CACHE_TTL: Duration = Duration::from_secs(7 * 24 * 3600);
const MAX_WRITE_BYTES: u32 = 1 << 20;
const PERMISSION_BITS: u32 = 0o7777;
/// The FUSE version of Linux 6.6, from which the kernel writes dirty pages back before a direct write.
const COHERENT_DIRECT_WRITES: Version = Version(7, 39);

/// Replies with `$success` or with the error, and then polls briefly for the next request.
macro_rules! answer {
    ($mount:ident, $reply:ident, $result:expr, $value:pat => $success:expr) => {{
        match $result {
            Ok($value) => $success,
            Err(errno) => $reply.error(errno),
        }
        $mount.poll_briefly();
    }};
}

impl FuseHandler {
    fn make(&self, parent: INodeNo, name: &OsStr, node: Node, reply: ReplyEntry) {
        let made = self.grow_tree(0, |tree| {
            let number = tree.make(parent.0, name.as_bytes(), node)?;
            self.entry(tree, number)
        });
        answer!(self, reply, made, attributes => reply.entry(&CACHE_TTL, &attributes, Generation(0)));
    }
}

impl Filesystem for FuseHandler {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        // Both requests only make the mount faster, so a kernel may refuse them.
        let _ = config.add_capabilities(InitFlags::FUSE_CACHE_SYMLINKS);
        let _ = config.set_max_write(MAX_WRITE_BYTES);
        self.direct_writes = config.kernel_abi() >= COHERENT_DIRECT_WRITES;
        Ok(())
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let found = self.with_tree(|tree| {
            match tree.lookup(parent.0, name.as_bytes())? {
                Some(number) => self.entry(tree, number),
                // Inode 0 lets the kernel remember that the name is missing.
                None => Ok(self.attributes(0, tree.inode(parent.0)?)),
            }
        });
        answer!(self, reply, found, attributes => reply.entry(&CACHE_TTL, &attributes, Generation(0)));
    }

    fn forget(&self, _: &Request, inode: INodeNo, lookups: u64) {
        self.shared.tree.lock().forget(inode.0, lookups);
    }

    fn getattr(&self, _: &Request, inode: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let found = self.with_tree(|tree| Ok(self.attributes(inode.0, tree.inode(inode.0)?)));
        answer!(self, reply, found, attributes => reply.attr(&CACHE_TTL, &attributes));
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
        _: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        _: bool,
        reply: ReplyAttr,
    ) {
        let set = |tree: &mut Tree| {
            // A volume stores no owners, so only a `chown` that changes nothing can succeed.
            let (owner_uid, owner_gid) = self.owner;
            if uid.is_some_and(|uid| uid != owner_uid) || gid.is_some_and(|gid| gid != owner_gid) {
                return Err(Os::PERM.into());
            }
            if let Some(size) = size {
                tree.set_size(inode.0, size)?;
            }
            let node = &mut tree.change(inode.0)?.node;
            let now = node.changed;
            let resolve = |time| match time {
                TimeOrNow::SpecificTime(time) => time.into(),
                TimeOrNow::Now => now,
            };
            if let Some(mode) = mode {
                node.mode = (node.mode & !PERMISSION_BITS) | (mode & PERMISSION_BITS);
            }
            if let Some(accessed) = accessed {
                node.accessed = resolve(accessed);
            }
            if let Some(modified) = modified {
                node.modified = resolve(modified);
            } else if size.is_some() {
                node.modified = now;
            }
            Ok(self.attributes(inode.0, tree.inode(inode.0)?))
        };
        let changed = match size {
            // Emptying a file that has data frees space, so a full quota must not refuse it.
            Some(0) if self.with_tree(|tree| Ok(tree.inode(inode.0)?.node.bytes)) != Ok(0) => {
                self.change_tree(set)
            }
            Some(1..) => self.change_data(0, set),
            _ => self.grow_tree(0, set),
        };
        answer!(self, reply, changed, attributes => reply.attr(&CACHE_TTL, &attributes));
    }

    fn readlink(&self, _: &Request, inode: INodeNo, reply: ReplyData) {
        let target = self.with_tree(|tree| match &tree.inode(inode.0)?.node.body {
            Body::Target(target) => Ok(target.clone()),
            _ => Err(Os::INVAL.into()),
        });
        answer!(self, reply, target, target => reply.data(&target));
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
        match FileType::from_raw_mode(mode) {
            kind @ (FileType::RegularFile | FileType::Fifo | FileType::Socket) => {
                self.make(parent, name, Node::new(kind, mode), reply)
            }
            _ => reply.error(Errno::EPERM),
        }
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
        self.make(parent, name, Node::new(FileType::Directory, mode), reply);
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
        self.make(parent, name, Node::new_link(target.as_os_str().as_bytes()), reply);
    }

    fn link(&self, _: &Request, inode: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let linked = self.grow_tree(0, |tree| {
            tree.link(inode.0, parent.0, name.as_bytes())?;
            self.entry(tree, inode.0)
        });
        answer!(self, reply, linked, attributes => reply.entry(&CACHE_TTL, &attributes, Generation(0)));
    }

    fn unlink(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let remove = || self.change_tree(|tree| tree.remove(parent.0, name.as_bytes(), false));
        answer!(self, reply, self.move_name((parent.0, name.as_bytes()), remove), () => reply.ok());
    }

    fn rmdir(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let removed = self.change_tree(|tree| tree.remove(parent.0, name.as_bytes(), true));
        answer!(self, reply, removed, () => reply.ok());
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
        let how = match flags {
            _ if flags.is_empty() => Rename::Replace,
            RenameFlags::RENAME_NOREPLACE => Rename::NoReplace,
            RenameFlags::RENAME_EXCHANGE => Rename::Exchange,
            _ => return reply.error(Errno::EINVAL),
        };
        let from = (parent.0, name.as_bytes());
        let to = (new_parent.0, new_name.as_bytes());
        let rename = || self.grow_tree(0, |tree| tree.rename(from, to, how));
        answer!(self, reply, self.move_name(from, rename), () => reply.ok());
    }

    fn open(&self, _: &Request, inode: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        // guard: write-only-mount-refuses-reads
        if self.terms.access_mode == AccessMode::WriteOnly
            && flags.acc_mode() != OpenAccMode::O_WRONLY
        {
            return reply.error(Errno::EACCES);
        }
        let opened = self.with_tree(|tree| self.open_file(tree, inode.0, flags));
        answer!(self, reply, opened, (handle, flags) => reply.opened(handle, flags));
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
        let created = self.grow_tree(0, |tree| {
            let number =
                tree.make(parent.0, name.as_bytes(), Node::new(FileType::RegularFile, mode))?;
            Ok((self.open_file(tree, number, OpenFlags(flags))?, self.entry(tree, number)?))
        });
        answer!(self, reply, created, ((handle, flags), attributes) => {
            reply.created(&CACHE_TTL, &attributes, Generation(0), handle, flags)
        });
    }

    fn read(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let fetch =
            self.shared.tree.lock().prefetch(inode.0, offset..offset.saturating_add(size.into()));
        let Some(fetch) = fetch else {
            let read = self.with_tree(|tree| tree.read(inode.0, offset, size.into()));
            return answer!(self, reply, read, bytes => reply.data(&bytes));
        };
        // Another thread waits for the stores and replies, so that other requests are not held up. If it has
        // gone, the dropped reply answers EIO.
        let shared = self.shared.clone();
        let _ = self.fetcher.send(Box::new(move || {
            if let Err(error) = fetch() {
                tracing::debug!(%error, "answered a read with EIO");
                return reply.error(Errno::EIO);
            }
            let read = shared.tree.lock().read(inode.0, offset, size.into());
            match read {
                Ok(bytes) => reply.data(&bytes),
                Err(_) => reply.error(Errno::EIO),
            }
        }));
    }

    fn write(
        &self,
        _: &Request,
        inode: INodeNo,
        handle: FileHandle,
        offset: u64,
        bytes: &[u8],
        flags: WriteFlags,
        open_flags: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let mut written = self.change_data(bytes.len(), |tree| tree.write(inode.0, offset, bytes));
        // The kernel follows a synchronous write with an `fsync`, unless it bypasses the page cache.
        let synchronous =
            OFlags::from_bits_retain(open_flags.0 as u32).intersects(OFlags::SYNC | OFlags::DSYNC);
        // guard: direct-sync-write-is-durable
        if handle == DIRECT && synchronous {
            written = written.and_then(|count| self.sync().map(|()| count));
        }
        // A write from the page cache comes from a mapping. Its process may have ended, and so cannot be told
        // of a failure, which goes into the job's outcome instead.
        if flags.contains(WriteFlags::FUSE_WRITE_CACHE) && written != Ok(bytes.len()) {
            let errno = written.err().unwrap_or(Errno::ENOSPC);
            let message = format!(
                "a mapped page could not be written: {}",
                io::Error::from_raw_os_error(errno.code())
            );
            *self.mapped_writes.lost_write.lock() = Some(Error::new(
                code::SYNC_FAILED,
                message,
                "raise max_bytes, and check the stores",
            ));
            written = Err(errno);
        }
        if let Ok(count) = written
            && handle == DIRECT
            && self.with_tree(|tree| Ok(tree.inode(inode.0)?.is_paged)) == Ok(true)
        {
            return self.finish_direct_write(inode, offset, count, reply);
        }
        answer!(self, reply, written, count => reply.written(count as u32));
    }

    fn fallocate(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        length: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        let flags = FallocateFlags::from_bits_retain(mode as u32);
        let range = offset..offset.saturating_add(length);
        let allocated = self.change_data(0, |tree| {
            if !flags.contains(FallocateFlags::PUNCH_HOLE) {
                tree.check_allocation(inode.0, range.clone())?;
            }
            if !flags.contains(FallocateFlags::KEEP_SIZE)
                && range.end > tree.inode(inode.0)?.node.size
            {
                tree.set_size(inode.0, range.end)?;
            }
            if flags.intersects(FallocateFlags::PUNCH_HOLE | FallocateFlags::ZERO_RANGE) {
                tree.punch_hole(inode.0, range)?;
            }
            tree.change(inode.0)?.node.touch();
            Ok(())
        });
        answer!(self, reply, allocated, () => reply.ok());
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
        if handle == MAPPABLE {
            self.mapped_writes.mappable.fetch_sub(1, Relaxed);
        }
        self.shared.tree.lock().close(inode.0);
        reply.ok();
        self.poll_briefly();
    }

    fn fsync(&self, _: &Request, inode: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        if let Ok(inode) = self.shared.tree.lock().inode_mut(inode.0) {
            inode.is_synced = true;
        }
        answer!(self, reply, self.sync(), () => reply.ok());
    }

    fn fsyncdir(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        answer!(self, reply, self.sync(), () => reply.ok());
    }

    fn opendir(&self, _: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        reply.opened(FileHandle(0), KEEP_CACHE | FopenFlags::FOPEN_CACHE_DIR);
    }

    fn readdir(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        mut reply: ReplyDirectory,
    ) {
        if self.terms.access_mode == AccessMode::WriteOnly {
            return reply.error(Errno::EACCES);
        }
        let add = |cookie, name: &[u8], number, node: &Node| {
            let is_full = reply.add(INodeNo(number), cookie, kind(node), OsStr::from_bytes(name));
            !is_full
        };
        let listed = self.with_tree(|tree| tree.list(inode.0, offset, add));
        answer!(self, reply, listed, () => reply.ok());
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        let tree = self.shared.tree.lock();
        let blocks = tree.max_bytes.max(tree.bytes) / u64::from(BLOCK_BYTES);
        let free = tree.room() / u64::from(BLOCK_BYTES);
        let free_names = MAX_NAMES.saturating_sub(tree.names);
        reply.statfs(
            blocks,
            free,
            free,
            MAX_NAMES,
            free_names,
            BLOCK_BYTES,
            MAX_NAME_BYTES as u32,
            BLOCK_BYTES,
        );
    }

    // `flush` and extended attributes answer ENOSYS, after which the kernel stops asking.
}
