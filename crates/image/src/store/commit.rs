//! Makes a new image from a cached one and the folders that a session has written.

use std::fs;
use std::io::Write;
use std::os::fd::BorrowedFd;
use std::path::{Component, Path, PathBuf};
use std::time::Instant;

use pinfold_model::{Digest, Error, RegistryRef, Result, code};
use rustix::rand::{GetRandomFlags, getrandom};

use super::document::{self, Claim, Kind, LayerUse, Record};
use super::install::durably;
use super::{CLAIM, LAYERS, Naming, SUMMARY, Store};
use crate::budget::Budget;
use crate::fault::{At, too_large};
use crate::pack::{self, Packer};
use crate::plan::MAX_LAYERS;
use crate::{Image, ImageConfig, layer};

pub struct Commit<'a> {
    /// `None` if the session ran on the built-in `host` image.
    pub base: Option<&'a Image>,
    pub changes: &'a [Change<'a>],
    /// Replaces the user in the base's configuration.
    pub user: Option<&'a str>,
    /// The owner to record for every file, where the store keeps no real owners.
    pub owner: (u32, u32),
    pub name: Option<&'a RegistryRef>,
    pub agent: Option<&'a str>,
    /// A snapshot or a build is kept until it is removed. Without this, as for a fork's starting point or
    /// a step of a build, the image lasts only while some [`Image`] of it lives.
    pub keep: bool,
    /// Makes it an image like a pulled one, with this configuration: complete even without a base, and
    /// shared with every agent if its base is. A manifest's needs are private, and can be evicted.
    pub built: Option<&'a ImageConfig>,
}

pub struct Change<'a> {
    /// An overlay's upper folder or a plain one. Its contents are merged with the base's, unless
    /// it is itself marked opaque.
    pub folder: BorrowedFd<'a>,
    /// Absolute in the image, with no links in it.
    pub at: &'a Path,
}

impl Store {
    /// Adds one layer on top of the base's, which are shared and never read.
    pub fn commit(&self, commit: &Commit) -> Result<Image> {
        let made = self.on_behalf_of(commit.agent, || self.make(commit));
        // A refused image may have left its layer.
        made.inspect_err(|_| drop(self.trim(u64::MAX)))
    }

    fn make(&self, commit: &Commit) -> Result<Image> {
        let name = commit.name.map(tag).transpose()?;
        let below = commit.base.map_or(&[][..], |base| &base.layers);
        if below.len() >= MAX_LAYERS {
            return Err(too_large(
                format!("the session's image has {MAX_LAYERS} layers already, which is the most"),
                "copy the files into a session that starts from an image with fewer layers",
            ));
        }
        let mut layers = commit.base.map_or(Vec::new(), |base| base.uses.clone());
        let budget = Budget::new(&self.settings, &self.dir, Instant::now());
        budget.admit(0, layers.iter().map(|layer| layer.bytes).sum())?;

        // No pulled image can name this layer, and no other commit shares it.
        let mut nonce = [0; 32];
        getrandom(&mut nonce, GetRandomFlags::empty()).at("get random bytes for", &self.dir)?;
        let chain_id = Digest::of(nonce);
        let workspace = self.workspace()?;
        let claim = Claim { layers: vec![chain_id] };
        self.lock().and_then(|_lock| document::write(&workspace.path.join(CLAIM), &claim))?;

        let dir = workspace.path.join(chain_id.hex());
        let unpack = || {
            let made = layer::unpack_made(below, &dir, &budget, |tar| self.pack(commit, tar))?;
            document::write(&dir.join(SUMMARY), &made.0).map(|_| made)
        };
        // A fork does not outlive the machine's power, so it need not wait for the disk.
        let (summary, diff_id) =
            if commit.keep { durably(&workspace.path, unpack) } else { unpack() }?;
        let path = self.path(LAYERS, chain_id);
        self.lock().and_then(|_lock| fs::rename(&dir, &path).at("create", &path))?;
        layers.push(LayerUse { chain_id, bytes: summary.bytes, owner: commit.owner });

        let mut config =
            commit.built.or(commit.base.map(|base| &base.config)).cloned().unwrap_or_default();
        config.user = commit.user.map(str::to_owned).or(config.user);
        let base = commit.base.map_or("host".to_owned(), |base| base.id.to_string());
        let (kind, unnamed) = match commit {
            Commit { keep: false, .. } => (Kind::Fork, "fork"),
            Commit { built: Some(_), .. } => (Kind::Fetched, "build"),
            _ => (Kind::Snapshot, "snapshot"),
        };
        let is_build = kind == Kind::Fetched && !commit.name.is_some_and(RegistryRef::is_needs);
        let naming = Naming {
            origin: commit.name.map_or(unnamed.to_owned(), RegistryRef::name),
            names: Vec::from_iter(name.map(|name| (name, None))),
            agent: commit.agent,
            keep: is_build,
            share: is_build && commit.base.map_or(Ok(true), |base| self.is_shareable_base(base))?,
            pulled: false,
        };
        let record = Record {
            // Not JSON, so no manifest or configuration has this digest.
            digest: Digest::of(format!("commit {base} {diff_id} {chain_id} {:?}", config.user)),
            aliases: Vec::new(),
            origin: naming.origin.clone(),
            config,
            layers,
            hidden: 0,
            kind,
            maker: commit.agent.map(str::to_owned),
            over_host: commit.base.map_or(commit.built.is_none(), |base| base.over_host),
        };
        self.register(record, &naming, &workspace)
    }

    fn pack(&self, commit: &Commit, tar: &mut dyn Write) -> Result<()> {
        let place = |change: &'_ Change<'_>| relative(change.at);
        let places = commit.changes.iter().map(place).collect::<Result<Vec<_>>>()?;
        let mut changes: Vec<_> = places.iter().zip(commit.changes).collect();
        // A folder inside another was mounted over it, so it comes later and wins.
        changes.sort_by_key(|(path, _)| *path);
        let mut packer = Packer::new(tar, self.settings.ownership, commit.owner);
        changes.into_iter().try_for_each(|(path, change)| packer.folder(change.folder, path))?;
        packer.finish()
    }
}

fn relative(at: &Path) -> Result<PathBuf> {
    if !at.is_absolute() || at.components().any(|part| part == Component::ParentDir) {
        let message = format!("{} is not a plain absolute path", at.display());
        return Err(Error::new(code::INVALID_PATH, message, "start it with `/`, and use no `..`"));
    }
    let path: PathBuf = at.iter().skip(1).collect();
    path.iter().try_for_each(|name| pack::check_name(&path, name))?;
    Ok(path)
}

fn tag(name: &RegistryRef) -> Result<String> {
    if name.digest.is_some() {
        let message = format!("{name} cannot name a new image, because it holds a digest");
        return Err(Error::new(code::INVALID_REFERENCE, message, "write NAME or NAME:TAG"));
    }
    Ok(name.to_string())
}
