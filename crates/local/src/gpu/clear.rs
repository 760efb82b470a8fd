//! Clears a device's memory, so that no job finds what the last one left.

use std::fs::File;
use std::process::Command;
use std::thread;
use std::time::{Duration, Instant};

use pinfold_engine::GpuSettings;
use pinfold_model::{Error, GpuDriver, Result, code};
use pinfold_sandbox::run_tool;

use super::locks::Lock;
use super::{Gpu, Gpus};
use crate::notes;

/// How long a dead supervisor's sandbox may take to go.
const TEARDOWN: Duration = Duration::from_secs(5);

/// The operator's command, or else the vendor's reset.
pub(super) fn command(settings: &GpuSettings, gpu: &Gpu) -> Result<Command, String> {
    let vendor = match gpu.driver {
        GpuDriver::Cuda => (&settings.nvidia_smi, &["--gpu-reset", "-i"][..]),
        GpuDriver::Rocm => (&settings.amd_smi, &["reset", "--gpureset", "--gpu"][..]),
    };
    let mut command;
    if let Some((program, arguments)) = settings.clear.split_first() {
        command = Command::new(program);
        command.args(arguments);
        command.env("PINFOLD_GPU_ID", &gpu.id).env("PINFOLD_GPU_DRIVER", gpu.driver.to_string());
        command.env("PINFOLD_GPU_PARENT", gpu.parent.as_deref().unwrap_or_default());
    } else {
        let unclearable = "it cannot be reset alone, and [gpus] has no `clear` command";
        command = Command::new(vendor.0);
        command.args(vendor.1).arg(gpu.reset_name.as_ref().ok_or(unclearable)?);
    }
    Ok(command)
}

impl Gpus {
    /// A device that fails is held back.
    pub(super) fn clear(&self, gpu: &Gpu, lock: &Lock) -> Result<()> {
        self.outwait_last_sandbox(gpu)?;
        let is_smi = gpu.driver == GpuDriver::Cuda && self.settings.clear.is_empty();
        let _turn = is_smi.then(|| self.smi_turn(File::lock));
        let cleared = command(&self.settings, gpu).and_then(|mut command| {
            // If this process dies, the tool keeps the device locked until it has finished.
            let run = |lock| run_tool(command.stdin(lock), self.settings.tool_timeout);
            lock.file.try_clone().and_then(run).map_err(|cause| cause.to_string())
        });
        let Err(why) = cleared else { return self.remove_marks(gpu) };
        self.write_mark(gpu, None, Some(&why))?;
        let hint = format!("mend it, then run `pinfold gpu release {}`", gpu.id);
        Err(Error::new(code::GPU_FAILED, format!("cannot clear {}: {why}", gpu.id), hint))
    }

    /// A lock goes when its supervisor dies, which is before the job's processes do. A sandbox's
    /// note goes only after them.
    pub(super) fn outwait_last_sandbox(&self, gpu: &Gpu) -> Result<()> {
        let deadline = Instant::now() + TEARDOWN;
        for id in self.marks(gpu).into_iter().filter_map(|(_, mark)| mark.sandbox) {
            while notes::exists(&self.jobs, &id) {
                if Instant::now() > deadline {
                    let message = format!("the sandbox {id} had {}, and has not ended", gpu.id);
                    let hint = "look for a process that is stuck in the driver";
                    return Err(Error::new(code::GPU_BUSY, message, hint));
                }
                notes::sweep(&self.jobs);
                thread::sleep(Duration::from_millis(10));
            }
        }
        Ok(())
    }
}
