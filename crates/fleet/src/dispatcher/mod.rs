//! The dispatcher: a function from the log to a state. It does no I/O, and reads no clock and no randomness.
//!
//! Anything at all may be in the log. A rejected entry changes only the position, the digest, and the records
//! that stop it from being accepted later.
//!
//! Any change that gives one log another state needs a new [`RULES`]. That includes a field's serialized name,
//! an error's code, and the text of an error that is stored in a task.

mod assignment;
mod billing;
mod governance;
mod overview;
mod params;
mod registry;
mod runners;
mod settlement;
mod tasks;
#[cfg(test)]
mod tests;
mod transaction;
pub(crate) mod vrf;

use std::collections::{BTreeMap, BTreeSet};

use pinfold_model::{Digest, Error, Result, code};
use serde::{Deserialize, Serialize};

pub use self::billing::{Accounts, Fee};
pub use self::governance::{Governance, PendingProposal};
pub use self::params::{FleetParams, RULES};
pub use self::registry::{BaseImage, ClassDefinition, ContainerRegistry};
pub use self::runners::{
    Eligibility, Requirements, ResourceShare, RunnerRecord, RunnerSet, Selection, SelectionSeed,
};
pub use self::tasks::{
    AcceptedResult, Attempt, AttemptState, Settlement, StopRequest, Task, TaskLimits,
};
use self::transaction::Transaction;
pub use self::transaction::{
    Action, Genesis, GovernanceChange, GpuDevice, LogEntry, Proposal, RetryAdvice, RunnerProfile,
    SkipReason, TaskResult, TaskSpec, VolumeGrant,
};
use crate::identity::SignaturePurpose;
use crate::{Address, Identity, to_json};

/// How long a signed transaction stays valid, and so how long it is remembered in order to reject a repeat.
const TRANSACTION_LIFETIME_BLOCKS: u64 = 120;
const BLOCKS_PER_SEED: u64 = 10;

/// The state of a fleet after some prefix of its log.
#[derive(Clone, Serialize, Deserialize)]
pub struct Dispatcher {
    /// The position in the log of the last entry applied.
    pub position: u64,
    /// A running hash of every entry and its effects. Replicas that agree have the same digest at each position.
    pub digest: Digest,
    /// The hash of the last entry's bytes.
    pub(crate) last_entry: Digest,
    /// The number of blocks so far. Blocks are the fleet's clock.
    pub height: u64,
    /// The time and the position of the last block.
    block_time_ms: u64,
    pub(crate) block_position: u64,
    /// The randomness for selecting runners, and the block that set it.
    #[serde(with = "hex")]
    seed: [u8; 32],
    seed_height: u64,
    #[serde(rename = "charter")]
    pub governance: Governance,
    #[serde(rename = "bank")]
    pub accounts: Accounts,
    #[serde(rename = "roster")]
    pub runners: RunnerSet,
    pub tasks: BTreeMap<String, Task>,
    /// Keyed by `SUBMITTER/VOLUME_ID`.
    pub roots: BTreeMap<String, VolumeRoot>,
    /// The ids of the tasks that are not closed, keyed by the position of their submission.
    #[serde(rename = "open")]
    open_tasks: BTreeMap<u64, String>,
    /// The open tasks that are waiting for a runner, keyed in the same way.
    #[serde(rename = "waiting")]
    waiting_tasks: BTreeMap<u64, String>,
    /// The block at which each closed task is next settled or forgotten.
    #[serde(rename = "agenda")]
    schedule: BTreeSet<(u64, String)>,
    /// Prefixes of the hashes of recent transactions, keyed by the height at which they were signed.
    #[serde(rename = "seen")]
    recent_transactions: BTreeMap<u64, BTreeSet<String>>,
    /// The events of the entry that is being applied.
    #[serde(skip)]
    events: Vec<DispatcherEvent>,
}

/// The last commit that a task was allowed to make to a volume.
#[derive(Clone, Serialize, Deserialize)]
pub struct VolumeRoot {
    pub root: String,
    pub task: String,
    pub height: u64,
}

/// An effect of a transaction. Its JSON is hashed into [`Dispatcher::digest`].
#[derive(Debug, Clone, PartialEq, Serialize)]
pub enum DispatcherEvent {
    Enacted { proposal: String },
    Died { runner: Address },
    Selected { task: String, attempt: u64, runner: Address },
    Lost { task: String, attempt: u64 },
    Disputed { task: String, attempt: u64, stands: bool },
    Settled { task: String, settlement: Settlement },
}

/// A transaction that was accepted.
pub struct AppliedTransaction {
    pub signer: Address,
    pub action: Action,
    pub events: Vec<DispatcherEvent>,
}

impl Dispatcher {
    pub fn from_genesis(genesis: &LogEntry) -> Result<Self> {
        let (governance, founder) = Governance::from_genesis(genesis)?;
        let mut accounts = Accounts::default();
        accounts.credit(founder, governance.minted);
        Ok(Self {
            position: genesis.position,
            digest: governance.fleet,
            last_entry: governance.fleet,
            height: 0,
            block_time_ms: genesis.time_ms,
            block_position: genesis.position,
            seed: governance.fleet.bytes(),
            seed_height: 0,
            governance,
            accounts,
            runners: RunnerSet::default(),
            tasks: BTreeMap::new(),
            roots: BTreeMap::new(),
            open_tasks: BTreeMap::new(),
            waiting_tasks: BTreeMap::new(),
            schedule: BTreeSet::new(),
            recent_transactions: BTreeMap::new(),
            events: Vec::new(),
        })
    }

    /// Applies the log's next entry. An error means that the entry was rejected.
    pub fn apply(&mut self, entry: &LogEntry) -> Result<AppliedTransaction> {
        self.position = entry.position;
        self.last_entry = Digest::of(&entry.bytes);
        let result = self.verify_and_execute(entry);
        let effects = result.as_ref().map(|applied| &applied.events).map_err(|error| &error.code);
        self.digest = Digest::of(to_json(&(self.digest, self.last_entry, effects)));
        result
    }

    /// Signs `action` as a transaction for this fleet, at the current height.
    pub fn sign(&self, identity: &Identity, nonce: String, action: Action) -> Vec<u8> {
        identity.sign_envelope(
            SignaturePurpose::Transaction(self.governance.fleet),
            &Transaction { height: self.height, nonce, action },
        )
    }

    /// The block that this member would add next.
    pub fn next_block(&self, identity: &Identity) -> Action {
        let proof = match self.seed_key_if_due(identity.address()) {
            Some(_) => identity.vrf.prove(&self.seed_input()),
            None => None,
        };
        Action::Block { height: self.height + 1, proof }
    }

    /// Whether all the money that was minted is in a balance, in a task's escrow, or burned.
    pub fn is_balanced(&self) -> bool {
        let in_balances: u128 = self.accounts.balances.values().copied().map(u128::from).sum();
        let in_escrow: u128 = self.tasks.values().map(Task::escrowed).map(u128::from).sum();
        in_balances + in_escrow + u128::from(self.accounts.burned) == self.governance.minted.into()
    }

    /// Fails if governance has moved the fleet to rules that this release does not know.
    pub fn check_rules(&self) -> Result<()> {
        let rules = self.governance.params.rules;
        if rules > RULES {
            return Err(Error::newer_version("the fleet's set of rules", rules, RULES));
        }
        Ok(())
    }

    fn verify_and_execute(&mut self, entry: &LogEntry) -> Result<AppliedTransaction> {
        let purpose = SignaturePurpose::Transaction(self.governance.fleet);
        let (signer, transaction): (_, Transaction) = purpose.open_envelope(&entry.bytes)?;
        if matches!(transaction.action, Action::Vote(_)) != entry.is_vote {
            return Err(rejected("it is on the wrong subject", "send it again"));
        }
        // A vote counts once by its proposal's id, and a block by its height.
        if !matches!(transaction.action, Action::Vote(_) | Action::Block { .. }) {
            self.reject_replay(transaction.height)?;
        }
        self.execute(signer, &transaction.action, entry)?;
        let events = std::mem::take(&mut self.events);
        Ok(AppliedTransaction { signer, action: transaction.action, events })
    }

    /// Rejects the current entry if it is too old or has been seen before, and otherwise remembers it.
    fn reject_replay(&mut self, signed_at: u64) -> Result<()> {
        // guard: fleet-rejects-a-stale-transaction
        let has_expired = self.height.saturating_sub(signed_at) > TRANSACTION_LIFETIME_BLOCKS;
        if has_expired || signed_at > self.height {
            return Err(rejected("the transaction is stale", "try again"));
        }
        let id = self.last_entry.hex()[..20].to_owned();
        let is_new = self.recent_transactions.entry(signed_at).or_default().insert(id);
        // guard: fleet-rejects-a-repeated-transaction
        if !is_new {
            return Err(rejected("the transaction is a repeat", "ignore it"));
        }
        Ok(())
    }

    fn execute(&mut self, signer: Address, action: &Action, entry: &LogEntry) -> Result<()> {
        match action {
            Action::Vote(proposal) => self.vote(signer, proposal),
            Action::Block { height, proof } => {
                self.add_block(signer, *height, proof.as_deref(), entry.time_ms)
            }
            Action::Register(profile) => self.register(signer, profile),
            Action::Heartbeat { .. } => self.record_heartbeat(signer),
            Action::Drain { runner } => self.drain(signer, *runner),
            Action::Submit(spec) => self.submit(signer, spec),
            Action::SkipTask { task, attempt, retry, reason } => {
                self.skip(signer, task, *attempt, *retry, reason)
            }
            Action::CommitManifest { task, attempt, volume, root } => {
                self.commit_volume(signer, task, *attempt, volume, root)
            }
            Action::SubmitResult { task, attempt, result } => {
                self.accept_result(signer, task, *attempt, result)
            }
            Action::Cancel { task, kill } => self.cancel(signer, task, *kill),
            Action::Dispute { task, attempt } => self.dispute(signer, task, *attempt),
            Action::Transfer { to, amount } => {
                self.accounts.debit(signer, *amount)?;
                self.accounts.credit(*to, *amount);
                Ok(())
            }
        }
    }

    fn vote(&mut self, signer: Address, proposal: &Proposal) -> Result<()> {
        if !self.governance.vote(signer, proposal, self.height)? {
            return Ok(());
        }
        self.events.push(DispatcherEvent::Enacted { proposal: proposal.id.clone() });
        match proposal.change {
            GovernanceChange::Fund { account, amount } => self.accounts.credit(account, amount),
            GovernanceChange::Expel(runner) => self.mark_dead(&[runner]),
            GovernanceChange::TeeKey { runner, .. } => self.refresh_attestation(runner),
            _ => {}
        }
        Ok(())
    }

    /// Any member may add a block. Its time comes from the stream, so nobody can hurry the clock.
    fn add_block(
        &mut self,
        signer: Address,
        height: u64,
        proof: Option<&str>,
        time_ms: u64,
    ) -> Result<()> {
        let params = self.governance.params;
        // guard: fleet-rejects-an-early-block
        let min_interval_ms = params.block_ms * 3 / 4;
        if height != self.height + 1 || time_ms < self.block_time_ms + min_interval_ms {
            return Err(rejected("the block is not the next, or is early", "wait for the next"));
        }
        if let Some(proof) = proof {
            self.seed = self
                .seed_key_if_due(signer)
                .and_then(|key| vrf::verify(key, &self.seed_input(), proof))
                .ok_or_else(|| rejected("the seed's proof is false", "send none"))?;
            self.seed_height = height;
        }
        self.height = height;
        self.block_time_ms = time_ms;
        self.block_position = self.position;

        let oldest_valid = height.saturating_sub(TRANSACTION_LIFETIME_BLOCKS);
        self.recent_transactions = self.recent_transactions.split_off(&oldest_valid);
        let silent: Vec<_> = self
            .runners
            .all()
            .iter()
            .filter(|runner| {
                runner.is_alive && height - runner.last_seen > params.dead_after_blocks
            })
            .map(|runner| runner.address)
            .collect();
        self.mark_dead(&silent);
        self.review_open_tasks();
        self.run_schedule();
        Ok(())
    }

    /// The signer's VRF key, if a new seed is due and the signer is a live runner.
    fn seed_key_if_due(&self, signer: Address) -> Option<Address> {
        let is_due = self.seed_height == 0 || self.height + 1 - self.seed_height >= BLOCKS_PER_SEED;
        self.runners
            .get(signer)
            .filter(|runner| is_due && runner.is_alive)
            .map(|runner| runner.profile.vrf_key)
    }

    fn seed_input(&self) -> Vec<u8> {
        [self.governance.fleet.bytes(), self.seed].concat()
    }

    /// A runner's VRF key may never change, or it could try many keys for a seed that it likes.
    fn register(&mut self, runner: Address, profile: &RunnerProfile) -> Result<()> {
        self.check_admitted(runner)?;
        let old = self.runners.get(runner).map(|record| &record.profile);
        if old.is_some_and(|old| old.vrf_key != profile.vrf_key) {
            return Err(rejected(
                "a runner cannot change its VRF key",
                "join with a new machine key",
            ));
        }
        let has_restarted = old.is_some_and(|old| old.seal_key != profile.seal_key);
        self.runners.register(runner, profile.clone(), self.height);
        self.refresh_attestation(runner);
        if has_restarted {
            self.runners.update_and_reindex(runner, |record| record.is_draining = false);
            self.reassign_tasks_of(runner);
        }
        Ok(())
    }

    fn record_heartbeat(&mut self, runner: Address) -> Result<()> {
        self.check_admitted(runner)?;
        self.runners.update(runner, |record| record.last_seen = self.height);
        if self.runners.get(runner).is_some_and(|record| !record.is_alive) {
            self.runners.update_and_reindex(runner, |record| record.is_alive = true);
        }
        Ok(())
    }

    fn drain(&mut self, signer: Address, runner: Address) -> Result<()> {
        if self.runners.get(runner).is_none() {
            return Err(rejected(
                "that machine is no runner",
                "give an address that `pinfold fleet status` lists",
            ));
        }
        if signer != runner && !self.governance.governors.contains(&signer) {
            return Err(rejected(
                "that runner is not yours to drain",
                "do it there, or on a governor's machine",
            ));
        }
        self.runners.update_and_reindex(runner, |record| record.is_draining = true);
        Ok(())
    }

    /// Marks every runner as dead before any task moves, so that no task goes from one of them to another.
    fn mark_dead(&mut self, runners: &[Address]) {
        for runner in runners {
            self.runners.update_and_reindex(*runner, |record| record.is_alive = false);
            self.events.push(DispatcherEvent::Died { runner: *runner });
        }
        for runner in runners {
            self.reassign_tasks_of(*runner);
        }
    }

    fn refresh_attestation(&mut self, runner: Address) {
        let has_key = self.governance.tee_keys.contains_key(&runner);
        self.runners.update_and_reindex(runner, |record| {
            record.is_attested = has_key && record.profile.has_tee
        });
    }

    fn check_admitted(&self, runner: Address) -> Result<()> {
        if self.governance.admitted.contains(&runner) {
            return Ok(());
        }
        let hint = format!("on a governor's machine, run `pinfold fleet propose admit {runner}`");
        Err(rejected("the runner is not admitted", &hint))
    }
}

fn rejected(message: &str, hint: &str) -> Error {
    Error::new(code::TRANSACTION_REJECTED, message, hint)
}

pub fn task_not_found() -> Error {
    let hint = "check its id; only its submitter can act on it, and it is forgotten 300 blocks after it settles";
    Error::new(code::TASK_NOT_FOUND, "there is no such task", hint)
}
