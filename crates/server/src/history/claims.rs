//! The part of each agent's `output_size` that artifacts and patches have been promised.
//!
//! A job claims room before it keeps one, and fails if there is none. Nothing that is claimed is
//! evicted, so a client can fetch what an outcome lists, whatever the agent's other jobs write meanwhile.

use std::collections::{HashMap, HashSet};
use std::fs;
use std::path::Path;
use std::sync::Mutex;

use pinfold_engine::ServerSettings;
use pinfold_model::units::format_size;
use pinfold_model::{Error, Outcome, Result, code};

use super::kept::PATCH_OUTCOME;
use crate::{lock, now_unix};

/// How long a claim lasts after its job, unless the client fetches everything sooner.
pub(super) const CLAIM_SECS: u64 = 3600;
/// What a file takes on disk is a multiple of this.
const BLOCK_BYTES: u64 = 4096;

pub(crate) struct Claims {
    settings: &'static ServerSettings,
    /// By the job's id.
    jobs: Mutex<HashMap<String, Claim>>,
}

#[derive(PartialEq, Eq, Hash)]
pub(crate) enum Product {
    Artifact(String),
    Patch,
}

#[derive(Default)]
struct Claim {
    agent: String,
    bytes: u64,
    unfetched: HashSet<Product>,
    /// `None` while the job runs.
    until_unix: Option<u64>,
}

impl Claims {
    pub(super) fn new(settings: &'static ServerSettings) -> Self {
        Self { settings, jobs: Mutex::default() }
    }

    /// Adds to a running job's claim.
    pub(crate) fn reserve(&self, agent: &str, id: &str, bytes: u64) -> Result<()> {
        let (mut jobs, limit) = (lock(&self.jobs), self.settings.output_size);
        let (bytes, claimed) = (on_disk(bytes), claimed_by(&mut jobs, agent));
        if claimed.saturating_add(bytes) <= limit {
            let fresh = || Claim { agent: agent.to_owned(), ..Claim::default() };
            jobs.entry(id.to_owned()).or_insert_with(fresh).bytes += bytes;
            return Ok(());
        }
        let message = format!(
            "the server keeps {} for this agent, and has room for {} more, not {}",
            format_size(limit),
            format_size(limit.saturating_sub(claimed)),
            format_size(bytes)
        );
        let hint = "bring back less, or first fetch the artifacts and patches of the last hour's jobs; \
                    or the operator can raise `output_size` under [server] in config.toml";
        Err(Error::new(code::ARTIFACTS_FAILED, message, hint))
    }

    /// Replaces a job's claim with one for what its outcome lists.
    pub(super) fn end_job(&self, agent: &str, outcome: &Outcome, folder: &Path, ended_unix: u64) {
        let artifacts = outcome.artifacts.iter();
        let artifacts = artifacts.map(|own| (Product::Artifact(own.path.clone()), own.size_bytes));
        let patch =
            outcome.repo.as_ref().and_then(|_| fs::metadata(folder.join(PATCH_OUTCOME)).ok());
        let products = artifacts.chain(patch.map(|file| (Product::Patch, file.len())));
        let (unfetched, sizes): (HashSet<_>, Vec<_>) = products.unzip();
        if unfetched.is_empty() {
            return self.release(&outcome.id);
        }
        let claim = Claim {
            agent: agent.to_owned(),
            bytes: sizes.into_iter().map(on_disk).sum(),
            unfetched,
            until_unix: Some(ended_unix + CLAIM_SECS),
        };
        lock(&self.jobs).insert(outcome.id.clone(), claim);
    }

    /// Only the job's own agent counts. An operator who looks at the job has not fetched for it.
    pub(crate) fn note_fetched(&self, agent: &str, id: &str, product: &Product) {
        let mut jobs = lock(&self.jobs);
        let claim = jobs.get_mut(id).filter(|claim| claim.agent == agent);
        if claim.is_some_and(|claim| claim.unfetched.remove(product) && claim.unfetched.is_empty())
        {
            jobs.remove(id);
        }
    }

    pub(super) fn release(&self, id: &str) {
        lock(&self.jobs).remove(id);
    }

    pub(super) fn covers(&self, id: &str) -> bool {
        lock(&self.jobs).get(id).is_some_and(Claim::is_current)
    }

    /// What the agent's jobs other than `id` have claimed.
    pub(super) fn beside(&self, agent: &str, id: &str) -> u64 {
        let mut jobs = lock(&self.jobs);
        claimed_by(&mut jobs, agent).saturating_sub(jobs.get(id).map_or(0, |claim| claim.bytes))
    }
}

impl Claim {
    fn is_current(&self) -> bool {
        self.until_unix.is_none_or(|until| now_unix() < until)
    }
}

/// Drops the claims that have lapsed, too.
fn claimed_by(jobs: &mut HashMap<String, Claim>, agent: &str) -> u64 {
    jobs.retain(|_, claim| claim.is_current());
    jobs.values().filter(|claim| claim.agent == agent).map(|claim| claim.bytes).sum()
}

fn on_disk(bytes: u64) -> u64 {
    bytes.div_ceil(BLOCK_BYTES).saturating_mul(BLOCK_BYTES)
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
            let (claims, mut held) = (Claims::new(Box::leak(settings.into())), [0; 6]);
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
