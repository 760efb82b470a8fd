//! A task's way from its submission to its results.

use pinfold_model::{AccessMode, Error, Result, code, is_signed};

use super::billing::FeeRates;
use super::{
    AcceptedResult, Attempt, AttemptState, Dispatcher, DispatcherEvent, Requirements, RetryAdvice,
    Selection, SelectionSeed, SkipReason, StopRequest, Task, TaskResult, TaskSpec, VolumeRoot,
    rejected, task_not_found,
};
use crate::Address;

/// After this many of either, the fault is taken to be the task's.
const MAX_SKIPS: usize = 8;
const MAX_LOSSES: usize = 3;
/// How many waiting tasks are tried when a runner frees some room. All are tried at each block.
const QUEUE_HEAD: usize = 16;
/// For a grace period and a final sync, once a task must stop.
const TEARDOWN_MS: u64 = 60_000;

impl Dispatcher {
    pub(super) fn submit(&mut self, submitter: Address, spec: &TaskSpec) -> Result<()> {
        let size = spec.check().and_then(|()| spec.size(&self.governance))?;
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
            locked: fee_rates.most(&size).total().saturating_mul(spec.num_runners),
            attempts: Vec::new(),
            attempts_made: 0,
            stranded_at: None,
            stop: None,
            settles_at: None,
            settlement: None,
        };
        let capable = self.runners.capable(&task.needs());
        if (capable as u64) < spec.num_runners {
            return Err(no_capable_runners(&format!(
                "the task needs {}, and {capable} could take it",
                spec.num_runners
            )));
        }
        self.bank.debit(submitter, task.locked)?;
        self.open.insert(task.position, spec.id.clone());
        self.tasks.insert(spec.id.clone(), task);
        self.advance(&spec.id);
        Ok(())
    }

    pub(super) fn skip(
        &mut self,
        runner: Address,
        (id, attempt): (&str, u64),
        retry: RetryAdvice,
        reason: &SkipReason,
    ) -> Result<()> {
        self.held_by(runner, id, attempt)?;
        if retry == RetryAdvice::Never {
            self.end(id, reason.public_error());
        }
        let fate = if retry == RetryAdvice::Later {
            AttemptState::Full
        } else {
            AttemptState::Skipped(reason.clone())
        };
        self.conclude(id, attempt, fate);
        Ok(())
    }

    pub(super) fn commit(
        &mut self,
        runner: Address,
        (id, attempt): (&str, u64),
        volume: &str,
        root: &str,
    ) -> Result<()> {
        let task = self.held_by(runner, id, attempt)?;
        let mut writable = task
            .spec
            .volume_attachments
            .iter()
            .filter(|own| own.access_mode != AccessMode::ReadOnly);
        let terms = writable.find(|own| own.volume_name == volume).filter(|_| root.len() == 64);
        let terms = terms.ok_or_else(|| {
            Error::new(code::CAPABILITY_INVALID, "the task may not write that volume", "attach it")
        })?;
        let name = format!("{}/{}", task.submitter, terms.volume_id);
        self.roots.insert(
            name,
            VolumeRoot { root: root.to_owned(), task: id.to_owned(), height: self.height },
        );
        Ok(())
    }

    pub(super) fn accept(
        &mut self,
        runner: Address,
        (id, attempt): (&str, u64),
        result: &TaskResult,
    ) -> Result<()> {
        let (spec, used) = (&self.held_by(runner, id, attempt)?.spec, &result.attestation);
        if (&*used.task_id, &used.runner_address) != (id, &runner.to_string()) {
            return Err(rejected(
                "the attestation is of another task or runner",
                "send this one's",
            ));
        }
        if result.returned_bytes > spec.result_schema.max_return_bytes {
            return Err(rejected("the result is longer than its schema allows", "cut it"));
        }
        let signer = self.governance.tee_keys.get(&runner).zip(used.tee_signature.as_ref());
        let text = result.attested_text(self.governance.fleet);
        let tee_key = signer
            .filter(|(key, signature)| is_signed(&key.to_string(), &text, signature))
            .map(|(key, _)| *key);
        if tee_key.is_none() && (spec.tee_required || used.tee_signature.is_some()) {
            return Err(rejected(
                "the result is not signed by the runner's admitted TEE key",
                "check `tee_signer`",
            ));
        }
        self.conclude(
            id,
            attempt,
            AttemptState::Done(Box::new(AcceptedResult {
                result: result.clone(),
                tee_key,
                bond: None,
            })),
        );
        Ok(())
    }

    pub(super) fn cancel(&mut self, signer: Address, id: &str, kill: bool) -> Result<()> {
        self.tasks.get(id).filter(|task| task.submitter == signer).ok_or_else(task_not_found)?;
        self.end(id, Error::new(code::CANCELLED, "the task was cancelled", "submit it again"));
        self.tasks
            .get_mut(id)
            .and_then(|task| task.stop.as_mut())
            .into_iter()
            .for_each(|own| own.kill |= kill);
        self.advance(id);
        Ok(())
    }

    /// Gives each of its tasks to another.
    pub(super) fn lose_runner(&mut self, runner: Address) {
        for id in self.runners.get(runner).map(|own| own.tasks.clone()).unwrap_or_default() {
            self.lose(&id, |attempt| attempt.runner == runner);
        }
    }

    /// At each block, in the order of submission.
    pub(super) fn review_tasks(&mut self) {
        let params = self.governance.params;
        let teardown = params.dead_after_blocks + params.blocks_in(TEARDOWN_MS);
        for id in Vec::from_iter(self.open.values().cloned()) {
            let Some(task) = self.tasks.get_mut(&id) else { continue };
            task.attempts.retain(|attempt| !matches!(attempt.state, AttemptState::Full));
            if task.stop.as_ref().is_some_and(|stop| self.height > stop.since + teardown) {
                self.lose(&id, |_| true);
            } else if self.height > task.timeout_block {
                let message =
                    format!("the task was not done within {} blocks", task.spec.timeout_blocks);
                self.end(
                    &id,
                    Error::new(code::TIMED_OUT, message, "raise --timeout-blocks, or add runners"),
                );
            }
            self.advance(&id);
        }
    }

    /// A late runner has no attempt that is still running, and so no say and no capability.
    fn held_by(&self, runner: Address, id: &str, attempt: u64) -> Result<&Task> {
        let holds =
            |task: &&Task| task.running().any(|own| (own.number, own.runner) == (attempt, runner));
        self.tasks.get(id).filter(holds).ok_or_else(|| {
            Error::new(
                code::CAPABILITY_INVALID,
                "the task is no longer this runner's",
                "see `pinfold fleet status`",
            )
        })
    }

    fn lose(&mut self, id: &str, is_lost: impl Fn(&Attempt) -> bool) {
        let running = self.tasks.get(id).into_iter().flat_map(Task::running);
        for number in
            Vec::from_iter(running.filter(|attempt| is_lost(attempt)).map(|attempt| attempt.number))
        {
            self.events.push(DispatcherEvent::Lost { task: id.to_owned(), attempt: number });
            self.conclude(id, number, AttemptState::Lost);
        }
    }

    fn conclude(&mut self, id: &str, number: u64, fate: AttemptState) {
        let Some(task) = self.tasks.get_mut(id) else { return };
        let Some(attempt) = task.attempts.iter_mut().find(|own| own.number == number) else {
            return;
        };
        attempt.state = fate;
        self.runners.note(attempt.runner, |runner| runner.release(id, &task.size));
        self.advance(id);
        for next in Vec::from_iter(self.waiting.values().take(QUEUE_HEAD).cloned()) {
            self.advance(&next);
        }
    }

    /// The first reason stands.
    fn end(&mut self, id: &str, error: Error) {
        if let Some(task) = self.tasks.get_mut(id).filter(|task| task.settles_at.is_none()) {
            task.stop.get_or_insert(StopRequest { error, since: self.height, kill: false });
        }
    }

    /// Selects the runners that it lacks, or closes it.
    fn advance(&mut self, id: &str) {
        let waits = loop {
            match self.fill_one(id) {
                Ok(Filled::One) => {}
                Ok(filled) => break filled == Filled::NotYet,
                Err(error) => self.end(id, error),
            }
        };
        let Some(task) = self.tasks.get(id).filter(|task| task.settles_at.is_none()) else {
            return;
        };
        if waits {
            self.waiting.insert(task.position, id.to_owned());
            return;
        }
        self.waiting.remove(&task.position);
        if task.running().count() == 0 {
            self.open.remove(&task.position);
            self.close(id);
        }
    }

    fn fill_one(&mut self, id: &str) -> Result<Filled> {
        let wants_more = |task: &&mut Task| {
            task.stop.is_none()
                && ((task.running().count() + task.results().count()) as u64)
                    < task.spec.num_runners
        };
        let Some(task) = self.tasks.get_mut(id).filter(wants_more) else { return Ok(Filled::All) };
        let skips = task.attempts.iter().filter_map(|attempt| match &attempt.state {
            AttemptState::Skipped(reason) => Some(reason.public_error()),
            _ => None,
        });
        let mut skips = Vec::from_iter(skips);
        if task
            .attempts
            .iter()
            .filter(|attempt| matches!(attempt.state, AttemptState::Lost))
            .count()
            >= MAX_LOSSES
        {
            let message = format!("{MAX_LOSSES} runners died with the task");
            return Err(Error::new(code::JOB_LOST, message, "see their logs"));
        }

        let draw = SelectionSeed {
            seed: self.seed,
            blocks_since_seed: self.height - self.seed_height,
            task: id,
        };
        let (needs, eligible) = (task.needs(), |runner| task.eligible(runner));
        let cached = task
            .is_base_image
            .then(|| Requirements { cached_image: Some(task.spec.image), ..needs.clone() });
        let selection = match cached.map(|needs| self.runners.select(&needs, draw, &eligible)) {
            _ if skips.len() >= MAX_SKIPS => Selection::Nobody,
            Some(Selection::Runner(runner)) => Selection::Runner(runner),
            _ => self.runners.select(&needs, draw, &eligible),
        };
        let stranded_at = task.stranded_at.take().unwrap_or(self.height);
        match (selection, skips.pop()) {
            (Selection::Runner(runner), _) => {
                task.attempts_made += 1;
                let number = task.attempts_made;
                self.runners.note(runner, |own| {
                    own.take(id, &task.size);
                    task.attempts.push(Attempt {
                        number,
                        runner,
                        seal_key: own.profile.seal_key,
                        state: AttemptState::Running,
                    });
                });
                self.events.push(DispatcherEvent::Selected {
                    task: id.to_owned(),
                    attempt: number,
                    runner,
                });
                Ok(Filled::One)
            }
            (Selection::Busy, _) => Ok(Filled::NotYet),
            (Selection::Nobody, Some(error)) => Err(error),
            // Those that have died may only be restarting.
            (Selection::Nobody, None)
                if self.height - stranded_at < 4 * self.governance.params.dead_after_blocks =>
            {
                task.stranded_at = Some(stranded_at);
                Ok(Filled::NotYet)
            }
            (Selection::Nobody, None) => {
                Err(no_capable_runners("those that could take the task have gone"))
            }
        }
    }
}

#[derive(PartialEq)]
enum Filled {
    One,
    NotYet,
    All,
}

fn no_capable_runners(cause: &str) -> Error {
    let hint = "ask for less, or add runners; `pinfold fleet status` lists them";
    Error::new(code::NO_CAPABLE_RUNNERS, format!("NO_CAPABLE_RUNNERS: {cause}"), hint)
}
