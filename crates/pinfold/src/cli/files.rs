//! Reads the files that flags name.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use pinfold::{Error, Result};
use pinfold_model::document::{self, MAX_DOCUMENT_BYTES};
use pinfold_model::units::format_size;
use pinfold_model::{Credentials, code};

/// The whole of a file, or of standard input for `-`.
fn read(path: &Path, limit: u64, code: &str) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let mut read = |source: &mut dyn Read| source.take(limit + 1).read_to_end(&mut bytes);
    let count = if path == "-" {
        read(&mut io::stdin())
    } else {
        File::open(path).and_then(|mut file| read(&mut file))
    };
    if count.map_err(|error| Error::io("read", path, error))? as u64 > limit {
        let message = format!("{} is larger than {}", path.display(), format_size(limit));
        return Err(Error::new(code, message, "check that this is the right file"));
    }
    Ok(bytes)
}

pub(super) fn read_text(path: &Path, limit: u64, code: &str) -> Result<String> {
    document::decode(path, &read(path, limit, code)?, code)
}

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

/// `NAME=VALUE` lines, as in a `.env` file. An error never quotes a line, which may be a secret.
pub(super) fn variables(path: &Path) -> Result<Vec<(String, String)>> {
    let text = read_text(path, MAX_DOCUMENT_BYTES, code::INVALID_JOB)?;
    let lines = (1..)
        .zip(text.lines().map(str::trim))
        .filter(|(_, line)| !line.is_empty() && !line.starts_with('#'));
    let parse = |(number, line): (usize, &str)| {
        variable(line).ok_or_else(|| {
            let message = format!("{}, line {number}: not NAME=VALUE", path.display());
            Error::new(
                code::INVALID_JOB,
                message,
                "write one variable on each line, and close its quotes there",
            )
        })
    };
    lines.map(parse).collect()
}

fn variable(line: &str) -> Option<(String, String)> {
    let (name, value) = line.strip_prefix("export ").unwrap_or(line).split_once('=')?;
    let (name, value) = (name.trim(), value.trim());
    let value = match value.chars().next() {
        Some(quote @ ('"' | '\'')) => {
            let mut ends = value[1..]
                .match_indices(quote)
                .map(|(at, _)| (&value[1..=at], value[at + 2..].trim_start()));
            ends.find(|(_, rest)| rest.is_empty() || rest.starts_with('#'))?.0
        }
        _ => [" #", "\t#"]
            .into_iter()
            .filter_map(|mark| value.find(mark))
            .min()
            .map_or(value, |at| value[..at].trim_end()),
    };
    (!name.is_empty() && name.chars().all(|c| c.is_ascii_graphic()))
        .then(|| (name.to_owned(), value.to_owned()))
}

pub(super) fn job(path: &Path) -> Result<Vec<u8>> {
    read(path, MAX_DOCUMENT_BYTES, code::INVALID_JOB)
}
