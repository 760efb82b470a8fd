//! The transactions that take a task from its submission to its results, and the selection of its runners.

use pinfold_model::{AccessMode, Error, Result, code, is_signed};

use super::billing::FeeRates;
use super::{
    AcceptedResult, Attempt, AttemptState, Dispatcher, DispatcherEvent, Requirements, RetryAdvice,
    RunnerSet, Selection, SelectionSeed, SkipReason, StopRequest, Task, TaskResult, TaskSpec,
    VolumeRoot, rejected, task_not_found,
};
use crate::Address;

/// After this many skips, the task itself is taken to be at fault.
const MAX_SKIPS: usize = 8;
/// After this many runners have died with it, the task is taken to be what kills them.
const MAX_LOSSES: usize = 3;
/// How many waiting tasks are tried when a runner frees some room. All are tried at each block.
const TASKS_RETRIED_ON_RELEASE: usize = 16;
/// The time for a grace period and a final sync, once a task must stop.
const TEARDOWN_MS: u64 = 60_000;

/// The result of trying to give a task one more runner.
enum AssignmentStep {
    Assigned,
    MustWait,
    NoneNeeded,
}

impl Dispatcher {
    /// Accepts a task, and locks the most that it could cost.
    pub(super) fn submit(&mut self, submitter: Address, spec: &TaskSpec) -> Result<()> {
        spec.check()?;
        let size = spec.size(&self.governance)?;
        if self.tasks.contains_key(&spec.id) {
            return Err(rejected("a task has that id already", "use another"));
        }
        let is_base_image = self.governance.registry.has_image(spec.image);
        let fee_rates = FeeRates::new(&self.governance.params, is_base_image);
        let task = Task {
            submitter,
            spec: spec.clone(),
            size,
            fee_rates,
            is_base_image,
            position: self.position,
            timeout_block: self.height + spec.timeout_blocks,
            locked: fee_rates.max_fee(&size).total().saturating_mul(spec.num_runners),
            attempts: Vec::new(),
            attempts_made: 0,
            stranded_at: None,
            stop: None,
            settles_at: None,
            settlement: None,
        };
        let needed = spec.num_runners;
        let capable = self.runners.count_capable(&task.requirements()) as u64;
        if capable < needed {
            let cause = format!("the task needs {needed}, and {capable} could take it");
            return Err(no_capable_runners(&cause));
        }
        self.accounts.debit(submitter, task.locked)?;
        self.open_tasks.insert(task.position, spec.id.clone());
        self.tasks.insert(spec.id.clone(), task);
        self.assign_or_close(&spec.id);
        Ok(())
    }

    /// Takes a task back from a runner that will not run it.
    pub(super) fn skip(
        &mut self,
        runner: Address,
        id: &str,
        attempt: u64,
        retry: RetryAdvice,
        reason: &SkipReason,
    ) -> Result<()> {
        self.task_assigned_to(runner, id, attempt)?;
        if retry == RetryAdvice::Never {
            self.request_stop(id, reason.public_error());
        }
        let state = match retry {
            RetryAdvice::Later => AttemptState::Full,
            RetryAdvice::Elsewhere | RetryAdvice::Never => AttemptState::Skipped(reason.clone()),
        };
        self.end_attempt(id, attempt, state);
        Ok(())
    }

    /// Records a volume's new Merkle root, if the attempt is still allowed to write that volume.
    pub(super) fn commit_volume(
        &mut self,
        runner: Address,
        id: &str,
        attempt: u64,
        volume: &str,
        root: &str,
    ) -> Result<()> {
        let task = self.task_assigned_to(runner, id, attempt)?;
        let grant =
            task.spec.volume_attachments.iter().find(|grant| {
                grant.volume_name == volume && grant.access_mode != AccessMode::ReadOnly
            });
        let Some(grant) = grant.filter(|_| root.len() == 64) else {
            let message = "the task may not write that volume";
            return Err(Error::new(code::CAPABILITY_INVALID, message, "attach it"));
        };
        let key = format!("{}/{}", task.submitter, grant.volume_id);
        let root = VolumeRoot { root: root.to_owned(), task: id.to_owned(), height: self.height };
        self.roots.insert(key, root);
        Ok(())
    }

    pub(super) fn accept_result(
        &mut self,
        runner: Address,
        id: &str,
        attempt: u64,
        result: &TaskResult,
    ) -> Result<()> {
        let spec = &self.task_assigned_to(runner, id, attempt)?.spec;
        let attestation = &result.attestation;
        if attestation.task_id != id || attestation.runner_address != runner.to_string() {
            return Err(rejected(
                "the attestation is of another task or runner",
                "send this one's",
            ));
        }
        if result.returned_bytes > spec.result_schema.max_return_bytes {
            return Err(rejected("the result is longer than its schema allows", "cut it"));
        }
        let tee_key = self.verified_tee_key(runner, result);
        if tee_key.is_none() && (spec.tee_required || attestation.tee_signature.is_some()) {
            let message = "the result is not signed by the runner's admitted TEE key";
            return Err(rejected(message, "check `tee_signer`"));
        }
        let accepted = AcceptedResult { result: result.clone(), tee_key, bond: None };
        self.end_attempt(id, attempt, AttemptState::Done(Box::new(accepted)));
        Ok(())
    }

    pub(super) fn cancel(&mut self, signer: Address, id: &str, kill: bool) -> Result<()> {
        self.tasks.get(id).filter(|task| task.submitter == signer).ok_or_else(task_not_found)?;
        let error = Error::new(code::CANCELLED, "the task was cancelled", "submit it again");
        self.request_stop(id, error);
        if let Some(stop) = self.tasks.get_mut(id).and_then(|task| task.stop.as_mut()) {
            stop.kill |= kill;
        }
        self.assign_or_close(id);
        Ok(())
    }

    /// Marks a runner's attempts as lost, which gives their tasks to other runners.
    pub(super) fn reassign_tasks_of(&mut self, runner: Address) {
        let Some(record) = self.runners.get(runner) else { return };
        for id in record.tasks.clone() {
            self.mark_attempts_lost(&id, |attempt| attempt.runner == runner);
        }
    }

    /// Enforces deadlines and retries waiting tasks, in the order of submission. It runs at each block.
    pub(super) fn review_open_tasks(&mut self) {
        let params = self.governance.params;
        let teardown_blocks = params.dead_after_blocks + params.blocks_in(TEARDOWN_MS);
        for id in self.open_tasks.clone().into_values() {
            let Some(task) = self.tasks.get_mut(&id) else { continue };
            // A runner that was full may be asked again.
            task.attempts.retain(|attempt| !matches!(attempt.state, AttemptState::Full));
            if task.stop.as_ref().is_some_and(|stop| self.height > stop.since + teardown_blocks) {
                self.mark_attempts_lost(&id, |_| true);
            } else if self.height > task.timeout_block {
                let message =
                    format!("the task was not done within {} blocks", task.spec.timeout_blocks);
                let hint = "raise --timeout-blocks, or add runners";
                self.request_stop(&id, Error::new(code::TIMED_OUT, message, hint));
            }
            self.assign_or_close(&id);
        }
    }

    /// The task, if this runner's attempt at it is still running. A runner that was declared lost therefore
    /// cannot commit a volume or be paid.
    fn task_assigned_to(&self, runner: Address, id: &str, number: u64) -> Result<&Task> {
        let is_this_attempt =
            |attempt: &Attempt| attempt.number == number && attempt.runner == runner;
        // guard: fleet-ignores-a-lost-attempt
        let task = self.tasks.get(id).filter(|task| task.running().any(is_this_attempt));
        task.ok_or_else(|| {
            let message = "the task is no longer this runner's";
            Error::new(code::CAPABILITY_INVALID, message, "see `pinfold fleet status`")
        })
    }

    /// The runner's admitted TEE key, if that key signed `result`.
    fn verified_tee_key(&self, runner: Address, result: &TaskResult) -> Option<Address> {
        let key = *self.governance.tee_keys.get(&runner)?;
        let signature = result.attestation.tee_signature.as_ref()?;
        let text = result.attested_text(self.governance.fleet);
        // guard: fleet-verifies-a-tee-signature
        let is_valid = is_signed(&key.to_string(), &text, signature);
        is_valid.then_some(key)
    }

    fn mark_attempts_lost(&mut self, id: &str, is_lost: impl Fn(&Attempt) -> bool) {
        let Some(task) = self.tasks.get(id) else { return };
        let lost = task.running().filter(|attempt| is_lost(attempt));
        let numbers: Vec<_> = lost.map(|attempt| attempt.number).collect();
        for number in numbers {
            self.events.push(DispatcherEvent::Lost { task: id.to_owned(), attempt: number });
            self.end_attempt(id, number, AttemptState::Lost);
        }
    }

    /// Ends an attempt, and offers the room that it frees to the tasks at the head of the queue.
    fn end_attempt(&mut self, id: &str, number: u64, state: AttemptState) {
        let Some(task) = self.tasks.get_mut(id) else { return };
        let Some(attempt) = task.attempts.iter_mut().find(|attempt| attempt.number == number)
        else {
            return;
        };
        attempt.state = state;
        self.runners.update(attempt.runner, |runner| runner.release(id, &task.size));
        self.assign_or_close(id);
        let queue_head: Vec<_> =
            self.waiting_tasks.values().take(TASKS_RETRIED_ON_RELEASE).cloned().collect();
        for waiting_id in queue_head {
            self.assign_or_close(&waiting_id);
        }
    }

    /// Tells an open task's runners to stop. If it is stopping already, the first reason is kept.
    fn request_stop(&mut self, id: &str, error: Error) {
        if let Some(task) = self.tasks.get_mut(id).filter(|task| task.settles_at.is_none()) {
            task.stop.get_or_insert(StopRequest { error, since: self.height, kill: false });
        }
    }

    /// Selects the runners that a task lacks. If it needs no more and none is running, it is closed.
    fn assign_or_close(&mut self, id: &str) {
        let must_wait = loop {
            match self.assign_one_runner(id) {
                Ok(AssignmentStep::Assigned) => {}
                Ok(AssignmentStep::MustWait) => break true,
                Ok(AssignmentStep::NoneNeeded) => break false,
                Err(error) => self.request_stop(id, error),
            }
        };
        let Some(task) = self.tasks.get(id).filter(|task| task.settles_at.is_none()) else {
            return;
        };
        if must_wait {
            self.waiting_tasks.insert(task.position, id.to_owned());
            return;
        }
        self.waiting_tasks.remove(&task.position);
        if task.running().count() == 0 {
            self.open_tasks.remove(&task.position);
            self.close(id);
        }
    }

    /// An error means that the task can never get the runners that it needs.
    fn assign_one_runner(&mut self, id: &str) -> Result<AssignmentStep> {
        let Some(task) = self.tasks.get_mut(id).filter(|task| task.needs_another_runner()) else {
            return Ok(AssignmentStep::NoneNeeded);
        };
        let losses =
            task.attempts.iter().filter(|attempt| matches!(attempt.state, AttemptState::Lost));
        if losses.count() >= MAX_LOSSES {
            let message = format!("{MAX_LOSSES} runners died with the task");
            return Err(Error::new(code::JOB_LOST, message, "see their logs"));
        }

        let seed = SelectionSeed {
            seed: self.seed,
            blocks_since_seed: self.height - self.seed_height,
            task: id,
        };
        let selection = if task.skip_reasons().count() >= MAX_SKIPS {
            Selection::Nobody
        } else {
            select_runner(&mut self.runners, task, seed)
        };
        let stranded_at = task.stranded_at.take().unwrap_or(self.height);
        match selection {
            Selection::Runner(runner) => {
                task.attempts_made += 1;
                let number = task.attempts_made;
                self.runners.update(runner, |record| {
                    record.allocate(id, &task.size);
                    let seal_key = record.profile.seal_key;
                    task.attempts.push(Attempt {
                        number,
                        runner,
                        seal_key,
                        state: AttemptState::Running,
                    });
                });
                let task = id.to_owned();
                self.events.push(DispatcherEvent::Selected { task, attempt: number, runner });
                Ok(AssignmentStep::Assigned)
            }
            Selection::Busy => Ok(AssignmentStep::MustWait),
            Selection::Nobody => {
                if let Some(reason) = task.skip_reasons().last() {
                    return Err(reason.public_error());
                }
                // Runners that have died may only be restarting, so the task waits a while for them.
                if self.height - stranded_at >= 4 * self.governance.params.dead_after_blocks {
                    return Err(no_capable_runners("those that could take the task have gone"));
                }
                task.stranded_at = Some(stranded_at);
                Ok(AssignmentStep::MustWait)
            }
        }
    }
}

/// For a base image, a runner that has the image cached is preferred.
fn select_runner(runners: &mut RunnerSet, task: &Task, seed: SelectionSeed) -> Selection {
    let requirements = task.requirements();
    let eligibility = |runner| task.eligibility_of(runner);
    if task.is_base_image {
        let with_image =
            Requirements { cached_image: Some(task.spec.image), ..requirements.clone() };
        if let Selection::Runner(runner) = runners.select(&with_image, seed, &eligibility) {
            return Selection::Runner(runner);
        }
    }
    runners.select(&requirements, seed, &eligibility)
}

fn no_capable_runners(cause: &str) -> Error {
    let hint = "ask for less, or add runners; `pinfold fleet status` lists them";
    Error::new(code::NO_CAPABLE_RUNNERS, format!("NO_CAPABLE_RUNNERS: {cause}"), hint)
}
