//! Creates, lists and removes snapshots.
//!
//! A snapshot is an image that its agent holds. A file in `server/e2b/snapshots/AGENT/` marks the image as one.

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use pinfold_model::{Digest, Error, RegistryRef, Result, code};
use pinfold_state::new_id;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::paging::{Paging, page_token};
use crate::agent::Agent;
use crate::api::extract::{JsonBody, PathParams, Query};
use crate::e2b::sandboxes::read_json_files;
use crate::e2b::{SandboxesState, UnknownFields, now_ms, unsupported};
use crate::failure::ApiResult;
use crate::quota::Quota;

const SNAPSHOT_VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
struct StoredSnapshot {
    version: u32,
    /// `NAME:TAG`, which also works as a template.
    id: String,
    /// Whether the client chose the name.
    is_named: bool,
    digest: Digest,
    /// Earlier images of this name that could not be removed, because sandboxes were still running on them.
    superseded: Vec<Digest>,
    /// The id of the sandbox that it was taken from.
    sandbox: String,
    created_ms: i64,
}

#[derive(Deserialize)]
pub(super) struct SnapshotRequest {
    name: Option<String>,
    memory: Option<bool>,
    #[serde(flatten)]
    unknown: UnknownFields,
}

#[derive(Deserialize)]
pub(super) struct SnapshotFilter {
    #[serde(rename = "sandboxID")]
    sandbox: Option<String>,
    /// With or without a tag.
    name: Option<String>,
}

#[tracing::instrument(level = "debug", name = "create_e2b_snapshot", skip_all)]
pub(super) async fn create(
    State(sandboxes): SandboxesState,
    agent: Agent,
    PathParams(sandbox_id): PathParams<String>,
    JsonBody(request): JsonBody<SnapshotRequest>,
) -> ApiResult<(StatusCode, Json<Value>)> {
    request.unknown.refuse_if_set()?;
    if request.memory == Some(true) {
        return Err(unsupported("snapshots of memory", "take one of the files alone").into());
    }
    let is_named = request.name.is_some();
    let id = with_default_tag(request.name.unwrap_or_else(|| format!("snapshot-{}", new_id())));
    let create = move |agent: &Agent| {
        let name: RegistryRef = id.parse()?;
        let _permit = agent.acquire(Quota::ImageTask)?;
        let (_, session) = sandboxes.find(agent, &sandbox_id)?;
        let state = agent.service.engine.state();
        let file = snapshot_file(agent, &name);
        let previous: Option<StoredSnapshot> = state.read(&file, SNAPSHOT_VERSION)?;

        let digest = session.snapshot(Some(&name))?.digest;
        let mut superseded = previous.map(StoredSnapshot::into_images).unwrap_or_default();
        superseded.retain(|image| remove_image(agent, *image).is_err());
        let snapshot = StoredSnapshot {
            version: SNAPSHOT_VERSION,
            id,
            is_named,
            digest,
            superseded,
            sandbox: sandbox_id,
            created_ms: now_ms(),
        };
        state.folder(&snapshot_folder(agent))?;
        state.replace(&file, &snapshot)?;
        Ok(snapshot.describe())
    };
    Ok((StatusCode::CREATED, Json(agent.call_slow(create).await?)))
}

pub(super) async fn list(
    agent: Agent,
    Query(filter): Query<SnapshotFilter>,
    Query(paging): Query<Paging>,
) -> ApiResult {
    let list = move |agent: &Agent| {
        let engine = agent.service.engine;
        let images = engine.images()?.list(Some(&agent.name))?;
        let stored: Vec<(_, StoredSnapshot)> =
            read_json_files(engine.state(), &snapshot_folder(agent), SNAPSHOT_VERSION)?;
        let mut snapshots = Vec::new();
        for (_, snapshot) in stored {
            // The image may have been removed through `/v1`, or by the operator.
            let has_image = images.iter().any(|image| image.digest == snapshot.digest);
            if has_image && filter.matches(&snapshot) {
                snapshots.push((page_token(snapshot.created_ms, &snapshot.id), snapshot));
            }
        }
        Ok(paging.respond(snapshots, |snapshot| Some(snapshot.describe())))
    };
    Ok(agent.call_slow(list).await?)
}

pub(super) async fn remove(
    agent: Agent,
    PathParams(name): PathParams<String>,
) -> ApiResult<StatusCode> {
    let remove = move |agent: &Agent| {
        let not_found =
            || Error::new(code::IMAGE_NOT_FOUND, "there is no such snapshot", "list them");
        let name = name.parse().map_err(|error: Error| not_found().with_source(error))?;
        let state = agent.service.engine.state();
        let file = snapshot_file(agent, &name);
        let snapshot: StoredSnapshot =
            state.read(&file, SNAPSHOT_VERSION)?.ok_or_else(not_found)?;
        for image in snapshot.into_images() {
            remove_image(agent, image)?;
        }
        let path = state.home().join(file);
        std::fs::remove_file(&path).map_err(|error| Error::io("remove", &path, error))
    };
    agent.call_slow(remove).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// An image that has gone already counts as removed.
fn remove_image(agent: &Agent, digest: Digest) -> Result<()> {
    match agent.service.engine.images()?.remove(&digest.to_string(), Some(&agent.name)) {
        Err(error) if error.code != code::IMAGE_NOT_FOUND => Err(error),
        _ => Ok(()),
    }
}

impl SnapshotFilter {
    fn matches(&self, snapshot: &StoredSnapshot) -> bool {
        let without_tag = snapshot.id.rsplit_once(':').map(|(name, _)| name);
        self.sandbox.as_ref().is_none_or(|sandbox| *sandbox == snapshot.sandbox)
            && self
                .name
                .as_deref()
                .is_none_or(|name| name == snapshot.id || Some(name) == without_tag)
    }
}

impl StoredSnapshot {
    /// Oldest first.
    fn into_images(self) -> Vec<Digest> {
        let mut images = self.superseded;
        images.push(self.digest);
        images
    }

    fn describe(&self) -> Value {
        let names = if self.is_named { vec![&self.id] } else { Vec::new() };
        json!({"snapshotID": self.id, "names": names})
    }
}

fn with_default_tag(name: String) -> String {
    // A colon before the last slash belongs to a registry's port.
    let last_segment = name.rsplit('/').next().unwrap_or_default();
    if last_segment.contains(':') { name } else { name + ":latest" }
}

fn snapshot_folder(agent: &Agent) -> String {
    format!("server/e2b/snapshots/{}", agent.name)
}

fn snapshot_file(agent: &Agent, name: &RegistryRef) -> String {
    format!("{}/{}.json", snapshot_folder(agent), Digest::of(name.to_string()).hex())
}
