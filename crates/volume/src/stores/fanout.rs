//! Requests to several stores at once, for callers that block.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use pinfold_model::Result;
use tokio::runtime::{Builder, Runtime};

use super::deadline::StallDeadline;
use super::{Store, failure};
use crate::error::{StoreRequestError, too_few_stores};

/// A store that hangs must not collect every pack that is meant for it in memory.
const MAX_IN_FLIGHT: usize = 12;

static RUNTIME: LazyLock<std::io::Result<Runtime>> = LazyLock::new(|| {
    Builder::new_multi_thread().worker_threads(1).thread_name("stores").enable_all().build()
});

pub(crate) enum StoreFailure {
    /// The store answered, and does not have it.
    Missing,
    Failed(StoreRequestError),
}

type Answer<T> = (usize, Result<T, StoreFailure>);

/// Requests that are in flight to several stores, and their answers as they arrive.
pub(crate) struct Fanout<T> {
    channel: (Sender<Answer<T>>, Receiver<Answer<T>>),
    waiting: Vec<(usize, Arc<Store>)>,
    /// The most recent failure of any store.
    pub(crate) cause: Option<StoreRequestError>,
}

impl<T: Send + 'static> Fanout<T> {
    pub(crate) fn new() -> Self {
        Self { channel: mpsc::channel(), waiting: Vec::new(), cause: None }
    }

    pub(crate) fn ask<F>(
        &mut self,
        index: usize,
        store: &Arc<Store>,
        request: impl FnOnce(Arc<Store>) -> F,
    ) where
        F: Future<Output = object_store::Result<T>> + Send + 'static,
    {
        self.waiting.push((index, store.clone()));
        let sender = self.channel.0.clone();
        let refuse = |reason: &str| drop(sender.send((index, Err(failed(index, failure(reason))))));
        let runtime = match &*RUNTIME {
            Ok(runtime) => runtime,
            Err(error) => return refuse(&error.to_string()),
        };
        if store.in_flight.load(Relaxed) >= MAX_IN_FLIGHT && store.is_unhealthy() {
            return refuse("it does not answer");
        }
        let request = request(store.clone());
        let store = store.clone();
        store.in_flight.fetch_add(1, Relaxed);
        // In a task of its own, so that there is an answer even if the library panics.
        let request = runtime.spawn(StallDeadline::watch(request));
        runtime.spawn(async move {
            let answer = match request.await.ok().flatten() {
                Some(Ok(value)) => Ok(value),
                Some(Err(object_store::Error::NotFound { .. })) => Err(StoreFailure::Missing),
                Some(Err(error)) => Err(failed(index, error)),
                None => Err(failed(index, failure("it does not answer"))),
            };
            store.unhealthy.store(matches!(answer, Err(StoreFailure::Failed(_))), Relaxed);
            store.in_flight.fetch_sub(1, Relaxed);
            let _ = sender.send((index, answer));
        });
    }

    pub(crate) fn outstanding(&self) -> usize {
        self.waiting.len()
    }

    /// Waits for the next answer. After `timeout` it returns `None`, and marks the silent stores as
    /// unhealthy.
    pub(crate) fn next(&mut self, timeout: Duration) -> Option<Answer<T>> {
        let timeout = if self.waiting.is_empty() { Duration::ZERO } else { timeout };
        let Ok((index, answer)) = self.channel.1.recv_timeout(timeout) else {
            self.waiting.iter().for_each(|(_, store)| store.unhealthy.store(true, Relaxed));
            return None;
        };
        self.waiting.retain(|(waiting, _)| *waiting != index);
        if let Err(StoreFailure::Failed(cause)) = &answer {
            self.cause = Some(cause.clone());
        }
        Some((index, answer))
    }

    /// Waits for `enough` successes, and then up to `grace` for any other store that is healthy.
    pub(crate) fn gather(mut self, enough: usize, grace: Duration) -> Result<Vec<(usize, T)>> {
        let mut successes = Vec::new();
        let mut since = None;
        while self.outstanding() > 0 && successes.len() + self.outstanding() >= enough {
            let timeout = if successes.len() < enough {
                Duration::MAX
            } else if self.waiting.iter().all(|(_, store)| store.is_unhealthy()) {
                Duration::ZERO
            } else {
                grace.saturating_sub(since.get_or_insert_with(Instant::now).elapsed())
            };
            let Some((index, answer)) = self.next(timeout) else { break };
            successes.extend(answer.ok().map(|value| (index, value)));
        }
        if successes.len() >= enough { Ok(successes) } else { Err(too_few_stores(self.cause)) }
    }
}

/// Traces a store's failure, which is otherwise lost if enough other stores answer.
fn failed(index: usize, source: object_store::Error) -> StoreFailure {
    let error = StoreRequestError { index, source: Arc::new(source) };
    tracing::debug!(%error, "a store failed");
    StoreFailure::Failed(error)
}
