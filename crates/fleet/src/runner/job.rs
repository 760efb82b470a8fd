//! Turns a task and its payload into a job for this machine's engine.
//!
//! Where the two disagree, the task in the log wins, since that is what was paid for.

use std::sync::Arc;

use base64::prelude::{BASE64_STANDARD, Engine as _};
use pinfold_config::FLEET_AGENT_PREFIX;
use pinfold_engine::{RunOptions, TaskAssignment, TaskCredentials};
use pinfold_model::{
    CommitInfo, Credentials, Digest, Error, GpuRequest, ImageRef, Job, Resources, Result,
    VolumeAttachment, code,
};

use super::attempt::AttemptWorker;
use crate::TaskPayload;
use crate::dispatcher::{Action, TaskSpec, VolumeGrant};

/// CIP-10's limit on a task's allowlist.
const MAX_EGRESS_RULES: usize = 32;

pub(super) struct PreparedJob {
    pub(super) job: Job,
    pub(super) options: RunOptions,
    pub(super) stdin: Option<Vec<u8>>,
}

impl TaskSpec {
    /// The digest that an image reference is pinned to, if it has one.
    pub fn image_digest(image: &ImageRef) -> Option<Digest> {
        match image {
            ImageRef::Registry(image) => image.digest,
            ImageRef::Cached(digest) => Some(*digest),
            _ => None,
        }
    }

    pub fn check_egress_rule_count(job: &Job) -> Result<()> {
        let count = job.egress_rules().len();
        // guard: fleet-limits-egress-rules
        if count > MAX_EGRESS_RULES {
            let message = format!(
                "a fleet's task has at most {MAX_EGRESS_RULES} egress rules, its secrets' hosts included, and this has {count}"
            );
            return Err(Error::new(
                code::LIMIT_OUT_OF_RANGE,
                message,
                "list fewer hosts and ports",
            ));
        }
        Ok(())
    }

    /// The first thing that `job` asks for and no fleet can do. The text completes "cannot".
    pub fn unsupported_feature(job: &Job) -> Option<&'static str> {
        let has_private_repo =
            job.repo.as_ref().is_some_and(|repo| repo.auth.is_some() || repo.url.host().is_none());
        if !job.binds.is_empty() {
            Some("bind this machine's files")
        } else if !job.artifacts.is_empty() {
            Some("bring artifacts back, though a volume can")
        } else if has_private_repo {
            Some("clone a repository that is not public")
        } else if job.has_steps() && !job.volume_attachments.is_empty() {
            Some("give volumes to a job with `commands` or a repository")
        } else {
            None
        }
    }
}

impl AttemptWorker<'_> {
    pub(super) fn prepare_job(&self, payload: TaskPayload) -> Result<PreparedJob> {
        let spec = &self.task.spec;
        let job = self.apply_task_spec(payload.job.clone().without_name_and_labels())?;
        let has_volume_key = |grant: &VolumeGrant| {
            payload.volumes.get(&grant.volume_name).is_some_and(|key| key.id == grant.volume_id)
        };
        let mismatch = || {
            let message = "the job is not the one that the task describes";
            Error::new(code::INVALID_JOB, message, "submit it with Pinfold")
        };
        if TaskSpec::image_digest(&job.image) != Some(spec.image)
            || !spec.volume_attachments.iter().all(has_volume_key)
            || TaskSpec::unsupported_feature(&job).is_some()
        {
            return Err(mismatch());
        }
        TaskSpec::check_egress_rule_count(&job)?;
        let stdin = payload.stdin_base64.as_ref().map(|text| BASE64_STANDARD.decode(text));
        let stdin = stdin.transpose().map_err(|error| mismatch().with_source(error))?;
        Ok(PreparedJob { job, options: self.run_options(payload), stdin })
    }

    /// Gives the submitted job the limits and volumes in the log, and clears the fields that were meant
    /// for the submitter or the dispatcher.
    fn apply_task_spec(&self, mut submitted: Job) -> Result<Job> {
        let spec = &self.task.spec;
        let size = &self.task.size;
        submitted.network.max_bytes_per_sec =
            self.bandwidth(submitted.network.max_bytes_per_sec)?;
        let gpu = GpuRequest {
            count: size.gpus,
            min_vram_mib: size.min_vram_mib,
            ..spec.gpu.clone().unwrap_or_default()
        };
        let attach = |grant: &VolumeGrant| {
            let mut requested = submitted.volume_attachments.iter();
            let requested = requested.find(|volume| volume.volume_name == grant.volume_name);
            VolumeAttachment {
                access_mode: grant.access_mode,
                path_prefix: grant.path_prefix.clone(),
                max_bytes: grant.max_bytes,
                ..requested.cloned().unwrap_or_else(|| VolumeAttachment::new(&grant.volume_name))
            }
        };
        Ok(Job {
            resource_class: None,
            resources: Resources {
                cpu_millicores: Some(size.cpu_millicores),
                memory_mib: Some(size.memory_mib),
                scratch_disk_mib: Some(size.scratch_disk_mib),
                max_duration_ms: Some(size.max_duration_ms),
                gpu: None,
                ..submitted.resources
            },
            gpu: (size.gpus > 0).then_some(gpu),
            volume_attachments: spec.volume_attachments.iter().map(attach).collect(),
            max_cost_usd: None,
            idempotency_key: None,
            num_runners: None,
            timeout_blocks: None,
            result_schema: None,
            tee_required: false,
            platform: None,
            ..submitted
        })
    }

    /// The job uses the secrets and volume keys that the submitter sent, never the runner's.
    fn run_options(&self, payload: TaskPayload) -> RunOptions {
        let submitter = self.task.submitter;
        let submitters_agent = payload.agent.unwrap_or_default();
        // Every pair of submitter and agent is a separate agent here, so that none can use a private image
        // that another has pulled.
        // guard: fleet-submitters-are-separate-agents
        let agent_digest = Digest::of(format!("{submitter} {submitters_agent}"));

        // A volume commit must be accepted into the log first, which stops a runner that has lost the task.
        let member = self.runner.member.clone();
        let task = self.task.spec.id.clone();
        let attempt = self.number;
        let admit_commit = Box::new(move |volume: &str, commit: &CommitInfo| {
            member.transact(Action::CommitManifest {
                task: task.clone(),
                attempt,
                volume: volume.to_owned(),
                root: commit.root.clone(),
            })
        });
        RunOptions {
            agent: Some(format!("{FLEET_AGENT_PREFIX}{}", &agent_digest.hex()[..40])),
            provider: Some("local".into()),
            runtime: payload.runtime,
            credentials: payload
                .registry_login
                .map(|(username, password)| Credentials { username, password }),
            allow_private: payload.allow_private,
            inference: payload.inference,
            assignment: Some(TaskAssignment {
                task_id: self.task.spec.id.clone(),
                account_address: submitter.to_string(),
                timeout_block: self.task.timeout_block,
                task_credentials: Some(Arc::new(TaskCredentials {
                    secrets: payload.secrets,
                    volumes: payload.volumes,
                    admit_commit,
                })),
            }),
            ..RunOptions::default()
        }
    }

    /// The bandwidth that the job asked for, or else the lower of the fleet's cap and this runner's.
    fn bandwidth(&self, requested: Option<u64>) -> Result<Option<u64>> {
        let fleet_cap =
            self.runner.member.read(|state| state.governance.params.max_egress_bytes_per_sec);
        // guard: fleet-caps-bandwidth
        if fleet_cap == 0 {
            return Ok(requested);
        }
        let runner_cap = self.runner.engine.settings().network.max_bytes_per_sec;
        match requested {
            None => Ok(Some(fleet_cap.min(runner_cap.unwrap_or(u64::MAX)))),
            Some(rate) if rate <= fleet_cap => Ok(requested),
            Some(_) => Err(Error::new(
                code::LIMIT_OUT_OF_RANGE,
                format!("the fleet allows {fleet_cap} bytes a second (`max_egress_bytes_per_sec`)"),
                "ask for less; or its governors can raise that parameter",
            )),
        }
    }
}
