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
mod loan;
mod log;
mod notary;
mod policy;
mod provider;
mod recovery;
mod repeat;
mod request;
mod router;
mod secrets;
mod session;
mod settings;
mod spool;
mod state;
mod steps;
mod supervisor;
mod tab;
mod volumes;

use std::sync::{Mutex, MutexGuard, PoisonError};

pub use admission::Admission;
pub use attachment::{Attachment, Control, Notice, Order, cancelled};
pub use auth::{AuthMethod, AuthState, Challenge, NostrKey, Proof, RateLimit, SignedChallenge};
pub use capture::{Capture, Captured};
pub use command_results::CommandResults;
pub use engine::{DEFAULT_PROVIDER, Engine, KEPT_OUTPUT_BYTES, UnsignedJob, lacks, new_job_id};
pub use grant::{GrantedSecret, NetworkGrant};
pub use images::Images;
pub use keys::{KeyInfo, KeyKind, Keys};
pub use ledger::{AgentCost, Entry, First, Ledger, Period, Spending};
pub use loan::{AdmitCommit, Assignment, FLEET_AGENTS, Loan, VolumeKey};
pub use log::*;
pub use notary::Notary;
pub use pinfold_model::TerminalSize;
pub use policy::{
    Budget, Caller, Glob, HostPattern, ImageFacts, ImagePattern, Policy, Power, Prefer,
    ProcessShare, Rules, Vetting, check_agent_name,
};
pub use provider::{Execution, Leniency, Products, Provider, Request, RunOptions, Standing};
pub use router::Candidate;
pub use secrets::{MAX_SECRET_BYTES, SecretInfo, Secrets};
pub use session::*;
pub use settings::{
    AgentSettings, AuthSettings, CapacitySettings, E2bSettings, FleetSettings, FxSource,
    GpuSettings, ImageSettings, LedgerSettings, McpSettings, NetworkSettings, PackageSettings,
    ProviderKind, ProviderSettings, ServerSettings, SessionSettings, Settings, Settlement,
    VolumeSettings,
};
pub use state::{State, too_new};
pub use steps::{ArtifactSink, Draft, OutFolder, OwnSession, Shelf, feed, walk, walk_past};
pub use supervisor::{set_supervisor_program, supervisor_failed, supervisor_program};
pub use tab::Tab;
pub use volumes::{GrantedVolume, Volume, Volumes};

pub fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).expect("every supported system has a source of randomness");
    bytes
}

/// A thread that panicked with the lock does not take the others with it.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

pub fn now_unix() -> u64 {
    now_ms() / 1000
}

fn now_ms() -> u64 {
    std::time::UNIX_EPOCH.elapsed().map_or(0, |now| now.as_millis() as u64)
}
