//! What one job's gate permits.

use ipnet::IpNet;
use pinfold_model::EgressRule;
use serde::{Deserialize, Serialize};

#[derive(Clone, Serialize, Deserialize)]
pub struct GateConfig {
    /// Without repeats. Each secret's destination is among them.
    pub rules: Vec<EgressRule>,
    pub secrets: Vec<Secret>,
    /// Special addresses that the rules may lead to all the same.
    pub allow_private: Vec<IpNet>,
    /// The host's model server, at any address.
    pub inference: Option<EgressRule>,
    /// For both directions together.
    pub max_bytes_per_sec: u64,
    pub max_connections: u64,
    pub keep_git_local: bool,
}

/// Not `Debug`, so that it cannot be logged.
#[derive(Clone, Serialize, Deserialize)]
pub struct Secret {
    pub destination: EgressRule,
    pub placeholder: String,
    pub value: String,
}
