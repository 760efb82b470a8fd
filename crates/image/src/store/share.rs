//! Bounds what one agent keeps from eviction: its uploads and its snapshots.

use std::collections::BTreeMap;

use pinfold_model::units::format_size;
use pinfold_model::{Digest, Result};

use super::catalog::Listed;
use super::document::{Kind, Record};
use super::{Lock, Store};
use crate::fault::too_large;

/// For an image's small files, so that images with no layers of their own are bounded too.
const IMAGE_BYTES: u64 = 64 << 10;

impl Store {
    /// Whether `agent` may keep one more image: `new`, or else the cached one with that digest.
    pub(super) fn check_share(
        &self,
        lock: &Lock,
        agent: Option<&str>,
        digest: Digest,
        new: Option<&Record>,
    ) -> Result<()> {
        let Some(agent) = agent else { return Ok(()) };
        let (images, holder) = (self.survey(lock)?, Some(agent.to_owned()));
        let is_kept = |image: &Listed| match image.record.kind {
            Kind::Fetched => image.uploaders.contains(&holder),
            Kind::Snapshot => image.holders.contains(&holder),
            Kind::Fork => false,
        };
        let cached = images.iter().find(|image| image.record.digest == digest);
        if cached.is_some_and(is_kept) {
            return Ok(());
        }
        let kept = images.iter().filter(|image| is_kept(image)).map(|image| &image.record);
        let total = size(kept.chain(cached.map(|image| &image.record).or(new)));
        if total <= self.settings.agent_bytes {
            return Ok(());
        }
        Err(too_large(
            format!(
                "this agent's uploads and snapshots would take {}, and may take {}",
                format_size(total),
                format_size(self.settings.agent_bytes)
            ),
            "remove some; or the operator can raise `agent_size` under [images] in config.toml",
        ))
    }
}

/// A layer counts once, even if it came from a registry: these images keep it in the store.
fn size<'a>(records: impl Iterator<Item = &'a Record>) -> u64 {
    let (mut layers, mut rest) = (BTreeMap::new(), 0);
    for record in records {
        layers.extend(record.layers.iter().map(|layer| (layer.chain_id, layer.bytes)));
        rest +=
            IMAGE_BYTES + serde_json::to_vec(&record.config).map_or(0, |json| json.len() as u64);
    }
    layers.into_values().fold(rest, u64::saturating_add)
}
