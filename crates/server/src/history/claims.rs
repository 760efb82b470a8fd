//! Protects jobs' artifacts and patches from eviction until their agent has fetched them.
//!
//! A job claims part of its agent's `output_size` before it stores one, and fails if there is no room. Nothing that is
//! claimed is evicted, so a client can fetch what an outcome lists, whatever the agent's other jobs write meanwhile.

use std::collections::{HashMap, HashSet};
use std::fs;
use std::path::Path;

use parking_lot::Mutex;
use pinfold_config::ServerSettings;
use pinfold_model::units::format_size;
use pinfold_model::{Error, Outcome, Result, code};
use pinfold_state::now_unix;

use super::outcome_file::PATCH_OUTCOME;
use crate::agent::Agent;

/// How long a claim lasts after its job has ended, unless the agent fetches everything sooner.
pub(super) const CLAIM_SECS: u64 = 3600;
/// The space that a file takes on disk is a multiple of this.
const BLOCK_BYTES: u64 = 4096;

pub(crate) struct Claims {
    settings: &'static ServerSettings,
    by_job_id: Mutex<HashMap<String, Claim>>,
}

/// Something that a job has made for its agent to fetch.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) enum Deliverable {
    /// An artifact, by its path.
    Artifact(String),
    Patch,
}

struct Claim {
    agent: String,
    bytes: u64,
    state: ClaimState,
}

enum ClaimState {
    JobRunning,
    /// The claim stays in the table when `unfetched` is empty, since a fetch can turn out to have failed.
    JobEnded {
        unfetched: HashSet<Deliverable>,
        expires_unix: u64,
    },
}

impl Agent {
    /// Notes that the last byte of a deliverable has been sent to this agent. If the connection then breaks, the client
    /// has not read it all, and the deliverable is protected again.
    pub(crate) fn mark_fetched(&self, job_id: String, deliverable: Deliverable) {
        let claims = &self.service.history.claims;
        if claims.mark_fetched(&self.name, &job_id, &deliverable) {
            self.connection.on_response_lost(move || claims.mark_unfetched(&job_id, deliverable));
        }
    }
}

impl Claims {
    pub(super) fn new(settings: &'static ServerSettings) -> Self {
        Self { settings, by_job_id: Mutex::default() }
    }

    /// Adds `bytes` to a running job's claim, if its agent has room for them.
    pub(crate) fn reserve(&self, agent: &str, job_id: &str, bytes: u64) -> Result<()> {
        let limit = self.settings.output_size;
        let bytes = round_up_to_blocks(bytes);
        let mut claims = self.by_job_id.lock();
        let claimed = claimed_bytes(claims.values(), agent);
        // guard: claim-must-fit-output-size
        let fits = claimed.saturating_add(bytes) <= limit;
        if !fits {
            return Err(no_room(limit, limit.saturating_sub(claimed), bytes));
        }
        let claim = claims.entry(job_id.to_owned()).or_insert_with(|| Claim {
            agent: agent.to_owned(),
            bytes: 0,
            state: ClaimState::JobRunning,
        });
        claim.bytes += bytes;
        Ok(())
    }

    /// Replaces a job's claim with one for exactly what its outcome lists.
    pub(super) fn end_job(&self, agent: &str, outcome: &Outcome, folder: &Path, ended_unix: u64) {
        let mut unfetched = HashSet::new();
        let mut bytes = 0;
        for artifact in &outcome.artifacts {
            unfetched.insert(Deliverable::Artifact(artifact.path.clone()));
            bytes += round_up_to_blocks(artifact.size_bytes);
        }
        if outcome.repo.is_some()
            && let Ok(patch_file) = fs::metadata(folder.join(PATCH_OUTCOME))
        {
            unfetched.insert(Deliverable::Patch);
            bytes += round_up_to_blocks(patch_file.len());
        }
        if unfetched.is_empty() {
            return self.release(&outcome.id);
        }
        let state = ClaimState::JobEnded { unfetched, expires_unix: ended_unix + CLAIM_SECS };
        let claim = Claim { agent: agent.to_owned(), bytes, state };
        self.by_job_id.lock().insert(outcome.id.clone(), claim);
    }

    /// Returns whether the deliverable was unfetched until now.
    fn mark_fetched(&self, agent: &str, job_id: &str, deliverable: &Deliverable) -> bool {
        let mut claims = self.by_job_id.lock();
        let Some(claim) = claims.get_mut(job_id) else { return false };
        // An operator who looks at a job has not fetched anything for its agent.
        // guard: only-the-owner-fetches
        let is_owner = claim.agent == agent;
        match &mut claim.state {
            ClaimState::JobEnded { unfetched, .. } if is_owner => unfetched.remove(deliverable),
            _ => false,
        }
    }

    fn mark_unfetched(&self, job_id: &str, deliverable: Deliverable) {
        if let Some(claim) = self.by_job_id.lock().get_mut(job_id)
            && let ClaimState::JobEnded { unfetched, .. } = &mut claim.state
        {
            unfetched.insert(deliverable);
        }
    }

    pub(super) fn release(&self, job_id: &str) {
        self.by_job_id.lock().remove(job_id);
    }

    pub(super) fn remove_expired(&self) {
        self.by_job_id.lock().retain(|_, claim| !claim.has_expired());
    }

    /// Whether the job's artifacts and patch must stay.
    pub(super) fn protects(&self, job_id: &str) -> bool {
        self.by_job_id.lock().get(job_id).is_some_and(Claim::is_active)
    }

    /// The bytes that the agent's jobs other than `job_id` have claimed.
    pub(super) fn claimed_by_other_jobs(&self, agent: &str, job_id: &str) -> u64 {
        let claims = self.by_job_id.lock();
        let others = claims.iter().filter(|(id, _)| *id != job_id).map(|(_, claim)| claim);
        claimed_bytes(others, agent)
    }
}

impl Claim {
    fn is_active(&self) -> bool {
        match &self.state {
            ClaimState::JobRunning => true,
            ClaimState::JobEnded { unfetched, .. } => !unfetched.is_empty() && !self.has_expired(),
        }
    }

    fn has_expired(&self) -> bool {
        matches!(self.state, ClaimState::JobEnded { expires_unix, .. } if now_unix() >= expires_unix)
    }
}

fn claimed_bytes<'a>(claims: impl Iterator<Item = &'a Claim>, agent: &str) -> u64 {
    claims.filter(|claim| claim.agent == agent && claim.is_active()).map(|claim| claim.bytes).sum()
}

fn round_up_to_blocks(bytes: u64) -> u64 {
    bytes.div_ceil(BLOCK_BYTES).saturating_mul(BLOCK_BYTES)
}

fn no_room(limit: u64, free: u64, wanted: u64) -> Error {
    let message = format!(
        "the server keeps {} for this agent, and has room for {} more, not {}",
        format_size(limit),
        format_size(free),
        format_size(wanted)
    );
    let hint = "bring back less, or first fetch the artifacts and patches of the last hour's jobs; \
                or the operator can raise `output_size` under [server] in config.toml";
    Error::new(code::ARTIFACTS_FAILED, message, hint)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(pinfold_testing::seeded(128))]

        #[test]
        fn a_claim_is_granted_exactly_when_it_fits_its_own_agents_share(
            steps in prop::collection::vec((0usize..6, 0u64..9, any::<bool>()), 1..30),
        ) {
            let settings = ServerSettings { output_size: 12 * BLOCK_BYTES, ..Default::default() };
            let claims = Claims::new(Box::leak(settings.into()));
            let mut held = [0; 6];
            for (job, blocks, releases) in steps {
                let (agent, id) = (["ada", "bob"][job % 2], job.to_string());
                let fits = held.iter().skip(job % 2).step_by(2).sum::<u64>() + blocks <= 12;
                let granted = claims.reserve(agent, &id, (blocks * BLOCK_BYTES).saturating_sub(1));
                prop_assert_eq!(granted.is_ok(), fits);
                held[job] += if fits { blocks } else { 0 };
                if releases {
                    claims.release(&id);
                    held[job] = 0;
                }
            }
        }
    }
}
