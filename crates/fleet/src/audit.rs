//! Replays the whole log, with no snapshot and no index, and holds the live members to what comes of that.

use std::collections::BTreeMap;

use pinfold_engine::State;
use pinfold_model::{Digest, Result};
use serde::Serialize;

use crate::dispatcher::{Action, AppliedTransaction, DispatcherEvent};
use crate::nats::{NatsClient, TIMEOUT};
use crate::{Address, Dispatcher, Membership, snapshot};

const MAX_FAULTS: usize = 100;

#[derive(Default, Serialize)]
pub struct Audit {
    pub entries: u64,
    pub height: u64,
    /// Entries that changed nothing, by the error's code. A false signature is `receipt-invalid`.
    pub rejected: BTreeMap<String, u64>,
    pub selections: u64,
    pub tasks_accepted: u64,
    pub tasks_settled: u64,
    pub tasks_unsettled: u64,
    pub minted: u64,
    pub burned: u64,
    /// For each runner, how many of its heartbeats showed that its replica had this replay's digest.
    pub agreements: BTreeMap<Address, u64>,
    /// The first position at which a runner's differed. It is a fault until that runner is expelled.
    pub differences: BTreeMap<Address, u64>,
    /// The position of the latest snapshot, if that is this replay's state there.
    pub snapshot: Option<u64>,
    /// With none, the audit has passed.
    pub faults: Vec<String>,
}

pub fn audit(home: &State) -> Result<Audit> {
    let membership = Membership::load(home)?;
    let nats = NatsClient::connect(&membership.connection)?;
    let (head, last, mut feed) =
        (snapshot::latest(&nats, membership.fleet), nats.last_position()?, nats.log(1));
    let mut state = Dispatcher::found(&feed.expect(1, TIMEOUT)?)?;
    membership.check(&state.governance)?;
    let (mut audit, mut digests) = (Audit::default(), vec![state.digest]);
    for position in 2..=last {
        state.check_rules()?;
        state.runners.forget_indices();
        match state.apply(&feed.expect(position, TIMEOUT)?) {
            Ok(applied) => audit.check(&state, &applied, &digests),
            Err(error) => *audit.rejected.entry(error.code).or_default() += 1,
        }
        digests.push(state.digest);
        match head
            .as_ref()
            .filter(|(_, head)| head.position == position)
            .filter(|(signer, _)| state.governance.admitted.contains(signer))
        {
            Some((_, head)) if head.digest == Digest::of(snapshot::encode(&state)) => {
                audit.snapshot = Some(position)
            }
            Some((signer, _)) => audit.fault(format!(
                "the snapshot that {signer} signed is not the state at entry {position}"
            )),
            None => {}
        }
    }
    for (runner, position) in audit.differences.clone() {
        if state.governance.admitted.contains(&runner) {
            audit.fault(format!("the replica of {runner} differed at entry {position}"));
        }
    }
    audit.tasks_unsettled =
        state.tasks.values().filter(|task| task.settlement.is_none()).count() as u64;
    if audit.tasks_settled + audit.tasks_unsettled != audit.tasks_accepted {
        audit.fault("a task was settled twice, or dropped before it was settled".to_owned());
    }
    Ok(Audit {
        entries: last,
        height: state.height,
        minted: state.governance.minted,
        burned: state.bank.burned,
        ..audit
    })
}

impl Audit {
    fn check(
        &mut self,
        state: &Dispatcher,
        AppliedTransaction { signer, action, events }: &AppliedTransaction,
        digests: &[Digest],
    ) {
        let count = |kind: fn(&DispatcherEvent) -> bool| {
            events.iter().filter(|event| kind(event)).count() as u64
        };
        self.selections += count(|event| matches!(event, DispatcherEvent::Selected { .. }));
        self.tasks_settled += count(|event| matches!(event, DispatcherEvent::Settled { .. }));
        self.tasks_accepted += u64::from(matches!(action, Action::Submit(_)));
        let moves_money =
            !events.is_empty() || matches!(action, Action::Submit(_) | Action::Transfer { .. });
        if moves_money && !state.is_balanced() {
            self.fault(format!("the balances do not add up after entry {}", state.position));
        }
        if let Action::Heartbeat { position, digest } = action {
            match position.checked_sub(1).and_then(|index| digests.get(index as usize))
                == Some(digest)
            {
                true => *self.agreements.entry(*signer).or_default() += 1,
                false => _ = self.differences.entry(*signer).or_insert(*position),
            }
        }
    }

    fn fault(&mut self, fault: String) {
        self.faults.extend((self.faults.len() < MAX_FAULTS).then_some(fault));
    }
}
