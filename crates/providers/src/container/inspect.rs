//! Asks a container engine about itself, its images and its containers.

use std::collections::BTreeMap;
use std::time::Duration;

use pinfold_config::ProviderKind;
use pinfold_model::{Digest, Error, Guard, Profile, RegistryRef, Result, code};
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
        let (support, maps_users) = if self.context.kind() == ProviderKind::Docker {
            // Docker's client succeeds even if its daemon is down.
            if info["ServerVersion"].as_str().is_none_or(str::is_empty) {
                let errors = strings(&info["ServerErrors"]).join(" ");
                let cause = format!("its daemon does not answer. {errors}");
                return Err(self.context.unavailable(&cause));
            }
            (docker_support(&info), docker_maps_users(&info))
        } else {
            (podman_support(&info["host"]), info["host"]["security"]["rootless"] == true)
        };
        for (guard, is_supported) in support {
            if !is_supported {
                enforcement.mark_unenforced(&[guard], "the engine says that it cannot here");
            }
        }
        // guard: engine-admits-that-dev-is-the-hosts-root
        let is_hosts_root = enforcement.profile == Profile::Dev && !maps_users;
        if is_hosts_root {
            let reason = "the engine does not map users, so the sandbox's root is the host's uid 0 with real \
                          capabilities, and would be root over any host file that it reached";
            enforcement.mark_unenforced(&[Guard::Filesystem], reason);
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

/// Whether the daemon is rootless or has `userns-remap`. Each option is written as `name=NAME[,KEY=VALUE]`.
fn docker_maps_users(info: &Value) -> bool {
    let options = strings(&info["SecurityOptions"]);
    let mut fields = options.iter().flat_map(|option| option.split(','));
    fields.any(|field| matches!(field, "name=userns" | "name=rootless"))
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

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn docker_maps_users_only_if_it_is_rootless_or_remaps_them() {
        let maps = |options: Value| docker_maps_users(&json!({"SecurityOptions": options}));
        assert!(maps(json!(["name=seccomp,profile=builtin", "name=userns"])));
        assert!(maps(json!(["name=rootless", "name=cgroupns"])));
        assert!(!maps(json!(["name=seccomp,profile=/etc/userns.json", "name=cgroupns"])));
        assert!(!maps(Value::Null));
    }
}
