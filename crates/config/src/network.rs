//! `[network]` and `[policy]`: the network rules that apply to every job on this machine.

use serde::Deserialize;

use super::rate;

/// The caps on each job's traffic. A job may ask for lower ones.
#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct NetworkSettings {
    #[serde(deserialize_with = "rate")]
    pub max_bytes_per_sec: Option<u64>,
    pub max_connections: Option<u64>,
}

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct MachinePolicy {
    /// Makes the egress proxy refuse remote Git, even on hosts that a job lists.
    pub keep_git_local: bool,
}
