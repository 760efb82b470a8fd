//! Keeps a power cut from leaving a damaged layer in the step cache, with one sync for a whole build.
//!
//! Until the machine stops, every process sees a layer whole, whether or not it has reached the disk. So a record
//! is good throughout the boot that wrote it. In any other boot it is good only if each of its layers has a mark,
//! which is made after a sync. Neither the record nor the mark is synced, since losing one only costs a cache hit.

use std::fs::{self, File};
use std::sync::LazyLock;

use pinfold_model::Result;
use pinfold_state::new_id;

use super::{StepCache, StepRecord};
use crate::error::IoContext;
use crate::store::{ImageStore, LAYERS, document};

/// An empty file in a step layer's folder, which says that the layer is on the disk.
const SYNCED: &str = "synced";

/// Differs each time that the machine starts. If the kernel does not say, it differs for each process.
pub(in crate::store) fn boot_id() -> &'static str {
    static BOOT_ID: LazyLock<String> = LazyLock::new(|| {
        let id = fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default();
        let id: String = id.chars().filter(char::is_ascii_hexdigit).collect();
        if id.is_empty() { new_id() } else { id }
    });
    &BOOT_ID
}

impl ImageStore {
    /// Whether no power cut can have damaged the record's layers.
    pub(super) fn is_intact(&self, record: &StepRecord) -> bool {
        // guard: unsynced-step-ends-with-its-boot
        let is_from_this_boot = record.boot_id == boot_id();
        is_from_this_boot
            || record.layers().all(|layer| self.path(LAYERS, layer.chain_id).join(SYNCED).exists())
    }
}

impl StepCache<'_> {
    /// Syncs and marks every layer that this build has used, whichever build wrote it. Returns whether that was
    /// needed, in which case all else that has been written to the store is on the disk too.
    #[tracing::instrument(name = "sync_steps", level = "debug", skip_all)]
    pub(super) fn make_durable(&self) -> Result<bool> {
        let workspace = self.begin_writing()?;
        let mut used = self.used.lock();
        let mut marks = Vec::new();
        let mut companions = Vec::new();
        for &id in used.layers.keys() {
            let dir = self.store.path(LAYERS, id);
            marks.extend(Some(dir.join(SYNCED)).filter(|mark| !mark.exists()));
            companions.extend(self.store.unsynced_companions(&dir));
        }
        if marks.is_empty() && companions.is_empty() {
            return Ok(false);
        }
        // guard: steps-are-synced-before-they-are-marked
        let synced = workspace.sync_filesystem();
        if synced.is_err() {
            // Linux reports a failed write only once, so a later sync would vouch for the damaged layers.
            used.layers.clear();
            used.records.drain(..).try_for_each(|record| document::remove(&record))?;
        }
        synced?;
        for mark in marks {
            File::create(&mark).io_context("create", &mark)?;
        }
        companions.iter().try_for_each(|companion| companion.mark_synced())?;
        Ok(true)
    }
}
