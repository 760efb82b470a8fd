//! Sends a cached image to a registry. Each layer is packed again, and compressed, in a file of its own.

use std::fs::{self, File};
use std::io::BufWriter;
use std::time::Instant;

use flate2::Compression;
use flate2::write::GzEncoder;
use pinfold_model::{Credentials, Digest, Error, RegistryRef, Result, code};
use serde_json::json;

use crate::budget::PullBudget;
use crate::error::IoContext;
use crate::pack::HashingWriter;
use crate::registry::{Endpoint, HttpClients, RegistryClient};
use crate::{FetchOptions, ImageStore};

/// What a manifest calls itself and its blobs, which are the same in both formats.
struct MediaTypes {
    manifest: &'static str,
    config: &'static str,
    layer: &'static str,
}

const OCI: MediaTypes = MediaTypes {
    manifest: "application/vnd.oci.image.manifest.v1+json",
    config: "application/vnd.oci.image.config.v1+json",
    layer: "application/vnd.oci.image.layer.v1.tar+gzip",
};

const DOCKER: MediaTypes = MediaTypes {
    manifest: "application/vnd.docker.distribution.manifest.v2+json",
    config: "application/vnd.docker.container.image.v1+json",
    layer: "application/vnd.docker.image.rootfs.diff.tar.gzip",
};

impl ImageStore {
    /// Pushes a cached image, and returns its digest in the registry. Without `credentials`, Docker's saved
    /// login is used.
    #[tracing::instrument(name = "push_image", level = "debug", skip_all, fields(%target))]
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
        self.repair(&image, &FetchOptions::default());
        let http = HttpClients::new(self.settings.pull_timeout, None);
        let workspace = self.workspace()?;
        let budget = PullBudget::new(&self.settings, &self.dir, Instant::now());
        let mut endpoint = Endpoint::origin(target, credentials)?;
        endpoint.saved_logins = true;
        let registry = RegistryClient::new(endpoint, &http, &budget);
        // An upload starts with the blob's digest, so each blob goes through this file first.
        let path = workspace.path.join("blob");

        let config = self.config_document(&image)?;
        // OCI's format has no health check, and Podman ignores one in an image of that format.
        let types = if config.has_health_check() { DOCKER } else { OCI };

        let mut diff_ids = Vec::new();
        let mut layers = Vec::new();
        for index in 0..image.layers.len() {
            let mut file = BufWriter::new(File::create(&path).io_context("create", &path)?);
            let mut packed = GzEncoder::new(HashingWriter::new(&mut file), Compression::fast());
            diff_ids.push(self.repack(&image, index, &mut packed)?.digest);
            let blob = packed.finish().io_context("write", &path)?.finish();
            file.into_inner().map_err(|error| error.into_error()).io_context("write", &path)?;
            registry.put_blob(blob.digest, &path)?;
            layers
                .push(json!({"mediaType": types.layer, "digest": blob.digest, "size": blob.size}));
        }
        let config = config.with_layers(&diff_ids);
        fs::write(&path, &config).io_context("write", &path)?;
        let digest = Digest::of(&config);
        registry.put_blob(digest, &path)?;
        let manifest = json!({
            "schemaVersion": 2,
            "mediaType": types.manifest,
            "config": {"mediaType": types.config, "digest": digest, "size": config.len()},
            "layers": layers,
        })
        .to_string();
        registry.put_manifest(tag, types.manifest, &manifest)?;
        Ok(Digest::of(manifest))
    }
}
