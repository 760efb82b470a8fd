//! All that only governance can change. It depends on nothing but the votes, so a newcomer can learn from
//! those alone whose snapshot to believe.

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

/// So that no sum of amounts overflows.
const MAX_SUPPLY: u64 = 1 << 63;
const MAX_PENDING: usize = 64;
const MAX_IMAGES: usize = 256;

#[derive(Clone, Serialize, Deserialize)]
pub struct Governance {
    pub fleet: Digest,
    pub governors: BTreeSet<Address>,
    pub threshold: u64,
    pub era: u64,
    /// As runners.
    pub admitted: BTreeSet<Address>,
    /// By their runners.
    pub tee_keys: BTreeMap<Address, Address>,
    pub params: FleetParams,
    pub registry: ContainerRegistry,
    pub minted: u64,
    /// Oldest first.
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
    /// Gives the founder too.
    pub(crate) fn found(entry: &LogEntry) -> Result<(Self, Address)> {
        let (founder, genesis): (_, Genesis) = SignaturePurpose::Genesis.open(&entry.bytes)?;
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
        Ok((Self { era: 0, ..governance }, founder))
    }

    /// For one who reads only the votes, and so cannot say at which block an image was set.
    pub(crate) fn hear(&mut self, entry: &LogEntry) {
        if let Ok((signer, Transaction { action: Action::Vote(proposal), .. })) =
            SignaturePurpose::Transaction(self.fleet).open(&entry.bytes)
        {
            let _ = self.vote(signer, &proposal, 0);
        }
    }

    pub fn has_enacted(&self, proposal: &str) -> bool {
        self.decided.get(proposal) == Some(&true)
    }

    /// Whether that has made it pass.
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
        let same_id = self.pending.iter().position(|own| own.proposal.id == proposal.id);
        let is_anothers = same_id.is_some_and(|at| self.pending[at].proposal != *proposal);
        if self.decided.contains_key(&proposal.id) || proposal.era != self.era || is_anothers {
            return Err(rejected(
                "that proposal is decided or out of date, or its id is another's",
                "make a new one",
            ));
        }
        let mut votes = same_id.map(|at| self.pending.remove(at).votes).unwrap_or_default();
        let mut next = self.clone();
        next.enact(&proposal.change, height)
            .inspect_err(|_| _ = self.decided.insert(proposal.id.clone(), false))?;
        votes.insert(signer);
        if (votes.len() as u64) < self.threshold {
            self.pending.drain(..(self.pending.len() + 1).saturating_sub(MAX_PENDING));
            self.pending.push(PendingProposal { proposal: proposal.clone(), votes });
            return Ok(false);
        }
        next.decided.insert(proposal.id.clone(), true);
        *self = next;
        Ok(true)
    }

    fn enact(&mut self, change: &GovernanceChange, height: u64) -> Result<()> {
        match change {
            GovernanceChange::Admit(runner) => _ = self.admitted.insert(*runner),
            GovernanceChange::Expel(runner) if self.admitted.remove(runner) => {}
            GovernanceChange::Expel(_) => {
                return Err(rejected("that runner is not admitted", "see `pinfold fleet status`"));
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
            GovernanceChange::RemoveImage(name) if self.registry.remove_image(name) => {}
            GovernanceChange::RemoveImage(_) => {
                return Err(rejected("no base image has that name", "see `pinfold fleet status`"));
            }
            GovernanceChange::Class(class) => {
                super::tasks::TaskLimits::of(class).check()?;
                self.registry.set_class(class);
            }
            GovernanceChange::TeeKey { runner, key: Some(key) } => {
                _ = self.tee_keys.insert(*runner, *key)
            }
            GovernanceChange::TeeKey { runner, key: None } => _ = self.tee_keys.remove(runner),
            GovernanceChange::Governors { keys, threshold }
                if (1..=keys.len() as u64).contains(threshold) =>
            {
                (self.governors, self.threshold) = (keys.clone(), *threshold);
                (self.era, self.pending) = (self.era + 1, Vec::new());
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
