//! Clears a device's memory, so that no job finds what the last one left.

use std::process::Command;
use std::time::{Duration, Instant};
use std::{io, thread};

use pinfold_config::GpuSettings;
use pinfold_model::{Error, GpuDriver, Result, code};
use pinfold_sandbox::{ToolError, run_tool};
use pinfold_state::LockMode;

use super::locks::DeviceLock;
use super::{Gpu, Gpus};
use crate::allocation_file;

/// How long a dead supervisor's sandbox may take to go.
const TEARDOWN_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Debug, thiserror::Error)]
pub(super) enum ClearError {
    #[error("it cannot be reset alone, and [gpus] has no `clear` command")]
    NoCommand,
    #[error(transparent)]
    SharingLock(io::Error),
    #[error(transparent)]
    Tool(#[from] ToolError),
}

/// The operator's `clear` command, or else the vendor's reset.
pub(super) fn command(settings: &GpuSettings, gpu: &Gpu) -> Result<Command, ClearError> {
    if let Some((program, arguments)) = settings.clear.split_first() {
        let mut command = Command::new(program);
        command.args(arguments);
        command.env("PINFOLD_GPU_ID", &gpu.id);
        command.env("PINFOLD_GPU_DRIVER", gpu.driver.to_string());
        command.env("PINFOLD_GPU_PARENT", gpu.parent.as_deref().unwrap_or_default());
        return Ok(command);
    }
    let reset_name = gpu.reset_name.as_ref().ok_or(ClearError::NoCommand)?;
    let (program, arguments) = match gpu.driver {
        GpuDriver::Cuda => (&settings.nvidia_smi, &["--gpu-reset", "-i"][..]),
        GpuDriver::Rocm => (&settings.amd_smi, &["reset", "--gpureset", "--gpu"][..]),
    };
    let mut command = Command::new(program);
    command.args(arguments).arg(reset_name);
    Ok(command)
}

impl Gpus {
    /// Clears a device and removes its markers. A device that fails is held back.
    #[tracing::instrument(name = "clear_gpu", level = "debug", skip_all, fields(gpu = gpu.id))]
    pub(super) fn clear(&self, gpu: &Gpu, lock: &DeviceLock) -> Result<()> {
        // guard: gpu-is-cleared-after-its-last-sandbox
        self.wait_for_last_sandbox(gpu)?;
        let Err(error) = self.run_clear_command(gpu, lock) else { return self.remove_markers(gpu) };
        // guard: gpu-that-fails-is-held-back
        let failure = Some(error.to_string());
        self.write_marker(gpu, None, failure)?;
        let hint = format!("mend it, then run `pinfold gpu release {}`", gpu.id);
        Err(Error::from_source(code::GPU_FAILED, error, hint)
            .context(format!("cannot clear {}", gpu.id)))
    }

    fn run_clear_command(&self, gpu: &Gpu, lock: &DeviceLock) -> Result<(), ClearError> {
        // guard: gpu-reset-excludes-queries
        let uses_nvidia_smi = gpu.driver == GpuDriver::Cuda && self.settings.clear.is_empty();
        let _smi_lock = uses_nvidia_smi.then(|| self.lock_nvidia_smi(LockMode::Exclusive));
        let mut command = command(&self.settings, gpu)?;
        // The tool gets a copy of the lock, so that if this process dies, the device stays locked until it is done.
        command.stdin(lock.device.file().try_clone().map_err(ClearError::SharingLock)?);
        run_tool(&mut command, self.settings.tool_timeout)?;
        Ok(())
    }

    /// A device's lock goes when its supervisor dies, which is before the job's processes do. The sandbox's
    /// allocation file goes only after them.
    pub(super) fn wait_for_last_sandbox(&self, gpu: &Gpu) -> Result<()> {
        let deadline = Instant::now() + TEARDOWN_TIMEOUT;
        for id in self.markers(gpu).into_iter().filter_map(|marker| marker.sandbox) {
            while allocation_file::exists(&self.jobs_folder, &id) {
                if Instant::now() > deadline {
                    let message = format!("the sandbox {id} had {}, and has not ended", gpu.id);
                    let hint = "look for a process that is stuck in the driver";
                    return Err(Error::new(code::GPU_BUSY, message, hint));
                }
                allocation_file::sweep(&self.jobs_folder);
                thread::sleep(Duration::from_millis(10));
            }
        }
        Ok(())
    }
}
