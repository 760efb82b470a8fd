//! The part of a fleet's state that only its governors can change.
//!
//! It depends on nothing but the votes, so a new member can learn from those alone whose snapshot to trust.

use std::collections::{BTreeMap, BTreeSet};

use pinfold_model::{Digest, Error, RegistryRef, Result, code};
use serde::{Deserialize, Serialize};

use super::transaction::Transaction;
use super::{
    Action, BaseImage, ContainerRegistry, FleetParams, Genesis, GovernanceChange, LogEntry,
    Proposal, rejected,
};
use crate::Address;
use crate::identity::SignaturePurpose;

/// This cap on all the money in a fleet keeps any sum of amounts from overflowing.
const MAX_SUPPLY: u64 = 1 << 63;
const MAX_PENDING_PROPOSALS: usize = 64;
const MAX_IMAGES: usize = 256;

#[derive(Clone, Serialize, Deserialize)]
pub struct Governance {
    pub fleet: Digest,
    pub governors: BTreeSet<Address>,
    pub threshold: u64,
    /// How many times the governors have been replaced.
    pub era: u64,
    /// The machines that may be runners.
    pub admitted: BTreeSet<Address>,
    /// The admitted key of each runner's trusted execution environment.
    pub tee_keys: BTreeMap<Address, Address>,
    pub params: FleetParams,
    pub registry: ContainerRegistry,
    pub minted: u64,
    /// The proposals that need more votes, oldest first.
    pub pending: Vec<PendingProposal>,
    /// Whether each proposal that has been decided passed. None can be voted on again.
    decided: BTreeMap<String, bool>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct PendingProposal {
    pub proposal: Proposal,
    pub votes: BTreeSet<Address>,
}

impl Governance {
    /// Reads the log's first entry. Returns the initial governance, and the founder who signed it.
    pub(crate) fn from_genesis(entry: &LogEntry) -> Result<(Self, Address)> {
        let (founder, genesis): (_, Genesis) =
            SignaturePurpose::Genesis.open_envelope(&entry.bytes)?;
        let mut governance = Self {
            fleet: Digest::of(&entry.bytes),
            governors: BTreeSet::new(),
            threshold: 0,
            admitted: [founder].into(),
            tee_keys: BTreeMap::new(),
            params: genesis.params.with(&[])?,
            registry: ContainerRegistry::default(),
            minted: 0,
            pending: Vec::new(),
            decided: BTreeMap::new(),
            era: 0,
        };
        let governors =
            GovernanceChange::Governors { keys: genesis.governors, threshold: genesis.threshold };
        let changes =
            [governors, GovernanceChange::Fund { account: founder, amount: genesis.funds }];
        for change in
            changes.into_iter().chain(genesis.classes.into_iter().map(GovernanceChange::Class))
        {
            governance.enact(&change, 0)?;
        }
        // Setting the first governors does not count as replacing them.
        Ok((Self { era: 0, ..governance }, founder))
    }

    /// Applies an entry for a reader of the votes alone. Such a reader does not know the height, so base
    /// images get an `updated_at` of 0.
    pub(crate) fn replay_vote(&mut self, entry: &LogEntry) {
        let purpose = SignaturePurpose::Transaction(self.fleet);
        if let Ok((signer, Transaction { action: Action::Vote(proposal), .. })) =
            purpose.open_envelope(&entry.bytes)
        {
            // The log can hold rejected votes, which every replica ignores alike.
            let _ = self.vote(signer, &proposal, 0);
        }
    }

    pub fn has_enacted(&self, proposal: &str) -> bool {
        self.decided.get(proposal) == Some(&true)
    }

    /// Counts a vote, and returns whether the proposal has now passed.
    pub(super) fn vote(
        &mut self,
        signer: Address,
        proposal: &Proposal,
        height: u64,
    ) -> Result<bool> {
        if !self.governors.contains(&signer) {
            return Err(rejected(
                "only a governor can propose or vote",
                "do it on a governor's machine",
            ));
        }
        let pending_index =
            self.pending.iter().position(|pending| pending.proposal.id == proposal.id);
        let is_id_taken =
            pending_index.is_some_and(|index| self.pending[index].proposal != *proposal);
        if self.decided.contains_key(&proposal.id) || proposal.era != self.era || is_id_taken {
            return Err(rejected(
                "that proposal is decided or out of date, or its id is another's",
                "make a new one",
            ));
        }
        let mut votes =
            pending_index.map(|index| self.pending.remove(index).votes).unwrap_or_default();
        // The change is tried on a copy at every vote, so that an invalid one is refused at once.
        let mut enacted = self.clone();
        if let Err(error) = enacted.enact(&proposal.change, height) {
            self.decided.insert(proposal.id.clone(), false);
            return Err(error);
        }
        votes.insert(signer);
        // guard: fleet-proposal-needs-enough-votes
        if (votes.len() as u64) < self.threshold {
            let excess = (self.pending.len() + 1).saturating_sub(MAX_PENDING_PROPOSALS);
            self.pending.drain(..excess);
            self.pending.push(PendingProposal { proposal: proposal.clone(), votes });
            return Ok(false);
        }
        enacted.decided.insert(proposal.id.clone(), true);
        *self = enacted;
        Ok(true)
    }

    fn enact(&mut self, change: &GovernanceChange, height: u64) -> Result<()> {
        match change {
            GovernanceChange::Admit(runner) => {
                self.admitted.insert(*runner);
            }
            GovernanceChange::Expel(runner) => {
                if !self.admitted.remove(runner) {
                    return Err(rejected(
                        "that runner is not admitted",
                        "see `pinfold fleet status`",
                    ));
                }
            }
            GovernanceChange::Fund { amount, .. } => {
                let minted = self.minted.checked_add(*amount).filter(|all| *all <= MAX_SUPPLY);
                self.minted = minted
                    .ok_or_else(|| rejected("a fleet has at most 2^63 in all", "fund less"))?;
            }
            GovernanceChange::Set(changes) => self.params = self.params.with(changes)?,
            GovernanceChange::Image(image) => {
                image.reference().parse::<RegistryRef>()?;
                self.registry.set_image(&BaseImage { updated_at: height, ..image.clone() });
                if self.registry.images().len() > MAX_IMAGES {
                    return Err(rejected("a fleet has at most 256 base images", "remove one"));
                }
            }
            GovernanceChange::RemoveImage(name) => {
                if !self.registry.remove_image(name) {
                    return Err(rejected(
                        "no base image has that name",
                        "see `pinfold fleet status`",
                    ));
                }
            }
            GovernanceChange::Class(class) => {
                super::tasks::TaskLimits::of(class).check()?;
                self.registry.set_class(class);
            }
            GovernanceChange::TeeKey { runner, key: Some(key) } => {
                self.tee_keys.insert(*runner, *key);
            }
            GovernanceChange::TeeKey { runner, key: None } => {
                self.tee_keys.remove(runner);
            }
            GovernanceChange::Governors { keys, threshold }
                if (1..=keys.len() as u64).contains(threshold) =>
            {
                self.governors = keys.clone();
                self.threshold = *threshold;
                self.era += 1;
                self.pending.clear();
            }
            GovernanceChange::Governors { keys, .. } => {
                let hint = format!("give between 1 and {}, the number of governors", keys.len());
                return Err(Error::new(
                    code::LIMIT_OUT_OF_RANGE,
                    "the threshold is out of range",
                    hint,
                ));
            }
        }
        Ok(())
    }
}
