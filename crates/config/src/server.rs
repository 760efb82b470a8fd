//! `[server]`: what one agent may ask of `pinfold serve`, and how long things are kept.

use std::fmt;
use std::num::NonZeroU16;
use std::time::Duration;

use pinfold_model::Host;
use pinfold_model::units::{GIB, MIB};
use serde::{Deserialize, Deserializer, de};

use super::time;

const HOUR: u64 = 3600;

/// Each limit is for one agent, unless it says otherwise. `docs/server.md` describes them.
#[derive(Debug, Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct ServerSettings {
    #[serde(deserialize_with = "size")]
    pub max_body: u64,
    #[serde(deserialize_with = "size")]
    pub max_upload: u64,
    #[serde(deserialize_with = "time")]
    pub read_timeout: Duration,
    pub requests_per_sec: u32,
    pub max_connections: usize,
    /// For all agents together.
    pub max_total_connections: usize,
    /// For all the connections that have not yet shown a key.
    pub max_anonymous_connections: usize,
    /// This limit and the next apply once to visitors with a token, and once more to those without.
    pub max_preview_connections: usize,
    /// For all agents together.
    pub max_total_preview_connections: usize,
    pub preview_domain: Option<PreviewDomain>,
    pub max_jobs: usize,
    pub max_sessions: usize,
    pub max_streams: usize,
    /// Requests that hold a thread while they wait or work, such as pulls and file transfers.
    pub max_slow_requests: usize,
    /// For all agents together.
    pub max_total_slow_requests: usize,
    pub max_image_tasks: usize,
    pub max_volume_tasks: usize,
    /// For each job.
    #[serde(deserialize_with = "size")]
    pub log_size: u64,
    #[serde(deserialize_with = "time")]
    pub keep_output: Duration,
    #[serde(deserialize_with = "size")]
    pub output_size: u64,
    #[serde(deserialize_with = "time")]
    pub keep_history: Duration,
    #[serde(deserialize_with = "size")]
    pub history_size: u64,
}

impl Default for ServerSettings {
    fn default() -> Self {
        Self {
            max_body: 4 * MIB,
            max_upload: 4 * GIB,
            read_timeout: Duration::from_secs(30),
            requests_per_sec: 1000,
            max_connections: 1024,
            max_total_connections: 8192,
            max_anonymous_connections: 1024,
            max_preview_connections: 512,
            max_total_preview_connections: 4096,
            preview_domain: None,
            max_jobs: 64,
            max_sessions: 1000,
            max_streams: 1000,
            max_slow_requests: 512,
            max_total_slow_requests: 2048,
            max_image_tasks: 4,
            max_volume_tasks: 16,
            log_size: 64 * MIB,
            keep_output: Duration::from_secs(24 * HOUR),
            output_size: GIB,
            keep_history: Duration::from_secs(30 * 24 * HOUR),
            history_size: 512 * MIB,
        }
    }
}

/// `NAME[:PORT]`: the domain below which previews are served, and the port that links to them have.
#[derive(Debug, Clone, Deserialize)]
#[serde(try_from = "String")]
pub struct PreviewDomain {
    pub name: String,
    pub port: Option<NonZeroU16>,
}

impl TryFrom<String> for PreviewDomain {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let (name, port) = match text.split_once(':') {
            Some((name, port)) => (name, Some(port)),
            None => (text.as_str(), None),
        };
        match (name.parse(), port.map(str::parse).transpose()) {
            (Ok(Host::Name(name)), Ok(port)) => Ok(Self { name, port }),
            _ => Err(
                "expected a name and any port, as in previews.example.com, with no scheme or `*`",
            ),
        }
    }
}

impl fmt::Display for PreviewDomain {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name)?;
        self.port.map_or(Ok(()), |port| write!(f, ":{port}"))
    }
}

fn size<'de, D: Deserializer<'de>>(deserializer: D) -> Result<u64, D::Error> {
    super::bytes(deserializer)?.ok_or_else(|| de::Error::custom("expected a size"))
}
