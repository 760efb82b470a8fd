//! The one place where a request is checked against its caller's policy and budget.

use std::time::{Duration, Instant};

use pinfold_config::DEFAULT_PROVIDER;
use pinfold_model::{
    Bill, Digest, Error, Guard, ImageInfo, ImageRef, Job, Limits, MAX_COST_USD, Profile, Result,
    Status, Usage, code, dollars,
};
use pinfold_state::new_id;

use crate::engine::lacks;
use crate::ledger::{EntryKind, IdempotencyKey, JobDetails, NewEntry, Reserved};
use crate::router::{RoutingRequest, default_reservation_usd, lower_default_limits};
use crate::{
    Caller, Engine, ImageVetting, Images, Provider, Reservation, RunOptions, SessionSpec, Spending,
};

/// How often a wait checks for a cancel, and for what another process may have done.
pub(crate) const POLL_INTERVAL: Duration = Duration::from_millis(50);

/// A request that has passed its policy and has its reservation. Dropping it releases the reservation.
pub struct Admission {
    pub(crate) id: String,
    pub(crate) spec: SessionSpec,
    pub(crate) limits: Limits,
    pub(crate) reservation: Reservation,
    pub(crate) is_session: bool,
    pub(crate) is_repeat: bool,
    /// The timeout of its approval counts from here.
    pub(crate) admitted_at: Instant,
}

impl Admission {
    /// The request's id, which for a repeat is the first request's.
    pub fn id(&self) -> &str {
        &self.id
    }

    /// Whether its idempotency key was used before, so that nothing more will run.
    pub fn is_repeat(&self) -> bool {
        self.is_repeat
    }

    /// The provider that the request named, or that the router chose.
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

    fn new(kind: EntryKind, id: &str, spec: SessionSpec, limits: Limits) -> Self {
        Self {
            id: id.to_owned(),
            spec,
            limits,
            reservation: Reservation::default(),
            is_session: kind == EntryKind::Session,
            is_repeat: false,
            admitted_at: Instant::now(),
        }
    }

    fn into_repeat_of(self, first_id: String) -> Self {
        Self { id: first_id, is_repeat: true, ..self }
    }
}

impl Engine {
    /// Admits a job without running it, for a frontend that answers first. `id` is from [`new_id`].
    pub fn admit(&self, id: &str, job: &Job, options: &RunOptions) -> Result<Admission> {
        let limits = job.admit()?;
        if job.has_steps() && job.command.is_none() && job.commands.is_empty() {
            let message = "a job with a repository or artifacts must name its command";
            let hint = "put one after `--`, or in `commands`";
            return Err(Error::new(code::NO_COMMAND, message, hint));
        }
        self.caller(options.agent.as_deref())?.check_idempotency_key(job)?;
        let spec =
            SessionSpec { job: job.clone(), options: options.clone(), ..SessionSpec::default() };
        self.admit_request(EntryKind::Job, id, spec, limits, options.provider_id())
    }

    /// Admits a step of a build. It gets `defaults`, within policy, for the limits that `job` does not ask for. It is
    /// exempt from `require_idempotency`, since the cache of steps is what keeps a build from running twice.
    pub fn admit_build_step(
        &self,
        job: &Job,
        defaults: Limits,
        options: &RunOptions,
    ) -> Result<Admission> {
        self.caller(options.agent.as_deref())?.check_root_or(job, "build with no RUN")?;
        let limits = with_defaults(job, defaults)?;
        let options = RunOptions { provider: Some(DEFAULT_PROVIDER.into()), ..options.clone() };
        let spec = SessionSpec { job: job.clone(), options, ..SessionSpec::default() };
        self.admit_request(EntryKind::Job, &new_id(), spec, limits, DEFAULT_PROVIDER)
    }

    /// As [`Self::admit_build_step`], for a recipe, whose network is the operator's choice. It costs nothing. If it is
    /// built for a caller, the packages' scripts get no more power than that caller's own job could have.
    pub fn admit_recipe_step(
        &self,
        job: &Job,
        defaults: Limits,
        options: &RunOptions,
        limited_by: Option<Caller>,
    ) -> Result<Admission> {
        let offered = self.route(DEFAULT_PROVIDER)?.max_limits();
        let mut limits = lower_default_limits(job, with_defaults(job, defaults)?, &offered);
        if let Some(caller) = limited_by {
            // guard: build-is-dev-only-if-policy-allows
            caller.check_root(job)?;
            limits = caller.fit(job, limits)?;
        }
        let process_share = limited_by.and_then(Caller::process_share);
        let options = RunOptions { process_share, ..options.clone() };
        let spec = SessionSpec { job: job.clone(), options, ..SessionSpec::default() };
        Ok(Admission::new(EntryKind::Job, &new_id(), spec, limits))
    }

    /// The limits that policy would give the job, for a frontend that has work to do before it can submit it.
    pub fn check_policy(&self, job: &Job, options: &RunOptions) -> Result<Limits> {
        let caller = self.caller(options.agent.as_deref())?;
        let limits = caller.check(job, job.admit()?, options)?;
        caller.stated_cost(job)?;
        caller.check_idempotency_key(job)?;
        Ok(limits)
    }

    pub fn admit_session(&self, id: &str, spec: &SessionSpec) -> Result<Admission> {
        self.caller(spec.options.agent.as_deref())?.check_idempotency_key(&spec.job)?;
        self.admit_session_request(id, spec.clone(), spec.options.provider_id())
    }

    /// Admits a fork, or the start of a kept session. Both are exempt from `require_idempotency`.
    pub(crate) fn admit_another_run(&self, id: &str, spec: SessionSpec) -> Result<Admission> {
        // Such a request names no provider, wherever its session is, and neither does the one that closes its key.
        self.admit_session_request(id, spec, DEFAULT_PROVIDER)
    }

    fn admit_session_request(
        &self,
        id: &str,
        spec: SessionSpec,
        named_provider: &str,
    ) -> Result<Admission> {
        let limits = spec.job.admit_session()?;
        let idle_timeout =
            self.settings.sessions.idle_timeout(spec.idle_timeout, spec.job.profile)?;
        let spec = SessionSpec { idle_timeout, ..spec };
        self.admit_request(EntryKind::Session, id, spec, limits, named_provider)
    }

    /// Pulls an image afresh, under the caller's policy and at its cost.
    #[tracing::instrument(level = "debug", skip_all)]
    pub fn pull(&self, image: &ImageRef, options: &RunOptions) -> Result<ImageInfo> {
        self.fetch_for_caller(image, options, |images, vetting, reservation| {
            images.pull(image, options, vetting, reservation)
        })
    }

    /// Checks that the caller may name `image`, and charges it for whatever `fetch` downloads.
    pub fn fetch_for_caller<T>(
        &self,
        image: &ImageRef,
        options: &RunOptions,
        fetch: impl FnOnce(&dyn Images, ImageVetting, &Reservation) -> Result<T>,
    ) -> Result<T> {
        let caller = self.caller(options.agent.as_deref())?;
        let provider = self.route(options.provider_id())?;
        caller.check_writable()?;
        caller.check_provider(provider.id())?;
        caller.check_image(image)?;
        let images = provider.images().ok_or_else(|| lacks(provider.id(), "images"))?;
        self.check_caller_login(caller)?;

        // The reservation starts at nothing, and grows once the size of the download is known.
        let job = Job { image: image.clone(), ..Job::default() };
        let limits = Limits { max_duration_ms: 0, ..job.admit()? };
        let bill = Bill { prices: provider.prices(), limits, reserved_usd: 0, pull_usd: 0 };
        let entry = NewEntry {
            max_concurrent: u32::MAX,
            ..new_entry(EntryKind::Pull, &new_id(), caller, provider.id(), bill)
        };
        let mut reservation = Reservation::default();
        if (bill.prices.pull_per_gib > 0 || entry.uses_credits)
            && let Reserved::New(lock) = self.reserve(&entry, &job)?
        {
            reservation = Reservation::open(self.ledger.clone(), entry, lock, false);
        }
        let pulled = fetch(images, caller.vetting(), &reservation);
        reservation.close(if pulled.is_ok() { Status::Completed } else { Status::Refused })?;
        pulled
    }

    #[tracing::instrument(name = "admit", level = "debug", skip_all, fields(id = id))]
    fn admit_request(
        &self,
        kind: EntryKind,
        id: &str,
        spec: SessionSpec,
        limits: Limits,
        named_provider: &str,
    ) -> Result<Admission> {
        spec.options.check()?;
        let agent = spec.options.agent.clone();
        let caller = self.caller(agent.as_deref())?;
        let key = idempotency_key(kind, &spec, named_provider);
        let mut admission = Admission::new(kind, id, spec, limits);
        admission.spec.options.process_share = caller.process_share();

        // A repeat runs nothing, so whatever has changed since the first request cannot refuse it.
        if let Some(key) = &key
            && let Some(first_id) = self.ledger.find_repeat(caller.name, key)?
        {
            return Ok(admission.into_repeat_of(first_id));
        }

        let SessionSpec { job, options, .. } = &admission.spec;
        let limits = caller.check(job, limits, options)?;
        let stated_usd = caller.stated_cost(job)?;
        self.check_caller_login(caller)?;
        let is_session = admission.is_session;
        let request = RoutingRequest { caller, job, limits, options, is_session };
        let provider = self.choose(request)?;
        let limits = request.limits_at(&**provider);
        let has_default_lifetime = job.resources.max_duration_ms.is_none();
        let reserved_usd = match stated_usd {
            Some(usd) => usd,
            None if has_default_lifetime => {
                self.all_day_reservation_usd(caller, &**provider, job, limits)?
            }
            None => default_reservation_usd(&**provider, job, &limits),
        };
        let bill = Bill { prices: provider.prices(), limits, reserved_usd, pull_usd: 0 };
        check_pays_for_start(&bill)?;
        admission.limits = limits;
        admission.spec.options.provider = Some(provider.id().to_owned());

        // A missing secret or volume is found before anything is reserved.
        self.request(&admission)?;

        // guard: paid-provider-draws-on-credits
        let uses_credits = caller.needs_login(self.settings.providers.get(provider.id()));
        let entry =
            NewEntry { key, uses_credits, ..new_entry(kind, id, caller, provider.id(), bill) };
        if entry.must_be_recorded() {
            match self.reserve(&entry, &admission.spec.job)? {
                Reserved::New(lock) => {
                    let is_fixed = stated_usd.is_some();
                    admission.reservation =
                        Reservation::open(self.ledger.clone(), entry, lock, is_fixed);
                }
                Reserved::Repeat(first_id) => return Ok(admission.into_repeat_of(first_id)),
            }
        }
        admission.spec.options.approved_rules =
            admission.needs_approval().then(|| admission.spec.job.outbound_rules());
        // A job is listed for approval once its input is known. A session has no input.
        if is_session {
            self.ask_approval(&admission, None)?;
        }
        Ok(admission)
    }

    /// What a `dev` session, or a step of a build, reserves if it states neither a cost nor a lifetime.
    ///
    /// A whole day at its limits can be more than a budget holds, though few sessions use that much. So it takes at
    /// most half of what is left, but no less than a strict session's lifetime would cost. Its meter ends it early
    /// only if it really spends that. Whatever has a shorter life by default reserves all of it.
    fn all_day_reservation_usd(
        &self,
        caller: Caller,
        provider: &dyn Provider,
        job: &Job,
        limits: Limits,
    ) -> Result<u64> {
        let whole_life_usd = default_reservation_usd(provider, job, &limits);
        let max_duration_ms = limits.max_duration_ms.min(Profile::Strict.default_session_ms());
        let least_usd =
            default_reservation_usd(provider, job, &Limits { max_duration_ms, ..limits });
        if least_usd >= whole_life_usd {
            return Ok(whole_life_usd);
        }
        let Spending { tick, day } = self.spending(caller)?;
        let credits_usd = if caller.needs_login(self.settings.providers.get(provider.id())) {
            Some(self.logins.require_login(caller.name)?.credits_usd)
        } else {
            None
        };
        let funds = [tick.remaining_usd, day.remaining_usd, credits_usd].into_iter().flatten();
        let share_usd = funds.map(|left| left / 2).fold(MAX_COST_USD, u64::min);
        Ok(share_usd.clamp(least_usd, whole_life_usd))
    }

    fn reserve(&self, entry: &NewEntry, job: &Job) -> Result<Reserved> {
        let details = JobDetails::of(job);
        match self.ledger.reserve(entry, &details) {
            // What a dead process had reserved may be all that stands in the way.
            Err(_) if self.recover()? => self.ledger.reserve(entry, &details),
            reserved => reserved,
        }
    }

    /// Applies `require_api_auth`. The router checks for a login that only some providers need.
    pub(crate) fn check_caller_login(&self, caller: Caller) -> Result<()> {
        // guard: expired-login-is-refused
        if caller.policy.require_api_auth {
            self.logins.require_login(caller.name)?;
        }
        Ok(())
    }
}

/// The job's limits, with `defaults` in place of those that it did not ask for.
fn with_defaults(job: &Job, defaults: Limits) -> Result<Limits> {
    let mut limits = job.admit()?;
    for (guard, limit, default) in [
        (Guard::Cpu, &mut limits.cpu_millicores, defaults.cpu_millicores),
        (Guard::Memory, &mut limits.memory_mib, defaults.memory_mib),
        (Guard::Disk, &mut limits.scratch_disk_mib, defaults.scratch_disk_mib),
        (Guard::Timeout, &mut limits.max_duration_ms, defaults.max_duration_ms),
        (Guard::Pids, &mut limits.pids, defaults.pids),
    ] {
        if !job.asks_for(guard) {
            *limit = default;
        }
    }
    Ok(limits)
}

fn idempotency_key(
    kind: EntryKind,
    spec: &SessionSpec,
    named_provider: &str,
) -> Option<IdempotencyKey> {
    let key = spec.job.idempotency_key.clone()?;
    // The ledger stores the digest of this text, so its form must not change between releases.
    let idle_ms = spec.idle_timeout.map(|idle| idle.as_millis());
    let mut request = format!("{kind} {} {} {idle_ms:?}", spec.job.digest(), spec.options.digest());
    // guard: keep-is-part-of-a-keyed-request
    if spec.keep {
        request += " keep";
    }
    Some(IdempotencyKey {
        key,
        named_provider: named_provider.to_owned(),
        request_digest: Digest::of(request),
    })
}

fn check_pays_for_start(bill: &Bill) -> Result<()> {
    let nothing_used = Usage { duration_ms: Some(0), ..Usage::default() };
    let runs_out_at_once = bill.needs_watching() && bill.time_left(&nothing_used).is_none();
    if bill.reserved_usd < bill.prices.per_start || runs_out_at_once {
        let message = format!("{} does not pay for a sandbox to start", dollars(bill.reserved_usd));
        return Err(Error::new(code::COST_LIMIT, message, bill.exhausted().hint));
    }
    Ok(())
}

fn new_entry(kind: EntryKind, id: &str, caller: Caller, provider: &str, bill: Bill) -> NewEntry {
    NewEntry {
        id: id.to_owned(),
        agent: caller.name.map(String::from),
        provider: provider.to_owned(),
        kind,
        key: None,
        bill,
        budget: caller.budget(),
        max_concurrent: caller.policy.max_concurrent,
        uses_credits: caller.policy.require_api_auth,
    }
}
