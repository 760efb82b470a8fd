//! A job's life on this machine: check, fetch, plan, run, measure, clean up.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use pinfold_engine::{
    Attachment, Execution, ImageSettings, Images, LedgerSettings, Notice, Provider, Request,
    SessionProvider, SessionSettings, Settings, Standing, State, VolumeSettings, Volumes,
};
use pinfold_image::{Ownership, Store};
use pinfold_model::{Latency, MAX_LIMITS, Prices, ProviderInfo, Result, Status, Usage};
use pinfold_sandbox::{Hierarchies, Ids, Runtime, ScratchKind};

use crate::capacity::Capacity;
use crate::ending::{millis, out_of_memory_error, shell_status};
use crate::gpu::Gpus;
use crate::meter::Meter;
use crate::supervisor::{self, Ended};
use crate::{notes, session};

pub(crate) const ID: &str = "local";
/// An estimate, from the start-up benchmark.
pub(crate) const LATENCY: Latency = Latency { startup_ms: 20, measured: false };

/// A copy is another handle on the same machine.
#[derive(Clone)]
pub struct Local {
    pub(crate) store: Arc<Store>,
    pub(crate) state: State,
    pub(crate) ids: Ids,
    /// Holds notes on running sandboxes, and their nameless scratch files.
    pub(crate) jobs: PathBuf,
    pub(crate) capacity: Capacity,
    pub(crate) gpus: Gpus,
    pub(crate) image_settings: ImageSettings,
    pub(crate) session_settings: SessionSettings,
    pub(crate) volume_settings: VolumeSettings,
    pub(crate) borrowed_stores: Vec<String>,
    pub(crate) ledger_settings: LedgerSettings,
    pub(crate) prices: Prices,
}

impl Local {
    pub fn open(state: &State, settings: &Settings) -> Result<Self> {
        let ids = Ids::detect()?;
        let store = Store::open(&state.folder("images")?, store_settings(&settings.images, ids))?;
        let jobs = state.folder("jobs")?;
        Ok(Self {
            store: Arc::new(store),
            state: state.clone(),
            ids,
            capacity: Capacity::new(&settings.capacity, &jobs),
            gpus: Gpus::new(&settings.gpus, state, ids, jobs.clone()),
            jobs,
            image_settings: settings.images.clone(),
            session_settings: settings.sessions.clone(),
            volume_settings: settings.volumes.clone(),
            borrowed_stores: settings.fleet.stores.clone(),
            ledger_settings: settings.ledger.clone(),
            prices: settings.prices,
        })
    }

    /// Removes whatever killed processes have left, and sessions that ended long ago.
    pub fn sweep(&self) {
        self.store.sweep();
        notes::sweep_if_due(&self.jobs);
        session::expire(self);
    }

    /// The millicores, and the MiB of memory and of scratch, that all its sandboxes may have together.
    pub fn size(&self) -> [u64; 3] {
        self.capacity.measured().parts()
    }

    pub fn gpus(&self) -> &Gpus {
        &self.gpus
    }

    pub fn images(&self) -> &Store {
        &self.store
    }
}

impl Provider for Local {
    fn id(&self) -> &str {
        ID
    }

    fn info(&self, agent: Option<&str>) -> Result<ProviderInfo> {
        self.describe(agent)
    }

    fn prices(&self) -> Prices {
        self.prices
    }

    fn standing(&self) -> Standing {
        let max_memory_mb = self.capacity.total().memory_mib.min(MAX_LIMITS.memory_mib);
        Standing {
            is_configured: true,
            latency: LATENCY,
            max_memory_mb,
            takes_steps: false,
            is_fleet: false,
        }
    }

    fn check(&self, request: &Request) -> Result<()> {
        self.decide(request, Hierarchies::discover(), false).map(drop)
    }

    fn run(&self, request: &Request, attachment: Attachment) -> Result<Execution> {
        let (terminal, notify) = (attachment.terminal.is_some(), attachment.notify);
        let mut decision = self.decide(request, Hierarchies::discover(), terminal)?;
        let image = self.fetch(request, notify)?;
        let (plan, environment) = self.plan(request, &mut decision, image.as_ref())?;
        let invocation = environment.invocation(request.job, terminal)?;
        let mut volumes = self.attach(request)?;
        decision.warn(request.job, notify);
        notify(Notice::Starting);

        let site = self.site(request.id, &mut decision)?;
        let (cgroup, limits, gate) = (&site.cgroup, decision.held.limits, decision.gate.take());
        let ended = volumes.launch(&plan, cgroup).and_then(|mut sandbox| {
            let gate = gate.map(|gate| gate.open(sandbox.take_sockets())).transpose()?;
            let bounds = (&limits, Meter::of(request.reservation.bill(), request.job, &limits));
            let ended = supervisor::run(
                sandbox,
                cgroup,
                gate.as_ref(),
                &mut volumes,
                &invocation,
                bounds,
                attachment,
            )?;
            let ran_out = matches!(ended.status, Status::Completed | Status::Failed);
            let timeout = Duration::from_secs(if ran_out { 15 } else { 1 });
            Ok((ended, gate.map(|gate| gate.close(timeout)).unwrap_or_default()))
        });
        let counters = cgroup.usage();
        let (Ended { status, ending, error, duration, cpu, totals, tried_network }, traffic) =
            ended.map_err(|error| match counters.oom_kills {
                Some(1..) => out_of_memory_error(&limits, cgroup),
                _ => error,
            })?;

        if tried_network && request.network.rules.is_empty() && !terminal {
            let text =
                "the job tried to use the network and has none; list hosts with --allow HOST";
            notify(Notice::Warning(text.into()));
        }

        // gVisor's processes are not all our descendants, and writes to memory are not counted.
        let totals = totals.filter(|_| plan.runtime != Runtime::Runsc);
        let on_disk = totals.filter(|_| plan.scratch != ScratchKind::Memory);
        let (exit_code, signal) = shell_status(ending);
        Ok(Execution {
            command: invocation.arguments,
            status,
            exit_code: Some(exit_code),
            signal,
            error,
            usage: Usage {
                duration_ms: Some(millis(duration)),
                cpu_ms: cpu.or(totals.map(|totals| totals.cpu)).map(millis),
                peak_memory_bytes: counters.peak_memory_bytes,
                disk_written_bytes: on_disk.map(|totals| totals.disk_written_bytes),
                egress_bytes: Some(traffic.egress_bytes),
            },
            network: traffic.report,
            volumes: volumes.finish(),
            provenance: decision.provenance(image.as_ref()),
            image_digest: image.map(|image| image.digest),
            cgroup_snapshot: counters.snapshot(),
            ..Execution::default()
        })
    }

    fn sessions(&self) -> Option<&dyn SessionProvider> {
        Some(self)
    }

    fn volumes(&self) -> Option<&dyn Volumes> {
        Some(self)
    }

    fn images(&self) -> Option<&dyn Images> {
        Some(self)
    }
}

fn store_settings(settings: &ImageSettings, ids: Ids) -> pinfold_image::Settings {
    let defaults = pinfold_image::Settings::default();
    pinfold_image::Settings {
        cache_bytes: settings.cache_size.unwrap_or(defaults.cache_bytes),
        agent_bytes: settings.agent_size.unwrap_or(defaults.agent_bytes),
        max_image_bytes: settings.max_size.unwrap_or(defaults.max_image_bytes),
        max_unpacked_bytes: settings.max_unpacked_size.unwrap_or(defaults.max_unpacked_bytes),
        pull_timeout: settings.pull_timeout_ms.map_or(defaults.pull_timeout, Duration::from_millis),
        mirrors: settings.mirrors.clone(),
        ownership: match ids {
            Ids::Shifted { base } => Ownership::Shifted { base },
            Ids::Caller => Ownership::Caller,
        },
    }
}
