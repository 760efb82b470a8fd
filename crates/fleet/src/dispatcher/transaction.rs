//! The transactions that a member can put in the log.
//!
//! Every replica must read them alike, so an unknown field is an error rather than ignored.

use std::collections::BTreeSet;

use pinfold_model::{
    AccessMode, BillingAttestation, Digest, Error, GpuRequest, Prefix, ResultSchema,
};
use serde::{Deserialize, Serialize};

use super::{BaseImage, ClassDefinition, FleetParams};
use crate::Address;

/// One message of the log.
#[derive(Clone)]
pub struct LogEntry {
    /// Its sequence number in the stream, from 1.
    pub position: u64,
    /// When the stream's leader stored it. This is used only to reject a block that comes early.
    pub time_ms: u64,
    /// Whether it came on the subject for votes, which can be read apart from the rest.
    pub is_vote: bool,
    pub bytes: Vec<u8>,
}

/// The first entry. Its hash is the fleet's id.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Genesis {
    pub nonce: String,
    pub governors: BTreeSet<Address>,
    pub threshold: u64,
    pub params: FleetParams,
    pub classes: Vec<ClassDefinition>,
    /// The founder's first balance. The founder is also admitted as a runner.
    pub funds: u64,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Transaction {
    /// The last block that the signer had seen. The transaction expires some blocks later.
    pub(crate) height: u64,
    pub(crate) nonce: String,
    pub(crate) action: Action,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
pub enum Action {
    Vote(Proposal),
    /// Advances the clock. A runner adds its VRF proof when a new seed is due.
    Block {
        height: u64,
        proof: Option<String>,
    },
    Register(RunnerProfile),
    /// Shows that a runner is alive. It carries the state of the runner's replica, for an audit to compare.
    Heartbeat {
        position: u64,
        digest: Digest,
    },
    Drain {
        runner: Address,
    },
    Submit(Box<TaskSpec>),
    SkipTask {
        task: String,
        attempt: u64,
        retry: RetryAdvice,
        reason: SkipReason,
    },
    CommitManifest {
        task: String,
        attempt: u64,
        volume: String,
        root: String,
    },
    SubmitResult {
        task: String,
        attempt: u64,
        result: Box<TaskResult>,
    },
    Cancel {
        task: String,
        kill: bool,
    },
    Dispute {
        task: String,
        attempt: u64,
    },
    Transfer {
        to: Address,
        amount: u64,
    },
}

/// Whether a task that was skipped is worth another try.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum RetryAdvice {
    /// The runner is full.
    Later,
    Elsewhere,
    /// The task itself is at fault.
    Never,
}

/// Why a runner skipped a task. An error's text may quote the job, so only the code is public.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SkipReason {
    pub code: String,
    /// The whole error, sealed to the submitter, in hex.
    pub sealed: String,
}

/// A proposed change. Each governor who agrees signs the same proposal.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Proposal {
    pub id: String,
    /// How many times the governors have been replaced. A vote counts only in the era that it was made for.
    pub era: u64,
    pub change: GovernanceChange,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
pub enum GovernanceChange {
    Admit(Address),
    Expel(Address),
    Fund { account: Address, amount: u64 },
    Set(Vec<(String, u64)>),
    Image(BaseImage),
    RemoveImage(String),
    Class(ClassDefinition),
    TeeKey { runner: Address, key: Option<Address> },
    Governors { keys: BTreeSet<Address>, threshold: u64 },
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RunnerProfile {
    pub total_cpu_millicores: u64,
    pub total_memory_mib: u64,
    pub total_scratch_mib: u64,
    pub gpu_devices: Vec<GpuDevice>,
    pub supported_platforms: Vec<String>,
    pub base_images_cached: BTreeSet<Digest>,
    pub has_tee: bool,
    /// The runner's X25519 key, which is new each time that it starts.
    pub seal_key: Address,
    pub vrf_key: Address,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct GpuDevice {
    /// `nvidia` or `amd`.
    pub vendor: String,
    pub model: String,
    pub vram_mib: u64,
    pub compute_cap: Option<String>,
}

/// The public part of a task, which is all that the dispatcher needs. The rest is in the sealed payload.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TaskSpec {
    pub id: String,
    pub image: Digest,
    pub resource_class: Option<String>,
    /// This limit and the next three override the class.
    pub cpu_millicores: Option<u64>,
    pub memory_mib: Option<u64>,
    pub scratch_disk_mib: Option<u64>,
    pub max_duration_ms: Option<u64>,
    pub gpu: Option<GpuRequest>,
    pub platform: Option<String>,
    pub volume_attachments: Vec<VolumeGrant>,
    pub num_runners: u64,
    pub timeout_blocks: u64,
    pub result_schema: ResultSchema,
    pub tee_required: bool,
    /// The submitter's X25519 key, which is made for this one task.
    pub seal_key: Address,
}

/// The access to one volume that a runner has for as long as its attempt is running.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct VolumeGrant {
    pub volume_name: String,
    pub volume_id: String,
    pub access_mode: AccessMode,
    pub path_prefix: Prefix,
    pub max_bytes: u64,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TaskResult {
    pub evidence_digest: Digest,
    pub returned_bytes: u64,
    pub pulled_bytes: u64,
    pub attestation: BillingAttestation,
}

impl TaskResult {
    /// What a TEE signs: the result without that signature.
    pub fn attested_text(&self, fleet: Digest) -> String {
        let mut unsigned = self.clone();
        unsigned.attestation.tee_signature = None;
        format!("pinfold-fleet-tee-v1:{fleet}:{}", Digest::of(crate::to_json(&unsigned)))
    }
}

impl SkipReason {
    pub(super) fn public_error(&self) -> Error {
        Error::new(&self.code, "a runner could not run the job", "its submitter is told why")
    }
}
