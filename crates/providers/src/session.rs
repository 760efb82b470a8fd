//! Sessions at a delegating provider.
//!
//! Each has a supervisor on this machine, as a local one does, since few services can hold a command's streams
//! for a later client. Clients use the session's files straight at the service.

use std::io::{self, Write};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use pinfold_config::ProviderSettings;
use pinfold_engine::{
    Control, EndedSession, Files, FolderWatch, Notice, ProviderRequest, Session, SessionProvider,
    SessionStart,
};
use pinfold_model::{
    Digest, Error, ImageInfo, Job, Limits, RegistryRef, Result, SessionInfo, SessionState, code,
};
use pinfold_session::{
    AccessKind, DirectSession, DriverClient, LaunchContext, LaunchedSandbox, SessionPlan,
    SessionStore,
};
use pinfold_state::State;
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::backend::{Backend, DelegatedSandbox, FullSessions};
use crate::cleanup::{self, CleanupFile};
use crate::container::resolved_settings;
use crate::context::ProviderContext;
use crate::delegate::Delegate;
use crate::driver::DelegatedDriver;
use crate::plan::DelegationPlan;

pub(crate) const SUPERVISOR_FLAG: &str = "--supervise-delegated-session";

/// A sandbox that has been created. It goes to the supervisor, and into the record for clients.
#[derive(Serialize, Deserialize)]
struct CreatedSandbox {
    /// As they were when it was created, so that a later change cannot send its commands elsewhere.
    settings: ProviderSettings,
    sandbox: DelegatedSandbox,
    limits: Limits,
}

impl CreatedSandbox {
    fn of(session: &DirectSession) -> Result<Self> {
        let record = session.description();
        serde_json::from_value(record.driver.clone()).map_err(|cause| {
            let message = format!("the record of the session {} is damaged", record.info.id);
            Error::new(code::STATE_UNREADABLE, message, "stop the session").with_source(cause)
        })
    }

    fn context(&self, state: &State) -> ProviderContext {
        let id = self.sandbox.provenance.provider.clone();
        ProviderContext { id, settings: self.settings.clone(), state: state.clone() }
    }
}

impl SessionProvider for Delegate {
    fn start(
        &self,
        request: &ProviderRequest,
        start: SessionStart,
        notify: &(dyn Fn(Notice) + Sync),
    ) -> Result<Box<dyn Session>> {
        if start.parent.is_some() {
            full_sessions(self.backend(), "fork a session")?;
        }
        // guard: delegated-session-is-not-kept
        if start.keep {
            full_sessions(self.backend(), "keep a stopped session's files")?;
        }
        let began = Instant::now();
        let enforcement = self.enforcement(request, notify)?;
        let session = SessionPlan::new(request, start, self.session_settings.log_bytes())?;
        let cleanup = CleanupFile::new(&self.context, &session.id);
        // Until there is a session to cancel, a signal can simply end this process.
        let hold_back_start = |notice| {
            if notice != Notice::Starting {
                notify(notice);
            }
        };
        let plan = DelegationPlan {
            request,
            enforcement: &enforcement,
            control: &Control::default(),
            is_session: true,
            cleanup: &cleanup,
            notify: &hold_back_start,
        };
        let created =
            tracing::debug_span!("create_sandbox").in_scope(|| self.create_sandbox(&plan, start));
        let started = created.and_then(|sandbox| {
            self.record_start_time(began);
            let settings = resolved_settings(&self.context);
            let limits = sandbox.provenance.limits.unwrap_or(enforcement.limits);
            let created = CreatedSandbox { settings, sandbox, limits };
            let ports = request.ports.take(notify);
            session_store(&self.context.state).start(SUPERVISOR_FLAG, &session, ports, &created)
        });
        let session = started.inspect_err(|_| {
            if let Err(error) = cleanup.delete_sandbox(self.backend()) {
                tracing::debug!(code = error.code, "the sandbox is not deleted yet");
            }
            if start.keep
                && start.restarts.is_none()
                && let Err(error) = cleanup::delete_kept(&self.context.state, request.id)
            {
                tracing::debug!(code = error.code, "the kept sandbox is not deleted yet");
            }
        })?;
        notify(Notice::Starting);
        Ok(session)
    }

    fn clones(&self, job: &Job) -> bool {
        self.backend().clones(job)
    }

    fn open(&self, id: &str) -> Result<Option<Box<dyn Session>>> {
        session_store(&self.context.state).open(&self.context.id, id)
    }

    fn list(&self) -> Result<Vec<SessionInfo>> {
        Ok(session_store(&self.context.state).list(&self.context.id))
    }

    fn ids(&self) -> Vec<String> {
        session_store(&self.context.state).ids()
    }

    fn ended(&self, id: &str) -> Option<EndedSession> {
        session_store(&self.context.state).ended(id)
    }

    fn kept_bytes(&self, id: &str) -> Option<u64> {
        session_store(&self.context.state).kept_bytes(id)
    }

    fn remove_damaged(&self, id: &str) -> Result<bool> {
        session_store(&self.context.state).remove_damaged(id)
    }

    fn has_ports(&self) -> bool {
        self.backend().full_sessions().is_some()
    }

    fn connects_only_to_sessions(&self) -> bool {
        self.backend().full_sessions().is_some()
    }

    fn snapshots(&self, agent: Option<&str>) -> Option<Result<Vec<ImageInfo>>> {
        Some(self.backend().full_sessions()?.snapshots(agent))
    }

    fn remove_snapshot(&self, name: &str, agent: Option<&str>) -> Option<Result<ImageInfo>> {
        Some(self.backend().full_sessions()?.remove_snapshot(name, agent))
    }

    fn save_snapshot(&self, digest: Digest, to: &mut dyn Write) -> Option<Result<()>> {
        Some(self.backend().full_sessions()?.save_snapshot(digest, to))
    }
}

impl Delegate {
    fn create_sandbox(
        &self,
        plan: &DelegationPlan,
        start: SessionStart,
    ) -> Result<DelegatedSandbox> {
        let state = &self.context.state;
        let sandbox_of = |id: &str| -> Result<DelegatedSandbox> {
            Ok(CreatedSandbox::of(&session_store(state).expect(id)?)?.sandbox)
        };
        let Some(service) = self.backend().full_sessions() else {
            return self.backend().create(plan);
        };
        if let Some(parent) = start.parent {
            service.fork(plan, &sandbox_of(parent)?)
        } else if let Some(id) = start.restarts {
            cleanup::finish_last_run(state, id)?;
            service.restart(plan, &sandbox_of(id)?)
        } else if start.keep {
            service.create_kept(plan)
        } else {
            self.backend().create(plan)
        }
    }
}

/// `action` completes "the provider cannot".
fn full_sessions<'a>(backend: &'a dyn Backend, action: &str) -> Result<&'a dyn FullSessions> {
    backend.full_sessions().ok_or_else(|| backend.context().unsupported(action))
}

/// The part of the driver that runs in clients.
struct DelegatedClient(State);

impl DelegatedClient {
    fn open(&self, session: &DirectSession) -> Result<(Arc<dyn Backend>, DelegatedSandbox)> {
        let created = CreatedSandbox::of(session)?;
        Ok((created.context(&self.0).backend(), created.sandbox))
    }
}

impl DriverClient for DelegatedClient {
    fn files(&self, session: &DirectSession, user: Option<&str>) -> Result<Box<dyn Files>> {
        let access = session.access::<()>(AccessKind::Files)?;
        let (backend, sandbox) = self.open(session)?;
        backend.check_user(&sandbox, user)?;
        // Most services reach files by commands in the sandbox, which a pause would hold up.
        if backend.full_sessions().is_none() && session.info()?.state == SessionState::Paused {
            return Err(Error::new(code::SESSION_PAUSED, "the session is paused", "resume it"));
        }
        Ok(backend.files(&sandbox, user, access.hold))
    }

    fn watch(
        &self,
        session: &DirectSession,
        user: Option<&str>,
        folder: &Path,
        recursive: bool,
    ) -> Result<Box<dyn FolderWatch>> {
        let access = session.access::<()>(AccessKind::Files)?;
        let (backend, sandbox) = self.open(session)?;
        full_sessions(&*backend, "watch files")?.watch(
            &sandbox,
            user,
            access.hold,
            folder,
            recursive,
        )
    }

    fn snapshot(&self, session: &DirectSession, name: Option<&RegistryRef>) -> Result<ImageInfo> {
        // The service freezes the commands itself, so this only keeps the session from being idle.
        let _access = session.access::<()>(AccessKind::Files)?;
        let (backend, sandbox) = self.open(session)?;
        let agent = session.description().info.agent.as_deref();
        full_sessions(&*backend, "make a snapshot")?.snapshot(&sandbox, agent, name)
    }

    // guard: removed-kept-session-is-deleted-there
    fn remove_kept(&self, id: &str, _scratch: &Path) -> Result<()> {
        cleanup::delete_kept(&self.0, id)
    }
}

/// Removes the records of sessions that ended long ago.
pub(crate) fn expire(state: &State, keep_ended: Duration) {
    let sessions = session_store(state);
    if sessions.expire(keep_ended) {
        cleanup::sweep_kept(state, |id| sessions.exists(id));
    }
}

/// The whole life of a delegated session's supervisor.
pub(crate) fn supervise() -> io::Result<()> {
    pinfold_session::supervise(launch)
}

/// Takes over a sandbox that the session's creator has made.
fn launch(
    launch: &LaunchContext,
    created: CreatedSandbox,
) -> Result<LaunchedSandbox<DelegatedDriver>> {
    let context = created.context(launch.state);
    let client_details = json!(created);
    let CreatedSandbox { sandbox, limits, .. } = created;
    let cleanup = CleanupFile::take_over(&context, &launch.plan.id, &sandbox.handle)?;
    let provenance = sandbox.provenance.clone();
    Ok(LaunchedSandbox {
        limits,
        image: provenance.image.clone().or(provenance.handle.clone()).unwrap_or_default(),
        image_digest: sandbox.image_digest,
        working_dir: sandbox.folder.clone(),
        provenance,
        client_details,
        // Deleting the sandbox waits for the service.
        has_slow_teardown: true,
        driver: DelegatedDriver::for_session(&context, sandbox, cleanup)?,
    })
}

fn session_store(state: &State) -> SessionStore {
    let driver = Arc::new(DelegatedClient(state.clone()));
    SessionStore { state: state.clone(), folder: "delegated/sessions", driver }
}
