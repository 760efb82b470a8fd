//! A job's life on this machine: check, fetch, plan, run, measure, clean up.

use std::path::PathBuf;
use std::time::Duration;

use pinfold_egress::Gate;
use pinfold_engine::{
    Attachment, Execution, GrantedSecret, ImageSettings, Notice, Provider, Request, State,
};
use pinfold_image::{Fetch, Image, LayerStack, Ownership, Progress, Store};
use pinfold_model::units::MIB;
use pinfold_model::{Error, ImageRef, Provenance, Result, Status, Usage, code};
use pinfold_sandbox::{Cgroup, Ending, Hierarchies, Ids, Plan, Runtime, Sandbox, ScratchKind};

use crate::command::Invocation;
use crate::enforcement::Enforcement;
use crate::layout::{self, AccountFiles, HOSTNAME, Layout, Surroundings};
use crate::notes::{self, Note};
use crate::supervisor::{self, Ended};
use crate::{account, host_image};

pub struct Local {
    store: Store,
    state: PathBuf,
    pub(crate) ids: Ids,
    /// Holds notes on running jobs, and their nameless scratch files.
    pub(crate) jobs: PathBuf,
}

impl Local {
    /// Also removes whatever killed processes have left in the state folder.
    pub fn open(state: &State, settings: &ImageSettings) -> Result<Self> {
        let ids = Ids::detect()?;
        let store = Store::open(&state.folder("images")?, store_settings(settings, ids))?;
        let jobs = state.folder("jobs")?;
        store.sweep();
        notes::sweep(&jobs);
        Ok(Self { store, state: state.home().to_owned(), ids, jobs })
    }

    pub fn images(&self) -> &Store {
        &self.store
    }

    /// The runtime that was asked for, if it is here and can run this job.
    fn runtime(&self, request: &Request, terminal: bool, gated: bool) -> Result<Runtime> {
        let runtime =
            request.options.runtime.as_deref().map_or(Ok(Runtime::Builtin), str::parse)?;
        runtime
            .locate(self.ids)
            .map_err(|obstacle| obstacle.into_error(code::RUNTIME_UNAVAILABLE))?;
        let message = match runtime {
            Runtime::Runsc if terminal => "runsc cannot hand a terminal to Pinfold, as -t needs",
            Runtime::Runsc if gated => "runsc has a network stack that the gate cannot reach into",
            _ => return Ok(runtime),
        };
        Err(Error::new(code::UNSUPPORTED, message, "use another runtime for this job"))
    }

    fn fetch(&self, request: &Request, attachment: &Attachment) -> Result<Option<Image>> {
        if request.job.image == ImageRef::Host {
            return Ok(None);
        }
        let notify = attachment.notify;
        let progress = |Progress { done_bytes, total_bytes }| {
            notify(Notice::Fetching { done_bytes, total_bytes })
        };
        let fetch = Fetch {
            credentials: request.options.credentials.as_ref(),
            refresh: false,
            progress: Some(&progress),
            agent: request.options.agent.as_deref(),
        };
        self.store.acquire(&request.job.image, &fetch).map(Some)
    }

    fn plan(
        &self,
        request: &Request,
        runtime: Runtime,
        held: &Enforcement,
        image: Option<&Image>,
        gate: Option<&Gate>,
        terminal: bool,
    ) -> Result<(Plan, Invocation)> {
        let (job, limits) = (request.job, &held.limits);
        let (config, layers) = image.map_or_else(
            || (host_image::config(), Vec::new()),
            |image| (image.config.clone(), image.layers.clone()),
        );
        let stack = LayerStack::new(&layers);
        let files = AccountFiles::read(job, &stack)?;
        let (passwd, group) =
            (String::from_utf8_lossy(&files.passwd), String::from_utf8_lossy(&files.group));
        let account = account::resolve(job, config.user.as_deref(), &passwd, &group)?;
        let invocation = Invocation::new(request, &config, &account.home, terminal)?;
        let around = Surroundings { image: &stack, ids: self.ids, state: &self.state, gate };
        let layout = Layout::new(job, around, files, &account, invocation.home.as_ref())?;
        let plan = Plan {
            runtime,
            ids: self.ids,
            user: account.user,
            hostname: HOSTNAME.to_owned(),
            layers,
            skeleton: layout.skeleton,
            writable_root: job.writable_root,
            scratch: held.scratch.clone(),
            scratch_bytes: limits.scratch_disk_mib * MIB,
            scratch_dirs: layout.scratch_dirs,
            // Both count as memory, and should fill up before it does.
            tmp_bytes: limits.scratch_disk_mib.min(limits.memory_mib / 2) * MIB,
            shm_bytes: limits.memory_mib / 4 * MIB,
            mounts: layout.mounts,
            covers: layout.covers,
            sockets: gate.map(Gate::sockets).unwrap_or_default(),
            process_limit: held.process_limit,
        };
        Ok((plan, invocation))
    }
}

impl Provider for Local {
    fn id(&self) -> &str {
        "local"
    }

    fn images(&self) -> Option<&dyn pinfold_engine::Images> {
        Some(self)
    }

    fn run(&self, request: &Request, attachment: Attachment) -> Result<Execution> {
        let (gate, terminal, notify) =
            (gate(request)?, attachment.terminal.is_some(), attachment.notify);
        let runtime = self.runtime(request, terminal, gate.is_some())?;
        let hierarchies = Hierarchies::discover();
        let held = Enforcement::decide(request, runtime, self.ids, &hierarchies, &self.jobs)?;
        let image = self.fetch(request, &attachment)?;
        let (plan, invocation) =
            self.plan(request, runtime, &held, image.as_ref(), gate.as_ref(), terminal)?;
        let warnings = held.warnings.iter().cloned().chain(layout::setgid_warning(request.job));
        warnings.for_each(|warning| notify(Notice::Warning(warning)));
        notify(Notice::Starting);

        let _note = Note::write(&self.jobs, request.id, hierarchies.paths(request.id))?;
        let cgroup = Cgroup::create(&hierarchies, request.id, &held.cgroup)?;
        let ended = Sandbox::launch(&plan, &cgroup).and_then(|mut sandbox| {
            let gate = gate.map(|gate| gate.open(sandbox.take_sockets())).transpose()?;
            let ended = supervisor::run(sandbox, &cgroup, &invocation, &held.limits, attachment)?;
            let ran_out = matches!(ended.status, Status::Completed | Status::Failed);
            let patience = Duration::from_secs(if ran_out { 15 } else { 1 });
            Ok((ended, gate.map(|gate| gate.close(patience)).unwrap_or_default()))
        });
        let counters = cgroup.usage();
        let (Ended { status, ending, error, duration, cpu, totals, tried_network }, traffic) =
            ended.map_err(|error| match counters.oom_kills {
                Some(1..) => supervisor::out_of_memory_error(&held.limits, &cgroup),
                _ => error,
            })?;

        if tried_network && request.network.rules.is_empty() && !terminal {
            let text =
                "the job tried to use the network and has none; list hosts with --allow HOST";
            notify(Notice::Warning(text.into()));
        }

        // gVisor's processes are not all our descendants, and writes to memory are not counted.
        let totals = totals.filter(|_| runtime != Runtime::Runsc);
        let on_disk = totals.filter(|_| plan.scratch != ScratchKind::Memory);
        let (exit_code, signal) = match ending {
            Ending::Exited(code) => (code, None),
            Ending::Signalled(signal) => (128 + signal, Some(signal)),
        };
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
            provenance: Provenance {
                provider: self.id().to_owned(),
                handle: Some(
                    image.as_ref().map_or("host".to_owned(), |image| {
                        format!("{}@{}", image.name, image.digest)
                    }),
                ),
                runtime: Some(runtime.name().to_owned()),
                limits: Some(held.limits),
                enforced: held.enforced,
                unenforced: held.unenforced,
            },
            image_digest: image.map(|image| image.digest),
            cgroup_snapshot: counters.snapshot(),
        })
    }
}

/// `None` if the job may reach nothing, and so needs no gate.
fn gate(request: &Request) -> Result<Option<Gate>> {
    let (grant, options) = (&request.network, request.options);
    if grant.rules.is_empty() && options.inference.is_none() {
        return Ok(None);
    }
    let secret = |secret: &GrantedSecret| pinfold_egress::Secret {
        destination: secret.destination.clone(),
        placeholder: secret.placeholder.clone(),
        value: secret.value.clone(),
    };
    let config = pinfold_egress::Config {
        rules: grant.rules.clone(),
        secrets: grant.secrets.iter().map(secret).collect(),
        allow_private: options.allow_private.clone(),
        inference: options.inference.clone(),
        max_bytes_per_sec: grant.max_bytes_per_sec,
        max_connections: grant.max_connections,
        keep_git_local: grant.keep_git_local,
    };
    Gate::plan(config).map(Some)
}

/// Rounded up, so that something measured is never 0.
fn millis(duration: Duration) -> u64 {
    duration.as_micros().div_ceil(1000) as u64
}

fn store_settings(settings: &ImageSettings, ids: Ids) -> pinfold_image::Settings {
    let defaults = pinfold_image::Settings::default();
    pinfold_image::Settings {
        cache_bytes: settings.cache_size.unwrap_or(defaults.cache_bytes),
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
