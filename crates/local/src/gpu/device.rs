//! A GPU, as discovery describes it.

use std::fmt;

use pinfold_model::{ComputeCap, GpuDriver};
use serde::Serialize;

use super::cdi::Edits;

/// A whole device, or a MIG slice of one.
#[derive(Debug, Clone, Serialize)]
pub struct Gpu {
    /// It holds no slash, so it can name a file.
    pub id: String,
    pub driver: GpuDriver,
    pub model: String,
    pub vram_mib: u64,
    pub compute_cap: Option<ComputeCap>,
    /// The id of the device that it is a slice of.
    pub parent: Option<String>,
    /// What the vendor's tool calls it. `None` if a reset would reach other devices too.
    #[serde(skip)]
    pub(super) reset_name: Option<String>,
    #[serde(skip)]
    pub(super) edits: Edits,
    /// Why no job can have it.
    #[serde(skip)]
    pub(super) obstacle: Option<String>,
}

/// All that discovery found.
#[derive(Default)]
pub(super) struct Inventory {
    pub(super) gpus: Vec<Gpu>,
    /// Failures that may have hidden a device.
    pub(super) problems: Vec<String>,
}

impl Gpu {
    pub(super) fn new(id: &str, driver: GpuDriver, model: &str, vram_mib: u64) -> Self {
        Self {
            id: id.to_owned(),
            driver,
            model: model.to_owned(),
            vram_mib,
            compute_cap: None,
            parent: None,
            reset_name: None,
            edits: Edits::default(),
            obstacle: None,
        }
    }

    pub(super) fn id_and_parent(&self) -> impl Iterator<Item = &str> {
        [&*self.id].into_iter().chain(self.parent.as_deref())
    }

    /// The id of the whole device.
    pub(super) fn card(&self) -> &str {
        self.parent.as_deref().unwrap_or(&self.id)
    }
}

impl fmt::Display for Gpu {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} ({}, {} MiB, {}", self.id, self.model, self.vram_mib, self.driver)?;
        if let Some(version) = self.compute_cap {
            write!(f, " {version}")?;
        }
        f.write_str(")")
    }
}
