//! The errors that several modules raise, and their passage through `std::io` traits.

use std::fmt::Display;
use std::io;
use std::path::Path;

use pinfold_model::{Digest, Error, Result, code};

pub(crate) fn invalid(reason: impl Display) -> Error {
    Error::new(
        code::IMAGE_INVALID,
        format!("the image is malformed: {reason}"),
        "rebuild the image, or copy it again from where it came",
    )
}

pub(crate) fn too_large(message: impl Into<String>, hint: &str) -> Error {
    Error::new(code::IMAGE_TOO_LARGE, message, hint)
}

pub(crate) fn mismatch(message: impl Into<String>) -> Error {
    Error::new(
        code::DIGEST_MISMATCH,
        message,
        "the content is damaged or was altered: try again, then push or save the image anew",
    )
}

pub(crate) fn verify(what: &str, expected: Digest, actual: Digest) -> Result<()> {
    if expected == actual {
        return Ok(());
    }
    Err(mismatch(format!("{what} should hash to {expected}, but hashes to {actual}")))
}

/// Recovers an error that a reader wrapped with `io::Error::other`. Any other comes from a
/// decoder, so the data is at fault.
pub(crate) fn from_reader(error: io::Error) -> Error {
    error.downcast().unwrap_or_else(|error| invalid(format!("cannot decompress it: {error}")))
}

/// Quotes untrusted bytes briefly, with no control characters.
pub(crate) fn quoted(text: impl AsRef<[u8]>) -> String {
    let text = text.as_ref();
    let more = if text.len() > 200 { "…" } else { "" };
    format!("{:?}{more}", String::from_utf8_lossy(&text[..text.len().min(200)]))
}

/// Names the action and the path of a failed file operation.
pub(crate) trait At<T> {
    fn at(self, action: &str, path: impl AsRef<Path>) -> Result<T>;
}

impl<T, E: Into<io::Error>> At<T> for Result<T, E> {
    fn at(self, action: &str, path: impl AsRef<Path>) -> Result<T> {
        self.map_err(|cause| Error::io(action, path, cause))
    }
}
