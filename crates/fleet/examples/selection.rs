//! Times selection among 100 and among 10,000 simulated runners, taking turns. `scripts/bench fleet` runs it.
//! Each line has the two times in nanoseconds, and what they are of.

use std::hint::black_box;
use std::io::{self, Write};
use std::time::Instant;

use pinfold_fleet::Address;
use pinfold_fleet::dispatcher::{
    Eligibility, GpuDevice, Requirements, RunnerProfile, RunnerSet, Selection, SelectionSeed,
};
use pinfold_model::Digest;

const ROUNDS: usize = 21;
const SELECTIONS: u64 = 100_000;

fn main() -> io::Result<()> {
    // Each row has millicores, MiB of memory, MiB of scratch, and GPUs.
    let kinds = [
        [1000, 512, 1024, 0],
        [2000, 2048, 5120, 0],
        [4000, 8192, 20_480, 0],
        [4000, 16_384, 51_200, 1],
    ];
    let requirements =
        kinds.map(|share| Requirements { share: share.into(), ..Requirements::default() });
    let mut runner_sets = [100, 10_000].map(simulated_runners);
    let first = runner_sets
        .each_mut()
        .map(|runners| time(runners, &requirements, requirements.len() as u64));
    let rounds =
        Vec::from_iter((0..ROUNDS).map(|_| {
            runner_sets.each_mut().map(|runners| time(runners, &requirements, SELECTIONS))
        }));
    let later = [0, 1].map(|size| {
        let mut times = Vec::from_iter(rounds.iter().map(|round| round[size]));
        times.sort_by(f64::total_cmp);
        times[ROUNDS / 2]
    });
    for (what, [few, many]) in
        [("Select among 10,000 runners", later), ("The same, for a new kind of task", first)]
    {
        writeln!(io::stdout(), "{few:.0} {many:.0} {what}")?;
    }
    Ok(())
}

/// Simulates `count` runners. No two have the same memory, and one in twenty has a GPU.
fn simulated_runners(count: u64) -> RunnerSet {
    let mut runners = RunnerSet::default();
    for number in 0..count {
        let address: Address =
            Digest::of(number.to_be_bytes()).hex().parse().expect("32 bytes of hex");
        let gpu = GpuDevice {
            vendor: "nvidia".into(),
            model: "A100".into(),
            vram_mib: 81_920,
            compute_cap: None,
        };
        let profile = RunnerProfile {
            total_cpu_millicores: 16_000 >> (number % 4),
            total_memory_mib: (65_536 >> (number % 5)) + number,
            total_scratch_mib: 200_000,
            gpu_devices: Vec::from_iter((number % 20 == 0).then_some(gpu)),
            supported_platforms: vec!["linux/amd64".into()],
            base_images_cached: Default::default(),
            has_tee: false,
            seal_key: address,
            vrf_key: address,
        };
        runners.register(address, profile, 0);
    }
    runners
}

/// The mean time of a selection, in nanoseconds. Each is at another block, and so starts at another runner.
fn time(runners: &mut RunnerSet, requirements: &[Requirements], count: u64) -> f64 {
    let start = Instant::now();
    for (blocks_since_seed, requirements) in (0..count).zip(requirements.iter().cycle()) {
        let selection = runners.select(
            requirements,
            SelectionSeed { seed: [7; 32], blocks_since_seed, task: "" },
            &|_| Eligibility::Yes,
        );
        assert!(matches!(black_box(selection), Selection::Runner(_)));
    }
    start.elapsed().as_nanos() as f64 / count as f64
}
