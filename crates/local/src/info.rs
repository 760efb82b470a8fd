//! What this machine says of itself as a provider.

use pinfold_model::{
    Capabilities, MAX_LIMITS, ProviderInfo, ProviderLimits, ProviderStatus, Result,
};
use pinfold_sandbox::{Controller, Hierarchies};

use crate::Local;

impl Local {
    pub(crate) fn describe(&self, agent: Option<&str>) -> Result<ProviderInfo> {
        let (offered, cgroups) = (self.capacity.total(), Hierarchies::discover());
        let obstacle =
            [Controller::Memory, Controller::Cpu].into_iter().find_map(|own| cgroups.obstacle(own));
        let cached =
            self.store.list_as(agent)?.into_iter().flat_map(|image| match image.names.is_empty() {
                true => vec![image.digest.to_string()],
                false => image.names,
            });
        Ok(ProviderInfo {
            id: crate::provider::ID.to_owned(),
            name: "This machine".to_owned(),
            available_images: cached.chain(agent.is_none().then(|| "host".to_owned())).collect(),
            capabilities: Capabilities::ALL,
            pricing: self.prices.summary(),
            latency: crate::provider::LATENCY,
            limits: ProviderLimits {
                max_memory_mb: offered.memory_mib.min(MAX_LIMITS.memory_mib),
                max_cpu_cores: offered.cpu_millicores.min(MAX_LIMITS.cpu_millicores) as f64
                    / 1000.0,
                max_disk_mb: offered.disk_mib.min(MAX_LIMITS.scratch_disk_mib),
                max_time_secs: MAX_LIMITS.max_duration_ms / 1000,
                network_allowed: true,
            },
            status: obstacle.map_or(ProviderStatus::Available, |obstacle| {
                ProviderStatus::Degraded {
                    reason: format!("CPU and memory limits cannot be enforced: {}", obstacle.cause),
                }
            }),
        })
    }
}
