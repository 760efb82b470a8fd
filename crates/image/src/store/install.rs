//! Brings a planned image into the store.

use std::fs::{self, File};
use std::path::Path;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Mutex, PoisonError};
use std::thread;
use std::time::Duration;

use pinfold_model::{Digest, Result};

use super::document::{self, Claim, Kind, LayerUse, Name, Record};
use super::operator::OperatorHold;
use super::{CLAIM, IMAGES, LAYERS, NAMES, SUMMARY, Store, TMP, Workspace};
use crate::budget::Budget;
use crate::fault::At;
use crate::layer::{self, Slot, Summary};
use crate::plan::{Plan, PlannedLayer, Source};
use crate::{Fetch, Image, Progress};

const WRITEBACK_INTERVAL: Duration = Duration::from_millis(200);

/// The names that an image is to be found by.
#[derive(Clone)]
pub(crate) struct Naming<'a> {
    /// [`Image::name`]
    pub(crate) origin: String,
    /// Each with the stamp of its file, if it is a local reference.
    pub(crate) names: Vec<(String, Option<String>)>,
    /// Who is to have the names, and to hold the image.
    pub(crate) agent: Option<&'a str>,
    /// It cannot be fetched again, so the hold keeps it from eviction.
    pub(crate) keep: bool,
    /// If the hold is the operator's, every agent may use the image.
    pub(crate) share: bool,
    /// The names are a registry's own.
    pub(crate) pulled: bool,
}

impl Store {
    pub(crate) fn install(
        &self,
        plan: Plan,
        naming: &Naming,
        source: &dyn Source,
        fetch: &Fetch,
        budget: &Budget,
    ) -> Result<Image> {
        let installed = self.workspace().and_then(|workspace| {
            let claim = Claim { layers: plan.layers.iter().map(|layer| layer.chain_id).collect() };
            self.lock().and_then(|_lock| document::write(&workspace.path.join(CLAIM), &claim))?;
            let summaries = self.provide_layers(&plan.layers, &workspace, source, fetch, budget)?;
            let naming = Naming { share: naming.share && !source.used_login(), ..naming.clone() };
            self.register(record(plan, &summaries, &naming), &naming, &workspace)
        });
        // After a failure too, for layers that only this pull's claim was keeping. An image that
        // is ready should run even if others cannot be evicted.
        self.trim(if installed.is_ok() { self.settings.cache_bytes } else { u64::MAX }).ok();
        installed
    }

    /// Gives new names to an image that is cached already.
    pub(crate) fn add_names(&self, image: &Image, naming: &Naming) -> Result<()> {
        let workspace = self.workspace()?;
        let lock = self.lock()?;
        if naming.keep {
            self.check_share(&lock, naming.agent, image.id, None)?;
        }
        self.write_names(image, &[], naming, &workspace)
    }

    fn provide_layers(
        &self,
        layers: &[PlannedLayer],
        workspace: &Workspace,
        source: &dyn Source,
        fetch: &Fetch,
        budget: &Budget,
    ) -> Result<Vec<Summary>> {
        let _turn = self.wait_for_turn(layers, budget)?;
        let open = self.layers_open_to(fetch.agent)?;
        let mut slots = Vec::new();
        let (mut total_bytes, mut done_bytes) = (0, 0);
        for layer in layers {
            let is_open = open.as_ref().is_none_or(|open| open.contains(&layer.chain_id));
            let cached = self.summary(layer)?.filter(|_| is_open);
            let mut dir = workspace.path.join(layer.chain_id.hex());
            total_bytes += layer.blob.size;
            if let Some(summary) = cached {
                budget.admit(summary.entries, summary.bytes)?;
                done_bytes += layer.blob.size;
                dir = self.path(LAYERS, layer.chain_id);
            }
            slots.push(Slot { layer, dir, cached });
        }
        if let Some(summaries) = slots.iter().map(|slot| slot.cached).collect() {
            return Ok(summaries);
        }
        budget.require_room(total_bytes - done_bytes)?;
        fetch.toll.map_or(Ok(()), |toll| toll(total_bytes - done_bytes))?;

        let done = Mutex::new(done_bytes);
        let downloaded = |bytes: u64| {
            let Some(report) = fetch.progress else { return };
            let mut done = done.lock().unwrap_or_else(PoisonError::into_inner);
            *done = total_bytes.min(*done + bytes);
            report(Progress { done_bytes: *done, total_bytes });
        };
        downloaded(0);
        let summaries = durably(&workspace.path, || {
            let summaries = layer::unpack_all(&slots, source, budget, &downloaded)?;
            for (slot, summary) in slots.iter().zip(&summaries) {
                if slot.cached.is_none() {
                    document::write(&slot.dir.join(SUMMARY), summary)?;
                }
            }
            Ok(summaries)
        })?;
        self.publish_layers(&slots)?;
        Ok(summaries)
    }

    fn summary(&self, layer: &PlannedLayer) -> Result<Option<Summary>> {
        document::read(&self.path(LAYERS, layer.chain_id).join(SUMMARY))
    }

    /// `None` once no layer is missing.
    fn wait_for_turn(&self, layers: &[PlannedLayer], budget: &Budget) -> Result<Option<Workspace>> {
        for layer in layers {
            while self.summary(layer)?.is_none() {
                match Workspace::try_create(self.path(TMP, layer.chain_id))? {
                    Some(turn) if self.summary(layer)?.is_none() => return Ok(Some(turn)),
                    Some(_) => {}
                    None => budget.pause(Duration::from_millis(10))?,
                }
            }
        }
        Ok(None)
    }

    /// Highest first: a pull that waits for the lowest then finds them all.
    fn publish_layers(&self, slots: &[Slot]) -> Result<()> {
        let _lock = self.lock()?;
        for slot in slots.iter().rev() {
            if self.summary(slot.layer)?.is_some() {
                continue;
            }
            let path = self.path(LAYERS, slot.layer.chain_id);
            // Without a readable summary, what is there is damaged.
            if path.exists() {
                Workspace::adopt(self.discard(&path)?)?;
            }
            fs::rename(&slot.dir, &path).at("create", &path)?;
        }
        Ok(())
    }

    pub(super) fn register(
        &self,
        record: Record,
        naming: &Naming,
        workspace: &Workspace,
    ) -> Result<Image> {
        document::sync_dir(&self.dir.join(LAYERS))?;
        let staged = document::stage(workspace, &record)?;
        let lock = self.lock()?;
        if naming.keep || record.kind == Kind::Snapshot {
            self.check_share(&lock, naming.agent, record.digest, Some(&record))?;
        }
        // A sound record is never replaced: leases are locks on its inode.
        let image = match self.lease(record.digest)? {
            Some(image) => image,
            None => {
                if record.kind == Kind::Fork {
                    let mark = self.fork_path(record.digest);
                    File::create(&mark).at("create", &mark)?;
                }
                let path = self.path(IMAGES, record.digest);
                fs::rename(staged, &path).at("create", &path)?;
                document::sync_dir(&self.dir.join(IMAGES))?;
                self.lease(record.digest)?.ok_or_else(|| self.unusable("loses what is written"))?
            }
        };
        self.write_names(&image, &record.aliases, naming, workspace)?;
        Ok(image)
    }

    fn write_names(
        &self,
        image: &Image,
        aliases: &[Digest],
        naming: &Naming,
        workspace: &Workspace,
    ) -> Result<()> {
        match naming.agent {
            Some(agent) => self.hold_as_agent(image.id, agent, naming.keep)?,
            None if image.fetched => {
                let hold = OperatorHold { kept: naming.keep, shared: naming.share };
                self.hold_as_operator(image.id, hold, workspace)?;
            }
            // The operator's snapshots are for no agent.
            None => {}
        }
        let aliases = aliases.iter().map(|alias| (alias.to_string(), None));
        for (name, stamp) in aliases.chain(naming.names.iter().cloned()) {
            let path = self.name_path(&name, naming.agent);
            let agent = naming.agent.map(str::to_owned);
            document::publish(
                workspace,
                &path,
                &Name { name, image: image.id, stamp, agent, home_made: !naming.pulled },
            )?;
        }
        document::sync_dir(&self.dir.join(NAMES))
    }
}

fn record(plan: Plan, summaries: &[Summary], naming: &Naming) -> Record {
    let layers = plan.layers.iter().zip(summaries);
    Record {
        digest: plan.digest,
        aliases: plan.aliases,
        origin: naming.origin.clone(),
        config: plan.config,
        layers: layers
            .map(|(layer, summary)| LayerUse {
                chain_id: layer.chain_id,
                bytes: summary.bytes,
                owner: (0, 0),
            })
            .collect(),
        hidden: summaries.iter().rposition(|summary| summary.hides_lower).unwrap_or(0),
        kind: Kind::Fetched,
        maker: None,
        over_host: false,
    }
}

/// Runs `write`, and returns once what it wrote under `dir` is on the disk. Flushing alongside it
/// leaves little for the last sync to wait for.
pub(super) fn durably<T>(dir: &Path, write: impl FnOnce() -> Result<T>) -> Result<T> {
    // Each descriptor reports a writeback error once, so the last sync has its own.
    let (early, last) = (File::open(dir).at("open", dir)?, File::open(dir).at("open", dir)?);
    thread::scope(|scope| {
        let (writing, finished) = mpsc::channel::<()>();
        let flush = move || {
            while finished.recv_timeout(WRITEBACK_INTERVAL) == Err(RecvTimeoutError::Timeout) {
                rustix::fs::syncfs(&early).ok();
            }
        };
        thread::Builder::new().spawn_scoped(scope, flush).ok();
        let value = write()?;
        drop(writing);
        rustix::fs::syncfs(&last).at("sync", dir)?;
        Ok(value)
    })
}
