//! Takes an admitted request to a signed outcome.

use std::io;
use std::path::Path;
use std::sync::Arc;

use pinfold_model::units::MIB;
use pinfold_model::{Error, Job, Outcome, Result, Stream, check_labels, check_name, code};

use crate::auth::CallCounts;
use crate::{
    Admission, AgentSettings, Attachment, Caller, Capture, Execution, FLEET_AGENTS, Images,
    JobIdentity, Keys, Ledger, Notice, Provider, RunOptions, Secrets, Settings, Signer, Spending,
    State, Volumes, check_agent_name, new_id,
};

/// How much of each stream an outcome keeps.
pub const KEPT_OUTPUT_BYTES: usize = 10 * MIB as usize;
pub const DEFAULT_PROVIDER: &str = "local";

pub struct Engine {
    pub(crate) signer: Signer,
    pub(crate) address: String,
    pub(crate) settings: Settings,
    pub(crate) state: State,
    pub(crate) secrets: Secrets,
    pub(crate) keys: Keys,
    pub(crate) ledger: Arc<Ledger>,
    pub(crate) calls: CallCounts,
    pub(crate) ended_sessions: crate::EndedSessions,
    providers: Vec<Arc<dyn Provider>>,
}

/// A job that has ended, and still needs [`Engine::conclude`].
pub struct UnsignedJob {
    admission: Admission,
    ending: Result<Ending>,
}

enum Ending {
    Ran(Box<(Execution, [Capture<io::Sink>; 2])>),
    Replayed(Box<Outcome>),
}

impl UnsignedJob {
    /// About how much of the job's text its outcome will hold.
    pub fn output_bytes(&self) -> usize {
        let Ok(Ending::Ran(ran)) = &self.ending else { return 0 };
        let (Execution { products, .. }, captures) = &**ran;
        let patch = products.repo.as_ref().and_then(|repo| repo.patch.as_ref());
        let streams = [Stream::Stdout, Stream::Stderr].map(|stream| {
            captures[stream as usize].kept_bytes() + products.command_results.text_bytes(stream)
        });
        streams[0] + streams[1] + patch.map_or(0, String::len)
    }
}

impl Engine {
    pub fn new(
        state: &State,
        settings: Settings,
        providers: Vec<Arc<dyn Provider>>,
    ) -> Result<Self> {
        let signer = Signer::open(state)?;
        Ok(Self {
            address: signer.address(),
            signer,
            state: state.clone(),
            secrets: Secrets::new(state),
            keys: Keys::new(state),
            ledger: Arc::new(Ledger::new(state, &settings.ledger)),
            calls: CallCounts::default(),
            ended_sessions: Default::default(),
            settings,
            providers,
        })
    }

    /// The public key that signs this machine's receipts.
    pub fn address(&self) -> String {
        self.address.clone()
    }

    pub fn signer(&self) -> &Signer {
        &self.signer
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
        match self.admit(&new_id(), job, options) {
            Ok(admission) => self.run_admitted(admission, attachment),
            Err(error) => self.refuse(job, options, error),
        }
    }

    /// A repeat waits for the first job, and gives its output and its outcome.
    pub fn run_admitted(&self, admission: Admission, attachment: Attachment) -> Outcome {
        let notify = attachment.notify;
        self.conclude(self.run_unsigned(admission, attachment, None), notify)
    }

    /// The first half of [`Self::run_admitted`], for a caller that bounds how many outcomes are in memory.
    /// With a `spool_folder`, the output that the outcome will hold waits in files there.
    pub fn run_unsigned(
        &self,
        admission: Admission,
        attachment: Attachment,
        spool_folder: Option<&Path>,
    ) -> UnsignedJob {
        let ending = match admission.is_repeat {
            true => self.replay(&admission.id, attachment).map(|own| Ending::Replayed(own.into())),
            false => self.execute(&admission, attachment, spool_folder),
        };
        UnsignedJob { admission, ending }
    }

    /// The second half: reads the job's output back, signs its outcome, and books its cost.
    pub fn conclude(&self, job: UnsignedJob, notify: &dyn Fn(Notice)) -> Outcome {
        let UnsignedJob { admission, ending } = job;
        let outcome = match ending {
            Ok(Ending::Ran(ran)) => {
                let (mut ran, captures) = *ran;
                let output = ran.output.take().unwrap_or_else(|| captures.map(Capture::finish));
                self.signer.settle(admission.id.clone(), &admission.spec.job, ran, output)
            }
            Ok(Ending::Replayed(outcome)) => *outcome,
            Err(error) => self.refusal(&admission, error),
        };
        if !admission.is_repeat
            && let Err(error) = admission.reservation.settle(&outcome, &self.signer)
        {
            notify(Notice::Warning(format!("the job will be charged as a lost one: {error}")));
        }
        outcome
    }

    /// The signed outcome of a job that was not admitted, or that a frontend could not put together.
    pub fn refuse(&self, job: &Job, options: &RunOptions, error: Error) -> Outcome {
        // The job may be refused for its name or its labels, which must then stay out of the outcome.
        let is_valid = job.name.as_deref().is_none_or(|name| check_name(name).is_ok())
            && check_labels(&job.labels).is_ok();
        let job = if is_valid { JobIdentity::from(job) } else { job.digest().into() };
        self.signer.refuse(new_id(), job, options.provider_id(), error)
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

    fn execute(
        &self,
        admission: &Admission,
        mut attachment: Attachment,
        spool_folder: Option<&Path>,
    ) -> Result<Ending> {
        let job = &admission.spec.job;
        if !job.commands.is_empty() && (attachment.stdin.is_some() || attachment.terminal.is_some())
        {
            let message = "`commands` have no input and no terminal";
            return Err(Error::new(code::INVALID_JOB, message, "use one `command`"));
        }
        self.obtain_approval(admission, &mut attachment)?;
        attachment.prepare.map_or(Ok(()), |prepare| prepare())?;
        let request = self.request(admission)?;
        let [mut stdout, mut stderr] = [attachment.stdout, attachment.stderr]
            .map(|stream| Capture::spooling(stream, KEPT_OUTPUT_BYTES, spool_folder));
        let captured = Attachment {
            stdout: Box::new(&mut stdout),
            stderr: Box::new(&mut stderr),
            ..attachment
        };
        admission.reservation.set_under_way();
        let provider = &**self.route(admission.provider_id())?;
        let has_steps = job.has_steps() && !provider.standing().takes_steps;
        let ran = match has_steps || captured.stage.is_some() {
            true => self.run_steps(provider, request, captured, spool_folder),
            false => provider.run(&request, captured),
        }?;
        if ran.output.as_ref().is_some_and(|[last_run, _]| last_run.digest != stdout.digest()) {
            (attachment.notify)(Notice::OutputLost(Error::new(
                code::OUTPUT_LOST,
                "the job started again and printed something else, so standard output mixes two runs",
                "take the last run's output from the outcome, with --json or --result",
            )));
        }
        let ran = Execution { bill: admission.reservation.bill(), ..ran };
        Ok(Ending::Ran(Box::new((ran, [stdout.detach(), stderr.detach()]))))
    }

    /// It is charged for its pull, if that came first, and for its time if it may have run.
    pub(crate) fn refusal(&self, admission: &Admission, error: Error) -> Outcome {
        let Admission { id, spec, reservation, is_repeat, .. } = admission;
        // A repeat's id is the first job's, which may yet have another outcome.
        let id = if *is_repeat { new_id() } else { id.clone() };
        let outcome = self.signer.refuse(id, &spec.job, admission.provider_id(), error);
        match reservation.bill().filter(|bill| bill.reserved_usd > 0) {
            Some(bill) => {
                let cost = match outcome.is_in_doubt() {
                    true => bill.charge_unmeasured(reservation.age_ms()),
                    false => bill.charge_pull(),
                };
                self.signer.sign_again(Outcome { cost: Some(cost), ..outcome })
            }
            None => outcome,
        }
    }
}

pub fn lacks(provider: &str, what: &str) -> Error {
    let message = format!("the provider {provider} does not keep {what}");
    Error::new(code::UNSUPPORTED, message, "use another provider")
}
