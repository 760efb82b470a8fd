//! What the operator sees of the devices, and can do about one that is held back.

use std::fmt;

use pinfold_model::{Error, Result, code};
use pinfold_sandbox::Obstacle;
use serde::Serialize;

use super::locks::LockTable;
use super::{Gpu, GpuState, Gpus, Inventory};

/// One line of `pinfold gpu ls`.
#[derive(Debug, Clone, Serialize)]
pub struct GpuInfo {
    #[serde(flatten)]
    pub gpu: Gpu,
    pub state: GpuState,
    /// Why it is held back or unusable.
    pub reason: Option<String>,
    /// The job or session that has it. No refusal names it, since it may be another agent's.
    pub sandbox: Option<String>,
}

impl Gpus {
    /// Every device, and whatever went wrong in looking for them.
    pub fn list(&self) -> Result<(Vec<GpuInfo>, Vec<String>)> {
        let inventory = self.discover();
        Ok((self.describe_all(&self.lock_table()?, &inventory)?, inventory.problems))
    }

    /// Clears a device and puts it back in service. `force` takes the operator's word that it is clean.
    pub fn release(&self, id: &str, force: bool) -> Result<()> {
        let inventory = self.discover();
        let gpu = inventory.gpus.iter().find(|gpu| gpu.id == id).ok_or_else(|| {
            let message = format!("this machine has no GPU {id:?}");
            Error::new(code::GPU_UNAVAILABLE, message, "take its id from `pinfold gpu ls`")
        })?;
        let lock = self.lock_table()?.try_lock(gpu)?.ok_or_else(|| {
            Error::new(code::GPU_BUSY, format!("{id} is in use"), "wait, or stop its sandbox")
        })?;
        // A device with no marker is not reset, since it may be at work for something other than Pinfold.
        if force || !self.is_dirty(gpu) {
            self.wait_for_last_sandbox(gpu)?;
            return self.remove_markers(gpu);
        }
        self.clear(gpu, &lock)
    }

    /// For `pinfold doctor`: a summary, and anything that needs the operator.
    pub(crate) fn diagnose(&self) -> (String, Option<Obstacle>) {
        let (infos, mut problems) = match self.list() {
            Ok(listed) => listed,
            Err(error) => (Vec::new(), vec![error.message]),
        };
        let in_state = |state| infos.iter().filter(move |info| info.state == state);
        let usable = infos.len() - in_state(GpuState::Unusable).count();
        problems.extend(in_state(GpuState::HeldBack).map(GpuInfo::to_string));
        if usable == 0 {
            problems.extend(in_state(GpuState::Unusable).map(GpuInfo::to_string));
        }
        let summary = match infos.len() {
            0 => "none found".to_owned(),
            count => format!("{usable} usable, of {count} found"),
        };
        let cure = "see `pinfold gpu ls`; `pinfold gpu release ID` frees one that is held back";
        (summary, (!problems.is_empty()).then(|| Obstacle::new(problems.join("; "), cure)))
    }

    pub(super) fn describe_all(
        &self,
        table: &LockTable,
        inventory: &Inventory,
    ) -> Result<Vec<GpuInfo>> {
        inventory.gpus.iter().map(|gpu| self.describe(table, gpu)).collect()
    }

    fn describe(&self, table: &LockTable, gpu: &Gpu) -> Result<GpuInfo> {
        let is_busy = table.try_lock(gpu)?.is_none();
        let marker = self.marker(&gpu.id).unwrap_or_default();
        let dirty_parent = gpu.parent.as_ref().filter(|parent| self.marker(parent).is_some());
        let (state, reason) = if gpu.obstacle.is_some() {
            (GpuState::Unusable, gpu.obstacle.clone())
        } else if is_busy {
            (GpuState::Busy, None)
        } else if marker.failure.is_some() {
            (GpuState::HeldBack, marker.failure)
        } else if let Some(parent) = dirty_parent {
            (GpuState::HeldBack, Some(format!("{parent} has not been cleared")))
        } else if self.is_dirty(gpu) {
            (GpuState::Uncleared, None)
        } else {
            (GpuState::Free, None)
        };
        let sandbox = if is_busy { marker.sandbox } else { None };
        Ok(GpuInfo { gpu: gpu.clone(), state, reason, sandbox })
    }
}

impl fmt::Display for GpuState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Free => "free",
            Self::Busy => "busy",
            Self::Uncleared => "uncleared",
            Self::HeldBack => "held-back",
            Self::Unusable => "unusable",
        })
    }
}

impl fmt::Display for GpuInfo {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}, {}", self.gpu, self.state)?;
        if let Some(reason) = &self.reason {
            write!(f, ": {reason}")?;
        }
        Ok(())
    }
}
