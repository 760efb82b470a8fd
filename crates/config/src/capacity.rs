//! `[capacity]`: how much of this machine its sandboxes may use together.

use serde::Deserialize;

use super::{bytes, millicores};

/// A resource that is not set is offered whole.
#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct CapacitySettings {
    /// Overcommit is on unless this turns it off.
    pub overcommit: Option<bool>,
    #[serde(rename = "cpus", deserialize_with = "millicores")]
    pub cpu_millicores: Option<u64>,
    #[serde(rename = "memory", deserialize_with = "bytes")]
    pub memory_bytes: Option<u64>,
    #[serde(rename = "disk", deserialize_with = "bytes")]
    pub disk_bytes: Option<u64>,
}
