//! Carries out a [`LaunchPlan`]: takes the sandbox's share of the machine, and launches it.

use std::collections::{BTreeMap, VecDeque};
use std::path::PathBuf;
use std::time::Duration;

use pinfold_image::{FolderView, Image, LayerStack};
use pinfold_model::{Exec, Job, Profile, Result};
use pinfold_sandbox::{Cgroup, Ids, ProcessTree, Runtime, SandboxCommand, ScratchKind};
use serde::{Deserialize, Serialize};

use super::failures::{StartFailure, lost_sandbox_error, out_of_memory_error};
use super::{LocalDriver, Workload, streams};
use crate::allocation_file::AllocationFile;
use crate::attached::AttachedVolumes;
use crate::command::{Environment, Invocation};
use crate::gpu::GpuGrant;
use crate::prepare::LaunchPlan;
use crate::scratch_dirs;

/// A working folder that takes longer to enter, on a slow volume, is left for the first command to try.
const WORKING_DIR_TIMEOUT: Duration = Duration::from_secs(10);

/// A sandbox's share of the machine. Its file goes after the cgroups that the file names, and GPUs are
/// cleared once both have gone.
pub(super) struct Allocation {
    pub(super) cgroup: Cgroup,
    _file: AllocationFile,
    _gpus: Option<GpuGrant>,
}

/// What a snapshot needs to know about a session's scratch.
#[derive(Serialize, Deserialize)]
pub(crate) struct ScratchLayout {
    /// Each folder at its top, and where that shows in the sandbox.
    pub(crate) folders: Vec<(String, PathBuf)>,
    /// The user and group of the session, inside the sandbox.
    pub(crate) owner: (u32, u32),
    /// As the job named it, if it did.
    pub(crate) user: Option<String>,
    /// A supervisor of an earlier release sends none of these, and its sandbox has none.
    #[serde(default)]
    pub(crate) views: Vec<(PathBuf, FolderView)>,
    #[serde(default)]
    pub(crate) has_trusted_marks: bool,
    #[serde(default)]
    pub(crate) has_subordinate_ids: bool,
}

impl LocalDriver {
    pub(crate) fn launch_job(
        plan: LaunchPlan,
        volumes: AttachedVolumes,
        gpus: Option<GpuGrant>,
        invocation: Invocation,
    ) -> Result<Self> {
        Self::launch(plan, volumes, gpus, |cgroup| Workload::Job {
            invocation,
            cpu_before: cgroup.cpu_time(),
            tried_network: false,
        })
    }

    pub(crate) fn launch_session(
        plan: LaunchPlan,
        volumes: AttachedVolumes,
        gpus: Option<GpuGrant>,
        job: &Job,
        environment: Environment,
        image_lease: Option<Image>,
    ) -> Result<Self> {
        let has_command_cgroups = plan.sandbox.runtime != Runtime::Runsc;
        let first_invocation = job
            .working_dir
            .as_ref()
            .map(|_| environment.invocation(&Exec::new(["true"]).within(job), None, false))
            .transpose()?;
        let workload = Workload::Session {
            job: Box::new(job.clone()),
            environment: Box::new(environment),
            users: plan.users.clone(),
            command_limits: has_command_cgroups.then_some(plan.enforcement.cgroup),
            scratch: ScratchLayout {
                folders: plan.sandbox.scratch_places(),
                owner: (plan.sandbox.user.uid, plan.sandbox.user.gid),
                user: job.user.clone(),
                views: scratch_dirs::views(&plan.sandbox),
                has_trusted_marks: plan.sandbox.ids.has_trusted_xattrs(),
                has_subordinate_ids: matches!(plan.sandbox.ids, Ids::Subordinate(_)),
            },
        };
        let mut driver = Self::launch(plan, volumes, gpus, |_| workload)?;
        driver.image_lease = image_lease;
        if has_command_cgroups {
            driver.cgroup().subdivide()?;
        }
        if let Some(invocation) = first_invocation {
            driver.check_working_dir(&invocation)?;
        }
        Ok(driver)
    }

    #[tracing::instrument(name = "launch_sandbox", level = "debug", skip_all)]
    fn launch(
        plan: LaunchPlan,
        volumes: AttachedVolumes,
        gpus: Option<GpuGrant>,
        workload: impl FnOnce(&Cgroup) -> Workload,
    ) -> Result<Self> {
        let allocation = allocate(&plan, gpus)?;
        let cgroup = &allocation.cgroup;
        let limits = plan.enforcement.limits;
        let mut sandbox = volumes.launch(&plan.sandbox, cgroup).map_err(|error| {
            if cgroup.oom_kills() > Some(0) { out_of_memory_error(&limits, cgroup) } else { error }
        })?;
        // `RLIMIT_NPROC` counts each user apart, so under `dev` the cgroup must leave none of the runtime's room.
        let has_runtime_threads = matches!(plan.sandbox.runtime, Runtime::Runc | Runtime::Crun);
        // guard: dev-users-share-the-process-limit
        if plan.sandbox.profile == Profile::Dev && has_runtime_threads {
            cgroup.allow_more_processes(limits.pids)?;
        }
        let has_earlier_files = plan.sandbox.seed.is_some() || plan.sandbox.scratch.is_kept();
        if let Some(root) = sandbox.root().filter(|_| has_earlier_files) {
            plan.trust_stores.refresh(root);
        }
        let gate = plan.gate.open(sandbox.take_network().ok_or_else(lost_sandbox_error)?)?;
        Ok(Self {
            workload: workload(cgroup),
            sandbox,
            commands: BTreeMap::new(),
            volumes,
            gate,
            allocation,
            image_lease: None,
            image_files: LayerStack::new(&plan.sandbox.layers),
            runtime: plan.sandbox.runtime,
            limits,
            provenance: plan.provenance,
            is_scratch_on_disk: plan.sandbox.scratch != ScratchKind::Memory,
            events: VecDeque::new(),
            gate_events: None,
            last_operation: 0,
            released_oom_kills: 0,
        })
    }

    /// A command with no program to try goes as far as making and entering its working folder.
    fn check_working_dir(&mut self, invocation: &Invocation) -> Result<()> {
        let command = SandboxCommand { paths: &[], ..invocation.command() };
        let spawned = streams::spawn(&mut self.sandbox, &command, None, ProcessTree::default())?;
        let reason = spawned.exec_report.wait(WORKING_DIR_TIMEOUT).and_then(Result::err);
        match reason.map(|reason| StartFailure::new(reason, invocation, |_| false)) {
            Some(StartFailure::Refusal(error)) => Err(error),
            _ => Ok(()),
        }
    }
}

/// Takes the sandbox's share of the machine's capacity, and makes its cgroups.
#[tracing::instrument(level = "debug", skip_all)]
fn allocate(plan: &LaunchPlan, gpus: Option<GpuGrant>) -> Result<Allocation> {
    let LaunchPlan { id, hierarchies, enforcement, jobs_folder, .. } = plan;
    let share = enforcement.share();
    let write_file = || AllocationFile::write(jobs_folder, id, hierarchies.paths(id), share);
    let file = plan.capacity.reserve(share, write_file)?;
    let cgroup = Cgroup::create(hierarchies, id, &enforcement.cgroup)?;
    let gpus = gpus.map(|grant| grant.hand_to(id)).transpose()?;
    Ok(Allocation { cgroup, _file: file, _gpus: gpus })
}
