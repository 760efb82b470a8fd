//! `[packages]`: the package sources, which are the only hosts that a build may reach.

use std::collections::BTreeSet;
use std::time::Duration;

use pinfold_model::{EgressRule, MAX_LIMITS, Result};
use serde::Deserialize;
use url::Url;

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct PackageSettings {
    /// Lines as in `sources.list`.
    pub apt: Vec<String>,
    pub npm: Option<String>,
    pub pip: Option<String>,
    /// Further hosts, to which the sources redirect their clients for files.
    hosts: Vec<EgressRule>,
    #[serde(deserialize_with = "super::millis")]
    timeout: Option<u64>,
}

impl PackageSettings {
    /// The time limit of one build.
    pub fn timeout(&self) -> Duration {
        let millis = self.timeout.unwrap_or(3_600_000);
        Duration::from_millis(millis.clamp(1, MAX_LIMITS.max_duration_ms))
    }

    /// The egress rules of a build sandbox.
    pub fn destinations(&self) -> Result<Vec<EgressRule>> {
        // Agents' recipes run in build sandboxes too, and no policy applies there.
        if let Some(rule) = self.hosts.iter().find(|rule| rule.host.is_wildcard()) {
            let message =
                format!("`hosts` under [packages] in config.toml has the wildcard {rule}");
            return Err(super::invalid(message, "list each host"));
        }
        let apt_urls = self.apt.iter().map(|line| {
            line.split_whitespace().find(|word| word.contains("://")).unwrap_or_default()
        });
        let mut rules: BTreeSet<_> = self.hosts.iter().cloned().collect();
        for url in apt_urls.chain(self.npm.as_deref()).chain(self.pip.as_deref()) {
            // The error does not quote the URL, which may hold a login.
            let rule = destination(url).ok_or_else(|| {
                let hint = "give each an http:// or https:// URL with no login";
                super::invalid("a source under [packages] in config.toml is malformed", hint)
            })?;
            rules.insert(rule);
        }
        Ok(rules.into_iter().collect())
    }
}

/// `None` for a malformed URL, and for one with a login, which packages' scripts could read.
fn destination(text: &str) -> Option<EgressRule> {
    let url = Url::parse(text).ok()?;
    if !matches!(url.scheme(), "http" | "https") || url.authority().contains('@') {
        return None;
    }
    EgressRule::parse_exact(&format!("{}:{}", url.host_str()?, url.port_or_known_default()?)).ok()
}

#[cfg(test)]
mod tests {
    use pinfold_model::code;

    use super::*;

    #[test]
    fn a_source_and_a_further_host_have_no_wildcard() {
        for settings in [
            PackageSettings { hosts: vec!["*.a.test".parse().unwrap()], ..Default::default() },
            PackageSettings { pip: Some("https://*.a.test/simple".into()), ..Default::default() },
        ] {
            assert_eq!(settings.destinations().unwrap_err().code, code::INVALID_CONFIG);
        }
    }
}
