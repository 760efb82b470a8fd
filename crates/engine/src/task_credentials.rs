//! What comes with a fleet's task: its names there, and what its submitter lends the runner for that one job.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use pinfold_model::{CommitInfo, Error, Result, code};
use serde::{Deserialize, Serialize};

/// The start of the name of each agent that stands for a fleet's submitter. All take `[agents.fleet]`.
pub const FLEET_AGENTS: &str = "fleet--";

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Assignment {
    pub task_id: String,
    pub account_address: String,
    pub timeout_block: u64,
    /// It lives only in this process's memory.
    #[serde(skip)]
    pub task_credentials: Option<Arc<TaskCredentials>>,
}

/// It stands in for this machine's own secrets and volumes, none of which the job can then name.
pub struct TaskCredentials {
    pub secrets: BTreeMap<String, String>,
    pub volumes: BTreeMap<String, VolumeKey>,
    pub admit_commit: Box<AdmitCommit>,
}

/// Takes a volume's name. A commit goes to the stores only if this agrees.
pub type AdmitCommit = dyn Fn(&str, &CommitInfo) -> Result<()> + Send + Sync;

/// All that another machine needs to use a volume.
#[derive(Clone, Serialize, Deserialize)]
pub struct VolumeKey {
    pub id: String,
    /// As [`Volume::export`](crate::Volume::export) gives it.
    pub key: String,
    /// For its stores, by the names in their URLs.
    pub logins: BTreeMap<String, String>,
}

impl fmt::Debug for TaskCredentials {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TaskCredentials").finish_non_exhaustive()
    }
}

impl fmt::Debug for VolumeKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("VolumeKey").field("id", &self.id).finish_non_exhaustive()
    }
}

pub(crate) fn not_lent(what: &str) -> Error {
    Error::new(
        code::INVALID_JOB,
        format!("the task names {what} that did not come with it"),
        "submit it again",
    )
}
