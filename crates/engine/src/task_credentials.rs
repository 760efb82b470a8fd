//! What comes with a task that this machine runs for another: its identifiers, and the secrets and
//! volume keys that its submitter sent for that one job.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use pinfold_model::{CommitInfo, Error, Result, code};
use serde::{Deserialize, Serialize};

/// The identifiers of a task at its dispatcher, which the job sees in its environment.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct TaskAssignment {
    pub task_id: String,
    pub account_address: String,
    pub timeout_block: u64,
    /// The credentials are never serialised, so they stay in this process's memory.
    #[serde(skip)]
    pub task_credentials: Option<Arc<TaskCredentials>>,
}

/// The job uses the secrets and volume keys that its submitter sent, never this machine's own.
pub struct TaskCredentials {
    pub secrets: BTreeMap<String, String>,
    pub volumes: BTreeMap<String, VolumeKey>,
    pub admit_commit: Box<AdmitCommit>,
}

/// Called with a volume's name before each commit, which goes to the stores only if this succeeds.
pub type AdmitCommit = dyn Fn(&str, &CommitInfo) -> Result<()> + Send + Sync;

/// All that another machine needs to use a volume.
#[derive(Clone, Serialize, Deserialize)]
pub struct VolumeKey {
    pub id: String,
    /// The text that [`Volume::export`](crate::Volume::export) gives.
    pub key: String,
    /// The logins of its stores, by the secrets' names in the stores' URLs.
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

pub(crate) fn not_sent_with_task(what: &str) -> Error {
    let message = format!("the task names {what} that did not come with it");
    Error::new(code::INVALID_JOB, message, "submit it again")
}
