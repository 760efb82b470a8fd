//! `pinfold mount`, which serves the `/containers` file tree until it is unmounted or signalled.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use clap::Args;
use pinfold::{Error, Pinfold, Result};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use super::platform::is_signal_ignored;

const POLL_INTERVAL: Duration = Duration::from_millis(100);
/// How often to clean up after Pinfold processes that were killed.
const SWEEP_INTERVAL: Duration = Duration::from_secs(60);

#[derive(Args)]
pub(super) struct MountCommand {
    /// An empty folder
    dir: PathBuf,
    /// Whose tree it is; without one, it has all of the operator's powers
    #[arg(long, value_name = "NAME")]
    agent: Option<String>,
    /// Give the files to the user with this id [default: yours]
    #[arg(long, value_name = "UID")]
    owner: Option<u32>,
}

impl MountCommand {
    pub(super) fn execute(self) -> Result<u8> {
        super::prepare_process();
        let pinfold = Pinfold::open_default()?;
        let tree = pinfold.containers(self.agent.as_deref())?;

        let is_signalled = Arc::new(AtomicBool::new(false));
        for signal in [SIGHUP, SIGINT, SIGTERM] {
            // `nohup` and a shell's background jobs ignore some signals, which must stay ignored.
            if signal == SIGTERM || !is_signal_ignored(signal) {
                signal_hook::flag::register(signal, is_signalled.clone())
                    .map_err(|error| Error::io("watch for signals to", &self.dir, error))?;
            }
        }

        let mounted = tree.mount(&self.dir, self.owner)?;
        let mut last_sweep = Instant::now();
        while mounted.is_mounted() && !is_signalled.load(Relaxed) {
            thread::sleep(POLL_INTERVAL);
            if last_sweep.elapsed() > SWEEP_INTERVAL {
                pinfold.sweep();
                last_sweep = Instant::now();
            }
        }
        drop(mounted);
        tree.close();
        Ok(0)
    }
}
