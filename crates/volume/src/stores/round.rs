//! Requests to several stores at once, for callers that block.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use pinfold_model::{Error, Result, code};
use pinfold_net::root_cause;
use tokio::runtime::{Builder, Runtime};

use super::Store;
use super::deadline::Deadline;

/// A store that hangs must not collect every pack that is meant for it in memory.
const MAX_IN_FLIGHT: usize = 12;

static RUNTIME: LazyLock<std::io::Result<Runtime>> = LazyLock::new(|| {
    Builder::new_multi_thread().worker_threads(1).thread_name("stores").enable_all().build()
});

pub(crate) enum Fault {
    /// The store answered, and does not have it.
    Missing,
    Failed(String),
}

type Answer<T> = (usize, Result<T, Fault>);

pub(crate) struct Round<T> {
    channel: (Sender<Answer<T>>, Receiver<Answer<T>>),
    waiting: Vec<(usize, Arc<Store>)>,
    /// The last that a store gave for failing.
    pub(crate) cause: Option<String>,
}

impl<T: Send + 'static> Round<T> {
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
        let (store, sender, request) =
            (store.clone(), self.channel.0.clone(), request(store.clone()));
        let runtime = match &*RUNTIME {
            Ok(_)
                if store.in_flight.load(Relaxed) >= MAX_IN_FLIGHT
                    && store.suspect.load(Relaxed) =>
            {
                Err("it does not answer".into())
            }
            runtime => runtime.as_ref().map_err(ToString::to_string),
        };
        let runtime = match runtime {
            Ok(runtime) => runtime,
            Err(cause) => return drop(sender.send((index, Err(fault(index, cause))))),
        };
        store.in_flight.fetch_add(1, Relaxed);
        // In a task of its own, so that there is an answer even if the library panics.
        let request = runtime.spawn(Deadline::watch(request));
        runtime.spawn(async move {
            let answer = match request.await.ok().flatten() {
                Some(Ok(value)) => Ok(value),
                Some(Err(object_store::Error::NotFound { .. })) => Err(Fault::Missing),
                Some(Err(error)) => Err(fault(index, root_cause(&error))),
                None => Err(fault(index, "it does not answer".into())),
            };
            store.suspect.store(matches!(answer, Err(Fault::Failed(_))), Relaxed);
            store.in_flight.fetch_sub(1, Relaxed);
            let _ = sender.send((index, answer));
        });
    }

    pub(crate) fn outstanding(&self) -> usize {
        self.waiting.len()
    }

    /// `None` after `timeout`, when those that have yet to answer become suspect.
    pub(crate) fn next(&mut self, timeout: Duration) -> Option<Answer<T>> {
        let timeout = if self.waiting.is_empty() { Duration::ZERO } else { timeout };
        let Ok((index, answer)) = self.channel.1.recv_timeout(timeout) else {
            self.waiting.iter().for_each(|(_, store)| store.suspect.store(true, Relaxed));
            return None;
        };
        self.waiting.retain(|(waiting, _)| *waiting != index);
        if let Err(Fault::Failed(cause)) = &answer {
            self.cause = Some(cause.clone());
        }
        Some((index, answer))
    }

    /// Waits for `enough` successes, and then up to `grace` for any other store that is not suspect.
    pub(crate) fn gather(mut self, enough: usize, grace: Duration) -> Result<Vec<(usize, T)>> {
        let (mut successes, mut since) = (Vec::new(), None);
        while self.outstanding() > 0 && successes.len() + self.outstanding() >= enough {
            let timeout = match successes.len() >= enough {
                false => Duration::MAX,
                true if self.waiting.iter().all(|(_, store)| store.suspect.load(Relaxed)) => {
                    Duration::ZERO
                }
                true => grace.saturating_sub(since.get_or_insert_with(Instant::now).elapsed()),
            };
            let Some((index, answer)) = self.next(timeout) else { break };
            successes.extend(answer.ok().map(|value| (index, value)));
        }
        if successes.len() >= enough { Ok(successes) } else { Err(unreachable(self.cause)) }
    }
}

pub(crate) fn unreachable(cause: Option<String>) -> Error {
    let cause = cause.unwrap_or("they do not answer, or their bucket is missing".into());
    let hint = "check that the stores are running, mounted and have room, and then run `pinfold volume verify`";
    Error::new(
        code::STORE_UNAVAILABLE,
        format!("too few of the volume's stores can be used: {cause}"),
        hint,
    )
}

/// Names the store by its position: the text can reach an agent's outcome, and locations are the operator's.
fn fault(index: usize, cause: String) -> Fault {
    Fault::Failed(format!("store {}: {cause}", index + 1))
}
