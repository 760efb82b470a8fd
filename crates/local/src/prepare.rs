//! From an admitted job to a finished plan for its sandbox, the same way for a job and for a session.

use std::borrow::Cow;
use std::path::{Path, PathBuf};

use pinfold_egress::{Gate, SharedNetwork};
use pinfold_engine::{GrantedSecret, Notice, ProviderRequest};
use pinfold_image::{FetchOptions, Image, ImageConfig, LayerStack, PullProgress};
use pinfold_model::units::MIB;
use pinfold_model::{AccessMode, Error, ImageRef, Job, Profile, Provenance, Result, code};
use pinfold_sandbox::{Hierarchies, Ids, Plan, Runtime};
use serde::{Deserialize, Serialize};

use crate::account::AccountFiles;
use crate::capacity::Capacity;
use crate::command::Environment;
use crate::driver::SessionUsers;
use crate::enforcement::{Enforcement, within_agents_share};
use crate::gpu::{GpuCandidates, GpuGrant};
use crate::layout::{self, HOSTNAME, Layout, Surroundings};
use crate::trust::TrustStores;
use crate::{Local, account, attached, host_image};

#[derive(Clone, Copy)]
pub(crate) enum SandboxUse<'a> {
    Job {
        has_terminal: bool,
    },
    /// A kept session has a path for its files.
    Session {
        /// After its first run, this is not the request's id.
        id: &'a str,
        kept_scratch: Option<&'a Path>,
    },
}

/// All that can be settled, or refused, before anything is downloaded.
pub(crate) struct Decision {
    pub(crate) runtime: Runtime,
    pub(crate) ids: Ids,
    hierarchies: Hierarchies,
    pub(crate) enforcement: Enforcement,
    pub(crate) gate: Gate,
    pub(crate) hostname: String,
    gpus: Option<GpuCandidates>,
}

/// The files and the user of a sandbox, in which a build step differs from a job.
pub(crate) struct SandboxContents {
    /// Names the image in the outcome.
    pub(crate) handle: String,
    /// Lowest first.
    pub(crate) layers: Vec<PathBuf>,
    pub(crate) layout: Layout,
    pub(crate) users: SessionUsers,
}

/// Everything that launching a sandbox needs, with no setting left to read and no choice left to make. It
/// holds secrets' values, so it may be sent to a supervisor, but never stored.
#[derive(Serialize, Deserialize)]
pub(crate) struct LaunchPlan {
    /// The request's, which names the sandbox's cgroups.
    pub(crate) id: String,
    pub(crate) sandbox: Plan,
    pub(crate) users: SessionUsers,
    pub(crate) hierarchies: Hierarchies,
    pub(crate) enforcement: Enforcement,
    pub(crate) gate: Gate,
    pub(crate) trust_stores: TrustStores,
    pub(crate) capacity: Capacity,
    pub(crate) jobs_folder: PathBuf,
    pub(crate) provenance: Provenance,
}

pub(crate) struct PlannedSandbox {
    pub(crate) plan: LaunchPlan,
    pub(crate) environment: Environment,
    pub(crate) gpus: Option<GpuGrant>,
}

impl Local {
    #[tracing::instrument(level = "debug", skip_all)]
    pub(crate) fn decide(
        &self,
        request: &ProviderRequest,
        purpose: SandboxUse,
    ) -> Result<Decision> {
        let id = match purpose {
            SandboxUse::Job { .. } => request.id,
            SandboxUse::Session { id, .. } => id,
        };
        let shared_network = self.shared_network(request, id);
        // A member's host name resolves for its peers, since servers advertise it.
        let hostname = if shared_network.is_some() { id } else { HOSTNAME }.to_owned();
        let gate = plan_gate(request)?.with_shared_network(shared_network);
        let runtime =
            request.options.runtime.as_deref().map_or(Ok(Runtime::Builtin), str::parse)?;
        runtime
            .locate(self.ids)
            .map_err(|obstacle| obstacle.into_error(code::RUNTIME_UNAVAILABLE))?;
        let ids = self.ids.for_profile(request.job.profile);
        let ids = ids.map_err(|obstacle| obstacle.into_error(code::UNSUPPORTED))?;
        let has_terminal = matches!(purpose, SandboxUse::Job { has_terminal: true });
        let has_ports = !request.job.network.publish.is_empty();
        check_runtime(runtime, has_terminal, gate.carries_traffic() || has_ports)?;
        check_owners_are_honest(runtime, request.job)?;
        let hierarchies = match purpose {
            SandboxUse::Job { .. } => Hierarchies::discover(),
            SandboxUse::Session { .. } => Hierarchies::discover_with_freezer(),
        };
        let hierarchies = within_agents_share(request, hierarchies, self.state.home())?;
        let enforcement = match purpose {
            SandboxUse::Session { kept_scratch: Some(path), .. } => {
                Enforcement::decide_kept(request, runtime, ids, &hierarchies, path)?
            }
            _ => Enforcement::decide(request, runtime, ids, &hierarchies, &self.jobs)?,
        };
        attached::check_mountable(request)?;
        let gpus = self.gpus.candidates(request, runtime)?;
        self.capacity.check_alone(enforcement.share())?;
        Ok(Decision { runtime, ids, hierarchies, enforcement, gate, hostname, gpus })
    }

    fn shared_network(&self, request: &ProviderRequest, id: &str) -> Option<SharedNetwork> {
        let ProviderRequest { job, options, .. } = request;
        let network = job.network.name.as_ref()?;
        let names = job.name.iter().chain(&job.network.aliases).map(String::as_str).chain([id]);
        Some(SharedNetwork::new(self.state.home(), options.agent.as_deref(), network, names))
    }

    /// Gets the job's image, and holds it to the caller's policy. `None` is `host`.
    #[tracing::instrument(name = "fetch_image", level = "debug", skip_all)]
    pub(crate) fn fetch(
        &self,
        request: &ProviderRequest,
        notify: &(dyn Fn(Notice) + Sync),
    ) -> Result<Option<Image>> {
        let ProviderRequest { job, options, vetting, reservation, .. } = *request;
        let progress = |PullProgress { done_bytes, total_bytes }| {
            notify(Notice::Fetching { done_bytes, total_bytes })
        };
        let fetch = FetchOptions {
            progress: Some(&progress),
            needs_whole_image: job.profile == Profile::Dev,
            ..FetchOptions::default()
        };
        match &job.image {
            ImageRef::Host => self.vet(&job.image, None, options, vetting).map(|()| None),
            image => self.obtain(image, fetch, options, vetting, reservation).map(Some),
        }
    }

    /// Claims the job's GPUs too, since the plan depends on which it gets.
    #[tracing::instrument(name = "plan_sandbox", level = "debug", skip_all)]
    pub(crate) fn plan(
        &self,
        request: &ProviderRequest,
        decision: Decision,
        image: Option<&Image>,
    ) -> Result<PlannedSandbox> {
        let Decision { ids, ref enforcement, ref gate, ref hostname, ref gpus, .. } = decision;
        let grant = gpus.as_ref().map(|candidates| self.gpus.claim(candidates)).transpose()?;
        let gpus = &grant.as_ref().map(GpuGrant::edits).transpose()?.unwrap_or_default();
        let (job, config) = match image {
            None => (Cow::Borrowed(request.job), host_image::config()),
            Some(Image { over_host: true, config, .. }) => (
                Cow::Owned(Job { image: ImageRef::Host, ..request.job.clone() }),
                ImageConfig {
                    env: [host_image::config().env, config.env.clone()].concat(),
                    ..config.clone()
                },
            ),
            Some(image) => (Cow::Borrowed(request.job), image.config.clone()),
        };
        let stack = LayerStack::new(image.map_or(&[], |image| &image.layers));
        let files = AccountFiles::read(&job, &stack)?;
        let image_user = config.user.as_deref();
        let mut account = match (&request.options.ordinary_user, job.profile) {
            (Some(name), Profile::Dev) => {
                account::resolve_ordinary(&job, image_user, &files, name)?
            }
            _ => account::resolve(&job, image_user, &files)?,
        };
        account.user.groups.extend(&gpus.groups);
        let image_dir = config.working_dir.clone().filter(|_| job.command.is_none());
        let working_dir = job.start_folder().or(image_dir);
        let kept_folders = enforcement.kept_folders()?;
        let mut environment = Environment::new(request, config, &account.home);
        environment.extend(&gpus.variables);
        let surroundings = Surroundings {
            image: &stack,
            hostname,
            ids,
            state: self.state.home(),
            gate,
            gpus,
            working_dir: working_dir.as_deref().map(Path::new),
            kept_folders: kept_folders.as_deref(),
        };
        let layout = Layout::new(&job, surroundings, files, &account, &mut environment)?;
        let contents = SandboxContents {
            handle: image.map_or("host".to_owned(), image_handle),
            layers: self.layers_to_mount(image, ids)?,
            layout,
            users: SessionUsers { default: account.user, device_groups: gpus.groups.clone() },
        };
        let plan = self.launch_plan(request, decision, contents);
        if plan.sandbox.limits_file_size() {
            // To map its code twice, .NET before late 2025 makes a memory file of 2 TiB, and would die of SIGXFSZ.
            environment.set_default("DOTNET_EnableWriteXorExecute", "0");
        }
        Ok(PlannedSandbox { plan, environment, gpus: grant })
    }

    pub(crate) fn launch_plan(
        &self,
        request: &ProviderRequest,
        decision: Decision,
        SandboxContents { handle, layers, layout, users }: SandboxContents,
    ) -> LaunchPlan {
        let Decision { runtime, ids, hierarchies, enforcement, gate, hostname, .. } = decision;
        let (job, limits) = (request.job, enforcement.limits);
        let sandbox = Plan {
            runtime,
            profile: job.profile,
            ids,
            user: users.default.clone(),
            hostname,
            layers,
            skeleton: layout.skeleton,
            // guard: root-is-read-only
            writable_root: job.has_writable_root(),
            user_owns_top: request.options.user_owns_top,
            scratch: enforcement.scratch.clone(),
            // guard: scratch-has-its-limit
            scratch_bytes: limits.scratch_disk_mib * MIB,
            scratch_dirs: layout.scratch_dirs,
            // It counts as memory, and should fill up before that does.
            // guard: shm-has-its-limit
            shm_bytes: limits.memory_mib / 4 * MIB,
            mounts: layout.mounts,
            fuse_mounts: layout.fuse_mounts,
            covers: layout.covers,
            private_mounts: Vec::new(),
            new_folder: None,
            passthrough: layout.passthrough,
            // guard: process-limit-holds-without-cgroups
            process_limit: enforcement.process_limit,
            allows_any_file_size: false,
            lend_scratch: false,
            seed: None,
        };
        LaunchPlan {
            id: request.id.to_owned(),
            provenance: provenance(job, runtime, &enforcement, handle),
            users,
            sandbox,
            hierarchies,
            enforcement,
            gate,
            trust_stores: layout.trust_stores,
            capacity: self.capacity.clone(),
            jobs_folder: self.jobs.clone(),
        }
    }
}

impl LaunchPlan {
    /// Tells the caller what the sandbox will go without, and that it is about to start.
    pub(crate) fn announce(&self, job: &Job, notify: &(dyn Fn(Notice) + Sync)) {
        for warning in self.enforcement.warnings.iter().cloned().chain(layout::setgid_warning(job))
        {
            notify(Notice::Warning(warning));
        }
        notify(Notice::Starting);
    }
}

pub(crate) fn image_handle(image: &Image) -> String {
    format!("{}@{}", image.name, image.digest)
}

fn provenance(
    job: &Job,
    runtime: Runtime,
    enforcement: &Enforcement,
    handle: String,
) -> Provenance {
    Provenance {
        provider: crate::provider::ID.to_owned(),
        handle: Some(handle),
        runtime: Some(runtime.name().to_owned()),
        limits: Some(enforcement.limits),
        network: Some(job.network_access()),
        enforced: enforcement.enforced.clone(),
        unenforced: enforcement.unenforced.clone(),
        ..Provenance::default()
    }
}

/// Refuses what the runtime cannot do.
pub(crate) fn check_runtime(runtime: Runtime, has_terminal: bool, has_gate: bool) -> Result<()> {
    let message = match runtime {
        Runtime::Runsc if has_terminal => "runsc cannot hand a terminal to Pinfold, as -t needs",
        Runtime::Runsc if has_gate => "runsc has a network stack that the gate cannot reach into",
        _ => return Ok(()),
    };
    Err(Error::new(code::UNSUPPORTED, message, "use another runtime for this job"))
}

/// When the host refuses to change a file's owner, gVisor tells its root that the change was made.
fn check_owners_are_honest(runtime: Runtime, job: &Job) -> Result<()> {
    let can_write = job.binds.iter().any(|bind| bind.writable)
        || job.volume_attachments.iter().any(|volume| volume.access_mode != AccessMode::ReadOnly);
    if runtime != Runtime::Runsc || job.profile != Profile::Dev || !can_write {
        return Ok(());
    }
    Err(Error::new(
        code::UNSUPPORTED,
        "under the dev profile, runsc would pretend that chown works in a writable bind or volume",
        "attach it read-only, or use another runtime or --profile strict",
    ))
}

/// The gate that holds a job to the network that it was granted.
pub fn plan_gate(request: &ProviderRequest) -> Result<Gate> {
    let ProviderRequest { network: grant, options, .. } = request;
    let secret = |secret: &GrantedSecret| pinfold_egress::Secret {
        destination: secret.destination.clone(),
        placeholder: secret.placeholder.clone(),
        value: secret.value.clone(),
    };
    let config = pinfold_egress::GateConfig {
        rules: grant.rules.clone(),
        secrets: grant.secrets.iter().map(secret).collect(),
        allow_private: options.allow_private.clone(),
        reveals_private_addresses: options.agent.is_none(),
        inference: options.inference.clone(),
        max_bytes_per_sec: grant.max_bytes_per_sec,
        max_connections: grant.max_connections,
        keep_git_local: grant.keep_git_local,
        proxy: pinfold_egress::UpstreamProxy::new(
            grant.proxy.as_deref(),
            grant.no_proxy.as_deref(),
        ),
    };
    Gate::plan(config)
}
