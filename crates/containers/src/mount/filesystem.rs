//! Answers the kernel's FUSE requests.

use std::ffi::OsStr;
use std::sync::Arc;
use std::time::{Duration, SystemTime};
use std::{io, thread};

use fuser::{
    BsdFileFlags, Errno, FileHandle, FopenFlags, Generation, INodeNo, InitFlags, KernelConfig,
    LockOwner, OpenFlags, Owner, RenameFlags, ReplyAttr, ReplyCreate, ReplyData, ReplyDirectory,
    ReplyEmpty, ReplyEntry, ReplyOpen, ReplyWrite, Request, TimeOrNow, WriteFlags,
};
use pinfold_model::{Error, Result, code};

use super::caller::has_pending_signal;
use super::open_file::OpenFile;
use super::state::MountState;

/// How long the kernel may cache an answer. Anything in the tree can change at any time.
const NO_CACHING: Duration = Duration::ZERO;
/// What a listing gives as each entry's inode. An entry gets its real number when it is looked up.
const UNKNOWN_INODE: INodeNo = INodeNo(u32::MAX as u64);

pub(super) struct TreeFilesystem {
    pub(super) state: Arc<MountState>,
}

impl TreeFilesystem {
    /// Runs `work` on a thread of its own, since it may wait, and gives its result to `reply`.
    ///
    /// If no thread can be started, `reply` is dropped, and `fuser` then answers with `EIO`.
    fn answer<T>(
        &self,
        work: impl FnOnce(&MountState) -> Result<T> + Send + 'static,
        reply: impl FnOnce(Result<T, Errno>) + Send + 'static,
    ) {
        let state = self.state.clone();
        let answer = move || reply(work(&state).map_err(|error| state.record_error(error)));
        if let Err(error) = thread::Builder::new().spawn(answer) {
            tracing::debug!(%error, "cannot start a thread for a request to the mount");
        }
    }

    fn flush_file(&self, handle: FileHandle, reply: ReplyEmpty) {
        self.answer(
            move |state| state.with_open_file(handle, OpenFile::flush),
            |result| match result {
                Ok(()) => reply.ok(),
                Err(errno) => reply.error(errno),
            },
        );
    }

    /// For the changes that the tree has no file for.
    fn unsupported(&self) -> Errno {
        let message = "the mount cannot do that to a file";
        let hint = "use a command, through `exec/new`";
        self.state.record_error(Error::new(code::UNSUPPORTED, message, hint))
    }
}

impl fuser::Filesystem for TreeFilesystem {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        // The first has `O_TRUNC` come with the open. The second keeps one slow look-up from holding up its folder.
        let wanted = InitFlags::FUSE_ATOMIC_O_TRUNC | InitFlags::FUSE_PARALLEL_DIROPS;
        if let Err(missing) = config.add_capabilities(wanted) {
            tracing::debug!(?missing, "the kernel lacks some FUSE capabilities");
        }
        Ok(())
    }

    fn lookup(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let thread_id = request.pid();
        let name = name.to_owned();
        self.answer(
            move |state| state.look_up(parent, &name, thread_id),
            |result| match result {
                Ok(attributes) => reply.entry(&NO_CACHING, &attributes, Generation(0)),
                Err(errno) => reply.error(errno),
            },
        );
    }

    fn forget(&self, _: &Request, inode: INodeNo, lookup_count: u64) {
        self.state.inodes.lock().forget(inode.0, lookup_count);
    }

    fn getattr(&self, _: &Request, inode: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        self.answer(
            move |state| state.attributes(&state.path_of(inode)?, Some(inode)),
            |result| match result {
                Ok(attributes) => reply.attr(&NO_CACHING, &attributes),
                Err(errno) => reply.error(errno),
            },
        );
    }

    /// A change of times is accepted and ignored, so that `touch` and `cp -p` work.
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
        let owner = self.state.owner;
        let changes_owner =
            uid.is_some_and(|uid| uid != owner.uid) || gid.is_some_and(|gid| gid != owner.gid);
        let resizes_by_path = size.is_some() && handle.is_none();
        if changes_owner || resizes_by_path {
            return reply.error(self.unsupported());
        }
        let change = move |state: &MountState| {
            let path = state.path_of(inode)?;
            if let Some(mode) = mode {
                state.set_mode(&path, mode)?;
            }
            if let (Some(size), Some(handle)) = (size, handle) {
                state.with_open_file(handle, |file, tree| file.resize(tree, size))?;
            }
            state.attributes(&path, Some(inode))
        };
        self.answer(change, |result| match result {
            Ok(attributes) => reply.attr(&NO_CACHING, &attributes),
            Err(errno) => reply.error(errno),
        });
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
        reply.error(self.unsupported());
    }

    fn unlink(&self, _: &Request, _: INodeNo, _: &OsStr, reply: ReplyEmpty) {
        reply.error(self.unsupported());
    }

    fn rmdir(&self, _: &Request, _: INodeNo, _: &OsStr, reply: ReplyEmpty) {
        reply.error(self.unsupported());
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
        reply.error(self.unsupported());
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
        let create_and_open = move |state: &MountState| {
            let path = state.child_path(parent, &name)?;
            state.create_file(&path)?;
            let attributes = state.attributes(&path, None)?;
            Ok((attributes, state.open_file(path, OpenFlags(flags))?))
        };
        self.answer(create_and_open, |result| match result {
            Ok((attributes, (handle, flags))) => {
                reply.created(&NO_CACHING, &attributes, Generation(0), handle, flags);
            }
            Err(errno) => reply.error(errno),
        });
    }

    fn open(&self, _: &Request, inode: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        self.answer(
            move |state| state.open_file(state.path_of(inode)?, flags),
            |result| match result {
                Ok((handle, flags)) => reply.opened(handle, flags),
                Err(errno) => reply.error(errno),
            },
        );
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
        let thread_id = request.pid();
        let read = move |state: &MountState| {
            let is_interrupted = || has_pending_signal(thread_id);
            state.with_open_file(handle, |file, tree| {
                file.read(tree, offset, size as usize, &is_interrupted)
            })
        };
        self.answer(read, |result| match result {
            Ok(bytes) => reply.data(&bytes),
            Err(errno) => reply.error(errno),
        });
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
        let length = data.len() as u32;
        let data = data.to_vec();
        self.answer(
            move |state| state.with_open_file(handle, |file, tree| file.write(tree, offset, &data)),
            move |result| match result {
                Ok(()) => reply.written(length),
                Err(errno) => reply.error(errno),
            },
        );
    }

    fn flush(&self, _: &Request, _: INodeNo, handle: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        self.flush_file(handle, reply);
    }

    fn fsync(&self, _: &Request, _: INodeNo, handle: FileHandle, _: bool, reply: ReplyEmpty) {
        self.flush_file(handle, reply);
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
        // This comes before the next request is read, so that a later look-up sees that the file was released.
        self.state.begin_release(handle);
        let state = self.state.clone();
        if thread::Builder::new().spawn(move || state.finish_release(handle)).is_err() {
            self.state.finish_release(handle);
        }
        reply.ok();
    }

    fn opendir(&self, _: &Request, inode: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        self.answer(
            move |state| state.open_folder(&state.path_of(inode)?),
            |result| match result {
                Ok(handle) => reply.opened(handle, FopenFlags::empty()),
                Err(errno) => reply.error(errno),
            },
        );
    }

    fn readdir(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        offset: u64,
        mut reply: ReplyDirectory,
    ) {
        let open_folders = self.state.open_folders.lock();
        let entries = open_folders.get(&handle.0).map_or(&[][..], Vec::as_slice);
        for (index, entry) in entries.iter().enumerate().skip(offset as usize) {
            let next_offset = index as u64 + 1;
            let is_full = reply.add(UNKNOWN_INODE, next_offset, entry.file_type, &entry.name);
            if is_full {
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
        self.state.open_folders.lock().remove(&handle.0);
        reply.ok();
    }
}
