//! Turns what a provider saw into a signed outcome, with this machine's key.

use std::collections::BTreeMap;

use pinfold_model::{
    Capability, Digest, Error, Job, MachineKey, OUTCOME_VERSION, Outcome, Profile, Provenance,
    Result, Status, Terms, Truncated, Unattested,
};
use pinfold_state::{State, random};
use serde::{Deserialize, Serialize};

use crate::{Captured, Execution};

const FILE: &str = "machine-key.json";
const VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
struct KeyFile {
    version: u32,
    /// The private key, in hex.
    ed25519_seed: String,
}

/// What an outcome says about the job that it is for.
#[derive(Debug, Clone)]
pub struct JobIdentity {
    pub digest: Digest,
    pub name: Option<String>,
    pub labels: BTreeMap<String, String>,
    /// `None` for a call that runs in no sandbox, and for a job that an earlier release recorded.
    pub profile: Option<Profile>,
}

impl JobIdentity {
    /// For an outcome that shows no name or labels, such as that of one command in a session.
    pub fn unnamed(digest: Digest, profile: Profile) -> Self {
        Self { profile: Some(profile), ..Self::outside_a_sandbox(digest) }
    }

    pub fn outside_a_sandbox(digest: Digest) -> Self {
        Self { digest, name: None, labels: BTreeMap::new(), profile: None }
    }
}

impl From<&Job> for JobIdentity {
    fn from(job: &Job) -> Self {
        let unnamed = Self::unnamed(job.digest(), job.profile);
        Self { name: job.name.clone(), labels: job.labels.clone(), ..unnamed }
    }
}

/// Signs outcomes and volume capabilities with this machine's key.
pub struct Signer(MachineKey);

impl Signer {
    /// Generates the key on first use.
    pub fn open(state: &State) -> Result<Self> {
        let fresh = || KeyFile { version: VERSION, ed25519_seed: hex::encode(random::<32>()) };
        let stored: KeyFile = state.read_or_create(FILE, VERSION, fresh)?;
        let mut seed = [0; 32];
        hex::decode_to_slice(stored.ed25519_seed, &mut seed).map_err(|_| state.damaged(FILE))?;
        Ok(Self(MachineKey::from_seed(&seed)))
    }

    /// The public key.
    pub fn address(&self) -> String {
        self.0.address()
    }

    pub fn key(&self) -> &MachineKey {
        &self.0
    }

    pub(crate) fn grant(&self, terms: Terms) -> Capability {
        Capability::issue(&self.0, terms)
    }

    /// The signed outcome of a command that ran.
    pub fn settle(
        &self,
        id: String,
        job: impl Into<JobIdentity>,
        execution: Execution,
        [stdout, stderr]: [Captured; 2],
    ) -> Outcome {
        let job = job.into();
        let sync_error = execution.volumes.iter().find_map(|volume| volume.error.clone());
        // A job whose writes did not reach its volume has not done its work.
        // guard: failed-sync-fails-the-job
        let lost_writes = execution.status == Status::Completed && sync_error.is_some();
        let mut evidence =
            Outcome::evidence_of(&execution.command, execution.exit_code, stdout.digest);
        if execution.provenance.unattested.contains(&Unattested::Stdout) {
            evidence[2] = "unattested:stdout".to_owned();
        }
        let mut outcome = Outcome {
            version: OUTCOME_VERSION,
            id,
            name: job.name,
            labels: job.labels,
            // guard: outcome-names-its-profile
            profile: job.profile,
            status: if lost_writes { Status::Failed } else { execution.status },
            exit_code: execution.exit_code,
            signal: execution.signal,
            error: execution.error.or(sync_error),
            truncated: Truncated { stdout: stdout.truncated, stderr: stderr.truncated },
            evidence,
            fleet: execution.fleet,
            stdout: stdout.text,
            stderr: stderr.text,
            usage: execution.usage,
            network: execution.network,
            volumes: execution.volumes,
            command_results: execution.products.command_results.into_vec(),
            artifacts: execution.products.artifacts,
            repo: execution.products.repo,
            cost: execution
                .bill
                .filter(|bill| bill.reserved_usd > 0)
                .map(|bill| bill.charge(&execution.usage)),
            provenance: execution.provenance,
            receipt: None,
        };
        self.0.sign(&mut outcome, job.digest, execution.image_digest, execution.cgroup_snapshot);
        outcome
    }

    /// The signed outcome of a job that never ran.
    pub fn refuse(
        &self,
        id: String,
        job: impl Into<JobIdentity>,
        provider: &str,
        error: Error,
    ) -> Outcome {
        let JobIdentity { digest, name, labels, profile } = job.into();
        let mut outcome =
            Outcome { name, labels, profile, ..Outcome::refused(id, provider, error) };
        self.0.sign(&mut outcome, digest, None, Default::default());
        outcome
    }

    /// The signed outcome of work whose supervisor died before it could report. It claims no hash of output.
    pub fn lost(
        &self,
        id: String,
        job: impl Into<JobIdentity>,
        provenance: Provenance,
        error: Error,
    ) -> Outcome {
        let JobIdentity { digest, name, labels, profile } = job.into();
        let mut outcome = Outcome {
            name,
            labels,
            profile,
            status: Status::Failed,
            evidence: vec![format!("lost:{}", error.code)],
            provenance,
            ..Outcome::refused(id, "", error)
        };
        self.0.sign(&mut outcome, digest, None, Default::default());
        outcome
    }

    /// One of this machine's outcomes with its streams marked as truncated to nothing and no patch, signed afresh.
    pub fn without_output(&self, mut outcome: Outcome) -> Outcome {
        if let Some(repo) = &mut outcome.repo {
            repo.patch = None;
        }
        self.without_streams(outcome)
    }

    /// As [`Self::without_output`], but it keeps the patch.
    pub fn without_streams(&self, mut outcome: Outcome) -> Outcome {
        clear_streams(&mut outcome.stdout, &mut outcome.stderr, &mut outcome.truncated);
        for result in &mut outcome.command_results {
            clear_streams(&mut result.stdout, &mut result.stderr, &mut result.truncated);
        }
        self.sign_again(outcome)
    }

    /// Signs one of this machine's outcomes afresh after a change.
    pub fn sign_again(&self, mut outcome: Outcome) -> Outcome {
        if let Some(old) = outcome.receipt.take() {
            self.0.sign(&mut outcome, old.job_digest, old.image_digest, old.cgroup_snapshot);
        }
        outcome
    }
}

fn clear_streams(stdout: &mut String, stderr: &mut String, truncated: &mut Truncated) {
    truncated.stdout |= !std::mem::take(stdout).is_empty();
    truncated.stderr |= !std::mem::take(stderr).is_empty();
}
