//! `pinfold gpu`, which lists GPUs, and releases those that could not be cleared after a job.

use clap::Subcommand;
use pinfold::{Pinfold, Result};
use pinfold_local::GpuInfo;

use super::output;

#[derive(Subcommand)]
#[command(defer = true)]
pub(super) enum GpuCommand {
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

impl GpuCommand {
    pub(super) fn execute(self) -> Result<u8> {
        let pinfold = Pinfold::open_default()?;
        let gpus = pinfold.local().gpus();
        match self {
            Self::Ls { json } => {
                let (listed, problems) = gpus.list()?;
                for problem in &problems {
                    output::warning(problem);
                }
                let heading = ["ID", "MODEL", "MEMORY", "DRIVER", "CAPABILITY", "STATE", "DETAIL"];
                output::listing(json, heading, &listed, row)?;
            }
            Self::Release { ids, force } => {
                for id in &ids {
                    gpus.release(id, force)?;
                }
            }
        }
        Ok(0)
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
