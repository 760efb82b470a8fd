//! Reads a tar stream entry by entry, in bounded memory, and writes one.
//!
//! The `tar` crate decodes each header block. The framing is done here because its iterator reads
//! long names and PAX headers of any size, and refuses a stream that lacks its final padding.

mod pax;
mod sparse;
mod write;

use std::io::{self, BufRead, Read};
use std::ops::Range;

use pinfold_model::{Error, Result};
use rustix::fs::Timespec;
use tar::Header;

use crate::attributes::CAPABILITY;
pub use crate::attributes::FileCapabilities;
use crate::error::{from_reader, malformed, quoted};
pub use crate::pack::{check_name, data_extents};
use pax::PaxHeader;
pub use sparse::MAX_EXTENTS;
pub use write::TarWriter;

const BLOCK: u64 = 512;
/// The limit for a long name or a PAX header, which is read into memory whole.
const MAX_EXTENSION_BYTES: u64 = 1 << 20;

#[derive(Debug)]
pub struct TarEntry {
    pub path: Vec<u8>,
    pub kind: EntryKind,
    pub attributes: FileAttributes,
}

impl TarEntry {
    /// A regular file that belongs to root and has no holes.
    pub fn file(path: &[u8], size: u64) -> Self {
        let kind = EntryKind::File { size, extents: Vec::from_iter(Some(0..size)) };
        Self {
            path: path.into(),
            kind,
            attributes: FileAttributes { mode: 0o644, ..FileAttributes::default() },
        }
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum EntryKind {
    /// The stream holds the bytes of `extents`, in order. The rest of `size` is holes.
    File {
        size: u64,
        extents: Vec<Range<u64>>,
    },
    Dir,
    Symlink(Vec<u8>),
    Hardlink(Vec<u8>),
    Fifo,
    Device,
}

#[derive(Debug, Clone, Default)]
pub struct FileAttributes {
    pub mode: u32,
    pub uid: u64,
    pub gid: u64,
    pub mtime: Timespec,
    pub xattrs: Vec<(Vec<u8>, Vec<u8>)>,
    pub capabilities: Option<FileCapabilities>,
}

/// A stream that a [`TarReader`] reads. One that can seek overrides `skip`.
pub trait TarInput: BufRead + Sized {
    /// Skips up to `bytes`, and returns how many there were.
    fn skip(&mut self, bytes: u64) -> io::Result<u64> {
        io::copy(&mut self.take(bytes), &mut io::sink())
    }
}

pub struct TarReader<R> {
    pub input: R,
    /// The bytes of the current entry's data that have not been read.
    data: u64,
    /// The bytes between the current entry's data and the next header.
    padding: u64,
}

impl<R: TarInput> TarReader<R> {
    pub fn new(input: R) -> Self {
        Self { input, data: 0, padding: 0 }
    }

    pub fn next_entry(&mut self) -> Result<Option<TarEntry>> {
        // These extension entries describe the entry that follows them.
        let mut long_path = None;
        let mut long_link = None;
        let mut pax = None;
        while let Some(header) = self.next_header()? {
            match header.entry_type().as_byte() {
                b'L' => long_path = Some(until_nul(self.extension(&header)?)),
                b'K' => long_link = Some(until_nul(self.extension(&header)?)),
                b'x' => pax = Some(PaxHeader::parse(&self.extension(&header)?)?),
                // Global headers and volume labels describe no file.
                b'g' | b'V' => self.begin(entry_size(&header)?),
                _ => {
                    let mut pax: PaxHeader = pax.unwrap_or_default();
                    pax.path = pax.path.or(long_path);
                    pax.link = pax.link.or(long_link);
                    return self.entry(&header, pax).map(Some);
                }
            }
        }
        if long_path.is_some() || long_link.is_some() || pax.is_some() {
            return Err(cut_short());
        }
        Ok(None)
    }

    /// Passes the next `bytes` of the current file to `consume`, piece by piece.
    pub fn read_data(
        &mut self,
        mut bytes: u64,
        mut consume: impl FnMut(&[u8]) -> Result<()>,
    ) -> Result<()> {
        self.data = self.data.checked_sub(bytes).ok_or_else(cut_short)?;
        while bytes > 0 {
            let available = self.input.fill_buf().map_err(from_reader)?;
            if available.is_empty() {
                return Err(cut_short());
            }
            let count = bytes.min(available.len() as u64) as usize;
            consume(&available[..count])?;
            self.input.consume(count);
            bytes -= count as u64;
        }
        Ok(())
    }

    /// Reads what follows the last entry, so that a decompressor reaches its checksum.
    pub fn skip_trailer(&mut self) -> Result<()> {
        self.input.skip(u64::MAX).map(drop).map_err(from_reader)
    }

    fn entry(&mut self, header: &Header, pax: PaxHeader) -> Result<TarEntry> {
        let path = pax.path.unwrap_or_else(|| header.path_bytes().into_owned());
        let link = || pax.link.or_else(|| header.link_name_bytes().map(Into::into));
        let size = || match pax.size {
            Some(size) => Ok(size),
            None => entry_size(header),
        };
        // Only files carry data, whatever the size field of another kind says.
        let kind = match header.entry_type().as_byte() {
            // Old archives mark a folder only by its trailing slash.
            b'0' if path.ends_with(b"/") && size()? == 0 => EntryKind::Dir,
            b'0' | b'7' | b'S' => {
                self.begin(size()?);
                self.file_layout(header, pax.sparse)?
            }
            b'1' => EntryKind::Hardlink(link().unwrap_or_default()),
            b'2' => EntryKind::Symlink(link().unwrap_or_default()),
            b'3' | b'4' => EntryKind::Device,
            b'5' => EntryKind::Dir,
            b'6' => EntryKind::Fifo,
            other => {
                let path = quoted(path);
                let other = quoted([other]);
                return Err(malformed(format!("{path} has the unknown tar type {other}")));
            }
        };
        // Some writers leave numeric fields blank, which means zero.
        let seconds = header.mtime().unwrap_or(0) as i64;
        let capabilities = pax.xattrs.iter().rfind(|(name, _)| name == CAPABILITY.as_bytes());
        let attributes = FileAttributes {
            capabilities: capabilities
                .filter(|_| matches!(kind, EntryKind::File { .. }))
                .and_then(|(_, value)| FileCapabilities::parse(value)),
            mode: header.mode().unwrap_or(0),
            uid: pax.uid.unwrap_or_else(|| header.uid().unwrap_or(0)),
            gid: pax.gid.unwrap_or_else(|| header.gid().unwrap_or(0)),
            mtime: pax.mtime.unwrap_or(Timespec { tv_sec: seconds, tv_nsec: 0 }),
            xattrs: pax.xattrs,
        };
        Ok(TarEntry { path, kind, attributes })
    }

    /// Notes that `size` bytes of data, and their padding, come next.
    fn begin(&mut self, size: u64) {
        self.data = size;
        self.padding = size.wrapping_neg() % BLOCK;
    }

    /// Skips what is left of the current entry. Returns `None` at a block of zeros or at the end of the
    /// stream.
    fn next_header(&mut self) -> Result<Option<Header>> {
        if self.data > 0 && self.input.skip(self.data).map_err(from_reader)? < self.data {
            return Err(cut_short());
        }
        self.input.skip(self.padding).map_err(from_reader)?;
        self.begin(0);
        let mut header = Header::new_old();
        let filled = self.read_block(header.as_mut_bytes())?;
        if header.as_bytes()[..filled].iter().all(|&byte| byte == 0) {
            return Ok(None);
        }
        if filled < BLOCK as usize {
            return Err(cut_short());
        }
        if !checksum_matches(&header) {
            return Err(malformed("a tar header has the wrong checksum"));
        }
        Ok(Some(header))
    }

    fn read_block(&mut self, block: &mut [u8; BLOCK as usize]) -> Result<usize> {
        let mut filled = 0;
        while filled < block.len() {
            match self.input.read(&mut block[filled..]).map_err(from_reader)? {
                0 => break,
                count => filled += count,
            }
        }
        Ok(filled)
    }

    /// Reads the content of a long name or a PAX header.
    fn extension(&mut self, header: &Header) -> Result<Vec<u8>> {
        let size = entry_size(header)?;
        // guard: tar-extension-size-limit
        if size > MAX_EXTENSION_BYTES {
            return Err(malformed("a long name or PAX header is larger than 1 MiB"));
        }
        self.begin(size);
        self.read_vec(size)
    }

    fn read_vec(&mut self, size: u64) -> Result<Vec<u8>> {
        let mut content = Vec::new();
        self.read_data(size, |piece| {
            content.extend_from_slice(piece);
            Ok(())
        })?;
        Ok(content)
    }
}

fn entry_size(header: &Header) -> Result<u64> {
    if header.as_old().size.iter().all(|byte| matches!(byte, 0 | b' ')) {
        return Ok(0);
    }
    header
        .entry_size()
        .map_err(|cause| malformed("a tar header has an unreadable size").with_source(cause))
}

/// Accepts the sum of unsigned bytes, and also that of signed bytes, which old writers used.
fn checksum_matches(header: &Header) -> bool {
    let bytes = header.as_bytes();
    let summed = || bytes[..148].iter().chain(b"        ").chain(&bytes[156..]);
    header.cksum().map(i64::from).is_ok_and(|stated| {
        stated == summed().map(|&byte| i64::from(byte)).sum::<i64>()
            || stated == summed().map(|&byte| i64::from(byte as i8)).sum::<i64>()
    })
}

fn until_nul(mut text: Vec<u8>) -> Vec<u8> {
    text.truncate(text.iter().position(|&byte| byte == 0).unwrap_or(text.len()));
    text
}

fn cut_short() -> Error {
    malformed("a tar stream is cut short")
}
