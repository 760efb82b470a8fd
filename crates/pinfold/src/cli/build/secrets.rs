//! `--secret`, which in a build is either Docker's `id=ID,…` or a job's `VAR=NAME@HOST`.

use std::collections::BTreeMap;
use std::env;
use std::os::unix::ffi::OsStringExt;
use std::path::Path;

use pinfold::{Error, Job, Result, code};
use pinfold_engine::BuildSecret;

use crate::cli::{files, job_flags};

/// Docker's limit.
const MAX_SECRET_BYTES: u64 = 500 * 1024;
const KEYS: [&str; 5] = ["id", "type", "src", "source", "env"];

/// Gives the secrets that a `RUN` can mount, and adds to `sandbox` those that the gate fills in.
pub(super) fn read(flags: &[String], sandbox: &mut Job) -> Result<BTreeMap<String, BuildSecret>> {
    let mut secrets = BTreeMap::new();
    for text in flags {
        let first_key = text.split('=').next().unwrap_or_default();
        if KEYS.contains(&first_key) {
            let (id, value) = build_secret(text)?;
            secrets.insert(id.to_owned(), value);
        } else if text.contains('@') {
            sandbox.secrets.extend([job_flags::secret(text)?]);
        } else {
            return Err(malformed("it has neither an id nor a host"));
        }
    }
    Ok(secrets)
}

fn build_secret(text: &str) -> Result<(&str, BuildSecret)> {
    let mut fields = BTreeMap::new();
    for field in text.split(',') {
        match field.split_once('=') {
            Some(("source", value)) => fields.insert("src", value),
            Some((key, value)) if KEYS.contains(&key) => fields.insert(key, value),
            _ => return Err(malformed("it has a field other than id, src, env and type")),
        };
    }
    let field = |key| fields.get(key).copied().filter(|value| !value.is_empty());
    let id = field("id").ok_or_else(|| malformed("it has no id"))?;
    let value = match (field("type"), field("src"), field("env")) {
        (_, Some(_), Some(_)) => return Err(malformed("it has both src and env")),
        (Some("env"), name, None) | (None | Some("env"), None, name @ Some(_)) => {
            from_variable(name.unwrap_or(id))
        }
        (None, None, None) if env::var_os(id).is_some() => from_variable(id),
        (None | Some("file"), path, None) => {
            files::read(Path::new(path.unwrap_or(id)), MAX_SECRET_BYTES, code::INVALID_JOB)
        }
        _ => return Err(malformed("its type is not file with src, or env with env")),
    };
    Ok((id, BuildSecret(value.map_err(|error| error.context(id))?)))
}

fn from_variable(name: &str) -> Result<Vec<u8>> {
    // `env=$TOKEN` is an easy slip, which makes the name the secret itself. So it is not quoted.
    let unset = || {
        let hint = "export it, and write its name without a `$`";
        Error::new(code::INVALID_JOB, "the variable that it names is not set here", hint)
    };
    env::var_os(name).map(OsStringExt::into_vec).ok_or_else(unset)
}

/// The flag is never quoted, since a mistaken one may hold the secret's value.
fn malformed(why: &str) -> Error {
    Error::new(code::INVALID_JOB, why, "write id=ID,src=FILE or id=ID,env=VAR, or VAR=NAME@HOST")
}
