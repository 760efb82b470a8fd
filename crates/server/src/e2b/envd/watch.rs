//! Watches a sandbox's folders, as a stream of events or for a client that polls.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::Json;
use futures_util::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use pinfold_engine::{ChangeKind, FolderChange, FolderWatch, Session};
use pinfold_model::{Error, Result, code};
use pinfold_session::AsyncWatch;
use pinfold_state::new_id;
use serde::Deserialize;
use serde_json::{Value, json};

use super::SandboxAccess;
use super::connect::{StreamRequest, message_stream};
use super::sandbox_files::{MAX_ENTRIES_BYTES, SandboxFiles};
use crate::api::extract::JsonBody;
use crate::failure::ApiResult;
use crate::follow::unless_stopping;
use crate::quota::{Quota, QuotaPermit};

/// Each watch takes one or two of the sandbox's processes, and a polled one stays until its client removes it.
const MAX_POLLED_WATCHES: usize = 32;
/// At that limit, a watch that nobody has polled for this long is removed to make room.
const ABANDONED_AFTER: Duration = Duration::from_secs(60);

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub(super) struct WatchRequest {
    path: String,
    recursive: bool,
    include_entry: bool,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct WatcherIdRequest {
    watcher_id: String,
}

/// One sandbox's polled watches, by their ids.
#[derive(Default)]
pub(in crate::e2b) struct PolledWatches(Mutex<HashMap<String, Arc<Mutex<PolledWatch>>>>);

struct PolledWatch {
    watch: OpenWatch,
    last_polled: Instant,
}

/// A watch that has just been started.
struct OpenWatch {
    changes: Box<dyn FolderWatch>,
    describer: ChangeDescriber,
    permit: QuotaPermit,
}

/// Turns the changes in a folder into E2B's events.
struct ChangeDescriber {
    folder: PathBuf,
    /// Present if the client wants each event to describe its file.
    files: Option<SandboxFiles>,
}

/// A watch whose events go out as they happen.
struct StreamedWatch {
    access: SandboxAccess,
    changes: AsyncWatch,
    /// Shared only with the slow call that describes a batch of changes.
    describer: Arc<Mutex<ChangeDescriber>>,
    _permit: QuotaPermit,
}

pub(super) async fn stream(
    access: SandboxAccess,
    request: StreamRequest<WatchRequest>,
) -> ApiResult {
    let OpenWatch { changes, describer, permit } =
        OpenWatch::start(&access, request.message).await?;
    let watch = StreamedWatch {
        access,
        changes: AsyncWatch::new(changes),
        describer: Arc::new(Mutex::new(describer)),
        _permit: permit,
    };
    let batches = stream::try_unfold(watch, |mut watch| async move {
        let events = watch.next_events().await?;
        let messages = events.into_iter().map(|event| Ok(json!({"filesystem": event})));
        Ok::<_, Error>(Some((stream::iter(messages), watch)))
    });
    let messages = stream::iter([Ok(json!({"start": {}}))]).chain(batches.try_flatten());
    Ok(message_stream(messages, json!({"keepalive": {}}), request.timeout))
}

pub(super) async fn create(
    access: SandboxAccess,
    JsonBody(request): JsonBody<WatchRequest>,
) -> ApiResult<Json<Value>> {
    let watch = OpenWatch::start(&access, request).await?;
    let id = access.sandbox.watches.add(watch)?;
    Ok(Json(json!({"watcherId": id})))
}

pub(super) async fn poll(
    access: SandboxAccess,
    JsonBody(request): JsonBody<WatcherIdRequest>,
) -> ApiResult<Json<Value>> {
    let events =
        access.call_slow(move |access, _| access.sandbox.watches.poll(&request.watcher_id));
    Ok(Json(json!({"events": events.await?})))
}

pub(super) async fn remove(
    access: SandboxAccess,
    JsonBody(request): JsonBody<WatcherIdRequest>,
) -> ApiResult<Json<Value>> {
    access.sandbox.watches.0.lock().remove(&request.watcher_id).ok_or_else(watch_not_found)?;
    Ok(Json(json!({})))
}

fn watch_not_found() -> Error {
    let hint = "watch the folder again; a watch ends at an error, and with the server";
    Error::new(code::FILE_NOT_FOUND, "there is no such watch", hint)
}

impl OpenWatch {
    async fn start(access: &SandboxAccess, request: WatchRequest) -> Result<Self> {
        let start = move |access: &SandboxAccess, session: &dyn Session| {
            let permit = access.agent.acquire(Quota::Stream)?;
            let mut files = SandboxFiles::open(access, session)?;
            let folder = files.resolve_folder(&request.path)?;
            let changes = session.watch_as(files.user.as_deref(), &folder, request.recursive)?;
            let describer =
                ChangeDescriber { folder, files: request.include_entry.then_some(files) };
            Ok(Self { changes, describer, permit })
        };
        access.call_slow(start).await
    }
}

impl StreamedWatch {
    async fn next_events(&mut self) -> Result<Vec<Value>> {
        let changes = match unless_stopping(self.access.agent.service, self.changes.next()).await {
            Ok(changes) => changes,
            Err(error) => {
                self.access.check_not_ended().await?;
                return Err(error);
            }
        };
        // Without entries, describing the changes takes no call into the sandbox.
        if self.describer.lock().files.is_none() {
            return Ok(self.describer.lock().describe(changes));
        }
        let describer = self.describer.clone();
        self.access.agent.call_slow(move |_| Ok(describer.lock().describe(changes))).await
    }
}

impl PolledWatches {
    /// Gives the watch's id.
    fn add(&self, watch: OpenWatch) -> Result<String> {
        let mut watches = self.0.lock();
        if watches.len() >= MAX_POLLED_WATCHES {
            // A watch that is locked is being polled right now.
            watches.retain(|_, polled| {
                polled
                    .try_lock()
                    .is_none_or(|polled| polled.last_polled.elapsed() <= ABANDONED_AFTER)
            });
        }
        if watches.len() >= MAX_POLLED_WATCHES {
            let message = format!("the sandbox has {MAX_POLLED_WATCHES} watches");
            return Err(Error::new(code::LIMIT_OUT_OF_RANGE, message, "stop one"));
        }
        let id = new_id();
        let polled = PolledWatch { watch, last_polled: Instant::now() };
        watches.insert(id.clone(), Arc::new(Mutex::new(polled)));
        Ok(id)
    }

    /// Gives the events since the last poll. Blocks.
    fn poll(&self, id: &str) -> Result<Vec<Value>> {
        let polled = self.0.lock().get(id).cloned().ok_or_else(watch_not_found)?;
        let mut polled = polled.lock();
        polled.last_polled = Instant::now();
        match polled.watch.changes.next(Duration::ZERO) {
            Ok(changes) => Ok(polled.watch.describer.describe(changes)),
            Err(error) => {
                // The watch has missed changes, so a later poll must not look complete.
                self.0.lock().remove(id);
                Err(error)
            }
        }
    }
}

impl ChangeDescriber {
    /// Blocks if the events are to describe their files.
    fn describe(&mut self, changes: Vec<FolderChange>) -> Vec<Value> {
        let mut events = Vec::new();
        let mut entries_bytes = 0;
        for FolderChange { path, kind } in changes {
            let event_type = match kind {
                ChangeKind::Created => "EVENT_TYPE_CREATE",
                ChangeKind::Written => "EVENT_TYPE_WRITE",
                ChangeKind::Altered => "EVENT_TYPE_CHMOD",
                ChangeKind::Removed => "EVENT_TYPE_REMOVE",
                ChangeKind::Renamed => "EVENT_TYPE_RENAME",
            };
            let is_gone = matches!(kind, ChangeKind::Removed | ChangeKind::Renamed);
            // An event may come without its entry, as it may in E2B.
            let entry = match &mut self.files {
                Some(files) if !is_gone && entries_bytes < MAX_ENTRIES_BYTES => {
                    files.entry(&self.folder.join(&path)).ok()
                }
                _ => None,
            };
            entries_bytes += entry.as_ref().map_or(0, |entry| entry.to_string().len());
            events
                .push(json!({"name": path.to_string_lossy(), "type": event_type, "entry": entry}));
        }
        events
    }
}
