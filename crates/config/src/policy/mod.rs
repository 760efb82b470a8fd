//! A policy and a budget, as the operator writes them. `docs/policy.md` describes each rule.

mod image_pattern;
mod powers;
mod wildcard;

use pinfold_model::amounts::{bytes, count, mebibytes, optional_count, optional_usd, seconds};
use pinfold_model::units::{self, GIB, MIB};
use pinfold_model::{EgressRule, MAX_COST_USD, MAX_LIFETIME_MS, MAX_LIMITS, Result, amount};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

pub use self::image_pattern::{ImageName, ImagePattern};
pub use self::powers::Power;
pub use self::wildcard::WildcardPattern;
use crate::invalid;

/// The rules for one caller's requests.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Policy {
    /// An empty list allows all.
    pub allowed_providers: Vec<String>,
    /// An empty list allows all.
    pub allowed_images: Vec<ImagePattern>,
    pub blocked_images: Vec<ImagePattern>,
    pub allow_network: bool,
    /// `None` means true for an agent, and false for a fleet's submitters.
    #[serde(skip_serializing)]
    pub allow_shared_networks: Option<bool>,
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
    /// The limit on all of the caller's sandboxes on this machine together. `None` gives an agent
    /// a quarter of the machine's processes, and the operator no limit.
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
    /// `None` allows any host that a job names.
    #[serde(serialize_with = "write_hosts")]
    pub allowed_hosts: Option<Vec<EgressRule>>,
    /// `None` allows all of the agent's own volumes.
    pub allowed_volumes: Option<Vec<WildcardPattern>>,
    pub require_digest: bool,
    pub require_agent_label: bool,
}

/// What the router looks for when it ranks providers.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Prefer {
    Cost,
    Latency,
    Quality,
    #[default]
    Balanced,
}

/// What a caller may spend, in micro-USD. `None` is no limit.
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

/// The values of the rules that a `policy` table leaves out.
impl Default for Policy {
    fn default() -> Self {
        Self {
            allowed_providers: Vec::new(),
            allowed_images: Vec::new(),
            blocked_images: Vec::new(),
            allow_network: true,
            allow_shared_networks: None,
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
    /// The policy of a caller that has no `policy` table: only Pinfold's own ranges apply.
    pub(crate) fn unrestricted() -> Self {
        Self {
            max_execution_time_secs: MAX_LIFETIME_MS / 1000,
            max_memory_mb: MAX_LIMITS.memory_mib,
            max_concurrent: u32::MAX,
            max_file_size_bytes: 1024 * GIB,
            ..Self::default()
        }
    }

    /// The entries of `allowed_hosts` that are not wildcards.
    pub fn hosts(&self) -> Vec<EgressRule> {
        self.allowed_hosts
            .iter()
            .flatten()
            .filter(|rule| !rule.host.is_wildcard())
            .cloned()
            .collect()
    }

    /// Refuses a policy that no job could meet.
    pub(crate) fn check(&self) -> Result<()> {
        let at_least = |rule: &str, value: u64, min: u64, min_text: &str| {
            if value >= min {
                return Ok(());
            }
            let hint =
                format!("allow at least {min_text}; to stop all jobs, set max_concurrent to 0");
            Err(invalid(format!("no job fits the policy's `{rule}`"), hint))
        };
        at_least("max_execution_time_secs", self.max_execution_time_secs, 1, "1 s")?;
        at_least("max_memory_mb", self.max_memory_mb, 4, "4 MiB")?;
        at_least("max_cpus", self.max_cpu_millicores, 10, "0.01")?;
        at_least("max_disk_mb", self.max_disk_mb, 1, "1 MiB")?;
        at_least("max_pids", self.max_pids.into(), 1, "1")?;
        if let Some(max_total_pids) = self.max_total_pids {
            at_least("max_total_pids", max_total_pids.into(), 2, "2")?;
        }
        if self.default_max_cost_usd > Some(MAX_COST_USD) {
            return Err(invalid("default_max_cost_usd is too large", "it is in micro-USD"));
        }
        Ok(())
    }
}

fn read_cpus<'de, D: Deserializer<'de>>(deserializer: D) -> Result<u64, D::Error> {
    Ok(amount(deserializer, units::parse_millicores)?.unwrap_or(MAX_LIMITS.cpu_millicores))
}

/// Shows the rules as the operator writes them.
fn write_hosts<S: Serializer>(
    hosts: &Option<Vec<EgressRule>>,
    serializer: S,
) -> Result<S::Ok, S::Error> {
    let texts = hosts.as_ref().map(|hosts| Vec::from_iter(hosts.iter().map(ToString::to_string)));
    texts.serialize(serializer)
}

fn write_cpus<S: Serializer>(millicores: &u64, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_f64(*millicores as f64 / 1000.0)
}
