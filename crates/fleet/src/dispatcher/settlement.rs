//! Disputes, and the one moment at which a task's money moves.

use pinfold_model::Result;

use super::runners::FULL_REPUTATION;
use super::{AttemptState, Dispatcher, DispatcherEvent, Settlement, rejected, task_not_found};
use crate::Address;

const DISPUTE_PENALTY: u64 = 20;
const LEAST_REPUTATION: u64 = 10;
/// How long a settled task can still be looked up.
const KEPT_BLOCKS: u64 = 300;

impl Dispatcher {
    pub(super) fn dispute(&mut self, signer: Address, id: &str, attempt: u64) -> Result<()> {
        let task = self
            .tasks
            .get_mut(id)
            .filter(|task| task.submitter == signer)
            .ok_or_else(task_not_found)?;
        if task.settlement.is_some() {
            return Err(rejected(
                "the task has settled, so its dispute window is closed",
                "nothing can be done",
            ));
        }
        let attempt = task
            .attempts
            .iter_mut()
            .find(|own| own.number == attempt)
            .ok_or_else(task_not_found)?;
        let done = match &mut attempt.state {
            AttemptState::Done(done) if done.bond.is_none() => done,
            _ => {
                return Err(rejected(
                    "that attempt has no result, or is disputed already",
                    "see `pinfold fleet status TASK`",
                ));
            }
        };
        let bond = self.governance.params.dispute_bond;
        self.bank.debit(signer, bond)?;
        // A TEE's word stands, unless governance has since withdrawn its key.
        let stands = done
            .tee_key
            .is_none_or(|key| self.governance.tee_keys.get(&attempt.runner) != Some(&key));
        self.events.push(DispatcherEvent::Disputed {
            task: id.to_owned(),
            attempt: attempt.number,
            stands,
        });
        if !stands {
            self.bank.burned += bond;
            return Ok(());
        }
        done.bond = Some(bond);
        self.runners.note(attempt.runner, |runner| {
            runner.disputes += 1;
            if runner.disputes > 1 {
                runner.tasks_failed += 1;
                runner.reputation =
                    runner.reputation.saturating_sub(DISPUTE_PENALTY).max(LEAST_REPUTATION);
            }
        });
        Ok(())
    }

    /// With no result there is nothing to dispute, and so nothing to wait for.
    pub(super) fn close(&mut self, id: &str) {
        let Some(task) = self.tasks.get_mut(id) else { return };
        let window =
            task.results().next().map_or(0, |_| self.governance.params.dispute_window_blocks);
        self.schedule.insert((*task.settles_at.insert(self.height + window), id.to_owned()));
        self.run_schedule();
    }

    /// A task comes up twice: to be settled, and to be forgotten.
    pub(super) fn run_schedule(&mut self) {
        while self.schedule.first().is_some_and(|(height, _)| *height <= self.height) {
            let Some((_, id)) = self.schedule.pop_first() else { break };
            match self.tasks.get(&id).is_some_and(|task| task.settlement.is_none()) {
                true => self.settle(id),
                false => _ = self.tasks.remove(&id),
            }
        }
    }

    fn settle(&mut self, id: String) {
        let Some(task) = self.tasks.get_mut(&id) else { return };
        let mut settlement = Settlement { refunded: task.locked, ..Settlement::default() };
        for (attempt, done) in task.results() {
            let fee = task.fee(done);
            let burned = task.fee_rates.burn(fee);
            self.bank.credit(attempt.runner, fee.total() - burned);
            self.bank.credit(task.submitter, done.bond.unwrap_or(0));
            settlement.paid += fee.total() - burned;
            settlement.burned += burned;
            settlement.refunded -= fee.total();
            self.runners.note(attempt.runner, |runner| {
                runner.tasks_completed += 1;
                runner.reputation =
                    FULL_REPUTATION.min(runner.reputation + u64::from(done.bond.is_none()));
            });
        }
        self.bank.credit(task.submitter, settlement.refunded);
        self.bank.burned += settlement.burned;
        task.settlement = Some(settlement);
        self.schedule.insert((self.height + KEPT_BLOCKS, id.clone()));
        self.events.push(DispatcherEvent::Settled { task: id, settlement });
    }
}
