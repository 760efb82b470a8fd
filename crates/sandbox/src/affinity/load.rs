//! Measures how busy each CPU is, and decides whether a sandbox should move.

use std::collections::BTreeMap;

use crate::kernel_file;

/// Loads are parts of one CPU. With this much, a CPU keeps its processes waiting.
const FULL_LOAD: f64 = 0.8;
/// A move must get the sandbox away from at least this much of other processes' load.
const WORTHWHILE_GAIN: f64 = 0.2;
/// A CPU with more load than this is not idle enough to move to.
const MAX_TARGET_LOAD: f64 = 0.5;

/// For each CPU, its idle clock ticks and all its clock ticks since boot.
pub(super) struct CpuTimes(BTreeMap<usize, (u64, u64)>);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct CpuMove {
    pub(super) from: usize,
    pub(super) to: usize,
}

impl CpuTimes {
    pub(super) fn read() -> Self {
        Self::parse(&kernel_file::read("/proc/stat").unwrap_or_default())
    }

    fn parse(stat: &str) -> Self {
        let parse_line = |line: &str| {
            let (cpu, rest) = line.strip_prefix("cpu")?.split_once(' ')?;
            // The columns are user, nice, system, idle, I/O wait, two for interrupts, and stolen time.
            let ticks: Vec<u64> = rest.split(' ').take(8).flat_map(str::parse).collect();
            Some((cpu.parse().ok()?, (ticks.get(3..5)?.iter().sum(), ticks.iter().sum())))
        };
        Self(stat.lines().filter_map(parse_line).collect())
    }

    /// The load of each of `cpus` that was online at both times.
    pub(super) fn loads_since(&self, earlier: &Self, cpus: &[usize]) -> BTreeMap<usize, f64> {
        let load = |cpu: &usize| {
            let ((idle, all), (earlier_idle, earlier_all)) =
                (self.0.get(cpu)?, earlier.0.get(cpu)?);
            let elapsed = all.checked_sub(*earlier_all).filter(|ticks| *ticks > 0)?;
            Some((*cpu, 1.0 - idle.saturating_sub(*earlier_idle) as f64 / elapsed as f64))
        };
        cpus.iter().filter_map(load).collect()
    }
}

/// `own_use` is the sandbox's part of the load on its `chosen` CPUs. Supervisors do not talk to each other, so `random`
/// keeps those that share a CPU from all leaving it at once, and from all going to the same one.
pub(super) fn choose_move(
    loads: &BTreeMap<usize, f64>,
    chosen: &[usize],
    own_use: f64,
    random: u64,
) -> Option<CpuMove> {
    let (own, others): (Vec<_>, Vec<_>) =
        loads.iter().map(|(cpu, load)| (*cpu, *load)).partition(|(cpu, _)| chosen.contains(cpu));
    let foreign_load = own.iter().map(|(_, load)| load).sum::<f64>() - own_use;
    let max_target_load = MAX_TARGET_LOAD.min(foreign_load - WORTHWHILE_GAIN);
    let full: Vec<_> = own.iter().filter(|(_, load)| *load >= FULL_LOAD).collect();
    let idle: Vec<_> = others.iter().filter(|(_, load)| *load <= max_target_load).collect();
    let [coin, from_index, to_index] =
        [0, 16, 32].map(|shift| usize::from((random >> shift) as u16));
    if full.is_empty() || idle.is_empty() || coin.is_multiple_of(2) {
        return None;
    }
    Some(CpuMove { from: full[from_index % full.len()].0, to: idle[to_index % idle.len()].0 })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn a_load_is_the_time_that_was_not_idle() {
        let earlier = CpuTimes::parse("cpu  9 9 9 9 9\ncpu0 1 0 1 5 1 0 0 0 0 0\ncpu2 0 0 0 0 0\n");
        let later = CpuTimes::parse("cpu0 4 0 4 6 2 0 0 0 3 0\ncpu2 9 0 0 0 0\ncpu3 1\nintr 5\n");
        assert_eq!(later.loads_since(&earlier, &[0, 1, 3]), BTreeMap::from([(0, 0.75)]));
    }

    proptest! {
        #![proptest_config(pinfold_testing::seeded(64))]

        /// Each sandbox has one CPU and one busy process, and all decide at once from the same loads.
        #[test]
        fn busy_sandboxes_spread_out_and_then_stay(
            mut cpus in prop::collection::vec(0usize..8, 1..14),
            randoms in prop::collection::vec(any::<u64>(), 14 * 60),
        ) {
            for (round, randoms) in randoms.chunks(14).enumerate() {
                let before = cpus.clone();
                let sharers = |cpu: usize| before.iter().filter(|other| **other == cpu).count();
                let loads = (0..8).map(|cpu| (cpu, sharers(cpu).min(1) as f64)).collect();
                for (cpu, random) in cpus.iter_mut().zip(randoms) {
                    let own_use = 1.0 / sharers(*cpu) as f64;
                    *cpu = choose_move(&loads, &[*cpu], own_use, *random).map_or(*cpu, |step| step.to);
                }
                if round >= 50 {
                    prop_assert_eq!((0..8).filter(|cpu| sharers(*cpu) > 0).count(), cpus.len().min(8));
                    prop_assert_eq!(&cpus, &before);
                }
            }
        }
    }
}
