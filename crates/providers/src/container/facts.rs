//! What an engine says of itself, its images and its containers.

use std::collections::BTreeMap;
use std::time::Duration;

use pinfold_engine::ProviderKind;
use pinfold_model::{Digest, Error, Guard, RegistryRef, Result, code};
use serde_json::Value;

use super::Container;
use super::command::QUICK;
use crate::terms::Terms;

const PULL_TIMEOUT: Duration = Duration::from_secs(600);

pub(super) struct Image {
    /// What to run, so that a tag that moves meanwhile changes nothing.
    pub(super) id: String,
    /// In the job's repository.
    pub(super) digests: Vec<Digest>,
    pub(super) command: Vec<String>,
    pub(super) folder: Option<String>,
    pub(super) user: String,
    pub(super) has_home: bool,
    pub(super) volumes: Vec<String>,
    pub(super) labels: BTreeMap<String, String>,
}

impl Container {
    /// An engine drops a limit that its kernel lacks, with no more than a warning.
    pub(super) fn preflight(&self, terms: &mut Terms) -> Result<()> {
        if self.is_apple() {
            return self.ask(&["system", "status"], QUICK).map(drop);
        }
        let info = self.json(&["info", "--format={{json .}}"])?;
        let (host, is_docker) = (&info["host"], self.link.kind() == ProviderKind::Docker);
        // Docker's command succeeds even if its daemon is down.
        if is_docker && info["ServerVersion"].as_str().is_none_or(str::is_empty) {
            let said = texts(&info["ServerErrors"]).join(" ");
            return Err(self.link.unavailable(&format!("its daemon does not answer. {said}")));
        }
        let is_delegated = host["security"]["rootless"] != true || host["cgroupVersion"] == "v2";
        let controllers = texts(&host["cgroupControllers"]);
        let has = |field: &str, controller: &str| match is_docker {
            true => info[field] == true,
            false => is_delegated && controllers.iter().any(|own| own == controller),
        };
        let is_filtered =
            |option: &String| option.contains("seccomp") && !option.contains("unconfined");
        let has_seccomp = host["security"]["seccompEnabled"] == true
            || texts(&info["SecurityOptions"]).iter().any(is_filtered);
        for (guard, holds) in [
            (Guard::Cpu, has("CpuCfsQuota", "cpu")),
            (Guard::Memory, has("MemoryLimit", "memory")),
            (Guard::Pids, has("PidsLimit", "pids")),
            (Guard::Syscalls, has_seccomp),
        ] {
            if !holds {
                terms.lack(&[guard], "the engine says that it cannot here");
            }
        }
        Ok(())
    }

    /// Pulls it if need be.
    pub(super) fn image(&self, reference: &RegistryRef) -> Result<Image> {
        let tag = reference.tag.clone().filter(|_| reference.digest.is_none());
        let name = RegistryRef { tag, ..reference.clone() }.to_string();
        let inspect = || self.json(&["image", "inspect", &name]);
        let pull = |_| {
            let pulled = self.ask(&["image", "pull", &name], PULL_TIMEOUT).and_then(|_| inspect());
            pulled.map_err(|error| {
                Error::new(
                    code::IMAGE_NOT_FOUND,
                    error.message,
                    "check the image's name, and the engine's logins",
                )
            })
        };
        let about = inspect().or_else(pull)?[0].take();
        let (id, config, digests) = match self.is_apple() {
            true => {
                let variants = about["variants"].as_array().map_or(&[][..], Vec::as_slice);
                let own = variants
                    .iter()
                    .find(|own| own["platform"]["architecture"] == "arm64")
                    .or(variants.first());
                let digest = about["configuration"]["descriptor"]["digest"]
                    .as_str()
                    .and_then(|text| text.parse().ok());
                (
                    Some(&*name),
                    own.map_or(&Value::Null, |own| &own["config"]["config"]),
                    Vec::from_iter(digest),
                )
            }
            false => {
                let known = texts(&about["RepoDigests"])
                    .into_iter()
                    .flat_map(|text| text.parse::<RegistryRef>());
                let digests =
                    known.filter(|own| own.name() == reference.name()).filter_map(|own| own.digest);
                (about["Id"].as_str(), &about["Config"], digests.collect())
            }
        };
        if reference.digest.is_some_and(|digest| !digests.contains(&digest)) {
            let message = format!("{} does not show that it has {name}", self.link.id);
            return Err(Error::new(
                code::DIGEST_MISMATCH,
                message,
                "remove the image there, and try again",
            ));
        }
        let text =
            |field: &str| config[field].as_str().filter(|text| !text.is_empty()).map(String::from);
        Ok(Image {
            id: id.ok_or_else(|| self.link.unavailable("it cannot describe the image"))?.to_owned(),
            digests,
            command: [texts(&config["Entrypoint"]), texts(&config["Cmd"])].concat(),
            folder: text("WorkingDir"),
            user: text("User").unwrap_or_default(),
            has_home: texts(&config["Env"]).iter().any(|entry| entry.starts_with("HOME=")),
            volumes: config["Volumes"]
                .as_object()
                .into_iter()
                .flat_map(|all| all.keys().cloned())
                .collect(),
            labels: serde_json::from_value(config["Labels"].clone()).unwrap_or_default(),
        })
    }

    pub(super) fn state(&self, name: &str) -> Result<Value> {
        self.json(&["container", "inspect", "--format={{json .State}}", name])
    }

    fn json(&self, words: &[&str]) -> Result<Value> {
        serde_json::from_str(&self.ask(words, QUICK)?)
            .map_err(|_| self.link.unavailable("its answer is not JSON"))
    }
}

fn texts(list: &Value) -> Vec<String> {
    list.as_array().into_iter().flatten().filter_map(Value::as_str).map(String::from).collect()
}
