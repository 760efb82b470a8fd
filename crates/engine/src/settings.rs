//! `config.toml` in the state folder.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{ErrorKind, Read};

use pinfold_model::document::{self, MAX_DOCUMENT_BYTES};
use pinfold_model::{Error, Result, amount, code, units};
use serde::{Deserialize, Deserializer};

use crate::State;

const VERSION: u32 = 1;

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    /// A file without one is version 1.
    version: Option<u32>,
    pub images: ImageSettings,
    pub(crate) network: NetworkSettings,
    pub(crate) policy: Policy,
}

/// Each job's caps, which it may lower.
#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct NetworkSettings {
    #[serde(deserialize_with = "rate")]
    pub(crate) max_bytes_per_sec: Option<u64>,
    pub(crate) max_connections: Option<u64>,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Policy {
    pub(crate) keep_git_local: bool,
}

/// `None` leaves the default.
#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct ImageSettings {
    #[serde(deserialize_with = "bytes")]
    pub cache_size: Option<u64>,
    #[serde(deserialize_with = "bytes")]
    pub max_size: Option<u64>,
    #[serde(deserialize_with = "bytes")]
    pub max_unpacked_size: Option<u64>,
    #[serde(rename = "pull_timeout", deserialize_with = "millis")]
    pub pull_timeout_ms: Option<u64>,
    pub mirrors: BTreeMap<String, Vec<String>>,
}

impl Settings {
    pub fn load(state: &State) -> Result<Self> {
        let (path, mut bytes) = (state.home().join("config.toml"), Vec::new());
        match File::open(&path)
            .and_then(|file| file.take(MAX_DOCUMENT_BYTES + 1).read_to_end(&mut bytes))
        {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Self::default()),
            read => read.map_err(|error| Error::io("read", &path, error))?,
        };
        let settings: Self = document::parse(&path, &bytes, code::INVALID_CONFIG)?;
        match settings.version {
            Some(version) if version > VERSION => {
                let message = format!(
                    "{} has version {version}, and this Pinfold reads up to {VERSION}",
                    path.display()
                );
                Err(Error::new(code::INVALID_CONFIG, message, "upgrade Pinfold"))
            }
            _ => Ok(settings),
        }
    }
}

fn bytes<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<u64>, D::Error> {
    amount(deserializer, units::parse_size)
}

fn millis<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<u64>, D::Error> {
    amount(deserializer, units::parse_millis)
}

fn rate<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<u64>, D::Error> {
    amount(deserializer, units::parse_rate)
}
