//! `pinfold gpu`

use clap::Subcommand;
use pinfold::{Pinfold, Result};
use pinfold_local::GpuInfo;

use super::output;

#[derive(Subcommand)]
#[command(defer = true)]
pub(super) enum Gpu {
    /// List this machine's GPUs, and say which are free
    Ls {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Clear GPUs that are held back, and let jobs have them again
    Release {
        #[arg(required = true)]
        ids: Vec<String>,
        /// Do not clear them: you have done so yourself
        #[arg(long)]
        force: bool,
    },
}

impl Gpu {
    pub(super) fn execute(self) -> Result<u8> {
        let pinfold = Pinfold::open_default()?;
        let gpus = pinfold.local().gpus();
        match self {
            Self::Ls { json } => {
                let (all, problems) = gpus.list()?;
                problems.iter().for_each(|problem| output::warning(problem));
                let heading = ["ID", "MODEL", "MEMORY", "DRIVER", "CAPABILITY", "STATE", "DETAIL"];
                output::listing(json, heading, &all, row)
            }
            Self::Release { ids, force } => ids.iter().try_for_each(|id| gpus.release(id, force)),
        }
        .map(|()| 0)
    }
}

fn row(GpuInfo { gpu, state, reason, sandbox }: &GpuInfo) -> [String; 7] {
    [
        gpu.id.clone(),
        gpu.model.clone(),
        format!("{} MiB", gpu.vram_mib),
        gpu.driver.to_string(),
        gpu.compute_cap.map_or("-".into(), String::from),
        state.to_string(),
        reason.clone().or(sandbox.clone()).unwrap_or_default(),
    ]
}
