//! Scratch that outlives its sandbox, so that a stopped session can start again with its files.
//!
//! It is a folder that only its owner can enter, which also puts any setuid file of the job's out of others' reach:
//!
//! | Name | What it is |
//! |---|---|
//! | `disk` | The ext4 image of a [`ScratchKind::KeptDisk`]. Empty for a [`ScratchKind::KeptFolder`]. |
//! | `files/` | The files of a [`ScratchKind::KeptFolder`] |
//! | `manifest.json` | Written once the first start is complete. Without it, the rest is debris and is made again. |
//!
//! Two locks keep it from being mounted twice. The supervisor locks the folder. That lock goes the moment that the
//! supervisor is killed, which is before its sandbox does. So `disk` has a *mount lock* as well, which is handed to
//! what lasts as long as the mount: the loop device, or for plain files the sandbox's init.

use std::fs::{self, DirBuilder, File};
use std::io::{self, ErrorKind, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::{DirBuilderExt, chown};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::Duration;

use pinfold_model::{Error, Result};
use pinfold_state::{FileLock, LockMode};
use serde::{Deserialize, Serialize};

use super::disk::Disk;
use super::ext4::{self, Journal};
use super::{ScratchError, top_folders, tree};
use crate::wire::Header;
use crate::{Plan, ScratchKind, channel};

const DISK_NAME: &str = "disk";
const MANIFEST_NAME: &str = "manifest.json";
const MANIFEST_VERSION: u32 = 1;
/// How long the last sandbox may take to die and unmount, after its supervisor has gone.
const UNMOUNT_TIMEOUT: Duration = Duration::from_secs(30);

/// Where the files of a [`ScratchKind::KeptFolder`] at `path` are.
pub(crate) fn files_path(path: &Path) -> PathBuf {
    path.join("files")
}

/// What a later start must agree with, or it would show files in the wrong place or with the wrong owner.
#[derive(Serialize, Deserialize)]
struct Manifest {
    version: u32,
    is_disk_image: bool,
    size_limit_bytes: u64,
    /// The user and group inside the sandbox.
    user: (u32, u32),
    /// The name of each top folder, and where it shows in the sandbox.
    folders: Vec<(String, String)>,
}

impl Manifest {
    fn of(plan: &Plan) -> Self {
        let places = plan.scratch_places().into_iter();
        Self {
            version: MANIFEST_VERSION,
            is_disk_image: matches!(plan.scratch, ScratchKind::KeptDisk(_)),
            size_limit_bytes: plan.scratch_bytes,
            user: (plan.user.uid, plan.user.gid),
            folders: places.map(|(name, path)| (name, path.display().to_string())).collect(),
        }
    }

    /// Names the first thing in which the two differ.
    fn difference(&self, other: &Self) -> Option<&'static str> {
        if self.is_disk_image != other.is_disk_image {
            Some("kind of scratch")
        } else if self.size_limit_bytes != other.size_limit_bytes {
            Some("disk limit")
        } else if self.user != other.user {
            Some("user")
        } else if self.folders != other.folders {
            Some("set of writable folders")
        } else {
            None
        }
    }
}

/// The kept scratch at a path, whether or not it has been made yet. [`Sandbox::launch`](crate::Sandbox::launch)
/// makes it.
#[derive(Debug, Clone)]
pub struct KeptScratch {
    path: PathBuf,
}

impl KeptScratch {
    pub fn at(path: impl Into<PathBuf>) -> Self {
        Self { path: path.into() }
    }

    /// The limit that it was made with, in bytes, or `None` before its first start.
    pub fn size_limit(&self) -> Result<Option<u64>> {
        Ok(self.read_manifest()?.map(|manifest| manifest.size_limit_bytes))
    }

    /// How much of the host's disk it takes.
    pub fn bytes_on_disk(&self) -> Result<u64> {
        match tree::disk_usage(&self.path) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(0),
            result => result.map_err(|error| Error::io("measure", &self.path, error)),
        }
    }

    /// Whether a sandbox has it, or is still letting go of it.
    pub fn is_in_use(&self) -> bool {
        FileLock::is_held(&self.path.join(DISK_NAME))
    }

    /// Deletes it with all its files. It is refused while a sandbox is running on it.
    #[tracing::instrument(name = "remove_kept_scratch", level = "debug", skip_all)]
    pub fn remove(&self) -> Result<()> {
        if !self.path.exists() {
            return Ok(());
        }
        let _folder_lock = self.lock_folder()?;
        let _mount_lock = self.take_mount_lock()?;
        // The manifest goes first, so that a crash cannot leave half of the files looking like all of them.
        let removed =
            remove_if_present(&self.path.join(MANIFEST_NAME), |path| fs::remove_file(path))
                .and_then(|()| sync_folder(&self.path))
                .and_then(|()| tree::remove(&self.path));
        removed.map_err(|error| Error::io("remove", &self.path, error))
    }

    /// Locks it for one sandbox, and makes it if this is its first start.
    #[tracing::instrument(name = "open_kept_scratch", level = "debug", skip_all)]
    pub(super) fn open(self, plan: &Plan) -> Result<OpenKeptScratch> {
        let create_error = ScratchError::io::<io::Error>("create scratch space in", &self.path);
        DirBuilder::new().recursive(true).mode(0o700).create(&self.path).map_err(&create_error)?;
        let folder_lock = self.lock_folder()?;
        let mount_lock = self.take_mount_lock()?;

        let planned = Manifest::of(plan);
        let stored = self.read_manifest()?;
        match &stored {
            Some(stored) => {
                if let Some(what) = stored.difference(&planned) {
                    return Err(
                        ScratchError::LayoutChanged { path: self.path.clone(), what }.into()
                    );
                }
            }
            None if planned.is_disk_image => {
                format_image(&mount_lock, plan).map_err(&create_error)?
            }
            None => create_files(&files_path(&self.path), plan).map_err(&create_error)?,
        }
        let lock_for_init = if planned.is_disk_image {
            None
        } else {
            Some(wrap_in_socket(&mount_lock).map_err(&create_error)?)
        };
        Ok(OpenKeptScratch {
            path: self.path.clone(),
            new_manifest: stored.is_none().then_some(planned),
            mount_lock,
            lock_for_init,
            _folder_lock: folder_lock,
        })
    }

    fn lock_folder(&self) -> Result<FileLock, ScratchError> {
        let lock = FileLock::try_acquire(&self.path, LockMode::Exclusive)?;
        // guard: kept-scratch-has-one-supervisor
        lock.ok_or_else(|| ScratchError::InUse(self.path.clone()))
    }

    /// Waits until the last sandbox's mount has gone. The caller must hold the folder's lock.
    ///
    /// The result is a plain `File`, since dropping a [`FileLock`] unlocks every copy of its descriptor, and this
    /// lock must last until the last copy is closed.
    fn take_mount_lock(&self) -> Result<File, ScratchError> {
        let path = self.path.join(DISK_NAME);
        let lock_error = ScratchError::io("lock", &path);
        let mut options = File::options();
        options.read(true).write(true).create(true).truncate(false);
        let file = options.open(&path).map_err(&lock_error)?;
        let waits_for = "the session's last sandbox to end";
        drop(FileLock::acquire(&path, LockMode::Exclusive, waits_for, UNMOUNT_TIMEOUT)?);
        // Only a passing `is_in_use` can be in the way now.
        // guard: kept-scratch-is-locked-while-mounted
        file.lock().map_err(&lock_error)?;
        Ok(file)
    }

    fn read_manifest(&self) -> Result<Option<Manifest>> {
        #[derive(Deserialize)]
        struct Versioned {
            version: u32,
        }
        let path = self.path.join(MANIFEST_NAME);
        let bytes = match fs::read(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            result => result.map_err(ScratchError::io("read", &path))?,
        };
        let damaged = |source| ScratchError::DamagedManifest { path: path.clone(), source };
        let Versioned { version } = serde_json::from_slice(&bytes).map_err(damaged)?;
        if version > MANIFEST_VERSION {
            return Err(Error::newer_version(path.display(), version, MANIFEST_VERSION));
        }
        Ok(Some(serde_json::from_slice(&bytes).map_err(damaged)?))
    }
}

/// Kept scratch that is locked for one sandbox.
pub(super) struct OpenKeptScratch {
    path: PathBuf,
    /// At the first start, the manifest that is still to be written.
    new_manifest: Option<Manifest>,
    mount_lock: File,
    lock_for_init: Option<UnixStream>,
    _folder_lock: FileLock,
}

impl OpenKeptScratch {
    pub(super) fn is_new(&self) -> bool {
        self.new_manifest.is_some()
    }

    /// The locked `disk` file. A loop device keeps this very descriptor open, and so keeps the lock.
    pub(super) fn mount_lock(&self) -> &File {
        &self.mount_lock
    }

    pub(super) fn lock_for_init(&self) -> Option<BorrowedFd<'_>> {
        self.lock_for_init.as_ref().map(AsFd::as_fd)
    }

    /// Ends a first start: syncs what it made, and only then writes the manifest.
    pub(super) fn commit(&self, plan: &Plan, disk: Option<&Disk>) -> Result<(), ScratchError> {
        let Some(manifest) = &self.new_manifest else { return Ok(()) };
        let write = || -> io::Result<()> {
            match disk {
                Some(disk) => disk.sync()?,
                // A seed may have any number of files, and one call syncs them all.
                None if plan.seed.is_some() => rustix::fs::syncfs(&self.mount_lock)?,
                None => {
                    let files = files_path(&self.path);
                    for folder in top_folders(plan) {
                        sync_folder(&files.join(folder.name))?;
                    }
                    sync_folder(&files)?;
                }
            }
            self.mount_lock.sync_all()?;
            let draft_path = self.path.join("manifest.draft");
            let mut draft = File::create(&draft_path)?;
            draft.write_all(&serde_json::to_vec(manifest)?)?;
            draft.sync_all()?;
            fs::rename(&draft_path, self.path.join(MANIFEST_NAME))?;
            sync_folder(&self.path)?;
            sync_folder(&self.path.join(".."))
        };
        write().map_err(ScratchError::io("create scratch space in", &self.path))
    }
}

/// The journal comes on top of the plan's size, so that a kept disk holds as much as a temporary one.
fn format_image(image: &File, plan: &Plan) -> io::Result<()> {
    // guard: kept-scratch-has-a-journal
    let journal = Journal::for_size(plan.scratch_bytes);
    // Truncating drops whatever an unfinished first start left, so that the image reads as zeros.
    image.set_len(0)?;
    image.set_len(plan.scratch_bytes + journal.bytes())?;
    ext4::format(image, plan.scratch_bytes, &top_folders(plan), journal)
}

fn create_files(files: &Path, plan: &Plan) -> io::Result<()> {
    remove_if_present(files, tree::remove)?;
    fs::create_dir(files)?;
    for folder in top_folders(plan) {
        let path = files.join(folder.name);
        fs::create_dir(&path)?;
        // The sandbox sees this mode, which should not depend on the operator's umask.
        rustix::fs::chmod(&path, rustix::fs::Mode::from_raw_mode(0o755))?;
        if plan.ids.is_privileged() {
            let (uid, gid) = folder.owner;
            chown(&path, Some(uid), Some(gid))?;
        }
    }
    Ok(())
}

/// Gives a socket that keeps `file` open, as a message that is never read. The init may hold that, since unlike a
/// file a socket cannot be opened again through `/proc`.
fn wrap_in_socket(file: &File) -> io::Result<UnixStream> {
    let (sender, holder) = UnixStream::pair()?;
    channel::send(sender.as_fd(), Header::default(), &[file.as_fd()], &[])?;
    Ok(holder)
}

fn remove_if_present(path: &Path, remove: fn(&Path) -> io::Result<()>) -> io::Result<()> {
    match remove(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        result => result,
    }
}

fn sync_folder(path: &Path) -> io::Result<()> {
    File::open(path)?.sync_all()
}
