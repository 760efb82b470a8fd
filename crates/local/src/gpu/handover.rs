//! Passes the devices that a session's creator has chosen to its supervisor, which is another process.
//!
//! The creator swaps its locks for reservations, which keep other jobs from choosing the same devices. The
//! supervisor then takes the locks for itself.

use std::path::PathBuf;
use std::time::Duration;

use pinfold_config::GpuSettings;
use pinfold_model::{Error, GpuDriver, Result, code};
use pinfold_sandbox::Ids;
use pinfold_state::{FileLock, State};
use serde::{Deserialize, Serialize};

use super::claim::LockedGpu;
use super::{Gpu, GpuGrant, Gpus};

/// The creator keeps this until the supervisor has started.
pub(crate) struct GpuReservation {
    choice: GpuChoice,
    _locks: Vec<FileLock>,
}

/// The chosen devices, with the settings that are needed to clear them.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct GpuChoice {
    devices: Vec<ChosenGpu>,
    clear_command: Vec<String>,
    nvidia_smi: PathBuf,
    amd_smi: PathBuf,
    tool_timeout: Duration,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
struct ChosenGpu {
    id: String,
    is_nvidia: bool,
    parent: Option<String>,
    reset_name: Option<String>,
}

impl GpuGrant {
    pub(crate) fn reserve(mut self) -> Result<GpuReservation> {
        let table = self.gpus.lock_table()?;
        let mut locks = Vec::new();
        let mut devices = Vec::new();
        for LockedGpu { gpu, lock } in self.devices.drain(..) {
            locks.push(table.reserve(&gpu)?.ok_or_else(|| taken_error(&gpu.id))?);
            drop(lock);
            devices.push(ChosenGpu {
                is_nvidia: gpu.driver == GpuDriver::Cuda,
                id: gpu.id,
                parent: gpu.parent,
                reset_name: gpu.reset_name,
            });
        }
        let settings = &self.gpus.settings;
        let choice = GpuChoice {
            devices,
            clear_command: settings.clear.clone(),
            nvidia_smi: settings.nvidia_smi.clone(),
            amd_smi: settings.amd_smi.clone(),
            tool_timeout: settings.tool_timeout,
        };
        Ok(GpuReservation { choice, _locks: locks })
    }
}

impl GpuReservation {
    pub(crate) fn choice(&self) -> GpuChoice {
        self.choice.clone()
    }
}

impl GpuChoice {
    /// Locks the reserved devices. The grant has no edits, since the creator's plan already holds them.
    pub(crate) fn claim(&self, state: &State, ids: Ids, jobs_folder: PathBuf) -> Result<GpuGrant> {
        let settings = GpuSettings {
            clear: self.clear_command.clone(),
            nvidia_smi: self.nvidia_smi.clone(),
            amd_smi: self.amd_smi.clone(),
            tool_timeout: self.tool_timeout,
            ..GpuSettings::default()
        };
        let gpus = Gpus::new(&settings, state, ids, jobs_folder);
        let table = gpus.lock_table()?;
        let mut devices = Vec::new();
        for chosen in &self.devices {
            let driver = if chosen.is_nvidia { GpuDriver::Cuda } else { GpuDriver::Rocm };
            let gpu = Gpu {
                parent: chosen.parent.clone(),
                reset_name: chosen.reset_name.clone(),
                ..Gpu::new(&chosen.id, driver, "", 0)
            };
            let lock = table.try_lock_reserved(&gpu)?.ok_or_else(|| taken_error(&gpu.id))?;
            devices.push(LockedGpu { gpu, lock });
        }
        drop(table);
        // If the creator has died, its reservations have gone, and another job may have had a device since.
        for device in &devices {
            gpus.clear_if_dirty(device)?;
        }
        Ok(GpuGrant::new(gpus, devices))
    }
}

fn taken_error(id: &str) -> Error {
    Error::new(code::GPU_BUSY, format!("another sandbox has just taken {id}"), "try again")
}

#[cfg(test)]
mod tests {
    use super::super::GpuCandidates;
    use super::super::device::Inventory;
    use super::super::requirement::GpuRequirement;
    use super::*;

    #[test]
    fn no_other_job_gets_a_device_while_it_is_handed_over() {
        let home = tempfile::tempdir().unwrap();
        let state = State::open(home.path()).unwrap();
        let jobs_folder = state.folder("jobs").unwrap();
        let cleared = home.path().join("cleared");
        let clear = vec!["touch".into(), cleared.display().to_string()];
        let settings = GpuSettings { clear, ..GpuSettings::default() };
        let gpus = Gpus::new(&settings, &state, Ids::Caller, jobs_folder.clone());
        let candidates = GpuCandidates {
            requirement: GpuRequirement::new(1, None).unwrap(),
            inventory: Inventory {
                gpus: vec![Gpu::new("GPU-a", GpuDriver::Cuda, "A", 1)],
                problems: Vec::new(),
            },
        };
        let assert_busy =
            || assert_eq!(gpus.claim(&candidates).err().unwrap().code, code::GPU_BUSY);

        let reservation = gpus.claim(&candidates).unwrap().reserve().unwrap();
        assert_busy();
        let sent = serde_json::to_string(&reservation.choice()).unwrap();
        let choice: GpuChoice = serde_json::from_str(&sent).unwrap();
        let grant = choice.claim(&state, Ids::Caller, jobs_folder).unwrap().hand_to("id").unwrap();
        drop(reservation);
        assert_busy();

        drop(grant);
        assert!(cleared.exists());
        gpus.claim(&candidates).unwrap();
    }
}
