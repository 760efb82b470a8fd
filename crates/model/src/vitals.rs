//! What a sandbox is using at this moment.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::NetworkReport;

/// A sandbox's current usage. A figure is absent if this machine does not measure it.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Vitals {
    /// The time since the sandbox started. The difference between two readings gives a rate.
    pub age_ms: u64,
    /// The CPU time used since the sandbox started.
    pub cpu_ms: Option<u64>,
    /// All the memory that counts against the limit, `cache_bytes` included.
    pub memory_bytes: Option<u64>,
    /// The memory that caches files.
    pub cache_bytes: Option<u64>,
    pub disk_used_bytes: Option<u64>,
    /// The traffic so far.
    pub network: NetworkReport,
}
