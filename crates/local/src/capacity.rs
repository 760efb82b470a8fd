//! Keeps the sandboxes of every Pinfold process on one state folder within what the machine offers.
//!
//! Each sandbox's share is in its [allocation file](crate::allocation_file), so the share is free again the moment
//! that its supervisor dies, and there is no total to get out of step.

use std::path::{Path, PathBuf};
use std::{fmt, thread};

use pinfold_config::CapacitySettings;
use pinfold_model::units::{MIB, format_size};
use pinfold_model::{Error, Result, code};
use pinfold_state::{FileLock, LockMode};
use serde::{Deserialize, Serialize};

use crate::allocation_file;

/// An amount of each resource that sandboxes compete for.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct ResourceShare {
    pub(crate) cpu_millicores: u64,
    pub(crate) memory_mib: u64,
    pub(crate) disk_mib: u64,
}

/// The `[capacity]` settings. A size that is `None` is measured.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Capacity {
    overcommit: bool,
    cpu_millicores: Option<u64>,
    memory_bytes: Option<u64>,
    disk_bytes: Option<u64>,
    /// The folder of allocation files.
    jobs_folder: PathBuf,
}

impl Capacity {
    pub(crate) fn new(settings: &CapacitySettings, jobs_folder: &Path) -> Self {
        Self {
            overcommit: settings.overcommit.unwrap_or(true),
            cpu_millicores: settings.cpu_millicores,
            memory_bytes: settings.memory_bytes,
            disk_bytes: settings.disk_bytes,
            jobs_folder: jobs_folder.to_owned(),
        }
    }

    /// Refuses a sandbox that would not fit even on an empty machine.
    pub(crate) fn check_alone(&self, share: ResourceShare) -> Result<()> {
        check_fits(share, ResourceShare::default(), self.total())
    }

    /// Calls `write_allocation_file` if there is room, before anyone else can take that room.
    pub(crate) fn reserve<T>(
        &self,
        share: ResourceShare,
        write_allocation_file: impl FnOnce() -> Result<T>,
    ) -> Result<T> {
        if self.overcommit {
            return write_allocation_file();
        }
        let _lock = FileLock::acquire(
            &self.jobs_folder,
            LockMode::Exclusive,
            "another sandbox that is reserving capacity",
            FileLock::SHORT_TIMEOUT,
        )?;
        // guard: capacity-is-not-exceeded
        check_fits(share, self.taken(), self.total())?;
        write_allocation_file()
    }

    /// A line for `pinfold doctor`.
    pub(crate) fn describe(&self) -> String {
        if self.overcommit {
            format!("sandboxes hold {}; overcommit is on", self.taken())
        } else {
            format!("sandboxes hold {}, out of {}", self.taken(), self.total())
        }
    }

    fn taken(&self) -> ResourceShare {
        let mut taken = ResourceShare::default();
        for share in allocation_file::live_shares(&self.jobs_folder) {
            taken.cpu_millicores += share.cpu_millicores;
            taken.memory_mib += share.memory_mib;
            taken.disk_mib += share.disk_mib;
        }
        taken
    }

    /// What sandboxes may ask for. With overcommit, CPU and disk limits beyond the machine's are allowed, since they
    /// are only caps that are never reached.
    pub(crate) fn total(&self) -> ResourceShare {
        if !self.overcommit {
            return self.measured();
        }
        ResourceShare {
            cpu_millicores: self.cpu_millicores.unwrap_or(u64::MAX),
            memory_mib: self.memory_mib(),
            disk_mib: self.disk_bytes.unwrap_or(u64::MAX) / MIB,
        }
    }

    /// What the machine really has, unless the settings say otherwise.
    pub(crate) fn measured(&self) -> ResourceShare {
        let millicores =
            || thread::available_parallelism().map_or(0, |cores| cores.get() as u64 * 1000);
        let disk_bytes = || {
            rustix::fs::statvfs(&self.jobs_folder)
                .map_or(0, |stats| stats.f_blocks * stats.f_frsize)
        };
        ResourceShare {
            cpu_millicores: self.cpu_millicores.unwrap_or_else(millicores),
            memory_mib: self.memory_mib(),
            disk_mib: self.disk_bytes.unwrap_or_else(disk_bytes) / MIB,
        }
    }

    fn memory_mib(&self) -> u64 {
        let installed_bytes = || {
            let system = rustix::system::sysinfo();
            system.totalram * u64::from(system.mem_unit)
        };
        self.memory_bytes.unwrap_or_else(installed_bytes) / MIB
    }
}

#[derive(Clone, Copy)]
enum Resource {
    Cpu,
    Memory,
    Disk,
}

impl Resource {
    const ALL: [Self; 3] = [Self::Cpu, Self::Memory, Self::Disk];

    fn amount_in(self, share: ResourceShare) -> u64 {
        match self {
            Self::Cpu => share.cpu_millicores,
            Self::Memory => share.memory_mib,
            Self::Disk => share.disk_mib,
        }
    }

    fn describe(self, amount: u64) -> String {
        match self {
            Self::Cpu => format!("{} CPUs", amount as f64 / 1000.0),
            Self::Memory => format!("{} of memory", format_size(amount * MIB)),
            Self::Disk => format!("{} of disk", format_size(amount * MIB)),
        }
    }
}

impl ResourceShare {
    /// Millicores, MiB of memory and MiB of disk.
    pub(crate) fn parts(self) -> [u64; 3] {
        Resource::ALL.map(|resource| resource.amount_in(self))
    }
}

impl fmt::Display for ResourceShare {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [cpu, memory, disk] =
            Resource::ALL.map(|resource| resource.describe(resource.amount_in(*self)));
        write!(f, "{cpu}, {memory} and {disk}")
    }
}

fn check_fits(requested: ResourceShare, taken: ResourceShare, total: ResourceShare) -> Result<()> {
    for resource in Resource::ALL {
        let needed = resource.amount_in(requested);
        let in_use = resource.amount_in(taken);
        let free = resource.amount_in(total).saturating_sub(in_use);
        if needed <= free {
            continue;
        }
        let needed = resource.describe(needed);
        let free = resource.describe(free);
        let (availability, cure) = match in_use {
            0 => (format!("offers {free}"), "ask for less"),
            _ => (format!("has {free} free"), "ask for less, wait, stop a session"),
        };
        let message = format!("the sandbox needs {needed}, and this machine {availability}");
        let hint = format!("{cure}, or change [capacity] in config.toml");
        return Err(Error::new(code::CAPACITY_EXCEEDED, message, hint));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::allocation_file::AllocationFile;

    proptest! {
        #![proptest_config(pinfold_testing::seeded(64))]

        #[test]
        fn exactly_what_fits_is_admitted_and_what_ends_is_freed(
            steps in prop::collection::vec((prop::array::uniform3(0u64..7), any::<bool>()), 1..30),
        ) {
            let folder = tempfile::tempdir().unwrap();
            let settings = CapacitySettings {
                overcommit: Some(false),
                cpu_millicores: Some(12),
                memory_bytes: Some(12 * MIB),
                disk_bytes: Some(12 * MIB),
            };
            let capacity = Capacity::new(&settings, folder.path());
            let mut held = Vec::new();
            for (id, (parts @ [cpu_millicores, memory_mib, disk_mib], one_ends)) in steps.into_iter().enumerate() {
                let share = ResourceShare { cpu_millicores, memory_mib, disk_mib };
                let sum = |index: usize| held.iter().map(|(parts, _): &([u64; 3], _)| parts[index]).sum::<u64>();
                let fits = (0..3).all(|index| sum(index) + parts[index] <= 12);
                let reserved = capacity.reserve(share, || AllocationFile::write(folder.path(), &id.to_string(), Vec::new(), share));
                prop_assert_eq!(reserved.is_ok(), fits);
                held.extend(reserved.map(|reserved| (parts, reserved)));
                if one_ends && !held.is_empty() {
                    held.remove(0);
                }
            }
        }
    }
}
