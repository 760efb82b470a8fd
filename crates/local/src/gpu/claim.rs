//! Takes devices for one sandbox, and gives them back clean.

use std::thread;

use pinfold_model::{Error, Result, code};

use super::cdi::Edits;
use super::locks::Lock;
use super::{Candidates, Fittings, Gpu, GpuState, Gpus};

/// Dropping it clears the devices, if a sandbox has had them, and frees them.
pub(crate) struct Grant {
    gpus: Gpus,
    held: Vec<(Gpu, Lock)>,
    used: bool,
}

impl Gpus {
    pub(crate) fn claim(&self, candidates: &Candidates) -> Result<Grant> {
        let mut passed_over = Vec::new();
        loop {
            let held = self.lock_enough(candidates, &passed_over)?;
            let failed = held.iter().find(|(gpu, lock)| {
                let left_by_a_crash = !self.marks(gpu).is_empty();
                left_by_a_crash && self.clear(gpu, lock).is_err()
            });
            match failed {
                Some((gpu, _)) => passed_over.push(gpu.id.clone()),
                None => return Ok(Grant { gpus: self.clone(), held, used: false }),
            }
        }
    }

    fn lock_enough(&self, all: &Candidates, passed_over: &[String]) -> Result<Vec<(Gpu, Lock)>> {
        let (Candidates { wanted, found }, turn) = (all, self.turn()?);
        let infos = self.survey_in(&turn, found)?;
        let mut idle: Vec<_> = infos.iter().collect();
        idle.retain(|info| matches!(info.state, GpuState::Free | GpuState::Uncleared));
        idle.retain(|info| !passed_over.contains(&info.gpu.id));
        // The smallest that will do leaves the larger ones for the jobs that need them.
        idle.sort_by_key(|info| info.gpu.vram_mib);
        let refusal = || wanted.refusal(&infos, &found.problems);
        let chosen = wanted.pick(idle.iter().map(|info| &info.gpu)).ok_or_else(refusal)?;
        let lock = |gpu: &Gpu| Ok((gpu.clone(), turn.try_lock(gpu)?.ok_or_else(refusal)?));
        chosen.into_iter().map(lock).collect()
    }
}

impl Grant {
    pub(crate) fn fittings(&self) -> Result<Fittings> {
        let edits = self.held.iter().fold(Edits::default(), |all, (gpu, _)| all.and(&gpu.edits));
        Fittings::new(&edits, self.gpus.ids, self.gpus.settings.tool_timeout)
            .map_err(|why| Error::new(code::GPU_UNAVAILABLE, why, "see `pinfold gpu ls`"))
    }

    /// Call this before the sandbox is launched.
    pub(crate) fn hand_to(mut self, sandbox: &str) -> Result<Self> {
        self.held.iter().try_for_each(|(gpu, _)| self.gpus.write_mark(gpu, Some(sandbox), None))?;
        self.used = true;
        Ok(self)
    }
}

impl Drop for Grant {
    fn drop(&mut self) {
        let gpus = &self.gpus;
        // A reset takes seconds. One that fails, or never starts, leaves the device's mark.
        thread::scope(|scope| {
            for (gpu, lock) in self.held.iter().filter(|_| self.used) {
                let _ = thread::Builder::new().spawn_scoped(scope, || gpus.clear(gpu, lock));
            }
        });
    }
}
