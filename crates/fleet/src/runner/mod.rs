//! This machine as a runner: it registers, stays alive, and runs what it is selected for.

mod attempt;
mod base_images;
mod job;
mod output;

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use pinfold_engine::{Control, Engine, Order};
use pinfold_model::{Digest, Error, Result, Status, code};
use serde::Serialize;

use self::attempt::AttemptWorker;
use crate::dispatcher::{Action, GpuDevice, RunnerProfile};
use crate::{Address, Dispatcher, FOLDER, Member, SealKey, lock};

const TICK: Duration = Duration::from_millis(50);
/// After a signal. What is left then goes to other runners.
const DRAIN: Duration = Duration::from_secs(40);
const TERM: i32 = 15;

/// What the machine offers.
#[derive(Clone)]
pub struct Hardware {
    /// Millicores, and MiB of memory and of scratch.
    pub size: [u64; 3],
    pub gpus: Vec<GpuDevice>,
}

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
    /// The dispatcher would not take what came of it.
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
    key: SealKey,
    report: &'a (dyn Fn(Address, RunnerEvent) + Sync),
    base_images: Mutex<BTreeSet<Digest>>,
    /// It sends nothing more, and its tasks go to others.
    has_quit: AtomicBool,
    _only_one: File,
}

/// An attempt that a thread here has.
struct Held<'scope> {
    number: u64,
    control: Control,
    /// The first stops it, and the second kills it.
    cancels: u8,
    thread: thread::ScopedJoinHandle<'scope, ()>,
}

impl<'a> Runner<'a> {
    pub fn open(
        engine: &'a Engine,
        hardware: Hardware,
        report: &'a (dyn Fn(Address, RunnerEvent) + Sync),
    ) -> Result<Self> {
        let path = engine.state().folder(FOLDER)?.join("runner.lock");
        let file = File::create(&path).map_err(|error| Error::io("create", &path, error))?;
        file.try_lock().map_err(|_| {
            Error::new(
                code::INVALID_CONFIG,
                "a runner uses this state folder already",
                "stop it, or set another PINFOLD_HOME",
            )
        })?;
        let (member, key) = (Member::open(engine.state())?, SealKey::generate());
        Ok(Self {
            engine,
            member,
            hardware,
            key,
            report,
            base_images: Mutex::default(),
            has_quit: false.into(),
            _only_one: file,
        })
    }

    /// Until it is drained. `stop`'s first cancel drains it, and the second abandons its tasks.
    pub fn serve(&self, stop: &Control) -> Result<()> {
        thread::scope(|scope| {
            scope.spawn(|| self.keep_base_images());
            let mut held = BTreeMap::new();
            let served = self.work(scope, stop, &mut held);
            self.has_quit.store(true, Relaxed);
            held.values_mut().for_each(|own| own.cancel(2));
            self.member.save();
            served
        })
    }

    fn work<'scope>(
        &'scope self,
        scope: &'scope thread::Scope<'scope, '_>,
        stop: &Control,
        held: &mut BTreeMap<String, Held<'scope>>,
    ) -> Result<()> {
        let (mut stops, mut position, mut beaten, mut said) = (0, 0, None::<Instant>, None);
        let mut stopping = None::<Instant>;
        loop {
            self.member.wait(TICK, |state| state.position > position)?;
            let orders = std::iter::from_fn(|| stop.next_order())
                .filter(|order| matches!(order, Order::Cancel(_)))
                .count();
            stops += orders;
            if orders > 0 && stopping.is_none() {
                stopping = Some(Instant::now());
                self.tell(RunnerEvent::Draining);
            }
            let (standing, next, interval) = self.member.read(|state| {
                position = state.position;
                self.take_up(scope, state, held);
                let params = state.governance.params;
                let interval =
                    Duration::from_millis(params.block_ms * params.dead_after_blocks / 5);
                let (standing, next) = self.standing(state, stops > 0);
                (standing, next, interval)
            });
            let is_news = said.replace(standing) != Some(standing);
            match standing {
                _ if stops > 1 || stopping.is_some_and(|since| since.elapsed() > DRAIN) => {
                    return Ok(());
                }
                Standing::NotAdmitted | Standing::Unregistered if stops > 0 => return Ok(()),
                Standing::NotAdmitted if is_news => self.tell(RunnerEvent::NotAdmitted {
                    hint: format!(
                        "on a governor's machine, run `pinfold fleet propose admit {}`",
                        self.member.address()
                    ),
                }),
                Standing::Active if is_news => self.tell(RunnerEvent::Ready),
                Standing::Drained if held.is_empty() => {
                    self.tell(RunnerEvent::Drained);
                    return Ok(());
                }
                _ => {}
            }
            // Whatever is lost on the way is sent again at the next beat.
            if is_news || orders > 0 || beaten.is_none_or(|since| since.elapsed() > interval) {
                beaten = Some(Instant::now());
                next.into_iter().for_each(|action| self.member.offer(action));
                self.member.save();
            }
        }
    }

    /// With what it has to say, at its next beat.
    fn standing(&self, state: &Dispatcher, is_stopping: bool) -> (Standing, Vec<Action>) {
        let (address, profile) = (self.member.address(), self.profile());
        let Some(own) =
            state.runners.get(address).filter(|own| own.profile.seal_key == profile.seal_key)
        else {
            return match state.governance.admitted.contains(&address) {
                true => (Standing::Unregistered, vec![Action::Register(profile)]),
                false => (Standing::NotAdmitted, Vec::new()),
            };
        };
        let mut next = vec![Action::Heartbeat { position: state.position, digest: state.digest }];
        next.extend((own.profile != profile).then_some(Action::Register(profile)));
        next.extend((is_stopping && !own.is_draining).then_some(Action::Drain { runner: address }));
        match (
            state.governance.admitted.contains(&address),
            own.is_draining && own.tasks.is_empty(),
        ) {
            (false, _) => (Standing::NotAdmitted, Vec::new()),
            (true, is_drained) => {
                (if is_drained { Standing::Drained } else { Standing::Active }, next)
            }
        }
    }

    /// Starts what it has been given, and stops what has been taken away or cancelled.
    fn take_up<'scope>(
        &'scope self,
        scope: &'scope thread::Scope<'scope, '_>,
        state: &Dispatcher,
        held: &mut BTreeMap<String, Held<'scope>>,
    ) {
        let key = self.key.public();
        let own = |id: &str| {
            let task = state.tasks.get(id)?;
            Some((
                task,
                task.running()
                    .find(|own| (own.runner, own.seal_key) == (self.member.address(), key))?
                    .number,
            ))
        };
        // No attempt is started twice, which would also use its frames' numbers again.
        held.retain(|id, held| {
            !held.thread.is_finished() || own(id).is_some_and(|(_, number)| number == held.number)
        });
        for (id, held) in held.iter_mut() {
            held.cancel(match own(id).filter(|(_, number)| *number == held.number) {
                Some((task, _)) => task.stop.as_ref().map_or(0, |stop| 1 + u8::from(stop.kill)),
                None => 2,
            });
        }
        let given =
            state.runners.get(self.member.address()).into_iter().flat_map(|runner| &runner.tasks);
        for (task, number) in given.filter_map(|id| own(id)) {
            held.entry(task.spec.id.clone()).or_insert_with(|| {
                let work = AttemptWorker {
                    runner: self,
                    task: task.clone(),
                    number,
                    control: Control::default(),
                };
                Held {
                    number,
                    control: work.control.clone(),
                    cancels: 0,
                    thread: scope.spawn(move || work.see_through()),
                }
            });
        }
    }

    fn profile(&self) -> RunnerProfile {
        let [total_cpu_millicores, total_memory_mib, total_scratch_mib] = self.hardware.size;
        let architecture = if cfg!(target_arch = "aarch64") { "arm64" } else { "amd64" };
        RunnerProfile {
            total_cpu_millicores,
            total_memory_mib,
            total_scratch_mib,
            gpu_devices: self.hardware.gpus.clone(),
            supported_platforms: vec![format!("linux/{architecture}")],
            base_images_cached: lock(&self.base_images).clone(),
            has_tee: !self.engine.settings().fleet.tee_signer.is_empty(),
            seal_key: self.key.public(),
            vrf_key: self.member.identity.vrf.public,
        }
    }

    fn tell(&self, news: RunnerEvent) {
        (self.report)(self.member.address(), news);
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Standing {
    NotAdmitted,
    Unregistered,
    Active,
    Drained,
}

impl Held<'_> {
    fn cancel(&mut self, times: u8) {
        (self.cancels..times).for_each(|_| self.control.send(Order::Cancel(TERM)));
        self.cancels = self.cancels.max(times);
    }
}
