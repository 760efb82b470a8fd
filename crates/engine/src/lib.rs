//! The one path that every job takes: admit, route, run, settle.

mod admission;
mod approval;
mod attachment;
mod auth;
mod capture;
mod command_results;
mod engine;
mod grant;
mod images;
mod keys;
mod launch;
mod ledger;
mod log;
mod policy;
mod provider;
mod recovery;
mod repeat;
mod request;
mod reservation;
mod router;
mod secrets;
mod session;
mod settings;
mod signer;
mod spool;
mod steps;
mod supervisor;
mod task_credentials;
mod volumes;

use pinfold_state::now_ms;
use std::sync::{Mutex, MutexGuard, PoisonError};

pub use admission::Admission;
pub use attachment::{Attachment, Control, Notice, Order, cancelled};
pub use auth::{AuthMethod, AuthState, Challenge, NostrKey, Proof, RateLimit, SignedChallenge};
pub use capture::{Capture, Captured};
pub use command_results::CommandResults;
pub use engine::{DEFAULT_PROVIDER, Engine, KEPT_OUTPUT_BYTES, UnsignedJob, lacks};
pub use grant::{GrantedSecret, NetworkGrant};
pub use images::Images;
pub use keys::{KeyInfo, KeyKind, Keys};
pub use ledger::{AgentCost, Entry, First, Ledger, Period, Spending};
pub use log::*;
pub use pinfold_model::TerminalSize;
pub use pinfold_state::{
    OUTCOME_ROOM_BYTES, ReservedFile, State, new_id, now_unix, random, unsaved_outcome_error,
};
pub use policy::{
    Budget, Caller, Glob, HostPattern, ImageFacts, ImagePattern, Policy, Power, Prefer,
    ProcessShare, Rules, Vetting, check_agent_name,
};
pub use provider::{Execution, Leniency, Products, Provider, Request, RunOptions, Standing};
pub use reservation::Reservation;
pub use router::Candidate;
pub use secrets::{MAX_SECRET_BYTES, SecretInfo, Secrets};
pub use session::*;
pub use settings::{
    AgentSettings, AuthSettings, CapacitySettings, E2bSettings, FleetSettings, FxSource,
    GpuSettings, ImageSettings, LedgerSettings, McpSettings, NetworkSettings, PackageSettings,
    ProviderKind, ProviderSettings, ServerSettings, SessionSettings, Settings, Settlement,
    VolumeSettings,
};
pub use signer::{JobIdentity, Signer};
pub use steps::{ArtifactSink, Draft, OutFolder, OwnSession, Shelf, feed, walk, walk_past};
pub use supervisor::{configured_supervisor_program, set_supervisor_program, supervisor_program};
pub use task_credentials::{AdmitCommit, Assignment, FLEET_AGENTS, TaskCredentials, VolumeKey};
pub use volumes::{GrantedVolume, Volume, Volumes};

/// A thread that panicked with the lock does not take the others with it.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
