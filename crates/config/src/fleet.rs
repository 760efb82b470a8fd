//! `[fleet]`: this machine as a fleet's runner.

use serde::Deserialize;

/// A runner runs each submitter's tasks as an agent whose name starts with this.
pub const FLEET_AGENT_PREFIX: &str = "fleet--";
/// The table under `[agents]` that all of those agents share.
pub(crate) const AGENT_TABLE: &str = "fleet";

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct FleetSettings {
    /// The stores in which a task's volumes may be. `*` allows any.
    pub stores: Vec<String>,
    /// A command that signs its input with this machine's TEE key, and prints the signature in hex.
    pub tee_signer: Vec<String>,
}
