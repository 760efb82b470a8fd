//! The operator's hold on an image, which says whether it may be evicted and whether agents may use it.

use std::collections::BTreeSet;

use pinfold_model::{Digest, ImageRef, RegistryRef, Result};
use serde::{Deserialize, Serialize};

use super::document::{self, ImageKind, ImageRecord, NameRecord};
use super::{HOLDERS, IMAGES, ImageStore, NAMES, Workspace};
use crate::Image;

/// The content of `holders/DIGEST`.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct OperatorHold {
    /// The image was built or loaded, so no registry can give it back after an eviction.
    pub(super) kept: bool,
    /// Every agent may use the image. Otherwise only those whose policy names it may.
    pub(super) shared: bool,
}

impl ImageStore {
    /// Whether the operator has pulled, loaded, built or named the image.
    pub fn is_held_by_operator(&self, digest: Digest) -> bool {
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

    /// Finds the image that the operator built or loaded under this name, if the name means that to the
    /// agent. The agent's own upload or snapshot of that name takes precedence. An image that the agent once
    /// pulled does not, or a registry's image would run in place of the build.
    pub(crate) fn operators_build(
        &self,
        name: &RegistryRef,
        agent: Option<&str>,
    ) -> Result<Option<Digest>> {
        // guard: build-outranks-agents-pull
        if agent.is_none() || name.is_needs() {
            return Ok(None);
        }
        let locally_named = |name_owner| -> Result<Option<Digest>> {
            let entry =
                document::read::<NameRecord>(&self.name_path(&name.to_string(), name_owner))?;
            Ok(entry.filter(|entry| entry.is_local).map(|entry| entry.image))
        };
        let Some(image) = locally_named(None)? else { return Ok(None) };
        // The operator's snapshots have no holder's file, and no agent may use them.
        if !self.is_held_by_operator(image) || locally_named(agent)?.is_some() {
            return Ok(None);
        }
        Ok(Some(image))
    }

    /// Whether an image that is built on `base` may be shared. The build contains all of the base's files, so
    /// it must not give agents a private image, even by way of a snapshot.
    pub(super) fn is_shareable_base(&self, base: &Image) -> Result<bool> {
        if base.is_regular {
            return self.is_shared(base.id);
        }
        // Each layer must be known to be shareable. One whose image has been evicted may have needed a login.
        let mut shareable = BTreeSet::new();
        for image in self.scan(&self.lock()?)? {
            let mut layers = image.record.layers.iter().map(|layer| layer.chain_id);
            if image.operator.shared {
                shareable.extend(layers);
            } else if image.record.kind != ImageKind::Regular {
                // A snapshot's top layer holds only its session's changes.
                // guard: snapshot-shares-only-its-top-layer
                shareable.extend(layers.next_back());
            }
        }
        Ok(base.layer_refs.iter().all(|layer| shareable.contains(&layer.chain_id)))
    }

    /// Records the operator's hold. A flag that is already set stays set. The caller must hold the store
    /// lock, and call this before the image gets new names, from which an old hold would be inferred.
    pub(super) fn hold_as_operator(
        &self,
        digest: Digest,
        wanted: OperatorHold,
        workspace: &Workspace,
    ) -> Result<()> {
        let path = self.holder_path(digest, None);
        let new = self.operator_hold(digest)?.or(wanted);
        if document::read(&path)? == Some(new) {
            return Ok(());
        }
        document::publish(workspace, &path, &new)?;
        document::sync(&self.dir.join(HOLDERS))
    }

    /// Whether [`Self::hold_as_operator`] has recorded all of `wanted` already.
    pub(super) fn has_operator_hold(&self, digest: Digest, wanted: OperatorHold) -> Result<bool> {
        let stored = document::read::<OperatorHold>(&self.holder_path(digest, None))?;
        Ok(stored.is_some_and(|stored| stored.or(wanted) == stored))
    }

    fn operator_hold(&self, digest: Digest) -> Result<OperatorHold> {
        if let Some(hold) = document::read(&self.holder_path(digest, None))? {
            return Ok(hold);
        }
        let record = document::read::<ImageRecord>(&self.path(IMAGES, digest))?;
        let Some(record) = record.filter(|_| self.is_held_by_operator(digest)) else {
            return Ok(OperatorHold::default());
        };
        let mut names = Vec::new();
        for path in document::entries(&self.dir.join(NAMES))? {
            names.extend(document::read::<NameRecord>(&path)?.filter(|name| name.image == digest));
        }
        Ok(OperatorHold::infer(&record, &names))
    }
}

impl OperatorHold {
    fn or(self, other: Self) -> Self {
        Self { kept: self.kept || other.kept, shared: self.shared || other.shared }
    }

    /// Infers the hold of an image that the first release cached, which left the holder's file empty. The
    /// image's names and origin tell how it came. They do not tell whether a pull needed a login, so no
    /// pulled image is shared.
    pub(super) fn infer(record: &ImageRecord, names: &[NameRecord]) -> Self {
        let registry_name = |text: &str| match text.parse() {
            Ok(ImageRef::Registry(name)) => Some(name),
            _ => None,
        };
        let operator_names = names.iter().filter(|entry| entry.agent.is_none());
        let tags: Vec<(RegistryRef, bool)> = operator_names
            .filter_map(|entry| Some((registry_name(&entry.name)?, entry.is_local)))
            .collect();
        // A build with no tag has the origin `build`, and a loaded image has its path.
        let origin = registry_name(&record.origin).filter(|_| record.origin.contains('/'));
        let was_pulled = tags.iter().any(|(_, is_local)| !is_local);
        if was_pulled || origin.as_ref().is_some_and(RegistryRef::is_needs) {
            return Self { kept: false, shared: false };
        }
        // An image whose tag has moved on could be a build or a pull, and is treated as both.
        let is_built_or_loaded =
            origin.is_none_or(|origin| tags.iter().any(|(tag, _)| tag.name() == origin.name()));
        Self { kept: true, shared: is_built_or_loaded }
    }
}
