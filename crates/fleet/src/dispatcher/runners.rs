//! The registered runners, and CIP-10's selection of one of them for a task.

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
    /// The runners in the order of their first registration, which is also the order of selection.
    runners: Vec<RunnerRecord>,
    #[serde(rename = "numbers")]
    index_by_address: BTreeMap<Address, usize>,
    /// A cache of which runners are capable of each kind of task that has been seen lately.
    #[serde(skip)]
    indices: HashMap<Requirements, Vec<usize>>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct RunnerRecord {
    pub address: Address,
    pub profile: RunnerProfile,
    pub is_alive: bool,
    pub is_draining: bool,
    /// Whether the runner says that it has a TEE, and governance has admitted that TEE's key.
    pub is_attested: bool,
    /// The block of its last heartbeat.
    pub last_seen: u64,
    pub tasks: BTreeSet<String>,
    /// The resources that those tasks hold.
    pub allocated: ResourceShare,
    /// The chance, in percent, that the runner is accepted when selection reaches it.
    pub reputation: u64,
    pub disputes: u64,
    pub tasks_completed: u64,
    pub tasks_failed: u64,
}

/// An amount of each resource that runners share out among tasks. It is stored as an array.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(from = "[u64; 4]", into = "[u64; 4]")]
pub struct ResourceShare {
    pub cpu_millicores: u64,
    pub memory_mib: u64,
    pub scratch_mib: u64,
    pub gpus: u64,
}

impl From<[u64; 4]> for ResourceShare {
    fn from([cpu_millicores, memory_mib, scratch_mib, gpus]: [u64; 4]) -> Self {
        Self { cpu_millicores, memory_mib, scratch_mib, gpus }
    }
}

impl From<ResourceShare> for [u64; 4] {
    fn from(share: ResourceShare) -> Self {
        [share.cpu_millicores, share.memory_mib, share.scratch_mib, share.gpus]
    }
}

impl ResourceShare {
    fn combine(self, other: Self, operation: impl Fn(u64, u64) -> u64) -> Self {
        Self {
            cpu_millicores: operation(self.cpu_millicores, other.cpu_millicores),
            memory_mib: operation(self.memory_mib, other.memory_mib),
            scratch_mib: operation(self.scratch_mib, other.scratch_mib),
            gpus: operation(self.gpus, other.gpus),
        }
    }

    fn fits_in(self, available: Self) -> bool {
        self.cpu_millicores <= available.cpu_millicores
            && self.memory_mib <= available.memory_mib
            && self.scratch_mib <= available.scratch_mib
            && self.gpus <= available.gpus
    }
}

/// What a runner must have for a task, whether or not it is busy now.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub struct Requirements {
    pub share: ResourceShare,
    pub min_vram_mib: u64,
    pub compute_cap: Option<String>,
    pub driver: Option<String>,
    pub platform: Option<String>,
    pub cached_image: Option<Digest>,
    pub tee_required: bool,
}

/// The inputs from which one selection's randomness is derived.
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
    pub fn all(&self) -> &[RunnerRecord] {
        &self.runners
    }

    pub fn get(&self, address: Address) -> Option<&RunnerRecord> {
        self.index_by_address.get(&address).map(|index| &self.runners[*index])
    }

    /// Adds a runner, or replaces the profile of a known one. Either way it is now alive.
    pub fn register(&mut self, address: Address, profile: RunnerProfile, height: u64) {
        self.index_by_address.entry(address).or_insert_with(|| {
            self.runners.push(RunnerRecord::new(address, profile.clone()));
            self.runners.len() - 1
        });
        self.update_and_reindex(address, |runner| {
            runner.profile = profile;
            runner.is_alive = true;
            runner.last_seen = height;
        });
    }

    /// Counts the runners that meet `requirements`, busy or not.
    pub fn count_capable(&mut self, requirements: &Requirements) -> usize {
        self.capable_runners(requirements).1.len()
    }

    /// Goes round the capable runners from a random start, to the first that has room and passes the check
    /// of its reputation. A runner that fails only that check is the last resort.
    pub fn select(
        &mut self,
        requirements: &Requirements,
        seed: SelectionSeed,
        eligibility: &dyn Fn(Address) -> Eligibility,
    ) -> Selection {
        let (runners, list) = self.capable_runners(requirements);
        let (before, after) = list.split_at(seed.start_index(list.len()));
        let mut last_resort = None;
        let mut is_any_busy = false;
        for runner in after.iter().chain(before).map(|index| &runners[*index]) {
            match eligibility(runner.address) {
                Eligibility::Yes if runner.has_room(requirements.share) => {
                    if seed.accepts(runner) {
                        return Selection::Runner(runner.address);
                    }
                    last_resort.get_or_insert(runner.address);
                }
                Eligibility::Yes | Eligibility::Later => is_any_busy = true,
                Eligibility::Never => {}
            }
        }
        match last_resort {
            Some(address) => Selection::Runner(address),
            None if is_any_busy => Selection::Busy,
            None => Selection::Nobody,
        }
    }

    /// Changes a runner in a way that can alter what it is capable of.
    pub(super) fn update_and_reindex(
        &mut self,
        address: Address,
        change: impl FnOnce(&mut RunnerRecord),
    ) {
        let Some(&index) = self.index_by_address.get(&address) else { return };
        change(&mut self.runners[index]);
        for (requirements, list) in &mut self.indices {
            match (self.runners[index].meets(requirements), list.binary_search(&index)) {
                (true, Err(at)) => list.insert(at, index),
                (false, Ok(at)) => {
                    list.remove(at);
                }
                _ => {}
            }
        }
    }

    /// Changes a runner in a way that cannot alter what it is capable of.
    pub(super) fn update(&mut self, address: Address, change: impl FnOnce(&mut RunnerRecord)) {
        if let Some(&index) = self.index_by_address.get(&address) {
            change(&mut self.runners[index]);
        }
    }

    pub(crate) fn clear_indices(&mut self) {
        self.indices.clear();
    }

    /// All the runners, and the indices of those that meet `requirements`.
    fn capable_runners(&mut self, requirements: &Requirements) -> (&[RunnerRecord], &[usize]) {
        if !self.indices.contains_key(requirements) {
            if self.indices.len() >= MAX_INDICES {
                self.clear_indices();
            }
            let list =
                (0..self.runners.len()).filter(|index| self.runners[*index].meets(requirements));
            self.indices.insert(requirements.clone(), list.collect());
        }
        (&self.runners, &self.indices[requirements])
    }
}

impl RunnerRecord {
    fn new(address: Address, profile: RunnerProfile) -> Self {
        Self {
            address,
            profile,
            is_alive: false,
            is_draining: false,
            is_attested: false,
            last_seen: 0,
            tasks: BTreeSet::new(),
            allocated: ResourceShare::default(),
            reputation: FULL_REPUTATION,
            disputes: 0,
            tasks_completed: 0,
            tasks_failed: 0,
        }
    }

    pub fn is_active(&self) -> bool {
        self.is_alive && !self.is_draining
    }

    pub(super) fn allocate(&mut self, task: &str, size: &TaskLimits) {
        self.tasks.insert(task.to_owned());
        self.allocated = self.allocated.combine(size.share(), |held, more| held + more);
    }

    pub(super) fn release(&mut self, task: &str, size: &TaskLimits) {
        self.tasks.remove(task);
        self.allocated = self.allocated.combine(size.share(), |held, freed| held - freed);
    }

    fn capacity(&self) -> ResourceShare {
        ResourceShare {
            cpu_millicores: self.profile.total_cpu_millicores,
            memory_mib: self.profile.total_memory_mib,
            scratch_mib: self.profile.total_scratch_mib,
            gpus: self.profile.gpu_devices.len() as u64,
        }
    }

    fn has_room(&self, share: ResourceShare) -> bool {
        // A runner can register again with less than its tasks already hold.
        share.fits_in(self.capacity().combine(self.allocated, u64::saturating_sub))
    }

    fn meets(&self, requirements: &Requirements) -> bool {
        let profile = &self.profile;
        let has_gpus = |driver| {
            let fitting = profile.gpu_devices.iter().filter(|gpu| gpu.fits(requirements, driver));
            fitting.count() as u64 >= requirements.share.gpus
        };
        self.is_active()
            && requirements.share.fits_in(self.capacity())
            && [GpuDriver::Cuda, GpuDriver::Rocm].into_iter().any(has_gpus)
            && requirements
                .platform
                .as_ref()
                .is_none_or(|platform| profile.supported_platforms.contains(platform))
            && requirements
                .cached_image
                .as_ref()
                .is_none_or(|image| profile.base_images_cached.contains(image))
            && (self.is_attested || !requirements.tee_required)
    }
}

impl GpuDevice {
    pub fn vendor_of(driver: GpuDriver) -> &'static str {
        if driver == GpuDriver::Cuda { "nvidia" } else { "amd" }
    }

    fn fits(&self, requirements: &Requirements, driver: GpuDriver) -> bool {
        let version = |text: &Option<String>| text.as_ref()?.parse::<ComputeCap>().ok();
        self.vendor == Self::vendor_of(driver)
            && requirements.driver.as_ref().is_none_or(|wanted| *wanted == driver.to_string())
            && self.vram_mib >= requirements.min_vram_mib
            && version(&self.compute_cap) >= version(&requirements.compute_cap)
    }
}

impl SelectionSeed<'_> {
    /// Computes `keccak256(seed + blocks) mod length`, in big-endian numbers of 256 bits.
    pub(super) fn start_index(&self, length: usize) -> usize {
        let mut sum = self.seed;
        let mut carry = u128::from(self.blocks_since_seed);
        for byte in sum.iter_mut().rev() {
            carry += u128::from(*byte);
            *byte = carry as u8;
            carry >>= 8;
        }
        Keccak256::digest(sum)
            .iter()
            .fold(0, |rest, byte| (rest << 8 | usize::from(*byte)) % length.max(1))
    }

    /// Holds with a probability equal to the runner's reputation.
    fn accepts(&self, runner: &RunnerRecord) -> bool {
        let roll = || {
            let hash =
                Keccak256::digest([&self.seed, self.task.as_bytes(), &runner.address.0].concat());
            u64::from(u16::from_be_bytes([hash[0], hash[1]])) % FULL_REPUTATION
        };
        runner.reputation >= FULL_REPUTATION || roll() < runner.reputation
    }
}
