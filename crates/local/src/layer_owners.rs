//! Finds who owns the files in one layer's copy of a folder, so that they can be shown as those of the job's user.
//!
//! An id-mapped mount does that with no copying, but it can only exchange two owners. So a layer in which the job's
//! user has files already is left as it is: mapping it would take those away.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::{fs, io};

use pinfold_sandbox::Ids;
use rustix::fs::{XattrFlags, lgetxattr, lsetxattr};

/// Remembers the result on the folder itself, which never changes and goes with its layer. Only the host's root can
/// read or set such an attribute. The value is a JSON list of pairs, and the name has its version.
const ATTRIBUTE: &str = "trusted.pinfold.owners.1";

/// A user and a group, inside the sandbox.
type Owner = (u32, u32);

/// The owners of all that is below `folder`, the most frequent first. There are none if it cannot be read.
pub(crate) fn of_folder(folder: &Path, ids: Ids) -> Vec<Owner> {
    let mut value = [0; 4096];
    let remembered = lgetxattr(folder, ATTRIBUTE, &mut value).ok();
    if let Some(owners) = remembered.and_then(|size| serde_json::from_slice(&value[..size]).ok()) {
        return owners;
    }
    let owners = match list_owners(folder, ids) {
        Ok(owners) => owners,
        Err(error) => {
            tracing::debug!(%error, "cannot find the owners of a layer's files");
            return Vec::new();
        }
    };
    let value = serde_json::json!(owners).to_string();
    if let Err(error) = lsetxattr(folder, ATTRIBUTE, value.as_bytes(), XattrFlags::empty()) {
        tracing::debug!(%error, "cannot remember the owners of a layer's files");
    }
    owners
}

/// The owner whose files should appear to belong to the user `uid`.
pub(crate) fn to_replace(owners: &[Owner], uid: u32) -> Option<Owner> {
    // guard: users-own-files-stay-its-own
    let has_files_already = owners.iter().any(|(owner, _)| *owner == uid);
    owners.first().copied().filter(|_| !has_files_already)
}

#[tracing::instrument(level = "debug", skip_all)]
fn list_owners(top: &Path, ids: Ids) -> io::Result<Vec<Owner>> {
    let mut counts = BTreeMap::<Owner, u64>::new();
    let mut folders = vec![top.to_owned()];
    while let Some(folder) = folders.pop() {
        for entry in fs::read_dir(folder)? {
            let entry = entry?;
            let metadata = entry.metadata()?;
            *counts.entry(ids.inside((metadata.uid(), metadata.gid()))).or_default() += 1;
            if metadata.is_dir() {
                folders.push(entry.path());
            }
        }
    }
    let mut owners = Vec::from_iter(counts.keys().copied());
    owners.sort_by_key(|owner| Reverse(counts[owner]));
    Ok(owners)
}
