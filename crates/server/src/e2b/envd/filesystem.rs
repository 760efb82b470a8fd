//! E2B's `Filesystem` service, which describes, lists, makes, moves and removes a sandbox's files.

use std::path::{Path, PathBuf};

use axum::Json;
use pinfold_model::{Error, FileInfo, FileKind, Result, code};
use serde::Deserialize;
use serde_json::{Value, json};

use super::SandboxAccess;
use super::sandbox_files::{MAX_ENTRIES_BYTES, SandboxFiles};
use crate::api::extract::JsonBody;
use crate::failure::{ApiResult, invalid_request};

#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct PathRequest {
    path: String,
    /// For a listing: how many levels of folders it covers.
    depth: u32,
}

#[derive(Deserialize)]
pub(super) struct MoveRequest {
    source: String,
    destination: String,
}

/// A file that a listing has found, and has yet to describe.
struct PendingEntry {
    path: PathBuf,
    info: FileInfo,
    /// How many more levels to list, if it is a folder.
    levels_below: u32,
}

pub(super) async fn stat(
    access: SandboxAccess,
    JsonBody(request): JsonBody<PathRequest>,
) -> ApiResult<Json<Value>> {
    with_files(access, move |sandbox| {
        let path = sandbox.resolve(&request.path);
        Ok(json!({"entry": sandbox.entry(&path)?}))
    })
    .await
}

pub(super) async fn list(
    access: SandboxAccess,
    JsonBody(request): JsonBody<PathRequest>,
) -> ApiResult<Json<Value>> {
    with_files(access, move |sandbox| {
        let root = sandbox.resolve_folder(&request.path)?;
        Ok(json!({"entries": list_tree(sandbox, &root, request.depth.max(1))?}))
    })
    .await
}

pub(super) async fn make_folder(
    access: SandboxAccess,
    JsonBody(request): JsonBody<PathRequest>,
) -> ApiResult<Json<Value>> {
    with_files(access, move |sandbox| {
        let path = sandbox.resolve(&request.path);
        if sandbox.files.stat(&path, true).is_ok_and(|found| found.kind == FileKind::Folder) {
            return Err(Error::new(code::FILE_EXISTS, format!("{} exists", path.display()), ""));
        }
        sandbox.files.make_folder(&path)?;
        Ok(json!({"entry": sandbox.entry(&path)?}))
    })
    .await
}

pub(super) async fn rename(
    access: SandboxAccess,
    JsonBody(request): JsonBody<MoveRequest>,
) -> ApiResult<Json<Value>> {
    with_files(access, move |sandbox| {
        let source = sandbox.resolve(&request.source);
        let destination = sandbox.resolve(&request.destination);
        sandbox.files.rename(&source, &destination)?;
        Ok(json!({"entry": sandbox.entry(&destination)?}))
    })
    .await
}

/// A file that is missing counts as removed.
pub(super) async fn remove(
    access: SandboxAccess,
    JsonBody(request): JsonBody<PathRequest>,
) -> ApiResult<Json<Value>> {
    if request.path.is_empty() {
        let hint = "to remove the home folder, name it";
        return Err(invalid_request("the path is empty", hint).into());
    }
    with_files(access, move |sandbox| {
        let path = sandbox.resolve(&request.path);
        match sandbox.files.remove(&path, true) {
            Err(error) if error.code != code::FILE_NOT_FOUND => Err(error),
            _ => Ok(json!({})),
        }
    })
    .await
}

async fn with_files(
    access: SandboxAccess,
    work: impl FnOnce(&mut SandboxFiles) -> Result<Value> + Send + 'static,
) -> ApiResult<Json<Value>> {
    let answer =
        access.call_slow(|access, session| work(&mut SandboxFiles::open(access, session)?));
    Ok(Json(answer.await?))
}

/// Describes the files in order of name, with each folder's contents right after it.
fn list_tree(sandbox: &mut SandboxFiles, root: &Path, levels: u32) -> Result<Vec<Value>> {
    let mut pending = Vec::new();
    push_children(&mut pending, root, sandbox.files.list(root)?, levels - 1);
    let mut entries = Vec::new();
    let mut entries_bytes = 0;
    while let Some(PendingEntry { path, info, levels_below }) = pending.pop() {
        let entry = sandbox.describe(&path, &info);
        entries_bytes += entry.to_string().len();
        // The pending paths take memory too. Each is about as long as this one.
        let pending_bytes = pending.len() * path.as_os_str().len();
        if entries_bytes + pending_bytes > MAX_ENTRIES_BYTES {
            let message = "the listing would take over 12 MiB";
            return Err(Error::new(code::LIMIT_OUT_OF_RANGE, message, "list less, or run `find`"));
        }
        entries.push(entry);
        if info.kind != FileKind::Folder || levels_below == 0 {
            continue;
        }
        match sandbox.files.list(&path) {
            Ok(children) => push_children(&mut pending, &path, children, levels_below - 1),
            Err(error) if error.code == code::FILE_NOT_FOUND || error.code == code::FILE_DENIED => {
            }
            Err(error) => return Err(error),
        }
    }
    Ok(entries)
}

/// `pending` is a stack, so the children go onto it last first.
fn push_children(
    pending: &mut Vec<PendingEntry>,
    folder: &Path,
    children: Vec<FileInfo>,
    levels_below: u32,
) {
    for info in children.into_iter().rev() {
        pending.push(PendingEntry { path: folder.join(&info.name), info, levels_below });
    }
}
