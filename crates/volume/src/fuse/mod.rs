//! A tree as a FUSE filesystem.
//!
//! Nothing but the kernel changes the tree, so it may cache names, attributes and pages for as long as it
//! likes. Writes come straight through, so that `max_bytes` fails the very `write` that passes it. Locks are
//! left to the kernel, which is enough because no other mount can be writing the same files.

mod requests;

use std::os::fd::OwnedFd;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::mpsc::{self, Sender};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant, SystemTime};
use std::{io, thread};

use fuser::{
    Errno, FileAttr, FileHandle, FileType as Kind, FopenFlags, INodeNo, Notifier, OpenAccMode,
    OpenFlags, ReplyWrite, Session, SessionACL,
};
use parking_lot::Mutex;
use pinfold_model::{AccessMode, Error, Terms};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::FileType;

use crate::node::Node;
use crate::sync::SharedTree;
use crate::tree::{self, Inode, Tree, TreeError};

const BLOCK_BYTES: u32 = 4096;
/// What programs take as the best size for a write, each of which is a round trip.
const IO_BYTES: u32 = 128 << 10;
/// How long the FUSE thread polls for the next request before it sleeps.
const POLL_TIME: Duration = Duration::from_micros(80);
/// The handle of a file whose writes bypass the page cache.
const DIRECT: FileHandle = FileHandle(1);
/// The handle of a file that can be written through a mapping.
const MAPPABLE: FileHandle = FileHandle(2);
const KEEP_CACHE: FopenFlags = FopenFlags::FOPEN_KEEP_CACHE;

type FetchJob = Box<dyn FnOnce() + Send>;

/// Tracks writes through memory mappings, which can reach the volume after their process has ended.
#[derive(Default)]
pub(crate) struct MappedWrites {
    /// Open files that can be written through a mapping.
    pub(crate) mappable: AtomicUsize,
    /// A write that the kernel had accepted and the volume could not.
    pub(crate) lost_write: Mutex<Option<Error>>,
}

struct FuseHandler {
    shared: Arc<SharedTree>,
    terms: Terms,
    owner: (u32, u32),
    mapped_writes: Arc<MappedWrites>,
    device: OwnedFd,
    notifier: Arc<OnceLock<Notifier>>,
    /// The queue of a thread for reads that must wait for the stores.
    fetcher: Sender<FetchJob>,
    /// Whether the kernel saves changed pages before a write that bypasses them.
    direct_writes: bool,
}

/// Starts the threads, which end when the kernel closes the connection.
pub(crate) fn serve(
    device: OwnedFd,
    shared: Arc<SharedTree>,
    terms: Terms,
    owner: (u32, u32),
    mapped_writes: Arc<MappedWrites>,
) -> io::Result<()> {
    let (fetcher, jobs) = mpsc::channel::<FetchJob>();
    let notifier = Arc::<OnceLock<_>>::default();
    let mount = FuseHandler {
        shared,
        terms,
        owner,
        mapped_writes,
        device: device.try_clone()?,
        notifier: notifier.clone(),
        fetcher,
        direct_writes: false,
    };
    // Only the sandbox can see the mount, and the kernel checks permissions.
    let session = Session::from_fd(mount, device, SessionACL::All, Default::default())?;
    notifier.get_or_init(|| session.notifier());
    thread::Builder::new().name("fetch".into()).spawn(|| jobs.into_iter().for_each(|job| job()))?;
    thread::Builder::new().name("volume".into()).spawn(|| session.run()).map(drop)
}

impl FuseHandler {
    /// Stays awake for the next request. Waking a sleeping core costs more than most requests do.
    fn poll_briefly(&self) {
        let start = Instant::now();
        while poll(&mut [PollFd::new(&self.device, PollFlags::IN)], Some(&Timespec::default()))
            == Ok(0)
            && start.elapsed() < POLL_TIME
        {
            thread::yield_now();
        }
    }

    /// A file that has only been written need not pass through the page cache, which would copy it once more
    /// and split writes at the edges of pages.
    fn open_file(
        &self,
        tree: &mut Tree,
        number: u64,
        flags: OpenFlags,
    ) -> tree::Result<(FileHandle, FopenFlags)> {
        let inode = tree.open(number)?;
        inode.is_paged |= flags.acc_mode() != OpenAccMode::O_WRONLY || !self.direct_writes;
        if flags.acc_mode() == OpenAccMode::O_RDWR {
            self.mapped_writes.mappable.fetch_add(1, Relaxed);
            return Ok((MAPPABLE, KEEP_CACHE));
        }
        Ok(if inode.is_paged {
            (FileHandle(0), KEEP_CACHE)
        } else {
            (DIRECT, KEEP_CACHE | FopenFlags::FOPEN_DIRECT_IO)
        })
    }

    /// Someone has opened the file for reading since, and the kernel may have taken in pages that are now
    /// stale. Dropping them waits for reads in progress, which this thread must be free to answer.
    fn finish_direct_write(&self, inode: INodeNo, offset: u64, count: usize, reply: ReplyWrite) {
        let notifier = self.notifier.clone();
        let _ = thread::Builder::new().spawn(move || {
            let _ = notifier.wait().inval_inode(inode, offset as i64, count as i64);
            reply.written(count as u32);
        });
    }

    /// Runs `work` on the locked tree, and converts its error for the kernel.
    fn with_tree<T>(&self, work: impl FnOnce(&mut Tree) -> tree::Result<T>) -> Result<T, Errno> {
        work(&mut self.shared.tree.lock()).map_err(|error| match error {
            TreeError::Os(errno) => Errno::from_i32(errno.raw_os_error()),
            TreeError::Stores(error) => {
                tracing::debug!(%error, "answered a request with EIO");
                Errno::EIO
            }
        })
    }

    /// As [`Self::with_tree`], for a change, which a read-only or expired capability refuses.
    fn change_tree<T>(&self, work: impl FnOnce(&mut Tree) -> tree::Result<T>) -> Result<T, Errno> {
        // The job's time limit normally ends it before this, unless the machine has slept or its clock has jumped.
        let expired = pinfold_state::now_unix() > self.terms.valid_until_unix;
        if self.terms.access_mode == AccessMode::ReadOnly || expired {
            Err(Errno::EROFS)
        } else {
            self.with_tree(work)
        }
    }

    /// For changes that add to the volume, which its owner's quota may refuse.
    fn grow_tree<T>(
        &self,
        bytes: usize,
        work: impl FnOnce(&mut Tree) -> tree::Result<T>,
    ) -> Result<T, Errno> {
        self.shared.check_quota(bytes as u64).map_err(|_| Errno::ENOSPC)?;
        self.change_tree(work)
    }

    /// For changes to files' contents, which take room in the cache.
    fn change_data<T>(
        &self,
        bytes: usize,
        work: impl FnOnce(&mut Tree) -> tree::Result<T>,
    ) -> Result<T, Errno> {
        self.shared.make_room().map_err(|_| Errno::ENOSPC)?;
        self.grow_tree(bytes, work)
    }

    /// Makes the whole mount durable, whichever file or folder was named.
    fn sync(&self) -> Result<(), Errno> {
        self.shared.sync_journal().map_err(|error| match error.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => Errno::ENOSPC,
            _ => Errno::EIO,
        })
    }

    /// Removes or renames a file, durably if the file has been synced. SQLite and Git commit in this way, and
    /// do not sync the folder afterwards. A disk keeps such a commit when a process is killed, so a volume must too.
    fn move_name(
        &self,
        (parent, name): (u64, &[u8]),
        change: impl FnOnce() -> Result<(), Errno>,
    ) -> Result<(), Errno> {
        let is_synced = self.with_tree(|tree| match tree.lookup(parent, name)? {
            Some(number) => Ok(tree.inode(number)?.is_synced),
            None => Ok(false),
        });
        change()?;
        // guard: synced-file-rename-is-durable
        if is_synced == Ok(true) {
            // The name has changed, and a rename or an unlink promises no more than that.
            crate::error::log_ignored("write the journal", self.shared.sync_journal());
        }
        Ok(())
    }

    fn attributes(&self, number: u64, Inode { node, links, .. }: &Inode) -> FileAttr {
        let is_folder = node.is_folder();
        FileAttr {
            ino: INodeNo(number),
            size: if is_folder { BLOCK_BYTES.into() } else { node.size },
            blocks: if is_folder { 8 } else { node.bytes.div_ceil(512) },
            atime: node.accessed.into(),
            mtime: node.modified.into(),
            ctime: node.changed.into(),
            crtime: SystemTime::UNIX_EPOCH,
            kind: kind(node),
            perm: (node.mode & 0o7777) as u16,
            nlink: if is_folder { links * (2 + node.size as u32) } else { *links },
            uid: self.owner.0,
            gid: self.owner.1,
            rdev: 0,
            blksize: IO_BYTES,
            flags: 0,
        }
    }

    fn entry(&self, tree: &mut Tree, number: u64) -> tree::Result<FileAttr> {
        Ok(self.attributes(number, tree.add_lookup(number)?))
    }
}

fn kind(node: &Node) -> Kind {
    match node.kind() {
        FileType::Directory => Kind::Directory,
        FileType::Symlink => Kind::Symlink,
        FileType::Fifo => Kind::NamedPipe,
        FileType::Socket => Kind::Socket,
        _ => Kind::RegularFile,
    }
}
