//! GPUs: finding them, giving each to one sandbox at a time, and clearing it afterwards.
//!
//! Nothing here runs for a job that asks for none.

mod amd;
mod cdi;
mod claim;
mod clear;
mod device;
mod edits;
mod locks;
mod nvidia;
mod operator;
mod place;
mod smi;
mod wanted;

use std::fs::File;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use pinfold_engine::{GpuSettings, Request, State};
use pinfold_model::{Error, Result, code};
use pinfold_sandbox::{Ids, Runtime};

pub(crate) use self::claim::Grant;
pub use self::device::Gpu;
use self::device::Inventory;
pub(crate) use self::edits::Fittings;
pub use self::locks::GpuState;
pub use self::operator::GpuInfo;
use self::wanted::Wanted;

#[derive(Clone)]
pub struct Gpus {
    settings: Arc<GpuSettings>,
    state: State,
    ids: Ids,
    /// The folder of [notes](crate::notes).
    jobs: PathBuf,
}

/// A job's request, and a machine that could meet it.
pub(crate) struct Candidates {
    wanted: Wanted,
    found: Inventory,
}

impl Gpus {
    pub(crate) fn new(settings: &GpuSettings, state: &State, ids: Ids, jobs: PathBuf) -> Self {
        Self { settings: Arc::new(settings.clone()), state: state.clone(), ids, jobs }
    }

    /// `None` if the job wants no GPU. Refuses one that would get none even on an idle machine.
    pub(crate) fn candidates(
        &self,
        request: &Request,
        runtime: Runtime,
    ) -> Result<Option<Candidates>> {
        if request.limits.gpus == 0 {
            return Ok(None);
        }
        if runtime != Runtime::Builtin {
            let message = format!("Pinfold cannot give a GPU to a job under {}", runtime.name());
            return Err(Error::new(code::UNSUPPORTED, message, "leave out --runtime"));
        }
        let wanted = Wanted::new(request.limits.gpus, request.job.gpu_request())?;
        let found = self.discover();
        if !wanted.is_met_by(found.gpus.iter()) {
            return Err(wanted.refusal(&self.survey(&found)?, &found.problems));
        }
        Ok(Some(Candidates { wanted, found }))
    }

    fn discover(&self) -> Inventory {
        let (mut found, settings) = (Inventory::default(), &*self.settings);
        let turn = self.smi_turn(File::lock_shared);
        nvidia::discover(settings, &mut found);
        drop(turn);
        amd::discover(settings, &mut found);
        let is_unknown =
            |id: &&String| !found.gpus.is_empty() && found.gpus.iter().all(|gpu| gpu.id != **id);
        for id in settings.exclude.iter().filter(is_unknown) {
            found
                .problems
                .push(format!("`exclude` under [gpus] has {id:?}, which is no device's id"));
        }
        for gpu in &mut found.gpus {
            let fit = || {
                if gpu.family().any(|id| settings.exclude.iter().any(|own| own == id)) {
                    return Err("config.toml excludes it".to_owned());
                }
                if self.ids == Ids::Caller && settings.clear.is_empty() {
                    return Err("a reset needs root, and [gpus] has no `clear` command".to_owned());
                }
                clear::command(settings, gpu)?;
                Fittings::new(&gpu.edits, self.ids, settings.tool_timeout).map(drop)
            };
            gpu.obstacle = gpu.obstacle.clone().or_else(|| fit().err());
        }
        found
    }

    /// A reset fails while any other `nvidia-smi` runs, so queries share this lock and a reset has it alone.
    fn smi_turn(&self, lock: fn(&File) -> io::Result<()>) -> Option<File> {
        let file = File::create(self.state.folder("gpus").ok()?.join("smi")).ok()?;
        lock(&file).ok().map(|()| file)
    }
}
