//! Writes a cached image as an OCI archive, which is a Docker archive too.
//!
//! The original blobs are gone, so each layer is packed again. A blob's name and size come before
//! its bytes, so it is packed twice: to measure it, and to send it. Nothing is written to disk.

use std::collections::BTreeSet;
use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::os::fd::AsFd;
use std::path::Path;

use pinfold_model::{Digest, ImageRef, RegistryRef, Result};
use serde_json::{Value, json};

use crate::attributes::Owners;
use crate::config_document::ConfigDocument;
use crate::error::{IoContext, verify_digest};
use crate::pack::{DigestAndSize, HashingWriter, LayerPacker, PackSource};
use crate::tarball::{TarEntry, TarWriter};
use crate::{FetchOptions, Image, ImageInfo, ImageStore};

/// Podman loads a sparse tar entry but cannot export it again, so each layer writes this many bytes of holes
/// as zeros.
const HOLE_FILL_BYTES: u64 = 256 << 20;

impl ImageStore {
    /// Writes an image to `to`. `name` is a reference, a digest or a unique prefix of a digest. An agent can
    /// save only an image that it holds. If the image cannot be found, nothing is written.
    #[tracing::instrument(name = "save_image", level = "debug", skip_all)]
    pub fn save(&self, name: &str, agent: Option<&str>, to: &mut dyn Write) -> Result<ImageInfo> {
        self.on_behalf_of(agent, || {
            let (info, image) = self.find_and_lease(name, agent)?;
            self.repair(&image, &FetchOptions { agent, ..FetchOptions::default() });
            let mut output = BufWriter::with_capacity(128 << 10, to);
            self.write_archive(&image, tag_of(name, &info), TarWriter::new(&mut output))?;
            Ok(info)
        })
    }

    fn write_archive(
        &self,
        image: &Image,
        name: Option<RegistryRef>,
        mut tar: TarWriter,
    ) -> Result<()> {
        let mut layers = Vec::new();
        for index in 0..image.layers.len() {
            layers.push(self.repack(image, index, &mut io::sink())?);
        }
        for (path, content) in documents(self.config_document(image)?, &layers, name) {
            tar.begin(&TarEntry::file(path.as_bytes(), content.len() as u64))?;
            tar.data(content.as_bytes())?;
        }
        let mut sent = BTreeSet::new();
        for (index, &DigestAndSize { digest, size }) in layers.iter().enumerate() {
            if sent.insert(digest) {
                tar.begin(&TarEntry::file(blob_path(digest).as_bytes(), size))?;
                verify_digest(
                    "a cached layer",
                    digest,
                    self.repack(image, index, &mut tar)?.digest,
                )?;
            }
        }
        tar.finish()
    }

    /// Writes one of the image's unpacked layers to `to` as a tar stream.
    pub(crate) fn repack(
        &self,
        image: &Image,
        index: usize,
        to: &mut dyn Write,
    ) -> Result<DigestAndSize> {
        let root = File::open(&image.layers[index]).io_context("open", &image.layers[index])?;
        let mut output = HashingWriter::new(to);
        let owners =
            Owners { ownership: self.settings.ownership, default: image.layer_refs[index].owner };
        let mut packer =
            LayerPacker::new(&mut output, PackSource::Layer(&image.layers[index]), owners);
        packer.fill_bytes = HOLE_FILL_BYTES;
        packer.add(root.as_fd(), Path::new(""))?;
        packer.finish()?;
        Ok(output.finish())
    }
}

/// The tag to put in the archive: the one that was typed, or else the image's first.
fn tag_of(typed: &str, info: &ImageInfo) -> Option<RegistryRef> {
    let parse = |name: &str| match name.parse() {
        Ok(ImageRef::Registry(name)) if name.digest.is_none() => Some(name),
        _ => None,
    };
    let typed = parse(typed).filter(|name| info.names.contains(&name.to_string()));
    typed.or_else(|| info.names.iter().find_map(|name| parse(name)))
}

/// The path and the content of every file in the archive except the layers.
fn documents(
    config: ConfigDocument,
    layers: &[DigestAndSize],
    name: Option<RegistryRef>,
) -> [(String, String); 5] {
    let diff_ids: Vec<_> = layers.iter().map(|layer| layer.digest).collect();
    let config = config.with_layers(&diff_ids);
    let manifest = manifest_text(
        &config,
        layers.iter().map(|&layer| descriptor("layer.v1.tar", layer)).collect(),
    );

    // The annotations follow Docker's: tools that read a layout look an image up by its bare tag.
    let mut entry = descriptor("manifest.v1+json", measure(&manifest));
    let tag = name.as_ref().and_then(|name| name.tag.as_deref()).unwrap_or("latest");
    entry["annotations"]["org.opencontainers.image.ref.name"] = tag.into();
    if let Some(name) = &name {
        entry["annotations"]["io.containerd.image.name"] = name.to_string().into();
    }
    let index =
        json!({"schemaVersion": 2, "mediaType": media_type("index.v1+json"), "manifests": [entry]});
    let docker = json!([{
        "Config": blob_path(Digest::of(&config)),
        "RepoTags": Vec::from_iter(name.map(|name| name.to_string())),
        "Layers": Vec::from_iter(diff_ids.into_iter().map(blob_path)),
    }]);
    [
        ("oci-layout".into(), json!({"imageLayoutVersion": "1.0.0"}).to_string()),
        ("index.json".into(), index.to_string()),
        ("manifest.json".into(), docker.to_string()),
        (blob_path(Digest::of(&manifest)), manifest),
        (blob_path(Digest::of(&config)), config),
    ]
}

fn manifest_text(config: &str, layers: Vec<Value>) -> String {
    json!({
        "schemaVersion": 2,
        "mediaType": media_type("manifest.v1+json"),
        "config": descriptor("config.v1+json", measure(config)),
        "layers": layers,
    })
    .to_string()
}

fn measure(text: &str) -> DigestAndSize {
    DigestAndSize { digest: Digest::of(text), size: text.len() as u64 }
}

fn descriptor(kind: &str, DigestAndSize { digest, size }: DigestAndSize) -> Value {
    json!({"mediaType": media_type(kind), "digest": digest, "size": size})
}

fn media_type(kind: &str) -> String {
    format!("application/vnd.oci.image.{kind}")
}

fn blob_path(digest: Digest) -> String {
    format!("blobs/sha256/{}", digest.hex())
}
