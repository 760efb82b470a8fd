//! Lists the images that an agent could run without a pull.

use std::collections::{BTreeMap, BTreeSet};

use pinfold_model::{Digest, ImageRef, Result};

use super::ImageStore;
use super::catalog::CachedImage;
use super::document::{ImageKind, NameRecord};
use crate::ImageFilter;

/// A cached image that an agent can find, with what its policy needs to judge it.
pub struct UsableImage {
    pub digest: Digest,
    /// The registry names that resolve to this image for the agent.
    pub names: Vec<ImageRef>,
    /// See [`ImageStore::lineage`].
    pub lineage: Vec<ImageRef>,
    pub labels: BTreeMap<String, String>,
    pub over_host: bool,
}

impl ImageStore {
    /// Lists the images that the agent holds, and those of the operator's that are shared or that
    /// `allows_private` accepts. The most recently used comes first.
    pub fn usable_by(&self, agent: &str, allows_private: ImageFilter) -> Result<Vec<UsableImage>> {
        let images = self.on_behalf_of(Some(agent), || self.scan(&self.lock()?))?;
        let agents_names = names_that_override_the_operators(&images, agent);
        let mut usable = Vec::new();
        for image in images.iter().rev().filter(|image| image.record.kind != ImageKind::Temporary) {
            let policy_allows = image.is_held_by(None) && allows_private(&image.lineage(None));
            // guard: run-archive-is-not-offered
            let is_hidden = was_only_run_by_path(image);
            let is_offered = (image.operator.shared || policy_allows) && !is_hidden;
            if !is_offered && !image.is_held_by(Some(agent)) {
                continue;
            }
            let resolves_for_agent = |entry: &&NameRecord| {
                let name_owner = agents_names.contains(&entry.name).then_some(agent);
                entry.agent.as_deref() == name_owner
            };
            let names = image.names.iter().filter(resolves_for_agent);
            usable.push(UsableImage {
                digest: image.record.digest,
                names: names
                    .filter_map(NameRecord::registry_name)
                    .map(ImageRef::Registry)
                    .collect(),
                lineage: image.lineage(Some(agent)),
                labels: image.record.config.labels.clone(),
                over_host: image.record.over_host,
            });
        }
        Ok(usable)
    }
}

/// An agent's name overrides the operator's that is spelled the same, except that a pull never overrides a build.
fn names_that_override_the_operators<'a>(
    images: &'a [CachedImage],
    agent: &str,
) -> BTreeSet<&'a String> {
    let operators_builds: BTreeSet<_> = images
        .iter()
        .filter(|image| image.is_held_by(None))
        .flat_map(|image| &image.names)
        .filter(|entry| entry.agent.is_none() && entry.is_local)
        .map(|entry| &entry.name)
        .collect();
    images
        .iter()
        .flat_map(|image| &image.names)
        .filter(|entry| entry.agent.as_deref() == Some(agent))
        .filter(|entry| entry.is_local || !operators_builds.contains(&entry.name))
        .map(|entry| &entry.name)
        .collect()
}

/// Whether the operator ran a layout or an archive by its path, and never loaded it. Such an image was not
/// meant for agents, and listing it would give them the digest, which is all that they need to read it.
fn was_only_run_by_path(image: &CachedImage) -> bool {
    let mut operator_names = image.names.iter().filter(|entry| entry.agent.is_none());
    !image.operator.kept && !operator_names.any(|entry| entry.registry_name().is_some())
}
