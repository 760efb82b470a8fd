//! The dispatcher: a function from the log to a state. It does no I/O, and reads no clock and no randomness.
//!
//! Anything at all may be in the log. An entry that is rejected changes nothing but the position and the digest,
//! and what keeps it from counting later. Any change here that gives one log another state needs a new
//! [`RULES`].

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
pub use self::runners::{Eligibility, Requirements, Runner, RunnerSet, Selection, SelectionSeed};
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

/// How long a transaction stays good, and so how long it must be remembered.
const TRANSACTION_BLOCKS: u64 = 120;
const BLOCKS_PER_SEED: u64 = 10;

#[derive(Clone, Serialize, Deserialize)]
pub struct Dispatcher {
    /// Of the last entry.
    pub position: u64,
    /// Of every entry so far, and of what came of it. Replicas that agree have the same at each position.
    pub digest: Digest,
    pub(crate) last_entry: Digest,
    pub height: u64,
    block_time_ms: u64,
    pub(crate) block_position: u64,
    #[serde(with = "hex")]
    seed: [u8; 32],
    seed_height: u64,
    #[serde(rename = "charter")]
    pub governance: Governance,
    pub bank: Accounts,
    #[serde(rename = "roster")]
    pub runners: RunnerSet,
    pub tasks: BTreeMap<String, Task>,
    /// By `SUBMITTER/VOLUME_ID`.
    pub roots: BTreeMap<String, VolumeRoot>,
    /// The tasks that are not closed, and those of them that lack a runner, by their positions.
    open: BTreeMap<u64, String>,
    waiting: BTreeMap<u64, String>,
    #[serde(rename = "agenda")]
    schedule: BTreeSet<(u64, String)>,
    /// The starts of recent transactions' hashes, by their heights.
    seen: BTreeMap<u64, BTreeSet<String>>,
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
    pub fn found(genesis: &LogEntry) -> Result<Self> {
        let (governance, founder) = Governance::found(genesis)?;
        let mut bank = Accounts::default();
        bank.credit(founder, governance.minted);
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
            bank,
            runners: RunnerSet::default(),
            tasks: BTreeMap::new(),
            roots: BTreeMap::new(),
            open: BTreeMap::new(),
            waiting: BTreeMap::new(),
            schedule: BTreeSet::new(),
            seen: BTreeMap::new(),
            events: Vec::new(),
        })
    }

    /// `entry` must be the next.
    pub fn apply(&mut self, entry: &LogEntry) -> Result<AppliedTransaction> {
        (self.position, self.last_entry) = (entry.position, Digest::of(&entry.bytes));
        let applied = SignaturePurpose::Transaction(self.governance.fleet)
            .open(&entry.bytes)
            .and_then(|(signer, transaction)| {
                self.check_fresh(&transaction, entry)?;
                self.act(signer, &transaction.action, entry)?;
                Ok(AppliedTransaction {
                    signer,
                    action: transaction.action,
                    events: std::mem::take(&mut self.events),
                })
            });
        let verdict = applied.as_ref().map(|applied| &applied.events).map_err(|error| &error.code);
        self.digest = Digest::of(to_json(&(self.digest, self.last_entry, verdict)));
        applied
    }

    /// The bytes of an entry for this fleet, as it stands.
    pub fn sign(&self, identity: &Identity, nonce: String, action: Action) -> Vec<u8> {
        identity.sign_envelope(
            SignaturePurpose::Transaction(self.governance.fleet),
            &Transaction { height: self.height, nonce, action },
        )
    }

    /// The block that this member would add.
    pub fn next_block(&self, identity: &Identity) -> Action {
        let is_due = self.seeder(identity.address()).is_some();
        Action::Block {
            height: self.height + 1,
            proof: is_due.then(|| identity.vrf.prove(&self.seed_input())).flatten(),
        }
    }

    /// Whether all that was minted is in a balance, held by a task, or burned.
    pub fn is_balanced(&self) -> bool {
        let amounts =
            self.bank.balances.values().copied().chain(self.tasks.values().map(Task::held));
        amounts.chain([self.bank.burned]).map(u128::from).sum::<u128>()
            == self.governance.minted.into()
    }

    pub fn check_rules(&self) -> Result<()> {
        match self.governance.params.rules {
            ..=RULES => Ok(()),
            _ => Err(Error::new(
                code::STATE_UNREADABLE,
                "the fleet has moved to newer rules",
                "upgrade Pinfold",
            )),
        }
    }

    /// Votes and blocks have their own ways of counting only once.
    fn check_fresh(
        &mut self,
        Transaction { height, action, .. }: &Transaction,
        entry: &LogEntry,
    ) -> Result<()> {
        let id = self.last_entry.hex()[..20].to_owned();
        match action {
            _ if matches!(action, Action::Vote(_)) != entry.is_vote => {
                Err(rejected("it is on the wrong subject", "send it again"))
            }
            Action::Vote(_) | Action::Block { .. } => Ok(()),
            _ if *height > self.height || self.height - height > TRANSACTION_BLOCKS => {
                Err(rejected("the transaction is stale", "try again"))
            }
            _ if !self.seen.entry(*height).or_default().insert(id) => {
                Err(rejected("the transaction is a repeat", "ignore it"))
            }
            _ => Ok(()),
        }
    }

    fn act(&mut self, signer: Address, action: &Action, entry: &LogEntry) -> Result<()> {
        match action {
            Action::Vote(proposal) => self.vote(signer, proposal),
            Action::Block { height, proof } => {
                self.add_block(signer, *height, proof.as_deref(), entry.time_ms)
            }
            Action::Register(profile) => self.register(signer, profile),
            Action::Heartbeat { .. } => self.hear(signer),
            Action::Drain { runner } => self.drain(signer, *runner),
            Action::Submit(spec) => self.submit(signer, spec),
            Action::SkipTask { task, attempt, retry, reason } => {
                self.skip(signer, (task, *attempt), *retry, reason)
            }
            Action::CommitManifest { task, attempt, volume, root } => {
                self.commit(signer, (task, *attempt), volume, root)
            }
            Action::SubmitResult { task, attempt, result } => {
                self.accept(signer, (task, *attempt), result)
            }
            Action::Cancel { task, kill } => self.cancel(signer, task, *kill),
            Action::Dispute { task, attempt } => self.dispute(signer, task, *attempt),
            Action::Transfer { to, amount } => {
                self.bank.debit(signer, *amount).map(|()| self.bank.credit(*to, *amount))
            }
        }
    }

    fn vote(&mut self, signer: Address, proposal: &Proposal) -> Result<()> {
        if !self.governance.vote(signer, proposal, self.height)? {
            return Ok(());
        }
        self.events.push(DispatcherEvent::Enacted { proposal: proposal.id.clone() });
        match proposal.change {
            GovernanceChange::Fund { account, amount } => self.bank.credit(account, amount),
            GovernanceChange::Expel(runner) => self.bury(&[runner]),
            GovernanceChange::TeeKey { runner, .. } => self.attest(runner),
            _ => {}
        }
        Ok(())
    }

    /// Anyone may add one, but nobody can hurry the clock.
    fn add_block(
        &mut self,
        signer: Address,
        height: u64,
        proof: Option<&str>,
        time_ms: u64,
    ) -> Result<()> {
        let params = self.governance.params;
        if height != self.height + 1 || time_ms < self.block_time_ms + params.block_ms * 3 / 4 {
            return Err(rejected("the block is not the next, or is early", "wait for the next"));
        }
        if let Some(proof) = proof {
            let seed =
                self.seeder(signer).and_then(|key| vrf::verify(key, &self.seed_input(), proof));
            (self.seed, self.seed_height) =
                (seed.ok_or_else(|| rejected("the seed's proof is false", "send none"))?, height);
        }
        (self.height, self.block_time_ms, self.block_position) = (height, time_ms, self.position);
        self.seen = self.seen.split_off(&height.saturating_sub(TRANSACTION_BLOCKS));
        let is_silent =
            |own: &&Runner| own.is_alive && height - own.last_seen > params.dead_after_blocks;
        self.bury(&Vec::from_iter(
            self.runners.all().iter().filter(is_silent).map(|own| own.address),
        ));
        self.review_tasks();
        self.run_schedule();
        Ok(())
    }

    /// Its VRF key, if it may give the next block a new seed.
    fn seeder(&self, signer: Address) -> Option<Address> {
        let is_due = self.seed_height == 0 || self.height + 1 - self.seed_height >= BLOCKS_PER_SEED;
        self.runners.get(signer).filter(|own| is_due && own.is_alive).map(|own| own.profile.vrf_key)
    }

    fn seed_input(&self) -> Vec<u8> {
        [self.governance.fleet.bytes(), self.seed].concat()
    }

    /// Its VRF key never changes, so it cannot try many for a seed that it likes.
    fn register(&mut self, runner: Address, profile: &RunnerProfile) -> Result<()> {
        self.check_admitted(runner)?;
        let old = self.runners.get(runner).map(|own| &own.profile);
        if old.is_some_and(|old| old.vrf_key != profile.vrf_key) {
            return Err(rejected(
                "a runner cannot change its VRF key",
                "join with a new machine key",
            ));
        }
        let has_restarted = old.is_some_and(|old| old.seal_key != profile.seal_key);
        self.runners.register(runner, profile.clone(), self.height);
        self.attest(runner);
        if has_restarted {
            self.runners.change(runner, |own| own.is_draining = false);
            self.lose_runner(runner);
        }
        Ok(())
    }

    fn hear(&mut self, runner: Address) -> Result<()> {
        self.check_admitted(runner)?;
        self.runners.note(runner, |own| own.last_seen = self.height);
        if self.runners.get(runner).is_some_and(|own| !own.is_alive) {
            self.runners.change(runner, |own| own.is_alive = true);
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
        self.runners.change(runner, |own| own.is_draining = true);
        Ok(())
    }

    /// All are out before any task moves, so that none goes from one to another of them.
    fn bury(&mut self, runners: &[Address]) {
        for runner in runners {
            self.runners.change(*runner, |own| own.is_alive = false);
            self.events.push(DispatcherEvent::Died { runner: *runner });
        }
        runners.iter().for_each(|runner| self.lose_runner(*runner));
    }

    fn attest(&mut self, runner: Address) {
        let has_key = self.governance.tee_keys.contains_key(&runner);
        self.runners.change(runner, |own| own.is_attested = has_key && own.profile.has_tee);
    }

    fn check_admitted(&self, runner: Address) -> Result<()> {
        let hint =
            || format!("on a governor's machine, run `pinfold fleet propose admit {runner}`");
        self.governance
            .admitted
            .get(&runner)
            .map(drop)
            .ok_or_else(|| rejected("the runner is not admitted", &hint()))
    }
}

fn rejected(message: &str, hint: &str) -> Error {
    Error::new(code::TRANSACTION_REJECTED, message, hint)
}

pub fn task_not_found() -> Error {
    let hint = "check its id; only its submitter can act on it, and it is forgotten 300 blocks after it settles";
    Error::new(code::TASK_NOT_FOUND, "there is no such task", hint)
}
