//! Asks a container engine about itself, its images and its containers.

use std::collections::BTreeMap;
use std::time::Duration;

use pinfold_config::ProviderKind;
use pinfold_model::{Digest, Error, Guard, RegistryRef, Result, code};
use serde_json::Value;

use super::Container;
use super::command::{CALL_TIMEOUT, EngineError};
use crate::enforcement::Enforcement;

const PULL_TIMEOUT: Duration = Duration::from_secs(600);

/// An image in the engine's store.
pub(super) struct EngineImage {
    /// The container is created from this id, so that a tag that moves meanwhile changes nothing.
    pub(super) id: String,
    /// The image's digests in the repository that the job names.
    pub(super) digests: Vec<Digest>,
    pub(super) command: Vec<String>,
    pub(super) working_dir: Option<String>,
    pub(super) user: String,
    /// Whether the image sets `HOME`.
    pub(super) has_home: bool,
    pub(super) volumes: Vec<String>,
    pub(super) labels: BTreeMap<String, String>,
}

impl EngineImage {
    /// Reads the `config` object of an OCI image configuration.
    fn new(id: &str, digests: Vec<Digest>, config: &Value) -> Self {
        let text =
            |field: &str| config[field].as_str().filter(|text| !text.is_empty()).map(String::from);
        let volumes = config["Volumes"].as_object();
        Self {
            id: id.to_owned(),
            digests,
            command: [strings(&config["Entrypoint"]), strings(&config["Cmd"])].concat(),
            working_dir: text("WorkingDir"),
            user: text("User").unwrap_or_default(),
            has_home: strings(&config["Env"]).iter().any(|entry| entry.starts_with("HOME=")),
            volumes: volumes.map(|paths| paths.keys().cloned().collect()).unwrap_or_default(),
            labels: serde_json::from_value(config["Labels"].clone()).unwrap_or_default(),
        }
    }

    /// Reads Docker's or Podman's description of an image.
    fn from_docker(description: &Value, reference: &RegistryRef) -> Option<Self> {
        let digests = strings(&description["RepoDigests"])
            .iter()
            .filter_map(|text| text.parse::<RegistryRef>().ok())
            .filter(|known| known.name() == reference.name())
            .filter_map(|known| known.digest)
            .collect();
        Some(Self::new(description["Id"].as_str()?, digests, &description["Config"]))
    }

    /// Reads Apple's description of an image, which has a variant for each platform and no id.
    fn from_apple(description: &Value, name: &str) -> Self {
        let variants = description["variants"].as_array().map_or(&[][..], Vec::as_slice);
        let native = variants.iter().find(|variant| variant["platform"]["architecture"] == "arm64");
        let variant = native.or(variants.first()).unwrap_or(&Value::Null);
        let digest = description["configuration"]["descriptor"]["digest"].as_str();
        let digests = digest.and_then(|text| text.parse().ok()).into_iter().collect();
        Self::new(name, digests, &variant["config"]["config"])
    }
}

impl Container {
    /// Asks the engine which limits it can enforce. It would drop any other with no more than a warning.
    pub(super) fn probe_engine(&self, enforcement: &mut Enforcement) -> Result<()> {
        if self.is_apple() {
            return self.call(&["system", "status"], CALL_TIMEOUT).map(drop);
        }
        let info = self.call_json(&["info", "--format={{json .}}"])?;
        let support = if self.context.kind() == ProviderKind::Docker {
            // Docker's client succeeds even if its daemon is down.
            if info["ServerVersion"].as_str().is_none_or(str::is_empty) {
                let errors = strings(&info["ServerErrors"]).join(" ");
                let cause = format!("its daemon does not answer. {errors}");
                return Err(self.context.unavailable(&cause));
            }
            docker_support(&info)
        } else {
            podman_support(&info["host"])
        };
        for (guard, is_supported) in support {
            if !is_supported {
                enforcement.mark_unenforced(&[guard], "the engine says that it cannot here");
            }
        }
        Ok(())
    }

    /// Describes an image, which is pulled first if the engine lacks it.
    pub(super) fn ensure_image(&self, reference: &RegistryRef) -> Result<EngineImage> {
        let tag = reference.tag.clone().filter(|_| reference.digest.is_none());
        let name = RegistryRef { tag, ..reference.clone() }.to_string();
        let inspect = || self.call_json(&["image", "inspect", &name]);
        let pull_and_inspect = || {
            self.call(&["image", "pull", &name], PULL_TIMEOUT)?;
            inspect()
        };
        let descriptions = inspect().or_else(|_| pull_and_inspect()).map_err(|error| {
            error
                .with_code(code::IMAGE_NOT_FOUND)
                .with_hint("check the image's name, and the engine's logins")
        })?;
        let image = if self.is_apple() {
            EngineImage::from_apple(&descriptions[0], &name)
        } else {
            EngineImage::from_docker(&descriptions[0], reference)
                .ok_or_else(|| self.context.unavailable("it cannot describe the image"))?
        };
        if reference.digest.is_some_and(|digest| !image.digests.contains(&digest)) {
            return Err(Error::new(
                code::DIGEST_MISMATCH,
                format!("{} does not show that it has {name}", self.context.id),
                "remove the image there, and try again",
            ));
        }
        Ok(image)
    }

    pub(super) fn container_state(&self, name: &str) -> Result<Value> {
        self.call_json(&["container", "inspect", "--format={{json .State}}", name])
    }

    fn call_json(&self, arguments: &[&str]) -> Result<Value> {
        let output = self.call(arguments, CALL_TIMEOUT)?;
        serde_json::from_str(&output).map_err(|error| self.error(EngineError::NotJson(error)))
    }
}

fn docker_support(info: &Value) -> [(Guard, bool); 4] {
    let has_seccomp = strings(&info["SecurityOptions"])
        .iter()
        .any(|option| option.contains("seccomp") && !option.contains("unconfined"));
    [
        (Guard::Cpu, info["CpuCfsQuota"] == true),
        (Guard::Memory, info["MemoryLimit"] == true),
        (Guard::Pids, info["PidsLimit"] == true),
        (Guard::Syscalls, has_seccomp),
    ]
}

fn podman_support(host: &Value) -> [(Guard, bool); 4] {
    // Rootless Podman can use cgroups only in version 2.
    let can_use_cgroups = host["security"]["rootless"] != true || host["cgroupVersion"] == "v2";
    let controllers = strings(&host["cgroupControllers"]);
    let has_controller =
        |name: &str| can_use_cgroups && controllers.iter().any(|controller| controller == name);
    [
        (Guard::Cpu, has_controller("cpu")),
        (Guard::Memory, has_controller("memory")),
        (Guard::Pids, has_controller("pids")),
        (Guard::Syscalls, host["security"]["seccompEnabled"] == true),
    ]
}

/// The strings in a JSON array. Engines write `null` for an empty one.
fn strings(list: &Value) -> Vec<String> {
    list.as_array().into_iter().flatten().filter_map(Value::as_str).map(String::from).collect()
}
