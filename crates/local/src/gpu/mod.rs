//! GPUs: finding them, giving each to one sandbox at a time, and clearing it afterwards.
//!
//! Nothing here runs for a job that asks for none.

mod amd;
mod cdi;
mod claim;
mod clear;
mod device;
mod edits;
mod handover;
mod locks;
mod nvidia;
mod operator;
mod place;
mod requirement;
mod smi;

use std::path::PathBuf;
use std::sync::Arc;

use pinfold_config::GpuSettings;
use pinfold_engine::ProviderRequest;
use pinfold_model::{Error, Result, code};
use pinfold_sandbox::{Ids, Runtime};
use pinfold_state::{LockMode, State};

pub(crate) use self::claim::GpuGrant;
pub use self::device::Gpu;
use self::device::Inventory;
pub(crate) use self::edits::GpuEdits;
pub(crate) use self::handover::{GpuChoice, GpuReservation};
pub use self::locks::GpuState;
pub use self::operator::GpuInfo;
use self::requirement::GpuRequirement;

/// This machine's GPUs.
#[derive(Clone)]
pub struct Gpus {
    settings: Arc<GpuSettings>,
    state: State,
    ids: Ids,
    /// The folder of [allocation files](crate::allocation_file).
    jobs_folder: PathBuf,
}

/// What a job needs, and the devices of a machine that could meet that need.
pub(crate) struct GpuCandidates {
    requirement: GpuRequirement,
    inventory: Inventory,
}

impl Gpus {
    pub(crate) fn new(
        settings: &GpuSettings,
        state: &State,
        ids: Ids,
        jobs_folder: PathBuf,
    ) -> Self {
        Self { settings: Arc::new(settings.clone()), state: state.clone(), ids, jobs_folder }
    }

    /// Gives `None` if the job wants no GPU. Refuses a job that would get none even on an idle machine.
    pub(crate) fn candidates(
        &self,
        request: &ProviderRequest,
        runtime: Runtime,
    ) -> Result<Option<GpuCandidates>> {
        if request.limits.gpus == 0 {
            return Ok(None);
        }
        if runtime != Runtime::Builtin {
            let message = format!("Pinfold cannot give a GPU to a job under {}", runtime.name());
            return Err(Error::new(code::UNSUPPORTED, message, "leave out --runtime"));
        }
        let requirement = GpuRequirement::new(request.limits.gpus, request.job.gpu_request())?;
        let inventory = self.discover();
        if !requirement.is_met_by(inventory.gpus.iter()) {
            let infos = self.describe_all(&self.lock_table()?, &inventory)?;
            return Err(requirement.refusal(&infos, &inventory.problems));
        }
        Ok(Some(GpuCandidates { requirement, inventory }))
    }

    #[tracing::instrument(name = "discover_gpus", level = "debug", skip_all)]
    fn discover(&self) -> Inventory {
        let mut inventory = Inventory::default();
        let smi_lock = self.lock_nvidia_smi(LockMode::Shared);
        nvidia::discover(&self.settings, &mut inventory);
        drop(smi_lock);
        amd::discover(&self.settings, &mut inventory);

        for id in &self.settings.exclude {
            if !inventory.gpus.is_empty() && inventory.gpus.iter().all(|gpu| gpu.id != *id) {
                let problem = format!("`exclude` under [gpus] has {id:?}, which is no device's id");
                inventory.problems.push(problem);
            }
        }
        for gpu in &mut inventory.gpus {
            if gpu.obstacle.is_none() {
                gpu.obstacle = self.obstacle(gpu);
            }
        }
        inventory
    }

    /// Why the settings, or a lack of root, keep every job from having this device. `pinfold gpu ls` shows it.
    fn obstacle(&self, gpu: &Gpu) -> Option<String> {
        let settings = &self.settings;
        if gpu.id_and_parent().any(|id| settings.exclude.iter().any(|excluded| excluded == id)) {
            return Some("config.toml excludes it".to_owned());
        }
        if self.ids == Ids::Caller && settings.clear.is_empty() {
            return Some("a reset needs root, and [gpus] has no `clear` command".to_owned());
        }
        if let Err(error) = clear::command(settings, gpu) {
            return Some(error.to_string());
        }
        let edits = GpuEdits::new(&gpu.edits, self.ids, settings.tool_timeout);
        edits.err().map(|error| error.to_string())
    }
}
