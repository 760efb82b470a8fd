//! Takes a job to a signed outcome.

use std::sync::Arc;

use pinfold_model::units::MIB;
use pinfold_model::{Error, Job, MachineKey, OUTCOME_VERSION, Outcome, Result, Truncated, code};

use crate::capture::Capture;
use crate::{
    Attachment, NetworkGrant, Provider, Request, RunOptions, Secrets, Settings, State, key,
};

/// How much of each stream an outcome keeps.
const KEPT_OUTPUT_BYTES: usize = 10 * MIB as usize;
const DEFAULT_PROVIDER: &str = "local";

pub struct Engine {
    key: MachineKey,
    settings: Settings,
    secrets: Secrets,
    providers: Vec<Arc<dyn Provider>>,
}

/// 128 random bits, in hex.
pub fn new_job_id() -> String {
    hex::encode(key::random::<16>())
}

impl Engine {
    pub fn new(
        state: &State,
        settings: Settings,
        providers: Vec<Arc<dyn Provider>>,
    ) -> Result<Self> {
        Ok(Self {
            key: key::load_or_create(state)?,
            settings,
            secrets: Secrets(state.clone()),
            providers,
        })
    }

    /// The public key that signs this machine's receipts.
    pub fn address(&self) -> String {
        self.key.address()
    }

    pub fn secrets(&self) -> &Secrets {
        &self.secrets
    }

    /// Blocks until the job has ended. Every failure is an outcome too.
    pub fn run(&self, job: &Job, options: &RunOptions, attachment: Attachment) -> Outcome {
        self.try_run(job, options, attachment)
            .unwrap_or_else(|error| self.refuse(job, options, error))
    }

    /// The signed outcome of a job that a front door could not even put together.
    pub fn refuse(&self, job: &Job, options: &RunOptions, error: Error) -> Outcome {
        let mut outcome = Outcome::refused(new_job_id(), provider_id(options), error);
        self.key.sign(&mut outcome, job, None, Default::default());
        outcome
    }

    fn try_run(&self, job: &Job, options: &RunOptions, attachment: Attachment) -> Result<Outcome> {
        let limits = job.admit()?;
        let provider = self.route(provider_id(options))?;
        let network = NetworkGrant::decide(job, &self.settings, &self.secrets)?;
        let id = new_job_id();
        let request =
            Request { id: &id, job, limits, network, options, runner_address: &self.address() };

        let mut stdout = Capture::new(attachment.stdout, KEPT_OUTPUT_BYTES);
        let mut stderr = Capture::new(attachment.stderr, KEPT_OUTPUT_BYTES);
        let captured = Attachment {
            stdout: Box::new(&mut stdout),
            stderr: Box::new(&mut stderr),
            ..attachment
        };
        let ran = provider.run(&request, captured)?;
        let (stdout, stderr) = (stdout.finish(), stderr.finish());

        let mut outcome = Outcome {
            version: OUTCOME_VERSION,
            id,
            status: ran.status,
            exit_code: ran.exit_code,
            signal: ran.signal,
            error: ran.error,
            truncated: Truncated { stdout: stdout.truncated, stderr: stderr.truncated },
            evidence: Outcome::evidence_of(&ran.command, ran.exit_code, stdout.digest),
            stdout: stdout.text,
            stderr: stderr.text,
            usage: ran.usage,
            network: ran.network,
            provenance: ran.provenance,
            receipt: None,
        };
        self.key.sign(&mut outcome, job, ran.image_digest, ran.cgroup_snapshot);
        Ok(outcome)
    }

    fn route(&self, id: &str) -> Result<&dyn Provider> {
        self.providers.iter().map(Arc::as_ref).find(|provider| provider.id() == id).ok_or_else(
            || {
                let known: Vec<_> = self.providers.iter().map(|provider| provider.id()).collect();
                let hint = format!("use one of: {}", known.join(", "));
                Error::new(code::PROVIDER_NOT_FOUND, format!("there is no provider {id:?}"), hint)
            },
        )
    }
}

fn provider_id(options: &RunOptions) -> &str {
    options.provider.as_deref().unwrap_or(DEFAULT_PROVIDER)
}
