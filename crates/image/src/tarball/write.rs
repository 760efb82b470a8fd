//! Writes a tar stream in the PAX format.

use std::io::{self, Write};
use std::ops::Range;

use pinfold_model::{Error, Result};
use tar::{EntryType, Header};

use super::{BLOCK, EntryKind, TarEntry};
use crate::attributes::CAPABILITY;

/// The largest size or time that a plain header holds.
const MAX_OCTAL: u64 = 0o77_777_777_777;
const NAME_BYTES: usize = 100;

pub struct TarWriter<'a> {
    output: &'a mut dyn Write,
    written: u64,
}

impl<'a> TarWriter<'a> {
    pub fn new(output: &'a mut dyn Write) -> Self {
        Self { output, written: 0 }
    }

    /// Starts an entry. The bytes of a file's extents must follow.
    pub fn begin(&mut self, TarEntry { path, kind, attributes }: &TarEntry) -> Result<()> {
        let mut header = Header::new_ustar();
        // PAX records carry whatever does not fit in the plain header.
        let mut pax = Vec::new();
        let mut map = Vec::new();
        let mut stored = 0;
        let mut link: &[u8] = &[];
        header.set_entry_type(match kind {
            EntryKind::File { size, extents } => {
                stored = extents.iter().map(|extent| extent.end - extent.start).sum();
                if stored < *size {
                    map = sparse_map(extents, *size);
                    stored += map.len() as u64;
                    push_pax_record(&mut pax, b"GNU.sparse.major", b"1");
                    push_pax_record(&mut pax, b"GNU.sparse.minor", b"0");
                    push_pax_record(&mut pax, b"GNU.sparse.name", path);
                    push_pax_record(&mut pax, b"GNU.sparse.realsize", size.to_string().as_bytes());
                }
                EntryType::Regular
            }
            EntryKind::Symlink(target) => {
                link = target;
                EntryType::Symlink
            }
            EntryKind::Hardlink(target) => {
                link = target;
                EntryType::Link
            }
            EntryKind::Dir => EntryType::Directory,
            EntryKind::Fifo => EntryType::Fifo,
            EntryKind::Device => EntryType::Char,
        });
        set_name_field(&mut header.as_old_mut().name, path, b"path", &mut pax);
        set_name_field(&mut header.as_old_mut().linkname, link, b"linkpath", &mut pax);
        header.set_mode(attributes.mode);
        header.set_uid(attributes.uid);
        header.set_gid(attributes.gid);
        header.set_size(stored.min(MAX_OCTAL));
        if stored > MAX_OCTAL {
            push_pax_record(&mut pax, b"size", stored.to_string().as_bytes());
        }
        let seconds = attributes.mtime.tv_sec;
        let nanos = attributes.mtime.tv_nsec;
        let plain_seconds = seconds.clamp(0, MAX_OCTAL as i64);
        header.set_mtime(plain_seconds as u64);
        if (plain_seconds, 0) != (seconds, nanos) {
            // Readers disagree on what a fraction means before 1970.
            let nanos = if seconds < 0 { 0 } else { nanos };
            push_pax_record(&mut pax, b"mtime", format!("{seconds}.{nanos:09}").as_bytes());
        }
        for (name, value) in &attributes.xattrs {
            push_pax_record(&mut pax, &[b"SCHILY.xattr.", &name[..]].concat(), value);
        }
        if let Some(capabilities) = attributes.capabilities {
            let key = format!("SCHILY.xattr.{CAPABILITY}");
            push_pax_record(&mut pax, key.as_bytes(), &capabilities.to_bytes());
        }
        if !pax.is_empty() {
            let mut extension = Header::new_ustar();
            extension.as_old_mut().name[..3].copy_from_slice(b"pax");
            extension.set_entry_type(EntryType::XHeader);
            extension.set_size(pax.len() as u64);
            self.header(extension)?;
            self.data(&pax)?;
        }
        self.header(header)?;
        self.data(&map)
    }

    pub fn data(&mut self, bytes: &[u8]) -> Result<()> {
        self.write_all(bytes).map_err(from_writer)
    }

    pub fn finish(mut self) -> Result<()> {
        self.pad()?;
        self.data(&[0; 2 * BLOCK as usize])?;
        self.flush().map_err(from_writer)
    }

    fn header(&mut self, mut header: Header) -> Result<()> {
        header.set_cksum();
        self.pad()?;
        self.data(header.as_bytes())
    }

    fn pad(&mut self) -> Result<()> {
        self.data(&[0; BLOCK as usize][..(self.written.wrapping_neg() % BLOCK) as usize])
    }
}

/// For an entry whose data is itself a tar stream.
impl Write for TarWriter<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.output.write(bytes).inspect(|&count| self.written += count as u64)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.output.flush()
    }
}

/// Unwraps an error of this crate's that passed through [`Write`]. Any other comes from the output file.
fn from_writer(error: io::Error) -> Error {
    error.downcast().unwrap_or_else(|error| Error::io("write", "the archive", error))
}

/// Fills a name field of the header, and adds a PAX record if the value does not fit.
fn set_name_field(field: &mut [u8; NAME_BYTES], value: &[u8], key: &[u8], pax: &mut Vec<u8>) {
    let length = value.len().min(NAME_BYTES);
    field[..length].copy_from_slice(&value[..length]);
    if length < value.len() {
        push_pax_record(pax, key, value);
    }
}

/// Appends `LENGTH KEY=VALUE\n`, where the length counts its own digits too.
fn push_pax_record(pax: &mut Vec<u8>, key: &[u8], value: &[u8]) {
    let rest = key.len() + value.len() + 3;
    let digits = |number: usize| number.ilog10() as usize + 1;
    let length = rest + digits(rest + digits(rest));
    pax.extend([length.to_string().as_bytes(), b" ", key, b"=", value, b"\n"].concat());
}

/// Encodes a sparse map in GNU's format 1.0. It ends in an empty extent, from which GNU tar learns the file's
/// size.
fn sparse_map(extents: &[Range<u64>], size: u64) -> Vec<u8> {
    let mut map = format!("{}\n", extents.len() + 1);
    for extent in extents.iter().chain([&(size..size)]) {
        map += &format!("{}\n{}\n", extent.start, extent.end - extent.start);
    }
    let mut map = map.into_bytes();
    map.resize(map.len().next_multiple_of(BLOCK as usize), 0);
    map
}
