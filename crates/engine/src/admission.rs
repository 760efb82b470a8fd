//! The one place where a request meets its caller's policy and budget.

use std::time::Duration;

use pinfold_model::{
    Bill, Digest, Error, ImageInfo, ImageRef, Job, Limits, Result, Status, Usage, code, dollars,
};

use crate::engine::lacks;
use crate::ledger::{Claim, Kind, Reserved, summary};
use crate::router::Routing;
use crate::{Caller, Engine, Reservation, RunOptions, SessionSpec, Vetting, new_id};

/// How often the ledger is asked about something that another process will do.
pub(crate) const POLL: Duration = Duration::from_millis(50);

/// A request that has passed its policy and has its reservation. Dropping it gives that back.
pub struct Admission {
    pub(crate) id: String,
    pub(crate) spec: SessionSpec,
    pub(crate) limits: Limits,
    pub(crate) reservation: Reservation,
    pub(crate) is_session: bool,
    pub(crate) is_repeat: bool,
}

impl Admission {
    /// For a repeat, the first request's.
    pub fn id(&self) -> &str {
        &self.id
    }

    /// Its idempotency key was used before, and nothing more will run.
    pub fn is_repeat(&self) -> bool {
        self.is_repeat
    }

    /// The one that the request named, or the router's choice.
    pub fn provider_id(&self) -> &str {
        self.spec.options.provider_id()
    }

    pub fn limits(&self) -> Limits {
        self.limits
    }

    pub fn needs_approval(&self) -> bool {
        self.reservation.needs_approval()
    }

    pub fn reserved_usd(&self) -> u64 {
        self.reservation.bill().map_or(0, |bill| bill.reserved_usd)
    }
}

impl Engine {
    /// For a frontend that answers before the job runs. `id` is from [`new_id`].
    pub fn admit(&self, id: &str, job: &Job, options: &RunOptions) -> Result<Admission> {
        let limits = job.admit()?;
        if job.has_steps() && job.command.is_none() && job.commands.is_empty() {
            let message = "a job with a repository or artifacts must name its command";
            return Err(Error::new(
                code::NO_COMMAND,
                message,
                "put one after `--`, or in `commands`",
            ));
        }
        self.caller(options.agent.as_deref())?.check_key(job)?;
        let spec =
            SessionSpec { job: job.clone(), options: options.clone(), ..SessionSpec::default() };
        self.admit_as(Kind::Job, id, spec, limits)
    }

    /// The limits that policy would give the job, for a frontend that has work to do before it can submit it.
    pub fn check_policy(&self, job: &Job, options: &RunOptions) -> Result<Limits> {
        let caller = self.caller(options.agent.as_deref())?;
        let limits = caller.check(job, job.admit()?, options)?;
        caller.stated_cost(job).and(caller.check_key(job)).map(|()| limits)
    }

    pub fn admit_session(&self, id: &str, spec: &SessionSpec) -> Result<Admission> {
        self.caller(spec.options.agent.as_deref())?.check_key(&spec.job)?;
        self.admit_unkeyed_session(id, spec.clone())
    }

    pub(crate) fn admit_unkeyed_session(&self, id: &str, spec: SessionSpec) -> Result<Admission> {
        let limits = spec.job.admit_session()?;
        let idle_timeout = self.settings.sessions.idle_timeout(spec.idle_timeout)?;
        self.admit_as(Kind::Session, id, SessionSpec { idle_timeout, ..spec }, limits)
    }

    /// Pulls an image afresh, under the caller's policy and at its cost.
    pub fn pull(&self, image: &ImageRef, options: &RunOptions) -> Result<ImageInfo> {
        let (caller, provider) =
            (self.caller(options.agent.as_deref())?, self.route(options.provider_id())?);
        caller.check_writable()?;
        caller.check_provider(provider.id())?;
        caller.check_image(image)?;
        let images = provider.images().ok_or_else(|| lacks(provider.id(), "images"))?;
        let (id, job) = (new_id(), Job { image: image.clone(), ..Job::default() });
        let limits = Limits { max_duration_ms: 0, ..job.admit()? };
        let bill = Bill { prices: provider.prices(), limits, reserved_usd: 0, pull_usd: 0 };
        let claim =
            Claim { max_concurrent: u32::MAX, ..claim(Kind::Pull, &id, caller, options, bill) };
        let reservation = match bill.prices.pull_per_gib {
            0 if !claim.on_credit => Reservation::default(),
            _ => self.book(caller, claim, &job, false)?.unwrap_or_default(),
        };
        let pulled = images.pull(
            image,
            options,
            Vetting { caller: Some(caller), for_session: false },
            &reservation,
        );
        reservation.close(if pulled.is_ok() { Status::Completed } else { Status::Refused })?;
        pulled
    }

    fn admit_as(
        &self,
        kind: Kind,
        id: &str,
        spec: SessionSpec,
        limits: Limits,
    ) -> Result<Admission> {
        let (job, options) = (&spec.job, &spec.options);
        let caller = self.caller(options.agent.as_deref())?;
        let request = || {
            format!(
                "{kind} {} {} {:?}",
                job.digest(),
                options.digest(),
                spec.idle_timeout.map(|idle| idle.as_millis())
            )
        };
        let key = job.idempotency_key.clone().map(|key| (key, Digest::of(request())));
        let admission = |id: &str, limits, provider: Option<&str>| {
            let mut spec = spec.clone();
            spec.options.provider = provider.map(String::from).or(spec.options.provider);
            spec.options.process_share = caller.process_share();
            let (is_session, is_repeat) = (kind == Kind::Session, provider.is_none());
            Admission {
                id: id.to_owned(),
                spec,
                limits,
                reservation: Reservation::default(),
                is_session,
                is_repeat,
            }
        };
        // A repeat runs nothing, so what has changed since the first request cannot refuse it.
        if let Some(key) = &key
            && let Some(first) = self.ledger.repeated(caller.name, options.provider_id(), key)?
        {
            return Ok(admission(&first, limits, None));
        }
        let (limits, stated) = (caller.check(job, limits, options)?, caller.stated_cost(job)?);
        let provider = self.choose(Routing {
            caller,
            job,
            limits,
            options,
            is_session: kind == Kind::Session,
        })?;
        let mut admission = admission(id, limits, Some(provider.id()));
        let prices = provider.prices();
        self.check_login(caller, provider.id())?;
        // No limit bounds traffic usefully, so a job with hosts reserves one gigabyte of it.
        let traffic_usd = if job.egress_rules().is_empty() { 0 } else { prices.network_per_gb };
        let reserved_usd =
            stated.unwrap_or(provider.most_cost(&limits).saturating_add(traffic_usd));
        let bill = Bill { prices, limits, reserved_usd, pull_usd: 0 };
        let unused = Usage { duration_ms: Some(0), ..Usage::default() };
        if reserved_usd < prices.per_start
            || bill.needs_watching() && bill.time_left(&unused).is_none()
        {
            let message = format!("{} does not pay for a sandbox to start", dollars(reserved_usd));
            return Err(Error { message, ..bill.exhausted() });
        }
        // What is wrong with its secrets or volumes is found before anything is reserved.
        self.request(&admission)?;
        let claim = Claim {
            key,
            provider: provider.id().to_owned(),
            on_credit: caller.needs_login(self.settings.providers.get(provider.id())),
            ..claim(kind, id, caller, options, bill)
        };
        match self.book(caller, claim, job, stated.is_some())? {
            Ok(reservation) => admission.reservation = reservation,
            Err(first) => (admission.id, admission.is_repeat) = (first, true),
        }
        // A job's input is not known yet, and a session has none.
        if admission.is_session {
            self.ask_approval(&admission, None)?;
        }
        Ok(admission)
    }

    /// Gives a reservation, or the id of the request that this one repeats.
    fn book(
        &self,
        caller: Caller,
        mut claim: Claim,
        job: &Job,
        is_fixed: bool,
    ) -> Result<Result<Reservation, String>> {
        if !claim.matters() {
            return Ok(Ok(Reservation::default()));
        }
        claim.job_digest = Some(job.digest());
        claim.summary = summary::brief(job);
        claim.outcome_bytes = job.command_line().len() as u64;
        if claim.on_credit {
            self.current_login(caller)?;
        }
        let reserved = self.ledger.reserve(&claim).or_else(|refusal| match self.recover()? {
            // What a dead process held may have been all that stood in the way.
            true => self.ledger.reserve(&claim),
            false => Err(refusal),
        })?;
        Ok(match reserved {
            Reserved::Fresh(hold) => {
                Ok(Reservation::open(self.ledger.clone(), claim, hold, is_fixed))
            }
            Reserved::Repeat(first) => Err(first),
        })
    }

    /// For the router, which passes over a provider that the caller has not logged in for.
    pub(crate) fn check_login(&self, caller: Caller, provider: &str) -> Result<()> {
        let table = self.settings.providers.get(provider);
        if caller.policy.require_api_auth || !caller.needs_login(table) {
            return Ok(());
        }
        self.current_login(caller).map(drop).map_err(|error| match &*error.code {
            code::AUTH_REQUIRED => Error::new(
                code::AUTH_REQUIRED,
                format!("{provider} needs a login, and the caller has none (`require_login`)"),
                format!(
                    "{}; or the operator can set `require_login = false` under [providers.{provider}] in config.toml",
                    error.hint
                ),
            ),
            _ => error,
        })
    }
}

/// The job's digest and summary are left until it is known to matter.
fn claim(kind: Kind, id: &str, caller: Caller, options: &RunOptions, bill: Bill) -> Claim {
    Claim {
        id: id.to_owned(),
        agent: options.agent.clone(),
        provider: options.provider_id().to_owned(),
        key_scope: options.provider_id().to_owned(),
        kind,
        summary: String::new(),
        outcome_bytes: 0,
        job_digest: None,
        key: None,
        bill,
        budget: caller.budget(),
        max_concurrent: caller.policy.max_concurrent,
        on_credit: caller.policy.require_api_auth,
    }
}
