//! The volumes that a provider keeps. Each belongs to one agent, or with `None` to the operator, and no one
//! else's jobs can name it. Every call blocks.

use std::path::Path;
use std::time::Duration;

use pinfold_model::{
    Capability, Collected, CommitInfo, Result, VolumeAttachment, VolumeHealth, VolumeInfo,
};
use serde::{Deserialize, Serialize};

use crate::{Files, VolumeKey};

pub trait Volumes: Send + Sync {
    /// With no `stores`, it gets those in the settings. Naming stores is for the operator alone.
    fn create(&self, agent: Option<&str>, name: &str, stores: &[String]) -> Result<VolumeInfo>;

    /// Takes what [`Volume::export`] gave, and is for the operator alone. `stores` replace the key's.
    fn import(
        &self,
        agent: Option<&str>,
        key: &str,
        name: Option<&str>,
        stores: &[String],
    ) -> Result<VolumeInfo>;

    /// In order of name.
    fn list(&self, agent: Option<&str>) -> Result<Vec<VolumeInfo>>;

    /// The agents that may have some.
    fn agents(&self) -> Vec<String>;

    /// Asks no store.
    fn info(&self, agent: Option<&str>, name: &str) -> Result<VolumeInfo>;

    fn open(&self, agent: Option<&str>, name: &str) -> Result<Box<dyn Volume>>;

    fn lend(&self, agent: Option<&str>, name: &str) -> Result<VolumeKey>;
}

/// A `commit` is a number from the log, or the start of a root.
pub trait Volume: Send + Sync {
    /// The operator's to see.
    fn store_urls(&self) -> Vec<String>;

    /// The key and the stores, as JSON.
    fn export(&self) -> String;

    /// Newest first.
    fn log(&self, limit: usize) -> Result<Vec<CommitInfo>>;

    /// The latest files, or an earlier commit's, to read. Paths start at the volume's root.
    fn read(&self, commit: Option<&str>) -> Result<Box<dyn Files>>;

    /// Commits what `work` does at and below `scope`, or nothing if it fails. No job may be writing there.
    fn edit(
        &self,
        scope: &Path,
        work: &mut dyn FnMut(&mut dyn Files) -> Result<()>,
    ) -> Result<CommitInfo>;

    /// Adds a commit with the files of an earlier one.
    fn restore(&self, commit: &str) -> Result<CommitInfo>;

    fn verify(&self) -> Result<VolumeHealth>;

    /// Gives what is still wrong afterwards.
    fn repair(&self) -> Result<VolumeHealth>;

    /// Frees what is needed by no state that the volume has had within `keep`, by default `keep_history`.
    fn collect(&self, keep: Option<Duration>) -> Result<Collected>;

    /// Withdraws other machines' leases. It is for the operator, who must know those machines to be dead.
    fn unlock(&self) -> Result<()>;

    /// Deletes its data and its key, or with `forget` only this machine's key.
    fn remove(&self, forget: bool) -> Result<()>;
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct GrantedVolume {
    pub attachment: VolumeAttachment,
    /// What the job may do is what this says, not what it asked for.
    pub capability: Capability,
    /// If it is lent to a fleet, or borrowed from one.
    #[serde(skip)]
    pub key: Option<VolumeKey>,
}
