//! Builds small OCI images around Debian's static busybox.

use std::path::Path;
use std::process::Command;
use std::{env, fs};

use pinfold_model::Digest;
use serde_json::{Value, json};
use tar::{Builder, EntryType, Header};

/// The folder that `scripts/fixtures` fills.
pub(crate) fn fixtures() -> String {
    env::var("PINFOLD_FIXTURES").unwrap_or("/var/tmp/pinfold-fixtures".into())
}

/// The reference of the real Python image that `scripts/fixtures` builds.
pub(crate) fn python() -> String {
    fixture("python")
}

/// The reference of an image that `scripts/fixtures` builds.
pub(crate) fn fixture(name: &str) -> String {
    let layout = format!("{}/{name}", fixtures());
    assert!(fs::exists(&layout).unwrap(), "run scripts/fixtures first");
    format!("oci:{layout}:latest")
}

pub(crate) struct Layer(Builder<Vec<u8>>);

impl Layer {
    pub(crate) fn new() -> Self {
        Self(Builder::new(Vec::new()))
    }

    /// Adds a file with this mode and owner, or a folder if `path` ends in a slash.
    pub(crate) fn owned(
        mut self,
        path: &str,
        data: impl AsRef<[u8]>,
        mode: u32,
        owner: (u64, u64),
    ) -> Self {
        let kind = if path.ends_with('/') { EntryType::Directory } else { EntryType::Regular };
        let mut header = header(kind, mode, owner, data.as_ref().len());
        self.0.append_data(&mut header, path, data.as_ref()).unwrap();
        self
    }

    /// Gives the next file these capabilities, with the effective flag. Capability N is bit N.
    pub(crate) fn with_capabilities(mut self, permitted: u32) -> Self {
        let value = [0x0200_0001, permitted, 0, 0, 0].map(u32::to_le_bytes).concat();
        self.0.append_pax_extensions([("SCHILY.xattr.security.capability", &value[..])]).unwrap();
        self
    }

    pub(crate) fn file(self, path: &str, data: impl AsRef<[u8]>) -> Self {
        self.owned(path, data, 0o644, (0, 0))
    }

    pub(crate) fn folder(self, path: &str) -> Self {
        self.owned(&format!("{path}/"), "", 0o755, (0, 0))
    }

    pub(crate) fn link(mut self, kind: EntryType, path: &str, target: &str) -> Self {
        self.0.append_link(&mut header(kind, 0o644, (0, 0), 0), path, target).unwrap();
        self
    }

    pub(crate) fn symlink(self, path: &str, target: &str) -> Self {
        self.link(EntryType::Symlink, path, target)
    }
}

fn header(kind: EntryType, mode: u32, (uid, gid): (u64, u64), size: usize) -> Header {
    let mut header = Header::new_gnu();
    header.set_entry_type(kind);
    header.set_mode(mode);
    header.set_uid(uid);
    header.set_gid(gid);
    header.set_size(size as u64);
    header
}

#[derive(Default)]
pub(crate) struct Image {
    layers: Vec<Vec<u8>>,
    config: Option<Value>,
}

impl Image {
    /// An image that has only `/bin`, with no `/etc` and no configuration.
    pub(crate) fn busybox() -> Self {
        let program = fs::read("/bin/busybox").expect("busybox-static is installed");
        let applets = Command::new("/bin/busybox").arg("--list").output().unwrap().stdout;
        let mut layer = Layer::new().folder("bin").owned("bin/busybox", program, 0o755, (0, 0));
        for applet in str::from_utf8(&applets).unwrap().lines().filter(|name| *name != "busybox") {
            layer = layer.symlink(&format!("bin/{applet}"), "busybox");
        }
        Self { layers: Vec::new(), config: None }.layer(layer)
    }

    pub(crate) fn layer(mut self, layer: Layer) -> Self {
        self.layers.push(layer.0.into_inner().unwrap());
        self
    }

    pub(crate) fn config(self, config: Value) -> Self {
        Self { config: Some(config), ..self }
    }

    /// Writes an OCI layout, and gives its reference.
    pub(crate) fn save(self, folder: &Path) -> String {
        let blobs = folder.join("blobs/sha256");
        fs::create_dir_all(&blobs).unwrap();
        let blob = |kind: &str, bytes: &[u8]| {
            let digest = Digest::of(bytes);
            fs::write(blobs.join(digest.hex()), bytes).unwrap();
            json!({"mediaType": format!("application/vnd.oci.image.{kind}"), "digest": digest, "size": bytes.len()})
        };
        let layers: Vec<_> = self.layers.iter().map(|tar| blob("layer.v1.tar", tar)).collect();
        let diff_ids: Vec<_> = layers.iter().map(|layer| &layer["digest"]).collect();
        let architecture = if cfg!(target_arch = "x86_64") { "amd64" } else { "arm64" };
        let mut config = json!({"os": "linux", "architecture": architecture, "rootfs": {"type": "layers", "diff_ids": diff_ids}});
        if let Some(process_config) = self.config {
            config["config"] = process_config;
        }
        let config = blob("config.v1+json", config.to_string().as_bytes());
        let manifest = json!({"schemaVersion": 2, "config": config, "layers": layers});
        let index = json!({"schemaVersion": 2, "manifests": [blob("manifest.v1+json", manifest.to_string().as_bytes())]});
        fs::write(folder.join("index.json"), index.to_string()).unwrap();
        fs::write(folder.join("oci-layout"), r#"{"imageLayoutVersion":"1.0.0"}"#).unwrap();
        format!("oci:{}", folder.display())
    }
}
