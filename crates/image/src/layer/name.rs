//! What a tar entry's name means, and which names are refused.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};

use pinfold_model::{Error, Result};

use crate::fault::{invalid, quoted};

const MAX_PATH_BYTES: usize = 4095;
const MAX_NAME_BYTES: usize = 255;
/// Removing a tree takes a descriptor for each level.
const MAX_DEPTH: usize = 256;

pub(super) enum Role<'a> {
    Entry(&'a OsStr),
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
            Component::ParentDir if !path.pop() => {
                return Err(invalid(format!("{} leads outside its layer", quoted(name))));
            }
            _ => {}
        }
    }
    // A marker is never made under its own name, so only what it hides has to fit.
    match role(&path)? {
        Role::Whiteout(hidden) => check_length(&path.with_file_name(hidden))?,
        Role::Opaque => check_length(parent(&path))?,
        Role::Entry(_) | Role::Ignored => check_length(&path)?,
    }
    Ok(path)
}

pub(crate) fn check_length(path: &Path) -> Result<()> {
    let bytes = path.as_os_str().as_bytes();
    if bytes.len() > MAX_PATH_BYTES
        || bytes.contains(&0)
        || path.iter().count() > MAX_DEPTH
        || path.iter().any(|name| name.len() > MAX_NAME_BYTES)
    {
        return Err(refuse(path, "is too long or too deep, or holds a NUL"));
    }
    Ok(())
}

pub(super) fn link_target<'a>(path: &Path, target: &'a [u8]) -> Result<&'a OsStr> {
    if target.is_empty() || target.len() > MAX_PATH_BYTES || target.contains(&0) {
        return Err(refuse(path, "links to a name that is empty, too long or holds a NUL"));
    }
    Ok(OsStr::from_bytes(target))
}

pub(super) fn role(path: &Path) -> Result<Role<'_>> {
    let Some(name) = path.file_name() else { return Ok(Role::Ignored) };
    if parent(path).iter().any(|name| name.as_bytes().starts_with(b".wh.")) {
        return Ok(Role::Ignored);
    }
    match name.as_bytes().strip_prefix(b".wh.") {
        None => Ok(Role::Entry(name)),
        Some(b".wh..opq") => Ok(Role::Opaque),
        Some(b"" | b"." | b"..") => Err(refuse(path, "is a whiteout that names no file")),
        Some(hidden) if hidden.starts_with(b".wh.") => Ok(Role::Ignored),
        Some(hidden) => Ok(Role::Whiteout(OsStr::from_bytes(hidden))),
    }
}

pub(super) fn parent(path: &Path) -> &Path {
    path.parent().unwrap_or(path)
}

pub(super) fn refuse(path: &Path, reason: &str) -> Error {
    invalid(format!("{} {reason}", quoted(path.as_os_str().as_bytes())))
}
