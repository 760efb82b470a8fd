//! Checks that a provider can take a job, and chooses one for a job that names none.

use std::cmp::Reverse;
use std::sync::Arc;

use pinfold_config::{DEFAULT_PROVIDER, Prefer};
use pinfold_model::{
    Error, FleetRunner, Guard, Job, Latency, Limits, Profile, Result, code, dollars,
};
use serde::Serialize;

use crate::engine::{lacks, runs_in_session};
use crate::{
    Caller, Engine, ImageVetting, NetworkGrant, Provider, ProviderRequest, Reservation, RunOptions,
};

/// The router's assessment of one provider, for one job.
#[derive(Debug, Clone, Serialize)]
pub struct Candidate {
    pub id: String,
    /// The most that the job would cost there, in micro-USD.
    pub cost_usd: u64,
    pub latency: Latency,
    /// Why the provider would not get the job, or `None` if it could.
    pub passed_over: Option<Error>,
}

/// A request that has passed every rule that does not depend on its provider.
#[derive(Clone, Copy)]
pub(crate) struct RoutingRequest<'a> {
    pub(crate) caller: Caller<'a>,
    pub(crate) job: &'a Job,
    pub(crate) limits: Limits,
    pub(crate) options: &'a RunOptions,
    pub(crate) is_session: bool,
}

impl RoutingRequest<'_> {
    /// The job's limits at one provider. The defaults of `dev` can be more than a provider gives, so they are lowered.
    pub(crate) fn limits_at(self, provider: &dyn Provider) -> Limits {
        match self.job.profile {
            Profile::Strict => self.limits,
            Profile::Dev => lower_default_limits(self.job, self.limits, &provider.max_limits()),
        }
    }

    fn reservation_usd_at(self, provider: &dyn Provider) -> u64 {
        default_reservation_usd(provider, self.job, &self.limits_at(provider))
    }
}

impl Engine {
    /// This machine, and the providers that the operator has set up.
    pub fn configured_providers(&self) -> impl Iterator<Item = &Arc<dyn Provider>> {
        self.providers().iter().filter(|provider| provider.routing_info().is_configured)
    }

    /// The runners behind every provider that the caller may use.
    pub fn runners(&self, caller: Caller) -> Result<Vec<FleetRunner>> {
        let mut runners = Vec::new();
        for provider in self.providers() {
            // guard: runners-are-listed-only-for-allowed-providers
            if caller.check_provider(provider.id()).is_ok() {
                runners.extend(provider.runners()?);
            }
        }
        Ok(runners)
    }

    /// Assesses every provider, best first, so the first that is not passed over would get the job.
    /// If the options name a provider, it assesses only that one.
    pub fn candidates(&self, job: &Job, options: &RunOptions) -> Result<Vec<Candidate>> {
        let caller = self.caller(options.agent.as_deref())?;
        let limits = caller.check(job, job.admit()?, options)?;
        let request = RoutingRequest { caller, job, limits, options, is_session: false };
        let assess = |provider: &Arc<dyn Provider>| Candidate {
            id: provider.id().to_owned(),
            cost_usd: request.reservation_usd_at(&**provider),
            latency: provider.routing_info().latency,
            passed_over: self.try_provider(&**provider, request).err(),
        };
        if let Some(id) = &options.provider {
            return Ok(vec![assess(self.route(id)?)]);
        }
        let unconfigured =
            self.providers().iter().filter(|provider| !provider.routing_info().is_configured);
        Ok(self.ranked(request).into_iter().chain(unconfigured).map(assess).collect())
    }

    /// Gives the named provider, or the best one that can take the job. Those below it are not contacted.
    #[tracing::instrument(name = "route", level = "debug", skip_all)]
    pub(crate) fn choose(&self, request: RoutingRequest) -> Result<&Arc<dyn Provider>> {
        if request.options.provider.is_some() || !self.has_choice(request.caller) {
            let provider = self.route(request.options.provider_id())?;
            self.check_eligible(&**provider, request)?;
            return Ok(provider);
        }
        let mut reasons = Vec::new();
        for provider in self.ranked(request) {
            match self.try_provider(&**provider, request) {
                Ok(()) => return Ok(provider),
                Err(error) => {
                    tracing::debug!(provider = provider.id(), code = error.code, "passed over");
                    reasons.push(format!("{}: {error}", provider.id()));
                }
            }
        }
        let message = format!("no provider can take the job. {}", reasons.join(". "));
        let hint = "give the job's flags to `pinfold providers`, which says what each would need";
        Err(Error::new(code::NO_PROVIDER, message, hint))
    }

    /// Without a choice, the job gets this machine's own refusal in place of `no-provider`.
    fn has_choice(&self, caller: Caller) -> bool {
        let mut others = self.configured_providers().filter(|other| other.id() != DEFAULT_PROVIDER);
        others.any(|other| caller.is_set_up_for(self.settings.providers.get(other.id())))
    }

    fn ranked(&self, request: RoutingRequest) -> Vec<&Arc<dyn Provider>> {
        let prefer = request.options.prefer.unwrap_or(request.caller.policy.prefer);
        let mut providers: Vec<_> = self.configured_providers().collect();
        providers.sort_by_cached_key(|provider| {
            let cost = request.reservation_usd_at(&***provider);
            let info = provider.routing_info();
            rank(prefer, cost, info.latency.startup_ms, info.max_memory_mb)
        });
        providers
    }

    /// Makes every check, including asking the provider itself, which may contact its service.
    fn try_provider(&self, provider: &dyn Provider, request: RoutingRequest) -> Result<()> {
        let RoutingRequest { caller, job, options, is_session, .. } = request;
        let limits = request.limits_at(provider);
        if options.provider.is_none() && !provider.routing_info().is_configured {
            let hint = format!("add [providers.{}] to config.toml", provider.id());
            return Err(Error::new(code::DELEGATION_TARGET_MISSING, "it is not configured", hint));
        }
        self.check_eligible(provider, request)?;
        let start_usd = provider.prices().most(&limits, 1);
        if caller.stated_cost(job)?.is_some_and(|max_usd| max_usd < start_usd) {
            let message = format!("it costs {} to start", dollars(start_usd));
            return Err(Error::new(code::COST_LIMIT, message, "raise max_cost_usd"));
        }
        provider.check(&ProviderRequest {
            ports: Default::default(),
            id: "",
            job,
            limits,
            network: NetworkGrant::decide(job, options, &self.settings, &self.secrets)?,
            volumes: Vec::new(),
            options,
            runner_address: &self.address,
            vetting: ImageVetting { caller: Some(caller), for_session: is_session },
            reservation: &Reservation::default(),
        })
    }

    /// Checks that the caller may use the provider, and that the provider has what the job needs.
    fn check_eligible(&self, provider: &dyn Provider, request: RoutingRequest) -> Result<()> {
        let RoutingRequest { caller, job, is_session, .. } = request;
        let id = provider.id();
        // guard: router-applies-allowed-providers
        caller.check_provider(id)?;
        if id != DEFAULT_PROVIDER {
            // guard: agent-needs-the-providers-table
            caller.check_delegation(id, self.settings.providers.get(id))?;
        }
        if provider.sessions().is_none() && (is_session || runs_in_session(job, provider)) {
            return Err(lacks(id, "sessions"));
        }
        if !provider.routing_info().dispatches_to_runners {
            job.check_needs_no_dispatcher()?;
            if provider.volumes().is_none() && !job.volume_attachments.is_empty() {
                return Err(lacks(id, "volumes"));
            }
        }
        // Another machine would find some other image under that name.
        if id != DEFAULT_PROVIDER
            && self.images().is_ok_and(|images| images.is_local_only(&job.image, caller.name))
        {
            let message =
                format!("{} is this machine's own image, which {id} cannot use", job.image);
            let hint =
                "put it in a registry with `pinfold image push`, and name it there by its digest";
            return Err(Error::new(code::UNSUPPORTED, message, hint));
        }
        self.check_provider_login(caller, id)
    }

    /// Applies the provider's `require_login`. Under `require_api_auth`, admission has checked the login already.
    fn check_provider_login(&self, caller: Caller, id: &str) -> Result<()> {
        if caller.policy.require_api_auth || !caller.needs_login(self.settings.providers.get(id)) {
            return Ok(());
        }
        match self.logins.require_login(caller.name) {
            Ok(_) => Ok(()),
            Err(error) if error.code == code::AUTH_REQUIRED => {
                let message =
                    format!("{id} needs a login, and the caller has none (`require_login`)");
                let hint = format!(
                    "{}; or the operator can set `require_login = false` under [providers.{id}] in config.toml",
                    error.hint
                );
                Err(Error::new(code::AUTH_REQUIRED, message, hint).with_source(error))
            }
            Err(error) => Err(error),
        }
    }
}

/// Lowers the CPU, memory, disk and time that `job` did not ask for to what is `offered`.
pub fn lower_default_limits(job: &Job, mut limits: Limits, offered: &Limits) -> Limits {
    let states_time = job.resources.max_duration_ms.is_some();
    for (is_asked, limit, max) in [
        (job.asks_for(Guard::Cpu), &mut limits.cpu_millicores, offered.cpu_millicores),
        (job.asks_for(Guard::Memory), &mut limits.memory_mib, offered.memory_mib),
        (job.asks_for(Guard::Disk), &mut limits.scratch_disk_mib, offered.scratch_disk_mib),
        (states_time, &mut limits.max_duration_ms, offered.max_duration_ms),
    ] {
        // A provider that offers none of something refuses the job by itself.
        if !is_asked && max > 0 {
            *limit = max.min(*limit);
        }
    }
    limits
}

/// What a job that states no cost reserves at a provider. The router ranks providers by it too.
pub(crate) fn default_reservation_usd(provider: &dyn Provider, job: &Job, limits: &Limits) -> u64 {
    // No limit bounds traffic usefully, so a job that can reach out, or has ports, reserves one gigabyte of it.
    let sends_nothing = job.outbound_rules().allows_nothing() && job.network.publish.is_empty();
    // guard: traffic-counts-towards-a-providers-cost
    let traffic_usd = if sends_nothing { 0 } else { provider.prices().network_per_gb };
    provider.max_cost(limits).saturating_add(traffic_usd)
}

/// A sort key in which the best provider comes first. A tie goes to the cheaper, then to the quicker.
fn rank(prefer: Prefer, cost: u64, latency_ms: u64, memory: u64) -> impl Ord + use<> {
    let (penalty, merit) = match prefer {
        Prefer::Cost => (0, 0),
        Prefer::Latency => (latency_ms.into(), 0),
        Prefer::Quality => (0, memory),
        Prefer::Balanced => (u128::from(cost) * u128::from(latency_ms), 0),
    };
    (penalty, Reverse(merit), cost, latency_ms)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(pinfold_testing::seeded(256))]

        #[test]
        fn one_that_is_no_worse_in_any_way_never_ranks_lower(one: [u64; 3], other: [u64; 3]) {
            let [cost, latency, memory] = one;
            for prefer in [Prefer::Cost, Prefer::Latency, Prefer::Quality, Prefer::Balanced] {
                let better = rank(prefer, cost.min(other[0]), latency.min(other[1]), memory.max(other[2]));
                prop_assert!(better <= rank(prefer, cost, latency, memory));
            }
        }
    }
}
