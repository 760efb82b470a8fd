//! Watches on folders, as a stream or for a client that polls.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use axum::Json;
use futures_util::{StreamExt, stream};
use pinfold_engine::{Change, ChangeKind, Session, Watch, new_id};
use pinfold_model::{Error, Result, code};
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::sync::mpsc;
use tokio::task::spawn_blocking;

use super::Visit;
use super::connect::{self, Opening};
use super::entries::{MAX_ANSWER_BYTES, Tree};
use crate::api::extract::Fields;
use crate::failure::Answer;
use crate::follow::TIMEOUT;
use crate::lock;
use crate::quota::{Slot, Use};

/// Each takes one or two of the sandbox's processes.
const MAX_POLLED: usize = 32;
/// At that limit, one that nobody has polled for this long gives way.
const ABANDONED: Duration = Duration::from_secs(60);

/// One sandbox's polled watches.
#[derive(Default)]
pub(in crate::e2b) struct Watchers(Mutex<HashMap<String, Arc<Mutex<Watcher>>>>);

struct Watcher {
    watch: Box<dyn Watch>,
    folder: PathBuf,
    /// If events are to describe their files.
    tree: Option<Tree>,
    last_read: Instant,
    _slot: Slot,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub(super) struct Wish {
    path: String,
    recursive: bool,
    include_entry: bool,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Chosen {
    watcher_id: String,
}

pub(super) async fn stream(visit: Visit, Opening(wish, time): Opening<Wish>) -> Answer {
    let mut watcher = visit.call(|visit, session| Watcher::start(visit, session, wish)).await?;
    let (sender, mut events) = mpsc::channel(16);
    spawn_blocking(move || {
        let mut pass_on = || {
            while !sender.is_closed() {
                visit.agent.service.check_staying()?;
                for event in watcher.next(TIMEOUT)? {
                    let _ = sender.blocking_send(Ok(json!({"filesystem": event})));
                }
            }
            Ok(())
        };
        // If the sandbox has ended, that is the better explanation.
        let failure = pass_on().err().map(|error| explain(&visit, error));
        failure.map(|error| sender.blocking_send(Err(error)).is_ok())
    });
    let events = stream::poll_fn(move |context| events.poll_recv(context));
    Ok(connect::respond(
        stream::iter([Ok(json!({"start": {}}))]).chain(events),
        json!({"keepalive": {}}),
        time,
    ))
}

pub(super) async fn create(visit: Visit, Fields(wish): Fields<Wish>) -> Answer<Json<Value>> {
    let watcher = visit.call(|visit, session| Watcher::start(visit, session, wish)).await?;
    let (id, mut all) = (new_id(), lock(&visit.sandbox.watchers.0));
    if all.len() >= MAX_POLLED {
        all.retain(|_, own| !own.try_lock().is_ok_and(|own| own.last_read.elapsed() > ABANDONED));
    }
    if all.len() >= MAX_POLLED {
        let message = format!("the sandbox has {MAX_POLLED} watches");
        return Err(Error::new(code::LIMIT_OUT_OF_RANGE, message, "stop one").into());
    }
    all.insert(id.clone(), Arc::new(Mutex::new(watcher)));
    Ok(Json(json!({"watcherId": id})))
}

pub(super) async fn poll(
    visit: Visit,
    Fields(Chosen { watcher_id }): Fields<Chosen>,
) -> Answer<Json<Value>> {
    let work = move |visit: &Visit, _: &dyn Session| {
        let watcher =
            lock(&visit.sandbox.watchers.0).get(&watcher_id).cloned().ok_or_else(missing)?;
        let events = lock(&watcher).next(Duration::ZERO);
        // It has missed changes, so a later poll must not pass for complete.
        events.inspect_err(|_| drop(lock(&visit.sandbox.watchers.0).remove(&watcher_id)))
    };
    Ok(Json(json!({"events": visit.call(work).await?})))
}

pub(super) async fn remove(
    visit: Visit,
    Fields(Chosen { watcher_id }): Fields<Chosen>,
) -> Answer<Json<Value>> {
    lock(&visit.sandbox.watchers.0).remove(&watcher_id).ok_or_else(missing)?;
    Ok(Json(json!({})))
}

fn explain(visit: &Visit, error: Error) -> Error {
    let session = visit.agent.session(&visit.sandbox.record().id);
    session.and_then(|session| session.processes()).err().unwrap_or(error)
}

fn missing() -> Error {
    let hint = "watch the folder again; a watch ends at an error, and with the server";
    Error::new(code::FILE_NOT_FOUND, "there is no such watch", hint)
}

impl Watcher {
    fn start(visit: &Visit, session: &dyn Session, wish: Wish) -> Result<Self> {
        let (slot, mut tree) = (visit.agent.take(Use::Stream)?, Tree::open(visit, session)?);
        let folder = PathBuf::from(tree.folder(&wish.path)?);
        let watch = session.watch(&folder, wish.recursive)?;
        Ok(Self {
            watch,
            folder,
            tree: wish.include_entry.then_some(tree),
            last_read: Instant::now(),
            _slot: slot,
        })
    }

    fn next(&mut self, timeout: Duration) -> Result<Vec<Value>> {
        self.last_read = Instant::now();
        // In E2B too, an event may come without its entry.
        let mut bytes = 0;
        let event = |Change { path, kind }| {
            let (name, is_there) = match kind {
                ChangeKind::Created => ("EVENT_TYPE_CREATE", true),
                ChangeKind::Written => ("EVENT_TYPE_WRITE", true),
                ChangeKind::Altered => ("EVENT_TYPE_CHMOD", true),
                ChangeKind::Removed => ("EVENT_TYPE_REMOVE", false),
                ChangeKind::Renamed => ("EVENT_TYPE_RENAME", false),
            };
            let tree = self.tree.as_mut().filter(|_| is_there && bytes < MAX_ANSWER_BYTES);
            let entry = tree.and_then(|tree| tree.entry(&self.folder.join(&path)).ok());
            bytes += entry.as_ref().map_or(0, |entry| entry.to_string().len());
            json!({"name": path.to_string_lossy(), "type": name, "entry": entry})
        };
        Ok(self.watch.next(timeout)?.into_iter().map(event).collect())
    }
}
