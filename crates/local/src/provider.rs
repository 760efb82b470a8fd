//! A job's life on this machine: check, fetch, plan, run, measure, clean up.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use pinfold_config::{ImageSettings, SessionSettings, Settings, VolumeSettings};
use pinfold_egress::SharedNetwork;
use pinfold_engine::{
    Attachment, Execution, Images, Notice, Provider, ProviderRequest, RoutingInfo, SessionProvider,
    Volumes,
};
use pinfold_image::{ImageStore, Ownership};
use pinfold_model::{
    Job, Latency, Limits, MAX_LIFETIME_MS, MAX_LIMITS, NetworkAccess, Prices, ProviderInfo, Result,
    Usage,
};
use pinfold_sandbox::Ids;
use pinfold_session::{FinishedJob, Listening, RunLimits, run_job};
use pinfold_state::State;

use crate::capacity::Capacity;
use crate::driver::{LeftScratch, LocalDriver, SandboxReport};
use crate::gpu::Gpus;
use crate::prepare::{PlannedSandbox, SandboxUse};
use crate::{allocation_file, session};

pub(crate) const ID: &str = "local";
/// An estimate, from the start-up benchmark.
pub(crate) const LATENCY: Latency = Latency { startup_ms: 20, measured: false };

/// The provider that runs jobs on this machine. A copy is another handle on the same one.
#[derive(Clone)]
pub struct Local {
    pub(crate) store: Arc<ImageStore>,
    pub(crate) state: State,
    pub(crate) ids: Ids,
    /// Holds the allocation files of running sandboxes, and their nameless scratch files.
    pub(crate) jobs: PathBuf,
    pub(crate) capacity: Capacity,
    pub(crate) gpus: Gpus,
    pub(crate) image_settings: ImageSettings,
    pub(crate) session_settings: SessionSettings,
    pub(crate) volume_settings: VolumeSettings,
    pub(crate) borrowed_stores: Vec<String>,
    pub(crate) prices: Prices,
}

impl Local {
    pub fn open(state: &State, settings: &Settings) -> Result<Self> {
        let ids = Ids::detect()?;
        let store = open_image_store(state, &settings.images, ids)?;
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
            prices: settings.prices,
        })
    }

    /// Removes whatever killed processes have left, and sessions that ended long ago.
    pub fn sweep(&self) {
        self.store.sweep();
        // guard: killed-jobs-are-swept
        allocation_file::sweep_if_due(&self.jobs);
        SharedNetwork::sweep(self.state.home());
        session::expire(self);
    }

    /// The millicores, and the MiB of memory and of scratch, that all its sandboxes may have together.
    pub fn size(&self) -> [u64; 3] {
        self.capacity.measured().parts()
    }

    pub fn gpus(&self) -> &Gpus {
        &self.gpus
    }

    pub fn images(&self) -> &ImageStore {
        &self.store
    }

    /// Launches the sandbox, runs the command of `job` in it, and ends it. Gives its scratch too, if the plan lends that.
    pub(crate) fn run_planned(
        &self,
        request: &ProviderRequest,
        job: &Job,
        attachment: Attachment,
        PlannedSandbox { plan, environment, gpus }: PlannedSandbox,
    ) -> Result<(Execution, Option<LeftScratch>)> {
        let has_terminal = attachment.terminal.is_some();
        let notify = attachment.notify;
        let invocation = environment.invocation(job, None, has_terminal)?;
        let volumes = self.plan_volumes(request).attach(&self.state)?;
        let ports = request.ports.take(notify);
        plan.announce(job, notify);

        let bill = request.reservation.bill();
        let limits = RunLimits::new(job, &plan.enforcement.limits, bill);
        let mut driver = LocalDriver::launch_job(plan, volumes, gpus, invocation)?;
        let _listening = Listening::start_all(&mut driver, ports)?;
        let FinishedJob { command, sandbox } = run_job(driver, limits, attachment);
        let command = command?;
        let SandboxReport { execution: sandbox, tried_network, scratch } = sandbox;
        // Frontends explain the attempts that the gate has recorded. This is for those that it did not see.
        let is_unexplained = tried_network && sandbox.network.denied.is_empty();
        if is_unexplained && job.network_access() == NetworkAccess::None && !has_terminal {
            let text =
                "the job tried to use the network and has none; list hosts with --allow HOST";
            notify(Notice::Warning(text.into()));
        }
        let execution = Execution {
            command: command.command,
            status: command.status,
            exit_code: command.exit_code,
            signal: command.signal,
            error: command.error,
            // The command's own figures leave out the sandbox's set-up and teardown.
            usage: Usage {
                duration_ms: command.usage.duration_ms,
                cpu_ms: command.usage.cpu_ms.or(sandbox.usage.cpu_ms),
                ..sandbox.usage
            },
            ..sandbox
        };
        Ok((execution, scratch))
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

    fn routing_info(&self) -> RoutingInfo {
        let max_memory_mb = self.capacity.total().memory_mib.min(MAX_LIMITS.memory_mib);
        RoutingInfo {
            is_configured: true,
            latency: LATENCY,
            max_memory_mb,
            takes_steps: false,
            dispatches_to_runners: false,
        }
    }

    fn max_limits(&self) -> Limits {
        let [cpu_millicores, memory_mib, scratch_disk_mib] = self.capacity.total().parts();
        let max_duration_ms = MAX_LIFETIME_MS;
        Limits { cpu_millicores, memory_mib, scratch_disk_mib, max_duration_ms, ..MAX_LIMITS }
    }

    fn check(&self, request: &ProviderRequest) -> Result<()> {
        self.decide(request, SandboxUse::Job { has_terminal: false }).map(drop)
    }

    fn run(&self, request: &ProviderRequest, attachment: Attachment) -> Result<Execution> {
        let has_terminal = attachment.terminal.is_some();
        let decision = self.decide(request, SandboxUse::Job { has_terminal })?;
        let image = self.fetch(request, attachment.notify)?;
        let planned = self.plan(request, decision, image.as_ref())?;
        let (execution, _) = self.run_planned(request, request.job, attachment, planned)?;
        Ok(Execution { image_digest: image.map(|image| image.digest), ..execution })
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

pub(crate) fn open_image_store(
    state: &State,
    settings: &ImageSettings,
    ids: Ids,
) -> Result<ImageStore> {
    let defaults = pinfold_image::StoreSettings::default();
    let settings = pinfold_image::StoreSettings {
        cache_bytes: settings.cache_size.unwrap_or(defaults.cache_bytes),
        agent_bytes: settings.agent_size.unwrap_or(defaults.agent_bytes),
        max_image_bytes: settings.max_size.unwrap_or(defaults.max_image_bytes),
        max_unpacked_bytes: settings.max_unpacked_size.unwrap_or(defaults.max_unpacked_bytes),
        pull_timeout: settings.pull_timeout_ms.map_or(defaults.pull_timeout, Duration::from_millis),
        mirrors: settings.mirrors.clone(),
        ownership: match ids {
            Ids::Shifted { base } => Ownership::Shifted { base },
            Ids::Caller | Ids::Subordinate(_) => Ownership::Caller,
        },
        as_root: (!ids.is_privileged()).then_some(crate::images::as_root),
    };
    ImageStore::open(&state.folder("images")?, settings)
}
