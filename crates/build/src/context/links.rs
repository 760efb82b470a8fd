//! Resolves a path one name at a time, with the context's top as the root.

use std::ffi::OsString;
use std::path::{Component, Path, PathBuf};

use pinfold_model::Result;

use super::error::ContextError;

/// The kernel's own limit on the links in one lookup.
const MAX_LINKS: usize = 40;

/// What one name in a folder is.
pub(super) enum Named<T> {
    Nothing,
    Link(T, PathBuf),
    Other(T),
}

/// Returns the real path from the top, and what is there.
///
/// `look_up` gets a folder, or whatever else is there, and the path of a name in it. It must not follow a link, and
/// is never asked about `..`.
pub(super) fn resolve<T>(
    top: T,
    path: &Path,
    follows_last: bool,
    look_up: impl Fn(&T, &Path) -> Result<Named<T>>,
) -> Result<Option<(PathBuf, T)>> {
    let mut current = PathBuf::new();
    // One for each name in `current`. As in Docker, a `..` takes back even a name that does not exist.
    let mut trail: Vec<Option<T>> = Vec::new();
    let mut pending: Vec<OsString> = steps(path).collect();
    let mut links = 0;
    while let Some(step) = pending.pop() {
        // guard: context-paths-stop-at-the-top
        if step == ".." {
            current.pop();
            trail.pop();
            continue;
        }
        current.push(step);
        let named = match trail.last().map_or(Some(&top), Option::as_ref) {
            Some(folder) => look_up(folder, &current)?,
            None => Named::Nothing,
        };
        match named {
            Named::Link(_, target) if follows_last || !pending.is_empty() => {
                links += 1;
                if links > MAX_LINKS {
                    return Err(ContextError::TooManyLinks(path.into()).into());
                }
                current.pop();
                if target.is_absolute() {
                    current.clear();
                    trail.clear();
                }
                pending.extend(steps(&target));
            }
            Named::Link(found, _) | Named::Other(found) => trail.push(Some(found)),
            Named::Nothing => trail.push(None),
        }
    }
    Ok(trail.pop().unwrap_or(Some(top)).map(|found| (current, found)))
}

/// The names and `..`s of `path` in reverse, ready to be popped.
fn steps(path: &Path) -> impl Iterator<Item = OsString> {
    path.components()
        .rev()
        .filter(|part| matches!(part, Component::Normal(_) | Component::ParentDir))
        .map(|part| part.as_os_str().to_owned())
}
