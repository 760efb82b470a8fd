//! A provider's description of itself: its capabilities, prices, limits and status.

use serde::{Deserialize, Serialize};

use crate::Prices;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct ProviderInfo {
    pub id: String,
    pub name: String,
    /// The images that the provider has at hand. It may be able to fetch others.
    pub available_images: Vec<String>,
    pub capabilities: Capabilities,
    /// `None` if the provider is free.
    pub pricing: Option<Pricing>,
    pub latency: Latency,
    pub limits: ProviderLimits,
    pub status: ProviderStatus,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Capabilities {
    pub git_clone: bool,
    pub file_access: bool,
    pub interactive: bool,
    pub artifacts: bool,
    pub streaming: bool,
}

/// A summary of a provider's prices, in micro-USD.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pricing {
    pub startup_usd: u64,
    /// The price of a second with one core and 1 GiB, both in full use.
    pub per_second_usd: u64,
    pub network_per_gb_usd: u64,
    /// The full prices, from which a charge is worked out.
    #[serde(default)]
    pub rates: Prices,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Latency {
    pub startup_ms: u64,
    pub measured: bool,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct ProviderLimits {
    pub max_memory_mb: u64,
    pub max_cpu_cores: f64,
    pub max_disk_mb: u64,
    pub max_time_secs: u64,
    pub network_allowed: bool,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum ProviderStatus {
    Available,
    Degraded { reason: String },
    Unavailable { reason: String },
}

impl Capabilities {
    pub const ALL: Self = Self {
        git_clone: true,
        file_access: true,
        interactive: true,
        artifacts: true,
        streaming: true,
    };
}

impl Prices {
    /// The prices as a provider's description shows them, or `None` if it is free.
    pub fn summary(self) -> Option<Pricing> {
        let per_second_usd = self.cpu_per_core_sec.saturating_add(self.memory_per_gib_sec);
        (!self.is_free()).then_some(Pricing {
            startup_usd: self.per_start,
            per_second_usd,
            network_per_gb_usd: self.network_per_gb,
            rates: self,
        })
    }
}
