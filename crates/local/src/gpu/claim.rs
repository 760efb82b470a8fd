//! Takes devices for one sandbox, and gives them back clean.

use std::thread;

use pinfold_model::{Error, Result, code};

use super::cdi::Edits;
use super::locks::DeviceLock;
use super::{Gpu, GpuCandidates, GpuEdits, GpuState, Gpus};

pub(super) struct LockedGpu {
    pub(super) gpu: Gpu,
    pub(super) lock: DeviceLock,
}

/// The devices of one sandbox. Dropping it clears them, if the sandbox has had them, and frees them.
pub(crate) struct GpuGrant {
    pub(super) gpus: Gpus,
    pub(super) devices: Vec<LockedGpu>,
    needs_clearing: bool,
}

impl Gpus {
    /// Locks as many idle devices as the job needs. One that a crash left dirty is cleared first, or passed over.
    #[tracing::instrument(name = "claim_gpus", level = "debug", skip_all)]
    pub(crate) fn claim(&self, candidates: &GpuCandidates) -> Result<GpuGrant> {
        let mut passed_over = Vec::new();
        loop {
            let devices = self.lock_enough(candidates, &passed_over)?;
            match devices.iter().find(|device| self.clear_if_dirty(device).is_err()) {
                Some(failed) => passed_over.push(failed.gpu.id.clone()),
                None => return Ok(GpuGrant::new(self.clone(), devices)),
            }
        }
    }

    pub(super) fn clear_if_dirty(&self, device: &LockedGpu) -> Result<()> {
        // guard: gpu-is-cleared-after-a-crash
        if self.is_dirty(&device.gpu) {
            self.clear(&device.gpu, &device.lock)?;
        }
        Ok(())
    }

    fn lock_enough(
        &self,
        candidates: &GpuCandidates,
        passed_over: &[String],
    ) -> Result<Vec<LockedGpu>> {
        let GpuCandidates { requirement, inventory } = candidates;
        let table = self.lock_table()?;
        let infos = self.describe_all(&table, inventory)?;
        let mut idle: Vec<_> = infos.iter().collect();
        idle.retain(|info| matches!(info.state, GpuState::Free | GpuState::Uncleared));
        idle.retain(|info| !passed_over.contains(&info.gpu.id));
        // Taking the smallest that will do leaves the larger ones for the jobs that need them.
        idle.sort_by_key(|info| info.gpu.vram_mib);

        let refusal = || requirement.refusal(&infos, &inventory.problems);
        let mut devices = Vec::new();
        for gpu in requirement.pick(idle.iter().map(|info| &info.gpu)).ok_or_else(refusal)? {
            let lock = table.try_lock(gpu)?.ok_or_else(refusal)?;
            devices.push(LockedGpu { gpu: gpu.clone(), lock });
        }
        Ok(devices)
    }
}

impl GpuGrant {
    pub(super) fn new(gpus: Gpus, devices: Vec<LockedGpu>) -> Self {
        Self { gpus, devices, needs_clearing: false }
    }

    /// What these devices add to the sandbox's plan.
    pub(crate) fn edits(&self) -> Result<GpuEdits> {
        let mut edits = Edits::default();
        for device in &self.devices {
            edits = edits.merged_with(&device.gpu.edits);
        }
        GpuEdits::new(&edits, self.gpus.ids, self.gpus.settings.tool_timeout).map_err(|error| {
            Error::from_source(code::GPU_UNAVAILABLE, error, "see `pinfold gpu ls`")
        })
    }

    /// Marks the devices as dirty. Call this before the sandbox is launched.
    pub(crate) fn hand_to(mut self, sandbox_id: &str) -> Result<Self> {
        for device in &self.devices {
            self.gpus.write_marker(&device.gpu, Some(sandbox_id), None)?;
        }
        self.needs_clearing = true;
        Ok(self)
    }
}

impl Drop for GpuGrant {
    fn drop(&mut self) {
        if !self.needs_clearing {
            return;
        }
        let gpus = &self.gpus;
        // A reset takes seconds, so all run at once. One that fails, or never starts, leaves the device's marker.
        thread::scope(|scope| {
            for LockedGpu { gpu, lock } in &self.devices {
                let clear = || gpus.clear(gpu, lock);
                if let Err(error) = thread::Builder::new().spawn_scoped(scope, clear) {
                    tracing::debug!(%error, gpu = gpu.id, "cannot start to clear a GPU");
                }
            }
        });
    }
}
