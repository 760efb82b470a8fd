//! What one job's gate permits.

use ipnet::IpNet;
use pinfold_model::EgressRule;
use serde::{Deserialize, Serialize};

#[derive(Clone, Serialize, Deserialize)]
pub struct GateConfig {
    /// The hosts that the job may reach, without repeats. Each secret's destination is among them.
    pub rules: Vec<EgressRule>,
    pub secrets: Vec<Secret>,
    /// Private or reserved ranges that the operator lets the rules lead to.
    pub allow_private: Vec<IpNet>,
    /// The host's model server, which may have a private address.
    pub inference: Option<EgressRule>,
    /// The limit covers both directions together.
    pub max_bytes_per_sec: u64,
    pub max_connections: u64,
    /// Whether remote Git is denied, wherever the gate can recognise it.
    pub keep_git_local: bool,
}

/// A value that the gate sends to `destination` wherever the job puts `placeholder` in a header.
///
/// It is not `Debug`, so that it cannot be logged.
#[derive(Clone, Serialize, Deserialize)]
pub struct Secret {
    pub destination: EgressRule,
    pub placeholder: String,
    pub value: String,
}
