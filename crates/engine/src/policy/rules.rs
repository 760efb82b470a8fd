//! A policy and a budget, as the operator writes them. `docs/policy.md` describes each rule.

use std::fmt;

use glob::Pattern;
use pinfold_model::amounts::{bytes, count, mebibytes, optional_count, optional_usd, seconds};
use pinfold_model::units::{self, GIB, MIB};
use pinfold_model::{EgressRule, Error, Host, MAX_LIMITS, Result, amount, code};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::images::ImagePattern;

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Policy {
    /// Empty means all.
    pub allowed_providers: Vec<String>,
    /// Empty means all.
    pub allowed_images: Vec<ImagePattern>,
    pub blocked_images: Vec<ImagePattern>,
    pub allow_network: bool,
    /// `None` means true for an agent, and false for a fleet's submitters.
    #[serde(skip_serializing)]
    pub allow_root: Option<bool>,
    /// `None` means the same as `allow_root`.
    #[serde(skip_serializing)]
    pub allow_writable_root: Option<bool>,
    #[serde(deserialize_with = "seconds")]
    pub max_execution_time_secs: u64,
    #[serde(deserialize_with = "mebibytes")]
    pub max_memory_mb: u64,
    #[serde(rename = "max_cpus", deserialize_with = "read_cpus", serialize_with = "write_cpus")]
    pub max_cpu_millicores: u64,
    #[serde(deserialize_with = "mebibytes")]
    pub max_disk_mb: u64,
    #[serde(deserialize_with = "count")]
    pub max_pids: u32,
    /// For all of the caller's sandboxes on this machine together. `None` means a quarter of the
    /// machine's for an agent, and no bound for the operator.
    #[serde(deserialize_with = "optional_count")]
    pub max_total_pids: Option<u32>,
    #[serde(deserialize_with = "count")]
    pub max_gpus: u32,
    #[serde(deserialize_with = "count")]
    pub max_concurrent: u32,
    #[serde(deserialize_with = "optional_usd")]
    pub max_cost_usd_per_tick: Option<u64>,
    #[serde(deserialize_with = "optional_usd")]
    pub max_cost_usd_per_day: Option<u64>,
    #[serde(deserialize_with = "optional_usd")]
    pub default_max_cost_usd: Option<u64>,
    pub require_max_cost: bool,
    pub require_api_auth: bool,
    pub prefer: Prefer,
    pub require_idempotency: bool,
    #[serde(deserialize_with = "bytes")]
    pub max_file_size_bytes: u64,
    /// `None` means any that a job names.
    pub allowed_hosts: Option<Vec<HostPattern>>,
    /// `None` means all of the agent's own.
    pub allowed_volumes: Option<Vec<Glob>>,
    pub require_digest: bool,
    pub require_agent_label: bool,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Prefer {
    Cost,
    Latency,
    Quality,
    #[default]
    Balanced,
}

/// In micro-USD. `None` is no limit.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Budget {
    #[serde(deserialize_with = "optional_usd")]
    pub per_tick_usd: Option<u64>,
    #[serde(deserialize_with = "optional_usd")]
    pub per_day_usd: Option<u64>,
    #[serde(deserialize_with = "optional_usd")]
    pub approval_threshold_usd: Option<u64>,
}

/// `*` stands for any text, and `?` for any one character.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Glob(Pattern);

/// `HOST[:PORT][/udp]`, or with `*.` before it every name below that one.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct HostPattern {
    rule: EgressRule,
    below: bool,
}

/// What a written policy leaves out.
impl Default for Policy {
    fn default() -> Self {
        Self {
            allowed_providers: Vec::new(),
            allowed_images: Vec::new(),
            blocked_images: Vec::new(),
            allow_network: true,
            allow_root: None,
            allow_writable_root: None,
            max_execution_time_secs: 600,
            max_memory_mb: 4096,
            max_cpu_millicores: MAX_LIMITS.cpu_millicores,
            max_disk_mb: MAX_LIMITS.scratch_disk_mib,
            max_pids: MAX_LIMITS.pids as u32,
            max_total_pids: None,
            max_gpus: MAX_LIMITS.gpus as u32,
            max_concurrent: 3,
            max_cost_usd_per_tick: None,
            max_cost_usd_per_day: None,
            default_max_cost_usd: None,
            require_max_cost: false,
            require_api_auth: false,
            prefer: Prefer::default(),
            require_idempotency: false,
            max_file_size_bytes: 10 * MIB,
            allowed_hosts: None,
            allowed_volumes: None,
            require_digest: false,
            require_agent_label: false,
        }
    }
}

impl Policy {
    /// What holds where none is written.
    pub(crate) fn unwritten() -> Self {
        Self {
            max_execution_time_secs: MAX_LIMITS.max_duration_ms / 1000,
            max_memory_mb: MAX_LIMITS.memory_mib,
            max_concurrent: u32::MAX,
            max_file_size_bytes: 1024 * GIB,
            ..Self::default()
        }
    }

    /// The hosts that it lists by their full names.
    pub fn hosts(&self) -> Vec<EgressRule> {
        let exact = self.allowed_hosts.iter().flatten().filter(|host| !host.below);
        exact.map(|host| host.rule.clone()).collect()
    }
}

fn read_cpus<'de, D: Deserializer<'de>>(deserializer: D) -> Result<u64, D::Error> {
    Ok(amount(deserializer, units::parse_millicores)?.unwrap_or(MAX_LIMITS.cpu_millicores))
}

fn write_cpus<S: Serializer>(millicores: &u64, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_f64(*millicores as f64 / 1000.0)
}

impl Glob {
    pub(super) fn new(text: &str) -> Result<Self> {
        // Brackets are part of an IPv6 address here, not a choice of characters.
        let literal = text.split('[').map(|part| part.replace(']', "[]]"));
        let pattern = Pattern::new(&literal.collect::<Vec<_>>().join("[[]"));
        pattern.map(Self).map_err(|_| {
            let message = format!("{text:?} is not a pattern; one * already stands for any text");
            Error::new(code::INVALID_CONFIG, message, "write one * in place of several")
        })
    }

    pub(super) fn matches(&self, text: &str) -> bool {
        self.0.matches(text)
    }

    pub(super) fn as_str(&self) -> &str {
        self.0.as_str()
    }
}

impl HostPattern {
    pub(super) fn matches(&self, asked: &EgressRule) -> bool {
        let fits = match (&self.rule.host, &asked.host) {
            (Host::Name(parent), Host::Name(name)) if self.below => {
                name.strip_suffix(parent).is_some_and(|start| start.ends_with('.'))
            }
            (listed, asked) => !self.below && listed == asked,
        };
        fits && (self.rule.port, self.rule.protocol) == (asked.port, asked.protocol)
    }
}

impl TryFrom<String> for Glob {
    type Error = Error;

    fn try_from(text: String) -> Result<Self> {
        Self::new(&text)
    }
}

impl From<Glob> for String {
    fn from(glob: Glob) -> Self {
        glob.as_str().to_owned()
    }
}

impl TryFrom<String> for HostPattern {
    type Error = Error;

    fn try_from(text: String) -> Result<Self> {
        let parent = text.strip_prefix("*.");
        Ok(Self { rule: parent.unwrap_or(&text).parse()?, below: parent.is_some() })
    }
}

impl fmt::Display for HostPattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", if self.below { "*." } else { "" }, self.rule)
    }
}

impl From<HostPattern> for String {
    fn from(pattern: HostPattern) -> Self {
        pattern.to_string()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_host_pattern_takes_whole_labels_on_its_own_port() {
        for (pattern, asked, expected) in [
            ("a.test", "A.test.:443", true),
            ("a.test", "a.test:80", false),
            ("a.test", "a.test/udp", false),
            ("a.test", "b.a.test", false),
            ("*.a.test", "c.b.a.test", true),
            ("*.a.test", "a.test", false),
            ("*.a.test", "ba.test", false),
        ] {
            let pattern = HostPattern::try_from(pattern.to_owned()).unwrap();
            assert_eq!(pattern.matches(&asked.parse().unwrap()), expected, "{pattern} {asked}");
        }
    }
}
