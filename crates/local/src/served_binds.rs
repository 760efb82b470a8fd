//! The binds that this process serves through FUSE, which a `dev` sandbox has when Pinfold is not root.

use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};

use pinfold_bind::BindServer;
use pinfold_model::{Error, Result, code};
use pinfold_sandbox::{Mount, Plan, fuse_obstacle};

/// In the order of the plan. Once a bind is served, its threads run until it is unmounted.
pub(crate) struct ServedBinds<'a>(Vec<(&'a Mount, BindServer)>);

impl<'a> ServedBinds<'a> {
    pub(crate) fn open(plan: &'a Plan) -> Result<Self> {
        if plan.served_mounts().next().is_some()
            && let Some(obstacle) = fuse_obstacle("without root, the dev profile's binds")
        {
            return Err(obstacle.into_error(code::MOUNT_FAILED));
        }
        let open = |(position, mount): (usize, &'a Mount)| {
            // guard: served-bind-is-told-what-is-covered
            let covered = covered_paths(plan, position);
            let server = BindServer::open(&mount.source, &covered, plan.fuse_owner())
                .map_err(|error| Error::io("bind", &mount.source, error))?;
            Ok((mount, server))
        };
        plan.served_mounts().map(open).collect::<Result<_>>().map(Self)
    }

    pub(crate) fn serve(&self, index: usize, device: OwnedFd) -> Result<()> {
        let (mount, server) = &self.0[index];
        server.serve(device).map_err(|error| Error::io("serve", &mount.source, error))
    }
}

/// The paths, below the mount at `position`, on which something else is mounted later.
fn covered_paths(plan: &Plan, position: usize) -> Vec<PathBuf> {
    let later_mounts = plan.mounts[position + 1..].iter().map(|mount| &mount.target);
    let targets = later_mounts.chain(plan.covers.iter().map(|cover| &cover.target));
    let below =
        targets.filter_map(|target| target.strip_prefix(&plan.mounts[position].target).ok());
    below.map(Path::to_owned).collect()
}
