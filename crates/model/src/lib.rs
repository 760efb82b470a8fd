//! The types that every part of Pinfold shares. Nothing here does I/O.

mod admission;
pub mod amounts;
mod attachment;
mod attestation;
mod canonical;
mod capability;
mod digest;
pub mod document;
mod error;
mod fleet;
#[cfg(test)]
mod fuzz;
mod gpu;
mod image_info;
mod job;
mod labels;
mod limits;
mod network;
mod outbound;
mod outcome;
mod ports;
mod price;
mod products;
mod profile;
mod provider_info;
mod receipt;
mod recipe;
mod reference;
mod repo;
mod schema;
mod session;
mod store_config_error;
mod traffic;
pub mod units;
mod vitals;
mod volume;

pub use amounts::amount;
pub use attachment::{AccessMode, MAX_VOLUME_BYTES, Prefix, VolumeAttachment, check_volume_name};
pub use attestation::{AttestationStatus, BackendKind, Dimension, SandboxAttestation};
pub use capability::{Capability, Presentation, Terms};
pub use digest::Digest;
pub use error::{Error, ErrorSource, Result, code};
pub use fleet::{DataFormat, FleetAttempt, FleetReport, FleetRunner, MAX_RUNNERS, ResultSchema};
pub use gpu::{ComputeCap, GpuDriver};
pub use image_info::{AGENT_LABEL, ImageInfo, PURPOSE_LABEL};
pub use job::{Bind, GpuRequest, Job, RESERVED_ENV_PREFIX, WORKSPACE};
pub use labels::{LabelSelector, ListFilter, check_labels, check_name, looks_like_id};
pub use limits::{Guard, Limits, MAX_LIMITS, ResourceClass, Resources};
pub use network::{
    EgressRule, GATE_ADDRESS, Host, MAX_EGRESS_RULES, Network, NetworkAccess, NetworkMode,
    Protocol, SecretRef, check_secret_name,
};
pub use outbound::{DenyRule, OutboundRules};
pub use outcome::{OUTCOME_VERSION, Outcome, Provenance, Status, Truncated, Unattested, Usage};
pub use ports::PublishedPort;
pub use price::{Bill, Cost, MAX_COST_USD, Prices, dollars, parse_usd};
pub use products::{Artifact, ArtifactPattern, CommandResult, RepoReport};
pub use profile::{DEV_CAPABILITIES, MAX_LIFETIME_MS, Profile};
pub use provider_info::{
    Capabilities, Latency, Pricing, ProviderInfo, ProviderLimits, ProviderStatus,
};
pub use receipt::{BillingAttestation, MachineKey, Receipt, is_signed, verify};
pub use recipe::{Packages, Recipe, RecipeFile};
pub use reference::{Credentials, ImageRef, RegistryRef};
pub use repo::{Repo, RepoAuth, RepoPlace, RepoUrl, secret_name};
pub use schema::Quantity;
pub use session::{
    CommandInfo, Exec, FileInfo, FileKind, SessionInfo, SessionState, Stream, TerminalSize,
    check_path,
};
pub use store_config_error::StoreConfigError;
pub use traffic::{Allowed, DenialReason, Denied, Inbound, NetworkReport};
pub use vitals::Vitals;
pub use volume::{Collected, CommitInfo, VolumeHealth, VolumeInfo, VolumeReport};

/// The conversions that serde's `try_from = "String", into = "String"` needs, by parsing and printing.
macro_rules! as_text {
    ($($kind:ty),*) => {$(
        impl TryFrom<String> for $kind {
            type Error = Error;

            fn try_from(text: String) -> $crate::Result<Self> {
                text.parse()
            }
        }

        impl From<$kind> for String {
            fn from(value: $kind) -> Self {
                value.to_string()
            }
        }
    )*};
}
use as_text;
