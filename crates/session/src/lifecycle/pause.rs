//! Freezes a session's commands, for a pause or while a client takes a snapshot.

use pinfold_model::Result;
use serde_json::Value;

use super::{EndReason, Lifecycle, SandboxState};
use crate::driver::{Completion, Driver, OperationId};

/// A pause or a resume that the driver is still carrying out.
pub(super) struct PendingPause {
    operation: OperationId,
    paused: bool,
    /// For a pause that a timer asked for: why the session ends if it cannot be paused.
    on_failure: Option<EndReason>,
}

impl<D: Driver> Lifecycle<D> {
    pub(crate) fn is_paused(&self) -> bool {
        self.state == SandboxState::Paused
    }

    /// Whether its commands stand still, for a pause or for a snapshot.
    pub(crate) fn is_frozen(&self) -> bool {
        self.clock.is_frozen()
    }

    pub(crate) fn set_paused(&mut self, paused: bool) -> Completion {
        if self.is_ending() || paused == self.is_paused() {
            return Completion::OK;
        }
        if let Some(pending) = &self.pending_pause {
            return Completion::Pending(pending.operation);
        }
        let completion = self.driver.set_frozen(paused || self.is_held_for_snapshot);
        match completion {
            Completion::Done(Ok(())) => self.note_paused(paused),
            // Some commands may have been frozen before the failure.
            Completion::Done(Err(_)) => drop(self.driver.set_frozen(self.clock.is_frozen())),
            Completion::Pending(operation) => {
                self.pending_pause = Some(PendingPause { operation, paused, on_failure: None });
            }
        }
        completion
    }

    /// Where the commands cannot be frozen, a snapshot reads the files as they change.
    pub(crate) fn set_held_for_snapshot(&mut self, is_held: bool) {
        self.is_held_for_snapshot = is_held;
        self.apply_freeze();
    }

    /// Says whether the session is paused or is being paused. If that fails later, it ends for `reason`.
    pub(super) fn pause_or_end(&mut self, reason: &EndReason) -> bool {
        let completion = self.set_paused(true);
        if let Some(pending) = &mut self.pending_pause {
            pending.on_failure = Some(reason.clone());
        }
        !matches!(completion, Completion::Done(Err(_)))
    }

    pub(super) fn on_pause_completed(&mut self, operation: OperationId, result: &Result<Value>) {
        let Some(pending) = self.pending_pause.take_if(|pending| pending.operation == operation)
        else {
            return;
        };
        match (result, pending.on_failure) {
            (Ok(_), _) if !self.is_ending() => self.note_paused(pending.paused),
            // The session began to stop meanwhile, and frozen processes would not take their signals.
            (Ok(_), _) if pending.paused => drop(self.driver.set_frozen(false)),
            (Err(_), Some(reason)) => self.kill(reason),
            _ => {}
        }
    }

    /// Freezes or thaws the commands, if the state no longer agrees with them.
    pub(super) fn apply_freeze(&mut self) {
        let frozen = self.should_be_frozen();
        if frozen != self.clock.is_frozen() {
            self.clock.set_frozen(frozen);
            self.driver.set_frozen(frozen);
        }
    }

    fn note_paused(&mut self, paused: bool) {
        tracing::info!(paused, "the session was paused or resumed");
        self.state = if paused { SandboxState::Paused } else { SandboxState::Running };
        self.clock.set_frozen(self.should_be_frozen());
        self.note_activity();
    }

    // guard: pause-stops-the-clock
    fn should_be_frozen(&self) -> bool {
        self.is_paused() || self.is_held_for_snapshot && !self.is_ending()
    }
}
