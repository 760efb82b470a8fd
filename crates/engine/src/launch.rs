//! Takes an admitted request to a session, and finds sessions again.

use pinfold_model::{Error, Exec, Outcome, Result, SessionInfo, Status, code};

use crate::{
    Admission, Attachment, Engine, Notice, Provider, Request, Session, SessionSpec, new_id,
};

impl Engine {
    /// Returns once commands can run. The session lives on until it is stopped or its time is up.
    pub fn start_session(
        &self,
        spec: &SessionSpec,
        notify: &(dyn Fn(Notice) + Sync),
    ) -> Result<Box<dyn Session>> {
        let admission = self.admit_session(&new_id(), spec)?;
        self.open_session(admission, Attachment { notify, ..Attachment::default() })
    }

    /// The attachment gets the output of the job's `commands`, which must all succeed. A repeat gives
    /// the first session.
    pub fn open_session(
        &self,
        admission: Admission,
        attachment: Attachment,
    ) -> Result<Box<dyn Session>> {
        if admission.is_repeat {
            return self.first_session(&admission, &attachment);
        }
        let session = self.launch(&admission, None, attachment)?;
        if let Some(command) = &admission.spec.job.command {
            session.start(&Exec::new(command)).inspect_err(|_| drop(session.remove()))?;
        }
        Ok(session)
    }

    /// Starts an independent session from the present files of `parent`, with a new lifetime and a
    /// reservation of its own.
    pub fn fork_session(
        &self,
        parent: &dyn Session,
        notify: &(dyn Fn(Notice) + Sync),
    ) -> Result<Box<dyn Session>> {
        self.open_fork(parent, Attachment { notify, ..Attachment::default() })
    }

    /// As [`Self::fork_session`]. A cancel through the attachment withdraws a fork that has not started.
    pub fn open_fork(
        &self,
        parent: &dyn Session,
        attachment: Attachment,
    ) -> Result<Box<dyn Session>> {
        let mut spec = parent.spec()?;
        (spec.job.idempotency_key, spec.job.commands) = Default::default();
        let admission = self.admit_unkeyed_session(&new_id(), spec)?;
        self.launch(&admission, Some(parent.id()), attachment)
    }

    /// To an agent, anyone else's session does not exist. The operator, `None`, sees all.
    pub fn session(&self, id: &str, agent: Option<&str>) -> Result<Box<dyn Session>> {
        for provider in self.providers().iter().filter_map(|provider| provider.sessions()) {
            if let Some(session) = provider.open(id)?.filter(|found| sees(agent, found.agent())) {
                return Ok(session);
            }
        }
        let message = format!("there is no session {:?}", &id[..id.floor_char_boundary(64)]);
        Err(Error::new(code::SESSION_NOT_FOUND, message, "list the sessions, and use one's id"))
    }

    /// Oldest first, with those that have ended lately.
    pub fn sessions(&self, agent: Option<&str>) -> Result<Vec<SessionInfo>> {
        let mut all = Vec::new();
        for provider in self.providers().iter().filter_map(|provider| provider.sessions()) {
            all.extend(provider.list()?);
        }
        all.retain(|session| sees(agent, session.agent.as_deref()));
        all.sort_by(|a, b| (a.created_unix, &a.id).cmp(&(b.created_unix, &b.id)));
        Ok(all)
    }

    /// Brings what each agent's ended sessions take within `ended_size`, as starting one does for its agent.
    pub fn trim_ended_sessions(&self) {
        self.ended_sessions.trim(self.providers(), &self.settings.sessions);
    }

    /// Once the session is there, it is its provider's to settle.
    fn launch(
        &self,
        admission: &Admission,
        parent: Option<&str>,
        attachment: Attachment,
    ) -> Result<Box<dyn Session>> {
        let idle_timeout = admission.spec.idle_timeout;
        self.launch_by(admission, attachment, |provider, request, attachment, ended| {
            self.set_up_session(provider, request, idle_timeout, parent, attachment, ended)
        })
    }

    /// Waits for any approval, and settles the admission if `set_up` fails.
    pub(crate) fn launch_by<T>(
        &self,
        admission: &Admission,
        attachment: Attachment,
        set_up: impl FnOnce(&dyn Provider, &Request, Attachment, &mut Option<Outcome>) -> Result<T>,
    ) -> Result<T> {
        let provider = self.route(admission.provider_id())?;
        let (mut ended, notify) = (None, attachment.notify);
        let started = self.await_approval(admission, &attachment).and_then(|()| {
            if let Some(agent) = &admission.spec.options.agent {
                self.ended_sessions.make_room(agent, self.providers(), &self.settings.sessions)?;
            }
            let request = self.request(admission)?;
            admission.reservation.set_under_way();
            set_up(&**provider, &request, attachment, &mut ended)
        });
        started.inspect_err(|error| {
            let failed = |outcome: Outcome| match outcome.status {
                // The session's own end is why its commands stopped.
                Status::TimedOut => outcome,
                _ => self.signer.sign_again(Outcome {
                    status: Status::Failed,
                    error: Some(error.clone()),
                    ..outcome
                }),
            };
            let outcome = ended.map_or_else(|| self.refusal(admission, error.clone()), failed);
            let _ = admission.reservation.settle(&outcome, &self.signer);
            notify(Notice::SetUpFailed(outcome.into()));
        })
    }
}

fn sees(viewer: Option<&str>, owner: Option<&str>) -> bool {
    viewer.is_none() || viewer == owner
}
