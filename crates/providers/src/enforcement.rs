//! Works out which limits and guards a provider enforces for a job, and refuses the job if they are too few.

use std::collections::BTreeMap;

use pinfold_config::ProviderKind;
use pinfold_engine::{Leniency, ProviderRequest};
use pinfold_model::units::{MIB, format_millis, format_size};
use pinfold_model::{
    Error, Guard, ImageRef, Job, Limits, Profile, Provenance, RegistryRef, Result, Unattested, code,
};

use crate::backend::{Backend, Offer};
use crate::context::ProviderContext;

/// What one provider will enforce for one job.
pub(crate) struct Enforcement {
    context: ProviderContext,
    /// The job's profile, for a probe to judge by.
    pub(crate) profile: Profile,
    /// The limits as the provider will apply them, which may be rounded.
    pub(crate) limits: Limits,
    /// The longest time limit that the service accepts, if its probe reports one.
    pub(crate) longest_ms: u64,
    /// The guards that the provider does not enforce, each with the reason.
    unenforced: BTreeMap<Guard, String>,
    pub(crate) warnings: Vec<String>,
}

impl Enforcement {
    pub(crate) fn new(context: &ProviderContext, limits: Limits) -> Self {
        Self {
            context: context.clone(),
            profile: Profile::Strict,
            limits,
            longest_ms: u64::MAX,
            unenforced: BTreeMap::new(),
            warnings: Vec::new(),
        }
    }

    /// Checks the job offline first, so that the service is contacted only about a job that it could take.
    #[tracing::instrument(name = "check_provider", level = "debug", skip_all, fields(provider = backend.context().id))]
    pub(crate) fn decide(
        backend: &dyn Backend,
        offer: &Offer,
        request: &ProviderRequest,
    ) -> Result<Self> {
        let context = backend.context();
        let mut enforcement =
            Self { profile: request.job.profile, ..Self::new(context, request.limits) };
        let lacks_profile =
            request.job.profile == Profile::Dev && !context.kind().has_dev_profile();
        enforcement.refuse_if(lacks_profile, "give a job the dev profile")?;
        // guard: provider-refuses-a-network-that-it-cannot-give
        enforcement.refuse_network_features(request)?;
        backend.check(request, &mut enforcement)?;
        if !offer.dispatches_to_runners {
            enforcement.refuse_fleet_only_features(request)?;
        }
        let network = &request.network;
        enforcement.refuse_if(
            network.keep_git_local && !network.rules.allows_nothing(),
            "keep Git local",
        )?;
        check_limits_fit(context, request.job, &request.limits, &offer.max_limits)?;
        enforcement.check_required_guards(request)?;

        // The probe can reveal a shorter time limit, or more guards that are not enforced.
        backend.probe(&mut enforcement)?;
        let max_limits = Limits { max_duration_ms: enforcement.longest_ms, ..offer.max_limits };
        check_limits_fit(context, request.job, &request.limits, &max_limits)?;
        enforcement.check_required_guards(request)?;

        enforcement.warn_about_unenforced_guards();
        Ok(enforcement)
    }

    pub(crate) fn mark_unenforced(&mut self, guards: &[Guard], reason: &str) {
        for guard in guards {
            self.unenforced.insert(*guard, reason.to_owned());
        }
    }

    pub(crate) fn enforces(&self, guard: Guard) -> bool {
        !self.unenforced.contains_key(&guard)
    }

    /// Refuses a feature if the job asks for it. `action` completes "the provider cannot".
    pub(crate) fn refuse_if(&self, is_asked: bool, action: &str) -> Result<()> {
        if is_asked { Err(self.context.unsupported(action)) } else { Ok(()) }
    }

    /// Refuses the features that only another Pinfold can provide.
    pub(crate) fn refuse_pinfold_only_features(&self, request: &ProviderRequest) -> Result<()> {
        let job = request.job;
        let caps_traffic =
            job.network.max_bytes_per_sec.is_some() || job.network.max_connections.is_some();
        check_variable_names(&self.context, &job.env)?;
        self.refuse_if(request.limits.gpus > 0, "give a job a GPU")?;
        self.refuse_if(job.resources.max_cpu_ms.is_some(), "limit CPU time")?;
        self.refuse_if(caps_traffic, "cap traffic")?;
        self.refuse_if(request.options.credentials.is_some(), "take a registry login for one job")
    }

    /// Refuses the features that need access to this machine's files, or to the image's configuration.
    pub(crate) fn refuse_local_features(&self, request: &ProviderRequest) -> Result<()> {
        let job = request.job;
        if job.command.is_none() && job.commands.is_empty() && !request.vetting.is_for_session() {
            let id = &self.context.id;
            let message = format!("no command was given, and {id} cannot read an image's own");
            return Err(Error::new(code::NO_COMMAND, message, "put one after `--`"));
        }
        self.refuse_if(!job.binds.is_empty(), "bind this machine's files")?;
        self.refuse_if(job.user.is_some(), "choose a user")
    }

    /// The job's image, or `None` for `host`, which at a provider means that provider's default image.
    ///
    /// Since that is not this machine's `host`, only a job that names the provider may use it there.
    pub(crate) fn registry_image<'a>(
        &self,
        request: &ProviderRequest<'a>,
    ) -> Result<Option<&'a RegistryRef>> {
        match &request.job.image {
            ImageRef::Registry(image) => Ok(Some(image)),
            ImageRef::Host if !request.is_trial() => Ok(None),
            _ => Err(self
                .context
                .unsupported("use an image that is only on this machine")
                .with_hint("name an image in a registry; `pinfold image push` puts one there")),
        }
    }

    /// Refuses any image but the configured one, for a provider whose image is fixed when it is deployed.
    pub(crate) fn refuse_other_images(&self, request: &ProviderRequest) -> Result<()> {
        let configured = self.context.settings.image.as_deref();
        let configured = configured.map(str::parse::<RegistryRef>).transpose()?;
        let Some(image) = self.registry_image(request)? else { return Ok(()) };
        self.refuse_if(image.digest.is_some(), "hold a job to a digest")?;
        self.refuse_if(Some(image) != configured.as_ref(), "choose an image")
    }

    pub(crate) fn provenance(&self, image: String, is_image_known: bool) -> Provenance {
        Provenance {
            provider: self.context.id.clone(),
            handle: Some(image),
            runtime: Some(self.context.kind().to_string()),
            limits: Some(self.limits),
            enforced: Guard::ALL.into_iter().filter(|guard| self.enforces(*guard)).collect(),
            unenforced: self.unenforced.keys().copied().collect(),
            unattested: if is_image_known { Vec::new() } else { vec![Unattested::Image] },
            ..Provenance::default()
        }
    }

    /// Whether the job may run although `guard` is not enforced.
    pub(crate) fn may_waive(&self, request: &ProviderRequest, guard: Guard) -> bool {
        let ProviderRequest { job, options, .. } = request;
        if options.leniency == Leniency::All {
            return true;
        }
        // guard: provider-cannot-waive-a-requested-guard
        let is_requested = match guard {
            Guard::Network => !request.network.rules.allows_nothing(),
            // These two protect the provider's machine, so a job does not ask for them.
            Guard::Filesystem | Guard::Syscalls => false,
            _ => job.asks_for(guard),
        };
        if is_requested {
            return false;
        }
        // An agent gets no waiver by default, since its policy may have set the limit.
        let is_operators_job = options.agent.is_none() && options.leniency == Leniency::Defaults;
        // Root could leave a setuid program in a bind, which would make any user of this machine root.
        // guard: engine-root-gets-no-writable-bind
        let endangers_host = guard == Guard::Filesystem
            && job.may_be_root()
            && job.binds.iter().any(|bind| bind.writable);
        let is_waived_by_default = is_operators_job && guard != Guard::Network && !endangers_host;
        is_waived_by_default || self.context.settings.waive.contains(&guard)
    }

    /// Only a fleet's runner is trusted with secrets, and is known to have Pinfold's gate and runtimes.
    fn refuse_fleet_only_features(&self, request: &ProviderRequest) -> Result<()> {
        let ProviderRequest { job, options, .. } = request;
        let chooses_runtime = options.runtime.as_ref().is_some_and(|name| name != "builtin");
        self.refuse_if(!job.secrets.is_empty(), "keep a secret out of a job's reach")?;
        self.refuse_if(options.inference.is_some(), "show a job this machine's model server")?;
        self.refuse_if(chooses_runtime, "choose a runtime")
    }

    /// Only Pinfold's own gate keeps private ranges out of the internet, and knows wildcards and deny rules.
    fn refuse_network_features(&self, request: &ProviderRequest) -> Result<()> {
        let network = &request.job.network;
        let kind = self.context.kind();
        if !matches!(kind, ProviderKind::Remote | ProviderKind::Fleet | ProviderKind::Dvm) {
            let has_wildcard = network.egress_rules.iter().any(|rule| rule.host.is_wildcard());
            self.refuse_if(network.internet, "give a job the internet without private ranges")?;
            self.refuse_if(has_wildcard, "allow hosts by a wildcard")?;
            self.refuse_if(!network.deny.is_empty(), "deny hosts")?;
        }
        let is_shared = network.name.is_some();
        let is_published = !network.publish.is_empty();
        if !matches!(kind, ProviderKind::Remote | ProviderKind::Fleet) {
            self.refuse_if(is_shared, "share a network")?;
            self.refuse_if(is_published, "publish a port")?;
        }
        // The router must not part a sandbox from its peers, nor open its ports on a fleet's runner.
        let publishes_elsewhere = is_published && kind == ProviderKind::Fleet;
        self.refuse_if(
            request.is_trial() && (is_shared || publishes_elsewhere),
            "share a network or publish a port for a job that does not name it",
        )
    }

    fn check_required_guards(&self, request: &ProviderRequest) -> Result<()> {
        let id = &self.context.id;
        for (guard, reason) in &self.unenforced {
            // guard: provider-refuses-an-unenforced-guard
            if !self.may_waive(request, *guard) {
                let cure = request.or_best_effort("use another provider");
                return Err(Error::new(
                    code::LIMIT_UNENFORCEABLE,
                    format!("{id} cannot enforce the {guard} guard: {reason}"),
                    format!(
                        "{cure}; for jobs that do not ask for it, the operator can add it to `waive` under [providers.{id}]"
                    ),
                ));
            }
        }
        Ok(())
    }

    /// Adds one warning for each reason, naming the guards that share it.
    fn warn_about_unenforced_guards(&mut self) {
        let mut guards_by_reason = BTreeMap::<_, Vec<_>>::new();
        for (guard, reason) in &self.unenforced {
            guards_by_reason.entry(reason).or_default().push(guard.to_string());
        }
        for (reason, guards) in guards_by_reason {
            let guards = guards.join(", ");
            self.warnings.push(format!("{} does not enforce {guards}: {reason}", self.context.id));
        }
    }
}

/// Refuses a job that is larger than `max`. Its time limit counts only if the job states one.
pub(crate) fn check_limits_fit(
    context: &ProviderContext,
    job: &Job,
    limits: &Limits,
    max: &Limits,
) -> Result<()> {
    let size = |mib: u64| format_size(mib.saturating_mul(MIB));
    let offered = if limits.memory_mib > max.memory_mib {
        format!("{} of memory", size(max.memory_mib))
    } else if limits.cpu_millicores > max.cpu_millicores {
        format!("{} CPUs", max.cpu_millicores / 1000)
    } else if limits.scratch_disk_mib > max.scratch_disk_mib {
        format!("{} of disk", size(max.scratch_disk_mib))
    } else if job.resources.max_duration_ms.is_some_and(|asked| asked > max.max_duration_ms) {
        format_millis(max.max_duration_ms)
    } else {
        return Ok(());
    };
    let id = &context.id;
    Err(Error::new(
        code::LIMIT_OUT_OF_RANGE,
        format!("{id} offers at most {offered}"),
        format!("ask for less; the operator can change that under [providers.{id}]"),
    ))
}

/// Refuses a variable whose name would not survive a shell, or a container engine's `--env-file`.
pub(crate) fn check_variable_names(
    context: &ProviderContext,
    variables: &BTreeMap<String, String>,
) -> Result<()> {
    let is_shell_name = |name: &String| {
        name.starts_with(|c: char| !c.is_ascii_digit())
            && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_')
    };
    if !variables.keys().all(is_shell_name) {
        return Err(context.unsupported("set a variable whose name is not letters, digits and _"));
    }
    Ok(())
}
