//! Unpacks a planned image's missing layers, and publishes the layers, the image and its names.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use pinfold_model::{Digest, Result};

use super::document::{self, ImageKind, ImageRecord, LayerClaim, LayerRef, NameRecord};
use super::operator::OperatorHold;
use super::{CLAIM, IMAGES, ImageStore, LAYERS, NAMES, SUMMARY, TMP, Workspace};
use crate::budget::PullBudget;
use crate::error::IoContext;
use crate::layer::{self, LayerSlot, LayerSummary};
use crate::plan::{BlobSource, ImagePlan, PlannedLayer};
use crate::{FetchOptions, Image, PullProgress};

/// How often unpacked files are flushed while a pull is still writing more.
const WRITEBACK_INTERVAL: Duration = Duration::from_millis(200);
const DOWNLOAD_LOCK_POLL_INTERVAL: Duration = Duration::from_millis(10);

/// How an image is to be entered in the store: its names, its holder and the holder's terms.
#[derive(Clone)]
pub(crate) struct Registration<'a> {
    /// Becomes [`Image::name`].
    pub(crate) origin: String,
    pub(crate) names: Vec<NewName>,
    /// The agent that gets the names and holds the image, or `None` for the operator.
    pub(crate) agent: Option<&'a str>,
    /// Whether the hold protects the image from eviction, because it cannot be fetched again.
    pub(crate) keep: bool,
    /// Whether every agent may use the image. It applies only to the operator's hold.
    pub(crate) share: bool,
    /// Whether a registry gave the names.
    pub(crate) pulled: bool,
}

#[derive(Clone)]
pub(crate) struct NewName {
    pub(crate) name: String,
    /// For a layout or an archive, its current fingerprint.
    pub(crate) fingerprint: Option<String>,
}

impl<'a> Registration<'a> {
    /// For an evictable, private image with no names.
    pub(crate) fn new(origin: String, agent: Option<&'a str>) -> Self {
        Self { origin, names: Vec::new(), agent, keep: false, share: false, pulled: false }
    }

    pub(super) fn operator_hold(&self) -> OperatorHold {
        OperatorHold { kept: self.keep, shared: self.share }
    }
}

/// An image's record and whole configuration, written in a workspace.
pub(super) struct StagedImage {
    record: ImageRecord,
    record_file: PathBuf,
    config_file: Option<PathBuf>,
}

impl Workspace {
    pub(super) fn stage_image(
        &self,
        record: ImageRecord,
        config_text: Option<String>,
    ) -> Result<StagedImage> {
        let record_file = document::stage(self, &record)?;
        let config_file =
            config_text.map(|text| ImageStore::stage_config(self, text)).transpose()?;
        Ok(StagedImage { record, record_file, config_file })
    }
}

impl StagedImage {
    pub(super) fn sync(&self) -> Result<()> {
        document::sync(&self.record_file)?;
        self.config_file.as_deref().map_or(Ok(()), document::sync)
    }
}

impl NewName {
    pub(crate) fn new(name: String) -> Self {
        Self { name, fingerprint: None }
    }
}

impl ImageStore {
    #[tracing::instrument(name = "install_image", level = "debug", skip_all, fields(image = %plan.digest))]
    pub(crate) fn install(
        &self,
        plan: ImagePlan,
        registration: &Registration,
        source: &dyn BlobSource,
        options: &FetchOptions,
        budget: &PullBudget,
    ) -> Result<Image> {
        let install = || {
            let workspace =
                self.claim_layers(plan.layers.iter().map(|layer| layer.chain_id).collect())?;
            let summaries =
                self.ensure_layers(&plan.layers, &workspace, source, options, budget)?;
            // guard: pull-with-login-is-private
            let share = registration.share && !source.used_login();
            let record = new_record(&plan, &summaries, registration);
            let registration = Registration { share, ..registration.clone() };
            self.register(record, Some(plan.config_text), &registration, &workspace)
        };
        // After a failure, there may be layers that only this pull's claim was keeping.
        let image = install().inspect_err(|_| self.collect_garbage())?;
        // An image that is ready should run even if others cannot be evicted.
        if let Err(error) = self.trim_to_cache_size() {
            tracing::debug!(%error, "cannot evict images");
        }
        Ok(image)
    }

    /// Creates a workspace that protects these layers from garbage collection for as long as it lives.
    pub(super) fn claim_layers(&self, layers: Vec<Digest>) -> Result<Workspace> {
        let workspace = self.workspace()?;
        let _lock = self.lock()?;
        document::write(&workspace.path.join(CLAIM), &LayerClaim { layers })?;
        Ok(workspace)
    }

    /// Gives new names to an image that is cached already.
    pub(crate) fn add_names(&self, image: &Image, registration: &Registration) -> Result<()> {
        let workspace = self.workspace()?;
        let lock = self.lock()?;
        if registration.keep {
            self.check_agent_quota(&lock, registration.agent, image.id, None)?;
        }
        self.write_names(image, &[], registration, &workspace)
    }

    /// Unpacks and publishes the layers that are missing, and returns the summary of every layer.
    pub(super) fn ensure_layers(
        &self,
        layers: &[PlannedLayer],
        workspace: &Workspace,
        source: &dyn BlobSource,
        options: &FetchOptions,
        budget: &PullBudget,
    ) -> Result<Vec<LayerSummary>> {
        // guard: shared-layer-downloads-once
        let _download_lock = self.lock_download(layers, budget)?;
        let reusable = self.reusable_layers(options.agent)?;
        let mut slots = Vec::new();
        let mut progress = PullProgress { done_bytes: 0, total_bytes: 0 };
        for layer in layers {
            progress.total_bytes += layer.blob.size;
            // guard: agent-supplies-others-layers
            let may_reuse =
                reusable.as_ref().is_none_or(|reusable| reusable.contains(&layer.chain_id));
            match self.whole_summary(layer.chain_id)? {
                Some(summary) if may_reuse => {
                    budget.count_unpacked(summary.entries, summary.bytes)?;
                    progress.done_bytes += layer.blob.size;
                    slots.push(LayerSlot {
                        layer,
                        dir: self.path(LAYERS, layer.chain_id),
                        cached: Some(summary),
                    });
                }
                _ => slots.push(LayerSlot {
                    layer,
                    dir: workspace.path.join(layer.chain_id.hex()),
                    cached: None,
                }),
            }
        }
        let all_cached: Option<Vec<LayerSummary>> = slots.iter().map(|slot| slot.cached).collect();
        if let Some(summaries) = all_cached {
            return Ok(summaries);
        }
        let missing_bytes = progress.total_bytes - progress.done_bytes;
        budget.require_free_space(missing_bytes)?;
        if let Some(approve_download) = options.approve_download {
            approve_download(missing_bytes)?;
        }

        let progress = Mutex::new(progress);
        let on_download = |bytes: u64| {
            let Some(report) = options.progress else { return };
            // The lock is held during the call, so that reports arrive one at a time and in order.
            let mut progress = progress.lock();
            progress.done_bytes = progress.total_bytes.min(progress.done_bytes + bytes);
            report(*progress);
        };
        on_download(0);
        let summaries = write_durably(&workspace.path, || {
            let summaries = layer::unpack_all(&slots, source, budget, &on_download)?;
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

    /// Returns `None` unless the layer is cached with nothing missing.
    pub(super) fn whole_summary(&self, chain_id: Digest) -> Result<Option<LayerSummary>> {
        let summary = document::read::<LayerSummary>(&self.path(LAYERS, chain_id).join(SUMMARY))?;
        Ok(summary.filter(|summary| summary.is_whole))
    }

    /// Takes the download lock of the lowest missing layer, or returns `None` once no layer is missing.
    ///
    /// It polls, since the holder's layers may appear before it lets go. The pull's time limit bounds the wait.
    fn lock_download(
        &self,
        layers: &[PlannedLayer],
        budget: &PullBudget,
    ) -> Result<Option<Workspace>> {
        let mut notice_at = Some(Instant::now() + Duration::from_secs(1));
        for layer in layers {
            while self.whole_summary(layer.chain_id)?.is_none() {
                match self.try_workspace(self.path(TMP, layer.chain_id))? {
                    Some(lock) if self.whole_summary(layer.chain_id)?.is_none() => {
                        return Ok(Some(lock));
                    }
                    // The previous holder published the layer just before it let go.
                    Some(_) => {}
                    None => {
                        if notice_at.take_if(|time| Instant::now() >= *time).is_some() {
                            tracing::warn!(
                                "waiting for another pull, which is fetching the same layers"
                            );
                        }
                        budget.sleep(DOWNLOAD_LOCK_POLL_INTERVAL)?;
                    }
                }
            }
        }
        Ok(None)
    }

    /// Moves unpacked layers into the store, highest first, so that a pull that waits for the lowest then
    /// finds them all.
    fn publish_layers(&self, slots: &[LayerSlot]) -> Result<()> {
        let _lock = self.lock()?;
        for slot in slots.iter().rev() {
            if self.whole_summary(slot.layer.chain_id)?.is_some() {
                continue;
            }
            let path = self.path(LAYERS, slot.layer.chain_id);
            if document::read::<LayerSummary>(&path.join(SUMMARY))?.is_some() {
                self.replace_layer(&path, &slot.dir)?;
                continue;
            }
            // A layer's folder with no readable summary is damaged, so it is replaced.
            if path.exists() {
                self.adopt_workspace(self.discard(&path)?)?;
            }
            fs::rename(&slot.dir, &path).io_context("create", &path)?;
        }
        Ok(())
    }

    /// Publishes an image whose layers are in the store, gives it its names and leases it.
    pub(super) fn register(
        &self,
        record: ImageRecord,
        config_text: Option<String>,
        registration: &Registration,
        workspace: &Workspace,
    ) -> Result<Image> {
        document::sync(&self.dir.join(LAYERS))?;
        let staged = workspace.stage_image(record, config_text)?;
        staged.sync()?;
        self.register_staged(staged, registration, workspace)
    }

    /// As [`Self::register`], once the layers and the staged files are on the disk.
    pub(super) fn register_staged(
        &self,
        StagedImage { record, record_file, config_file }: StagedImage,
        registration: &Registration,
        workspace: &Workspace,
    ) -> Result<Image> {
        let lock = self.lock()?;
        if registration.keep || record.kind == ImageKind::Snapshot {
            self.check_agent_quota(&lock, registration.agent, record.digest, Some(&record))?;
        }
        if let Some(staged) = config_file {
            self.publish_config(&lock, &staged, record.digest)?;
        }
        // A readable record is never replaced, because leases are locks on its inode.
        let image = match self.lease(record.digest)? {
            Some(image) => image,
            None => {
                if record.kind == ImageKind::Temporary {
                    let mark = self.temporary_mark_path(record.digest);
                    File::create(&mark).io_context("create", &mark)?;
                }
                let path = self.path(IMAGES, record.digest);
                fs::rename(record_file, &path).io_context("create", &path)?;
                document::sync(&self.dir.join(IMAGES))?;
                self.lease(record.digest)?.ok_or_else(|| self.unusable("loses what is written"))?
            }
        };
        self.write_names(&image, &record.aliases, registration, workspace)?;
        Ok(image)
    }

    fn write_names(
        &self,
        image: &Image,
        aliases: &[Digest],
        registration: &Registration,
        workspace: &Workspace,
    ) -> Result<()> {
        match registration.agent {
            Some(agent) => self.hold_as_agent(image.id, agent, registration.keep)?,
            None if image.is_regular => {
                self.hold_as_operator(image.id, registration.operator_hold(), workspace)?;
            }
            // The operator's snapshots get no hold, so that no agent can use them.
            None => {}
        }
        let aliases = aliases.iter().map(|alias| NewName::new(alias.to_string()));
        for NewName { name, fingerprint } in aliases.chain(registration.names.iter().cloned()) {
            // guard: agent-names-are-separate
            let path = self.name_path(&name, registration.agent);
            let agent = registration.agent.map(str::to_owned);
            let entry = NameRecord {
                name,
                image: image.id,
                fingerprint,
                agent,
                is_local: !registration.pulled,
            };
            document::publish(workspace, &path, &entry)?;
        }
        document::sync(&self.dir.join(NAMES))
    }
}

fn new_record(
    plan: &ImagePlan,
    summaries: &[LayerSummary],
    registration: &Registration,
) -> ImageRecord {
    let layers = plan.layers.iter().zip(summaries);
    ImageRecord {
        digest: plan.digest,
        aliases: plan.aliases.clone(),
        origin: registration.origin.clone(),
        config: plan.config.clone(),
        config_bytes: plan.config_text.len() as u64,
        layers: layers
            .map(|(layer, summary)| LayerRef {
                chain_id: layer.chain_id,
                bytes: summary.bytes,
                owner: (0, 0),
                is_whole: summary.is_whole,
            })
            .collect(),
        hidden: summaries.iter().rposition(|summary| summary.hides_lower).unwrap_or(0),
        kind: ImageKind::Regular,
        creator: None,
        // guard: pulled-image-is-not-over-host
        over_host: false,
    }
}

/// Runs `write`, and returns once what it wrote under `dir` is on the disk. A thread flushes meanwhile, which
/// leaves little for the final sync to wait for.
pub(super) fn write_durably<T>(dir: &Path, write: impl FnOnce() -> Result<T>) -> Result<T> {
    // Each descriptor reports a writeback error only once, so the final sync needs one of its own.
    let background_fd = File::open(dir).io_context("open", dir)?;
    let final_fd = File::open(dir).io_context("open", dir)?;
    thread::scope(|scope| {
        let (still_writing, finished) = mpsc::channel::<()>();
        let flush = move || {
            while finished.recv_timeout(WRITEBACK_INTERVAL) == Err(RecvTimeoutError::Timeout) {
                // The final sync reports any failure.
                let _ = rustix::fs::syncfs(&background_fd);
            }
        };
        if let Err(error) = thread::Builder::new().spawn_scoped(scope, flush) {
            tracing::debug!(%error, "cannot flush in the background, so the final sync will be slower");
        }
        let value = write()?;
        drop(still_writing);
        let _span = tracing::debug_span!("sync_layers").entered();
        // guard: layers-are-synced-before-publishing
        rustix::fs::syncfs(&final_fd).io_context("sync", dir)?;
        Ok(value)
    })
}
