//! The records in `steps`, and what eviction needs to know about them.

use std::fs::File;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use pinfold_model::{Digest, Result};
use pinfold_state::FileLock;
use serde::{Deserialize, Serialize};

use super::boot_id;
use crate::StepResult;
use crate::error::IoContext;
use crate::store::{ImageStore, LAYERS, LayerRef, STEPS, SUMMARY, document, lock};

/// The content of `steps/HASH`.
#[derive(Serialize, Deserialize)]
pub(super) struct StepRecord {
    /// A step has one result. A cache mount has one for each of its layers, lowest first.
    pub(super) results: Vec<StoredResult>,
    /// The boot of the machine during which this was written.
    pub(super) boot_id: String,
}

#[derive(Serialize, Deserialize)]
pub(super) struct StoredResult {
    /// It is the id of the layer too.
    pub(super) id: Digest,
    pub(super) created_unix: u64,
    /// `None` if the step changed nothing, and so has no layer.
    pub(super) layer_bytes: Option<u64>,
}

/// A step or a cache mount, as [`ImageStore::scan_steps`] found it.
pub(in crate::store) struct CachedStep {
    path: PathBuf,
    pub(in crate::store) layers: Vec<LayerRef>,
    pub(in crate::store) last_used: SystemTime,
}

impl StepRecord {
    pub(super) fn of(results: &[StepResult]) -> Self {
        let stored = |step: &StepResult| StoredResult {
            id: step.id,
            created_unix: step.created_unix,
            layer_bytes: step.layer.as_ref().map(|layer| layer.bytes),
        };
        Self { results: results.iter().map(stored).collect(), boot_id: boot_id().to_owned() }
    }

    /// Returns `None` if the record is missing or damaged.
    pub(super) fn open(path: &Path) -> Result<Option<(Self, File)>> {
        let file = match File::open(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            other => other.io_context("open", path)?,
        };
        Ok(document::read_open(&file, path)?.map(|record| (record, file)))
    }

    pub(super) fn layers(&self) -> impl Iterator<Item = LayerRef> {
        self.results.iter().filter_map(|step| Some(LayerRef::new(step.id, step.layer_bytes?)))
    }
}

impl ImageStore {
    /// Reads every caller's steps, least recently used first, and removes those that a power cut may have damaged.
    #[tracing::instrument(name = "scan_step_cache", level = "debug", skip_all)]
    pub(in crate::store) fn scan_steps(&self, _store_lock: &FileLock) -> Result<Vec<CachedStep>> {
        let dir = self.dir.join(STEPS);
        let mut steps = Vec::new();
        if !dir.try_exists().io_context("inspect", &dir)? {
            return Ok(steps);
        }
        for path in document::entries(&dir)? {
            let intact = StepRecord::open(&path)?.filter(|(record, _)| self.is_intact(record));
            let Some((record, file)) = intact else {
                document::remove(&path)?;
                continue;
            };
            let mut layers = Vec::from_iter(record.layers());
            for layer in &mut layers {
                layer.bytes += self.companion_bytes(&self.path(LAYERS, layer.chain_id))?;
            }
            let last_used =
                file.metadata().and_then(|file| file.modified()).io_context("inspect", &path)?;
            steps.push(CachedStep { path, layers, last_used });
        }
        steps.sort_by_key(|step| step.last_used);
        Ok(steps)
    }

    /// Removes a step's record. Returns `false`, and removes nothing, if a running build uses its top layer.
    pub(in crate::store) fn forget_step(&self, step: &CachedStep) -> Result<bool> {
        if let Some(top) = step.layers.last()
            && lock::is_locked(&self.path(LAYERS, top.chain_id).join(SUMMARY))?
        {
            return Ok(false);
        }
        document::remove(&step.path).map(|()| true)
    }
}
