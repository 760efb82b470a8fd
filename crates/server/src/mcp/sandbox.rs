//! One model's sandbox: a session that is started when a tool first needs it, and replaced when it has ended.
//!
//! A call waits for its turn, and for its command, without a thread. Only calls into the engine take one.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock, Weak};

use parking_lot::Mutex;
use pinfold_engine::{Control, Files, Session};
use pinfold_model::{Error, Outcome, Result, SessionState, code};
use tokio::sync::Mutex as AsyncMutex;
use tokio::task::spawn_blocking;
use tokio_util::sync::CancellationToken;

use crate::failure::internal_error_from;
use crate::jobs::CANCEL;

/// Starts and ends a sandbox's sessions, under the policy of the transport's caller. Its methods may block.
pub(super) trait SessionHost: Send + Sync {
    /// A cancel through `control` abandons the start.
    fn start(&self, control: Control) -> Result<Arc<dyn Session>>;

    /// Stops and removes the session that `start` gave last.
    fn end(&self, session: &dyn Session) -> Result<Outcome>;

    /// The session's files as `user`, or else its own, within the policy's limit on their size.
    fn files(&self, session: &dyn Session, user: Option<&str>) -> Result<Box<dyn Files>>;

    /// Removes from an error whatever the caller must not learn.
    fn redact(&self, error: Error) -> Error;
}

#[derive(Default)]
pub(super) struct Sandbox {
    /// Stays locked while a session starts or ends.
    current: AsyncMutex<Option<Arc<SandboxSession>>>,
    is_closed: AtomicBool,
    /// Why the last session ended, until the model has been told.
    unreported_end: Mutex<Option<Error>>,
    calls: Mutex<Vec<Weak<ActiveCall>>>,
    /// File tools run one at a time, so that two edits of a file both count, and a sandbox has one search.
    file_tool_lock: AsyncMutex<()>,
}

pub(super) struct SandboxSession {
    pub(super) session: Arc<dyn Session>,
    /// Whether the image has bash, once `run` has found out.
    pub(super) has_bash: OnceLock<bool>,
}

/// A tool call that is under way.
struct ActiveCall {
    /// What a client names to cancel it.
    key: String,
    cancellation: CancellationToken,
}

/// Everything that a tool works with. Its call counts as under way until the last clone is dropped.
#[derive(Clone)]
pub(super) struct ToolContext {
    pub(super) sandbox: Arc<Sandbox>,
    pub(super) host: Arc<dyn SessionHost>,
    /// The user that the call has named, in place of the sandbox's own.
    pub(super) user: Option<String>,
    call: Arc<ActiveCall>,
}

impl SandboxSession {
    fn new(session: Arc<dyn Session>) -> Arc<Self> {
        Arc::new(Self { session, has_bash: OnceLock::new() })
    }

    async fn has_ended(&self) -> bool {
        let session = self.session.clone();
        match blocking(move || session.info()).await {
            Ok(info) => info.state == SessionState::Ended,
            Err(error) => error.code == code::SESSION_NOT_FOUND,
        }
    }

    async fn end(&self, host: &Arc<dyn SessionHost>) -> Result<Outcome> {
        let host = host.clone();
        let session = self.session.clone();
        blocking(move || host.end(&*session))
            .await
            .inspect_err(|error| tracing::debug!(code = error.code, "cannot end an MCP session"))
    }
}

impl Sandbox {
    pub(super) fn with_session(session: Arc<dyn Session>) -> Self {
        Self { current: AsyncMutex::new(Some(SandboxSession::new(session))), ..Self::default() }
    }

    /// Registers a call, which [`Self::cancel_call`] with the same `key`, or [`Self::close`], will cancel.
    pub(super) fn begin_call(
        self: &Arc<Self>,
        host: Arc<dyn SessionHost>,
        key: String,
        cancellation: CancellationToken,
    ) -> ToolContext {
        let call = Arc::new(ActiveCall { key, cancellation });
        let mut calls = self.calls.lock();
        calls.retain(|call| call.strong_count() > 0);
        calls.push(Arc::downgrade(&call));
        if self.is_closed.load(Ordering::Relaxed) {
            call.cancellation.cancel();
        }
        ToolContext { sandbox: self.clone(), host, user: None, call }
    }

    pub(super) fn cancel_call(&self, key: &str) {
        for call in self.active_calls() {
            if call.key == key {
                call.cancellation.cancel();
            }
        }
    }

    /// Whether it has neither a call nor a live session, so that forgetting it would strand nothing.
    pub(super) async fn is_unused(&self) -> bool {
        let Ok(current) = self.current.try_lock() else { return false };
        if !self.active_calls().is_empty() {
            return false;
        }
        match &*current {
            Some(current) => current.has_ended().await,
            None => true,
        }
    }

    /// Cancels every call and ends the session. No later call starts another.
    pub(super) async fn close(&self, host: &Arc<dyn SessionHost>) -> Result<Option<Outcome>> {
        self.is_closed.store(true, Ordering::Relaxed);
        for call in self.active_calls() {
            call.cancellation.cancel();
        }
        let mut current = self.current.lock().await;
        match current.take() {
            Some(session) => session.end(host).await.map(Some),
            None => Ok(None),
        }
    }

    /// Ends the session if no call is under way and `find_cause`, which may block, gives a reason. The next
    /// call starts another session, and tells the model that reason.
    pub(super) async fn end_session_if(
        &self,
        host: &Arc<dyn SessionHost>,
        find_cause: impl FnOnce() -> Option<Error> + Send + 'static,
    ) {
        // A start holds the lock for as long as its approval or its pull takes, and the caller must stay able to stop.
        let Ok(mut current) = self.current.try_lock() else { return };
        if !self.active_calls().is_empty() {
            return;
        }
        if let Ok(Some(cause)) = blocking(move || Ok(find_cause())).await
            && let Some(session) = current.take()
        {
            self.discard(host, &session, cause).await;
        }
    }

    pub(super) fn take_unreported_end(&self) -> Option<Error> {
        self.unreported_end.lock().take()
    }

    /// Ends a session that the model still expects to find. Its own outcome explains that better than `cause`.
    async fn discard(&self, host: &Arc<dyn SessionHost>, session: &SandboxSession, cause: Error) {
        let outcome_error = session.end(host).await.ok().and_then(|outcome| outcome.error);
        *self.unreported_end.lock() = Some(outcome_error.unwrap_or(cause));
    }

    fn active_calls(&self) -> Vec<Arc<ActiveCall>> {
        self.calls.lock().iter().filter_map(Weak::upgrade).collect()
    }
}

impl ToolContext {
    pub(super) fn cancellation(&self) -> &CancellationToken {
        &self.call.cancellation
    }

    pub(super) fn check_not_cancelled(&self) -> Result<()> {
        if self.cancellation().is_cancelled() {
            let hint = "make it again if it is still wanted";
            return Err(Error::new(code::CANCELLED, "the call was cancelled", hint));
        }
        Ok(())
    }

    /// Takes a tool's first step, which may block. If the session proves to have ended, the step is taken
    /// again in a new one. Also gives the session in which it succeeded.
    pub(super) async fn in_session<T: Send + 'static>(
        &self,
        step: impl Fn(&Self, &SandboxSession) -> Result<T> + Clone + Send + 'static,
    ) -> Result<(Arc<SandboxSession>, T)> {
        let mut current = self.sandbox.current.lock().await;
        let first = self.ensure_session(&mut current).await?;
        drop(current);
        let cause = match self.take_step(&first, step.clone()).await {
            Ok(value) => return Ok((first, value)),
            Err(error) => error,
        };
        if cause.code != code::SESSION_ENDED && !first.has_ended().await {
            return Err(cause);
        }

        let mut current = self.sandbox.current.lock().await;
        // Another call may have replaced the ended session already.
        if current.take_if(|current| Arc::ptr_eq(current, &first)).is_some() {
            self.sandbox.discard(&self.host, &first, cause).await;
        }
        let second = self.ensure_session(&mut current).await?;
        drop(current);
        let value = self.take_step(&second, step).await?;
        Ok((second, value))
    }

    /// Runs `work`, which may block, on the session's files once the sandbox's other file tools are done.
    pub(super) async fn in_files<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Self, &mut dyn Files) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let _one_at_a_time = self.sandbox.file_tool_lock.lock().await;
        let open = |context: &Self, current: &SandboxSession| {
            context.host.files(&*current.session, context.user.as_deref())
        };
        let (_, mut files) = self.in_session(open).await?;
        let context = self.clone();
        blocking(move || work(&context, &mut *files)).await
    }

    /// Replaces the session with a fresh one. Gives the old one's outcome, if it had one.
    pub(super) async fn reset(&self) -> Result<Option<Outcome>> {
        let mut current = self.sandbox.current.lock().await;
        self.check_not_cancelled()?;
        let outcome = match current.take() {
            Some(session) => session.end(&self.host).await.ok(),
            None => None,
        };
        self.ensure_session(&mut current).await?;
        Ok(outcome)
    }

    async fn take_step<T: Send + 'static>(
        &self,
        session: &Arc<SandboxSession>,
        step: impl FnOnce(&Self, &SandboxSession) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let context = self.clone();
        let session = session.clone();
        blocking(move || step(&context, &session)).await
    }

    /// Closing a sandbox cancels its calls, so none of them starts a session in a closed one.
    async fn ensure_session(
        &self,
        current: &mut Option<Arc<SandboxSession>>,
    ) -> Result<Arc<SandboxSession>> {
        self.check_not_cancelled()?;
        let session = match current {
            Some(session) => session,
            None => current.insert(SandboxSession::new(self.start_session().await?)),
        };
        self.check_not_cancelled()?;
        Ok(session.clone())
    }

    /// Waits for the start even after a cancel: a session that starts regardless must not be left without an owner.
    #[tracing::instrument(level = "debug", skip_all)]
    async fn start_session(&self) -> Result<Arc<dyn Session>> {
        let control = Control::default();
        let host = self.host.clone();
        let start_control = control.clone();
        let mut starting = std::pin::pin!(blocking(move || host.start(start_control)));
        tokio::select! {
            started = &mut starting => started,
            () = self.cancellation().cancelled() => {
                control.send(CANCEL);
                starting.await
            }
        }
    }
}

/// Runs a call into the engine on one of the runtime's threads for blocking work.
///
/// The stdio transport has no agent whose quota this could take. So over HTTP the request itself holds the permit for
/// a slow call, and makes only one of these calls at a time.
pub(super) async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    let span = tracing::Span::current();
    spawn_blocking(move || span.in_scope(work)).await.map_err(internal_error_from)?
}
