//! Turns a task and its parcel into a job. Where both speak, the log is what was paid for, and so it holds.

use std::sync::Arc;

use base64::prelude::{BASE64_STANDARD, Engine as _};
use pinfold_engine::{Assignment, FLEET_AGENTS, RunOptions, TaskCredentials};
use pinfold_model::{
    Credentials, Digest, Error, GpuRequest, ImageRef, Job, Network, Resources, Result,
    VolumeAttachment, code,
};

use super::attempt::AttemptWorker;
use crate::TaskPayload;
use crate::dispatcher::{Action, Task, TaskSpec, VolumeGrant};

impl TaskSpec {
    pub fn image_digest(image: &ImageRef) -> Option<Digest> {
        match image {
            ImageRef::Registry(image) => image.digest,
            ImageRef::Cached(digest) => Some(*digest),
            _ => None,
        }
    }

    /// What a job asks that no fleet can do. It completes "cannot".
    pub fn unsupported_feature(job: &Job) -> Option<&'static str> {
        let all = [
            (!job.binds.is_empty(), "bind this machine's files"),
            (!job.artifacts.is_empty(), "bring artifacts back, though a volume can"),
            (
                job.repo
                    .as_ref()
                    .is_some_and(|repo| repo.auth.is_some() || repo.url.host().is_none()),
                "clone a repository that is not public",
            ),
            (
                job.has_steps() && !job.volume_attachments.is_empty(),
                "give volumes to a job with `commands` or a repository",
            ),
        ];
        all.into_iter().find_map(|(is_asked, what)| is_asked.then_some(what))
    }
}

impl AttemptWorker<'_> {
    /// Gives its input too.
    pub(super) fn translate(
        &self,
        parcel: TaskPayload,
    ) -> Result<(Job, RunOptions, Option<Vec<u8>>)> {
        let (Task { spec, size, submitter, timeout_block, .. }, asked) = (&self.task, parcel.job);
        let is_lent = |own: &VolumeGrant| {
            parcel.volumes.get(&own.volume_name).is_some_and(|key| key.id == own.volume_id)
        };
        let is_sound = TaskSpec::image_digest(&asked.image) == Some(spec.image)
            && spec.volume_attachments.iter().all(is_lent);
        let attach = |terms: &VolumeGrant| {
            let own =
                asked.volume_attachments.iter().find(|own| own.volume_name == terms.volume_name);
            VolumeAttachment {
                access_mode: terms.access_mode,
                path_prefix: terms.path_prefix.clone(),
                max_bytes: terms.max_bytes,
                ..own.cloned().unwrap_or_else(|| VolumeAttachment::new(&terms.volume_name))
            }
        };
        let gpu = GpuRequest {
            count: size.gpus,
            min_vram_mib: size.min_vram_mib,
            ..spec.gpu.clone().unwrap_or_default()
        };
        let network = Network {
            max_bytes_per_sec: self.bandwidth(asked.network.max_bytes_per_sec)?,
            ..asked.network
        };
        let job = Job {
            resource_class: None,
            network,
            resources: Resources {
                cpu_millicores: Some(size.cpu_millicores),
                memory_mib: Some(size.memory_mib),
                scratch_disk_mib: Some(size.scratch_disk_mib),
                max_duration_ms: Some(size.max_duration_ms),
                gpu: None,
                ..asked.resources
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
            ..asked
        };
        let stdin = parcel.stdin_base64.map(|text| BASE64_STANDARD.decode(text)).transpose().ok();
        let stdin = stdin
            .filter(|_| is_sound && TaskSpec::unsupported_feature(&job).is_none())
            .ok_or_else(|| {
                Error::new(
                    code::INVALID_JOB,
                    "the job is not the one that the task describes",
                    "submit it with Pinfold",
                )
            })?;

        let (member, task, attempt) = (self.runner.member.clone(), spec.id.clone(), self.number);
        let admit_commit = Box::new(move |volume: &str, commit: &pinfold_model::CommitInfo| {
            member.transact(Action::CommitManifest {
                task: task.clone(),
                attempt,
                volume: volume.to_owned(),
                root: commit.root.clone(),
            })
        });
        // Each has an agent of its own here, so that none can use a private image that another has pulled.
        let whose = Digest::of(format!("{submitter} {}", parcel.agent.unwrap_or_default()));
        let options = RunOptions {
            agent: Some(format!("{FLEET_AGENTS}{}", &whose.hex()[..40])),
            provider: Some("local".into()),
            runtime: parcel.runtime,
            credentials: parcel
                .registry_login
                .map(|(username, password)| Credentials { username, password }),
            allow_private: parcel.allow_private,
            inference: parcel.inference,
            assignment: Some(Assignment {
                task_id: spec.id.clone(),
                account_address: submitter.to_string(),
                timeout_block: *timeout_block,
                task_credentials: Some(Arc::new(TaskCredentials {
                    secrets: parcel.secrets,
                    volumes: parcel.volumes,
                    admit_commit,
                })),
            }),
            ..RunOptions::default()
        };
        Ok((job, options, stdin))
    }

    /// What the job asked for, or else the lower of the fleet's cap and this runner's.
    fn bandwidth(&self, asked: Option<u64>) -> Result<Option<u64>> {
        let cap = self.runner.member.read(|state| state.governance.params.max_egress_bytes_per_sec);
        let own = self.runner.engine.settings().network.max_bytes_per_sec;
        match asked {
            _ if cap == 0 => Ok(asked),
            None => Ok(Some(own.map_or(cap, |own| own.min(cap)))),
            Some(rate) if rate <= cap => Ok(asked),
            Some(_) => Err(Error::new(
                code::LIMIT_OUT_OF_RANGE,
                format!("the fleet allows {cap} bytes a second (`max_egress_bytes_per_sec`)"),
                "ask for less; or its governors can raise that parameter",
            )),
        }
    }
}
