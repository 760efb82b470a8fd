//! Walks a tree of [`Files`] without following links.

use std::path::{Path, PathBuf};

use pinfold_model::{Error, FileInfo, FileKind, Result};

use crate::Files;

/// Calls `visit` for everything below `top`, with its path from there. For a folder, `visit` says
/// whether to look inside.
pub fn walk(
    files: &mut dyn Files,
    top: &Path,
    visit: &mut dyn FnMut(&mut dyn Files, &Path, &FileInfo) -> Result<bool>,
) -> Result<()> {
    walk_past(files, top, &|_, error| Err(error), visit)
}

/// Like [`walk`], but goes on past a folder that cannot be listed if `on_unreadable` succeeds.
pub fn walk_past(
    files: &mut dyn Files,
    top: &Path,
    on_unreadable: &dyn Fn(&Path, Error) -> Result<()>,
    visit: &mut dyn FnMut(&mut dyn Files, &Path, &FileInfo) -> Result<bool>,
) -> Result<()> {
    let mut folders = vec![PathBuf::new()];
    while let Some(folder) = folders.pop() {
        let entries = match files.list(&top.join(&folder)) {
            Ok(entries) => entries,
            Err(error) => {
                on_unreadable(&folder, error)?;
                continue;
            }
        };
        for entry in entries {
            let path = folder.join(&entry.name);
            if visit(files, &path, &entry)? && entry.kind == FileKind::Folder {
                folders.push(path);
            }
        }
    }
    Ok(())
}
