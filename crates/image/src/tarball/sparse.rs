//! Where a file's bytes go: in one piece, or by the map of one of GNU tar's sparse formats.

use pinfold_model::{Error, Result};
use tar::{GnuExtSparseHeader, GnuSparseHeader, Header};

use super::pax::parse_number;
use super::{BLOCK, EntryKind, TarInput, TarReader, cut_short};
use crate::error::malformed;

pub const MAX_EXTENTS: usize = 65_536;

/// What a PAX header says about a sparse file.
#[derive(Default)]
pub(super) struct SparseRecords {
    pub(super) size: Option<u64>,
    /// Offsets and lengths, alternating.
    pub(super) map: Vec<u64>,
    /// Whether the file is in format 1.0, in which the map comes first in the file's data.
    pub(super) map_in_data: bool,
}

impl<R: TarInput> TarReader<R> {
    /// Reads and validates the current file's sparse map. A plain file gets one extent.
    pub(super) fn file_layout(&mut self, header: &Header, pax: SparseRecords) -> Result<EntryKind> {
        let (size, map) = match pax.size {
            _ if header.entry_type().is_gnu_sparse() => self.map_in_headers(header)?,
            Some(size) if pax.map_in_data => (size, self.map_in_data()?),
            Some(size) => (size, pax.map),
            None => (self.data, vec![0, self.data]),
        };
        let (pairs, []) = map.as_chunks() else { return Err(bad_map()) };
        let mut extents = Vec::new();
        let mut end = 0;
        let mut stored = 0;
        for &[offset, length] in pairs {
            // guard: sparse-extents-do-not-overlap
            let overlaps_previous = offset < end;
            if overlaps_previous || offset > size || length > size - offset {
                return Err(bad_map());
            }
            end = offset + length;
            stored += length;
            extents.push(offset..end);
        }
        if stored != self.data || extents.len() > MAX_EXTENTS {
            return Err(bad_map());
        }
        Ok(EntryKind::File { size, extents })
    }

    /// Reads the map of GNU's old format, from the header and its extension blocks. Returns the real size
    /// too.
    fn map_in_headers(&mut self, header: &Header) -> Result<(u64, Vec<u64>)> {
        let gnu = header.as_gnu().ok_or_else(bad_map)?;
        let mut map = Vec::new();
        let mut extend = |slots: &[GnuSparseHeader]| {
            for slot in slots.iter().filter(|slot| !slot.is_empty()) {
                map.push(slot.offset().map_err(|cause| bad_map().with_source(cause))?);
                map.push(slot.length().map_err(|cause| bad_map().with_source(cause))?);
            }
            if map.len() > 2 * MAX_EXTENTS { Err(bad_map()) } else { Ok(()) }
        };
        extend(&gnu.sparse)?;
        let mut more = gnu.is_extended();
        while more {
            let mut block = GnuExtSparseHeader::new();
            if self.read_block(block.as_mut_bytes())? < BLOCK as usize {
                return Err(cut_short());
            }
            extend(block.sparse())?;
            more = block.is_extended();
        }
        Ok((gnu.real_size().map_err(|cause| bad_map().with_source(cause))?, map))
    }

    /// Reads the map of format 1.0: a count and then that many pairs, one decimal number a line, padded to a
    /// whole block.
    fn map_in_data(&mut self) -> Result<Vec<u64>> {
        let mut numbers = Vec::new();
        let mut line = Vec::new();
        loop {
            for byte in self.read_vec(BLOCK)? {
                if byte != b'\n' && line.len() <= 20 {
                    line.push(byte);
                    continue;
                }
                numbers.push(parse_number(&line).ok_or_else(bad_map)?);
                line.clear();
                if numbers[0] > MAX_EXTENTS as u64 {
                    return Err(bad_map());
                }
                if numbers.len() as u64 > 2 * numbers[0] {
                    return Ok(numbers.split_off(1));
                }
            }
        }
    }
}

fn bad_map() -> Error {
    malformed(format!("a sparse file's map is inconsistent, or has more than {MAX_EXTENTS} parts"))
}
