//! The user namespaces through which id-mapped mounts show another owner's files as those of the job's user.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::fs::File;
use std::os::fd::{AsRawFd, OwnedFd, RawFd};

use pinfold_model::{Error, Result};
use rustix::process::Pid;

use super::with_new_user_namespace;
use crate::{Plan, ids};

#[derive(Default)]
pub(super) struct OwnerMaps {
    /// For each of the plan's mounts, the namespace that maps its owners, if it needs one.
    pub(super) mounts: Vec<Option<OwnedFd>>,
    /// For each owner that a [`FolderLayer`](crate::FolderLayer) acts as.
    pub(super) layers: BTreeMap<(u32, u32), OwnedFd>,
}

impl OwnerMaps {
    pub(super) fn for_plan(plan: &Plan) -> Result<Self> {
        let user = (plan.user.uid, plan.user.gid);
        let mut maps = Self::default();
        for mount in &plan.mounts {
            maps.mounts.push(match (mount.acts_as, plan.ids.outside(user)) {
                (Some(owner), Some(job_user)) if plan.ids.is_privileged() => {
                    Some(namespace(|pid| ids::map_owner(pid, owner, job_user))?)
                }
                _ => None,
            });
        }
        let layers = plan.scratch_dirs.iter().flat_map(|dir| &dir.layers);
        for owner in layers.filter_map(|layer| layer.acts_as) {
            if let Entry::Vacant(entry) = maps.layers.entry(owner) {
                entry.insert(namespace(|pid| ids::swap_owners(pid, owner, user))?);
            }
        }
        Ok(maps)
    }

    pub(super) fn descriptors(&self) -> impl Iterator<Item = RawFd> {
        self.mounts.iter().flatten().chain(self.layers.values()).map(AsRawFd::as_raw_fd)
    }
}

fn namespace(write_maps: impl FnOnce(Pid) -> Result<()>) -> Result<OwnedFd> {
    with_new_user_namespace(|pid| {
        write_maps(pid)?;
        let path = format!("/proc/{pid}/ns/user");
        File::open(&path).map(Into::into).map_err(|error| Error::io("open", &path, error))
    })
}
