//! The outcome of a job: how it ended, what it produced and used, and where it ran.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{
    Artifact, CommandResult, Cost, Denied, Digest, Error, FleetReport, Guard, Limits,
    NetworkAccess, NetworkReport, OutboundRules, Profile, Receipt, RepoReport, SandboxAttestation,
    VolumeReport,
};

pub const OUTCOME_VERSION: u32 = 1;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Outcome {
    pub version: u32,
    pub id: String,
    /// The job's name, if it has one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    /// The job's labels, if it has any.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub labels: BTreeMap<String, String>,
    /// The job's profile. It is absent from a call that ran in no sandbox, and from the outcomes of releases that had
    /// only `strict`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub profile: Option<Profile>,
    pub status: Status,
    /// The command's status as a shell reports it, so 128 + `signal` if a signal ended it.
    pub exit_code: Option<i32>,
    pub signal: Option<i32>,
    pub error: Option<Error>,
    /// The start of the output. Bytes that are not UTF-8 become U+FFFD.
    pub stdout: String,
    pub stderr: String,
    pub truncated: Truncated,
    pub usage: Usage,
    #[serde(default)]
    pub network: NetworkReport,
    #[serde(default)]
    pub volumes: Vec<VolumeReport>,
    /// One for each of the job's `commands` that ran.
    #[serde(default)]
    pub command_results: Vec<CommandResult>,
    #[serde(default)]
    pub artifacts: Vec<Artifact>,
    #[serde(default)]
    pub repo: Option<RepoReport>,
    /// What the job cost. It is absent if nothing was reserved.
    #[serde(default)]
    pub cost: Option<Cost>,
    /// Lines that depend only on the command and what it did, never on the provider.
    pub evidence: Vec<String>,
    /// The fleet's report, if the job ran as a fleet's task.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub fleet: Option<FleetReport>,
    pub provenance: Provenance,
    /// Absent only when the job was refused because the machine's key could not be read.
    pub receipt: Option<Receipt>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Status {
    Completed,
    #[default]
    Failed,
    FailedOom,
    TimedOut,
    Cancelled,
    /// The command never ran; or, with `delegation-failed`, nothing is known of it.
    Refused,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Truncated {
    pub stdout: bool,
    pub stderr: bool,
}

/// What the job used. A figure that was not measured is `None`, never 0.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Usage {
    pub duration_ms: Option<u64>,
    pub cpu_ms: Option<u64>,
    pub peak_memory_bytes: Option<u64>,
    pub disk_written_bytes: Option<u64>,
    pub egress_bytes: Option<u64>,
}

/// Where and how the job ran.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Provenance {
    pub provider: String,
    /// `IMAGE@DIGEST` or `host`. For `remote` and `ci`, `ENDPOINT#JOB_ID`.
    pub handle: Option<String>,
    /// The image, for `remote`, whose `handle` does not name it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub image: Option<String>,
    /// Added when the outcome is signed. Outcomes from before this field existed have none.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub attestation: Option<SandboxAttestation>,
    pub runtime: Option<String>,
    /// The limits as applied.
    pub limits: Option<Limits>,
    /// The furthest that the sandbox could reach at any time. It is absent if that is not known.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub network: Option<NetworkAccess>,
    /// All that a session's rules had allowed by then in this run, if they were widened beyond its job's.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub widened_rules: Option<Box<OutboundRules>>,
    pub enforced: Vec<Guard>,
    pub unenforced: Vec<Guard>,
    /// What the provider cannot confirm: `stdout`, whose hash the evidence then lacks, or `image`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub unattested: Vec<Unattested>,
    /// The key with which another machine signed its own outcome of the job.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub ran_by: Option<String>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Unattested {
    Stdout,
    Image,
}

impl Provenance {
    /// Records that the sandbox has had these rules too.
    pub fn add_widened_rules(&mut self, rules: &OutboundRules) {
        self.network = self.network.max(Some(rules.access()));
        let earlier = self.widened_rules.as_deref().unwrap_or(rules);
        self.widened_rules = Some(earlier.union(rules).into());
    }
}

impl Outcome {
    /// The outcome, not yet signed, of a job that never ran.
    pub fn refused(id: String, provider: &str, error: Error) -> Self {
        Self {
            version: OUTCOME_VERSION,
            id,
            name: None,
            labels: BTreeMap::new(),
            profile: None,
            status: Status::Refused,
            exit_code: None,
            signal: None,
            evidence: vec![format!("refused:{}", error.code)],
            error: Some(error),
            stdout: String::new(),
            stderr: String::new(),
            truncated: Truncated::default(),
            usage: Usage::default(),
            network: NetworkReport::default(),
            volumes: Vec::new(),
            command_results: Vec::new(),
            artifacts: Vec::new(),
            repo: None,
            cost: None,
            fleet: None,
            provenance: Provenance { provider: provider.to_owned(), ..Provenance::default() },
            receipt: None,
        }
    }

    /// The three evidence lines of a command that ran. `stdout` is the hash of every raw byte.
    pub fn evidence_of(command: &[String], exit_code: Option<i32>, stdout: Digest) -> Vec<String> {
        let exit_code = exit_code.map_or("null".to_owned(), |code| code.to_string());
        vec![
            format!("command:{}", command.join(" ")),
            format!("exitCode:{exit_code}"),
            format!("stdoutSha256:{stdout}"),
        ]
    }

    /// Whether this is a refusal whose command may have run all the same.
    pub fn is_in_doubt(&self) -> bool {
        let is_lost = |error: &Error| error.code == crate::code::DELEGATION_FAILED;
        self.status == Status::Refused && self.error.as_ref().is_some_and(is_lost)
    }

    pub fn had_no_network(&self) -> bool {
        self.provenance.network == Some(NetworkAccess::None)
    }

    /// The denials that are worth a warning. Many programs try the network and get by without it, so there are
    /// none for a job that asked for no network and succeeded.
    pub fn denials_to_explain(&self) -> &[Denied] {
        let got_by = self.had_no_network() && self.status == Status::Completed;
        if got_by { &[] } else { &self.network.denied }
    }

    /// Whether the outcome holds any text that the job wrote.
    pub fn has_output(&self) -> bool {
        let patch = self.repo.as_ref().and_then(|repo| repo.patch.as_ref());
        !self.stdout.is_empty() || !self.stderr.is_empty() || patch.is_some()
    }

    /// The status that `pinfold run` exits with.
    pub fn exit_status(&self) -> u8 {
        match self.status {
            Status::TimedOut => 124,
            Status::Refused => 125,
            Status::FailedOom => 137,
            // The command succeeded but the job did not, so exiting with 0 would hide the failure.
            Status::Failed | Status::Cancelled
                if self.exit_code == Some(0) && self.error.is_some() =>
            {
                125
            }
            Status::Completed | Status::Failed | Status::Cancelled => {
                self.exit_code.and_then(|code| code.try_into().ok()).unwrap_or(125)
            }
        }
    }
}
