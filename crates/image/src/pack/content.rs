//! Reads the data of one file, which may be changing.

use std::fs::{File, Metadata};
use std::io;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;

use pinfold_model::Result;
use rustix::fs::{self, Mode, OFlags, SeekFrom};
use rustix::io::Errno;

use super::{ReadContext, quoted_image_path};
use crate::error::too_large;
use crate::tarball::MAX_EXTENTS;

/// A file with fewer bytes of holes than this is written with zeros, which every reader of tar understands.
const MIN_HOLE_BYTES: u64 = 1 << 20;

/// Reopens the file behind an `O_PATH` descriptor for reading. `NONBLOCK` makes it fail, rather than wait, if
/// a program holds a lease (`F_SETLEASE`) on the file.
pub(super) fn open(handle: &File) -> rustix::io::Result<File> {
    let flags = OFlags::RDONLY | OFlags::NONBLOCK | OFlags::CLOEXEC;
    fs::open(format!("/proc/self/fd/{}", handle.as_raw_fd()), flags, Mode::empty()).map(File::from)
}

/// The ranges within the first `size` bytes of a file that a layer stores. `path` is the file's in the image, for errors.
pub fn data_extents(file: &File, size: u64, path: &Path) -> Result<Vec<Range<u64>>> {
    if size >= MIN_HOLE_BYTES {
        let metadata = file.metadata().read_context(path)?;
        if metadata.len() == size {
            return extents(file, &metadata, path, &mut 0);
        }
    }
    Ok(Vec::from_iter(Some(0..size)))
}

/// The ranges of the file that hold data, within the size that it had when it was inspected. Its holes count
/// as data if `fill_bytes` covers them, which then shrinks by that much.
pub(super) fn extents(
    file: &File,
    metadata: &Metadata,
    path: &Path,
    fill_bytes: &mut u64,
) -> Result<Vec<Range<u64>>> {
    let size = metadata.len();
    let holes = size.saturating_sub(metadata.blocks() * 512);
    if holes < MIN_HOLE_BYTES || holes <= *fill_bytes {
        *fill_bytes = fill_bytes.saturating_sub(holes);
        return Ok(Vec::from_iter(Some(0..size)));
    }
    let seek = |to| match fs::seek(file, to) {
        Err(Errno::NXIO) => Ok(None),
        other => other.map(Some).read_context(path),
    };
    let mut extents = Vec::new();
    let mut end = 0;
    while let Some(start) = seek(SeekFrom::Data(end))?.filter(|&start| start < size) {
        end = seek(SeekFrom::Hole(start))?.unwrap_or(start).clamp(start + 1, size);
        extents.push(start..end);
        if extents.len() == MAX_EXTENTS {
            return Err(too_large(
                format!(
                    "the sparse file {} has {MAX_EXTENTS} parts or more",
                    quoted_image_path(path)
                ),
                "remove it, or fill its holes with `cp --sparse=never`",
            ));
        }
    }
    Ok(extents)
}

/// Reads the start of `extent`. The tar header has stated the size already, so a file that has shrunk gives
/// zeros.
pub(super) fn read<'a>(
    file: &File,
    extent: &Range<u64>,
    buffer: &'a mut [u8],
) -> io::Result<&'a [u8]> {
    let wanted = (extent.end - extent.start).min(buffer.len() as u64) as usize;
    let buffer = &mut buffer[..wanted];
    match file.read_at(buffer, extent.start)? {
        0 => buffer.fill(0),
        count => return Ok(&buffer[..count]),
    }
    Ok(buffer)
}
