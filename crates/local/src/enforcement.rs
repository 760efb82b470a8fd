//! Decides how each limit is enforced on this machine, and refuses the job if one cannot be.

use std::path::{Path, PathBuf};

use pinfold_engine::{Leniency, ProviderRequest};
use pinfold_model::units::{MIB, format_size};
use pinfold_model::{Digest, Error, Guard, Limits, Profile, Result, code};
use pinfold_sandbox::{
    CgroupLimits, Controller, Hierarchies, Ids, KeptScratch, Obstacle, Runtime, ScratchKind,
    disk_scratch_obstacle, disk_scratch_room, folder_scratch_obstacle, kept_scratch_obstacle,
};
use serde::{Deserialize, Serialize};

use crate::allocation_file;
use crate::capacity::ResourceShare;

/// Room in the job's cgroup for an OCI runtime's own threads.
const RUNTIME_TASKS: u64 = 128;
/// Default scratch that has to shrink gets a warning only below this size, which shows a nearly full disk.
const AMPLE_SCRATCH_MIB: u64 = 1024;

/// The limits that a sandbox really gets, and the means by which each is enforced.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Enforcement {
    /// As requested, except that scratch may be smaller.
    pub(crate) limits: Limits,
    pub(crate) enforced: Vec<Guard>,
    pub(crate) unenforced: Vec<Guard>,
    pub(crate) warnings: Vec<String>,
    pub(crate) scratch: ScratchKind,
    pub(crate) cgroup: CgroupLimits,
    /// For `RLIMIT_NPROC`, where a cgroup cannot count the job's processes exactly.
    pub(crate) process_limit: Option<u64>,
}

impl Enforcement {
    /// For a sandbox whose scratch ends with it. A scratch disk is a nameless file in `jobs_folder`.
    pub(crate) fn decide(
        request: &ProviderRequest,
        runtime: Runtime,
        ids: Ids,
        cgroups: &Hierarchies,
        jobs_folder: &Path,
    ) -> Result<Self> {
        let mut enforcement = Self::for_cgroups(request, runtime, cgroups)?;
        let Some(disk_obstacle) = disk_scratch_obstacle(ids, jobs_folder) else {
            enforcement.scratch = ScratchKind::Disk(jobs_folder.to_owned());
            enforcement.fit_scratch_in(request, jobs_folder)?;
            return Ok(enforcement);
        };
        // guard: agents-disk-limit-is-hard
        let obstacle = if may_have_watched_limit(request) {
            folder_scratch_obstacle(jobs_folder)
        } else {
            Some(disk_obstacle)
        };
        match obstacle {
            Some(obstacle) => enforcement.use_memory_for_scratch(request, &obstacle)?,
            None => {
                let path = allocation_file::scratch_folder(jobs_folder, request.id);
                enforcement.scratch = ScratchKind::Folder(path);
                enforcement.go_without(Guard::Disk);
                enforcement.fit_scratch_in(request, jobs_folder)?;
            }
        }
        Ok(enforcement)
    }

    /// For a session that keeps its files at `path`, at its first start or at a later one.
    pub(crate) fn decide_kept(
        request: &ProviderRequest,
        runtime: Runtime,
        ids: Ids,
        cgroups: &Hierarchies,
        path: &Path,
    ) -> Result<Self> {
        let mut enforcement = Self::for_cgroups(request, runtime, cgroups)?;
        let existing_folder = path.ancestors().find(|folder| folder.exists()).unwrap_or(path);
        let cannot_keep = |obstacle: Obstacle| {
            let message = format!("the session's files cannot be kept: {}", obstacle.cause);
            Err(Error::new(code::LIMIT_UNENFORCEABLE, message, obstacle.cure))
        };
        if let Some(obstacle) = kept_scratch_obstacle(existing_folder) {
            return cannot_keep(obstacle);
        }
        let size_limit = KeptScratch::at(path).size_limit()?;
        match size_limit {
            Some(bytes) => enforcement.limits.scratch_disk_mib = bytes / MIB,
            None => enforcement.fit_scratch_in(request, existing_folder)?,
        }
        let Some(obstacle) = disk_scratch_obstacle(ids, existing_folder) else {
            enforcement.scratch = ScratchKind::KeptDisk(path.to_owned());
            return Ok(enforcement);
        };

        if !may_have_watched_limit(request) {
            let message =
                format!("the disk limit of a kept session cannot be enforced: {}", obstacle.cause);
            let hint = format!("{}, or do not keep the session", obstacle.cure);
            return Err(Error::new(code::LIMIT_UNENFORCEABLE, message, hint));
        }
        if size_limit.is_none()
            && let Some(obstacle) = folder_scratch_obstacle(existing_folder)
        {
            return cannot_keep(obstacle);
        }
        enforcement.scratch = ScratchKind::KeptFolder(path.to_owned());
        enforcement.go_without(Guard::Disk);
        Ok(enforcement)
    }

    /// Where the top folders of kept scratch show in the sandbox, if it has been started before.
    pub(crate) fn kept_folders(&self) -> Result<Option<Vec<PathBuf>>> {
        match &self.scratch {
            ScratchKind::KeptDisk(path) | ScratchKind::KeptFolder(path) => {
                KeptScratch::at(path).folders()
            }
            ScratchKind::Disk(_) | ScratchKind::Folder(_) | ScratchKind::Memory => Ok(None),
        }
    }

    /// What the sandbox takes of the machine's capacity.
    pub(crate) fn share(&self) -> ResourceShare {
        let Limits { cpu_millicores, memory_mib, scratch_disk_mib, .. } = self.limits;
        let disk_mib = if self.scratch == ScratchKind::Memory { 0 } else { scratch_disk_mib };
        ResourceShare { cpu_millicores, memory_mib, disk_mib }
    }

    /// Decides everything but scratch.
    fn for_cgroups(
        request: &ProviderRequest,
        runtime: Runtime,
        cgroups: &Hierarchies,
    ) -> Result<Self> {
        let limits = request.limits;
        let needs_process_limit =
            runtime != Runtime::Builtin || cgroups.obstacle(Controller::Pids).is_some();
        let mut enforcement = Self {
            limits,
            enforced: Guard::ALL.into(),
            unenforced: Vec::new(),
            warnings: Vec::new(),
            scratch: ScratchKind::Memory,
            cgroup: cgroup_limits(&limits, runtime),
            process_limit: needs_process_limit.then_some(limits.pids),
        };

        let mut cpu_obstacle = cgroups.obstacle(Controller::Cpu);
        if cpu_obstacle.is_none() && request.job.resources.max_cpu_ms.is_some() {
            cpu_obstacle = cgroups.obstacle(Controller::CpuAccounting);
        }
        let memory_obstacle = cgroups.obstacle(Controller::Memory);
        // `RLIMIT_NPROC` counts each user apart, and under `dev` root can become any of them.
        let pids_obstacle = match (request.job.profile, runtime) {
            (Profile::Strict, _) => None,
            (Profile::Dev, Runtime::Runsc) => Some(Obstacle::new(
                "runsc counts each of a dev sandbox's users apart",
                "use another runtime, or the strict profile",
            )),
            (Profile::Dev, _) => cgroups.obstacle(Controller::Pids),
        };
        for (guard, obstacle) in [
            (Guard::Cpu, cpu_obstacle),
            (Guard::Memory, memory_obstacle),
            (Guard::Pids, pids_obstacle),
        ] {
            let Some(obstacle) = obstacle else { continue };
            let message = format!("the {guard} limit cannot be enforced: {}", obstacle.cause);
            // guard: unenforceable-limit-is-refused
            if !request.may_run_without(guard) {
                let hint = request.or_best_effort(&obstacle.cure);
                return Err(Error::new(code::LIMIT_UNENFORCEABLE, message, hint));
            }
            enforcement.go_without(guard);
            // Many desktops delegate no CPU controller, and a job without one can only slow the machine. One
            // without a limit on memory or processes can bring it down.
            if guard != Guard::Cpu || request.job.asks_for(guard) {
                enforcement.warnings.push(format!("{message}; see `pinfold doctor`"));
            }
        }
        Ok(enforcement)
    }

    fn go_without(&mut self, guard: Guard) {
        self.enforced.retain(|enforced| *enforced != guard);
        self.unenforced.push(guard);
    }

    /// `obstacle` is why scratch cannot be on disk.
    fn use_memory_for_scratch(
        &mut self,
        request: &ProviderRequest,
        obstacle: &Obstacle,
    ) -> Result<()> {
        self.scratch = ScratchKind::Memory;
        // A full scratch must still give ENOSPC, not an OOM kill.
        if self.enforced.contains(&Guard::Memory) {
            let obstacle = Obstacle::new(
                format!("it is in memory, where it gets half the limit, since {}", obstacle.cause),
                format!("ask for less disk or more memory, or {}", obstacle.cure),
            );
            self.shrink_scratch(request, self.limits.memory_mib / 2, obstacle)?;
        }
        let size = self.scratch_size();
        self.warnings.push(format!("scratch is {size} of memory, not disk: {}", obstacle.cause));
        Ok(())
    }

    /// Shrinks scratch if the filesystem of `folder` has no room for all of it.
    fn fit_scratch_in(&mut self, request: &ProviderRequest, folder: &Path) -> Result<()> {
        // A tenth is left for the host filesystem's own bookkeeping.
        let room_mib = (disk_scratch_room(folder) / MIB * 9 / 10).max(1);
        if room_mib >= self.limits.scratch_disk_mib {
            return Ok(());
        }
        let cure = "ask for less disk, or free space in the state folder's filesystem";
        let obstacle = Obstacle::new("the host's disk has no room for more", cure);
        self.shrink_scratch(request, room_mib, obstacle)?;
        if request.job.asks_for(Guard::Disk) || room_mib < AMPLE_SCRATCH_MIB {
            self.warnings.push(format!(
                "scratch is only {}: there is no room for more in {}",
                self.scratch_size(),
                folder.display()
            ));
        }
        Ok(())
    }

    /// Cuts scratch to at most `mib`. A job that named a larger size is refused instead, unless an operator is there to
    /// read the warning. A fleet's task always names one, if only that of its class, so it does not count.
    fn shrink_scratch(
        &mut self,
        request: &ProviderRequest,
        mib: u64,
        obstacle: Obstacle,
    ) -> Result<()> {
        if self.limits.scratch_disk_mib <= mib {
            return Ok(());
        }
        self.limits.scratch_disk_mib = mib;
        let ProviderRequest { job, options, .. } = request;
        let names_size = job.resources.scratch_disk_mib.is_some() && options.assignment.is_none();
        // guard: agent-never-gets-less-disk-than-it-named
        if names_size && !may_have_watched_limit(request) && options.leniency != Leniency::All {
            let message =
                format!("scratch can be only {}: {}", self.scratch_size(), obstacle.cause);
            let hint = request.or_best_effort(&obstacle.cure);
            return Err(Error::new(code::LIMIT_UNENFORCEABLE, message, hint));
        }
        Ok(())
    }

    fn scratch_size(&self) -> String {
        format_size(self.limits.scratch_disk_mib * MIB)
    }
}

/// A job can pass a watched limit for a moment, so only the operator's own commands may have one. A build for an agent
/// names no agent, but has that agent's share of processes.
fn may_have_watched_limit(request: &ProviderRequest) -> bool {
    let options = request.options;
    options.agent.is_none() && options.process_share.is_none() && options.leniency != Leniency::None
}

fn cgroup_limits(limits: &Limits, runtime: Runtime) -> CgroupLimits {
    let tasks = match runtime {
        // The one more is the init.
        // guard: pids-limit-is-set
        Runtime::Builtin => limits.pids + 1,
        Runtime::Runc | Runtime::Crun => limits.pids + RUNTIME_TASKS,
        // gVisor spends several host tasks on each of the job's.
        Runtime::Runsc => limits.pids * 4 + RUNTIME_TASKS,
    };
    CgroupLimits {
        // guard: cpu-limit-is-set
        cpu_millicores: limits.cpu_millicores,
        // guard: memory-limit-is-set
        memory_bytes: limits.memory_mib * MIB,
        pids: tasks,
    }
}

/// Has the sandbox's cgroups made inside its agent's group, so that no agent can take all of the
/// machine's processes, however many sandboxes it starts.
pub(crate) fn within_agents_share(
    request: &ProviderRequest,
    mut cgroups: Hierarchies,
    state_folder: &Path,
) -> Result<Hierarchies> {
    let Some(share) = &request.options.process_share else { return Ok(cgroups) };
    let max_processes = share.size(|| cgroups.process_capacity());
    if request.limits.pids > max_processes && request.job.asks_for(Guard::Pids) {
        return Err(share.exceeded(request.limits.pids, max_processes));
    }
    // Agents of one name in two state folders are two agents.
    let name = Digest::of(format!("{} {}", share.owner, state_folder.display()));
    cgroups.join_group(&name.hex()[..16], max_processes);
    Ok(cgroups)
}
