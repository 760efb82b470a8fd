//! Runs one `RUN` of a build: a job whose root is the build's files so far, and whose changes become a layer.

mod changes;
mod error;
mod mounts;
mod plan;

use std::collections::BTreeMap;
use std::path::PathBuf;

use pinfold_engine::{Attachment, Execution, ProviderRequest};
use pinfold_image::{Rootfs, SandboxChanges};
use pinfold_model::{ImageRef, Job, Profile, Result, Status};
use pinfold_sandbox::Runtime;
use pinfold_session::failure_status;

use self::error::StepError;
use crate::Local;
use crate::prepare::SandboxUse;

/// What a build step's sandbox has in place of a job's image, variables and binds.
pub struct StepSandbox<'a> {
    pub files: &'a Rootfs,
    /// Each is `NAME=VALUE`, and the last for a name counts. They may hold secrets.
    pub env: Vec<String>,
    /// In any order.
    pub mounts: Vec<StepMount<'a>>,
}

pub struct StepMount<'a> {
    /// Absolute. Links are followed inside the sandbox.
    pub target: PathBuf,
    pub kind: StepMountKind<'a>,
}

pub enum StepMountKind<'a> {
    Layers {
        files: &'a Rootfs,
        /// A folder or a file. Links are followed inside `files`.
        source: PathBuf,
        is_writable: bool,
        /// With these, a source that is missing is an empty folder of this mode and owner.
        permissions: Option<(u32, (u32, u32))>,
    },
    /// An empty folder in memory. By default it may take half of the step's limit.
    Tmpfs { size_bytes: Option<u64> },
    /// An empty folder like `/tmp`, on the step's disk.
    Scratch,
    /// A read-only file in memory.
    File { contents: Vec<u8>, mode: u32, owner: (u32, u32) },
}

/// What a step's command left behind.
pub struct StepChanges<'a> {
    pub succeeded: bool,
    pub root: SandboxChanges<'a>,
    /// One for each of the step's mounts. Only a writable folder of layers has any, and they go on top of all its `files`.
    pub mounts: Vec<Option<SandboxChanges<'a>>>,
}

impl Local {
    /// As [`Provider::run`](pinfold_engine::Provider::run). The job gives the command, the user, the working folder
    /// and the network, and its `image` only names the base, for the record.
    ///
    /// `save` is called if the command has exited by itself, once every process is dead. Its error fails the job.
    #[tracing::instrument(level = "debug", skip_all)]
    pub fn run_build_step(
        &self,
        request: &ProviderRequest,
        attachment: Attachment,
        step: StepSandbox,
        save: &mut dyn FnMut(StepChanges) -> Result<()>,
    ) -> Result<Execution> {
        let job = step_job(request.job, step.files)?;
        let has_terminal = attachment.terminal.is_some();
        let decision = self.decide(request, SandboxUse::Job { has_terminal })?;
        if decision.runtime == Runtime::Runsc {
            return Err(StepError::Runsc.into());
        }
        let image_digest = step.files.image().map(|image| image.digest);
        let (planned, changes) = self.plan_step(request, &job, decision, step)?;
        let (mut execution, scratch) = self.run_planned(request, &job, attachment, planned)?;

        // guard: interrupted-step-is-not-saved
        let exited_by_itself = execution.error.is_none()
            && matches!(execution.status, Status::Completed | Status::Failed);
        if exited_by_itself {
            let succeeded = execution.status == Status::Completed;
            if let Err(error) = changes.save(scratch.as_ref(), succeeded, save) {
                execution.status = failure_status(&error);
                execution.error = Some(error);
            }
        }
        if let Some(error) = execution.error.as_mut() {
            error::advise_for_build(error);
        }
        Ok(Execution { image_digest, ..execution })
    }
}

/// The job as the rest of this crate should see it: with no variables, and with `host` as its image exactly if the step
/// has this machine's programs.
fn step_job(job: &Job, files: &Rootfs) -> Result<Job> {
    let has_extras =
        !job.binds.is_empty() || !job.volume_attachments.is_empty() || job.gpu.is_some();
    if job.profile != Profile::Dev || has_extras {
        return Err(StepError::UnfitJob.into());
    }
    Ok(Job {
        image: if files.over_host { ImageRef::Host } else { ImageRef::Cached(files.id) },
        env: BTreeMap::new(),
        working_dir: Some(job.working_dir.clone().unwrap_or("/".into())),
        ..job.clone()
    })
}
