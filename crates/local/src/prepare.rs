//! From an admitted job to a sandbox's plan, the same way for a job and for a session.

use std::borrow::Cow;

use pinfold_egress::Gate;
use pinfold_engine::{GrantedSecret, Notice, Request};
use pinfold_image::{Fetch, Image, ImageConfig, LayerStack, Progress};
use pinfold_model::units::MIB;
use pinfold_model::{Error, ImageRef, Job, Provenance, Result, code};
use pinfold_sandbox::{Cgroup, Hierarchies, Plan, Runtime};

use crate::command::Environment;
use crate::enforcement::{Enforcement, within_agents_share};
use crate::gpu::{Candidates, Grant};
use crate::layout::{self, AccountFiles, HOSTNAME, Layout, Surroundings};
use crate::notes::Note;
use crate::{Local, account, attached, host_image};

/// All that can be settled, or refused, before anything is downloaded.
pub(crate) struct Decision {
    runtime: Runtime,
    hierarchies: Hierarchies,
    pub(crate) held: Enforcement,
    pub(crate) gate: Option<Gate>,
    gpus: Option<Candidates>,
    /// From [`Local::plan`] until [`Local::site`].
    grant: Option<Grant>,
}

/// A sandbox's share of the machine. The note goes after the cgroups that it names, and GPUs are
/// cleared once both have gone.
pub(crate) struct Site {
    pub(crate) cgroup: Cgroup,
    _note: Note,
    _gpus: Option<Grant>,
}

impl Local {
    pub(crate) fn decide(
        &self,
        request: &Request,
        hierarchies: Hierarchies,
        terminal: bool,
    ) -> Result<Decision> {
        let gate = gate(request)?;
        let runtime =
            request.options.runtime.as_deref().map_or(Ok(Runtime::Builtin), str::parse)?;
        runtime
            .locate(self.ids)
            .map_err(|obstacle| obstacle.into_error(code::RUNTIME_UNAVAILABLE))?;
        check_runtime(runtime, terminal, gate.is_some())?;
        let hierarchies = within_agents_share(request, hierarchies, self.state.home())?;
        let held = Enforcement::decide(request, runtime, self.ids, &hierarchies, &self.jobs)?;
        attached::check_mountable(request)?;
        let gpus = self.gpus.candidates(request, runtime)?;
        self.capacity.check_alone(held.share())?;
        Ok(Decision { runtime, hierarchies, held, gate, gpus, grant: None })
    }

    /// `None` is `host`.
    pub(crate) fn fetch(
        &self,
        request: &Request,
        notify: &(dyn Fn(Notice) + Sync),
    ) -> Result<Option<Image>> {
        let Request { job, options, vetting, reservation, .. } = *request;
        let progress = |Progress { done_bytes, total_bytes }| {
            notify(Notice::Fetching { done_bytes, total_bytes })
        };
        let fetch = Fetch { progress: Some(&progress), ..Fetch::default() };
        match &job.image {
            ImageRef::Host => self.vet(&job.image, None, options, vetting).map(|()| None),
            image => self.obtain(image, fetch, options, vetting, reservation).map(Some),
        }
    }

    /// Claims the job's GPUs too, since the plan depends on which it gets.
    pub(crate) fn plan(
        &self,
        request: &Request,
        decision: &mut Decision,
        image: Option<&Image>,
    ) -> Result<(Plan, Environment)> {
        decision.grant = decision.gpus.as_ref().map(|gpus| self.gpus.claim(gpus)).transpose()?;
        let Decision { runtime, held, gate, grant, .. } = &*decision;
        let gpus = &grant.as_ref().map(Grant::fittings).transpose()?.unwrap_or_default();
        let (limits, gate) = (&held.limits, gate.as_ref());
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
        let layers = image.map(|image| image.layers.clone()).unwrap_or_default();
        let stack = LayerStack::new(&layers);
        let files = AccountFiles::read(&job, &stack)?;
        let (passwd, group) =
            (String::from_utf8_lossy(&files.passwd), String::from_utf8_lossy(&files.group));
        let mut account = account::resolve(&job, config.user.as_deref(), &passwd, &group)?;
        account.user.groups.extend(&gpus.groups);
        let mut environment = Environment::new(request, config, &account.home);
        environment.extend(&gpus.variables);
        let around = Surroundings {
            image: &stack,
            ids: self.ids,
            state: self.state.home(),
            gate,
            gpus,
            is_build: request.options.builds_image,
        };
        let layout = Layout::new(&job, around, files, &account, environment.home(&job).as_ref())?;
        let plan = Plan {
            runtime: *runtime,
            ids: self.ids,
            user: account.user,
            hostname: HOSTNAME.to_owned(),
            layers,
            skeleton: layout.skeleton,
            writable_root: job.writable_root,
            user_owns_top: request.options.user_owns_top,
            scratch: held.scratch.clone(),
            scratch_bytes: limits.scratch_disk_mib * MIB,
            scratch_dirs: layout.scratch_dirs,
            // Both count as memory, and should fill up before it does.
            tmp_bytes: limits.scratch_disk_mib.min(limits.memory_mib / 2) * MIB,
            shm_bytes: limits.memory_mib / 4 * MIB,
            mounts: layout.mounts,
            fuse_mounts: layout.fuse_mounts,
            covers: layout.covers,
            passthrough: layout.passthrough,
            sockets: gate.map(Gate::sockets).unwrap_or_default(),
            process_limit: held.process_limit,
            feign_root: request.options.builds_image,
            lend_scratch: false,
            seed: None,
        };
        Ok((plan, environment))
    }

    /// Takes the sandbox's share of the machine's capacity, and makes its cgroups.
    pub(crate) fn site(&self, id: &str, decision: &mut Decision) -> Result<Site> {
        let Decision { hierarchies, held, grant, .. } = decision;
        let write = || Note::write(&self.jobs, id, hierarchies.paths(id), held.share());
        let note = self.capacity.reserve(held.share(), write)?;
        let cgroup = Cgroup::create(hierarchies, id, &held.cgroup)?;
        let gpus = grant.take().map(|grant| grant.hand_to(id)).transpose()?;
        Ok(Site { cgroup, _note: note, _gpus: gpus })
    }
}

impl Decision {
    pub(crate) fn warn(&self, job: &Job, notify: &(dyn Fn(Notice) + Sync)) {
        let warnings = self.held.warnings.iter().cloned().chain(layout::setgid_warning(job));
        warnings.for_each(|warning| notify(Notice::Warning(warning)));
    }

    pub(crate) fn provenance(&self, image: Option<&Image>) -> Provenance {
        let handle = |image: &Image| format!("{}@{}", image.name, image.digest);
        Provenance {
            provider: crate::provider::ID.to_owned(),
            handle: Some(image.map_or("host".to_owned(), handle)),
            runtime: Some(self.runtime.name().to_owned()),
            limits: Some(self.held.limits),
            enforced: self.held.enforced.clone(),
            unenforced: self.held.unenforced.clone(),
            ..Provenance::default()
        }
    }
}

pub(crate) fn check_runtime(runtime: Runtime, terminal: bool, gated: bool) -> Result<()> {
    let message = match runtime {
        Runtime::Runsc if terminal => "runsc cannot hand a terminal to Pinfold, as -t needs",
        Runtime::Runsc if gated => "runsc has a network stack that the gate cannot reach into",
        _ => return Ok(()),
    };
    Err(Error::new(code::UNSUPPORTED, message, "use another runtime for this job"))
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
