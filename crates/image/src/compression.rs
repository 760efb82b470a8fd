//! Decompression, chosen by a stream's first bytes because media types are often wrong.

use std::io::{self, BufRead, Read};

use flate2::bufread::MultiGzDecoder;
use parking_lot::Mutex;
use pinfold_model::{Error, Result, code};
use zstd::zstd_safe::{DCtx, DParameter, ResetDirective};

use crate::error::from_reader;

/// 32 MiB, which covers every zstd level up to 20 without `--long`.
const MAX_WINDOW_LOG: u32 = 25;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Compression {
    None,
    Gzip,
    Zstd,
}

/// A zstd decompression context, which holds a window of up to 32 MiB. Streams that share one are
/// decompressed one after another, which bounds a pull's memory.
#[derive(Default)]
pub(crate) struct ZstdContext(Mutex<Option<DCtx<'static>>>);

impl Compression {
    pub(crate) fn detect(start: &[u8]) -> Result<Self> {
        match start {
            [0x1f, 0x8b, 8, ..] => Ok(Self::Gzip),
            // The second form is a skippable frame, which may come first.
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => Ok(Self::Zstd),
            [0xfd, b'7', b'z', b'X', b'Z', 0, ..] | [b'B', b'Z', b'h', _, b'1', b'A', b'Y', ..] => {
                Err(Error::new(
                    code::UNSUPPORTED,
                    "the image is compressed with xz or bzip2",
                    "decompress it, or compress it with gzip or zstd",
                ))
            }
            _ => Ok(Self::None),
        }
    }

    /// Gives `consume` the content of every gzip member or zstd frame of `input`.
    pub(crate) fn decode<T>(
        self,
        mut input: impl BufRead,
        zstd_context: &ZstdContext,
        consume: impl FnOnce(&mut dyn Read) -> Result<T>,
    ) -> Result<T> {
        match self {
            Self::None => consume(&mut input),
            Self::Gzip => consume(&mut MultiGzDecoder::new(input)),
            Self::Zstd => {
                // guard: zstd-window-limit
                let window_limit = DParameter::WindowLogMax(MAX_WINDOW_LOG);
                let mut slot = zstd_context.0.lock();
                let context = slot.get_or_insert_with(DCtx::create);
                context
                    .reset(ResetDirective::SessionOnly)
                    .and_then(|_| context.set_parameter(window_limit))
                    .map_err(|code| io::Error::other(zstd::zstd_safe::get_error_name(code)))
                    .map_err(from_reader)?;
                consume(&mut zstd::Decoder::with_context(input, context))
            }
        }
    }
}
