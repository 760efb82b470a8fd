//! The request that is written to `new`, and its translation into a job.

use std::collections::BTreeMap;

use pinfold_engine::{Caller, RunOptions, SessionSpec};
use pinfold_model::{
    Digest, Error, ImageRef, Job, Network, Profile, Repo, Resources, Result, SecretRef,
    VolumeAttachment, WORKSPACE, code, document,
};
use serde::{Deserialize, Serialize};

use crate::json_line;

const DEFAULT_TIME_SECS: u64 = 300;
const DEFAULT_MEMORY_MB: u64 = 1024;
const DEFAULT_DISK_MB: u64 = 512;
const DEFAULT_CPU_MILLICORES: u64 = 1000;

/// Where a build that names no artifacts leaves them, relative to its working folder.
const ARTIFACTS_FOLDER: &str = "artifacts";
/// This runs before such a build's own commands.
pub(crate) const MAKE_ARTIFACTS_FOLDER: &str = r#"mkdir -p "$CYNODE_ARTIFACTS_DIR""#;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct ContainerRequest {
    pub(crate) kind: ContainerKind,
    image: Option<ImageRef>,
    profile: Option<Profile>,
    user: Option<String>,
    repo: Option<Repo>,
    #[serde(default)]
    commands: Vec<String>,
    workdir: Option<String>,
    #[serde(default)]
    env: BTreeMap<String, String>,
    #[serde(default)]
    limits: RequestLimits,
    #[serde(default, deserialize_with = "pinfold_model::amounts::optional_usd")]
    max_cost_usd: Option<u64>,
    idempotency_key: Option<String>,
    timeout_ms: Option<u64>,
    provider: Option<String>,
    #[serde(default)]
    artifacts: Vec<String>,
    #[serde(default)]
    network: Network,
    #[serde(default)]
    secrets: BTreeMap<String, SecretRef>,
    #[serde(default)]
    volume_attachments: Vec<VolumeAttachment>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum ContainerKind {
    /// A job.
    Ephemeral,
    /// A session.
    Interactive,
    /// A job that has a folder for artifacts.
    Build,
    /// The same as an ephemeral one. The name means something only to the agent.
    Custom(String),
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct RequestLimits {
    max_time_secs: Option<u64>,
    max_memory_mb: Option<u64>,
    max_disk_mb: Option<u64>,
    max_cpu_cores: Option<f64>,
    allow_network: Option<bool>,
}

impl ContainerRequest {
    pub(crate) fn parse(bytes: &[u8]) -> Result<Self> {
        let name = "new.json".as_ref();
        document::parse_documented_in(name, bytes, code::INVALID_JOB, "docs/containers.md")
    }

    pub(crate) fn into_spec(self, caller: Caller, agent: Option<String>) -> Result<SessionSpec> {
        if self.commands.is_empty() && self.kind != ContainerKind::Interactive {
            let hint = "list shell lines in `commands`, or make it interactive";
            return Err(Error::new(code::NO_COMMAND, "the request has no commands", hint));
        }
        let mut job = Job {
            resources: self.resources(caller),
            image: self.image.unwrap_or_default(),
            profile: self.profile.unwrap_or_default(),
            user: self.user,
            env: self.env,
            commands: self.commands,
            repo: self.repo,
            artifacts: self.artifacts,
            network: self.network,
            secrets: self.secrets,
            volume_attachments: self.volume_attachments,
            max_cost_usd: self.max_cost_usd,
            idempotency_key: self.idempotency_key,
            ..Job::default()
        };
        let default_folder = job.start_folder().unwrap_or(WORKSPACE.to_owned());
        job.working_dir = self.workdir.map(|workdir| {
            if workdir.starts_with('/') { workdir } else { format!("{default_folder}/{workdir}") }
        });
        apply_allow_network(self.limits.allow_network, caller, &mut job)?;
        if self.kind == ContainerKind::Build && job.artifacts.is_empty() {
            let working_dir = job.working_dir.as_ref().unwrap_or(&default_folder);
            let folder = format!("{working_dir}/{ARTIFACTS_FOLDER}");
            job.env.insert("CYNODE_ARTIFACTS_DIR".to_owned(), folder);
            job.artifacts.push(ARTIFACTS_FOLDER.to_owned());
            job.commands.insert(0, MAKE_ARTIFACTS_FOLDER.to_owned());
        }
        // The kind is no part of the job, but a request with the same idempotency key must have the same one.
        let context = Some(Digest::of(json_line(&self.kind)));
        let options =
            RunOptions { agent, provider: self.provider, context, ..RunOptions::default() };
        Ok(SessionSpec { job, options, ..SessionSpec::default() })
    }

    /// A default that is above the policy's limit is lowered to it, so that a request which names none is not refused.
    fn resources(&self, caller: Caller) -> Resources {
        let limits = &self.limits;
        let max_time_ms = limits.max_time_secs.map(|secs| secs.saturating_mul(1000));
        let mut resources = Resources {
            max_duration_ms: [max_time_ms, self.timeout_ms].into_iter().flatten().min(),
            memory_mib: limits.max_memory_mb,
            scratch_disk_mib: limits.max_disk_mb,
            cpu_millicores: limits.max_cpu_cores.map(|cores| (cores * 1000.0).round() as u64),
            ..Resources::default()
        };
        // The tree's own defaults are too small for a machine that installs packages, so `dev` keeps the engine's.
        if self.profile != Some(Profile::Dev) {
            let policy = caller.rules().policy;
            let default_secs = policy.max_execution_time_secs.min(DEFAULT_TIME_SECS);
            resources.max_duration_ms.get_or_insert(default_secs * 1000);
            resources.memory_mib.get_or_insert(policy.max_memory_mb.min(DEFAULT_MEMORY_MB));
            resources.scratch_disk_mib.get_or_insert(policy.max_disk_mb.min(DEFAULT_DISK_MB));
            resources
                .cpu_millicores
                .get_or_insert(policy.max_cpu_millicores.min(DEFAULT_CPU_MILLICORES));
        }
        resources
    }
}

/// A sandbox reaches only the hosts that its job lists. So `allow_network` by itself stands for the hosts that the
/// policy lists.
fn apply_allow_network(allow_network: Option<bool>, caller: Caller, job: &mut Job) -> Result<()> {
    if allow_network == Some(false) && job.network.is_asked_for() {
        let message = "the request asks for a network, but `limits.allow_network` is false";
        return Err(Error::new(code::INVALID_JOB, message, "remove one or the other"));
    }
    if allow_network != Some(true) || job.network.is_asked_for() {
        return Ok(());
    }
    job.network.egress_rules = caller.listed_hosts()?;
    // guard: containers-network-request-needs-a-host
    if job.egress_rules().is_empty() {
        let message = "`limits.allow_network` is true, but neither the request nor the policy's \
                       `allowed_hosts` names a host";
        let hint = r#"add "network": {"egress_rules": ["example.com"]}, or have the operator list hosts by their full names in `allowed_hosts`"#;
        return Err(Error::new(code::INVALID_JOB, message, hint));
    }
    Ok(())
}
