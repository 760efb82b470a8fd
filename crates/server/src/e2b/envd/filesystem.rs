//! Describes, lists, makes, moves and removes a sandbox's files.

use std::path::{Path, PathBuf};

use axum::Json;
use pinfold_model::{Error, FileInfo, FileKind, Result, code};
use serde::Deserialize;
use serde_json::{Value, json};

use super::Visit;
use super::entries::{MAX_ANSWER_BYTES, Tree};
use crate::api::extract::Fields;
use crate::failure::{Answer, invalid};

type Reply = Answer<Json<Value>>;

#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct At {
    path: String,
    depth: u32,
}

#[derive(Deserialize)]
pub(super) struct Move {
    source: String,
    destination: String,
}

pub(super) async fn stat(visit: Visit, Fields(At { path, .. }): Fields<At>) -> Reply {
    in_tree(visit, move |tree| Ok(json!({"entry": tree.entry(&tree.locate(&path))?}))).await
}

pub(super) async fn list(visit: Visit, Fields(At { path, depth }): Fields<At>) -> Reply {
    in_tree(visit, move |tree| {
        let top = PathBuf::from(tree.folder(&path)?);
        Ok(json!({"entries": walk(tree, &top, depth.max(1))?}))
    })
    .await
}

pub(super) async fn make_folder(visit: Visit, Fields(At { path, .. }): Fields<At>) -> Reply {
    in_tree(visit, move |tree| {
        let path = tree.locate(&path);
        if tree.files.stat(&path, true).is_ok_and(|found| found.kind == FileKind::Folder) {
            return Err(Error::new(code::FILE_EXISTS, format!("{} exists", path.display()), ""));
        }
        tree.files.make_folder(&path)?;
        Ok(json!({"entry": tree.entry(&path)?}))
    })
    .await
}

pub(super) async fn rename(
    visit: Visit,
    Fields(Move { source, destination }): Fields<Move>,
) -> Reply {
    in_tree(visit, move |tree| {
        let (from, to) = (tree.locate(&source), tree.locate(&destination));
        tree.files.rename(&from, &to)?;
        Ok(json!({"entry": tree.entry(&to)?}))
    })
    .await
}

/// What is missing counts as removed.
pub(super) async fn remove(visit: Visit, Fields(At { path, .. }): Fields<At>) -> Reply {
    if path.is_empty() {
        return Err(invalid("the path is empty", "to remove the home folder, name it").into());
    }
    in_tree(visit, move |tree| match tree.files.remove(&tree.locate(&path), true) {
        Err(error) if error.code != code::FILE_NOT_FOUND => Err(error),
        _ => Ok(json!({})),
    })
    .await
}

async fn in_tree(
    visit: Visit,
    work: impl FnOnce(&mut Tree) -> Result<Value> + Send + 'static,
) -> Reply {
    Ok(Json(visit.call(|visit, session| work(&mut Tree::open(visit, session)?)).await?))
}

/// In order of name, with each folder's contents after it.
fn walk(tree: &mut Tree, top: &Path, depth: u32) -> Result<Vec<Value>> {
    let below = |folder: &Path, found: Vec<_>, depth: u32| -> Vec<_> {
        let place = |info: FileInfo| (folder.join(&info.name), info, depth);
        found.into_iter().rev().map(place).collect()
    };
    let (mut pending, mut entries) = (below(top, tree.files.list(top)?, depth), Vec::new());
    let mut bytes = 0;
    while let Some((path, info, depth)) = pending.pop() {
        let entry = tree.describe(&path, &info);
        bytes += entry.to_string().len();
        // What is still to come takes memory too.
        if bytes + pending.len() * path.as_os_str().len() > MAX_ANSWER_BYTES {
            let message = "the listing would take over 12 MiB";
            return Err(Error::new(code::LIMIT_OUT_OF_RANGE, message, "list less, or run `find`"));
        }
        entries.push(entry);
        if info.kind == FileKind::Folder && depth > 1 {
            match tree.files.list(&path) {
                Err(error) if [code::FILE_NOT_FOUND, code::FILE_DENIED].contains(&&*error.code) => {
                }
                found => pending.extend(below(&path, found?, depth - 1)),
            }
        }
    }
    Ok(entries)
}
