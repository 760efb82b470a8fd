//! This machine as a runner: it registers, sends heartbeats, and runs the tasks that it is selected for.
//!
//! The runner acts on the dispatcher's state rather than on events, so a missed wake-up loses nothing.

mod attempt;
mod base_images;
mod job;
mod output;
mod tee;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::{self, Scope, ScopedJoinHandle};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use pinfold_engine::{Control, Engine, Order};
use pinfold_model::{Digest, Error, Result, Status, code};
use pinfold_state::FileLock;
use serde::Serialize;

use self::attempt::AttemptWorker;
use crate::dispatcher::{Action, GpuDevice, RunnerProfile, Task};
use crate::{Address, Dispatcher, FOLDER, Member, SealKey, try_lock_file};

const POLL_INTERVAL: Duration = Duration::from_millis(50);
/// How long a runner drains after a signal. Tasks that are still running then go to other runners.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(40);
/// How many heartbeats are sent within the time after which a silent runner counts as dead.
const HEARTBEATS_PER_TIMEOUT: u64 = 5;
const SIGTERM: i32 = 15;

/// What the machine offers to the fleet.
#[derive(Clone)]
pub struct Hardware {
    pub cpu_millicores: u64,
    pub memory_mib: u64,
    pub scratch_mib: u64,
    pub gpus: Vec<GpuDevice>,
}

/// What a runner reports to its operator.
#[derive(Serialize)]
#[serde(tag = "event", rename_all = "snake_case")]
pub enum RunnerEvent {
    NotAdmitted {
        hint: String,
    },
    Ready,
    Ran {
        task: String,
        attempt: u64,
        status: Status,
    },
    Skipped {
        task: String,
        attempt: u64,
        code: String,
    },
    /// The dispatcher did not accept the attempt's result or skip.
    Dropped {
        task: String,
        attempt: u64,
        error: Error,
    },
    BaseImage {
        image: String,
        error: Option<Error>,
    },
    Draining,
    Drained,
}

pub struct Runner<'a> {
    engine: &'a Engine,
    member: Arc<Member>,
    hardware: Hardware,
    /// The key is new at each start, which is how the dispatcher learns of a restart.
    key: SealKey,
    on_event: &'a (dyn Fn(Address, RunnerEvent) + Sync),
    cached_base_images: Mutex<BTreeSet<Digest>>,
    /// Once this is set the runner sends nothing more, so its tasks go to others.
    has_quit: AtomicBool,
    _lock: FileLock,
}

/// Where this runner stands with the dispatcher.
#[derive(Clone, Copy, PartialEq)]
enum Registration {
    NotAdmitted,
    Unregistered,
    Active,
    Drained,
}

/// The thread that runs one attempt.
struct AttemptThread<'scope> {
    number: u64,
    control: Control,
    stop_level: StopLevel,
    handle: ScopedJoinHandle<'scope, ()>,
}

/// Keyed by task id.
type AttemptThreads<'scope> = BTreeMap<String, AttemptThread<'scope>>;

/// Each level takes one more cancellation: the engine answers the first with SIGTERM, and the second with SIGKILL.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum StopLevel {
    Running = 0,
    Terminated = 1,
    Killed = 2,
}

impl<'a> Runner<'a> {
    pub fn open(
        engine: &'a Engine,
        hardware: Hardware,
        on_event: &'a (dyn Fn(Address, RunnerEvent) + Sync),
    ) -> Result<Self> {
        let lock_path = engine.state().folder(FOLDER)?.join("runner.lock");
        let lock = try_lock_file(&lock_path)?.ok_or_else(|| {
            let message = "a runner uses this state folder already";
            Error::new(code::INVALID_CONFIG, message, "stop it, or set another PINFOLD_HOME")
        })?;
        Ok(Self {
            engine,
            member: Member::open(engine.state())?,
            hardware,
            key: SealKey::generate(),
            on_event,
            cached_base_images: Mutex::default(),
            has_quit: AtomicBool::new(false),
            _lock: lock,
        })
    }

    /// Runs tasks until the runner is drained. A first cancellation of `stop` drains it, and a second
    /// abandons its tasks.
    pub fn serve(&self, stop: &Control) -> Result<()> {
        thread::scope(|scope| {
            scope.spawn(|| self.maintain_base_images());
            let mut threads = AttemptThreads::new();
            let result = self.run_until_drained(scope, stop, &mut threads);
            self.has_quit.store(true, Relaxed);
            for thread in threads.values_mut() {
                thread.stop(StopLevel::Killed);
            }
            self.member.save();
            result
        })
    }

    fn run_until_drained<'scope>(
        &'scope self,
        scope: &'scope Scope<'scope, '_>,
        stop: &Control,
        threads: &mut AttemptThreads<'scope>,
    ) -> Result<()> {
        let mut seen_position = 0;
        let mut draining_since = None::<Instant>;
        let mut last_heartbeat = None::<Instant>;
        let mut last_registration = None;
        loop {
            self.member.wait(POLL_INTERVAL, |state| state.position > seen_position)?;
            while let Some(order) = stop.next_order() {
                if !matches!(order, Order::Cancel(_)) {
                    continue;
                }
                if draining_since.is_some() {
                    return Ok(());
                }
                draining_since = Some(Instant::now());
                // The request to drain goes out with a heartbeat, so one is due at once.
                last_heartbeat = None;
                self.report(RunnerEvent::Draining);
            }
            if draining_since.is_some_and(|since| since.elapsed() > DRAIN_TIMEOUT) {
                return Ok(());
            }

            let is_stopping = draining_since.is_some();
            let (registration, actions, params) = self.member.read(|state| {
                seen_position = state.position;
                self.reconcile_attempts(scope, state, threads);
                let (registration, actions) = self.registration(state, is_stopping);
                (registration, actions, state.governance.params)
            });
            let has_changed = last_registration.replace(registration) != Some(registration);
            match registration {
                Registration::NotAdmitted | Registration::Unregistered if is_stopping => {
                    return Ok(());
                }
                Registration::NotAdmitted if has_changed => {
                    let address = self.member.address();
                    let hint = format!(
                        "on a governor's machine, run `pinfold fleet propose admit {address}`"
                    );
                    self.report(RunnerEvent::NotAdmitted { hint });
                }
                Registration::Active if has_changed => self.report(RunnerEvent::Ready),
                Registration::Drained if threads.is_empty() => {
                    self.report(RunnerEvent::Drained);
                    return Ok(());
                }
                _ => {}
            }

            let dead_after_ms = params.block_ms * params.dead_after_blocks;
            let interval = Duration::from_millis(dead_after_ms / HEARTBEATS_PER_TIMEOUT);
            if has_changed || last_heartbeat.is_none_or(|sent| sent.elapsed() > interval) {
                last_heartbeat = Some(Instant::now());
                // Whatever is lost on the way is sent again with the next heartbeat.
                for action in actions {
                    self.member.send_best_effort(action);
                }
                self.member.save();
            }
        }
    }

    /// The runner's registration, and the transactions that it should send as its next heartbeat.
    fn registration(&self, state: &Dispatcher, is_stopping: bool) -> (Registration, Vec<Action>) {
        let address = self.member.address();
        if !state.governance.admitted.contains(&address) {
            return (Registration::NotAdmitted, Vec::new());
        }
        let profile = self.profile();
        // A registration with another key is left from an earlier start.
        let registered =
            state.runners.get(address).filter(|runner| runner.profile.seal_key == profile.seal_key);
        let Some(runner) = registered else {
            return (Registration::Unregistered, vec![Action::Register(profile)]);
        };
        let mut actions =
            vec![Action::Heartbeat { position: state.position, digest: state.digest }];
        if runner.profile != profile {
            actions.push(Action::Register(profile));
        }
        if is_stopping && !runner.is_draining {
            actions.push(Action::Drain { runner: address });
        }
        let is_drained = runner.is_draining && runner.tasks.is_empty();
        (if is_drained { Registration::Drained } else { Registration::Active }, actions)
    }

    /// Starts the attempts that the runner has been given, and stops those that were cancelled or taken away.
    fn reconcile_attempts<'scope>(
        &'scope self,
        scope: &'scope Scope<'scope, '_>,
        state: &Dispatcher,
        threads: &mut AttemptThreads<'scope>,
    ) {
        let address = self.member.address();
        let seal_key = self.key.public();
        let our_attempt = |task: &Task| {
            let mut running = task.running();
            let ours =
                running.find(|attempt| attempt.runner == address && attempt.seal_key == seal_key);
            ours.map(|attempt| attempt.number)
        };

        threads.retain(|task_id, thread| {
            let task =
                state.tasks.get(task_id).filter(|task| our_attempt(task) == Some(thread.number));
            thread.stop(match task.map(|task| &task.stop) {
                Some(None) => StopLevel::Running,
                Some(Some(request)) if !request.kill => StopLevel::Terminated,
                _ => StopLevel::Killed,
            });
            // A finished thread stays listed while the log shows its attempt as running. Otherwise the
            // attempt would start again, and reuse its frames' nonces.
            task.is_some() || !thread.handle.is_finished()
        });

        let Some(runner) = state.runners.get(address) else { return };
        for task in runner.tasks.iter().filter_map(|task_id| state.tasks.get(task_id)) {
            let Some(number) = our_attempt(task) else { continue };
            threads.entry(task.spec.id.clone()).or_insert_with(|| {
                let control = Control::default();
                let worker = AttemptWorker {
                    runner: self,
                    task: task.clone(),
                    number,
                    control: control.clone(),
                };
                let handle = scope.spawn(move || worker.run_and_report());
                AttemptThread { number, control, stop_level: StopLevel::Running, handle }
            });
        }
    }

    fn profile(&self) -> RunnerProfile {
        let architecture = if cfg!(target_arch = "aarch64") { "arm64" } else { "amd64" };
        RunnerProfile {
            total_cpu_millicores: self.hardware.cpu_millicores,
            total_memory_mib: self.hardware.memory_mib,
            total_scratch_mib: self.hardware.scratch_mib,
            gpu_devices: self.hardware.gpus.clone(),
            supported_platforms: vec![format!("linux/{architecture}")],
            base_images_cached: self.cached_base_images.lock().clone(),
            has_tee: !self.engine.settings().fleet.tee_signer.is_empty(),
            seal_key: self.key.public(),
            vrf_key: self.member.identity.vrf.public,
        }
    }

    fn report(&self, event: RunnerEvent) {
        (self.on_event)(self.member.address(), event);
    }
}

impl AttemptThread<'_> {
    fn stop(&mut self, level: StopLevel) {
        for _ in self.stop_level as u8..level as u8 {
            self.control.send(Order::Cancel(SIGTERM));
        }
        self.stop_level = self.stop_level.max(level);
    }
}
