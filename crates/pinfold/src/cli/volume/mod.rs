//! `pinfold volume`, which manages encrypted volumes and copies files to and from them.

mod show;

use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, Subcommand};
use pinfold::{Pinfold, Result, VolumeInfo, Volumes, code};
use pinfold_model::units::{KIB, parse_millis};

use super::job_flags::flag;
use super::transfer::{download, upload, upload_target};
use super::{files, output};

const MAX_EXPORTED_KEY_BYTES: u64 = 64 * KIB;

#[derive(Args)]
pub(super) struct VolumeCommand {
    #[command(subcommand)]
    action: Action,
    /// Work on this agent's volumes, and not on your own
    #[arg(long, global = true)]
    agent: Option<String>,
    /// Print JSON
    #[arg(long, global = true)]
    json: bool,
}

#[derive(Subcommand)]
#[command(defer = true)]
enum Action {
    /// Make an encrypted volume
    Create {
        name: String,
        /// A folder or s3://BUCKET/PREFIX; six survive the loss of any two [default: the state folder]
        #[arg(long, value_name = "URL")]
        store: Vec<String>,
    },
    /// List volumes, or the files in one
    Ls {
        name: Option<String>,
        #[arg(default_value = "/")]
        path: PathBuf,
        /// As they were at this commit
        #[arg(long, requires = "name")]
        commit: Option<String>,
    },
    /// Copy a file or folder into a volume, as one commit
    Put {
        name: String,
        /// On this machine, or - for standard input
        source: PathBuf,
        /// In the volume
        #[arg(default_value = "/")]
        path: PathBuf,
    },
    /// Copy a file or folder out of a volume
    Get {
        name: String,
        /// In the volume
        path: PathBuf,
        /// On this machine, or - for standard output
        #[arg(default_value = "-")]
        destination: PathBuf,
        /// As it was at this commit
        #[arg(long)]
        commit: Option<String>,
    },
    /// Remove a file or folder from a volume; with no path, delete the volume and its history for good
    Rm {
        name: String,
        path: Option<PathBuf>,
        /// Remove a folder with all that it holds
        #[arg(short, long, requires = "path")]
        recursive: bool,
        /// Delete only this machine's key, and leave the data in the stores
        #[arg(long, conflicts_with = "path")]
        forget: bool,
    },
    /// List a volume's commits, newest first
    Log {
        name: String,
        /// How many
        #[arg(short = 'n', long, default_value_t = 100)]
        limit: usize,
    },
    /// Bring back an earlier commit's files, as a new commit
    Restore {
        name: String,
        /// A number from the log, or the start of a root
        commit: String,
    },
    /// Check every piece in every store; exits with 1 if any is bad
    Verify { name: String },
    /// Write missing and corrupt pieces again; exits with 1 if any is still bad
    Repair { name: String },
    /// Drop old commits now, free what nothing needs, and say what holds the rest
    Gc {
        name: String,
        /// Keep the states that the volume has had within this time; 0 keeps only the latest [default: keep_history, a week]
        #[arg(long, value_name = "TIME")]
        keep: Option<String>,
    },
    /// Lift the hold that another machine had on a volume when it died; never use this while that one runs
    Unlock { name: String },
    /// Print a volume's key, with which another machine can read and write it
    Export { name: String },
    /// Add a volume from its exported key
    Import {
        /// What `export` printed, or - for standard input
        #[arg(default_value = "-")]
        file: PathBuf,
        /// Give it another name here
        #[arg(long)]
        name: Option<String>,
        /// Where each store is from here, in the key's order
        #[arg(long, value_name = "URL")]
        store: Vec<String>,
    },
}

impl VolumeCommand {
    pub(super) fn execute(self) -> Result<u8> {
        let pinfold = Pinfold::open_default()?;
        let volumes = pinfold.engine().volumes()?;
        let agent = self.agent.as_deref();
        let json = self.json;
        let open = |name: &str| volumes.open(agent, name);
        match self.action {
            Action::Create { name, store } => {
                show::volume(&volumes.create(agent, &name, &store)?, json)?;
            }
            Action::Ls { name: None, .. } => show::volumes(&list(volumes, agent)?, json)?,
            Action::Ls { name: Some(name), path, commit } => {
                let volume = open(&name)?;
                let mut files = volume.read(commit.as_deref())?;
                show::files(&mut *files, &path, json)?;
            }
            Action::Put { name, source, path } => {
                let volume = open(&name)?;
                let path = upload_target(&mut *volume.read(None)?, &source, &path);
                let commit =
                    volume.edit(&path, &mut |files| upload(files, &source, &path, None))?;
                show::commit(&commit, json)?;
            }
            Action::Get { name, path, destination, commit } => {
                let volume = open(&name)?;
                let mut files = volume.read(commit.as_deref())?;
                let whole_file = (0, None);
                download(&mut *files, &path, whole_file, &destination)?;
            }
            Action::Rm { name, path: Some(path), recursive, .. } => {
                let commit =
                    open(&name)?.edit(&path, &mut |files| files.remove(&path, recursive))?;
                show::commit(&commit, json)?;
            }
            Action::Rm { name, path: None, forget, .. } => open(&name)?.remove(forget)?,
            Action::Log { name, limit } => show::log(&open(&name)?.log(limit)?, json)?,
            Action::Restore { name, commit } => {
                show::commit(&open(&name)?.restore(&commit)?, json)?
            }
            Action::Verify { name } => {
                let volume = open(&name)?;
                return show::health(&volume.verify()?, &volume.store_urls(), json);
            }
            Action::Repair { name } => {
                let volume = open(&name)?;
                return show::health(&volume.repair()?, &volume.store_urls(), json);
            }
            Action::Gc { name, keep } => {
                let keep = flag("--keep", &keep, parse_millis)?.map(Duration::from_millis);
                show::collected(&open(&name)?.collect(keep)?, json)?;
            }
            Action::Unlock { name } => open(&name)?.unlock()?,
            Action::Export { name } => output::data(&open(&name)?.export())?,
            Action::Import { file, name, store } => {
                let key = files::read_text(&file, MAX_EXPORTED_KEY_BYTES, code::INVALID_VOLUME)?;
                show::volume(&volumes.import(agent, &key, name.as_deref(), &store)?, json)?;
            }
        }
        Ok(0)
    }
}

/// Lists an agent's volumes. For the operator, it lists its own and then every agent's.
fn list(volumes: &dyn Volumes, agent: Option<&str>) -> Result<Vec<VolumeInfo>> {
    let mut listed = volumes.list(agent)?;
    if agent.is_none() {
        for owner in volumes.agents() {
            listed.extend(volumes.list(Some(&owner))?);
        }
    }
    Ok(listed)
}
