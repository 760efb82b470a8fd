//! A snapshot is an image that its agent holds. `server/e2b/snapshots/AGENT/` says which images are.

use std::fs;

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use pinfold_engine::new_id;
use pinfold_model::{Digest, Error, RegistryRef, Result, code};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::Door;
use super::describe::Paging;
use crate::agent::Agent;
use crate::api::extract::{Fields, Ids, Query};
use crate::e2b::sandboxes::{VERSION, read_all};
use crate::e2b::{Others, now_ms, unsupported};
use crate::failure::Answer;
use crate::quota::Use;

#[derive(Serialize, Deserialize)]
struct Snapshot {
    version: u32,
    /// `NAME:TAG`, which is also a template.
    id: String,
    is_named: bool,
    digest: Digest,
    /// Earlier images of this name, on which sandboxes were still running.
    superseded: Vec<Digest>,
    sandbox: String,
    created_ms: i64,
}

#[derive(Deserialize)]
pub(super) struct NewSnapshot {
    name: Option<String>,
    memory: Option<bool>,
    #[serde(flatten)]
    others: Others,
}

#[derive(Deserialize)]
pub(super) struct Filter {
    #[serde(rename = "sandboxID")]
    sandbox: Option<String>,
    name: Option<String>,
}

pub(super) async fn create(
    State(sandboxes): Door,
    agent: Agent,
    Ids(sandbox): Ids<String>,
    Fields(NewSnapshot { name, memory, others }): Fields<NewSnapshot>,
) -> Answer<(StatusCode, Json<Value>)> {
    others.refuse()?;
    if memory == Some(true) {
        return Err(unsupported("snapshots of memory", "take one of the files alone").into());
    }
    let is_named = name.is_some();
    let id = with_tag(name.unwrap_or_else(|| format!("snapshot-{}", new_id())));
    let work = move |agent: &Agent| {
        let (name, _slot): (RegistryRef, _) = (id.parse()?, agent.take(Use::ImageTask)?);
        let (state, (_, session)) =
            (agent.service.engine.state(), sandboxes.find(agent, &sandbox)?);
        let file = file(agent, &name);
        let older: Option<Snapshot> = state.read(&file, VERSION)?;
        let digest = session.snapshot(Some(&name))?.digest;
        let mut superseded = older.map(Snapshot::images).unwrap_or_default();
        superseded.retain(|old| release(agent, *old).is_err());
        let snapshot = Snapshot {
            version: VERSION,
            id,
            is_named,
            digest,
            superseded,
            sandbox,
            created_ms: now_ms(),
        };
        state.folder(&folder(agent))?;
        state.replace(&file, &snapshot)?;
        Ok(snapshot.describe())
    };
    Ok((StatusCode::CREATED, Json(agent.call(work).await?)))
}

pub(super) async fn list(
    agent: Agent,
    Query(filter): Query<Filter>,
    Query(paging): Query<Paging>,
) -> Answer {
    let work = move |agent: &Agent| {
        // An image can also be removed through `/v1`, or by the operator.
        let held = agent.service.engine.images()?.list(Some(&agent.name))?;
        let wanted = |own: &Snapshot| {
            let is_called =
                |name: &String| own.id == *name || own.id.rsplit_once(':').unzip().0 == Some(name);
            held.iter().any(|image| image.digest == own.digest)
                && filter.sandbox.as_ref().is_none_or(|sandbox| *sandbox == own.sandbox)
                && filter.name.as_ref().is_none_or(is_called)
        };
        let found = read_all(agent.service, &folder(agent))?.into_iter().filter(wanted);
        let found = found.map(|own| ((own.created_ms, own.id.clone()), own)).collect();
        Ok(paging.page(found, |own| Some(own.describe())))
    };
    Ok(agent.call(work).await?)
}

pub(super) async fn remove(agent: Agent, Ids(name): Ids<String>) -> Answer<StatusCode> {
    let work = move |agent: &Agent| {
        let missing =
            || Error::new(code::IMAGE_NOT_FOUND, "there is no such snapshot", "list them");
        let (state, file) =
            (agent.service.engine.state(), file(agent, &name.parse().map_err(|_| missing())?));
        let snapshot: Snapshot = state.read(&file, VERSION)?.ok_or_else(missing)?;
        snapshot.images().into_iter().try_for_each(|digest| release(agent, digest))?;
        let path = state.home().join(file);
        fs::remove_file(&path).map_err(|error| Error::io("remove", &path, error))
    };
    agent.call(work).await?;
    Ok(StatusCode::NO_CONTENT)
}

fn release(agent: &Agent, digest: Digest) -> Result<()> {
    match agent.service.engine.images()?.remove(&digest.to_string(), Some(&agent.name)) {
        Err(error) if error.code != code::IMAGE_NOT_FOUND => Err(error),
        _ => Ok(()),
    }
}

impl Snapshot {
    /// Oldest first.
    fn images(self) -> Vec<Digest> {
        [self.superseded, vec![self.digest]].concat()
    }

    fn describe(&self) -> Value {
        json!({"snapshotID": self.id, "names": Vec::from_iter(self.is_named.then_some(&self.id))})
    }
}

fn with_tag(name: String) -> String {
    if name.rsplit('/').take(1).any(|last| last.contains(':')) { name } else { name + ":latest" }
}

fn folder(agent: &Agent) -> String {
    format!("server/e2b/snapshots/{}", agent.name)
}

fn file(agent: &Agent, name: &RegistryRef) -> String {
    format!("{}/{}.json", folder(agent), Digest::of(name.to_string()).hex())
}
