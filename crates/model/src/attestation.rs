//! The sandbox attestation of the evidence specification: what confined a job, and who says so.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{Guard, Outcome, Status};

/// The providers that run a job in this Pinfold. Every other one delegates it.
const LOCAL_PROVIDERS: [&str; 2] = ["local", "in-process"];

/// What confined a job. The field names are those of the evidence specification.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct SandboxAttestation {
    pub schema_version: u32,
    /// The provider's id.
    pub backend_id: String,
    pub kind: BackendKind,
    pub status: AttestationStatus,
    pub required: Vec<Dimension>,
    /// What the sandbox of the machine that signed the outcome enforced.
    pub enforced: Vec<Dimension>,
    /// What the provider that the job was delegated to says that it enforced.
    pub attested: Vec<Dimension>,
    /// What was not enforced, or is not known to have been.
    pub unenforceable: Vec<Dimension>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum BackendKind {
    Local,
    Delegating,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum AttestationStatus {
    Enforced,
    Attested,
    /// The job ran, though something is `unenforceable`.
    Unenforced,
    Refused,
}

/// What a sandbox confines: the files that a job reads and writes, its network, and the variables
/// that it inherits.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Dimension {
    Read,
    Write,
    Network,
    Env,
}

impl SandboxAttestation {
    pub(crate) fn of(outcome: &Outcome) -> Self {
        let provenance = &outcome.provenance;
        let required = vec![Dimension::Read, Dimension::Write, Dimension::Network, Dimension::Env];
        let is_confined = |dimension: &Dimension| match dimension {
            Dimension::Read | Dimension::Write => provenance.enforced.contains(&Guard::Filesystem),
            Dimension::Network => provenance.enforced.contains(&Guard::Network),
            // No runtime is given any variables but the job's own.
            Dimension::Env => provenance.runtime.is_some(),
        };
        let (confined, unenforceable): (Vec<_>, Vec<_>) =
            required.iter().copied().partition(is_confined);
        let is_local = LOCAL_PROVIDERS.contains(&provenance.provider.as_str());
        let status = match outcome.status {
            Status::Refused => AttestationStatus::Refused,
            _ if !unenforceable.is_empty() => AttestationStatus::Unenforced,
            _ if is_local => AttestationStatus::Enforced,
            _ => AttestationStatus::Attested,
        };
        let (kind, enforced, attested) = if is_local {
            (BackendKind::Local, confined, Vec::new())
        } else {
            (BackendKind::Delegating, Vec::new(), confined)
        };
        Self {
            schema_version: 1,
            backend_id: provenance.provider.clone(),
            kind,
            status,
            required,
            enforced,
            attested,
            unenforceable,
        }
    }
}
