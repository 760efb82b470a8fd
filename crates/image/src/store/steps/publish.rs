//! Makes the result of a build into an image.

use pinfold_model::{Digest, RegistryRef, Result};
use serde_json::{Map, Value};

use super::StepCache;
use crate::config_document::ConfigDocument;
use crate::manifest::ParsedConfig;
use crate::plan::read_document;
use crate::store::commit::check_has_no_digest;
use crate::store::document::{self, ImageKind, ImageRecord, NameRecord};
use crate::store::{NewName, Registration};
use crate::{Image, Rootfs};

/// What [`StepCache::publish`] is to make an image from.
pub struct BuiltImage<'a> {
    pub files: &'a Rootfs,
    /// The whole OCI configuration. Its `history` and `created` are still those of the image at the bottom.
    pub config: Map<String, Value>,
    /// An entry for each instruction on top of that image.
    pub history: &'a [HistoryEntry],
    pub names: &'a [RegistryRef],
    /// Every image that the build read from. If one is private, so is the result.
    pub inputs: &'a [&'a Image],
    /// Keeps the operator's build from agents, whatever its inputs.
    pub is_private: bool,
}

/// One instruction in an image's history.
#[derive(Debug, Clone)]
pub struct HistoryEntry {
    pub created_by: String,
    /// `None` stands for the time of the entry before, so that a cached build gives the same history again.
    pub created_unix: Option<u64>,
    pub has_layer: bool,
}

impl StepCache<'_> {
    /// Enters an image in the store under its names, and returns once it is on the disk. The same layers and
    /// configuration give the same digest, and if the store has all that already, nothing is written.
    #[tracing::instrument(name = "publish_image", level = "debug", skip_all)]
    pub fn publish(&self, built: BuiltImage) -> Result<Image> {
        self.for_caller(|| {
            let registration = self.registration(&built)?;
            let files = built.files;
            let (record, config_text) = self.image_record(built, &registration)?;
            let image = match self.store.lease(record.digest)? {
                Some(image) if self.is_registered(&image, &registration)? => image,
                _ => self.register(files, record, config_text, &registration)?,
            };
            Ok(Image { name: registration.origin, ..image })
        })
    }

    /// An agent's build is held like its upload. The operator's is kept and shared, unless it is for a manifest's needs.
    fn registration(&self, built: &BuiltImage) -> Result<Registration<'_>> {
        built.names.iter().try_for_each(check_has_no_digest)?;
        let agent = self.agent.as_deref();
        // guard: manifest-needs-are-private
        let is_for_needs = agent.is_none() && built.names.iter().any(RegistryRef::is_needs);
        let mut share = agent.is_none() && !is_for_needs && !built.is_private;
        // guard: build-on-private-image-is-private
        for input in built.inputs.iter().copied().chain(built.files.image()) {
            share = share && self.store.is_shareable_base(input)?;
        }
        let origin = built.names.first().map_or("build".to_owned(), RegistryRef::name);
        Ok(Registration {
            names: built.names.iter().map(|name| NewName::new(name.to_string())).collect(),
            keep: !is_for_needs,
            share,
            ..Registration::new(origin, agent)
        })
    }

    /// The image's record, and its whole configuration.
    fn image_record(
        &self,
        BuiltImage { files, config, history, is_private, .. }: BuiltImage,
        registration: &Registration,
    ) -> Result<(ImageRecord, String)> {
        let config_text = ConfigDocument::built(config, files.layers.len(), history).into_text();
        // An image that could not be loaded again after a save is refused now.
        let config = ParsedConfig::parse(&read_document(config_text.as_bytes())?)?.run;

        // With the agent in the digest, an agent's build never gains the names that policy trusts in the operator's.
        // guard: agents-build-has-its-own-digest
        let agent = registration.agent;
        let chain_ids: String = files.layer_refs.iter().map(|layer| layer.chain_id.hex()).collect();
        let over_host = files.over_host;
        // The hashed text is not JSON, so no manifest or configuration can have this digest.
        let identity = format!(
            "build\0{}\0{is_private}\0{over_host}\0{chain_ids}\0{config_text}",
            agent.unwrap_or_default()
        );
        let record = ImageRecord {
            digest: Digest::of(identity),
            aliases: Vec::new(),
            origin: registration.origin.clone(),
            config,
            config_bytes: config_text.len() as u64,
            layers: files.layer_refs.clone(),
            hidden: 0,
            kind: ImageKind::Regular,
            creator: self.agent.clone(),
            over_host,
        };
        Ok((record, config_text))
    }

    /// Whether registering the image again would change nothing.
    fn is_registered(&self, image: &Image, registration: &Registration) -> Result<bool> {
        let store = self.store;
        for NewName { name, .. } in &registration.names {
            let entry = document::read::<NameRecord>(&store.name_path(name, registration.agent))?;
            if !entry.is_some_and(|entry| entry.image == image.id && entry.is_local) {
                return Ok(false);
            }
        }
        let is_held = match registration.agent {
            Some(agent) => store.is_upload(image.id, agent),
            None => store.has_operator_hold(image.id, registration.operator_hold())?,
        };
        Ok(is_held && store.has_config_document(image.id))
    }

    fn register(
        &self,
        files: &Rootfs,
        record: ImageRecord,
        config_text: String,
        registration: &Registration,
    ) -> Result<Image> {
        let workspace = self.begin_writing()?;
        let layers = files.steps.iter().filter_map(|step| Some((step.id, step.layer.clone()?)));
        self.used.lock().layers.extend(layers);
        // The one sync for the layers covers the image's own files too.
        let staged = workspace.stage_image(record, Some(config_text))?;
        // guard: built-image-is-synced-before-publishing
        if !self.make_durable()? {
            staged.sync()?;
        }
        self.store.register_staged(staged, registration, &workspace)
    }
}
