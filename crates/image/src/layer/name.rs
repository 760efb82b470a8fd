//! What a tar entry's name means, and which names are refused.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};

use pinfold_model::{Error, Result};

use crate::error::{malformed, quoted};

const MAX_PATH_BYTES: usize = 4095;
const MAX_NAME_BYTES: usize = 255;
/// Depth is limited because removing a tree takes a file descriptor for each level.
const MAX_DEPTH: usize = 256;

/// What a tar entry does to the layer, going by its name.
pub(super) enum EntryRole<'a> {
    /// Creates this name.
    Regular(&'a OsStr),
    /// Removes this name from the layers below.
    Whiteout(&'a OsStr),
    /// Removes all that the layers below have in this folder.
    Opaque,
    /// The root itself, or the bookkeeping of the AUFS filesystem.
    Ignored,
}

/// Makes a name relative to the layer's root, with no `.` or `..` left in it.
pub(super) fn clean(name: &[u8]) -> Result<PathBuf> {
    let mut path = PathBuf::new();
    for part in Path::new(OsStr::from_bytes(name)).components() {
        match part {
            Component::Normal(part) => path.push(part),
            // guard: layer-path-cannot-climb-out
            Component::ParentDir if !path.pop() => {
                return Err(malformed(format!("{} leads outside its layer", quoted(name))));
            }
            _ => {}
        }
    }
    // A whiteout is never created under its `.wh.` name, so only the name that it hides has to fit.
    match role(&path)? {
        EntryRole::Whiteout(hidden) => check_length(&path.with_file_name(hidden))?,
        EntryRole::Opaque => check_length(parent(&path))?,
        EntryRole::Regular(_) | EntryRole::Ignored => check_length(&path)?,
    }
    Ok(path)
}

pub(crate) fn check_length(path: &Path) -> Result<()> {
    let bytes = path.as_os_str().as_bytes();
    // guard: layer-path-depth-limit
    let is_too_deep = path.iter().count() > MAX_DEPTH;
    if is_too_deep
        || bytes.len() > MAX_PATH_BYTES
        || bytes.contains(&0)
        || path.iter().any(|name| name.len() > MAX_NAME_BYTES)
    {
        return Err(invalid_entry(path, "is too long or too deep, or holds a NUL"));
    }
    Ok(())
}

pub(super) fn link_target<'a>(path: &Path, target: &'a [u8]) -> Result<&'a OsStr> {
    if target.is_empty() || target.len() > MAX_PATH_BYTES || target.contains(&0) {
        return Err(invalid_entry(path, "links to a name that is empty, too long or holds a NUL"));
    }
    Ok(OsStr::from_bytes(target))
}

pub(super) fn role(path: &Path) -> Result<EntryRole<'_>> {
    let Some(name) = path.file_name() else { return Ok(EntryRole::Ignored) };
    if parent(path).iter().any(|name| name.as_bytes().starts_with(b".wh.")) {
        return Ok(EntryRole::Ignored);
    }
    match name.as_bytes().strip_prefix(b".wh.") {
        None => Ok(EntryRole::Regular(name)),
        Some(b".wh..opq") => Ok(EntryRole::Opaque),
        // guard: whiteout-must-name-a-file
        Some(hidden) if hidden.is_empty() || hidden == b"." || hidden == b".." => {
            Err(invalid_entry(path, "is a whiteout that names no file"))
        }
        Some(hidden) if hidden.starts_with(b".wh.") => Ok(EntryRole::Ignored),
        Some(hidden) => Ok(EntryRole::Whiteout(OsStr::from_bytes(hidden))),
    }
}

/// The parent of a relative path. The root, which is the empty path, is its own parent.
pub(super) fn parent(path: &Path) -> &Path {
    path.parent().unwrap_or(path)
}

pub(super) fn invalid_entry(path: &Path, reason: &str) -> Error {
    malformed(format!("{} {reason}", quoted(path.as_os_str().as_bytes())))
}
