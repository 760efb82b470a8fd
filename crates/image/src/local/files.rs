//! The files of a local image, whether in a folder or in an archive.

use std::fs::File;
use std::io::{self, Read};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::Arc;

use pinfold_model::{Error, Result, code};
use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;

use super::archive::Archive;
use crate::error::{IoContext, quoted};
use crate::plan::{BlobAddress, BlobReader, BlobRef, BlobSource, read_document};

pub(crate) enum ImageFiles {
    Folder(PathBuf),
    Archive(Archive),
}

/// A range of a file, which several threads can read at once.
#[derive(Clone)]
pub(super) struct FileRange {
    pub(super) file: Arc<File>,
    pub(super) path: PathBuf,
    pub(super) range: Range<u64>,
}

impl ImageFiles {
    /// Reads a manifest, an index or a configuration.
    pub(super) fn document(&self, name: &str) -> Result<Vec<u8>> {
        read_document(self.open(name)?)
    }

    /// In a folder, `name` is joined to a host path. That is safe because it is a constant or is made from a
    /// digest.
    pub(super) fn open(&self, name: &str) -> Result<FileRange> {
        let (section, image_path) = match self {
            Self::Folder(dir) => (FileRange::whole(dir.join(name))?, dir),
            Self::Archive(archive) => (archive.member(name), &archive.whole.path),
        };
        section.ok_or_else(|| {
            Error::new(
                code::IMAGE_INVALID,
                format!("{} has no file {}", image_path.display(), quoted(name)),
                "use `oci:` for a layout folder, `oci-archive:` for a tar of one and \
                 `docker-archive:` for what `docker save` writes; or save the image again",
            )
        })
    }
}

impl BlobSource for ImageFiles {
    fn blob(&self, blob: &BlobRef) -> Result<BlobReader<'_>> {
        Ok(Box::new(match &blob.address {
            BlobAddress::Digest(digest) => self.open(&format!("blobs/sha256/{}", digest.hex()))?,
            BlobAddress::Member(name) => self.open(name)?,
        }))
    }
}

impl FileRange {
    /// Opens a whole file, or returns `None` unless it is a regular one. `NONBLOCK` keeps a FIFO from hanging
    /// the call.
    fn whole(path: PathBuf) -> Result<Option<Self>> {
        let flags = OFlags::RDONLY | OFlags::NONBLOCK | OFlags::NOCTTY | OFlags::CLOEXEC;
        let file = match rustix::fs::open(&path, flags, Mode::empty()) {
            Err(Errno::NOENT | Errno::NOTDIR) => return Ok(None),
            other => File::from(other.io_context("open", &path)?),
        };
        let metadata = file.metadata().io_context("inspect", &path)?;
        Ok(metadata.is_file().then(|| Self { file: file.into(), path, range: 0..metadata.len() }))
    }

    pub(super) fn size(&self) -> u64 {
        self.range.end - self.range.start
    }
}

impl Read for FileRange {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let wanted = self.size().min(buffer.len() as u64) as usize;
        if wanted == 0 {
            return Ok(0);
        }
        let read = self.file.read_at(&mut buffer[..wanted], self.range.start);
        let count = read.io_context("read", &self.path).map_err(io::Error::other)?;
        self.range.start += count as u64;
        Ok(count)
    }
}
