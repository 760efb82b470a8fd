//! TRANSITION: the old names of what has moved or been renamed. Delete this file once nothing uses it.

use std::net::IpAddr;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

pub use pinfold_auth::{
    ApiKeyInfo as KeyInfo, ApiKeyKind as KeyKind, ApiKeys as Keys, AuthState, Challenge,
    LoginProof as Proof, SignedChallenge,
};
pub use pinfold_config::{
    CapacitySettings, DEFAULT_PROVIDER, FLEET_AGENT_PREFIX as FLEET_AGENTS, FxSource, GpuSettings,
    ImageSettings, LedgerSettings, McpSettings, PackageSettings, Prefer, ProviderKind,
    ProviderSettings, ServerSettings, SessionSettings, Settings, Settlement, VolumeSettings,
    check_agent_name,
};
pub use pinfold_model::TerminalSize;
use pinfold_model::{Error, Result};
pub use pinfold_state::{
    MAX_SECRET_BYTES, OUTCOME_ROOM_BYTES, ReservedFile, Secrets, State, new_id, now_unix, random,
    unsaved_outcome_error,
};

use crate::{AgentCost, Attachment, Caller, Engine, Ledger, SessionSpec, UsageQuery};
pub use crate::{
    ArtifactStore as Shelf, DraftFile as Draft, FirstRequest as First, ImageVetting as Vetting,
    JobProducts as Products, LedgerEntry as Entry, OutputFolder as OutFolder,
    OwnerBoundSession as OwnSession, ProviderRequest as Request, RoutingInfo as Standing,
    TaskAssignment as Assignment,
};

pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Engine {
    pub fn auth_state(&self, caller: Caller) -> Result<AuthState> {
        self.logins()?.status(caller.name())
    }

    pub fn log_in(&self, caller: Caller, proof: &Proof) -> Result<AuthState> {
        self.logins()?.log_in(caller.name(), proof)
    }

    pub fn challenge(&self, caller: Caller) -> Result<Challenge> {
        self.logins()?.challenge(caller.name())
    }

    pub fn vouch(&self, proof: &Proof, from: IpAddr) -> Result<AuthState> {
        self.credit_authority().authenticate_remote(proof, from)
    }

    pub fn identity_pubkey(&self, caller: Caller) -> Result<pinfold_config::NostrKey> {
        self.logins()?.public_key(caller.name())
    }

    pub fn sign_challenge(&self, caller: Caller, challenge: &str) -> Result<[u8; 64]> {
        self.logins()?.sign_challenge(caller.name(), challenge)
    }

    pub fn start_own_session(
        &self,
        spec: &SessionSpec,
        attachment: Attachment,
    ) -> Result<OwnSession<'_>> {
        self.start_owner_bound_session(spec, attachment)
    }
}

impl OwnSession<'_> {
    pub fn lapse(&self, unused: Duration) -> Option<Error> {
        self.reason_to_end(unused)
    }
}

impl Caller<'_> {
    pub fn bound(self, files: Box<dyn crate::Files>) -> Box<dyn crate::Files> {
        self.limit_file_size(files)
    }
}

impl Ledger {
    pub fn costs(&self, agent: Option<&str>, within: Option<Duration>) -> Result<Vec<AgentCost>> {
        self.costs_by_agent(&UsageQuery { agent, within, ..UsageQuery::default() })
    }
}
