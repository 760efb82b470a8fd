//! Chooses a provider for a job that names none.

use std::cmp::Reverse;
use std::sync::Arc;

use pinfold_model::{Error, FleetRunner, Job, Latency, Limits, Result, code, dollars};
use serde::Serialize;

use crate::engine::{DEFAULT_PROVIDER, lacks};
use crate::{
    Caller, Engine, NetworkGrant, Prefer, Provider, Request, Reservation, RunOptions, Vetting,
};

/// What the router makes of one provider, for one job.
#[derive(Debug, Clone, Serialize)]
pub struct Candidate {
    pub id: String,
    /// The most that the job would cost there, in micro-USD.
    pub cost_usd: u64,
    pub latency: Latency,
    /// `None` if it would take the job.
    pub passed_over: Option<Error>,
}

/// A request that has passed every rule but `allowed_providers`.
#[derive(Clone, Copy)]
pub(crate) struct Routing<'a> {
    pub(crate) caller: Caller<'a>,
    pub(crate) job: &'a Job,
    pub(crate) limits: Limits,
    pub(crate) options: &'a RunOptions,
    pub(crate) is_session: bool,
}

impl Engine {
    /// Those that the operator has set up, and this machine.
    pub fn configured_providers(&self) -> impl Iterator<Item = &Arc<dyn Provider>> {
        self.providers().iter().filter(|provider| provider.standing().is_configured)
    }

    /// Of the fleets that the caller may use.
    pub fn runners(&self, caller: Caller) -> Result<Vec<FleetRunner>> {
        let allowed = self.providers().iter().filter(|own| caller.check_provider(own.id()).is_ok());
        Ok(allowed.map(|own| own.runners()).collect::<Result<Vec<_>>>()?.concat())
    }

    /// Every provider, best first, so the first that is not passed over would get the job. If the options
    /// name one, there is only that.
    pub fn candidates(&self, job: &Job, options: &RunOptions) -> Result<Vec<Candidate>> {
        let caller = self.caller(options.agent.as_deref())?;
        let limits = caller.check(job, job.admit()?, options)?;
        let routing = Routing { caller, job, limits, options, is_session: false };
        let (ranked, all) = (self.ranked(routing), self.providers().iter());
        let others = all.filter(|provider| !provider.standing().is_configured);
        let candidate = |provider: &Arc<dyn Provider>| Candidate {
            id: provider.id().to_owned(),
            cost_usd: provider.most_cost(&limits),
            latency: provider.standing().latency,
            passed_over: self.try_provider(&**provider, routing).err(),
        };
        if let Some(id) = &options.provider {
            return Ok(vec![candidate(self.route(id)?)]);
        }
        Ok(ranked.into_iter().chain(others).map(candidate).collect())
    }

    /// No provider is asked anything once a better one has agreed.
    pub(crate) fn choose(&self, routing: Routing) -> Result<&Arc<dyn Provider>> {
        let has_choice = match routing.caller.name {
            Some(_) => !self.settings.providers.is_empty(),
            None => self.configured_providers().any(|own| own.id() != DEFAULT_PROVIDER),
        };
        if routing.options.provider.is_some() || !has_choice {
            let provider = self.route(routing.options.provider_id())?;
            return self.fits(&**provider, routing).map(|()| provider);
        }
        let mut reasons = Vec::new();
        for provider in self.ranked(routing) {
            match self.try_provider(&**provider, routing) {
                Ok(()) => return Ok(provider),
                Err(error) => reasons.push(format!("{}: {error}", provider.id())),
            }
        }
        let message = format!("no provider can take the job. {}", reasons.join(". "));
        let hint = "give the job's flags to `pinfold providers`, which says what each would need";
        Err(Error::new(code::NO_PROVIDER, message, hint))
    }

    fn ranked(&self, Routing { caller, limits, options, .. }: Routing) -> Vec<&Arc<dyn Provider>> {
        let mut all: Vec<_> = self.configured_providers().collect();
        all.sort_by_cached_key(|provider| {
            let (cost, standing) = (provider.most_cost(&limits), provider.standing());
            let prefer = options.prefer.unwrap_or(caller.policy.prefer);
            rank(prefer, cost, standing.latency.startup_ms, standing.max_memory_mb)
        });
        all
    }

    fn try_provider(&self, provider: &dyn Provider, routing: Routing) -> Result<()> {
        let Routing { caller, job, limits, options, is_session } = routing;
        if options.provider.is_none() && !provider.standing().is_configured {
            let hint = format!("add [providers.{}] to config.toml", provider.id());
            return Err(Error::new(code::DELEGATION_TARGET_MISSING, "it is not configured", hint));
        }
        self.fits(provider, routing)?;
        self.check_login(caller, provider.id())?;
        let least = provider.prices().most(&limits, 1);
        if caller.stated_cost(job)?.is_some_and(|most| most < least) {
            let message = format!("it costs {} to start", dollars(least));
            return Err(Error::new(code::COST_LIMIT, message, "raise max_cost_usd"));
        }
        provider.check(&Request {
            id: "",
            job,
            limits,
            network: NetworkGrant::decide(job, options, &self.settings, &self.secrets)?,
            volumes: Vec::new(),
            options,
            runner_address: &self.address,
            vetting: Vetting { caller: Some(caller), for_session: is_session },
            reservation: &Reservation::default(),
        })
    }

    fn fits(&self, provider: &dyn Provider, routing: Routing) -> Result<()> {
        let (Routing { caller, job, is_session, .. }, id) = (routing, provider.id());
        caller.check_provider(id)?;
        if id != DEFAULT_PROVIDER {
            caller.check_delegation(id, self.settings.providers.get(id))?;
        }
        let has_steps = job.has_steps() && !provider.standing().takes_steps;
        if provider.sessions().is_none() && (is_session || has_steps) {
            return Err(lacks(id, "sessions"));
        }
        let is_fleet = provider.standing().is_fleet;
        if job.needs_fleet() && !is_fleet {
            let message = "num_runners, timeout_blocks, result_schema, tee_required and platform are for a fleet";
            return Err(Error::new(
                code::UNSUPPORTED,
                message,
                "leave them out, or use the provider fleet",
            ));
        }
        if !is_fleet && provider.volumes().is_none() && !job.volume_attachments.is_empty() {
            return Err(lacks(id, "volumes"));
        }
        // Another machine would find some other image under that name.
        if id != DEFAULT_PROVIDER
            && self.images().is_ok_and(|own| own.is_home_made(&job.image, caller.name))
        {
            let message =
                format!("{} is this machine's own image, which {id} cannot use", job.image);
            let hint =
                "put it in a registry with `pinfold image push`, and name it there by its digest";
            return Err(Error::new(code::UNSUPPORTED, message, hint));
        }
        Ok(())
    }
}

/// The lowest is the best. A tie goes to the cheaper, and then to the quicker.
fn rank(prefer: Prefer, cost: u64, latency_ms: u64, memory: u64) -> impl Ord + use<> {
    let (measure, size) = match prefer {
        Prefer::Cost => (0, 0),
        Prefer::Latency => (latency_ms.into(), 0),
        Prefer::Quality => (0, memory),
        Prefer::Balanced => (u128::from(cost) * u128::from(latency_ms), 0),
    };
    (measure, Reverse(size), cost, latency_ms)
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
