//! A store that is a folder, which someone else may be able to write.
//!
//! Below the store's own path, each folder is opened without following links and then used through
//! its descriptor. So no link, whenever it is swapped in, can lead a read, a write or a removal elsewhere.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read, Seek, SeekFrom, Write};
use std::ops::Range;
use std::path::PathBuf;
use std::time::{Duration, UNIX_EPOCH};

use pinfold_model::units::KIB;
use pinfold_state::{now_unix, random};
use rustix::fs::{
    AtFlags, Dir, FallocateFlags, FileType, Mode, OFlags, fallocate, mkdirat, openat, renameat,
    statat, statvfs, unlinkat,
};
use rustix::io::Errno;

use super::deadline::StallDeadline;
use super::{MAX_LISTED, StoredObject, is_object_name};

/// Disk that is set aside, so that a file can be removed from the volume when the disk is full.
const BALLAST: &str = "ballast";
pub(crate) const BALLAST_BYTES: u64 = 256 * KIB;
const PIECE_BYTES: usize = 1 << 20;
/// The age at which a partial upload counts as abandoned. No write takes nearly so long.
const ABANDONED_SECONDS: u64 = 3600;

pub(crate) struct FolderStore {
    /// As the operator gave it. It may be missing, or be reached through links.
    store: PathBuf,
    volume_id: String,
}

/// A time in the past that is given to a folder. Adding or removing any entry then changes the
/// folder's time, however coarse the filesystem's clock is.
#[derive(Clone, Copy)]
pub(crate) struct MtimeStamp(u64);

impl MtimeStamp {
    pub(crate) fn of(seed: &[u8]) -> Self {
        let [a, b, c, d, ..] = *blake3::hash(seed).as_bytes();
        // An even second from 1987 to 2021, which every filesystem can keep.
        Self((1 << 29) + 2 * u64::from(u32::from_le_bytes([a, b, c, d]) >> 3))
    }
}

impl FolderStore {
    pub(super) fn new(store: PathBuf, volume_id: &str) -> Self {
        Self { store, volume_id: volume_id.to_owned() }
    }

    /// Makes the volume's folder, and the store's if need be.
    pub(super) fn create(&self) -> io::Result<()> {
        let missing = self.store.ancestors().take_while(|folder| !folder.exists()).count();
        fs::create_dir_all(&self.store)?;
        make_folder(&self.open_store()?, &self.volume_id)?;
        let mut parents = self.store.ancestors().skip(1).take(missing);
        parents.try_for_each(|parent| File::open(parent)?.sync_all())
    }

    /// The standard library follows no link in this, even one that appears meanwhile.
    pub(crate) fn remove(&self) {
        let _ = fs::remove_dir_all(self.store.join(&self.volume_id));
    }

    pub(super) fn has(&self, name: &str) -> io::Result<()> {
        self.open_object(name).map(drop)
    }

    pub(super) fn get(&self, name: &str, range: Range<u64>) -> io::Result<Vec<u8>> {
        let (mut file, size) = self.open_object(name)?;
        let length = range.end.min(size).saturating_sub(range.start);
        let mut bytes = Vec::with_capacity(length as usize);
        file.seek(SeekFrom::Start(range.start))?;
        file.take(length).read_to_end(&mut bytes).map(|_| bytes)
    }

    /// The object appears whole, and is durable when this returns.
    pub(super) fn put(
        &self,
        name: &str,
        contents: &[u8],
        deadline: &StallDeadline,
    ) -> io::Result<()> {
        let (folder, name) = split(name);
        let folder = make_folder(&self.open_volume()?, folder)?;
        let upload = format!("{name}#{}", u64::from_le_bytes(random()));
        let write = || {
            let mut file = open(&folder, &upload, OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL)?;
            for piece in contents.chunks(PIECE_BYTES) {
                file.write_all(piece)?;
                deadline.sent(piece.len());
            }
            file.sync_all()?;
            renameat(&folder, &upload, &folder, name)?;
            folder.sync_all()
        };
        write().inspect_err(|_| _ = unlinkat(&folder, &upload, AtFlags::empty()))
    }

    pub(super) fn delete(&self, name: &str) -> io::Result<()> {
        let (folder, name) = split(name);
        Ok(unlinkat(self.open(folder)?, name, AtFlags::empty())?)
    }

    /// Sizes and times cost a system call for each object, so they are zero without `details`.
    pub(crate) fn list(&self, folder: &str, details: bool) -> io::Result<Vec<StoredObject>> {
        let folder = match self.open(folder) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
            folder => folder?,
        };
        let mut objects = Vec::new();
        for name in names(&folder)?.into_iter().filter(|name| !name.contains('#')) {
            match details.then(|| statat(&folder, &name, AtFlags::SYMLINK_NOFOLLOW)) {
                None => objects.push(StoredObject { name, ..StoredObject::default() }),
                Some(Ok(metadata)) if FileType::from_raw_mode(metadata.st_mode).is_file() => {
                    let bytes = metadata.st_size as u64;
                    let modified_unix = metadata.st_mtime as u64;
                    objects.push(StoredObject { name, bytes, modified_unix });
                }
                Some(Ok(_) | Err(Errno::NOENT)) => {}
                Some(Err(errno)) => return Err(errno.into()),
            }
        }
        Ok(objects)
    }

    /// Removes the partial objects that killed writers left.
    pub(crate) fn remove_abandoned_uploads(&self, folder: &str) -> io::Result<()> {
        let folder = self.open(folder)?;
        for name in names(&folder)? {
            if name.split_once('#').is_some_and(|(object, _)| is_object_name(object))
                && let Ok(metadata) = statat(&folder, &name, AtFlags::SYMLINK_NOFOLLOW)
                && now_unix().saturating_sub(metadata.st_mtime as u64) > ABANDONED_SECONDS
            {
                unlinkat(&folder, &name, AtFlags::empty())?;
            }
        }
        Ok(())
    }

    pub(super) fn stamp(&self, folder: &str, stamp: MtimeStamp) -> io::Result<()> {
        self.open(folder)?.set_modified(UNIX_EPOCH + Duration::from_secs(stamp.0))
    }

    /// Whether no entry has been added or removed since the folder was given the stamp.
    pub(super) fn is_stamped(&self, folder: &str, stamp: MtimeStamp) -> bool {
        let modified = self.open(folder).and_then(|folder| folder.metadata()?.modified());
        modified.is_ok_and(|time| time == UNIX_EPOCH + Duration::from_secs(stamp.0))
    }

    /// `None` if the filesystem does not say.
    pub(crate) fn free_bytes(&self) -> Option<u64> {
        let disk = statvfs(&self.store).ok().filter(|disk| disk.f_blocks > 0)?;
        Some(disk.f_bavail * disk.f_frsize)
    }

    pub(super) fn take_ballast(&self) -> io::Result<()> {
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL;
        let file = open(&self.open_volume()?, BALLAST, flags)?;
        fallocate(file, FallocateFlags::KEEP_SIZE, 0, BALLAST_BYTES)
            .or_else(|_| self.drop_ballast())
    }

    pub(super) fn drop_ballast(&self) -> io::Result<()> {
        Ok(unlinkat(self.open_volume()?, BALLAST, AtFlags::empty())?)
    }

    fn open_store(&self) -> io::Result<File> {
        let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
        Ok(rustix::fs::open(&self.store, flags, Mode::empty())?.into())
    }

    fn open_volume(&self) -> io::Result<File> {
        open_folder(&self.open_store()?, &self.volume_id)
    }

    fn open(&self, folder: &str) -> io::Result<File> {
        open_folder(&self.open_volume()?, folder)
    }

    /// Opens an object and returns its size too. `NONBLOCK` keeps a FIFO in the object's place from hanging
    /// the call.
    fn open_object(&self, name: &str) -> io::Result<(File, u64)> {
        let (folder, name) = split(name);
        let file = open(&self.open(folder)?, name, OFlags::RDONLY | OFlags::NONBLOCK)?;
        let metadata = file.metadata()?;
        if metadata.is_file() {
            Ok((file, metadata.len()))
        } else {
            Err(ErrorKind::NotFound.into())
        }
    }
}

/// An object's name is `FOLDER/FILE`.
fn split(name: &str) -> (&str, &str) {
    name.split_once('/').unwrap_or((".", name))
}

fn open(parent: &File, name: &str, flags: OFlags) -> io::Result<File> {
    // guard: folder-store-follows-no-link
    // guard: folder-store-follows-no-swapped-link
    let flags = flags | OFlags::NOFOLLOW | OFlags::NOCTTY | OFlags::CLOEXEC;
    Ok(openat(parent, name, flags, Mode::from_raw_mode(0o666))?.into())
}

fn open_folder(parent: &File, name: &str) -> io::Result<File> {
    open(parent, name, OFlags::RDONLY | OFlags::DIRECTORY).map_err(|error| match error.kind() {
        ErrorKind::NotADirectory => {
            io::Error::other("it has a link or a file in place of a folder")
        }
        _ => error,
    })
}

fn make_folder(parent: &File, name: &str) -> io::Result<File> {
    match mkdirat(parent, name, Mode::from_raw_mode(0o777)) {
        Ok(()) => parent.sync_all()?,
        Err(Errno::EXIST) => {}
        Err(errno) => return Err(errno.into()),
    }
    open_folder(parent, name)
}

/// Lists a folder, and stops just past the most that a listing may hold.
fn names(folder: &File) -> io::Result<Vec<String>> {
    let mut names = Vec::new();
    for entry in Dir::read_from(folder)?.take(MAX_LISTED + 3) {
        let entry = entry?;
        let name = entry.file_name().to_str().ok().filter(|name| !name.starts_with('.'));
        names.extend(name.map(str::to_owned));
    }
    Ok(names)
}
