//! Lists the images that an agent could run without a pull.

use std::collections::{BTreeMap, BTreeSet};

use pinfold_model::{Digest, ImageRef, Result};

use super::Store;
use super::document::Kind;
use crate::ImageFilter;

/// A cached image that an agent can find, with what its policy needs to judge it.
pub struct UsableImage {
    pub digest: Digest,
    /// The names that mean this image when the agent gives them.
    pub names: Vec<ImageRef>,
    /// As [`Store::lineage`] gives it.
    pub lineage: Vec<ImageRef>,
    pub labels: BTreeMap<String, String>,
    pub over_host: bool,
}

impl Store {
    /// What the agent holds, and those of the operator's images that are shared or that `allows_private`
    /// accepts. The most recently used comes first.
    pub fn usable_by(&self, agent: &str, allows_private: ImageFilter) -> Result<Vec<UsableImage>> {
        let (agent, holder) = (Some(agent), Some(agent.to_owned()));
        let images = self.on_behalf_of(agent, || self.survey(&self.lock()?))?;
        let all_names = images.iter().flat_map(|image| &image.names);
        let own_names: BTreeSet<_> =
            all_names.filter(|entry| entry.agent == holder).map(|entry| &entry.name).collect();
        let usable = images.iter().rev().filter(|image| {
            let is_allowed = image.holders.contains(&None) && allows_private(&image.lineage(None));
            image.record.kind != Kind::Fork
                && (image.holders.contains(&holder) || image.operator.shared || is_allowed)
        });
        let described = usable.map(|image| {
            // An agent's own name hides the operator's that is spelled the same.
            let names = image.names.iter().filter(|entry| {
                entry.agent == holder || entry.agent.is_none() && !own_names.contains(&entry.name)
            });
            let names = names.filter_map(|entry| entry.name.parse().ok());
            UsableImage {
                digest: image.record.digest,
                names: names.filter(|name| matches!(name, ImageRef::Registry(_))).collect(),
                lineage: image.lineage(agent),
                labels: image.record.config.labels.clone(),
                over_host: image.record.over_host,
            }
        });
        Ok(described.collect())
    }
}
