//! Takes an admitted request to a session, and finds sessions again.

use pinfold_model::{
    Digest, Error, Exec, Outcome, Result, SessionInfo, SessionState, Status, check_name, code,
};
use pinfold_state::new_id;

use crate::session::new_run_id;
use crate::{
    Admission, Attachment, Engine, HostPorts, Notice, Provider, ProviderRequest, Session,
    SessionSpec, SessionStart, already_running, lacks,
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
        self.open_fork(parent, None, Attachment { notify, ..Attachment::default() })
    }

    /// As [`Self::fork_session`]. A cancel through the attachment withdraws a fork that has not started.
    /// A repeat of the key gives the first fork.
    pub fn open_fork(
        &self,
        parent: &dyn Session,
        idempotency_key: Option<String>,
        attachment: Attachment,
    ) -> Result<Box<dyn Session>> {
        let mut spec = spec_for_another_run(parent, "fork", idempotency_key)?;
        // guard: fork-does-not-inherit-its-name
        spec.job.name = None;
        // With its parent's aliases, a fork would take a share of its parent's traffic.
        // guard: fork-does-not-inherit-aliases
        spec.job.network.aliases.clear();
        spec.keep = false;
        // The parent has the host ports that its job names.
        spec.job.network.publish.iter_mut().for_each(|port| port.host.set_port(0));
        let admission = self.admit_another_run(&new_id(), spec)?;
        if admission.is_repeat {
            return self.first_session(&admission, &attachment);
        }
        self.launch(&admission, Some(parent.id()), attachment)
    }

    /// Runs a stopped session again with the files that it has kept. The run is admitted as a new session
    /// would be, and has a lifetime, an outcome and a ledger entry of its own. A cancel through the attachment
    /// withdraws a start that waits for approval. A repeat of the key starts nothing.
    #[tracing::instrument(level = "debug", skip_all, fields(session = session.id()))]
    pub fn start_kept_session(
        &self,
        session: &dyn Session,
        idempotency_key: Option<String>,
        attachment: Attachment,
    ) -> Result<Box<dyn Session>> {
        let info = session.info()?;
        // A repeat finds the session running, so a request with a key is checked once it is known to be new.
        if idempotency_key.is_none() {
            check_can_start(&info)?;
        }
        // The ledger can ask only after a session's latest run, so a lost one must be settled before the next.
        self.recover()?;
        let spec = spec_for_another_run(session, "start", idempotency_key)?;
        let admission = self.admit_another_run(&new_run_id(&info.id), spec)?;
        if admission.is_repeat {
            return self.first_session(&admission, &attachment);
        }
        check_can_start(&info)?;
        let start = SessionStart { restarts: Some(&info.id), ..start_of(&admission.spec) };
        self.launch_by(&admission, attachment, |provider, request, attachment, _| {
            self.check_kept_size_for_restart(info.agent.as_deref())?;
            let sessions = provider.sessions().ok_or_else(|| lacks(provider.id(), "sessions"))?;
            sessions.start(request, start, attachment.notify)
        })
    }

    /// Finds a session by its id or its name. To an agent, anyone else's session does not exist. The operator,
    /// `None`, sees all, and may use an agent's name for a session if that means only one.
    pub fn session(&self, id_or_name: &str, agent: Option<&str>) -> Result<Box<dyn Session>> {
        let found = match self.session_with_id(id_or_name)? {
            None if check_name(id_or_name).is_ok() => {
                match self.session_named(id_or_name, agent)? {
                    None if agent.is_none() => self.agents_session_named(id_or_name)?,
                    found => found,
                }
            }
            found => found,
        };
        found.filter(|session| sees(agent, session.agent())).ok_or_else(|| {
            let shown = &id_or_name[..id_or_name.floor_char_boundary(64)];
            let message = format!("there is no session {shown:?}");
            Error::new(code::SESSION_NOT_FOUND, message, "list the sessions, and use one's id")
        })
    }

    /// For the operator: stops and deletes a session whose record is too damaged for [`Self::session`] to find it.
    /// Says whether there was one.
    pub fn remove_damaged_session(&self, id_or_name: &str) -> Result<bool> {
        let named = check_name(id_or_name).ok().and_then(|()| self.id_for_name(id_or_name, None));
        let id = named.as_deref().unwrap_or(id_or_name);
        for provider in self.providers().iter().filter_map(|provider| provider.sessions()) {
            if provider.remove_damaged(id)? {
                return Ok(true);
            }
        }
        Ok(false)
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

    pub(crate) fn session_with_id(&self, id: &str) -> Result<Option<Box<dyn Session>>> {
        for provider in self.providers().iter().filter_map(|provider| provider.sessions()) {
            if let Some(session) = provider.open(id)? {
                return Ok(Some(session));
            }
        }
        Ok(None)
    }

    /// For the operator. Sessions that have ended count only if no other has the name.
    fn agents_session_named(&self, name: &str) -> Result<Option<Box<dyn Session>>> {
        let mut named = self.sessions(None)?;
        named.retain(|session| session.name.as_deref() == Some(name));
        let holds_name =
            |session: &SessionInfo| session.keep || session.state != SessionState::Ended;
        if named.iter().any(holds_name) {
            named.retain(holds_name);
        }
        let Some(latest) = named.last() else { return Ok(None) };
        if named.iter().any(|session| session.agent != latest.agent) {
            let message = format!("several agents have a session named {name}");
            return Err(Error::new(code::SESSION_NOT_FOUND, message, "use the session's id"));
        }
        self.session_with_id(&latest.id)
    }

    /// Once the session is there, it is its provider's to settle.
    #[tracing::instrument(name = "start_session", level = "debug", skip_all)]
    fn launch(
        &self,
        admission: &Admission,
        parent: Option<&str>,
        attachment: Attachment,
    ) -> Result<Box<dyn Session>> {
        let Admission { id, spec, limits, .. } = admission;
        let start = SessionStart { parent, ..start_of(spec) };
        self.launch_by(admission, attachment, |provider, request, attachment, ended| {
            let _claims = self.claim_for_new_session(id, spec, limits)?;
            self.set_up_session(provider, request, start, attachment, ended)
        })
    }

    /// Waits for any approval, and settles the admission if `set_up` fails. If a command had run by then,
    /// `set_up` leaves the session's outcome in its last argument.
    pub(crate) fn launch_by<T>(
        &self,
        admission: &Admission,
        attachment: Attachment,
        set_up: impl FnOnce(
            &dyn Provider,
            &ProviderRequest,
            Attachment,
            &mut Option<Outcome>,
        ) -> Result<T>,
    ) -> Result<T> {
        let provider = self.route(admission.provider_id())?;
        let notify = attachment.notify;
        let mut ended = None;
        let started = self.await_approval(admission, &attachment).and_then(|()| {
            if let Some(agent) = &admission.spec.options.agent {
                self.ended_sessions.make_room(agent, self.providers(), &self.settings.sessions)?;
            }
            let ports = HostPorts::bind(&admission.spec.job, &**provider)?;
            let request = ProviderRequest { ports, ..self.request(admission)? };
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
            if let Err(error) = admission.reservation.settle(&outcome, &self.signer) {
                tracing::debug!(%error, "cannot settle a session that did not start");
            }
            notify(Notice::SetUpFailed(outcome.into()));
        })
    }
}

fn check_can_start(session: &SessionInfo) -> Result<()> {
    if session.state != SessionState::Ended {
        return Err(already_running(&session.id));
    }
    if !session.keep {
        let message = "the session has ended, and its files were not kept";
        return Err(Error::new(code::SESSION_ENDED, message, "start another, with --keep"));
    }
    Ok(())
}

/// A session's spec without what belongs to its first start alone. A repeat of the key must ask for the same
/// `action` on the same session.
fn spec_for_another_run(
    session: &dyn Session,
    action: &str,
    idempotency_key: Option<String>,
) -> Result<SessionSpec> {
    let mut spec = session.spec()?;
    spec.options.context = Some(Digest::of(format!("{action} {}", session.id())));
    spec.job.idempotency_key = idempotency_key;
    spec.job.commands.clear();
    Ok(spec)
}

fn start_of(spec: &SessionSpec) -> SessionStart<'static> {
    SessionStart { idle_timeout: spec.idle_timeout, keep: spec.keep, ..SessionStart::default() }
}

fn sees(viewer: Option<&str>, owner: Option<&str>) -> bool {
    viewer.is_none() || viewer == owner
}
