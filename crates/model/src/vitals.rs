//! What a sandbox is using at this moment.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::NetworkReport;

/// A figure is `None` where this machine does not keep it.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Vitals {
    /// Since the sandbox started. The difference between two readings gives a rate.
    pub age_ms: u64,
    /// Since the sandbox started.
    pub cpu_ms: Option<u64>,
    /// All that counts against its limit, `cache_bytes` included.
    pub memory_bytes: Option<u64>,
    /// Files' pages.
    pub cache_bytes: Option<u64>,
    pub disk_used_bytes: Option<u64>,
    /// So far.
    pub network: NetworkReport,
}
