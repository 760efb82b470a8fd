//! `pinfold mount`

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use clap::Args;
use pinfold::{Error, Pinfold, Result};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

const SWEEP_INTERVAL: Duration = Duration::from_secs(60);

use super::platform::is_signal_ignored;

#[derive(Args)]
pub(super) struct Mount {
    /// An empty folder
    dir: PathBuf,
    /// Whose tree it is; without one, it has all of the operator's powers
    #[arg(long, value_name = "NAME")]
    agent: Option<String>,
    /// Give the files to the user with this id [default: yours]
    #[arg(long, value_name = "UID")]
    owner: Option<u32>,
}

impl Mount {
    pub(super) fn execute(self) -> Result<u8> {
        super::prepare_process();
        let pinfold = Pinfold::open_default()?;
        let (tree, told) =
            (pinfold.containers(self.agent.as_deref())?, Arc::new(AtomicBool::new(false)));
        for signal in [SIGHUP, SIGINT, SIGTERM]
            .into_iter()
            .filter(|own| *own == SIGTERM || !is_signal_ignored(*own))
        {
            signal_hook::flag::register(signal, told.clone())
                .map_err(|error| Error::io("watch for signals to", &self.dir, error))?;
        }
        let (mounted, mut swept) = (tree.mount(&self.dir, self.owner)?, Instant::now());
        while mounted.is_mounted() && !told.load(Relaxed) {
            thread::sleep(Duration::from_millis(100));
            if swept.elapsed() > SWEEP_INTERVAL {
                pinfold.sweep();
                swept = Instant::now();
            }
        }
        drop(mounted);
        tree.close();
        Ok(0)
    }
}
