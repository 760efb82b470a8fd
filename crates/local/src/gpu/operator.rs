//! What the operator sees of the devices, and can do about one that is held back.

use std::fmt;

use pinfold_model::{Error, Result, code};
use pinfold_sandbox::Obstacle;
use serde::Serialize;

use super::locks::Turn;
use super::{Gpu, GpuState, Gpus, Inventory};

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
        let found = self.discover();
        Ok((self.survey(&found)?, found.problems))
    }

    /// Clears a device and puts it back in service. `force` takes the operator's word that it is clean.
    pub fn release(&self, id: &str, force: bool) -> Result<()> {
        let found = self.discover();
        let gpu = found.gpus.iter().find(|gpu| gpu.id == id).ok_or_else(|| {
            let message = format!("this machine has no GPU {id:?}");
            Error::new(code::GPU_UNAVAILABLE, message, "take its id from `pinfold gpu ls`")
        })?;
        let lock = self.turn()?.try_lock(gpu)?.ok_or_else(|| {
            Error::new(code::GPU_BUSY, format!("{id} is in use"), "wait, or stop its sandbox")
        })?;
        // A device with no mark may be at work for something other than Pinfold.
        if force || self.marks(gpu).is_empty() {
            return self.outwait_last_sandbox(gpu).and_then(|()| self.remove_marks(gpu));
        }
        self.clear(gpu, &lock)
    }

    /// For `pinfold doctor`: a summary, and anything that needs the operator.
    pub(crate) fn diagnose(&self) -> (String, Option<Obstacle>) {
        let (all, mut faults) = self.list().unwrap_or_else(|error| (vec![], vec![error.message]));
        let in_state = |state| all.iter().filter(move |info| info.state == state);
        let usable = all.len() - in_state(GpuState::Unusable).count();
        faults.extend(in_state(GpuState::HeldBack).map(GpuInfo::to_string));
        faults.extend(in_state(GpuState::Unusable).filter(|_| usable == 0).map(GpuInfo::to_string));
        let cure = "see `pinfold gpu ls`; `pinfold gpu release ID` frees one that is held back";
        let summary = match all.len() {
            0 => "none found".to_owned(),
            found => format!("{usable} usable, of {found} found"),
        };
        (summary, (!faults.is_empty()).then(|| Obstacle::new(faults.join("; "), cure)))
    }

    pub(super) fn survey(&self, found: &Inventory) -> Result<Vec<GpuInfo>> {
        self.survey_in(&self.turn()?, found)
    }

    pub(super) fn survey_in(&self, turn: &Turn, found: &Inventory) -> Result<Vec<GpuInfo>> {
        let info = |gpu: &Gpu| {
            let lock = turn.try_lock(gpu)?;
            let mark = self.mark(&gpu.id);
            let marked_parent = gpu.parent.as_ref().filter(|parent| self.mark(parent).is_some());
            let failure = mark.as_ref().and_then(|mark| mark.failure.clone());
            let failure = failure.or(marked_parent.map(|id| format!("{id} has not been cleared")));
            let (state, reason) = match (&gpu.obstacle, &lock, failure) {
                (Some(why), ..) => (GpuState::Unusable, Some(why.clone())),
                (_, None, _) => (GpuState::Busy, None),
                (.., Some(why)) => (GpuState::HeldBack, Some(why)),
                _ if self.marks(gpu).is_empty() => (GpuState::Free, None),
                _ => (GpuState::Uncleared, None),
            };
            let sandbox = mark.and_then(|mark| mark.sandbox).filter(|_| lock.is_none());
            Ok(GpuInfo { gpu: gpu.clone(), state, reason, sandbox })
        };
        found.gpus.iter().map(info).collect()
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
        self.reason.as_ref().map_or(Ok(()), |why| write!(f, ": {why}"))
    }
}
