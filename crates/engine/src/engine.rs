//! The engine itself, and the steps that take an admitted job to a signed outcome.

use std::io;
use std::path::Path;
use std::sync::Arc;

use pinfold_auth::Logins;
use pinfold_config::{DEFAULT_PROVIDER, Settings};
use pinfold_model::units::MIB;
use pinfold_model::{Error, Job, Outcome, Result, Stream, check_labels, check_name, code};
use pinfold_state::{Secrets, State, new_id};

use crate::session::EndedSessions;
use crate::{
    Admission, Attachment, Caller, Capture, Execution, HostPorts, ImageBuilder, Images,
    JobIdentity, Ledger, Notice, Provider, ProviderRequest, Repositories, RunOptions, Signer,
    Spending, StepRunner, Volumes,
};

/// How much of each stream an outcome keeps.
pub const KEPT_OUTPUT_BYTES: usize = 10 * MIB as usize;

/// Admits, routes and settles the jobs and sessions of one state folder. Every call blocks.
pub struct Engine {
    pub(crate) signer: Signer,
    pub(crate) address: String,
    pub(crate) settings: Arc<Settings>,
    pub(crate) state: State,
    pub(crate) secrets: Secrets,
    pub(crate) ledger: Arc<Ledger>,
    pub(crate) logins: Logins,
    pub(crate) repositories: Option<Box<dyn Repositories>>,
    pub(crate) builder: Option<Box<dyn ImageBuilder>>,
    pub(crate) ended_sessions: EndedSessions,
    providers: Vec<Arc<dyn Provider>>,
}

/// A job that has ended, and still needs [`Engine::conclude`].
pub struct UnsignedJob {
    admission: Admission,
    result: Result<JobResult>,
}

enum JobResult {
    Executed(Box<ExecutedJob>),
    /// The job repeated an idempotency key, and this is the first job's outcome.
    Replayed(Box<Outcome>),
}

struct ExecutedJob {
    execution: Execution,
    stdout: Capture<io::Sink>,
    stderr: Capture<io::Sink>,
}

impl UnsignedJob {
    /// Roughly how many bytes of the job's output its outcome will hold.
    pub fn output_bytes(&self) -> usize {
        let Ok(JobResult::Executed(job)) = &self.result else { return 0 };
        let products = &job.execution.products;
        let patch = products.repo.as_ref().and_then(|repo| repo.patch.as_ref());
        job.stdout.kept_bytes()
            + job.stderr.kept_bytes()
            + products.command_results.text_bytes(Stream::Stdout)
            + products.command_results.text_bytes(Stream::Stderr)
            + patch.map_or(0, String::len)
    }
}

impl Engine {
    pub fn new(
        state: &State,
        settings: Settings,
        providers: Vec<Arc<dyn Provider>>,
    ) -> Result<Self> {
        let signer = Signer::open(state)?;
        let settings = Arc::new(settings);
        let ledger = Arc::new(Ledger::new(state, &settings.ledger));
        Ok(Self {
            address: signer.address(),
            signer,
            state: state.clone(),
            secrets: Secrets::new(state),
            logins: Logins::new(state, settings.clone(), ledger.clone()),
            ledger,
            repositories: None,
            builder: None,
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

    /// The ledger, after settling whatever dead processes left open in it.
    pub fn ledger(&self) -> Result<&Ledger> {
        self.recover()?;
        Ok(&self.ledger)
    }

    /// The agents' logins, after releasing the credit that dead processes had reserved.
    pub fn logins(&self) -> Result<&Logins> {
        self.recover()?;
        Ok(&self.logins)
    }

    /// The logins, for answering other machines. Anyone can make those calls, so this does no recovery.
    pub fn credit_authority(&self) -> &Logins {
        &self.logins
    }

    pub fn providers(&self) -> &[Arc<dyn Provider>] {
        &self.providers
    }

    /// The agent with this name, or with `None` the operator.
    pub fn caller<'a>(&'a self, agent: Option<&'a str>) -> Result<Caller<'a>> {
        Caller::new(&self.settings, agent)
    }

    pub fn spending(&self, caller: Caller) -> Result<Spending> {
        self.ledger()?.spending(caller.name, caller.budget())
    }

    /// Blocks until the job has ended. A refusal or any other failure is an outcome too.
    pub fn run(&self, job: &Job, options: &RunOptions, attachment: Attachment) -> Outcome {
        match self.admit(&new_id(), job, options) {
            Ok(admission) => self.run_admitted(admission, attachment),
            Err(error) => self.refuse(job, options, error),
        }
    }

    /// Runs an admitted job. A repeat waits for the first job, and gives its output and its outcome.
    pub fn run_admitted(&self, admission: Admission, attachment: Attachment) -> Outcome {
        let notify = attachment.notify;
        self.conclude(self.run_unsigned(admission, attachment, None), notify)
    }

    /// Whether [`Self::run_unsigned`] would only sleep for now: the job awaits approval, or repeats one
    /// that has not ended. It does not block, so a server can poll it in place of holding a thread.
    pub fn must_wait(&self, admission: &Admission) -> Result<bool> {
        if admission.is_repeat {
            return Ok(self.ledger.is_locked(&admission.id));
        }
        self.is_awaiting_approval(admission)
    }

    /// The first half of [`Self::run_admitted`], for a caller that bounds how many outcomes are in memory.
    /// With a `spool_folder`, the output that the outcome will hold waits in files there.
    #[tracing::instrument(name = "run", level = "debug", skip_all, fields(id = admission.id))]
    pub fn run_unsigned(
        &self,
        admission: Admission,
        attachment: Attachment,
        spool_folder: Option<&Path>,
    ) -> UnsignedJob {
        let result = if admission.is_repeat {
            self.replay(&admission.id, attachment).map(|first| JobResult::Replayed(first.into()))
        } else {
            self.execute(&admission, attachment, spool_folder, None)
                .map(|job| JobResult::Executed(job.into()))
        };
        UnsignedJob { admission, result }
    }

    /// As [`Self::run_admitted`], for a step of a build. `runner` takes the place of [`Provider::run`].
    pub fn run_build_step(
        &self,
        admission: Admission,
        attachment: Attachment,
        runner: StepRunner,
    ) -> Outcome {
        let notify = attachment.notify;
        let executed = self.execute(&admission, attachment, None, Some(runner));
        let result = executed.map(|job| JobResult::Executed(job.into()));
        self.conclude(UnsignedJob { admission, result }, notify)
    }

    /// The second half: reads the job's output back, signs its outcome, and books its cost.
    #[tracing::instrument(name = "settle", level = "debug", skip_all, fields(id = job.admission.id))]
    pub fn conclude(&self, job: UnsignedJob, notify: &dyn Fn(Notice)) -> Outcome {
        let UnsignedJob { admission, result } = job;
        let outcome = match result {
            Ok(JobResult::Executed(job)) => {
                let ExecutedJob { mut execution, stdout, stderr } = *job;
                let output =
                    execution.output.take().unwrap_or_else(|| [stdout.finish(), stderr.finish()]);
                self.signer.settle(admission.id.clone(), &admission.spec.job, execution, output)
            }
            Ok(JobResult::Replayed(outcome)) => *outcome,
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
        let job = if is_valid {
            JobIdentity::from(job)
        } else {
            JobIdentity::unnamed(job.digest(), job.profile)
        };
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

    /// The provider with this id.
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
        runner: Option<StepRunner>,
    ) -> Result<ExecutedJob> {
        let job = &admission.spec.job;
        let is_interactive = attachment.stdin.is_some() || attachment.terminal.is_some();
        if !job.commands.is_empty() && is_interactive {
            let message = "`commands` have no input and no terminal";
            return Err(Error::new(code::INVALID_JOB, message, "use one `command`"));
        }
        let provider = &**self.route(admission.provider_id())?;
        let is_connected = attachment.terminal.is_some() || !job.network.publish.is_empty();
        let needs_session_to_connect = is_connected
            && provider.sessions().is_some_and(|sessions| sessions.connects_only_to_sessions());
        // A session does not run its image's own command.
        // guard: terminal-job-in-a-session-names-its-command
        if needs_session_to_connect && job.command.is_none() && job.commands.is_empty() {
            let message = format!(
                "a job with a terminal or ports at {} must name its command",
                provider.id()
            );
            return Err(Error::new(code::NO_COMMAND, message, "put one after `--`"));
        }
        self.obtain_approval(admission, &mut attachment)?;
        let ports = HostPorts::bind(job, provider)?;
        if let Some(prepare) = attachment.prepare {
            prepare()?;
        }
        let request = ProviderRequest { ports, ..self.request(admission)? };
        let mut stdout = Capture::spooling(attachment.stdout, KEPT_OUTPUT_BYTES, spool_folder);
        let mut stderr = Capture::spooling(attachment.stderr, KEPT_OUTPUT_BYTES, spool_folder);
        let captured = Attachment {
            stdout: Box::new(&mut stdout),
            stderr: Box::new(&mut stderr),
            ..attachment
        };
        admission.reservation.set_under_way();
        let needs_session =
            runs_in_session(job, provider) || captured.stage.is_some() || needs_session_to_connect;
        let mut execution = match runner {
            Some(runner) => runner(&request, captured)?,
            None if needs_session => self.run_steps(provider, request, captured, spool_folder)?,
            None => provider.run(&request, captured)?,
        };
        if let Some([last_run_stdout, _]) = &execution.output
            && last_run_stdout.digest != stdout.digest()
        {
            (attachment.notify)(Notice::OutputLost(Error::new(
                code::OUTPUT_LOST,
                "the job started again and printed something else, so standard output mixes two runs",
                "take the last run's output from the outcome, with --json or --result",
            )));
        }
        execution.bill = admission.reservation.bill();
        Ok(ExecutedJob { execution, stdout: stdout.detach(), stderr: stderr.detach() })
    }

    /// The signed outcome of a request that was admitted and then refused. It is charged for any pull
    /// that it finished, or for its time if it may have run after all.
    pub(crate) fn refusal(&self, admission: &Admission, error: Error) -> Outcome {
        let Admission { id, spec, reservation, is_repeat, .. } = admission;
        // A repeat has the first job's id, and that job may yet have an outcome of its own.
        let id = if *is_repeat { new_id() } else { id.clone() };
        let outcome = self.signer.refuse(id, &spec.job, admission.provider_id(), error);
        let Some(bill) = reservation.bill().filter(|bill| bill.reserved_usd > 0) else {
            return outcome;
        };
        let cost = if outcome.is_in_doubt() {
            bill.charge_unmeasured(reservation.age_ms())
        } else {
            bill.charge_pull()
        };
        self.signer.sign_again(Outcome { cost: Some(cost), ..outcome })
    }
}

/// Whether the engine runs the job's steps itself, in a session, because the provider cannot.
pub(crate) fn runs_in_session(job: &Job, provider: &dyn Provider) -> bool {
    job.has_steps() && !provider.routing_info().takes_steps
}

/// The error for asking a provider for a feature that it does not have.
pub fn lacks(provider: &str, what: &str) -> Error {
    let message = format!("the provider {provider} does not keep {what}");
    Error::new(code::UNSUPPORTED, message, "use another provider")
}
