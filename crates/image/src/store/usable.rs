//! Lists the images that an agent could run without a pull.

use std::collections::{BTreeMap, BTreeSet};

use pinfold_model::{Digest, ImageRef, Result};

use super::Store;
use super::catalog::Listed;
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
        let operators = images.iter().filter(|image| image.holders.contains(&None));
        let built_names: BTreeSet<_> = operators
            .flat_map(|image| &image.names)
            .filter(|entry| entry.agent.is_none() && entry.home_made)
            .map(|entry| &entry.name)
            .collect();
        // An agent's name hides the operator's that is spelled the same, but a pull never hides a build.
        let own_names: BTreeSet<_> = (images.iter().flat_map(|image| &image.names))
            .filter(|entry| entry.agent == holder)
            .filter(|entry| entry.home_made || !built_names.contains(&entry.name))
            .map(|entry| &entry.name)
            .collect();
        let usable = images.iter().rev().filter(|image| {
            let is_allowed = image.holders.contains(&None) && allows_private(&image.lineage(None));
            let is_offered = (image.operator.shared || is_allowed) && !is_only_a_files_copy(image);
            image.record.kind != Kind::Fork && (image.holders.contains(&holder) || is_offered)
        });
        let described = usable.map(|image| {
            let names = image.names.iter().filter(|entry| match own_names.contains(&entry.name) {
                true => entry.agent == holder,
                false => entry.agent.is_none(),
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

/// A layout or an archive that the operator ran by its path, and never loaded, was not meant for agents.
/// Its digest is all that they would need to read it.
fn is_only_a_files_copy(image: &Listed) -> bool {
    let mut names = image.names.iter().filter(|entry| entry.agent.is_none());
    !image.operator.kept
        && !names.any(|entry| matches!(entry.name.parse(), Ok(ImageRef::Registry(_))))
}
