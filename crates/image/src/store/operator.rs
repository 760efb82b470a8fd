//! The operator's hold on an image, which says whether it may be evicted and whether agents may use it.

use std::collections::BTreeSet;

use pinfold_model::{Digest, ImageRef, RegistryRef, Result};
use serde::{Deserialize, Serialize};

use super::document::{self, Kind, Name, Record};
use super::{IMAGES, NAMES, Store, Workspace};
use crate::Image;

/// `holders/DIGEST`
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct OperatorHold {
    /// The image was built or loaded, so no registry can give it back after an eviction.
    pub(super) kept: bool,
    /// Every agent may use the image. Otherwise only those whose policy names it may.
    pub(super) shared: bool,
}

impl Store {
    /// Whether the operator has pulled, loaded, built or named the image.
    pub fn is_operators(&self, digest: Digest) -> bool {
        self.holder_path(digest, None).exists()
    }

    pub(crate) fn is_shared(&self, digest: Digest) -> Result<bool> {
        Ok(self.operator_hold(digest)?.shared)
    }

    /// Whether the image is private only because the first release left the operator's hold empty.
    pub(crate) fn is_presumed_private(&self, digest: Digest) -> bool {
        self.holder_path(digest, None).metadata().is_ok_and(|file| file.len() == 0)
            && self.is_shared(digest).is_ok_and(|shared| !shared)
    }

    /// The image that the operator built or loaded under this name, if the name means that to the agent.
    /// The agent's own upload or snapshot hides it. What the agent once pulled under that name does not,
    /// or a registry's image would run in place of the build.
    pub(crate) fn operators_build(
        &self,
        name: &RegistryRef,
        agent: Option<&str>,
    ) -> Result<Option<Digest>> {
        if agent.is_none() || name.is_needs() {
            return Ok(None);
        }
        let home_made = |whose| -> Result<Option<Digest>> {
            let entry = document::read::<Name>(&self.name_path(&name.to_string(), whose))?;
            Ok(entry.filter(|entry| entry.home_made).map(|entry| entry.image))
        };
        match home_made(None)? {
            // The operator's snapshots have no hold, and are for no agent.
            Some(image) if self.is_operators(image) && home_made(agent)?.is_none() => {
                Ok(Some(image))
            }
            _ => Ok(None),
        }
    }

    /// Whether an image that is built on `base` may be shared. It holds all of the base's files, so it
    /// must not hand agents a private image, even by way of a snapshot.
    pub(super) fn is_shareable_base(&self, base: &Image) -> Result<bool> {
        if base.fetched {
            return self.is_shared(base.id);
        }
        // Each layer must be accounted for. One whose image has been evicted may have taken a login.
        let mut harmless = BTreeSet::new();
        for image in self.survey(&self.lock()?)? {
            let mut layers = image.record.layers.iter().map(|layer| layer.chain_id);
            if image.operator.shared {
                harmless.extend(layers);
            } else if image.record.kind != Kind::Fetched {
                // A snapshot's top layer holds only its session's changes.
                harmless.extend(layers.next_back());
            }
        }
        Ok(base.uses.iter().all(|layer| harmless.contains(&layer.chain_id)))
    }

    /// Adds to the operator's hold, and never takes from it. Call it with the store locked, and before the
    /// image gets new names.
    pub(super) fn hold_as_operator(
        &self,
        digest: Digest,
        wanted: OperatorHold,
        workspace: &Workspace,
    ) -> Result<()> {
        let (path, old) = (self.holder_path(digest, None), self.operator_hold(digest)?);
        let new =
            OperatorHold { kept: old.kept || wanted.kept, shared: old.shared || wanted.shared };
        if document::read(&path)? == Some(new) {
            return Ok(());
        }
        document::publish(workspace, &path, &new)?;
        path.parent().map_or(Ok(()), document::sync_dir)
    }

    fn operator_hold(&self, digest: Digest) -> Result<OperatorHold> {
        if let Some(hold) = document::read(&self.holder_path(digest, None))? {
            return Ok(hold);
        }
        let record = document::read::<Record>(&self.path(IMAGES, digest))?;
        let Some(record) = record.filter(|_| self.is_operators(digest)) else {
            return Ok(OperatorHold::default());
        };
        let mut names = Vec::new();
        for path in document::entries(&self.dir.join(NAMES))? {
            names.extend(document::read::<Name>(&path)?.filter(|name| name.image == digest));
        }
        Ok(OperatorHold::infer(&record, &names))
    }
}

impl OperatorHold {
    /// The first release left the holder's file empty, so the image's names and origin have to tell how
    /// it came. They do not tell whether a pull took a login, so no pulled image is shared.
    pub(super) fn infer(record: &Record, names: &[Name]) -> Self {
        let registry_name = |text: &str| match text.parse() {
            Ok(ImageRef::Registry(name)) => Some(name),
            _ => None,
        };
        let operators = names.iter().filter(|entry| entry.agent.is_none());
        let tags: Vec<(RegistryRef, bool)> = operators
            .filter_map(|entry| Some((registry_name(&entry.name)?, entry.home_made)))
            .collect();
        // A build with no tag has the origin `build`, and a loaded image has its path.
        let origin = registry_name(&record.origin).filter(|_| record.origin.contains('/'));
        let was_pulled = tags.iter().any(|(_, home_made)| !home_made);
        if was_pulled || origin.as_ref().is_some_and(RegistryRef::is_needs) {
            return Self { kept: false, shared: false };
        }
        // An image whose tag has moved on could be a build or a pull, and is treated as both.
        let is_home_made =
            origin.is_none_or(|origin| tags.iter().any(|(tag, _)| tag.name() == origin.name()));
        Self { kept: true, shared: is_home_made }
    }
}
