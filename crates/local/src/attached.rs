//! A sandbox's volumes, from before its launch until after its last process.

use std::sync::Arc;
use std::time::Duration;

use pinfold_engine::{Assignment, GrantedVolume, Request, VolumeKey};
use pinfold_model::{Error, Result, VolumeReport, code};
use pinfold_sandbox::{Cgroup, Plan, Sandbox, Totals, fuse_obstacle};
use pinfold_volume::{Attachment, Fence, Mounting, Volume};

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
        let attach = |GrantedVolume { attachment, capability, key }: &GrantedVolume| {
            let mounting = Mounting {
                // This machine runs only what it has admitted itself.
                issuer_address: request.runner_address,
                runner_address: request.runner_address,
                task_id: request.id,
                sync_interval: Duration::from_millis(attachment.sync_interval_ms),
                cache_bytes: self.volume_settings.cache_bytes(),
            };
            let volume = match key.as_ref().zip(request.options.assignment.as_ref()) {
                Some((key, task)) => self.borrow(&attachment.volume_name, key, task, request),
                None => self.catalog(agent)?.open(agent, &attachment.volume_name),
            };
            volume?.attach(capability, mounting)
        };
        request.volumes.iter().map(attach).collect::<Result<_>>().map(Attached)
    }

    fn borrow(
        &self,
        name: &str,
        key: &VolumeKey,
        task: &Assignment,
        request: &Request,
    ) -> Result<Volume> {
        let (name, task_credentials, logins) =
            (name.to_owned(), task.task_credentials.clone(), key.logins.clone());
        let admit = Box::new(move |commit: &_| {
            task_credentials
                .iter()
                .try_for_each(|task_credentials| (task_credentials.admit_commit)(&name, commit))
        });
        let login = move |name: &str| {
            let missing = || {
                Error::new(
                    code::SECRET_NOT_FOUND,
                    "a store's login did not come with the task",
                    "submit it again",
                )
            };
            logins.get(name).cloned().ok_or_else(missing)
        };
        let catalog = self.catalog_with(Arc::new(login));
        let fence = Fence { holder: task.task_id.clone(), admit };
        catalog.borrow(&key.key, &self.borrowed_stores, request.runner_address, fence)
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

    pub(crate) fn finish(mut self) -> Vec<VolumeReport> {
        self.0.iter_mut().for_each(Attachment::secure);
        self.0.into_iter().map(Attachment::finish).collect()
    }
}
