//! Decompresses an archive, going by its first bytes as Docker does.

use std::io::{self, BufRead, BufReader, Cursor, Read};

use bzip2::bufread::MultiBzDecoder;
use flate2::bufread::MultiGzDecoder;
use lzma_rust2::XzReader;

/// A stream chooses how much memory its decoder takes. 128 MiB covers every preset of xz and zstd.
const MAX_WINDOW_LOG: u32 = 27;
const MAGIC_BYTES: u64 = 10;
const BUFFER_BYTES: usize = 64 << 10;

/// Gives the content of a gzip, bzip2, xz or zstd stream, and any other stream as it is.
///
/// The content may be far larger than `input`, so the caller must limit what it reads.
pub(crate) fn decompress<'a>(mut input: impl Read + 'a) -> io::Result<Box<dyn BufRead + 'a>> {
    let mut magic = Vec::new();
    input.by_ref().take(MAGIC_BYTES).read_to_end(&mut magic)?;
    let input = BufReader::with_capacity(BUFFER_BYTES, Cursor::new(magic.clone()).chain(input));
    let decoder: Box<dyn Read> = match magic[..] {
        [0x1f, 0x8b, 8, ..] => Box::new(MultiGzDecoder::new(input)),
        // A plain archive starts with a file's name, which may be `BZh`, so the first block's mark is checked too.
        [b'B', b'Z', b'h', b'1'..=b'9', b'1', b'A', b'Y', b'&', b'S', b'Y'] => {
            Box::new(MultiBzDecoder::new(input))
        }
        [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => {
            Box::new(XzReader::new_mem_limit(input, true, 1 << (MAX_WINDOW_LOG - 10)))
        }
        // The second form is a skippable frame, which may come first.
        [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
            let mut decoder = zstd::Decoder::with_buffer(input)?;
            decoder.window_log_max(MAX_WINDOW_LOG)?;
            Box::new(decoder)
        }
        _ => return Ok(Box::new(input)),
    };
    Ok(Box::new(BufReader::with_capacity(BUFFER_BYTES, decoder)))
}
