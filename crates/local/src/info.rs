//! What this machine says of itself as a provider.

use pinfold_model::{
    Capabilities, MAX_LIFETIME_MS, MAX_LIMITS, ProviderInfo, ProviderLimits, ProviderStatus, Result,
};
use pinfold_sandbox::{Controller, Hierarchies};

use crate::Local;

impl Local {
    pub(crate) fn describe(&self, agent: Option<&str>) -> Result<ProviderInfo> {
        let offered = self.capacity.total();
        let cgroups = Hierarchies::discover();
        let status = match cgroups
            .obstacle(Controller::Memory)
            .or_else(|| cgroups.obstacle(Controller::Cpu))
        {
            None => ProviderStatus::Available,
            Some(obstacle) => ProviderStatus::Degraded {
                reason: format!("CPU and memory limits cannot be enforced: {}", obstacle.cause),
            },
        };
        let mut available_images = Vec::new();
        for image in self.store.list_as(agent)? {
            if image.names.is_empty() {
                available_images.push(image.digest.to_string());
            }
            available_images.extend(image.names);
        }
        if agent.is_none() {
            available_images.push("host".to_owned());
        }
        Ok(ProviderInfo {
            id: crate::provider::ID.to_owned(),
            name: "This machine".to_owned(),
            available_images,
            capabilities: Capabilities::ALL,
            pricing: self.prices.summary(),
            latency: crate::provider::LATENCY,
            limits: ProviderLimits {
                max_memory_mb: offered.memory_mib.min(MAX_LIMITS.memory_mib),
                max_cpu_cores: offered.cpu_millicores.min(MAX_LIMITS.cpu_millicores) as f64
                    / 1000.0,
                max_disk_mb: offered.disk_mib.min(MAX_LIMITS.scratch_disk_mib),
                max_time_secs: MAX_LIFETIME_MS / 1000,
                network_allowed: true,
            },
            status,
        })
    }
}
