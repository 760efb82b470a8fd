//! Sessions that belong to the process that started them, and end with it.

use std::sync::Arc;
use std::time::Duration;

use pinfold_config::DEFAULT_PROVIDER;
use pinfold_model::units::format_millis;
use pinfold_model::{Error, Exec, Job, Limits, Outcome, Result, code};
use pinfold_state::new_id;

use super::{SessionGuard, sessions_of};
use crate::{
    Admission, Attachment, Engine, ImageVetting, NetworkGrant, ProviderRequest, Reservation,
    RunOptions, Session, SessionSpec, SessionStart,
};

/// A session that nobody else can find. It ends when this is dropped or its process dies. Its commands
/// wait for the reader of their output.
pub struct OwnerBoundSession<'a> {
    engine: &'a Engine,
    guard: SessionGuard,
    /// `None` once it has been settled.
    admission: Option<Admission>,
}

impl Engine {
    /// As [`Engine::start_session`], for a session that must not outlive its caller.
    pub fn start_owner_bound_session(
        &self,
        spec: &SessionSpec,
        attachment: Attachment,
    ) -> Result<OwnerBoundSession<'_>> {
        if spec.job.idempotency_key.is_some() {
            let message = "a session that ends with its process cannot be found again by a key";
            return Err(Error::new(code::INVALID_JOB, message, "leave out the idempotency key"));
        }
        if spec.keep {
            let message = "a session that ends with its process cannot be kept";
            return Err(Error::new(code::INVALID_JOB, message, "leave out keep"));
        }
        let admission = self.admit_session(&new_id(), spec)?;
        let start =
            SessionStart { idle_timeout: admission.spec.idle_timeout, ..SessionStart::default() };
        let guard =
            self.launch_by(&admission, attachment, |provider, request, attachment, ended| {
                self.start_and_set_up(provider, request, start, attachment, ended)
            })?;
        let started = OwnerBoundSession { engine: self, guard, admission: Some(admission) };
        if let Some(command) = &spec.job.command {
            started.guard.session.start(&Exec::new(command))?;
        }
        Ok(started)
    }

    /// Starts an owner-bound session on this machine for Pinfold's own work, such as a clone or a
    /// build. No policy applies to it and it costs nothing. The caller must remove it.
    pub fn start_internal_session(
        &self,
        job: &Job,
        limits: Limits,
        options: &RunOptions,
    ) -> Result<Box<dyn Session>> {
        let network = NetworkGrant::decide(job, options, &self.settings, &self.secrets)?;
        let request = ProviderRequest {
            id: &new_id(),
            job,
            limits,
            network: NetworkGrant { keep_git_local: false, ..network },
            ports: Default::default(),
            volumes: Vec::new(),
            options,
            runner_address: &self.address,
            vetting: ImageVetting::default(),
            reservation: &Reservation::default(),
        };
        let sessions = sessions_of(&**self.route(DEFAULT_PROVIDER)?)?;
        sessions.start(
            &request,
            SessionStart { owner_bound: true, ..SessionStart::default() },
            &|_| {},
        )
    }
}

impl OwnerBoundSession<'_> {
    pub fn session(&self) -> Arc<dyn Session> {
        self.guard.session.clone()
    }

    /// Why the owner should now [end](Self::end) the session, given how long it has left it `unused`.
    /// The owner must ask, because a provider may count the owner's open connection as use, and does
    /// not settle an owner-bound session that has ended.
    pub fn reason_to_end(&self, unused: Duration) -> Option<Error> {
        let session = &self.guard.session;
        let info = session.info().ok()?;
        if let Some(outcome) = info.outcome {
            let stopped = || Error::new(code::SESSION_ENDED, "it was stopped", "start another");
            return Some(outcome.error.unwrap_or_else(stopped));
        }
        let idle_timeout_ms = info.idle_timeout_ms?;
        if unused < Duration::from_millis(idle_timeout_ms)
            || session.commands().ok()?.iter().any(|command| command.status.is_none())
        {
            return None;
        }
        let message = format!("the session was idle for {}", format_millis(idle_timeout_ms));
        Some(Error::new(code::TIMED_OUT, message, "raise --idle-timeout"))
    }

    /// Stops the session at once, settles its bill and removes it.
    pub fn end(mut self) -> Result<Outcome> {
        self.settle()
    }

    fn settle(&mut self) -> Result<Outcome> {
        let admission = self.admission.take();
        let outcome = self.guard.session.stop(true)?;
        // A session whose supervisor was killed has no cost, and is left for a recovery to charge.
        if let Some(admission) = admission
            && (outcome.cost.is_some() || admission.reserved_usd() == 0)
        {
            admission.reservation.settle(&outcome, &self.engine.signer)?;
        }
        Ok(outcome)
    }
}

impl Drop for OwnerBoundSession<'_> {
    fn drop(&mut self) {
        if self.admission.is_some()
            && let Err(error) = self.settle()
        {
            tracing::debug!(code = error.code, "cannot settle an owner-bound session");
        }
    }
}
