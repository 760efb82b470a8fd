//! Reads the files that flags name.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use pinfold::{Error, Result};
use pinfold_model::document::{self, MAX_DOCUMENT_BYTES};
use pinfold_model::units::format_size;
use pinfold_model::{Credentials, code};

/// The whole of a file, or of standard input for `-`. One that is too large is refused with `code`.
pub(super) fn read(path: &Path, limit: u64, code: &str) -> Result<Vec<u8>> {
    let unreadable = |error| Error::io("read", path, error);
    let source: Box<dyn Read> = if path == "-" {
        Box::new(io::stdin())
    } else {
        Box::new(File::open(path).map_err(unreadable)?)
    };
    let mut bytes = Vec::new();
    source.take(limit + 1).read_to_end(&mut bytes).map_err(unreadable)?;
    if bytes.len() as u64 > limit {
        let message = format!("{} is larger than {}", path.display(), format_size(limit));
        return Err(Error::new(code, message, "check that this is the right file"));
    }
    Ok(bytes)
}

pub(super) fn read_text(path: &Path, limit: u64, code: &str) -> Result<String> {
    document::decode(path, &read(path, limit, code)?, code)
}

/// The registry login in a file that holds `USER:PASSWORD`.
pub(super) fn credentials(path: &Path) -> Result<Credentials> {
    let text = read_text(path, MAX_DOCUMENT_BYTES, code::REGISTRY_AUTH)?;
    let (username, password) = text.trim_matches('\n').split_once(':').ok_or_else(|| {
        Error::new(
            code::REGISTRY_AUTH,
            format!("{} holds no login", path.display()),
            "write USER:PASSWORD in it",
        )
    })?;
    Ok(Credentials { username: username.to_owned(), password: password.to_owned() })
}

/// The variables in a `.env` file.
pub(super) fn variables(path: &Path) -> Result<BTreeMap<String, String>> {
    super::env_file::parse(path, &read_text(path, MAX_DOCUMENT_BYTES, code::INVALID_JOB)?)
}

pub(super) fn job(path: &Path) -> Result<Vec<u8>> {
    read(path, MAX_DOCUMENT_BYTES, code::INVALID_JOB)
}
