//! Replays the whole log, with no snapshot and no index, and checks the live members against the result.

use std::collections::BTreeMap;

use pinfold_model::{Digest, Result};
use pinfold_state::State;
use serde::Serialize;

use crate::dispatcher::{Action, AppliedTransaction, DispatcherEvent};
use crate::nats::NatsClient;
use crate::snapshot::SnapshotHeader;
use crate::{Address, Dispatcher, Membership, snapshot};

const MAX_FAULTS: usize = 100;

#[derive(Default, Serialize)]
pub struct AuditReport {
    pub entries: u64,
    pub height: u64,
    /// How many entries were rejected, by the error's code. A false signature is `receipt-invalid`.
    pub rejected: BTreeMap<String, u64>,
    pub selections: u64,
    pub tasks_accepted: u64,
    pub tasks_settled: u64,
    pub tasks_unsettled: u64,
    pub minted: u64,
    pub burned: u64,
    /// For each runner, how many of its heartbeats showed that its replica had this replay's digest.
    pub agreements: BTreeMap<Address, u64>,
    /// The first position at which each runner's replica differed. That is a fault until it is expelled.
    pub differences: BTreeMap<Address, u64>,
    /// The position of the latest snapshot, if it matches this replay.
    pub snapshot: Option<u64>,
    /// The audit has passed if this is empty.
    pub faults: Vec<String>,
}

#[tracing::instrument(level = "debug", skip_all)]
pub fn audit(home: &State) -> Result<AuditReport> {
    let membership = Membership::load(home)?;
    let nats = NatsClient::connect(&membership.connection)?;
    let latest_snapshot = snapshot::latest_header(&nats, membership.fleet);
    let last_position = nats.last_position()?;
    let mut log = nats.read_log_from(1);
    let mut state = Dispatcher::from_genesis(&log.expect_entry(1)?)?;
    membership.check_same_fleet(&state.governance)?;

    let mut report = AuditReport { entries: last_position, ..AuditReport::default() };
    // The state's digest after each entry. Position 1 is at index 0.
    let mut digests = vec![state.digest];
    for position in 2..=last_position {
        state.check_rules()?;
        state.runners.clear_indices();
        match state.apply(&log.expect_entry(position)?) {
            Ok(transaction) => report.check_transaction(&state, &transaction, &digests),
            Err(error) => *report.rejected.entry(error.code).or_default() += 1,
        }
        digests.push(state.digest);
        if let Some((signer, header)) = &latest_snapshot
            && header.position == position
            && state.governance.admitted.contains(signer)
        {
            report.check_snapshot(&state, *signer, header);
        }
    }
    report.check_final_state(&state);
    Ok(report)
}

impl AuditReport {
    fn check_transaction(
        &mut self,
        state: &Dispatcher,
        AppliedTransaction { signer, action, events }: &AppliedTransaction,
        digests: &[Digest],
    ) {
        for event in events {
            match event {
                DispatcherEvent::Selected { .. } => self.selections += 1,
                DispatcherEvent::Settled { .. } => self.tasks_settled += 1,
                _ => {}
            }
        }
        if matches!(action, Action::Submit(_)) {
            self.tasks_accepted += 1;
        }
        let may_move_money =
            !events.is_empty() || matches!(action, Action::Submit(_) | Action::Transfer { .. });
        if may_move_money && !state.is_balanced() {
            self.add_fault(format!("the balances do not add up after entry {}", state.position));
        }
        if let Action::Heartbeat { position, digest } = action {
            let replayed = position.checked_sub(1).and_then(|index| digests.get(index as usize));
            // guard: audit-compares-replicas
            if replayed == Some(digest) {
                *self.agreements.entry(*signer).or_default() += 1;
            } else {
                self.differences.entry(*signer).or_insert(*position);
            }
        }
    }

    fn check_snapshot(&mut self, state: &Dispatcher, signer: Address, header: &SnapshotHeader) {
        let position = header.position;
        if header.digest == Digest::of(snapshot::encode(state)) {
            self.snapshot = Some(position);
        } else {
            self.add_fault(format!(
                "the snapshot that {signer} signed is not the state at entry {position}"
            ));
        }
    }

    fn check_final_state(&mut self, state: &Dispatcher) {
        self.height = state.height;
        self.minted = state.governance.minted;
        self.burned = state.accounts.burned;
        for (runner, position) in self.differences.clone() {
            if state.governance.admitted.contains(&runner) {
                self.add_fault(format!("the replica of {runner} differed at entry {position}"));
            }
        }
        self.tasks_unsettled =
            state.tasks.values().filter(|task| task.settlement.is_none()).count() as u64;
        if self.tasks_settled + self.tasks_unsettled != self.tasks_accepted {
            self.add_fault("a task was settled twice, or dropped before it was settled".to_owned());
        }
    }

    fn add_fault(&mut self, fault: String) {
        if self.faults.len() < MAX_FAULTS {
            self.faults.push(fault);
        }
    }
}
