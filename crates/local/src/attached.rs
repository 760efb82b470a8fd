//! A sandbox's volumes, from before its launch until after its last process.

use std::time::Duration;

use pinfold_engine::{GrantedVolume, Request};
use pinfold_model::{Result, VolumeReport, code};
use pinfold_sandbox::{Cgroup, Plan, Sandbox, Totals, fuse_obstacle};
use pinfold_volume::{Attachment, Mounting};

use crate::Local;

/// In the order of the job, and so of the plan.
pub(crate) struct Attached(Vec<Attachment>);

pub(crate) fn check_mountable(request: &Request) -> Result<()> {
    let obstacle = request.volumes.first().and_then(|_| fuse_obstacle());
    obstacle.map_or(Ok(()), |obstacle| Err(obstacle.into_error(code::MOUNT_FAILED)))
}

impl Local {
    pub(crate) fn attach(&self, request: &Request) -> Result<Attached> {
        let agent = request.options.agent.as_deref();
        let attach = |GrantedVolume { attachment, capability }: &GrantedVolume| {
            let mounting = Mounting {
                // This machine runs only what it has admitted itself.
                issuer_address: request.runner_address,
                runner_address: request.runner_address,
                task_id: request.id,
                sync_interval: Duration::from_millis(attachment.sync_interval_ms),
                cache_bytes: self.volume_settings.cache_bytes(),
            };
            self.catalog(agent)?.open(agent, &attachment.volume_name)?.attach(capability, mounting)
        };
        request.volumes.iter().map(attach).collect::<Result<_>>().map(Attached)
    }
}

impl Attached {
    pub(crate) fn launch(&self, plan: &Plan, cgroup: &Cgroup) -> Result<Sandbox> {
        Sandbox::launch(plan, cgroup, &mut |index, device| {
            self.0[index].serve(device, plan.fuse_owner())
        })
    }

    /// Call this before killing anything.
    pub(crate) fn hurry(&self) {
        self.0.iter().for_each(Attachment::hurry);
    }

    /// Ends the sandbox, and starts every volume's final sync.
    pub(crate) fn end(&mut self, sandbox: Sandbox, cgroup: &Cgroup) -> Option<Totals> {
        self.hurry();
        sandbox.finish(cgroup, || self.0.iter_mut().for_each(Attachment::close))
    }

    pub(crate) fn finish(self) -> Vec<VolumeReport> {
        self.0.into_iter().map(Attachment::finish).collect()
    }
}
