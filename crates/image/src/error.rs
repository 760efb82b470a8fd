//! The failures that several modules share, and their conversion to the error that users see.

use std::fmt::Display;
use std::io;
use std::path::{Path, PathBuf};

use pinfold_model::{Digest, Error, Result, code};
use zstd::zstd_safe::zstd_sys::ZSTD_ErrorCode::ZSTD_error_frameParameter_windowTooLarge;

/// Untrusted text is cut to this length when a message quotes it.
const MAX_QUOTED_BYTES: usize = 200;

/// A failure to read or unpack an image's content.
#[derive(Debug, thiserror::Error)]
pub(crate) enum ImageError {
    #[error("the image is malformed: {0}")]
    Malformed(String),
    #[error("the image is malformed: {document} cannot be read: {}", quoted(source.to_string()))]
    InvalidJson { document: &'static str, source: serde_json::Error },
    #[error("the image is malformed: cannot decompress it: {0}")]
    Decompression(#[source] io::Error),
    #[error("the image is compressed with a zstd window of more than 32 MiB")]
    ZstdWindowTooLarge(#[source] io::Error),
    #[error("{what} should hash to {expected}, but hashes to {actual}")]
    DigestMismatch { what: &'static str, expected: Digest, actual: Digest },
    #[error("the blob {blob} is not {stated_bytes} bytes long as stated")]
    SizeMismatch { blob: String, stated_bytes: u64 },
    #[error("cannot unpack a layer in {}: {source}", folder.display())]
    UnsupportedFilesystem { folder: PathBuf, source: io::Error },
    #[error("cannot start a thread: {0}")]
    ThreadSpawn(#[source] io::Error),
}

impl From<ImageError> for Error {
    fn from(error: ImageError) -> Self {
        let (code, hint) = match error {
            ImageError::Malformed(_)
            | ImageError::InvalidJson { .. }
            | ImageError::Decompression(_) => {
                (code::IMAGE_INVALID, "rebuild the image, or copy it again from where it came")
            }
            ImageError::ZstdWindowTooLarge(_) => {
                (code::UNSUPPORTED, "compress it again at level 20 or below, without `--long`")
            }
            ImageError::DigestMismatch { .. } | ImageError::SizeMismatch { .. } => (
                code::DIGEST_MISMATCH,
                "the content is damaged or was altered: try again, then push or save the image anew",
            ),
            ImageError::UnsupportedFilesystem { .. } => (
                code::UNSUPPORTED,
                "use Linux 5.11 or later, and keep PINFOLD_HOME on a filesystem with extended \
                 attributes, such as ext4, XFS or Btrfs",
            ),
            ImageError::ThreadSpawn(_) => {
                (code::IO, "raise this user's limit on processes, or run fewer at once")
            }
        };
        Self::from_source(code, error, hint)
    }
}

pub(crate) fn malformed(reason: impl Display) -> Error {
    ImageError::Malformed(reason.to_string()).into()
}

pub(crate) fn too_large(message: impl Into<String>, hint: &str) -> Error {
    Error::new(code::IMAGE_TOO_LARGE, message, hint)
}

pub(crate) fn verify_digest(what: &'static str, expected: Digest, actual: Digest) -> Result<()> {
    if expected != actual {
        return Err(ImageError::DigestMismatch { what, expected, actual }.into());
    }
    Ok(())
}

/// Converts the error of a [`std::io::Read`] of image data.
///
/// This crate's readers wrap their errors with `io::Error::other`, and those are unwrapped again. Any other
/// error comes from a decompressor, so the data is at fault.
pub(crate) fn from_reader(error: io::Error) -> Error {
    let error = match error.downcast::<Error>() {
        Ok(wrapped) => return wrapped,
        Err(error) => error,
    };
    let zstd_error = error.get_ref().and_then(|inner| inner.downcast_ref::<zstd::Error>());
    if zstd_error.is_some_and(|error| error.is(ZSTD_error_frameParameter_windowTooLarge)) {
        return ImageError::ZstdWindowTooLarge(error).into();
    }
    ImageError::Decompression(error).into()
}

/// Shows `label` wherever the message would reveal `path`, for a reader who must not learn the host's paths.
///
/// Masking the finished message also covers errors from other crates, which a typed path could not.
pub(crate) fn redact_path(mut error: Error, path: &Path, label: &str) -> Error {
    error.message = error.message.replace(&*path.to_string_lossy(), label);
    error
}

/// Quotes the start of untrusted bytes, with control characters escaped.
pub(crate) fn quoted(text: impl AsRef<[u8]>) -> String {
    let text = text.as_ref();
    let start = String::from_utf8_lossy(&text[..text.len().min(MAX_QUOTED_BYTES)]);
    let ellipsis = if text.len() > MAX_QUOTED_BYTES { "…" } else { "" };
    format!("{start:?}{ellipsis}")
}

/// Adds the action and the path to a failed file operation, whether it came from `std` or from `rustix`.
pub(crate) trait IoContext<T> {
    /// `action` completes "cannot … PATH".
    fn io_context(self, action: &str, path: impl AsRef<Path>) -> Result<T>;
}

impl<T, E: Into<io::Error>> IoContext<T> for Result<T, E> {
    fn io_context(self, action: &str, path: impl AsRef<Path>) -> Result<T> {
        self.map_err(|cause| Error::io(action, path, cause))
    }
}
