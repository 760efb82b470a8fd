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

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::Duration;

use pinfold_model::{Error, Result};
use pinfold_state::{FileLock, LockMode};
use rustix::fs::{AtFlags, Gid, Mode, Uid, chmodat, chownat, mkdirat};
use rustix::io::Errno;
use serde::{Deserialize, Serialize};

use super::disk::Disk;
use super::ext4::{self, Journal};
use super::{ScratchError, folder, remove_scratch_folder, top_folders, with_power_over};
use crate::wire::Header;
use crate::{Ids, Plan, ScratchKind, channel};

const DISK_NAME: &str = "disk";
const MANIFEST_NAME: &str = "manifest.json";
const MANIFEST_VERSION: u32 = 1;
/// How long the last sandbox may take to die and unmount, after its supervisor has gone.
const UNMOUNT_TIMEOUT: Duration = Duration::from_secs(30);

/// Where the files of a [`ScratchKind::KeptFolder`] at `path` are.
pub(super) fn files_path(path: &Path) -> PathBuf {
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

    /// Names the first thing that keeps `other` from using these files. It may have more folders, at the end.
    fn difference(&self, other: &Self) -> Option<&'static str> {
        if self.is_disk_image != other.is_disk_image {
            Some("kind of scratch")
        } else if self.size_limit_bytes != other.size_limit_bytes {
            Some("disk limit")
        } else if self.user != other.user {
            Some("user")
        } else if !other.folders.starts_with(&self.folders) {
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

    /// Where each of its top folders shows in the sandbox, or `None` before its first start.
    pub fn folders(&self) -> Result<Option<Vec<PathBuf>>> {
        let paths = |manifest: Manifest| {
            manifest.folders.into_iter().map(|(_, path)| path.into()).collect()
        };
        Ok(self.read_manifest()?.map(paths))
    }

    /// How much of the host's disk it takes.
    pub fn bytes_on_disk(&self) -> Result<u64> {
        match folder::disk_usage(&self.path) {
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
        let removed = remove_file_if_present(&self.path.join(MANIFEST_NAME))
            .and_then(|()| sync_folder(&self.path))
            .and_then(|()| remove_scratch_folder(&self.path));
        removed.map_err(|error| Error::io("remove", &self.path, error))
    }

    /// Locks it for one sandbox, and makes it if this is its first start.
    #[tracing::instrument(name = "open_kept_scratch", level = "debug", skip_all)]
    pub(super) fn open(self, plan: &Plan) -> Result<OpenKeptScratch> {
        let create_error = ScratchError::io::<io::Error>("create scratch space in", &self.path);
        folder::create(&self.path).map_err(&create_error)?;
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
            None => {
                let files = files_path(&self.path);
                remove_scratch_folder(&files).map_err(&create_error)?;
                fs::create_dir(&files).map_err(&create_error)?;
            }
        }
        let lock_for_init = if planned.is_disk_image {
            None
        } else {
            Some(wrap_in_socket(&mount_lock).map_err(&create_error)?)
        };
        let is_disk_image = planned.is_disk_image;
        let stored_folder_count = stored.map(|stored| stored.folders.len());
        let opened = OpenKeptScratch {
            path: self.path.clone(),
            stored_folder_count,
            new_manifest: (stored_folder_count != Some(planned.folders.len())).then_some(planned),
            mount_lock,
            lock_for_init,
            _folder_lock: folder_lock,
        };
        if !is_disk_image {
            let top = File::open(files_path(&self.path)).map_err(&create_error)?;
            opened.add_missing_folders(plan, top.as_fd())?;
        }
        Ok(opened)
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
    /// How many top folders the stored manifest lists. Before the first start there is none.
    stored_folder_count: Option<usize>,
    /// The manifest that is still to be written, at the first start or at one that adds folders.
    new_manifest: Option<Manifest>,
    mount_lock: File,
    lock_for_init: Option<UnixStream>,
    _folder_lock: FileLock,
}

impl OpenKeptScratch {
    pub(super) fn is_new(&self) -> bool {
        self.stored_folder_count.is_none()
    }

    /// Makes the plan's top folders that the stored manifest does not list.
    pub(super) fn add_missing_folders(
        &self,
        plan: &Plan,
        top: BorrowedFd,
    ) -> Result<(), ScratchError> {
        let add = |folder: &ext4::TopFolder| -> io::Result<()> {
            let name = folder.name.as_str();
            // Formatting may have made it, or a start that was cut short.
            match mkdirat(top, name, Mode::RWXU) {
                Ok(()) | Err(Errno::EXIST) => {}
                Err(errno) => return Err(errno.into()),
            }
            chmodat(top, name, Mode::from_raw_mode(folder.mode), AtFlags::empty())?;
            let (uid, gid) = folder.owner;
            if plan.ids == Ids::Caller || (uid, gid) == (0, 0) {
                return Ok(());
            }
            let (uid, gid) = (Some(Uid::from_raw(uid)), Some(Gid::from_raw(gid)));
            with_power_over(plan.ids, || Ok(chownat(top, name, uid, gid, AtFlags::empty())?))
        };
        let folders = top_folders(plan);
        let mut missing = folders.iter().skip(self.stored_folder_count.unwrap_or(0));
        missing.try_for_each(add).map_err(ScratchError::io("create scratch space in", &self.path))
    }

    /// The locked `disk` file. A loop device keeps this very descriptor open, and so keeps the lock.
    pub(super) fn mount_lock(&self) -> &File {
        &self.mount_lock
    }

    pub(super) fn lock_for_init(&self) -> Option<BorrowedFd<'_>> {
        self.lock_for_init.as_ref().map(AsFd::as_fd)
    }

    /// Ends a start that made folders: syncs what it made, and only then writes the manifest.
    pub(super) fn commit(&self, plan: &Plan, disk: Option<&Disk>) -> Result<(), ScratchError> {
        let Some(manifest) = &self.new_manifest else { return Ok(()) };
        let write = || -> io::Result<()> {
            match disk {
                Some(disk) => disk.sync()?,
                // A seed may have any number of files, and one call syncs them all.
                None if plan.seed.is_some() => rustix::fs::syncfs(&self.mount_lock)?,
                None => {
                    let files = files_path(&self.path);
                    for folder in &top_folders(plan)[self.stored_folder_count.unwrap_or(0)..] {
                        sync_folder(&files.join(&folder.name))?;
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

/// Gives a socket that keeps `file` open, as a message that is never read. The init may hold that, since unlike a
/// file a socket cannot be opened again through `/proc`.
fn wrap_in_socket(file: &File) -> io::Result<UnixStream> {
    let (sender, holder) = UnixStream::pair()?;
    channel::send(sender.as_fd(), Header::default(), &[file.as_fd()], &[])?;
    Ok(holder)
}

fn remove_file_if_present(path: &Path) -> io::Result<()> {
    match fs::remove_file(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        result => result,
    }
}

fn sync_folder(path: &Path) -> io::Result<()> {
    File::open(path)?.sync_all()
}
