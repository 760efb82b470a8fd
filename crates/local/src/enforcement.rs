//! Decides how each limit is held on this machine, and refuses the job if one cannot be.

use std::path::Path;

use pinfold_engine::Request;
use pinfold_model::units::{MIB, format_size};
use pinfold_model::{Digest, Error, Guard, Limits, Result, code};
use pinfold_sandbox::{
    CgroupLimits, Controller, Hierarchies, Ids, Runtime, ScratchKind, disk_scratch_obstacle,
    disk_scratch_room,
};

use crate::capacity::Share;

/// Room in the job's cgroup for an OCI runtime's own threads.
const RUNTIME_TASKS: u64 = 128;

pub(crate) struct Enforcement {
    pub(crate) limits: Limits,
    pub(crate) enforced: Vec<Guard>,
    pub(crate) unenforced: Vec<Guard>,
    pub(crate) warnings: Vec<String>,
    pub(crate) scratch: ScratchKind,
    pub(crate) cgroup: CgroupLimits,
    pub(crate) process_limit: Option<u64>,
}

impl Enforcement {
    pub(crate) fn share(&self) -> Share {
        let Limits { cpu_millicores, memory_mib, scratch_disk_mib, .. } = self.limits;
        let disk_mib = if self.scratch == ScratchKind::Memory { 0 } else { scratch_disk_mib };
        Share { cpu_millicores, memory_mib, disk_mib }
    }

    pub(crate) fn decide(
        request: &Request,
        runtime: Runtime,
        ids: Ids,
        cgroups: &Hierarchies,
        scratch_folder: &Path,
    ) -> Result<Self> {
        let mut limits = request.limits;
        let (mut unenforced, mut warnings) = (Vec::new(), Vec::new());
        let counting =
            request.job.resources.max_cpu_ms.and(cgroups.obstacle(Controller::CpuAccounting));
        for (guard, obstacle) in [
            (Guard::Cpu, cgroups.obstacle(Controller::Cpu).or(counting)),
            (Guard::Memory, cgroups.obstacle(Controller::Memory)),
        ] {
            let Some(obstacle) = obstacle else { continue };
            let message = format!("the {guard} limit cannot be enforced: {}", obstacle.cause);
            if !request.may_run_without(guard) {
                let hint = request.or_best_effort(&obstacle.cure);
                return Err(Error::new(code::LIMIT_UNENFORCEABLE, message, hint));
            }
            unenforced.push(guard);
            warnings.push(format!("{message}; see `pinfold doctor`"));
        }

        let mut scratch = ScratchKind::Disk(scratch_folder.to_owned());
        if let Some(obstacle) = disk_scratch_obstacle(ids, scratch_folder) {
            scratch = ScratchKind::Memory;
            // A full scratch must still give ENOSPC, not an OOM kill.
            if !unenforced.contains(&Guard::Memory) {
                limits.scratch_disk_mib = limits.scratch_disk_mib.min(limits.memory_mib / 2);
            }
            let size = format_size(limits.scratch_disk_mib * MIB);
            warnings.push(format!("scratch is {size} of memory, not disk: {}", obstacle.cause));
        } else {
            // The rest is for the backing file's own bookkeeping.
            let room_mib = disk_scratch_room(scratch_folder) / MIB * 9 / 10;
            if room_mib < limits.scratch_disk_mib {
                limits.scratch_disk_mib = room_mib.max(1);
                let (size, folder) =
                    (format_size(limits.scratch_disk_mib * MIB), scratch_folder.display());
                warnings
                    .push(format!("scratch is only {size}: there is no room for more in {folder}"));
            }
        }

        let builtin = runtime == Runtime::Builtin;
        let tasks = match runtime {
            Runtime::Builtin => limits.pids + 1,
            Runtime::Runc | Runtime::Crun => limits.pids + RUNTIME_TASKS,
            // gVisor spends several host tasks on each of the job's.
            Runtime::Runsc => limits.pids * 4 + RUNTIME_TASKS,
        };
        Ok(Self {
            enforced: Guard::ALL.into_iter().filter(|guard| !unenforced.contains(guard)).collect(),
            cgroup: CgroupLimits {
                cpu_millicores: limits.cpu_millicores,
                memory_bytes: limits.memory_mib * MIB,
                pids: tasks,
            },
            process_limit: (!builtin || cgroups.obstacle(Controller::Pids).is_some())
                .then_some(limits.pids),
            limits,
            unenforced,
            warnings,
            scratch,
        })
    }
}

/// Has the sandbox's cgroups made inside its agent's group, so that no agent can take all of the
/// machine's processes, however many sandboxes it starts.
pub(crate) fn within_agents_share(
    request: &Request,
    mut cgroups: Hierarchies,
    state_folder: &Path,
) -> Result<Hierarchies> {
    let Some(share) = &request.options.process_share else { return Ok(cgroups) };
    let size = share.size(|| cgroups.process_capacity());
    if request.limits.pids > size && request.job.asks_for(Guard::Pids) {
        return Err(share.exceeded(request.limits.pids, size));
    }
    // Agents of one name in two state folders are two agents.
    let name = Digest::of(format!("{} {}", share.owner, state_folder.display()));
    cgroups.join_group(&name.hex()[..16], size);
    Ok(cgroups)
}
