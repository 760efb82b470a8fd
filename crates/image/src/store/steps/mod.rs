//! The cache of what the steps of builds have made.
//!
//! A step's layer is an ordinary one with a random id, and a record in `steps` leads from the step's key to it. A
//! running build leases each layer that it uses, so a record can be replaced or evicted at any time. Finding a step
//! takes no store lock, and storing one waits for no disk: see [`durable`].

mod durable;
mod publish;
mod record;
mod write;

use std::collections::HashMap;
use std::fs::{self, DirBuilder};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::{Duration, UNIX_EPOCH};

use parking_lot::Mutex;
use pinfold_model::{Digest, Error, Result, code};
use pinfold_state::new_id;
use rustix::fs::{AtFlags, CWD, Timespec, Timestamps, utimensat};

use super::{ImageStore, LAYERS, STEPS, SUMMARY, TMP, Workspace, document, lock};
use crate::error::IoContext;
use crate::error::too_large;
use crate::layer::ROOT;
use crate::rootfs::StepLayer;
use crate::{Rootfs, StepResult};
pub(super) use durable::boot_id;
pub use publish::{BuiltImage, HistoryEntry};
pub(super) use record::CachedStep;
use record::{StepRecord, StoredResult};
pub use write::SandboxChanges;

/// Each takes a descriptor, and a server's builds share its limit on those.
const MAX_LAYERS_IN_A_BUILD: usize = 1000;

/// One build's use of its caller's cached steps. Call [`Self::finish`] however the build ends.
pub struct StepCache<'a> {
    store: &'a ImageStore,
    agent: Option<String>,
    /// The size of the layers that this build has written.
    new_bytes: AtomicU64,
    used: Mutex<Used>,
}

/// What a build has found or stored so far.
#[derive(Default)]
struct Used {
    /// By id. Keeping them means that each layer is leased only once.
    layers: HashMap<Digest, Arc<StepLayer>>,
    /// In the order of their use.
    records: Vec<PathBuf>,
    /// Made before the build first writes. If the build is killed, it makes the next sweep collect what is left.
    workspace: Option<Arc<Workspace>>,
}

/// The right to make one step. Others wait until it is dropped.
pub struct StepClaim {
    _lock: Workspace,
}

/// A private folder that goes when this is dropped, or at the next sweep after its process has died.
pub struct BuildWorkspace(Workspace);

impl BuildWorkspace {
    pub fn path(&self) -> &Path {
        &self.0.path
    }
}

impl ImageStore {
    /// Opens the steps of an agent, or for `None` those of the operator. No step is ever shared between them.
    pub fn step_cache(&self, agent: Option<&str>) -> Result<StepCache<'_>> {
        self.on_behalf_of(agent, || {
            Ok(StepCache {
                store: self,
                agent: agent.map(str::to_owned),
                new_bytes: AtomicU64::new(0),
                used: Mutex::default(),
            })
        })
    }
}

impl StepCache<'_> {
    /// The result that was last remembered under `key`, if it is still cached.
    pub fn find(&self, key: Digest) -> Result<Option<StepResult>> {
        let results = self.for_caller(|| self.read_record(self.record_path("step", key)))?;
        Ok(results.and_then(|mut results| results.pop()))
    }

    /// Returns `None` while another thread or process makes that step. With a claim, call [`Self::find`] again,
    /// since the step may have just been made.
    pub fn try_claim(&self, key: Digest) -> Result<Option<StepClaim>> {
        let path = self.store.path(TMP, self.callers_hash("claim", key));
        let lock = self.for_caller(|| self.store.try_workspace(path))?;
        Ok(lock.map(|lock| StepClaim { _lock: lock }))
    }

    /// Makes `step` the result of `key`, in place of any earlier one. A result may have several keys.
    pub fn remember(&self, key: Digest, step: &StepResult) -> Result<()> {
        let results = std::slice::from_ref(step);
        self.for_caller(|| self.write_record(self.record_path("step", key), results))
    }

    /// The files of a `RUN --mount=type=cache`.
    pub fn find_mount(&self, key: Digest) -> Result<Option<Rootfs>> {
        let results = self.for_caller(|| self.read_record(self.record_path("mount", key)))?;
        let stack = |results: Vec<StepResult>| {
            results.iter().try_fold(Rootfs::empty(), |files, step| files.with(step))
        };
        results.map(stack).transpose()
    }

    /// Replaces the files of a cache mount. They must be steps on top of [`Rootfs::empty`].
    pub fn remember_mount(&self, key: Digest, files: &Rootfs) -> Result<()> {
        if files.image().is_some() || files.over_host {
            let hint = "copy the image's files into the mount";
            return Err(Error::new(code::UNSUPPORTED, "a cache mount cannot hold an image", hint));
        }
        let layers = Vec::from_iter(files.steps.iter().filter(|step| step.has_layer()).cloned());
        self.for_caller(|| self.write_record(self.record_path("mount", key), &layers))
    }

    pub fn workspace(&self) -> Result<BuildWorkspace> {
        self.for_caller(|| self.store.workspace().map(BuildWorkspace))
    }

    /// Ends the build. If it wrote anything, this makes its steps durable, removes the layers that nothing refers
    /// to, and trims the cache. Drop every [`Rootfs`] first, or its layers will stay until the next trim.
    #[tracing::instrument(name = "finish_steps", level = "debug", skip_all)]
    pub fn finish(self) {
        self.order_by_need();
        let Some(_workspace) = self.used.lock().workspace.clone() else { return };
        if let Err(error) = self.make_durable() {
            tracing::debug!(%error, "cannot make the build's steps durable");
        }
        // An eviction that began before the last records were written must end before their leases do.
        drop(self.store.lock());
        self.used.lock().layers.clear();
        if let Err(error) = self.store.trim_to_cache_size() {
            tracing::debug!(%error, "cannot evict steps");
        }
    }

    /// Marks the build's later steps as used just before its earlier ones, so that they are evicted first. A step
    /// cannot be found again once one before it has gone.
    fn order_by_need(&self) {
        let now = UNIX_EPOCH.elapsed().unwrap_or_default();
        for (index, path) in self.used.lock().records.iter().enumerate() {
            let time = now.saturating_sub(Duration::from_micros(index as u64));
            let time = Timespec { tv_sec: time.as_secs() as _, tv_nsec: time.subsec_nanos() as _ };
            let times = Timestamps { last_access: time, last_modification: time };
            // The record may have been evicted, and its time only orders evictions.
            let _ = utimensat(CWD, path, &times, AtFlags::empty());
        }
    }

    fn read_record(&self, path: PathBuf) -> Result<Option<Vec<StepResult>>> {
        let Some((record, file)) = StepRecord::open(&path)? else { return Ok(None) };
        if !self.store.is_intact(&record) {
            return Ok(None);
        }
        let mut results = Vec::new();
        for StoredResult { id, created_unix, layer_bytes } in record.results {
            let layer = match layer_bytes.map(|bytes| self.lease_layer(id, bytes)).transpose()? {
                Some(None) => return Ok(None),
                layer => layer.flatten(),
            };
            results.push(StepResult { id, created_unix, layer });
        }
        document::mark_used(&file);
        self.used.lock().records.push(path);
        Ok(Some(results))
    }

    /// Returns `None` if the layer has been removed.
    fn lease_layer(&self, id: Digest, bytes: u64) -> Result<Option<Arc<StepLayer>>> {
        if let Some(layer) = self.used.lock().layers.get(&id) {
            return Ok(Some(layer.clone()));
        }
        let dir = self.store.path(LAYERS, id);
        let Some(lease) = lock::lease_record(&dir.join(SUMMARY))? else { return Ok(None) };
        self.hold(id, StepLayer { root: dir.join(ROOT), bytes, _lease: lease }).map(Some)
    }

    /// Keeps a layer until the build ends.
    fn hold(&self, id: Digest, layer: StepLayer) -> Result<Arc<StepLayer>> {
        let layers = &mut self.used.lock().layers;
        // guard: build-holds-few-layers
        if layers.len() >= MAX_LAYERS_IN_A_BUILD {
            return Err(too_large(
                format!("the build uses more than {MAX_LAYERS_IN_A_BUILD} layers"),
                "join some steps, or use fewer cache mounts",
            ));
        }
        Ok(layers.entry(id).insert_entry(Arc::new(layer)).get().clone())
    }

    fn write_record(&self, path: PathBuf, results: &[StepResult]) -> Result<()> {
        let staged = self.begin_writing()?.path.join(new_id());
        document::write(&staged, &StepRecord::of(results))?;
        fs::rename(&staged, &path).io_context("create", &path)?;
        self.used.lock().records.push(path);
        Ok(())
    }

    /// Returns the build's own workspace, which is made at the first call.
    fn begin_writing(&self) -> Result<Arc<Workspace>> {
        let mut used = self.used.lock();
        if let Some(workspace) = &used.workspace {
            return Ok(workspace.clone());
        }
        // The folder is made on first use, so that opening a store need not check for it.
        let dir = self.store.dir.join(STEPS);
        DirBuilder::new().recursive(true).mode(0o700).create(&dir).io_context("create", &dir)?;
        Ok(used.workspace.insert(Arc::new(self.store.workspace()?)).clone())
    }

    fn record_path(&self, kind: &str, key: Digest) -> PathBuf {
        self.store.path(STEPS, self.callers_hash(kind, key))
    }

    /// Even a claim is the caller's own, or its wait would tell one agent what another is building.
    fn callers_hash(&self, kind: &str, key: Digest) -> Digest {
        // guard: steps-are-not-shared-between-agents
        let agent = self.agent.as_deref().unwrap_or_default();
        Digest::of(format!("{kind}\0{agent}\0{key}"))
    }

    fn for_caller<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        self.store.on_behalf_of(self.agent.as_deref(), work)
    }
}
