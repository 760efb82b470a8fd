//! The manifest: files and folders as they are stored, in postcard's encoding.
//!
//! A folder's entries and a file's chunks are sorted lists, cut into pages at places that depend only
//! on the keys. A change then alters one page, and the others are found to be stored already.

use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use pinfold_model::{Error, Result};
use pinfold_state::random;
use rustix::fs::FileType;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::blobs::Blobs;
use crate::coding::Blob;
use crate::error::VolumeError;
use crate::packer::{BlobClass, Packer};

pub(crate) const CHUNK_BYTES: u64 = 512 << 10;
pub(crate) const MAX_NAME_BYTES: usize = 255;
pub(crate) const MAX_FILE_BYTES: u64 = 1 << 40;
/// The cap on a folder's totals of bytes and names, so that no sum overflows.
const MAX_TOTAL: u64 = 1 << 62;
const PAGE_ITEMS: u64 = 256;

pub(crate) type Name = Arc<[u8]>;
pub(crate) type Entries = Vec<(Name, Node)>;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Node {
    /// Its inode number, which every name of a hard-linked file has.
    pub(crate) id: u64,
    /// The file type and the permission bits.
    pub(crate) mode: u32,
    pub(crate) accessed: Time,
    pub(crate) modified: Time,
    pub(crate) changed: Time,
    /// A file's length. For a folder, how many of its entries are folders.
    pub(crate) size: u64,
    /// The bytes of data, without holes. For a folder, the total for every name below it.
    pub(crate) bytes: u64,
    /// How many names are below a folder.
    pub(crate) names: u64,
    /// A file's count of names. For a folder, 2 if any file below it has more than one, and else 1.
    pub(crate) links: u32,
    pub(crate) body: Body,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Body {
    Empty,
    /// A file's first and only chunk.
    Chunk(Blob),
    Pages(Vec<Blob>),
    Target(Vec<u8>),
}

/// Seconds from 1970, and nanoseconds on from there.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct Time(pub(crate) i64, u32);

impl Node {
    pub(crate) fn new(kind: FileType, permissions: u32) -> Self {
        let now = Time::now();
        let mode = kind.as_raw_mode() | permissions & 0o7777;
        Self {
            id: new_id(),
            mode,
            accessed: now,
            modified: now,
            changed: now,
            size: 0,
            bytes: 0,
            names: 0,
            links: 1,
            body: Body::Empty,
        }
    }

    pub(crate) fn new_folder() -> Self {
        Self::new(FileType::Directory, 0o755)
    }

    pub(crate) fn new_link(target: &[u8]) -> Self {
        let size = target.len() as u64;
        Self {
            size,
            bytes: size,
            body: Body::Target(target.to_vec()),
            ..Self::new(FileType::Symlink, 0o777)
        }
    }

    pub(crate) fn kind(&self) -> FileType {
        FileType::from_raw_mode(self.mode)
    }

    pub(crate) fn is_folder(&self) -> bool {
        self.kind() == FileType::Directory
    }

    pub(crate) fn touch(&mut self) {
        self.changed = Time::now();
        self.modified = self.changed;
    }

    pub(crate) fn pages(&self) -> &[Blob] {
        if let Body::Pages(pages) = &self.body { pages } else { &[] }
    }

    /// Reads a folder's entries, in order of name.
    pub(crate) fn entries(&self, blobs: &Blobs) -> Result<Entries> {
        let entries: Entries = read_pages(self.pages(), blobs)?;
        let is_sound = entries.iter().all(|(name, node)| is_name(name) && node.is_sound());
        is_sound.then_some(entries).ok_or_else(malformed)
    }

    fn is_sound(&self) -> bool {
        let most = if self.is_folder() { MAX_TOTAL } else { MAX_FILE_BYTES };
        self.id > 1 && self.size <= MAX_FILE_BYTES && self.bytes.max(self.names) <= most
    }

    /// Reads the list of a file's chunks, each with its index. What a chunk lacks at its end reads as zeros.
    pub(crate) fn chunks(&self, blobs: &Blobs) -> Result<Vec<(u64, Blob)>> {
        let chunks = match &self.body {
            Body::Chunk(blob) => vec![(0, *blob)],
            _ => read_pages(self.pages(), blobs)?,
        };
        let fits = |(index, blob): &(u64, Blob)| {
            *index < MAX_FILE_BYTES / CHUNK_BYTES && u64::from(blob.length) <= CHUNK_BYTES
        };
        chunks.iter().all(fits).then_some(chunks).ok_or_else(malformed)
    }

    pub(crate) fn set_entries(&mut self, entries: &Entries, packer: &mut Packer) -> Result<()> {
        let nodes = || entries.iter().map(|(_, node)| node);
        self.size = nodes().filter(|node| node.is_folder()).count() as u64;
        self.bytes = nodes().fold(0, |sum, node| MAX_TOTAL.min(sum + node.bytes));
        self.names = nodes().fold(0, |sum, node| MAX_TOTAL.min(sum + node.names + 1));
        self.links = 1 + u32::from(nodes().any(|node| node.links > 1));
        let keys = packer.blobs.volume.keys.clone();
        let ends_page =
            |(name, _): &(Name, _), _: &_| u64::from(keys.hash(name)[0]).is_multiple_of(PAGE_ITEMS);
        self.body = write_pages(entries.chunk_by(|a, b| !ends_page(a, b)), packer)?;
        Ok(())
    }

    pub(crate) fn set_chunks(&mut self, chunks: &[(u64, Blob)], packer: &mut Packer) -> Result<()> {
        self.body = match chunks {
            [(0, blob)] => Body::Chunk(*blob),
            _ => write_pages(
                chunks.chunk_by(|(a, _), (b, _)| a / PAGE_ITEMS == b / PAGE_ITEMS),
                packer,
            )?,
        };
        Ok(())
    }
}

/// A random inode number that JavaScript can represent exactly, and that is never FUSE's 0 or 1.
pub(crate) fn new_id() -> u64 {
    u64::from_le_bytes(random()) >> 12 | 2
}

pub(crate) fn encode(value: &impl Serialize) -> Vec<u8> {
    postcard::to_allocvec(value).expect("the stored types have no part that cannot be encoded")
}

pub(crate) fn read_page<T: DeserializeOwned>(page: &Blob, blobs: &Blobs) -> Result<Vec<T>> {
    postcard::from_bytes(&blobs.read(page)?)
        .map_err(|cause| VolumeError::MalformedPage(Some(cause)).into())
}

fn malformed() -> Error {
    VolumeError::MalformedPage(None).into()
}

/// Whether `name` is a plain file name. Any other could lead a download out of its folder.
fn is_name(name: &[u8]) -> bool {
    let is_plain =
        !matches!(name, b"" | b"." | b"..") && !name.iter().any(|byte| b"/\0".contains(byte));
    is_plain && name.len() <= MAX_NAME_BYTES
}

fn read_pages<T: DeserializeOwned>(pages: &[Blob], blobs: &Blobs) -> Result<Vec<T>> {
    pages.iter().try_fold(Vec::new(), |mut all, page| {
        all.extend(read_page(page, blobs)?);
        Ok(all)
    })
}

fn write_pages<'a, T: Serialize + 'a>(
    runs: impl Iterator<Item = &'a [T]>,
    packer: &mut Packer,
) -> Result<Body> {
    // Names could be chosen so that no page ends.
    let pages = runs.flat_map(|run| run.chunks(4 * PAGE_ITEMS as usize));
    let pages = pages
        .map(|page| packer.add(BlobClass::Page, &encode(&page)))
        .collect::<Result<Vec<_>>>()?;
    Ok(if pages.is_empty() { Body::Empty } else { Body::Pages(pages) })
}

impl Time {
    pub(crate) fn now() -> Self {
        SystemTime::now().into()
    }
}

impl From<SystemTime> for Time {
    fn from(time: SystemTime) -> Self {
        let nanos = time.duration_since(UNIX_EPOCH).map_or_else(
            |before| -(before.duration().as_nanos() as i128),
            |after| after.as_nanos() as i128,
        );
        Self(nanos.div_euclid(1_000_000_000) as i64, nanos.rem_euclid(1_000_000_000) as u32)
    }
}

impl From<Time> for SystemTime {
    fn from(Time(seconds, nanos): Time) -> Self {
        let whole = Duration::from_secs(seconds.unsigned_abs());
        let whole =
            if seconds < 0 { UNIX_EPOCH.checked_sub(whole) } else { UNIX_EPOCH.checked_add(whole) };
        whole
            .and_then(|whole| whole.checked_add(Duration::from_nanos(nanos.into())))
            .unwrap_or(UNIX_EPOCH)
    }
}
