//! `pinfold image build DIR`, and the helpers that its tests share.
//!
//! A build has the internet by default, and `FROM` may ask a registry, so every test here runs in a closed network.

mod cache;
mod command_line;
mod context;
mod copying;
mod downloads;
mod http;
mod interrupts;
mod language;
mod mounts;
mod peer;
mod run;
mod running;
mod secrets;
mod stages;

use std::fs;
use std::io::Read;
use std::process::{Command, Output};

use serde::Deserialize;
use serde_json::{Value, json};

use crate::rig::image::Image;
use crate::rig::rootless::ROOTLESS;
use crate::rig::{Ran, Rig};

/// The folder in the rig that is built. Its Dockerfile is `context/Dockerfile`.
pub(crate) const CONTEXT: &str = "context";

/// A rig in which `FROM busybox` works. Its network has only `http://ok.test`, which serves the rig's `www` folder.
pub(crate) fn rig() -> Rig {
    rig_under("builtin")
}

/// As [`rig`], for an ordinary user who has subordinate ids.
pub(crate) fn rootless_rig() -> Rig {
    rig_under(ROOTLESS)
}

pub(crate) fn rig_under(runtime: &'static str) -> Rig {
    Rig::under(runtime).online_with_one_server().with_busybox()
}

impl Rig {
    /// Makes `FROM busybox` work. That image has only `/bin`: no `/etc`, no users and no configuration.
    pub(crate) fn with_busybox(self) -> Self {
        self.add_image("busybox", Image::busybox());
        self
    }

    /// Loads an image under a name that `FROM` can use, such as `parent` or `parent:v1`.
    pub(crate) fn add_image(&self, name: &str, image: Image) {
        let (repository, tag) = name.split_once(':').unwrap_or((name, "latest"));
        let layout = format!("layouts/{repository}-{tag}");
        let reference = image.save(&self.path(&layout));
        let index_file = format!("{layout}/index.json");
        let mut index: Value = serde_json::from_str(&self.read(&index_file)).unwrap();
        index["manifests"][0]["annotations"] =
            json!({"io.containerd.image.name": format!("docker.io/library/{repository}:{tag}")});
        self.write(&index_file, index.to_string());
        self.pinfold(&format!("image load {reference}")).ok();
    }

    /// Writes files in the context, by their paths from its top.
    pub(crate) fn write_context(&self, files: &[(&str, &str)]) {
        for (path, contents) in files {
            self.write(&format!("{CONTEXT}/{path}"), contents);
        }
    }

    /// Writes the Dockerfile, and gives the command that builds the context.
    pub(crate) fn build_command(&self, flags: &str, dockerfile: &str) -> Command {
        self.write_context(&[("Dockerfile", dockerfile)]);
        self.pinfold(&format!("image build {CONTEXT} {flags}"))
    }

    /// For a build that is expected to fail, as in `rig.try_build(..).error("build-failed")`.
    pub(crate) fn try_build(&self, flags: &str, dockerfile: &str) -> Output {
        self.build_command(flags, dockerfile).output().unwrap()
    }

    /// Builds the context with this Dockerfile, which must succeed.
    #[track_caller]
    pub(crate) fn build(&self, flags: &str, dockerfile: &str) -> Built<'_> {
        let output = self.try_build(&format!("--json {flags}"), dockerfile);
        let progress = String::from_utf8_lossy(&output.stderr).into_owned();
        assert!(output.status.success(), "{progress}");
        let mut result: Value = serde_json::from_slice(&output.stdout).unwrap();
        let digest = result["image"]["digest"].as_str().unwrap().to_owned();
        let steps = serde_json::from_value(result["steps"].take()).unwrap();
        Built { rig: self, digest, progress, steps }
    }
}

pub(crate) struct Built<'a> {
    rig: &'a Rig,
    pub(crate) digest: String,
    /// What the build printed on standard error, with every step's output.
    pub(crate) progress: String,
    /// In the order of the file.
    pub(crate) steps: Vec<Step>,
}

#[derive(Debug, Deserialize)]
pub(crate) struct Step {
    pub(crate) instruction: String,
    pub(crate) cached: bool,
    /// Of a `RUN` or a download that was not cached.
    pub(crate) outcomes: Vec<pinfold::Outcome>,
}

/// One entry of a saved layer. `path` has no slash at either end.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct LayerEntry {
    pub(crate) path: String,
    pub(crate) kind: tar::EntryType,
    pub(crate) mode: u32,
    pub(crate) owner: (u64, u64),
    pub(crate) link: Option<String>,
    pub(crate) contents: Vec<u8>,
}

impl Built<'_> {
    /// Runs a shell line in the image, as its own user under the `dev` profile, and gives the output.
    #[track_caller]
    pub(crate) fn sh(&self, script: &str) -> String {
        self.rig.sh(&format!("--profile dev --image {}", self.digest), script).ok()
    }

    /// The `RUN`, `COPY` and `ADD` instructions that came from the cache, as they were written.
    pub(crate) fn cached(&self) -> Vec<&str> {
        self.file_steps(true)
    }

    /// The `RUN`, `COPY` and `ADD` instructions that did not.
    pub(crate) fn executed(&self) -> Vec<&str> {
        self.file_steps(false)
    }

    fn file_steps(&self, cached: bool) -> Vec<&str> {
        let steps = self.steps.iter().filter(|step| step.cached == cached);
        steps
            .map(|step| step.instruction.as_str())
            .filter(|text| ["RUN", "COPY", "ADD"].iter().any(|word| text.starts_with(word)))
            .collect()
    }

    /// The image's whole OCI configuration, as `image save` writes it.
    pub(crate) fn config(&self) -> Value {
        let manifest = self.save();
        serde_json::from_slice(&self.saved_file(&manifest["Config"])).unwrap()
    }

    /// The entries of each layer, from the bottom up, as `image save` writes them.
    pub(crate) fn layers(&self) -> Vec<Vec<LayerEntry>> {
        let manifest = self.save();
        let layers = manifest["Layers"].as_array().unwrap();
        layers.iter().map(|name| layer_entries(&self.saved_file(name))).collect()
    }

    /// The paths in the top layer, sorted.
    pub(crate) fn top_layer_paths(&self) -> Vec<String> {
        let entries = self.layers().pop().unwrap();
        let mut paths: Vec<_> = entries.into_iter().map(|entry| entry.path).collect();
        paths.retain(|path| !path.is_empty());
        paths.sort();
        paths
    }

    /// Unpacks the image's archive in the rig's `saved` folder, and gives its entry in `manifest.json`.
    fn save(&self) -> Value {
        let saved = self.rig.pinfold(&format!("image save {} -", self.digest)).output().unwrap();
        assert!(saved.status.success(), "{}", String::from_utf8_lossy(&saved.stderr));
        tar::Archive::new(&saved.stdout[..]).unpack(self.rig.path("saved")).unwrap();
        serde_json::from_str::<Value>(&self.rig.read("saved/manifest.json")).unwrap()[0].take()
    }

    fn saved_file(&self, name: &Value) -> Vec<u8> {
        fs::read(self.rig.path("saved").join(name.as_str().unwrap())).unwrap()
    }
}

fn layer_entries(layer: &[u8]) -> Vec<LayerEntry> {
    let mut archive = tar::Archive::new(layer);
    let entries = archive.entries().unwrap().map(|entry| {
        let mut entry = entry.unwrap();
        let mut contents = Vec::new();
        entry.read_to_end(&mut contents).unwrap();
        let path = String::from_utf8_lossy(&entry.path_bytes()).into_owned();
        let header = entry.header();
        LayerEntry {
            path: path.trim_start_matches("./").trim_matches('/').to_owned(),
            kind: header.entry_type(),
            mode: header.mode().unwrap() & 0o7777,
            owner: (header.uid().unwrap(), header.gid().unwrap()),
            link: entry.link_name_bytes().map(|link| String::from_utf8_lossy(&link).into_owned()),
            contents,
        }
    });
    entries.collect()
}
