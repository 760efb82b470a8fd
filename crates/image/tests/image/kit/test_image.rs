//! An image as a set of blobs, which a test may edit before it is served or written.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use pinfold_model::Digest;
use serde_json::{Value, json};

use super::layer::{Layer, gzip};

pub(crate) const NATIVE_ARCH: &str = if cfg!(target_arch = "x86_64") { "amd64" } else { "arm64" };
pub(crate) const FOREIGN_ARCH: &str = if cfg!(target_arch = "x86_64") { "arm64" } else { "amd64" };

#[derive(Clone, Default)]
pub(crate) struct TestImage {
    pub(crate) blobs: BTreeMap<Digest, Vec<u8>>,
    pub(crate) config: Value,
    /// The manifest or index.
    pub(crate) top: Value,
}

impl TestImage {
    pub(crate) fn of(layers: &[Layer]) -> Self {
        Self::encoded(layers.iter().map(|layer| (gzip(&layer.tar()), layer.tar())))
    }

    /// One layer for each string of [`Layer::of`] words.
    pub(crate) fn words(layers: &[&str]) -> Self {
        Self::of(&layers.iter().map(|words| Layer::of(words)).collect::<Vec<_>>())
    }

    pub(crate) fn plain(tar: Vec<u8>) -> Self {
        Self::encoded([(tar.clone(), tar)])
    }

    /// Each layer's blob, and the tar stream that it is said to hold.
    pub(crate) fn encoded(layers: impl IntoIterator<Item = (Vec<u8>, Vec<u8>)>) -> Self {
        let mut test_image = Self::default();
        let mut descriptors = Vec::new();
        let mut diff_ids = Vec::new();
        for (blob, tar) in layers {
            let suffix = if blob.starts_with(&[0x1f, 0x8b]) { "+gzip" } else { "" };
            descriptors.push(test_image.add(&format!("layer.v1.tar{suffix}"), blob));
            diff_ids.push(Digest::of(tar));
        }
        let media_type = "application/vnd.oci.image.manifest.v1+json";
        test_image.top =
            json!({"schemaVersion": 2, "mediaType": media_type, "layers": descriptors});
        let rootfs = json!({"type": "layers", "diff_ids": diff_ids});
        test_image.configure(|config| {
            *config = json!({"os": "linux", "architecture": NATIVE_ARCH, "rootfs": rootfs});
        })
    }

    /// An index of images, each with its `os/architecture[/variant]`.
    pub(crate) fn index(images: &[(&str, &TestImage)]) -> Self {
        let mut index = Self::default();
        let mut entries = Vec::new();
        for (platform, image) in images {
            index.blobs.extend(image.blobs.clone());
            let mut entry = index.add("manifest.v1+json", image.manifest());
            for (key, part) in ["os", "architecture", "variant"].iter().zip(platform.split('/')) {
                entry["platform"][key] = part.into();
            }
            entries.push(entry);
        }
        let media_type = "application/vnd.oci.image.index.v1+json";
        index.top = json!({"schemaVersion": 2, "mediaType": media_type, "manifests": entries});
        index
    }

    pub(crate) fn configure(mut self, edit: impl FnOnce(&mut Value)) -> Self {
        edit(&mut self.config);
        self.top["config"] = self.add("config.v1+json", self.config.to_string().into());
        self
    }

    fn add(&mut self, kind: &str, blob: Vec<u8>) -> Value {
        let digest = Digest::of(&blob);
        let size = blob.len();
        self.blobs.insert(digest, blob);
        json!({"mediaType": format!("application/vnd.oci.image.{kind}"), "digest": digest, "size": size})
    }

    pub(crate) fn manifest(&self) -> Vec<u8> {
        self.top.to_string().into()
    }

    pub(crate) fn digest(&self) -> Digest {
        Digest::of(self.manifest())
    }

    /// The digest in the descriptor at a JSON pointer, such as `/layers/0`.
    pub(crate) fn digest_at(&self, pointer: &str) -> Digest {
        self.top.pointer(pointer).unwrap()["digest"].as_str().unwrap().parse().unwrap()
    }

    /// Adds the image to the layout in `dir`, under `name`.
    pub(crate) fn write_layout(&self, dir: &Path, name: &str) {
        let mut image = self.clone();
        let mut entry = image.add("manifest.v1+json", self.manifest());
        entry["mediaType"] = self.top["mediaType"].clone();
        entry["annotations"]["org.opencontainers.image.ref.name"] = name.into();
        fs::create_dir_all(dir.join("blobs/sha256")).unwrap();
        for (digest, blob) in &image.blobs {
            fs::write(dir.join("blobs/sha256").join(digest.hex()), blob).unwrap();
        }
        let mut index = fs::read(dir.join("index.json")).map_or_else(
            |_| json!({"schemaVersion": 2, "manifests": []}),
            |bytes| serde_json::from_slice(&bytes).unwrap(),
        );
        let entries = index["manifests"].as_array_mut().unwrap();
        entries.retain(|other| other["annotations"] != entry["annotations"]);
        entries.push(entry);
        fs::write(dir.join("index.json"), index.to_string()).unwrap();
        fs::write(dir.join("oci-layout"), r#"{"imageLayoutVersion":"1.0.0"}"#).unwrap();
    }
}
