//! A session that belongs to the process that started it.

use std::sync::Arc;
use std::time::Duration;

use pinfold_model::units::format_millis;
use pinfold_model::{Error, Exec, Outcome, Result, code};

use super::Tethered;
use crate::{Admission, Attachment, Engine, Session, SessionSpec, SessionStart, new_id};

/// Nobody else can find it, and it ends when this is dropped or its process dies. Its commands wait
/// for the reader of their output.
pub struct OwnSession<'a> {
    engine: &'a Engine,
    sandbox: Tethered,
    /// `None` once it has been settled.
    admission: Option<Admission>,
}

impl Engine {
    /// As [`Engine::start_session`], for a session that must not outlive its caller.
    pub fn start_own_session(
        &self,
        spec: &SessionSpec,
        attachment: Attachment,
    ) -> Result<OwnSession<'_>> {
        if spec.job.idempotency_key.is_some() {
            let message = "a session that ends with its process cannot be found again by a key";
            return Err(Error::new(code::INVALID_JOB, message, "leave out the idempotency key"));
        }
        let admission = self.admit_session(&new_id(), spec)?;
        let keeping =
            SessionStart { idle_timeout: admission.spec.idle_timeout, ..SessionStart::default() };
        let sandbox =
            self.launch_by(&admission, attachment, |provider, request, attachment, ended| {
                self.furnish(provider, request, keeping, attachment, ended)
            })?;
        let own = OwnSession { engine: self, sandbox, admission: Some(admission) };
        if let Some(command) = &spec.job.command {
            own.sandbox.0.start(&Exec::new(command))?;
        }
        Ok(own)
    }
}

impl OwnSession<'_> {
    pub fn session(&self) -> Arc<dyn Session> {
        self.sandbox.0.clone()
    }

    /// Why it should now be ended, if it should, given how long its owner has left it `unused`. A
    /// provider may take the tether itself for use, and leaves the bill of an ended one open.
    pub fn lapse(&self, unused: Duration) -> Option<Error> {
        let session = &self.sandbox.0;
        let info = session.info().ok()?;
        if let Some(outcome) = info.outcome {
            let stopped = || Error::new(code::SESSION_ENDED, "it was stopped", "start another");
            return Some(outcome.error.unwrap_or_else(stopped));
        }
        let limit = info.idle_timeout_ms.filter(|limit| unused >= Duration::from_millis(*limit))?;
        session.commands().ok()?.iter().all(|command| command.status.is_some()).then(|| {
            let message = format!("the session was idle for {}", format_millis(limit));
            Error::new(code::TIMED_OUT, message, "raise --idle-timeout")
        })
    }

    /// Stops it at once, settles its bill and removes it.
    pub fn end(mut self) -> Result<Outcome> {
        self.settle()
    }

    fn settle(&mut self) -> Result<Outcome> {
        let admission = self.admission.take();
        let outcome = self.sandbox.0.stop(true)?;
        // One whose supervisor was killed has no cost, and is left for a recovery to charge.
        admission
            .filter(|admission| outcome.cost.is_some() || admission.reserved_usd() == 0)
            .map_or(Ok(()), |admission| {
                admission.reservation.settle(&outcome, &self.engine.signer)
            })?;
        Ok(outcome)
    }
}

impl Drop for OwnSession<'_> {
    fn drop(&mut self) {
        if self.admission.is_some() {
            let _ = self.settle();
        }
    }
}
