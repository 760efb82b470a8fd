//! The runners, their capability indices, and CIP-10's selection among them.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use pinfold_model::{ComputeCap, Digest, GpuDriver};
use serde::{Deserialize, Serialize};
use sha3::{Digest as _, Keccak256};

use super::tasks::TaskLimits;
use super::{GpuDevice, RunnerProfile};
use crate::Address;

pub(super) const FULL_REPUTATION: u64 = 100;
const MAX_INDICES: usize = 256;

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct RunnerSet {
    /// In the order of their first registration, which is that of every filtered list.
    runners: Vec<Runner>,
    numbers: BTreeMap<Address, usize>,
    /// The filtered list for each kind of task that has been seen lately. It only saves time.
    #[serde(skip)]
    indices: HashMap<Requirements, Vec<usize>>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Runner {
    pub address: Address,
    pub profile: RunnerProfile,
    pub is_alive: bool,
    pub is_draining: bool,
    /// It says that it has a TEE, and governance has admitted that one's key.
    pub is_attested: bool,
    pub last_seen: u64,
    pub tasks: BTreeSet<String>,
    /// Millicores, memory, scratch and GPUs that those have.
    pub allocated: [u64; 4],
    /// The chance, in percent, that it is not passed over when its turn comes.
    pub reputation: u64,
    pub disputes: u64,
    pub tasks_completed: u64,
    pub tasks_failed: u64,
}

/// What a runner must have, busy or not.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub struct Requirements {
    /// As in [`Runner::allocated`].
    pub share: [u64; 4],
    pub min_vram_mib: u64,
    pub compute_cap: Option<String>,
    pub driver: Option<String>,
    pub platform: Option<String>,
    pub cached_image: Option<Digest>,
    pub tee_required: bool,
}

/// The chance in one selection.
#[derive(Clone, Copy)]
pub struct SelectionSeed<'a> {
    pub seed: [u8; 32],
    pub blocks_since_seed: u64,
    pub task: &'a str,
}

/// Whether a runner may have a task.
#[derive(PartialEq)]
pub enum Eligibility {
    Yes,
    Later,
    Never,
}

#[derive(Debug, PartialEq)]
pub enum Selection {
    Runner(Address),
    Busy,
    Nobody,
}

impl RunnerSet {
    pub fn all(&self) -> &[Runner] {
        &self.runners
    }

    pub fn get(&self, address: Address) -> Option<&Runner> {
        self.numbers.get(&address).map(|number| &self.runners[*number])
    }

    /// Adds it if it is new.
    pub fn register(&mut self, address: Address, profile: RunnerProfile, height: u64) {
        self.numbers.entry(address).or_insert_with(|| {
            self.runners.push(Runner::new(address, profile.clone()));
            self.runners.len() - 1
        });
        self.change(address, |runner| {
            (runner.profile, runner.is_alive, runner.last_seen) = (profile, true, height)
        });
    }

    /// How many could take it.
    pub fn capable(&mut self, needs: &Requirements) -> usize {
        self.filtered(needs).1.len()
    }

    /// Goes round the filtered list from the start index, to the first runner that has room and wins its draw.
    pub fn select(
        &mut self,
        needs: &Requirements,
        draw: SelectionSeed,
        eligible: &dyn Fn(Address) -> Eligibility,
    ) -> Selection {
        let (runners, list) = self.filtered(needs);
        let (before, after) = list.split_at(draw.start_index(list.len()));
        let (mut last_resort, mut is_busy) = (None, false);
        for runner in after.iter().chain(before).map(|number| &runners[*number]) {
            match eligible(runner.address) {
                Eligibility::Never => {}
                Eligibility::Yes if runner.has_room(needs.share) && draw.favours(runner) => {
                    return Selection::Runner(runner.address);
                }
                Eligibility::Yes if runner.has_room(needs.share) => {
                    _ = last_resort.get_or_insert(runner.address)
                }
                _ => is_busy = true,
            }
        }
        last_resort
            .map_or(if is_busy { Selection::Busy } else { Selection::Nobody }, Selection::Runner)
    }

    /// For a change that can alter what it is capable of.
    pub(super) fn change(&mut self, address: Address, change: impl FnOnce(&mut Runner)) {
        let Some(&number) = self.numbers.get(&address) else { return };
        change(&mut self.runners[number]);
        for (needs, list) in &mut self.indices {
            match (self.runners[number].meets(needs), list.binary_search(&number)) {
                (true, Err(at)) => list.insert(at, number),
                (false, Ok(at)) => _ = list.remove(at),
                _ => {}
            }
        }
    }

    /// For any other.
    pub(super) fn note(&mut self, address: Address, change: impl FnOnce(&mut Runner)) {
        self.numbers.get(&address).inspect(|number| change(&mut self.runners[**number]));
    }

    pub(crate) fn forget_indices(&mut self) {
        self.indices.clear();
    }

    fn filtered(&mut self, needs: &Requirements) -> (&[Runner], &[usize]) {
        if !self.indices.contains_key(needs) {
            if self.indices.len() >= MAX_INDICES {
                self.forget_indices();
            }
            let list = (0..self.runners.len()).filter(|number| self.runners[*number].meets(needs));
            self.indices.insert(needs.clone(), list.collect());
        }
        (&self.runners, &self.indices[needs])
    }
}

impl Runner {
    fn new(address: Address, profile: RunnerProfile) -> Self {
        Self {
            address,
            profile,
            is_alive: false,
            is_draining: false,
            is_attested: false,
            last_seen: 0,
            tasks: BTreeSet::new(),
            allocated: [0; 4],
            reputation: FULL_REPUTATION,
            disputes: 0,
            tasks_completed: 0,
            tasks_failed: 0,
        }
    }

    pub fn is_active(&self) -> bool {
        self.is_alive && !self.is_draining
    }

    pub(super) fn take(&mut self, task: &str, size: &TaskLimits) {
        self.tasks.insert(task.to_owned());
        self.allocated = std::array::from_fn(|part| self.allocated[part] + size.share()[part]);
    }

    pub(super) fn release(&mut self, task: &str, size: &TaskLimits) {
        self.tasks.remove(task);
        self.allocated = std::array::from_fn(|part| self.allocated[part] - size.share()[part]);
    }

    fn totals(&self) -> [u64; 4] {
        let own = &self.profile;
        [
            own.total_cpu_millicores,
            own.total_memory_mib,
            own.total_scratch_mib,
            own.gpu_devices.len() as u64,
        ]
    }

    fn has_room(&self, share: [u64; 4]) -> bool {
        let totals = self.totals();
        (0..4).all(|part| share[part] <= totals[part].saturating_sub(self.allocated[part]))
    }

    fn meets(&self, needs: &Requirements) -> bool {
        let own = &self.profile;
        let has_gpus = |driver| {
            let fitting = own.gpu_devices.iter().filter(|gpu| gpu.fits(needs, driver));
            fitting.count() as u64 >= needs.share[3]
        };
        self.is_active()
            && self.totals().iter().zip(needs.share).all(|(total, share)| share <= *total)
            && [GpuDriver::Cuda, GpuDriver::Rocm].into_iter().any(has_gpus)
            && needs.platform.iter().all(|platform| own.supported_platforms.contains(platform))
            && needs.cached_image.iter().all(|image| own.base_images_cached.contains(image))
            && (self.is_attested || !needs.tee_required)
    }
}

impl GpuDevice {
    pub fn vendor_of(driver: GpuDriver) -> &'static str {
        if driver == GpuDriver::Cuda { "nvidia" } else { "amd" }
    }

    fn fits(&self, needs: &Requirements, driver: GpuDriver) -> bool {
        let version = |text: &Option<String>| text.as_ref()?.parse::<ComputeCap>().ok();
        self.vendor == Self::vendor_of(driver)
            && needs.driver.iter().all(|own| *own == driver.to_string())
            && self.vram_mib >= needs.min_vram_mib
            && version(&self.compute_cap) >= version(&needs.compute_cap)
    }
}

impl SelectionSeed<'_> {
    /// `keccak256(seed + blocks) mod length`, in big-endian numbers of 256 bits.
    pub(super) fn start_index(&self, length: usize) -> usize {
        let (mut sum, mut carry) = (self.seed, u128::from(self.blocks_since_seed));
        for byte in sum.iter_mut().rev() {
            carry += u128::from(*byte);
            (*byte, carry) = (carry as u8, carry >> 8);
        }
        Keccak256::digest(sum)
            .iter()
            .fold(0, |rest, byte| (rest << 8 | usize::from(*byte)) % length.max(1))
    }

    fn favours(&self, runner: &Runner) -> bool {
        let roll = || {
            let hash =
                Keccak256::digest([&self.seed, self.task.as_bytes(), &runner.address.0].concat());
            u64::from(u16::from_be_bytes([hash[0], hash[1]])) % FULL_REPUTATION
        };
        runner.reputation >= FULL_REPUTATION || roll() < runner.reputation
    }
}
