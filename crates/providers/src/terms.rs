//! Decides what a provider can hold a job to, and refuses the job if that is not enough.

use std::collections::BTreeMap;

use pinfold_engine::{Leniency, Request};
use pinfold_model::units::MIB;
use pinfold_model::{
    Error, Guard, ImageRef, Job, Limits, Provenance, RegistryRef, Result, Unattested, code, units,
};

use crate::backend::{Backend, Offer};
use crate::link::Link;

pub(crate) struct Terms {
    link: Link,
    /// As they will be applied.
    pub(crate) limits: Limits,
    /// What the other side allows, if it says.
    pub(crate) longest_ms: u64,
    /// The guards that will not hold, and why.
    gaps: BTreeMap<Guard, String>,
    pub(crate) warnings: Vec<String>,
}

impl Terms {
    pub(crate) fn new(link: &Link, limits: Limits) -> Self {
        Self {
            link: link.clone(),
            limits,
            longest_ms: u64::MAX,
            gaps: BTreeMap::new(),
            warnings: Vec::new(),
        }
    }

    /// The service is asked only about a job that it could otherwise take.
    pub(crate) fn decide(backend: &dyn Backend, offer: &Offer, request: &Request) -> Result<Self> {
        let (Request { job, options, network, .. }, link) = (request, backend.link());
        let mut terms = Self::new(link, request.limits);
        backend.weigh(request, &mut terms)?;
        // A fleet's runner can be handed these.
        if !offer.is_fleet {
            terms.refuse(&[
                (!job.secrets.is_empty(), "keep a secret out of a job's reach"),
                (options.inference.is_some(), "show a job this machine's model server"),
                (
                    options.runtime.as_ref().is_some_and(|name| name != "builtin"),
                    "choose a runtime",
                ),
            ])?;
        }
        terms.refuse(&[(network.keep_git_local && !network.rules.is_empty(), "keep Git local")])?;
        check_fit(link, job, &request.limits, &offer.most)?;
        terms.judge(request)?;
        backend.probe(&mut terms)?;
        check_fit(
            link,
            job,
            &request.limits,
            &Limits { max_duration_ms: terms.longest_ms, ..offer.most },
        )?;
        terms.judge(request)?;
        let mut by_reason = BTreeMap::<_, Vec<_>>::new();
        for (guard, why) in &terms.gaps {
            by_reason.entry(why).or_default().push(guard.to_string());
        }
        let warn = |(why, guards): (_, Vec<_>)| {
            format!("{} does not enforce {}: {why}", link.id, guards.join(", "))
        };
        terms.warnings.extend(by_reason.into_iter().map(warn));
        Ok(terms)
    }

    pub(crate) fn lack(&mut self, guards: &[Guard], why: &str) {
        self.gaps.extend(guards.iter().map(|guard| (*guard, why.to_owned())));
    }

    pub(crate) fn holds(&self, guard: Guard) -> bool {
        !self.gaps.contains_key(&guard)
    }

    /// Refuses the first thing that is asked for. Its words complete "cannot".
    pub(crate) fn refuse(&self, things: &[(bool, &str)]) -> Result<()> {
        things
            .iter()
            .find(|(is_asked, _)| *is_asked)
            .map_or(Ok(()), |(_, what)| Err(self.link.unsupported(what)))
    }

    /// For a provider that is no Pinfold, and so takes only the common parts of a job.
    pub(crate) fn refuse_extras(
        &self,
        Request { job, options, limits, .. }: &Request,
    ) -> Result<()> {
        let network = &job.network;
        check_names(&self.link, &job.env)?;
        self.refuse(&[
            (limits.gpus > 0, "give a job a GPU"),
            (job.resources.max_cpu_ms.is_some(), "limit CPU time"),
            (network.max_bytes_per_sec.or(network.max_connections).is_some(), "cap traffic"),
            (options.credentials.is_some(), "take a registry login for one job"),
        ])
    }

    /// For a provider that cannot see the image, or this machine.
    pub(crate) fn refuse_unseen(&self, request: &Request) -> Result<()> {
        let job = request.job;
        if job.command.is_none() && job.commands.is_empty() && !request.vetting.is_for_session() {
            let message =
                format!("no command was given, and {} cannot read an image's own", self.link.id);
            return Err(Error::new(code::NO_COMMAND, message, "put one after `--`"));
        }
        self.refuse(&[
            (!job.binds.is_empty(), "bind this machine's files"),
            (job.user.is_some(), "choose a user"),
        ])
    }

    /// `None` is `host`, which there means the provider's own programs. So the router never sends it away.
    pub(crate) fn image<'a>(&self, request: &Request<'a>) -> Result<Option<&'a RegistryRef>> {
        match &request.job.image {
            ImageRef::Registry(image) => Ok(Some(image)),
            ImageRef::Host if !request.is_trial() => Ok(None),
            _ => Err(Error {
                hint: "name an image in a registry; `pinfold image push` puts one there".into(),
                ..self.link.unsupported("use an image that is only on this machine")
            }),
        }
    }

    /// For a provider whose image was chosen when it was set up.
    pub(crate) fn refuse_other_images(&self, request: &Request) -> Result<()> {
        let own = self.link.settings.image.as_deref().map(str::parse::<RegistryRef>).transpose()?;
        match self.image(request)? {
            Some(image) if image.digest.is_some() => {
                Err(self.link.unsupported("hold a job to a digest"))
            }
            Some(image) if Some(image) != own.as_ref() => {
                Err(self.link.unsupported("choose an image"))
            }
            _ => Ok(()),
        }
    }

    pub(crate) fn provenance(&self, image: String, is_image_known: bool) -> Provenance {
        Provenance {
            provider: self.link.id.clone(),
            handle: Some(image),
            runtime: Some(self.link.kind().to_string()),
            limits: Some(self.limits),
            enforced: Guard::ALL.into_iter().filter(|guard| self.holds(*guard)).collect(),
            unenforced: self.gaps.keys().copied().collect(),
            unattested: Vec::from_iter((!is_image_known).then_some(Unattested::Image)),
            ..Provenance::default()
        }
    }

    /// The files and the system calls are those of a machine that is not this one.
    pub(crate) fn may_lack(&self, request: &Request, guard: Guard) -> bool {
        let is_stated = match guard {
            Guard::Network => !request.network.rules.is_empty(),
            Guard::Filesystem | Guard::Syscalls => false,
            _ => request.job.asks_for(guard),
        };
        // An agent's policy may have set the limit.
        let is_operators =
            request.options.agent.is_none() && request.options.leniency == Leniency::Defaults;
        // Root could leave a program in a bind that makes any user of this machine root.
        let endangers_host = guard == Guard::Filesystem
            && request.job.allow_root
            && request.job.binds.iter().any(|bind| bind.writable);
        let is_default = is_operators && guard != Guard::Network && !endangers_host;
        request.options.leniency == Leniency::All
            || !is_stated && (is_default || self.link.settings.waive.contains(&guard))
    }

    fn judge(&self, request: &Request) -> Result<()> {
        let Some((guard, why)) =
            self.gaps.iter().find(|(guard, _)| !self.may_lack(request, **guard))
        else {
            return Ok(());
        };
        let id = &self.link.id;
        Err(Error::new(
            code::LIMIT_UNENFORCEABLE,
            format!("{id} cannot enforce the {guard} guard: {why}"),
            format!(
                "{}; for jobs that do not ask for it, the operator can add it to `waive` under [providers.{id}]",
                request.or_best_effort("use another provider")
            ),
        ))
    }
}

pub(crate) fn check_fit(link: &Link, job: &Job, limits: &Limits, most: &Limits) -> Result<()> {
    let size = |mib: u64| units::format_size(mib.saturating_mul(MIB));
    let time = job.resources.max_duration_ms.unwrap_or(0);
    let past = [
        (limits.memory_mib > most.memory_mib, format!("{} of memory", size(most.memory_mib))),
        (
            limits.cpu_millicores > most.cpu_millicores,
            format!("{} CPUs", most.cpu_millicores / 1000),
        ),
        (
            limits.scratch_disk_mib > most.scratch_disk_mib,
            format!("{} of disk", size(most.scratch_disk_mib)),
        ),
        (time > most.max_duration_ms, units::format_millis(most.max_duration_ms)),
    ];
    let Some((_, offered)) = past.into_iter().find(|(is_past, _)| *is_past) else { return Ok(()) };
    let hint = format!("ask for less; the operator can change that under [providers.{}]", link.id);
    Err(Error::new(code::LIMIT_OUT_OF_RANGE, format!("{} offers at most {offered}", link.id), hint))
}

/// They pass through a shell or an engine's file, which know no other names.
pub(crate) fn check_names(link: &Link, variables: &BTreeMap<String, String>) -> Result<()> {
    let is_plain = |name: &String| {
        name.starts_with(|c: char| !c.is_ascii_digit())
            && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_')
    };
    match variables.keys().all(is_plain) {
        true => Ok(()),
        false => Err(link.unsupported("set a variable whose name is not letters, digits and _")),
    }
}
