//! Keeps untrusted data from filling a disk that other programs need too.

use std::fs::File;
use std::io::{self, ErrorKind, Read, Write};

use rustix::fs::StatVfs;

/// Free space should be checked again each time this many bytes have been written.
pub const SPACE_CHECK_BYTES: u64 = 1 << 20;
/// A twentieth of a filesystem's bytes and inodes stays free, but no more than these amounts.
const SPARE_BYTES: u64 = 512 << 20;
const SPARE_INODES: u64 = 16_384;

/// Whether the disk can take `bytes`, and what is written before the next check, and still have room to spare.
pub fn has_room_for(disk: &StatVfs, bytes: u64) -> bool {
    let free = disk.f_bavail.saturating_mul(disk.f_frsize);
    let spare = (disk.f_blocks.saturating_mul(disk.f_frsize) / 20).min(SPARE_BYTES);
    let fits = free >= bytes.saturating_add(spare + SPACE_CHECK_BYTES)
        && disk.f_favail >= (disk.f_files / 20).min(SPARE_INODES);
    // Some filesystems report no size at all.
    fits || disk.f_blocks == 0
}

/// Looks at the disk as one file grows.
#[derive(Default)]
pub struct SpaceWatch {
    /// What may still be written before the next look.
    allowed_bytes: u64,
}

impl SpaceWatch {
    /// Fails unless `bytes` more in `file` leave room to spare.
    pub fn before_write(&mut self, file: &File, bytes: usize) -> io::Result<()> {
        if let Some(rest) = self.allowed_bytes.checked_sub(bytes as u64) {
            self.allowed_bytes = rest;
            return Ok(());
        }
        // guard: received-file-leaves-disk-space
        if !has_room_for(&rustix::fs::fstatvfs(file)?, bytes as u64) {
            return Err(io::Error::new(ErrorKind::StorageFull, "the disk is nearly full"));
        }
        self.allowed_bytes = SPACE_CHECK_BYTES;
        Ok(())
    }
}

/// As [`io::copy`], but it fails while the disk still has room to spare.
pub fn copy_leaving_room(from: &mut dyn Read, to: &File) -> io::Result<u64> {
    io::copy(from, &mut WatchedFile(to, SpaceWatch::default()))
}

struct WatchedFile<'a>(&'a File, SpaceWatch);

impl Write for WatchedFile<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.1.before_write(self.0, bytes.len())?;
        self.0.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}
