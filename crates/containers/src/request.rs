//! What is written to `new`, and the job that it comes to.

use std::collections::BTreeMap;

use pinfold_engine::{Caller, RunOptions, SessionSpec};
use pinfold_model::{
    Digest, Error, ImageRef, Job, Network, Repo, Resources, Result, SecretRef, VolumeAttachment,
    WORKSPACE, code, document,
};
use serde::{Deserialize, Serialize};

/// Where a build that names no artifacts leaves them, from its working folder.
const STAGING: &str = "artifacts";
/// Runs before such a build's own commands.
pub(crate) const MAKE_STAGING: &str = r#"mkdir -p "$CYNODE_ARTIFACTS_DIR""#;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Request {
    pub(crate) kind: Kind,
    image: Option<ImageRef>,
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
pub(crate) enum Kind {
    Ephemeral,
    Interactive,
    Build,
    /// Runs as an ephemeral one does. The name is the agent's own.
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

impl Request {
    pub(crate) fn parse(bytes: &[u8]) -> Result<Self> {
        document::parse("new.json".as_ref(), bytes, code::INVALID_JOB).map_err(|error| match error
            .hint
            .contains("docs/")
        {
            true => {
                Error { hint: "correct it; docs/containers.md lists the fields".into(), ..error }
            }
            false => error,
        })
    }

    pub(crate) fn into_spec(self, caller: Caller, agent: Option<String>) -> Result<SessionSpec> {
        if self.commands.is_empty() && self.kind != Kind::Interactive {
            let hint = "list shell lines in `commands`, or make it interactive";
            return Err(Error::new(code::NO_COMMAND, "the request has no commands", hint));
        }
        let (limits, policy) = (self.limits, caller.rules().policy);
        let asked_ms = limits
            .max_time_secs
            .map(|secs| secs.saturating_mul(1000))
            .into_iter()
            .chain(self.timeout_ms);
        let mut job = Job {
            image: self.image.unwrap_or_default(),
            resources: Resources {
                max_duration_ms: asked_ms
                    .min()
                    .or(Some(policy.max_execution_time_secs.min(300) * 1000)),
                memory_mib: limits.max_memory_mb.or(Some(policy.max_memory_mb.min(1024))),
                scratch_disk_mib: limits.max_disk_mb.or(Some(512)),
                cpu_millicores: Some((limits.max_cpu_cores.unwrap_or(1.0) * 1000.0).round() as u64),
                ..Resources::default()
            },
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
        let start = job.start_folder().unwrap_or(WORKSPACE.to_owned());
        job.working_dir = self
            .workdir
            .map(|own| if own.starts_with('/') { own } else { format!("{start}/{own}") });
        apply_allow_network(limits.allow_network, caller, &mut job)?;
        if self.kind == Kind::Build && job.artifacts.is_empty() {
            let staging = format!("{}/{STAGING}", job.working_dir.as_ref().unwrap_or(&start));
            job.env.insert("CYNODE_ARTIFACTS_DIR".to_owned(), staging);
            job.artifacts.push(STAGING.to_owned());
            job.commands.insert(0, MAKE_STAGING.to_owned());
        }
        let context = Some(Digest::of(crate::line(&self.kind)));
        let options =
            RunOptions { agent, provider: self.provider, context, ..RunOptions::default() };
        Ok(SessionSpec { job, options, ..SessionSpec::default() })
    }
}

/// A sandbox reaches only the hosts that it lists. So `allow_network` alone stands for those that the
/// policy lists.
fn apply_allow_network(allowed: Option<bool>, caller: Caller, job: &mut Job) -> Result<()> {
    match (allowed, job.network.egress_rules.is_empty()) {
        (Some(true), true) => job.network.egress_rules = caller.listed_hosts()?,
        (Some(false), false) => {
            let message = "the request names hosts, but `limits.allow_network` is false";
            return Err(Error::new(code::INVALID_JOB, message, "remove one or the other"));
        }
        _ => return Ok(()),
    }
    if job.egress_rules().is_empty() {
        let message = "`limits.allow_network` is true, but neither the request nor the policy's \
                       `allowed_hosts` names a host";
        let hint = r#"add "network": {"egress_rules": ["example.com"]}, or have the operator list hosts by their full names in `allowed_hosts`"#;
        return Err(Error::new(code::INVALID_JOB, message, hint));
    }
    Ok(())
}
