//! Turns what a provider saw into a signed outcome, with this machine's key.

use std::collections::BTreeMap;

use pinfold_model::{
    Capability, Digest, Error, Job, MachineKey, OUTCOME_VERSION, Outcome, Provenance, Result,
    Status, Terms, Truncated, Unattested,
};
use serde::{Deserialize, Serialize};

use crate::{Captured, Execution, State, random};

const FILE: &str = "machine-key.json";
const VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
struct Stored {
    version: u32,
    /// In hex.
    ed25519_seed: String,
}

/// What an outcome says about the job that it is for.
#[derive(Debug, Clone)]
pub struct JobIdentity {
    pub digest: Digest,
    pub name: Option<String>,
    pub labels: BTreeMap<String, String>,
}

impl From<&Job> for JobIdentity {
    fn from(job: &Job) -> Self {
        Self { digest: job.digest(), name: job.name.clone(), labels: job.labels.clone() }
    }
}

/// For an outcome that shows no name or labels, such as that of one command in a session.
impl From<Digest> for JobIdentity {
    fn from(digest: Digest) -> Self {
        Self { digest, name: None, labels: BTreeMap::new() }
    }
}

pub struct Signer(MachineKey);

impl Signer {
    /// Makes the key on first use.
    pub fn open(state: &State) -> Result<Self> {
        let fresh = || Stored { version: VERSION, ed25519_seed: hex::encode(random::<32>()) };
        let stored: Stored = state.read_or_create(FILE, VERSION, fresh)?;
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

    pub fn settle(
        &self,
        id: String,
        job: impl Into<JobIdentity>,
        ran: Execution,
        [stdout, stderr]: [Captured; 2],
    ) -> Outcome {
        let job = job.into();
        let unsynced = ran.volumes.iter().find_map(|volume| volume.error.clone());
        let mut evidence = Outcome::evidence_of(&ran.command, ran.exit_code, stdout.digest);
        if ran.provenance.unattested.contains(&Unattested::Stdout) {
            evidence[2] = "unattested:stdout".to_owned();
        }
        let mut outcome = Outcome {
            version: OUTCOME_VERSION,
            id,
            name: job.name,
            labels: job.labels,
            status: if ran.status == Status::Completed && unsynced.is_some() {
                Status::Failed
            } else {
                ran.status
            },
            exit_code: ran.exit_code,
            signal: ran.signal,
            error: ran.error.or(unsynced),
            truncated: Truncated { stdout: stdout.truncated, stderr: stderr.truncated },
            evidence,
            fleet: ran.fleet,
            stdout: stdout.text,
            stderr: stderr.text,
            usage: ran.usage,
            network: ran.network,
            volumes: ran.volumes,
            command_results: ran.products.command_results.into_vec(),
            artifacts: ran.products.artifacts,
            repo: ran.products.repo,
            cost: ran.bill.filter(|bill| bill.reserved_usd > 0).map(|bill| bill.charge(&ran.usage)),
            provenance: ran.provenance,
            receipt: None,
        };
        self.0.sign(&mut outcome, job.digest, ran.image_digest, ran.cgroup_snapshot);
        outcome
    }

    pub fn refuse(
        &self,
        id: String,
        job: impl Into<JobIdentity>,
        provider: &str,
        error: Error,
    ) -> Outcome {
        let JobIdentity { digest, name, labels } = job.into();
        let mut outcome = Outcome { name, labels, ..Outcome::refused(id, provider, error) };
        self.0.sign(&mut outcome, digest, None, Default::default());
        outcome
    }

    /// For work whose supervisor died before it could say how much had run. It claims no hash.
    pub fn lost(
        &self,
        id: String,
        job: impl Into<JobIdentity>,
        provenance: Provenance,
        error: Error,
    ) -> Outcome {
        let JobIdentity { digest, name, labels } = job.into();
        let mut outcome = Outcome {
            name,
            labels,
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
        outcome.repo.iter_mut().for_each(|repo| repo.patch = None);
        self.without_streams(outcome)
    }

    /// As [`Self::without_output`], but it keeps the patch.
    pub fn without_streams(&self, mut outcome: Outcome) -> Outcome {
        let results = outcome.command_results.iter_mut();
        let results = results.map(|own| (&mut own.truncated, &mut own.stdout, &mut own.stderr));
        for (truncated, stdout, stderr) in
            results.chain([(&mut outcome.truncated, &mut outcome.stdout, &mut outcome.stderr)])
        {
            truncated.stdout |= !std::mem::take(stdout).is_empty();
            truncated.stderr |= !std::mem::take(stderr).is_empty();
        }
        self.sign_again(outcome)
    }

    /// For one of this machine's outcomes that has been changed.
    pub fn sign_again(&self, mut outcome: Outcome) -> Outcome {
        if let Some(old) = outcome.receipt.take() {
            self.0.sign(&mut outcome, old.job_digest, old.image_digest, old.cgroup_snapshot);
        }
        outcome
    }
}
