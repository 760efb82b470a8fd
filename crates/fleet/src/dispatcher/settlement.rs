//! Disputes, and the settlement that pays out a task's locked money once its dispute window has closed.

use pinfold_model::Result;

use super::runners::FULL_REPUTATION;
use super::{AttemptState, Dispatcher, DispatcherEvent, Settlement, rejected, task_not_found};
use crate::Address;

const DISPUTE_PENALTY: u64 = 20;
const MIN_REPUTATION: u64 = 10;
/// How long a settled task can still be looked up.
const SETTLED_TASK_LIFETIME_BLOCKS: u64 = 300;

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
            .find(|candidate| candidate.number == attempt)
            .ok_or_else(task_not_found)?;
        let accepted = match &mut attempt.state {
            AttemptState::Done(accepted) if accepted.bond.is_none() => accepted,
            _ => {
                return Err(rejected(
                    "that attempt has no result, or is disputed already",
                    "see `pinfold fleet status TASK`",
                ));
            }
        };
        let bond = self.governance.params.dispute_bond;
        self.accounts.debit(signer, bond)?;
        // A bill that a TEE signed cannot be disputed, unless governance has since withdrawn that TEE's key.
        let stands = accepted
            .tee_key
            .is_none_or(|key| self.governance.tee_keys.get(&attempt.runner) != Some(&key));
        self.events.push(DispatcherEvent::Disputed {
            task: id.to_owned(),
            attempt: attempt.number,
            stands,
        });
        if !stands {
            self.accounts.burned += bond;
            return Ok(());
        }
        accepted.bond = Some(bond);
        self.runners.update(attempt.runner, |runner| {
            runner.disputes += 1;
            if runner.disputes > 1 {
                runner.tasks_failed += 1;
                runner.reputation =
                    runner.reputation.saturating_sub(DISPUTE_PENALTY).max(MIN_REPUTATION);
            }
        });
        Ok(())
    }

    /// Schedules a task's settlement. One with no result has nothing to dispute, so it settles at once.
    pub(super) fn close(&mut self, id: &str) {
        let Some(task) = self.tasks.get_mut(id) else { return };
        let has_result = task.results().next().is_some();
        let window = if has_result { self.governance.params.dispute_window_blocks } else { 0 };
        let settles_at = self.height + window;
        task.settles_at = Some(settles_at);
        self.schedule.insert((settles_at, id.to_owned()));
        self.run_schedule();
    }

    /// Acts on the tasks that are due. Each is scheduled twice: to be settled, and later to be forgotten.
    pub(super) fn run_schedule(&mut self) {
        while self.schedule.first().is_some_and(|(height, _)| *height <= self.height) {
            let Some((_, id)) = self.schedule.pop_first() else { break };
            if self.tasks.get(&id).is_some_and(|task| task.settlement.is_none()) {
                self.settle(id);
            } else {
                self.tasks.remove(&id);
            }
        }
    }

    fn settle(&mut self, id: String) {
        let Some(task) = self.tasks.get_mut(&id) else { return };
        let mut settlement = Settlement { refunded: task.locked, ..Settlement::default() };
        for (attempt, accepted) in task.results() {
            let fee = task.fee(accepted);
            let burned = task.fee_rates.burn(fee);
            self.accounts.credit(attempt.runner, fee.total() - burned);
            self.accounts.credit(task.submitter, accepted.bond.unwrap_or(0));
            settlement.paid += fee.total() - burned;
            settlement.burned += burned;
            settlement.refunded -= fee.total();
            self.runners.update(attempt.runner, |runner| {
                runner.tasks_completed += 1;
                if accepted.bond.is_none() {
                    runner.reputation = FULL_REPUTATION.min(runner.reputation + 1);
                }
            });
        }
        self.accounts.credit(task.submitter, settlement.refunded);
        // guard: fleet-counts-burned-money
        self.accounts.burned += settlement.burned;
        task.settlement = Some(settlement);
        self.schedule.insert((self.height + SETTLED_TASK_LIFETIME_BLOCKS, id.clone()));
        self.events.push(DispatcherEvent::Settled { task: id, settlement });
    }
}
