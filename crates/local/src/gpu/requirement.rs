//! Matches devices to a request, and explains a refusal.

use std::fmt;

use pinfold_model::{ComputeCap, Error, GpuDriver, GpuRequest, Result, code};

use super::{Gpu, GpuInfo, GpuState};

pub(super) struct GpuRequirement {
    pub(super) count: usize,
    min_vram_mib: u64,
    driver: Option<GpuDriver>,
    compute_cap: Option<ComputeCap>,
}

impl GpuRequirement {
    /// `request` is `None` if only the job's resource class asks for GPUs.
    pub(super) fn new(count: u64, request: Option<&GpuRequest>) -> Result<Self> {
        let (driver, compute_cap) = request.map_or(Ok((None, None)), GpuRequest::terms)?;
        let min_vram_mib = request.map_or(0, |request| request.min_vram_mib);
        Ok(Self { count: count as usize, min_vram_mib, driver, compute_cap })
    }

    /// The first devices that fit and share a driver, if there are enough of them.
    pub(super) fn pick<'a>(
        &self,
        gpus: impl Iterator<Item = &'a Gpu> + Clone,
    ) -> Option<Vec<&'a Gpu>> {
        [GpuDriver::Cuda, GpuDriver::Rocm].into_iter().find_map(|driver| {
            let fitting = gpus.clone().filter(|gpu| gpu.driver == driver && self.fits(gpu));
            let picked: Vec<_> = fitting.take(self.count).collect();
            (picked.len() == self.count).then_some(picked)
        })
    }

    pub(super) fn is_met_by<'a>(&self, gpus: impl Iterator<Item = &'a Gpu> + Clone) -> bool {
        self.pick(gpus).is_some()
    }

    fn fits(&self, gpu: &Gpu) -> bool {
        gpu.obstacle.is_none()
            && gpu.vram_mib >= self.min_vram_mib
            && gpu.compute_cap >= self.compute_cap
            && self.driver.is_none_or(|driver| driver == gpu.driver)
    }

    /// The error for a job that cannot have what it needs. It lists every device, with its state.
    pub(super) fn refusal(&self, all: &[GpuInfo], problems: &[String]) -> Error {
        let mut found: Vec<_> = all.iter().map(GpuInfo::to_string).collect();
        if found.is_empty() {
            found.push("no GPU".to_owned());
        }
        found.extend_from_slice(problems);
        let message = format!("the job needs {self}, and this machine has {}", found.join("; "));
        let in_service = all.iter().filter(|info| info.state != GpuState::HeldBack);
        let (code, hint) = if self.is_met_by(in_service.map(|info| &info.gpu)) {
            (code::GPU_BUSY, "wait, or stop a session that holds one")
        } else if self.is_met_by(all.iter().map(|info| &info.gpu)) {
            (code::GPU_UNAVAILABLE, "mend the device, then run `pinfold gpu release ID`")
        } else {
            (code::GPU_UNAVAILABLE, "ask for less, or see `pinfold gpu ls` and docs/gpus.md")
        };
        Error::new(code, message, hint)
    }
}

impl fmt::Display for GpuRequirement {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let driver = self.driver.map(|driver| format!("{driver} ")).unwrap_or_default();
        write!(f, "{} {driver}GPU{}", self.count, if self.count == 1 { "" } else { "s" })?;
        if self.count > 1 && self.driver.is_none() {
            f.write_str(" of one vendor")?;
        }
        if self.min_vram_mib > 0 {
            write!(f, " with at least {} MiB", self.min_vram_mib)?;
        }
        if let Some(minimum) = self.compute_cap {
            write!(f, " at compute capability {minimum} or above")?;
        }
        Ok(())
    }
}
