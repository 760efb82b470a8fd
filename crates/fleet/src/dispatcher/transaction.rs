//! All that a member can put in the log. Every replica must read it alike, so no field is ever ignored.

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
    /// When the stream's leader took it. It can only hold a block back.
    pub time_ms: u64,
    /// It came on the subject for governance, which can be read apart from the rest.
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
    /// For its signer, who is also admitted as a runner.
    pub funds: u64,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Transaction {
    /// The last block that its signer had seen. It goes stale some blocks later, and until then counts only once.
    pub(crate) height: u64,
    pub(crate) nonce: String,
    pub(crate) action: Action,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
pub enum Action {
    Vote(Proposal),
    /// With a runner's VRF proof, when a new seed is due.
    Block {
        height: u64,
        proof: Option<String>,
    },
    Register(RunnerProfile),
    /// With where the runner's own replica stands, for an audit to compare.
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
    /// The fault is the task's own.
    Never,
}

/// An error's words may quote the job, so only its submitter can read them.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SkipReason {
    pub code: String,
    /// In hex.
    pub sealed: String,
}

/// Each governor who agrees signs the same one.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Proposal {
    pub id: String,
    /// How often the governors have been replaced. No vote counts under others than it was made for.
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
    /// X25519, and new each time that the runner starts.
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

/// As much of a task as the dispatcher needs. The rest goes, sealed, to each runner that is selected.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TaskSpec {
    pub id: String,
    pub image: Digest,
    pub resource_class: Option<String>,
    /// These override the class.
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
    /// X25519, for this task alone.
    pub seal_key: Address,
}

/// A runner holds these as a capability for as long as its attempt is running.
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
        let mut bare = self.clone();
        bare.attestation.tee_signature = None;
        format!("pinfold-fleet-tee-v1:{fleet}:{}", Digest::of(crate::to_json(&bare)))
    }
}

impl SkipReason {
    pub(super) fn public_error(&self) -> Error {
        Error::new(&self.code, "a runner could not run the job", "its submitter is told why")
    }
}
