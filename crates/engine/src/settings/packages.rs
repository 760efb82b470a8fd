//! `[packages]`: all that the sandbox which builds an image may reach.

use std::collections::BTreeSet;
use std::time::Duration;

use pinfold_model::{EgressRule, Error, MAX_LIMITS, Result, code};
use serde::Deserialize;
use url::Url;

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct PackageSettings {
    /// Lines as in `sources.list`.
    pub apt: Vec<String>,
    pub npm: Option<String>,
    pub pip: Option<String>,
    /// Where the sources send their clients for files.
    hosts: Vec<EgressRule>,
    #[serde(deserialize_with = "super::millis")]
    timeout: Option<u64>,
}

impl PackageSettings {
    pub fn timeout(&self) -> Duration {
        Duration::from_millis(
            self.timeout.unwrap_or(3_600_000).clamp(1, MAX_LIMITS.max_duration_ms),
        )
    }

    pub fn destinations(&self) -> Result<Vec<EgressRule>> {
        let apt = self.apt.iter().map(|line| {
            line.split_whitespace().find(|word| word.contains("://")).unwrap_or_default()
        });
        let urls = apt.chain(self.npm.as_deref()).chain(self.pip.as_deref());
        let all: Result<BTreeSet<_>> =
            urls.map(destination).chain(self.hosts.iter().cloned().map(Ok)).collect();
        all.map(Vec::from_iter)
    }
}

/// A login is refused, since packages' own scripts could read it. Nothing is quoted.
fn destination(text: &str) -> Result<EgressRule> {
    let plain =
        |url: &Url| ["http", "https"].contains(&url.scheme()) && !url.authority().contains('@');
    let place =
        |url: Url| format!("{}:{}", url.host_str()?, url.port_or_known_default()?).parse().ok();
    Url::parse(text).ok().filter(plain).and_then(place).ok_or_else(|| {
        let hint = "give each an http:// or https:// URL with no login";
        Error::new(
            code::INVALID_CONFIG,
            "a source under [packages] in config.toml is malformed",
            hint,
        )
    })
}
