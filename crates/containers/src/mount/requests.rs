//! Answers the kernel.

use std::ffi::OsStr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime};
use std::{io, thread};

use fuser::{
    BsdFileFlags, FileHandle, FopenFlags, Generation, INodeNo, InitFlags, KernelConfig, LockOwner,
    OpenFlags, Owner, RenameFlags, ReplyAttr, ReplyCreate, ReplyData, ReplyDirectory, ReplyEmpty,
    ReplyEntry, ReplyOpen, ReplyWrite, Request, TimeOrNow, WriteFlags,
};
use pinfold_model::{Error, code};

use super::caller::has_signal;
use super::shared::Shared;
use crate::lock;
use crate::path::{Access, Node, Part, View};

pub(super) struct Filesystem(pub(super) Arc<Shared>);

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

fn needs_command() -> Error {
    Error::new(
        code::UNSUPPORTED,
        "the mount cannot do that to a file",
        "use a command, through `exec/new`",
    )
}

impl fuser::Filesystem for Filesystem {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        let _ = config
            .add_capabilities(InitFlags::FUSE_ATOMIC_O_TRUNC | InitFlags::FUSE_PARALLEL_DIROPS);
        Ok(())
    }

    fn lookup(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let (thread, name) = (request.pid(), name.to_owned());
        answer!(self, reply, |shared| shared.look_up(parent, &name, thread),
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
            shared.tree.session(&id)?.write_file(&file, View::Range { offset: 0, length: None }, 0, &[])?;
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
