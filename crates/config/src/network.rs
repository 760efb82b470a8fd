//! `[network]` and `[policy]`: the network rules that apply to every job on this machine.

use std::fmt;

use serde::Deserialize;

use super::rate;

/// The caps on each job's traffic, and the proxy that it goes through. A job may ask for lower caps.
#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct NetworkSettings {
    #[serde(deserialize_with = "rate")]
    pub max_bytes_per_sec: Option<u64>,
    pub max_connections: Option<u64>,
    /// It wins over `HTTPS_PROXY` and its like. An empty one means no proxy.
    pub proxy: Option<ProxyUrl>,
    /// It wins over `NO_PROXY`.
    pub no_proxy: Option<Vec<String>>,
}

/// Its `Debug` form shows nothing, since it may hold a password.
#[derive(Clone, Deserialize)]
#[serde(transparent)]
pub struct ProxyUrl(pub String);

impl fmt::Debug for ProxyUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("ProxyUrl(..)")
    }
}

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct MachinePolicy {
    /// Makes the egress proxy refuse remote Git, even on hosts that a job lists.
    pub keep_git_local: bool,
}
