//! Runs the engine's blocking calls on a bounded pool of threads. There are two kinds of call.
//!
//! A *quick* call takes milliseconds and waits for nobody: it reads a record, or sends one request to a supervisor.
//! Quick calls queue for a few threads. They cannot deadlock, since none waits for another call.
//!
//! A *slow* call can take any time: a pull, a file transfer, a session that waits for approval. It may be waiting for
//! another request, so it never queues. It gets a thread at once, or is refused.
//!
//! Each kind has its own threads, so slow calls cannot starve quick ones. Each agent may use only a share of each.
//!
//! Previews' calls queue as quick ones do, but for threads of their own, since a stranger can cause them.

use std::sync::Arc;

use pinfold_config::ServerSettings;
use pinfold_model::Result;
use tokio::sync::Semaphore;
use tokio::task::spawn_blocking;
use tracing::Span;

use crate::agent::Agent;
use crate::failure::internal_error_from;
use crate::quota::Quota;
use crate::service::Service;

pub(crate) const QUICK_THREADS_PER_AGENT: usize = 32;
pub(crate) const QUICK_THREADS_IN_ALL: usize = 512;
pub(crate) const PREVIEW_THREADS_IN_ALL: usize = 256;
/// Threads for the libraries that call `spawn_blocking` themselves, as the session client does to read a log.
const SPARE_THREADS: usize = 256;

/// The size of a pool that has a thread for every call that may run at once.
pub(crate) fn pool_size(settings: &ServerSettings) -> usize {
    // A setting that means "no limit" must not overflow the runtime's own sums.
    let slow_threads = settings.max_total_slow_requests.min(1 << 20);
    QUICK_THREADS_IN_ALL + PREVIEW_THREADS_IN_ALL + slow_threads + SPARE_THREADS
}

impl Agent {
    /// Runs a quick call. Once it has started, it runs to its end even if the client leaves.
    pub(crate) async fn call_quick<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Self) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let agent = self.clone();
        self.service.call_quick(&self.name, move || work(&agent)).await
    }

    /// Runs a slow call. It runs to its end even if the client leaves.
    pub(crate) async fn call_slow<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Self) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.spawn_slow(work)?.await
    }

    /// Starts a slow call now, for a caller that has something else to do before it awaits the result.
    pub(crate) fn spawn_slow<T, Work>(
        &self,
        work: Work,
    ) -> Result<impl Future<Output = Result<T>> + use<T, Work>>
    where
        T: Send + 'static,
        Work: FnOnce(&Self) -> Result<T> + Send + 'static,
    {
        let permit = self.acquire(Quota::SlowCall)?;
        let agent = self.clone();
        Ok(spawn_holding(permit, move || work(&agent)))
    }
}

impl Service {
    /// Runs a quick call within `agent`'s share, for a caller that has no request of that agent at hand.
    pub(crate) async fn call_quick<T: Send + 'static>(
        &'static self,
        agent: &Arc<str>,
        work: impl FnOnce() -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.call_queued(&self.quick_threads, agent, work).await
    }

    /// Runs a call for a preview's visitor, within the share of `account`, which must come from a bounded set.
    pub(crate) async fn call_for_preview<T: Send + 'static>(
        &'static self,
        account: &str,
        work: impl FnOnce() -> Result<T> + Send + 'static,
    ) -> Result<T> {
        // No agent's name has a space, so no agent's own share is used.
        let account = format!("previews {account}").into();
        self.call_queued(&self.preview_threads, &account, work).await
    }

    async fn call_queued<T: Send + 'static>(
        &'static self,
        threads: &'static Semaphore,
        agent: &Arc<str>,
        work: impl FnOnce() -> Result<T> + Send + 'static,
    ) -> Result<T> {
        // The agent's own permit comes first, so that one agent never has more than its share in the common queue.
        let agent_threads = self.quotas.quick_threads(agent);
        let agent_permit = agent_threads.acquire_owned().await.map_err(internal_error_from)?;
        let common_permit = threads.acquire().await.map_err(internal_error_from)?;
        spawn_holding((agent_permit, common_permit), work).await
    }
}

/// Starts `work` on the pool, in the current span. The thread owns `permit`, since it can outlive the request.
fn spawn_holding<T: Send + 'static>(
    permit: impl Send + 'static,
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> impl Future<Output = Result<T>> {
    let span = Span::current();
    let thread = spawn_blocking(move || {
        let _permit = permit;
        span.in_scope(work)
    });
    async { thread.await.map_err(internal_error_from)? }
}
