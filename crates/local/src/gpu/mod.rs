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
        nvidia::discover(settings, &mut found);
        amd::discover(settings, &mut found);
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
}

#[cfg(test)]
fn seeded() -> proptest::test_runner::Config {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(1);
    proptest::test_runner::Config {
        cases: 64,
        rng_seed,
        failure_persistence: None,
        ..Default::default()
    }
}
