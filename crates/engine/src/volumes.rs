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
    /// With no `stores`, the volume uses those in the settings. Only the operator may name stores.
    fn create(&self, agent: Option<&str>, name: &str, stores: &[String]) -> Result<VolumeInfo>;

    /// Adds a volume from the text of [`Volume::export`]. Only the operator may. Any `stores` replace the key's.
    fn import(
        &self,
        agent: Option<&str>,
        key: &str,
        name: Option<&str>,
        stores: &[String],
    ) -> Result<VolumeInfo>;

    /// Lists the volumes in order of name.
    fn list(&self, agent: Option<&str>) -> Result<Vec<VolumeInfo>>;

    /// The agents that may have volumes.
    fn agents(&self) -> Vec<String>;

    /// Describes a volume without contacting its stores.
    fn info(&self, agent: Option<&str>, name: &str) -> Result<VolumeInfo>;

    fn open(&self, agent: Option<&str>, name: &str) -> Result<Box<dyn Volume>>;

    /// Gives all that another machine needs to mount the volume.
    fn lend(&self, agent: Option<&str>, name: &str) -> Result<VolumeKey>;
}

/// An open volume. A `commit` is a number from its log, or the start of a Merkle root.
pub trait Volume: Send + Sync {
    /// Only the operator may be shown these.
    fn store_urls(&self) -> Vec<String>;

    /// The key and the stores, as JSON.
    fn export(&self) -> String;

    /// Lists the commits, newest first.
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

    /// Repairs what it can, and reports what is still wrong.
    fn repair(&self) -> Result<VolumeHealth>;

    /// Frees the data that only commits older than `keep` need. The default is `keep_history`.
    fn collect(&self, keep: Option<Duration>) -> Result<Collected>;

    /// Withdraws other machines' leases. It is for the operator, who must know those machines to be dead.
    fn unlock(&self) -> Result<()>;

    /// Deletes its data and its key, or with `forget` only this machine's key.
    fn remove(&self, forget: bool) -> Result<()>;
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct GrantedVolume {
    pub attachment: VolumeAttachment,
    /// The mount enforces this capability, not the attachment that the job asked for.
    pub capability: Capability,
    /// Set if the job goes to another machine, or came from one.
    #[serde(skip)]
    pub key: Option<VolumeKey>,
}
