//! The sandbox attestation of the evidence specification: what confined a job, and on whose word.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{Guard, Outcome, Status};

/// The providers that run a job in this Pinfold. Every other one delegates it.
const OWN_PROVIDERS: [&str; 2] = ["local", "in-process"];

/// Its names are the specification's own, so that its readers understand them.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct SandboxAttestation {
    pub schema_version: u32,
    /// The provider's id.
    pub backend_id: String,
    pub kind: BackendKind,
    pub status: AttestationStatus,
    pub required: Vec<Dimension>,
    /// Held by the sandbox of the machine that signed the outcome.
    pub enforced: Vec<Dimension>,
    /// Held on the word of the provider that the job was handed to.
    pub attested: Vec<Dimension>,
    /// Not held, or not known to have been.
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
        let is_held = |dimension: &Dimension| match dimension {
            Dimension::Read | Dimension::Write => provenance.enforced.contains(&Guard::Filesystem),
            Dimension::Network => provenance.enforced.contains(&Guard::Network),
            // No runtime is given any variables but the job's own.
            Dimension::Env => provenance.runtime.is_some(),
        };
        let (held, unenforceable): (Vec<_>, Vec<_>) = required.iter().copied().partition(is_held);
        let is_own = OWN_PROVIDERS.contains(&&*provenance.provider);
        let status = match outcome.status {
            Status::Refused => AttestationStatus::Refused,
            _ if !unenforceable.is_empty() => AttestationStatus::Unenforced,
            _ if is_own => AttestationStatus::Enforced,
            _ => AttestationStatus::Attested,
        };
        let (kind, enforced, attested) = match is_own {
            true => (BackendKind::Local, held, Vec::new()),
            false => (BackendKind::Delegating, Vec::new(), held),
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
