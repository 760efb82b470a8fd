//! A journal on disk: a version, a salt, and then records that are each encrypted by themselves.
//!
//! ```text
//! VERSION (1 byte)  SALT (16)  then, for each record:  LENGTH (4, little-endian)  CIPHERTEXT  TAG (16)
//! ```
//!
//! The key depends on the lease and the salt, and the nonce is the record's position. So a record that is
//! torn, stale or moved does not decrypt, and reading ends there.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use pinfold_model::{Error, Result};
use pinfold_state::random;

use super::{JournalRecord, unreadable};
use crate::keys::{Cipher, Keys, TAG_BYTES};
use crate::lease::LeaseId;
use crate::node::encode;

const VERSION: u8 = 1;
const HEAD_BYTES: usize = 17;
const BUFFER_BYTES: usize = 1 << 20;
/// Zeros are written this far ahead, since syncing a block that exists needs no update of the disk's metadata.
const PADDING_BYTES: usize = 256 << 10;

/// Appends records to a journal. After any failure it must not be used again, since it would repeat a
/// position, and so a nonce.
pub(super) struct JournalWriter {
    file: File,
    cipher: Cipher,
    /// Records that have not been written to the file yet.
    buffer: Vec<u8>,
    written: u64,
    padded: u64,
}

pub(super) struct JournalReader {
    file: File,
    pub(super) path: PathBuf,
    cipher: Cipher,
    size: u64,
}

/// A record that has been read.
pub(super) struct JournalFrame {
    pub(super) record: JournalRecord,
    /// The file's bytes, after a [`JournalRecord::Data`].
    pub(super) data: Vec<u8>,
    pub(super) next: u64,
}

fn cipher(keys: &Keys, lease: &LeaseId, salt: &[u8]) -> Cipher {
    keys.cipher(&[&b"journals/"[..], lease, salt].concat())
}

fn nonce(position: u64) -> [u8; 12] {
    std::array::from_fn(|index| position.to_le_bytes().get(index).copied().unwrap_or(0))
}

impl JournalWriter {
    pub(super) fn create(path: &Path, keys: &Keys, lease: &LeaseId) -> io::Result<Self> {
        let file =
            File::options().write(true).create(true).truncate(true).mode(0o600).open(path)?;
        let salt = random::<{ HEAD_BYTES - 1 }>();
        let buffer = [&[VERSION][..], &salt].concat();
        Ok(Self { file, cipher: cipher(keys, lease, &salt), buffer, written: 0, padded: 0 })
    }

    pub(super) fn length(&self) -> u64 {
        self.written + self.buffer.len() as u64
    }

    pub(super) fn push(&mut self, record: &JournalRecord, data: &[u8]) -> io::Result<()> {
        let nonce = nonce(self.length());
        let record = encode(record);
        self.buffer
            .extend_from_slice(&((record.len() + data.len() + TAG_BYTES) as u32).to_le_bytes());
        let start = self.buffer.len();
        self.buffer.extend_from_slice(&record);
        self.buffer.extend_from_slice(data);
        // guard: journal-is-encrypted
        let tag = self.cipher.seal(nonce, &mut self.buffer[start..]);
        self.buffer.extend_from_slice(&tag);
        if self.buffer.len() >= BUFFER_BYTES { self.write() } else { Ok(()) }
    }

    /// Returns once every record is on disk.
    pub(super) fn sync(&mut self) -> io::Result<()> {
        let is_first = self.padded == 0;
        self.write()?;
        if is_first {
            // Most journals are synced only once.
            self.padded = self.written;
        } else if self.written > self.padded {
            // The records fit even if the padding does not.
            let _ = self.file.write_all_at(&vec![0; PADDING_BYTES], self.written);
            self.padded = self.written + PADDING_BYTES as u64;
        }
        // guard: journal-is-synced
        self.file.sync_data()
    }

    fn write(&mut self) -> io::Result<()> {
        self.file.write_all_at(&self.buffer, self.written)?;
        self.written = self.length();
        self.buffer.clear();
        Ok(())
    }
}

impl JournalReader {
    pub(super) const FIRST: u64 = HEAD_BYTES as u64;

    /// Returns `None` if the journal no longer exists.
    pub(super) fn open(path: PathBuf, keys: &Keys, lease: &LeaseId) -> Result<Option<Self>> {
        let failed = |error| Error::io("read", &path, error);
        let file = match File::open(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            file => file.map_err(failed)?,
        };
        let size = file.metadata().map_err(failed)?.len();
        let mut head = [0; HEAD_BYTES];
        if size < Self::FIRST {
            return Err(unreadable(&path));
        }
        file.read_exact_at(&mut head, 0).map_err(failed)?;
        if head[0] > VERSION {
            return Err(Error::newer_version(path.display(), head[0], VERSION));
        }
        Ok(Some(Self { file, path, cipher: cipher(keys, lease, &head[1..]), size }))
    }

    /// Reads the record at `position`. Returns `None` at the end, or where a crash tore the file. A failing
    /// disk is an error, and not an end.
    pub(super) fn read(&self, position: u64) -> Result<Option<JournalFrame>> {
        let bytes = |at: u64, length: u64| {
            if at + length > self.size {
                return Ok(None);
            }
            let mut bytes = vec![0; length as usize];
            let read = self.file.read_exact_at(&mut bytes, at);
            read.map(|()| Some(bytes)).map_err(|error| Error::io("read", &self.path, error))
        };
        let Some(length) = bytes(position, 4)? else { return Ok(None) };
        let length = u32::from_le_bytes(std::array::from_fn(|index| length[index])).into();
        let sealed = bytes(position + 4, length)?;
        let Some(plain) = sealed.and_then(|sealed| self.cipher.open(nonce(position), sealed))
        else {
            return Ok(None);
        };
        let (record, data) = postcard::take_from_bytes(&plain)
            .map_err(|cause| unreadable(&self.path).with_source(cause))?;
        Ok(Some(JournalFrame { record, data: data.to_vec(), next: position + 4 + length }))
    }
}
