//! A job's life on this machine: check, fetch, plan, run, measure, clean up.

use std::path::PathBuf;
use std::time::Duration;

use pinfold_engine::{Attachment, Execution, ImageSettings, Notice, Provider, Request, State};
use pinfold_image::{Fetch, Image, LayerStack, Ownership, Progress, Store};
use pinfold_model::units::MIB;
use pinfold_model::{Error, ImageRef, Provenance, Result, Usage, code};
use pinfold_sandbox::{Cgroup, Ending, Hierarchies, Ids, Plan, Runtime, Sandbox, ScratchKind};

use crate::command::Invocation;
use crate::enforcement::Enforcement;
use crate::layout::{self, AccountFiles, HOSTNAME, Layout};
use crate::notes::{self, Note};
use crate::supervisor::{self, Ended};
use crate::{account, host_image};

pub struct Local {
    store: Store,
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
        Ok(Self { store, ids, jobs })
    }

    pub fn images(&self) -> &Store {
        &self.store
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
        };
        self.store.acquire(&request.job.image, &fetch).map(Some)
    }

    fn plan(
        &self,
        request: &Request,
        runtime: Runtime,
        held: &Enforcement,
        image: Option<&Image>,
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
        let layout = Layout::new(job, &stack, self.ids, files, &account, invocation.home.as_ref())?;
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
            process_limit: held.process_limit,
        };
        Ok((plan, invocation))
    }
}

impl Provider for Local {
    fn id(&self) -> &str {
        "local"
    }

    fn run(&self, request: &Request, attachment: Attachment) -> Result<Execution> {
        let runtime =
            request.options.runtime.as_deref().map_or(Ok(Runtime::Builtin), str::parse)?;
        runtime
            .locate(self.ids)
            .map_err(|obstacle| obstacle.into_error(code::RUNTIME_UNAVAILABLE))?;
        let terminal = attachment.terminal.is_some();
        if terminal && runtime == Runtime::Runsc {
            return Err(Error::new(
                code::UNSUPPORTED,
                "runsc cannot hand a terminal to Pinfold",
                "leave out -t, or use another runtime",
            ));
        }
        let hierarchies = Hierarchies::discover();
        let held = Enforcement::decide(request, runtime, self.ids, &hierarchies, &self.jobs)?;
        let image = self.fetch(request, &attachment)?;
        let (plan, invocation) = self.plan(request, runtime, &held, image.as_ref(), terminal)?;
        let warnings = held.warnings.iter().cloned().chain(layout::setgid_warning(request.job));
        warnings.for_each(|warning| (attachment.notify)(Notice::Warning(warning)));
        (attachment.notify)(Notice::Starting);

        let _note = Note::write(&self.jobs, request.id, hierarchies.paths(request.id))?;
        let cgroup = Cgroup::create(&hierarchies, request.id, &held.cgroup)?;
        let ended = Sandbox::launch(&plan, &cgroup).and_then(|sandbox| {
            supervisor::run(sandbox, &cgroup, &invocation, &held.limits, attachment)
        });
        let counters = cgroup.usage();
        let Ended { status, ending, error, duration, cpu, totals } =
            ended.map_err(|error| match counters.oom_kills {
                Some(1..) => supervisor::out_of_memory_error(&held.limits, &cgroup),
                _ => error,
            })?;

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
                egress_bytes: Some(0),
            },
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
