//! The tree's errors that several of its files share.

use pinfold_model::document::MAX_DOCUMENT_BYTES;
use pinfold_model::units::format_size;
use pinfold_model::{Error, code};

/// Failures that share their code with others, but that the mount reports with an errno of their own. It finds
/// them with [`Error::find_source`].
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum FileError {
    #[error("that is a folder")]
    IsFolder,
    #[error("the file is larger than the policy allows")]
    OverPolicyLimit,
    #[cfg(target_os = "linux")]
    #[error("a signal came for the reader")]
    Interrupted,
}

pub(crate) fn path_not_found() -> Error {
    Error::new(code::FILE_NOT_FOUND, "the tree has no such path", "list the folder above it")
}

pub(crate) fn not_readable() -> Error {
    access_denied("that cannot be read")
}

pub(crate) fn not_writable() -> Error {
    access_denied("that cannot be written")
}

fn access_denied(message: &str) -> Error {
    Error::new(code::FILE_DENIED, message, "docs/containers.md says what each file takes")
}

pub(crate) fn request_too_large() -> Error {
    let message = format!("the request is larger than {}", format_size(MAX_DOCUMENT_BYTES));
    Error::new(code::BODY_TOO_LARGE, message, "put bulk data in `files`")
}
