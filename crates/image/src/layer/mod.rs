//! Turns an image's blobs into folders that overlayfs can stack.
//!
//! Several layers are unpacked at once, each by three threads: one downloads and hashes the blob, one
//! decompresses and hashes the tar stream, and one writes the files.
//!
//! Most entries do not depend on the lower layers. Some do, such as a file whose parent has no entry, or a
//! hardlink to a lower file. At the first of those, the rest of the layer is spilled to disk until the lower
//! layers are complete. The result is always the same as applying every entry in order.

mod apply;
mod folder;
#[cfg(test)]
mod fuzz;
mod name;
mod order;
mod pipe;
mod whiteouts;

use std::io::{BufRead, BufWriter, Read, Write};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread;

use pinfold_model::{Result, code};
use serde::{Deserialize, Serialize};
use sha2::{Digest as _, Sha256};

use crate::budget::PullBudget;
use crate::compression::{Compression, ZstdContext};
use crate::error::{ImageError, from_reader, verify_digest};
use crate::plan::{BlobRef, BlobSource, PlannedLayer};
use crate::secrets::SecretScanner;
pub(crate) use folder::add_trusted_mark;
pub(crate) use name::check_length;
use order::UnpackOrder;
use pipe::{BudgetedWriter, CHUNK_BYTES, PipeReader, PipeWriter, pipe};

/// The folder, inside a layer's own, that holds its files.
pub(crate) const ROOT: &str = "root";
const PARALLEL_LAYERS: usize = 4;

/// The content of `layers/CHAIN/summary`: what unpacking the layer found.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct LayerSummary {
    pub(crate) bytes: u64,
    pub(crate) entries: u64,
    /// Whether the layer has an opaque marker at its root. overlayfs ignores a marker there, so the layers
    /// below must be left out of the mount.
    pub(crate) hides_lower: bool,
    /// Whether the layer has its setuid bits, capabilities and owners, which version 1 of the store dropped.
    #[serde(default)]
    pub(crate) is_whole: bool,
    /// Whether every entry is known to be root's, with no unusual mode and no capabilities. Such a layer needs no companion.
    #[serde(default)]
    pub(crate) is_plain: bool,
}

/// A layer's folder, and its summary if it is unpacked already.
pub(crate) struct LayerSlot<'a> {
    pub(crate) layer: &'a PlannedLayer,
    pub(crate) dir: PathBuf,
    pub(crate) cached: Option<LayerSummary>,
}

/// Unpacks every slot that is not cached, and returns the summaries of all. `on_download` gets the size of each
/// piece of a blob as it arrives.
pub(crate) fn unpack_all(
    slots: &[LayerSlot],
    source: &dyn BlobSource,
    budget: &PullBudget,
    on_download: &(dyn Fn(u64) + Sync),
) -> Result<Vec<LayerSummary>> {
    let missing: Vec<_> = (0..slots.len()).filter(|&index| slots[index].cached.is_none()).collect();
    let order = UnpackOrder::new(slots, budget);
    let zstd_contexts = [ZstdContext::default(), ZstdContext::default()];
    let pull_span = tracing::Span::current();
    let unpack = |index: usize| {
        budget.time_left()?;
        let LayerSlot { layer, dir, .. } = &slots[index];
        let span = tracing::debug_span!(parent: &pull_span, "unpack_layer", index, bytes = layer.blob.size);
        let _entered = span.enter();

        // guard: zstd-contexts-are-shared
        let zstd_context = &zstd_contexts[index % zstd_contexts.len()];
        thread::scope(|scope| {
            let (blob_writer, blob_reader) = pipe();
            let (tar_writer, tar_reader) = pipe();
            let span = &span;
            spawn(scope, move || {
                let _download = tracing::debug_span!(parent: span, "download_layer").entered();
                let result = download(&layer.blob, source, &blob_writer, budget, on_download);
                blob_writer.close(result);
            })?;
            spawn(scope, move || {
                let result = decompress(layer, blob_reader, zstd_context, &tar_writer, budget);
                tar_writer.close(result);
            })?;
            // Aborting here, before the scope joins its threads, also stops this layer's own download.
            apply::apply(tar_reader, dir, order.below(index), budget, SecretScanner::default())
                .inspect_err(|error| budget.abort(error.clone()))
        })
    };
    // Workers take the lowest layers first. So when a layer waits for those below, they all have a worker.
    let next = AtomicUsize::new(0);
    let worker = || {
        while let Some(&index) = missing.get(next.fetch_add(1, Relaxed)) {
            match unpack(index) {
                Ok(summary) => order.finish(index, summary),
                Err(error) => return budget.abort(error),
            }
        }
    };
    thread::scope(|scope| {
        for _ in 1..missing.len().min(PARALLEL_LAYERS) {
            if let Err(error) = spawn(scope, worker) {
                tracing::debug!(%error, "unpacking with fewer threads");
                break;
            }
        }
        worker();
    });
    budget.check_aborted()?;
    let summaries = order.summaries();
    for &index in &missing {
        let visible_roots = order.visible(&summaries[..=index]);
        whiteouts::remove_needless(&slots[index].dir, &visible_roots, budget)?;
    }
    Ok(summaries)
}

/// Unpacks the tar stream that `pack` writes into `dir`, as a layer on top of `lower_roots`. It fails before it
/// would write one of `secrets`.
pub(crate) fn unpack_generated(
    lower_roots: &[PathBuf],
    dir: &Path,
    budget: &PullBudget,
    secrets: SecretScanner,
    pack: impl FnOnce(&mut dyn Write) -> Result<()> + Send,
) -> Result<LayerSummary> {
    let order = UnpackOrder::above(lower_roots, budget);
    let summary = thread::scope(|scope| {
        let (tar_writer, tar_reader) = pipe();
        spawn(scope, move || {
            let writer = BudgetedWriter { pipe: &tar_writer, budget };
            let mut output = BufWriter::with_capacity(CHUNK_BYTES, writer);
            let result = pack(&mut output).and_then(|()| output.flush().map_err(from_reader));
            drop(output);
            tar_writer.close(result);
        })?;
        apply::apply(tar_reader, dir, order.below(lower_roots.len()), budget, secrets)
            .inspect_err(|error| budget.abort(error.clone()))
    })?;
    whiteouts::remove_needless(dir, &[lower_roots, &[dir.join(ROOT)]].concat(), budget)?;
    Ok(summary)
}

fn spawn<'scope>(
    scope: &'scope thread::Scope<'scope, '_>,
    work: impl FnOnce() + Send + 'scope,
) -> Result<()> {
    thread::Builder::new().spawn_scoped(scope, work).map_err(ImageError::ThreadSpawn)?;
    Ok(())
}

/// Copies a blob to `output`, and then verifies its size and digest.
fn download(
    blob: &BlobRef,
    source: &dyn BlobSource,
    output: &PipeWriter,
    budget: &PullBudget,
    on_download: &(dyn Fn(u64) + Sync),
) -> Result<()> {
    let mut hasher = Sha256::new();
    let mut size = 0;
    // One byte too many is enough to prove the stated size wrong.
    output.copy_from(source.blob(blob)?.take(blob.size.saturating_add(1)), |chunk| {
        hasher.update(chunk);
        size += chunk.len() as u64;
        on_download(chunk.len() as u64);
        budget.time_left().map(drop)
    })?;
    // guard: layer-digest-is-verified
    blob.verify(size, hasher.into())
}

/// Copies a blob's tar stream to `output`, and then verifies it against the layer's `diff_id`.
fn decompress(
    layer: &PlannedLayer,
    mut blob: PipeReader,
    zstd_context: &ZstdContext,
    output: &PipeWriter,
    budget: &PullBudget,
) -> Result<()> {
    let mut hasher = Sha256::new();
    let compression = Compression::detect(blob.fill_buf().map_err(from_reader)?)?;
    let result = compression.decode(&mut blob, zstd_context, |tar| {
        output.copy_from(tar, |chunk| {
            hasher.update(chunk);
            budget.count_decompressed(chunk.len() as u64)
        })
    });
    drain_and_verify(result, &mut blob)?;
    // guard: layer-diff-id-is-verified
    verify_digest("a layer's content", layer.diff_id, hasher.into())
}

/// Reads `input` to its end, where its writer reports whether the digest matched. Damage in transit first shows
/// as malformed data, so a digest mismatch replaces that error in `result`.
fn drain_and_verify<T>(result: Result<T>, input: &mut PipeReader) -> Result<T> {
    match result {
        Ok(value) => input.drain().map(|()| value),
        Err(error) if error.code == code::IMAGE_INVALID => match input.drain() {
            Err(mismatch) if mismatch.code == code::DIGEST_MISMATCH => Err(mismatch),
            _ => Err(error),
        },
        Err(error) => Err(error),
    }
}
