//! A sandbox's volumes, from before its launch until after its last process.

use std::sync::Arc;
use std::time::Duration;

use pinfold_engine::{GrantedVolume, ProviderRequest, TaskAssignment, VolumeKey};
use pinfold_model::{Error, Result, VolumeReport, code};
use pinfold_sandbox::{Cgroup, EndedSandbox, Plan, Sandbox, fuse_obstacle};
use pinfold_state::Secrets;
use pinfold_state::State;
use pinfold_volume::{
    CommitFence, LoginLookup, MountOptions, Volume, VolumeCatalog, VolumeLimits, VolumeMount,
};
use serde::{Deserialize, Serialize};

use crate::Local;
use crate::served_binds::ServedBinds;

/// The volumes that a sandbox is to have, with the settings that attaching them needs.
#[derive(Serialize, Deserialize)]
pub(crate) struct VolumePlan {
    volumes: Vec<GrantedVolume>,
    request_id: String,
    agent: Option<String>,
    runner_address: String,
    /// For a fleet's task, whose submitter has sent the volumes' keys.
    assignment: Option<TaskAssignment>,
    /// The stores that such a volume may use.
    borrowed_stores: Vec<String>,
    cache_bytes: u64,
    keep_history: Duration,
    agent_bytes: Option<u64>,
}

/// In the order of the job, and so of the plan.
pub(crate) struct AttachedVolumes(Vec<VolumeMount>);

pub(crate) fn check_mountable(request: &ProviderRequest) -> Result<()> {
    let obstacle = request.volumes.first().and_then(|_| fuse_obstacle("volumes"));
    obstacle.map_or(Ok(()), |obstacle| Err(obstacle.into_error(code::MOUNT_FAILED)))
}

impl Local {
    pub(crate) fn plan_volumes(&self, request: &ProviderRequest) -> VolumePlan {
        VolumePlan {
            volumes: request.volumes.clone(),
            request_id: request.id.to_owned(),
            agent: request.options.agent.clone(),
            runner_address: request.runner_address.to_owned(),
            assignment: request.options.assignment.clone(),
            borrowed_stores: self.borrowed_stores.clone(),
            cache_bytes: self.volume_settings.cache_bytes(),
            keep_history: self.volume_settings.keep_history(),
            agent_bytes: self.volume_settings.agent_bytes,
        }
    }
}

impl VolumePlan {
    pub(crate) fn is_empty(&self) -> bool {
        self.volumes.is_empty()
    }

    pub(crate) fn attach(&self, state: &State) -> Result<AttachedVolumes> {
        let attachments = self.volumes.iter().map(|granted| self.attach_one(state, granted));
        attachments.collect::<Result<_>>().map(AttachedVolumes)
    }

    #[tracing::instrument(name = "attach_volume", level = "debug", skip_all)]
    fn attach_one(&self, state: &State, granted: &GrantedVolume) -> Result<VolumeMount> {
        let name = &granted.attachment.volume_name;
        let volume = match (&granted.key, &self.assignment) {
            (Some(key), Some(task)) => self.open_submitters(state, name, key, task)?,
            _ => {
                let secrets = Secrets::new(state);
                let catalog = self.catalog(state, Arc::new(move |name| secrets.store_login(name)));
                catalog.open(self.agent.as_deref(), name)?
            }
        };
        let options = MountOptions {
            // This machine runs only what it has admitted itself.
            issuer_address: &self.runner_address,
            runner_address: &self.runner_address,
            task_id: &self.request_id,
            sync_interval: Duration::from_millis(granted.attachment.sync_interval_ms),
            cache_bytes: self.cache_bytes,
        };
        volume.attach(&granted.capability, options)
    }

    /// Opens a volume with the key and the logins that a fleet's submitter sent, never this machine's.
    fn open_submitters(
        &self,
        state: &State,
        name: &str,
        key: &VolumeKey,
        task: &TaskAssignment,
    ) -> Result<Volume> {
        let name = name.to_owned();
        let credentials = task.task_credentials.clone();
        let admit = Box::new(move |commit: &_| match &credentials {
            Some(credentials) => (credentials.admit_commit)(&name, commit),
            None => Ok(()),
        });
        let logins = key.logins.clone();
        let login = move |name: &str| {
            logins.get(name).cloned().ok_or_else(|| {
                let message = "a store's login did not come with the task";
                Error::new(code::SECRET_NOT_FOUND, message, "submit it again")
            })
        };
        let fence = CommitFence { holder: task.task_id.clone(), admit };
        let catalog = self.catalog(state, Arc::new(login));
        catalog.borrow(&key.key, &self.borrowed_stores, &self.runner_address, fence)
    }

    fn catalog(&self, state: &State, logins: Arc<LoginLookup>) -> VolumeCatalog {
        let limits =
            VolumeLimits { keep_history: self.keep_history, agent_bytes: self.agent_bytes };
        VolumeCatalog::new(&state.home().join("volumes"), logins, limits)
    }
}

impl AttachedVolumes {
    pub(crate) fn launch(&self, plan: &Plan, cgroup: &Cgroup) -> Result<Sandbox> {
        let binds = ServedBinds::open(plan)?;
        Sandbox::launch(plan, cgroup, &mut |index, device| match self.0.get(index) {
            Some(volume) => volume.serve(device, plan.fuse_owner()),
            None => binds.serve(index - self.0.len(), device),
        })
    }

    /// Call this before killing anything, since a process that waits for a volume cannot die.
    pub(crate) fn hurry(&self) {
        self.0.iter().for_each(VolumeMount::hurry);
    }

    /// Ends the sandbox, and starts every volume's final sync.
    pub(crate) fn end(&mut self, sandbox: Sandbox, cgroup: &Cgroup) -> EndedSandbox {
        self.hurry();
        let ended = sandbox.finish(cgroup);
        self.0.iter_mut().for_each(VolumeMount::close);
        ended
    }

    /// Waits for the final syncs.
    pub(crate) fn finish(mut self) -> Vec<VolumeReport> {
        self.0.iter_mut().for_each(VolumeMount::secure);
        self.0.into_iter().map(VolumeMount::finish).collect()
    }
}
