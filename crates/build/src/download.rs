//! Fetches the URL of an `ADD`, under the same network rules as the build's `RUN` steps.

use std::fs::File;
use std::path::Path;

use pinfold_engine::{Control, Execution, ProviderRequest};
use pinfold_model::{Digest, Error, Result, code};

/// A file that has been fetched.
pub(crate) struct Download {
    /// It has no name in any folder, and is open for reading at its start.
    pub(crate) file: File,
    /// The last part of the URL's path, if it has one. It is safe to use as a file's name.
    pub(crate) name: Option<String>,
    /// From the server's `Last-Modified`.
    pub(crate) modified_unix: Option<i64>,
}

/// Fetches `url` into `folder`. `request` is an admitted job's, whose network grant and options say where it may
/// connect. Also gives what to record and bill, whether or not the download succeeded.
pub(crate) fn download(
    _url: &str,
    _checksum: Option<Digest>,
    _folder: &Path,
    _request: &ProviderRequest,
    _control: &Control,
) -> (Result<Download>, Execution) {
    let error = Error::new(code::UNSUPPORTED, "cannot ADD a URL", "fetch it in a RUN");
    (Err(error), Execution::default())
}
