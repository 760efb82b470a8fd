//! Keeps a sandbox's commands on as many CPUs as its limit is worth.
//!
//! The cgroup's quota is what enforces the limit. But most programs size their worker pools by their CPU affinity, and
//! would otherwise start a worker for each of the host's CPUs. The kernel cannot move a pinned process to an idle CPU, so
//! the supervisor does that, on a timer that runs only while the sandbox has processes.

mod load;
mod timer;

use std::hash::{BuildHasher, RandomState};
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::time::{Duration, Instant};

use rustix::process::Pid;
use rustix::thread::{CpuSet, sched_getaffinity, sched_getcpu, sched_setaffinity};

use self::load::{CpuMove, CpuTimes};
use self::timer::Timer;
use crate::Cgroup;
use crate::wire::CPU_MASK_BYTES;

/// How often a busy sandbox's CPUs are reviewed. The interval doubles while the sandbox is idle.
const SHORTEST_INTERVAL: Duration = Duration::from_millis(100);
const LONGEST_INTERVAL: Duration = Duration::from_millis(1600);
/// A sandbox that uses less than this part of one CPU is idle.
const IDLE_USE: f64 = 0.01;
/// A process that forks during a move can leave a child behind, which the next pass finds.
const MAX_MOVE_PASSES: usize = 4;

/// The CPUs that this process may use.
pub(crate) fn allowed_cpus() -> Vec<usize> {
    let Ok(set) = sched_getaffinity(None) else { return Vec::new() };
    (0..CpuSet::MAX_CPU).filter(|cpu| set.is_set(*cpu)).take(set.count() as usize).collect()
}

pub(crate) struct Affinity {
    allowed: Vec<usize>,
    chosen: Vec<usize>,
    timer: Timer,
    interval: Duration,
    /// `None` while no process is pinned.
    next_review: Option<Instant>,
    last_sample: Option<Sample>,
}

struct Sample {
    time: Instant,
    sandbox_cpu_time: Duration,
    /// Not read while the sandbox is idle, since that is slow on a large machine.
    machine: Option<CpuTimes>,
}

impl Affinity {
    /// `None` if the sandbox may use every CPU that this process may.
    pub(crate) fn new(cgroup: &Cgroup) -> io::Result<Option<Self>> {
        let allowed = allowed_cpus();
        let Some(count) = cgroup.cpu_count().filter(|count| *count < allowed.len()) else {
            return Ok(None);
        };
        Ok(Some(Self {
            chosen: allowed[..count].to_vec(),
            allowed,
            timer: Timer::new()?,
            interval: SHORTEST_INTERVAL,
            next_review: None,
            last_sample: None,
        }))
    }

    /// The mask for a command that is about to start.
    pub(crate) fn mask_for_command(&mut self) -> [u8; CPU_MASK_BYTES] {
        if self.next_review.is_none() {
            // The kernel has just woken this thread on a CPU that had room, so that is a good one to start from.
            let current = sched_getcpu();
            let first = self.allowed.iter().position(|cpu| *cpu == current).unwrap_or(0);
            let from_first = self.allowed.iter().cycle().skip(first);
            self.chosen = from_first.take(self.chosen.len()).copied().collect();
        }
        if self.next_review.is_none() || self.interval > SHORTEST_INTERVAL {
            self.last_sample = None;
            self.review_after(SHORTEST_INTERVAL);
        }
        let mut mask = [0; CPU_MASK_BYTES];
        for cpu in &self.chosen {
            mask[cpu / 8] |= 1 << (cpu % 8);
        }
        mask
    }

    /// Moves the sandbox off a CPU that it shares with others, if another is idle. It does nothing until it is due.
    pub(crate) fn review(&mut self, cgroup: &Cgroup) {
        let time = Instant::now();
        if self.next_review.is_none_or(|due| time < due) {
            return;
        }
        let sandbox_cpu_time = cgroup.cpu_time().unwrap_or_default();
        let last = self.last_sample.take();
        let own_use = last.as_ref().map(|last| {
            sandbox_cpu_time
                .saturating_sub(last.sandbox_cpu_time)
                .div_duration_f64(time - last.time)
        });
        if own_use.is_some_and(|own_use| own_use < IDLE_USE) {
            if threads_on(cgroup, &cpu_set(&self.chosen)).next().is_none() {
                self.next_review = None;
                return self.timer.stop();
            }
            self.last_sample = Some(Sample { time, sandbox_cpu_time, machine: None });
            return self.review_after(LONGEST_INTERVAL.min(self.interval * 2));
        }

        let machine = CpuTimes::read();
        if let (Some(own_use), Some(earlier)) = (own_use, last.and_then(|last| last.machine)) {
            let loads = machine.loads_since(&earlier, &self.allowed);
            let random = RandomState::new().hash_one(());
            if let Some(cpu_move) = load::choose_move(&loads, &self.chosen, own_use, random) {
                self.apply(cpu_move, cgroup);
            }
        }
        self.last_sample = Some(Sample { time, sandbox_cpu_time, machine: Some(machine) });
        self.review_after(SHORTEST_INTERVAL);
    }

    fn review_after(&mut self, interval: Duration) {
        self.interval = interval;
        // This is set first, so that the review is due by the time that the timer fires.
        self.next_review = Some(Instant::now() + interval);
        self.timer.start(interval);
    }

    /// A thread that has chosen its own CPUs is left where it is.
    fn apply(&mut self, CpuMove { from, to }: CpuMove, cgroup: &Cgroup) {
        tracing::debug!(from, to, "moving the sandbox to an idle CPU");
        let old_set = cpu_set(&self.chosen);
        self.chosen.retain(|cpu| *cpu != from);
        self.chosen.push(to);
        let new_set = cpu_set(&self.chosen);
        for _ in 0..MAX_MOVE_PASSES {
            let pinned = threads_on(cgroup, &old_set);
            if pinned.filter(|id| sched_setaffinity(Some(*id), &new_set).is_ok()).count() == 0 {
                break;
            }
        }
    }
}

/// The descriptor is readable when [`Affinity::review`] is due.
impl AsFd for Affinity {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.timer.as_fd()
    }
}

fn cpu_set(cpus: &[usize]) -> CpuSet {
    let mut set = CpuSet::new();
    for cpu in cpus {
        set.set(*cpu);
    }
    set
}

/// The sandbox's threads whose affinity is exactly `set`.
fn threads_on(cgroup: &Cgroup, set: &CpuSet) -> impl Iterator<Item = Pid> {
    let is_on_set = move |id: &Pid| sched_getaffinity(Some(*id)).is_ok_and(|own| own == *set);
    cgroup.threads().into_iter().filter(is_on_set)
}
