//! Sends a cached image to a registry. Each layer is packed again, and compressed, in a file of its own.

use std::fs::{self, File};
use std::io::BufWriter;
use std::time::Instant;

use flate2::Compression;
use flate2::write::GzEncoder;
use pinfold_model::{Credentials, Digest, Error, RegistryRef, Result, code};

use crate::Store;
use crate::budget::Budget;
use crate::fault::At;
use crate::pack::Hashed;
use crate::registry::{Endpoint, Http, Registry};
use crate::save::{config_text, descriptor, manifest_text};

impl Store {
    /// Gives the digest that it has in the registry. Without `credentials`, Docker's saved login is used.
    pub fn push(
        &self,
        name: &str,
        target: &RegistryRef,
        credentials: Option<&Credentials>,
    ) -> Result<Digest> {
        let (_, image) = self.find_and_lease(name, None)?;
        let tag = target.tag.as_deref().filter(|_| target.digest.is_none()).ok_or_else(|| {
            Error::new(
                code::INVALID_REFERENCE,
                "an image cannot be pushed to a digest",
                "write REGISTRY/NAME:TAG",
            )
        })?;
        let (http, workspace) = (Http::new(self.settings.pull_timeout, None), self.workspace()?);
        let budget = Budget::new(&self.settings, &self.dir, Instant::now());
        let mut endpoint = Endpoint::origin(target, credentials)?;
        endpoint.saved_logins = true;
        let (registry, path) =
            (Registry::new(endpoint, &http, &budget), workspace.path.join("blob"));

        let (mut diff_ids, mut layers) = (Vec::new(), Vec::new());
        for index in 0..image.layers.len() {
            let mut file = BufWriter::new(File::create(&path).at("create", &path)?);
            let mut packed = GzEncoder::new(Hashed::new(&mut file), Compression::fast());
            diff_ids.push(self.repack(&image, index, &mut packed)?.0);
            let blob = packed.finish().at("write", &path)?.finish();
            file.into_inner().map_err(|error| error.into_error()).at("write", &path)?;
            registry.put_blob(blob.0, &path)?;
            layers.push(descriptor("layer.v1.tar+gzip", blob));
        }
        let config = config_text(&image.config, &diff_ids);
        fs::write(&path, &config).at("write", &path)?;
        registry.put_blob(Digest::of(&config), &path)?;
        let manifest = manifest_text(&config, layers);
        registry.put_manifest(tag, &manifest).map(|()| Digest::of(manifest))
    }
}
