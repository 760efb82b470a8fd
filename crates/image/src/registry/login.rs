//! Finds the login that Docker has saved for a registry, in its `config.json` or in a credential helper.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::{env, fs};

use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;
use pinfold_model::{Credentials, Error, Result, code};
use serde::Deserialize;

use super::endpoint::DOCKER_HUB;
use super::helper;
use crate::budget::PullBudget;
use crate::error::IoContext;
use crate::manifest::or_default;

/// The name that Docker files its Hub's login under.
const HUB_SERVER: &str = "https://index.docker.io/v1/";

pub(super) enum Login {
    Password(Credentials),
    /// An OAuth refresh token, to be traded for access tokens.
    IdentityToken(String),
    /// A bearer token for the registry itself.
    RegistryToken(String),
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct DockerConfig {
    #[serde(default, deserialize_with = "or_default")]
    auths: BTreeMap<String, AuthEntry>,
    creds_store: Option<String>,
    #[serde(default, deserialize_with = "or_default")]
    cred_helpers: BTreeMap<String, String>,
}

#[derive(Deserialize)]
struct AuthEntry {
    auth: Option<String>,
    username: Option<String>,
    password: Option<String>,
    identitytoken: Option<String>,
    registrytoken: Option<String>,
}

/// Asks the credential helper first, if one is configured, and then looks in `auths`, as Docker does.
pub(super) fn find_saved(host: &str, budget: &PullBudget) -> Result<Option<Login>> {
    let Some(path) = config_path() else { return Ok(None) };
    let bytes = match fs::read(&path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        other => other.io_context("read", &path)?,
    };
    let bytes = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes);
    // Only the line number is kept, because the parser's message could quote a secret.
    let config: DockerConfig = serde_json::from_slice(bytes)
        .map_err(|error| damaged(&path, &format!("line {}", error.line())))?;
    let helper = entry_for(&config.cred_helpers, host).or(config.creds_store.as_ref());
    if let Some(name) = helper.filter(|name| !name.is_empty()) {
        let server = if host == DOCKER_HUB { HUB_SERVER } else { host };
        if let Some(login) = helper::get_login(name, server, budget)? {
            return Ok(Some(login));
        }
    }
    let Some(auth) = entry_for(&config.auths, host) else { return Ok(None) };
    let non_empty = |field: &Option<String>| field.clone().filter(|text| !text.is_empty());
    let user_and_password = match non_empty(&auth.auth) {
        Some(text) => Some(decode_auth(&text).ok_or_else(|| damaged(&path, "an `auth` value"))?),
        None => non_empty(&auth.username).zip(non_empty(&auth.password)),
    };
    if let Some(token) = non_empty(&auth.registrytoken) {
        return Ok(Some(Login::RegistryToken(token)));
    }
    if let Some(token) = non_empty(&auth.identitytoken) {
        return Ok(Some(Login::IdentityToken(token)));
    }
    Ok(user_and_password
        .map(|(username, password)| Login::Password(Credentials { username, password })))
}

fn config_path() -> Option<PathBuf> {
    let dir = match env::var_os("DOCKER_CONFIG") {
        Some(dir) if !dir.is_empty() => PathBuf::from(dir),
        _ => env::home_dir()?.join(".docker"),
    };
    Some(dir.join("config.json"))
}

/// Finds the entry for `host`. A key may be a URL, and Docker Hub has several names.
fn entry_for<'a, T>(entries: &'a BTreeMap<String, T>, host: &str) -> Option<&'a T> {
    let matches = |key: &str| {
        let key = key.split_once("://").map_or(key, |(_, rest)| rest);
        match key.split('/').next().unwrap_or(key).to_ascii_lowercase().as_str() {
            "index.docker.io" | "registry-1.docker.io" => host == DOCKER_HUB,
            other => host == other,
        }
    };
    entries.get(host).or_else(|| entries.iter().find(|(key, _)| matches(key)).map(|(_, v)| v))
}

/// Decodes `user:password` from Base64, with or without padding.
fn decode_auth(auth: &str) -> Option<(String, String)> {
    let bytes = STANDARD_NO_PAD.decode(auth.trim().trim_end_matches('=')).ok()?;
    let (username, password) = str::from_utf8(&bytes).ok()?.split_once(':')?;
    Some((username.to_owned(), password.to_owned()))
}

fn damaged(path: &Path, position: &str) -> Error {
    let message = format!("{} cannot be read at {position}", path.display());
    Error::new(code::REGISTRY_AUTH, message, "repair that file, or run `docker login` again")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_login_is_found_for_its_own_host_only() {
        let keys = [HUB_SERVER, "https://Registry.test/v2/", "registry.test:5000"];
        let entries = keys.iter().map(|key| (key.to_string(), *key)).collect();
        for (host, expected) in [
            ("docker.io", Some(keys[0])),
            ("registry.test", Some(keys[1])),
            ("registry.test:5000", Some(keys[2])),
            ("registry.test:500", None),
            ("registry.test.other.test", None),
        ] {
            assert_eq!(entry_for(&entries, host).copied(), expected, "{host}");
        }
    }
}
