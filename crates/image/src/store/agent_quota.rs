//! Limits the space of the images that an agent keeps from eviction: its uploads, builds and snapshots.

use std::collections::BTreeMap;

use pinfold_model::units::format_size;
use pinfold_model::{Digest, Result};
use pinfold_state::FileLock;

use super::ImageStore;
use super::catalog::CachedImage;
use super::document::{ImageKind, ImageRecord};
use crate::error::too_large;

/// The charge for an image's small files, so that images with no layers of their own are limited too.
const IMAGE_OVERHEAD_BYTES: u64 = 64 << 10;

impl ImageStore {
    /// Fails unless `agent` may keep one more image: the cached one with `digest`, or else `new_record`.
    pub(super) fn check_agent_quota(
        &self,
        store_lock: &FileLock,
        agent: Option<&str>,
        digest: Digest,
        new_record: Option<&ImageRecord>,
    ) -> Result<()> {
        let Some(agent) = agent else { return Ok(()) };
        let images = self.scan(store_lock)?;
        let counts_for_agent = |image: &CachedImage| match image.record.kind {
            ImageKind::Regular => image.uploaders.contains(agent),
            ImageKind::Snapshot => image.is_held_by(Some(agent)),
            ImageKind::Temporary => false,
        };
        let cached = images.iter().find(|image| image.record.digest == digest);
        if cached.is_some_and(counts_for_agent) {
            return Ok(());
        }
        let added = cached.map(|image| &image.record).or(new_record);
        let counted = images.iter().filter(|image| counts_for_agent(image));
        let total = total_bytes(counted.map(|image| &image.record).chain(added));
        // guard: agent-image-quota
        if total > self.settings.agent_bytes {
            return Err(too_large(
                format!(
                    "this agent's builds, uploads and snapshots would take {}, and may take {}",
                    format_size(total),
                    format_size(self.settings.agent_bytes)
                ),
                "remove some; or the operator can raise `agent_size` under [images] in config.toml",
            ));
        }
        Ok(())
    }
}

/// Counts each layer once. A layer from a registry counts too, since these images keep it from eviction.
fn total_bytes<'a>(records: impl Iterator<Item = &'a ImageRecord>) -> u64 {
    let mut layers = BTreeMap::new();
    let mut overhead = 0;
    for record in records {
        layers.extend(record.layers.iter().map(|layer| (layer.chain_id, layer.bytes)));
        let config_bytes = serde_json::to_vec(&record.config).map_or(0, |json| json.len() as u64);
        overhead += IMAGE_OVERHEAD_BYTES + config_bytes + record.config_bytes;
    }
    layers.into_values().fold(overhead, u64::saturating_add)
}
