//! Takes an admitted request to a signed outcome, or to a session.

use std::io::Write;
use std::sync::Arc;
use std::thread;

use pinfold_model::units::MIB;
use pinfold_model::{Error, Exec, Job, Outcome, Result, SessionInfo, Status, Truncated, code};

use crate::admission::POLL;
use crate::auth::CallCounts;
use crate::ledger::First;
use crate::{
    Admission, AgentSettings, Attachment, Caller, Capture, Execution, FLEET_AGENTS, Images, Keys,
    Ledger, Notary, Notice, Provider, Request, RunOptions, Secrets, Session, SessionSpec, Settings,
    Spending, State, Volumes, check_agent_name, random,
};

/// How much of each stream an outcome keeps.
pub const KEPT_OUTPUT_BYTES: usize = 10 * MIB as usize;
pub const DEFAULT_PROVIDER: &str = "local";

pub struct Engine {
    pub(crate) notary: Notary,
    pub(crate) address: String,
    pub(crate) settings: Settings,
    pub(crate) state: State,
    pub(crate) secrets: Secrets,
    pub(crate) keys: Keys,
    pub(crate) ledger: Arc<Ledger>,
    pub(crate) calls: CallCounts,
    providers: Vec<Arc<dyn Provider>>,
}

/// 128 random bits, in hex.
pub fn new_job_id() -> String {
    hex::encode(random::<16>())
}

impl Engine {
    pub fn new(
        state: &State,
        settings: Settings,
        providers: Vec<Arc<dyn Provider>>,
    ) -> Result<Self> {
        let notary = Notary::open(state)?;
        Ok(Self {
            address: notary.address(),
            notary,
            state: state.clone(),
            secrets: Secrets::new(state),
            keys: Keys::new(state),
            ledger: Arc::new(Ledger::new(state, &settings.ledger)),
            calls: CallCounts::default(),
            settings,
            providers,
        })
    }

    /// The public key that signs this machine's receipts.
    pub fn address(&self) -> String {
        self.address.clone()
    }

    pub fn notary(&self) -> &Notary {
        &self.notary
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    pub fn state(&self) -> &State {
        &self.state
    }

    pub fn secrets(&self) -> &Secrets {
        &self.secrets
    }

    /// With what dead processes left in it settled.
    pub fn ledger(&self) -> Result<&Ledger> {
        self.recover().map(|_| &*self.ledger)
    }

    pub fn providers(&self) -> &[Arc<dyn Provider>] {
        &self.providers
    }

    /// `None` is the operator.
    pub fn caller<'a>(&'a self, agent: Option<&'a str>) -> Result<Caller<'a>> {
        agent.map(check_agent_name).transpose()?;
        let table = agent.map(|name| if name.starts_with(FLEET_AGENTS) { "fleet" } else { name });
        let settings = table.map_or(&self.settings.operator, |table| {
            self.settings.agents.get(table).unwrap_or(AgentSettings::unwritten())
        });
        Ok(Caller { name: agent, table, settings, policy: settings.policy() })
    }

    pub fn spending(&self, caller: Caller) -> Result<Spending> {
        self.ledger()?.spending(caller.name, caller.budget())
    }

    /// Blocks until the job has ended. Every failure is an outcome too.
    pub fn run(&self, job: &Job, options: &RunOptions, attachment: Attachment) -> Outcome {
        match self.admit(&new_job_id(), job, options) {
            Ok(admission) => self.run_admitted(admission, attachment),
            Err(error) => self.refuse(job, options, error),
        }
    }

    /// A repeat waits for the first job, and gives its output and its outcome.
    pub fn run_admitted(&self, admission: Admission, attachment: Attachment) -> Outcome {
        if admission.is_repeat {
            let replayed = self.replay(&admission.id, attachment);
            return replayed.unwrap_or_else(|error| self.refusal(&admission, error));
        }
        let notify = attachment.notify;
        let outcome = self.execute(&admission, attachment);
        let outcome = outcome.unwrap_or_else(|error| self.refusal(&admission, error));
        if let Err(error) = self.settle(&admission, &outcome) {
            notify(Notice::Warning(format!("the job will be charged as a lost one: {error}")));
        }
        outcome
    }

    /// The signed outcome of a job that was not admitted, or that a front door could not put together.
    pub fn refuse(&self, job: &Job, options: &RunOptions, error: Error) -> Outcome {
        self.notary.refuse(new_job_id(), job.digest(), options.provider_id(), error)
    }

    /// Returns once commands can run. The session lives on until it is stopped or its time is up.
    pub fn start_session(
        &self,
        spec: &SessionSpec,
        notify: &(dyn Fn(Notice) + Sync),
    ) -> Result<Box<dyn Session>> {
        let admission = self.admit_session(&new_job_id(), spec)?;
        self.open_session(admission, Attachment { notify, ..Attachment::default() })
    }

    /// The attachment gets the output of the job's `commands`, which must all succeed. A repeat gives
    /// the first session.
    pub fn open_session(
        &self,
        admission: Admission,
        attachment: Attachment,
    ) -> Result<Box<dyn Session>> {
        if admission.is_repeat {
            return self.first_session(&admission, &attachment);
        }
        let session = self.launch(&admission, None, attachment)?;
        if let Some(command) = &admission.spec.job.command {
            session.start(&Exec::new(command)).inspect_err(|_| drop(session.remove()))?;
        }
        Ok(session)
    }

    /// Starts an independent session from the present files of `parent`, with a new lifetime and a
    /// reservation of its own.
    pub fn fork_session(
        &self,
        parent: &dyn Session,
        notify: &(dyn Fn(Notice) + Sync),
    ) -> Result<Box<dyn Session>> {
        let mut spec = parent.spec()?;
        (spec.job.idempotency_key, spec.job.commands) = Default::default();
        let admission = self.admit_unkeyed_session(&new_job_id(), spec)?;
        self.launch(&admission, Some(parent.id()), Attachment { notify, ..Attachment::default() })
    }

    /// To an agent, anyone else's session does not exist. The operator, `None`, sees all.
    pub fn session(&self, id: &str, agent: Option<&str>) -> Result<Box<dyn Session>> {
        for provider in self.providers.iter().filter_map(|provider| provider.sessions()) {
            if let Some(session) = provider.open(id)?.filter(|found| sees(agent, found.agent())) {
                return Ok(session);
            }
        }
        let message = format!("there is no session {:?}", &id[..id.floor_char_boundary(64)]);
        Err(Error::new(code::SESSION_NOT_FOUND, message, "list the sessions, and use one's id"))
    }

    /// Oldest first, with those that have ended lately.
    pub fn sessions(&self, agent: Option<&str>) -> Result<Vec<SessionInfo>> {
        let mut all = Vec::new();
        for provider in self.providers.iter().filter_map(|provider| provider.sessions()) {
            all.extend(provider.list()?);
        }
        all.retain(|session| sees(agent, session.agent.as_deref()));
        all.sort_by(|a, b| (a.created_unix, &a.id).cmp(&(b.created_unix, &b.id)));
        Ok(all)
    }

    /// This machine's images. To pull one, use [`Engine::pull`], which applies policy.
    pub fn images(&self) -> Result<&dyn Images> {
        self.route(DEFAULT_PROVIDER)?.images().ok_or_else(|| lacks(DEFAULT_PROVIDER, "images"))
    }

    /// This machine's volumes.
    pub fn volumes(&self) -> Result<&dyn Volumes> {
        self.route(DEFAULT_PROVIDER)?.volumes().ok_or_else(|| lacks(DEFAULT_PROVIDER, "volumes"))
    }

    pub fn route(&self, id: &str) -> Result<&Arc<dyn Provider>> {
        self.providers.iter().find(|provider| provider.id() == id).ok_or_else(|| {
            let known: Vec<_> = self.providers.iter().map(|provider| provider.id()).collect();
            let hint = format!("use one of: {}", known.join(", "));
            Error::new(code::PROVIDER_NOT_FOUND, format!("there is no provider {id:?}"), hint)
        })
    }

    fn execute(&self, admission: &Admission, attachment: Attachment) -> Result<Outcome> {
        let job = &admission.spec.job;
        if !job.commands.is_empty() && (attachment.stdin.is_some() || attachment.terminal.is_some())
        {
            let message = "`commands` have no input and no terminal";
            return Err(Error::new(code::INVALID_JOB, message, "use one `command`"));
        }
        self.await_approval(admission, &attachment)?;
        attachment.prepare.map_or(Ok(()), |prepare| prepare())?;
        let request = self.request(admission)?;
        let mut stdout = Capture::new(attachment.stdout, KEPT_OUTPUT_BYTES);
        let mut stderr = Capture::new(attachment.stderr, KEPT_OUTPUT_BYTES);
        let captured = Attachment {
            stdout: Box::new(&mut stdout),
            stderr: Box::new(&mut stderr),
            ..attachment
        };
        admission.tab.set_under_way();
        let provider = &**self.route(admission.provider_id())?;
        let has_steps = job.has_steps() && !provider.standing().takes_steps;
        let ran = match has_steps || captured.stage.is_some() {
            true => self.run_steps(provider, request, captured),
            false => provider.run(&request, captured),
        }?;
        let mut ran = Execution { bill: admission.tab.bill(), ..ran };
        let output = ran.output.take().unwrap_or_else(|| [stdout.finish(), stderr.finish()]);
        Ok(self.notary.settle(admission.id.clone(), job.digest(), ran, output))
    }

    /// Once the session is there, it is its provider's to settle.
    fn launch(
        &self,
        admission: &Admission,
        parent: Option<&str>,
        attachment: Attachment,
    ) -> Result<Box<dyn Session>> {
        let idle_timeout = admission.spec.idle_timeout;
        self.launch_by(admission, attachment, |provider, request, attachment, ended| {
            self.set_up_session(provider, request, idle_timeout, parent, attachment, ended)
        })
    }

    /// Waits for any approval, and settles the admission if `set_up` fails.
    pub(crate) fn launch_by<T>(
        &self,
        admission: &Admission,
        attachment: Attachment,
        set_up: impl FnOnce(&dyn Provider, &Request, Attachment, &mut Option<Outcome>) -> Result<T>,
    ) -> Result<T> {
        let provider = self.route(admission.provider_id())?;
        let (mut ended, notify) = (None, attachment.notify);
        let started = self.await_approval(admission, &attachment).and_then(|()| {
            let request = self.request(admission)?;
            admission.tab.set_under_way();
            set_up(&**provider, &request, attachment, &mut ended)
        });
        started.inspect_err(|error| {
            let failed = |outcome: Outcome| match outcome.status {
                // The session's own end is why its commands stopped.
                Status::TimedOut => outcome,
                _ => self.notary.sign_again(Outcome {
                    status: Status::Failed,
                    error: Some(error.clone()),
                    ..outcome
                }),
            };
            let outcome = ended.map_or_else(|| self.refusal(admission, error.clone()), failed);
            let _ = self.settle(admission, &outcome);
            notify(Notice::SetUpFailed(outcome.into()));
        })
    }

    /// It is charged for its pull, if that came first, and for its time if it may have run.
    fn refusal(&self, admission: &Admission, error: Error) -> Outcome {
        let Admission { id, spec, tab, is_repeat, .. } = admission;
        // A repeat's id is the first job's, which may yet have another outcome.
        let id = if *is_repeat { new_job_id() } else { id.clone() };
        let outcome = self.notary.refuse(id, spec.job.digest(), admission.provider_id(), error);
        match tab.bill().filter(|bill| bill.reserved_usd > 0) {
            Some(bill) => {
                let cost = match outcome.is_in_doubt() {
                    true => bill.charge_unmeasured(tab.age_ms()),
                    false => bill.charge_pull(),
                };
                self.notary.sign_again(Outcome { cost: Some(cost), ..outcome })
            }
            None => outcome,
        }
    }

    pub(crate) fn settle(&self, admission: &Admission, outcome: &Outcome) -> Result<()> {
        admission.tab.set_under_way();
        admission.tab.bill().map_or(Ok(()), |_| self.ledger.settle(outcome, &self.notary))
    }

    fn replay(&self, id: &str, mut attachment: Attachment) -> Result<Outcome> {
        (attachment.notify)(Notice::Repeat { id: id.to_owned() });
        loop {
            self.await_release(id, &attachment)?;
            match self.ledger.first(id)? {
                First::Ended(outcome) => {
                    let is_lossy = [&outcome.stdout, &outcome.stderr]
                        .iter()
                        .any(|kept| kept.contains(char::REPLACEMENT_CHARACTER));
                    if is_lossy || outcome.truncated != Truncated::default() {
                        let warning = "this is not the first job's exact output: only its start was kept, and only as text";
                        (attachment.notify)(Notice::Warning(warning.into()));
                    }
                    let _ = attachment.stdout.write_all(outcome.stdout.as_bytes());
                    let _ = attachment.stderr.write_all(outcome.stderr.as_bytes());
                    return Ok(*outcome);
                }
                First::Forgotten => return Err(first_refused(id)),
                First::Open => self.recover()?,
            };
        }
    }

    fn first_session(
        &self,
        admission: &Admission,
        attachment: &Attachment,
    ) -> Result<Box<dyn Session>> {
        let id = &admission.id;
        (attachment.notify)(Notice::Repeat { id: id.clone() });
        self.await_release(id, attachment)?;
        self.session(id, admission.spec.options.agent.as_deref()).or_else(|gone| {
            Err(match self.ledger()?.first(id)? {
                First::Ended(outcome)
                    if matches!(outcome.status, Status::Failed | Status::TimedOut) =>
                {
                    outcome.error.unwrap_or(gone)
                }
                First::Forgotten => first_refused(id),
                _ => {
                    Error { hint: "it has been removed; use a new idempotency key".into(), ..gone }
                }
            })
        })
    }

    fn await_release(&self, id: &str, attachment: &Attachment) -> Result<()> {
        while self.ledger.is_held(id) {
            attachment.control.check_uncancelled()?;
            thread::sleep(POLL);
        }
        Ok(())
    }
}

fn sees(viewer: Option<&str>, owner: Option<&str>) -> bool {
    viewer.is_none() || viewer == owner
}

fn first_refused(id: &str) -> Error {
    let message =
        format!("the first request with this key, {id}, was refused while this one waited");
    Error::new(code::IDEMPOTENCY_CONFLICT, message, "nothing ran, so submit it again")
}

pub fn lacks(provider: &str, what: &str) -> Error {
    let message = format!("the provider {provider} does not keep {what}");
    Error::new(code::UNSUPPORTED, message, "use another provider")
}
