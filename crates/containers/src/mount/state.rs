//! What a mount remembers between requests: its inodes, its open files and folders, and its last error.

use std::collections::{BTreeMap, HashMap};
use std::ffi::OsStr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::SystemTime;

use fuser::{Errno, FileAttr, FileHandle, FileType, FopenFlags, INodeNo, OpenFlags};
use parking_lot::Mutex;
use pinfold_model::{Error, Result, code};
use rustix::fs::OFlags;

use super::caller::is_looking_up_parts_of;
use super::inodes::InodeTable;
use super::memory_budget::MemoryBudget;
use super::open_file::{OpenFile, OpenMode};
use crate::errors::{FileError, not_writable, path_not_found};
use crate::listing::PathInfo;
use crate::path::{FileView, PathKind, SessionPath, TreePath};
use crate::{Containers, json_line};

/// An errno says little, so this extra file at the root of the mount has the last error in full.
const ERROR_FILE_NAME: &str = "error";
const ERROR_FILE_PATH: &str = "/error";
const MAX_OPEN_FILES: usize = 1024;
/// The most entries that the open folders hold together. Each keeps its whole listing.
const MAX_OPEN_ENTRIES: usize = 1_000_000;
/// FUSE takes no longer name.
const MAX_NAME_BYTES: usize = 1024;
const PREFERRED_IO_BYTES: u32 = 128 << 10;

#[derive(Clone, Copy)]
pub(super) struct MountOwner {
    pub(super) uid: u32,
    pub(super) gid: u32,
}

pub(super) struct MountState {
    tree: Containers,
    pub(super) owner: MountOwner,
    pub(super) inodes: Mutex<InodeTable>,
    /// By their handles, and so oldest first.
    open_files: Mutex<BTreeMap<u64, Arc<OpenFileEntry>>>,
    pub(super) open_folders: Mutex<HashMap<u64, Vec<FolderEntry>>>,
    next_handle: AtomicU64,
    memory: MemoryBudget,
    last_error: Mutex<Option<Error>>,
}

/// An open file, and what must be known about it without its lock, which a waiting read holds.
struct OpenFileEntry {
    path: String,
    /// A copy of [`OpenFile::buffered_size`].
    buffered_size: Mutex<Option<u64>>,
    /// The kernel has released it, but what it holds may not have been saved or sent yet.
    is_released: AtomicBool,
    file: Mutex<OpenFile>,
}

pub(super) struct FolderEntry {
    pub(super) name: String,
    pub(super) file_type: FileType,
}

impl MountState {
    pub(super) fn new(tree: Containers, owner: MountOwner) -> Self {
        Self {
            tree,
            owner,
            inodes: Mutex::default(),
            open_files: Mutex::default(),
            open_folders: Mutex::default(),
            next_handle: AtomicU64::default(),
            memory: MemoryBudget::default(),
            last_error: Mutex::default(),
        }
    }

    pub(super) fn path_of(&self, inode: INodeNo) -> Result<String> {
        self.inodes.lock().path(inode.0).ok_or_else(path_not_found)
    }

    pub(super) fn child_path(&self, parent: INodeNo, name: &OsStr) -> Result<String> {
        let name = name.to_str().ok_or_else(path_not_found)?;
        // The tree takes a leading `containers` for its own name, which would show the root inside itself.
        if parent == INodeNo::ROOT && name == "containers" {
            return Err(path_not_found());
        }
        Ok(format!("{}/{name}", self.path_of(parent)?))
    }

    /// A sandbox's file shows as the folder of its parts to a thread that is on its way to one of those.
    pub(super) fn look_up(
        &self,
        parent: INodeNo,
        name: &OsStr,
        thread_id: u32,
    ) -> Result<FileAttr> {
        let mut path = self.child_path(parent, name)?;
        let is_sandbox_file = matches!(
            TreePath::parse(&path),
            Ok(TreePath::Session(_, SessionPath::File(_, FileView::Whole)))
        );
        if is_sandbox_file && is_looking_up_parts_of(thread_id, &name.to_string_lossy()) {
            path += "%2F";
        }
        self.attributes(&path, None)
    }

    /// Without an `inode` this is a look-up, and counts as one.
    pub(super) fn attributes(&self, path: &str, inode: Option<INodeNo>) -> Result<FileAttr> {
        self.send_released_commands(path);
        let info = match path {
            ERROR_FILE_PATH => PathInfo { kind: PathKind::ReadOnly, size: 0 },
            _ => self.tree.stat(&TreePath::parse(path)?)?,
        };
        // `sendfile` stops at this size, so it must be that of what has been buffered. `fstat` does not say which
        // handle it asks about, so the newest is taken.
        let open_here = self.open_files_where(|entry| entry.path == path);
        let buffered_size = open_here.values().rev().find_map(|entry| *entry.buffered_size.lock());
        let size = buffered_size.unwrap_or(info.size);
        let permissions = match info.kind {
            PathKind::Folder if path.contains("/files") => 0o700,
            PathKind::Folder => 0o500,
            PathKind::ReadOnly => 0o400,
            // A write-only file must still open for reading, since that is how its answer is read.
            PathKind::WriteOnly | PathKind::ReadWrite => 0o600,
        };
        let now = SystemTime::now();
        Ok(FileAttr {
            ino: inode.unwrap_or_else(|| INodeNo(self.inodes.lock().count_lookup(path))),
            size,
            blocks: size.div_ceil(512),
            atime: now,
            mtime: now,
            ctime: now,
            crtime: now,
            kind: file_type(info.kind),
            perm: permissions,
            nlink: 1,
            uid: self.owner.uid,
            gid: self.owner.gid,
            rdev: 0,
            blksize: PREFERRED_IO_BYTES,
            flags: 0,
        })
    }

    /// Makes a file in a sandbox, unless it exists already.
    pub(super) fn create_file(&self, path: &str) -> Result<()> {
        let TreePath::Session(id, SessionPath::File(file, _)) = TreePath::parse(path)? else {
            return Err(not_writable());
        };
        self.tree.container(&id)?.write_file(&file, FileView::IN_PLACE, 0, &[])
    }

    pub(super) fn open_file(
        &self,
        path: String,
        flags: OpenFlags,
    ) -> Result<(FileHandle, FopenFlags)> {
        if self.open_files.lock().len() >= MAX_OPEN_FILES {
            let message = format!("the mount has {MAX_OPEN_FILES} open files");
            return Err(Error::new(code::TOO_MANY_REQUESTS, message, "close some"));
        }
        let mode = OpenMode::new(OFlags::from_bits_retain(flags.0 as u32));
        let memory = self.memory.empty_reservation();
        let file = match path.as_str() {
            ERROR_FILE_PATH => OpenFile::with_contents(json_line(&*self.last_error.lock()), memory),
            _ => OpenFile::open(&self.tree, path.clone(), mode, memory)?,
        };
        let mut reply_flags = FopenFlags::FOPEN_DIRECT_IO;
        reply_flags
            .set(FopenFlags::FOPEN_NONSEEKABLE | FopenFlags::FOPEN_STREAM, !file.is_seekable());
        // A flush needs the file's lock, and closing one copy of a descriptor must not wait for a read of another.
        reply_flags.set(FopenFlags::FOPEN_NOFLUSH, !mode.writes);

        let entry = OpenFileEntry {
            path,
            buffered_size: Mutex::new(file.buffered_size()),
            is_released: AtomicBool::new(false),
            file: Mutex::new(file),
        };
        let handle = self.new_handle();
        self.open_files.lock().insert(handle.0, Arc::new(entry));
        Ok((handle, reply_flags))
    }

    pub(super) fn with_open_file<T>(
        &self,
        handle: FileHandle,
        work: impl FnOnce(&mut OpenFile, &Containers) -> Result<T>,
    ) -> Result<T> {
        let entry = self.open_files.lock().get(&handle.0).cloned().ok_or_else(path_not_found)?;
        entry.with_file(|file| work(file, &self.tree))
    }

    /// The first half of a release, which does not wait. [`Self::finish_release`] must follow.
    pub(super) fn begin_release(&self, handle: FileHandle) {
        if let Some(entry) = self.open_files.lock().get(&handle.0) {
            entry.is_released.store(true, Ordering::Relaxed);
            *entry.buffered_size.lock() = None;
        }
    }

    /// Nobody waits for a release, so only the `error` file tells of a failure. Calling this twice is harmless.
    pub(super) fn finish_release(&self, handle: FileHandle) {
        let Some(entry) = self.open_files.lock().get(&handle.0).cloned() else { return };
        // The error is recorded under the file's lock, so that a second caller does not return before it is there.
        entry.with_file(|file| {
            if let Err(error) = file.release(&self.tree) {
                self.record_error(error);
            }
        });
        self.open_files.lock().remove(&handle.0);
    }

    pub(super) fn set_mode(&self, path: &str, mode: u32) -> Result<()> {
        let TreePath::Session(id, SessionPath::File(file, FileView::Whole)) =
            TreePath::parse(path)?
        else {
            return Err(not_writable());
        };
        // `cp -p` sets the mode before it closes the file, and the new mode may forbid saving it then.
        for entry in self.open_files_where(|entry| entry.path == path).values() {
            entry.with_file(|file| file.flush(&self.tree))?;
        }
        self.tree.container(&id)?.writable_files()?.set_mode(&file, mode & 0o777)
    }

    /// Lists a folder, and keeps the listing under the handle that it gives.
    pub(super) fn open_folder(&self, path: &str) -> Result<FileHandle> {
        if self.open_folders.lock().values().map(Vec::len).sum::<usize>() > MAX_OPEN_ENTRIES {
            let message = "the mount has too many open folders";
            return Err(Error::new(code::TOO_MANY_REQUESTS, message, "close some"));
        }
        let mut names = self.tree.list(path)?;
        names.retain(|name| name.len() <= MAX_NAME_BYTES);
        if path.is_empty() {
            names.push(ERROR_FILE_NAME.to_owned());
        }
        let dot_entry =
            |name: &str| FolderEntry { name: name.to_owned(), file_type: FileType::Directory };
        let mut entries = vec![dot_entry("."), dot_entry("..")];
        for name in names {
            let child = TreePath::parse(&format!("{path}/{name}"));
            let kind = child.map_or(PathKind::ReadOnly, |child| child.kind());
            entries.push(FolderEntry { name, file_type: file_type(kind) });
        }
        let handle = self.new_handle();
        self.open_folders.lock().insert(handle.0, entries);
        Ok(handle)
    }

    /// Keeps the error for the `error` file, and gives the errno that stands for it.
    pub(super) fn record_error(&self, error: Error) -> Errno {
        let errno = errno_for(&error);
        // An interrupted read is no failure, and must not hide the last real one.
        if errno != Errno::EINTR {
            tracing::debug!(code = error.code, "a request to the mount has failed");
            *self.last_error.lock() = Some(error);
        }
        errno
    }

    /// A command that is written to `exec/new` is sent when the file is released, which the kernel does not wait for.
    /// Its writer's next step may look for the command, or for the error, so that look-up waits here.
    fn send_released_commands(&self, looked_up_path: &str) {
        let is_awaited = |entry: &OpenFileEntry| {
            let Some(session_path) = entry.path.strip_suffix("/exec/new") else { return false };
            entry.is_released.load(Ordering::Relaxed)
                && (looked_up_path == ERROR_FILE_PATH || looked_up_path.starts_with(session_path))
        };
        for handle in self.open_files_where(is_awaited).into_keys() {
            self.finish_release(FileHandle(handle));
        }
    }

    /// Gives a copy, so that the table is not locked while the caller waits for a file.
    fn open_files_where(
        &self,
        is_wanted: impl Fn(&OpenFileEntry) -> bool,
    ) -> BTreeMap<u64, Arc<OpenFileEntry>> {
        let open_files = self.open_files.lock();
        let wanted = open_files.iter().filter(|(_, entry)| is_wanted(entry));
        wanted.map(|(handle, entry)| (*handle, entry.clone())).collect()
    }

    fn new_handle(&self) -> FileHandle {
        FileHandle(self.next_handle.fetch_add(1, Ordering::Relaxed))
    }
}

impl OpenFileEntry {
    fn with_file<T>(&self, work: impl FnOnce(&mut OpenFile) -> T) -> T {
        let mut file = self.file.lock();
        let result = work(&mut file);
        *self.buffered_size.lock() = file.buffered_size();
        result
    }
}

fn file_type(kind: PathKind) -> FileType {
    if kind == PathKind::Folder { FileType::Directory } else { FileType::RegularFile }
}

fn errno_for(error: &Error) -> Errno {
    match error.find_source::<FileError>() {
        Some(FileError::IsFolder) => return Errno::EISDIR,
        Some(FileError::OverPolicyLimit) => return Errno::EFBIG,
        Some(FileError::Interrupted) => return Errno::EINTR,
        None => {}
    }
    match error.code.as_str() {
        code::FILE_NOT_FOUND
        | code::NO_SUCH_COMMAND
        | code::PROVIDER_NOT_FOUND
        | code::SESSION_NOT_FOUND => Errno::ENOENT,
        code::AUTH_FAILED | code::AUTH_REQUIRED | code::FILE_DENIED | code::POLICY_DENIED => {
            Errno::EACCES
        }
        code::BUDGET_EXCEEDED | code::COST_LIMIT | code::INSUFFICIENT_CREDITS => Errno::EDQUOT,
        code::CONCURRENCY_EXCEEDED
        | code::NOT_READY
        | code::RATE_LIMITED
        | code::TOO_MANY_REQUESTS => Errno::EAGAIN,
        code::FILE_CONFLICT
        | code::INVALID_JOB
        | code::INVALID_PATH
        | code::INVALID_REQUEST
        | code::LIMIT_OUT_OF_RANGE
        | code::NO_COMMAND => Errno::EINVAL,
        code::BODY_TOO_LARGE => Errno::EFBIG,
        code::DISK_FULL => Errno::ENOSPC,
        code::IDEMPOTENCY_CONFLICT => Errno::EEXIST,
        code::UNSUPPORTED => Errno::EOPNOTSUPP,
        _ => Errno::EIO,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_errno_follows_the_errors_source_and_not_its_wording() {
        for (code, source, with_source, without_source) in [
            (code::FILE_CONFLICT, FileError::IsFolder, Errno::EISDIR, Errno::EINVAL),
            (code::POLICY_DENIED, FileError::OverPolicyLimit, Errno::EFBIG, Errno::EACCES),
            (code::CANCELLED, FileError::Interrupted, Errno::EINTR, Errno::EIO),
        ] {
            let error = Error::new(code, source.to_string(), "");
            assert_eq!(errno_for(&error), without_source);
            assert_eq!(errno_for(&error.with_source(source)), with_source);
        }
    }
}
