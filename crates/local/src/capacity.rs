//! Keeps the sandboxes of every Pinfold process on one state folder within what the machine offers.
//!
//! Each sandbox's share is in its [note](crate::notes), so it is free again the moment that its
//! supervisor dies, and there is no total to get out of step.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::{array, fmt, thread};

use pinfold_engine::CapacitySettings;
use pinfold_model::units::{MIB, format_size};
use pinfold_model::{Error, Result, code};
use serde::{Deserialize, Serialize};

use crate::notes;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Share {
    pub(crate) cpu_millicores: u64,
    pub(crate) memory_mib: u64,
    pub(crate) disk_mib: u64,
}

#[derive(Clone)]
pub(crate) struct Capacity {
    settings: CapacitySettings,
    notes: PathBuf,
}

impl Capacity {
    pub(crate) fn new(settings: &CapacitySettings, notes: &Path) -> Self {
        Self { settings: settings.clone(), notes: notes.to_owned() }
    }

    /// Refuses a sandbox that would not fit even on an empty machine.
    pub(crate) fn check_alone(&self, share: Share) -> Result<()> {
        fit(share, Share::default(), self.total())
    }

    /// Calls `write_note` if there is room, before anyone else can take it.
    pub(crate) fn reserve<T>(
        &self,
        share: Share,
        write_note: impl FnOnce() -> Result<T>,
    ) -> Result<T> {
        if self.overcommits() {
            return write_note();
        }
        let turn = File::open(&self.notes).and_then(|folder| folder.lock().map(|()| folder));
        let _turn = turn.map_err(|error| Error::io("lock", &self.notes, error))?;
        fit(share, self.taken(), self.total())?;
        write_note()
    }

    pub(crate) fn describe(&self) -> String {
        match self.overcommits() {
            true => format!("sandboxes hold {}; overcommit is on", self.taken()),
            false => format!("sandboxes hold {}, out of {}", self.taken(), self.total()),
        }
    }

    fn overcommits(&self) -> bool {
        self.settings.overcommit.unwrap_or(true)
    }

    fn taken(&self) -> Share {
        let shares = notes::live_shares(&self.notes);
        let [cpu_millicores, memory_mib, disk_mib] =
            array::from_fn(|index| shares.iter().map(|share| share.parts()[index]).sum());
        Share { cpu_millicores, memory_mib, disk_mib }
    }

    /// With overcommit, CPU and disk limits beyond the machine's are only caps that are never reached.
    pub(crate) fn total(&self) -> Share {
        self.size(self.overcommits())
    }

    pub(crate) fn measured(&self) -> Share {
        self.size(false)
    }

    fn size(&self, overcommits: bool) -> Share {
        let strict = |measure: &dyn Fn() -> Option<u64>| {
            if overcommits { u64::MAX } else { measure().unwrap_or(0) }
        };
        let cores = || Some(thread::available_parallelism().ok()?.get() as u64 * 1000);
        let disk = || rustix::fs::statvfs(&self.notes).ok().map(|all| all.f_blocks * all.f_frsize);
        let memory = || {
            let system = rustix::system::sysinfo();
            system.totalram * u64::from(system.mem_unit)
        };
        Share {
            cpu_millicores: self.settings.cpu_millicores.unwrap_or_else(|| strict(&cores)),
            memory_mib: self.settings.memory_bytes.unwrap_or_else(memory) / MIB,
            disk_mib: self.settings.disk_bytes.unwrap_or_else(|| strict(&disk)) / MIB,
        }
    }
}

type Show = fn(u64) -> String;
const PARTS: [Show; 3] = [
    |millicores| format!("{} CPUs", millicores as f64 / 1000.0),
    |mib| format!("{} of memory", format_size(mib * MIB)),
    |mib| format!("{} of disk", format_size(mib * MIB)),
];

impl Share {
    pub(crate) fn parts(self) -> [u64; 3] {
        [self.cpu_millicores, self.memory_mib, self.disk_mib]
    }
}

impl fmt::Display for Share {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [cpu, memory, disk] = array::from_fn(|index| PARTS[index](self.parts()[index]));
        write!(f, "{cpu}, {memory} and {disk}")
    }
}

fn fit(share: Share, taken: Share, total: Share) -> Result<()> {
    for (index, show) in PARTS.into_iter().enumerate() {
        let [asked, taken, total] = [share, taken, total].map(|share| share.parts()[index]);
        let free = total.saturating_sub(taken);
        if asked > free {
            let (has, cure) = match taken {
                0 => (format!("offers {}", show(total)), "ask for less"),
                _ => (format!("has {} free", show(free)), "ask for less, wait, stop a session"),
            };
            let message = format!("the sandbox needs {}, and this machine {has}", show(asked));
            let hint = format!("{cure}, or change [capacity] in config.toml");
            return Err(Error::new(code::CAPACITY_EXCEEDED, message, hint));
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::notes::Note;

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
            let (capacity, mut held) = (Capacity::new(&settings, folder.path()), Vec::new());
            for (id, (parts @ [cpu_millicores, memory_mib, disk_mib], one_ends)) in steps.into_iter().enumerate() {
                let share = Share { cpu_millicores, memory_mib, disk_mib };
                let sum = |index: usize| held.iter().map(|(parts, _): &([u64; 3], _)| parts[index]).sum::<u64>();
                let fits = (0..3).all(|index| sum(index) + parts[index] <= 12);
                let note = capacity.reserve(share, || Note::write(folder.path(), &id.to_string(), Vec::new(), share));
                prop_assert_eq!(note.is_ok(), fits);
                held.extend(note.map(|note| (parts, note)));
                if one_ends && !held.is_empty() {
                    held.remove(0);
                }
            }
        }
    }
}
