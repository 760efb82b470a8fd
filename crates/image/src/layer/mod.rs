//! Turns an image's blobs into folders that overlayfs can stack.
//!
//! Several layers unpack at once, each on three threads: download and hash, inflate and hash,
//! write. Most entries mean the same whatever lies below. At the first that does not (a parent
//! with no entry of its own, a hardlink to a lower file), the rest of that layer is set aside on
//! disk until the layers below are complete. The result is always that of applying every entry in
//! order.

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

use pinfold_model::{Digest, Error, Result, code};
use serde::{Deserialize, Serialize};
use sha2::{Digest as _, Sha256};

use crate::budget::Budget;
use crate::compression::{Compression, Window};
use crate::fault::{from_reader, verify};
use crate::pack::Hashed;
use crate::plan::{Blob, PlannedLayer, Source};
pub(crate) use folder::{NOBODY, is_harmless};
pub(crate) use name::check_length;
use order::Order;
use pipe::{CHUNK_BYTES, Inlet, Outlet, Spout, pipe};

/// The folder, inside a layer's own, that holds its files.
pub(crate) const ROOT: &str = "root";
const PARALLEL_LAYERS: usize = 4;

/// What unpacking a layer found out.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct Summary {
    pub(crate) bytes: u64,
    pub(crate) entries: u64,
    /// It has an opaque marker at its root. overlayfs ignores that, so we leave out what is below.
    pub(crate) hides_lower: bool,
}

/// A layer's place on disk, and its summary if it is unpacked already.
pub(crate) struct Slot<'a> {
    pub(crate) layer: &'a PlannedLayer,
    pub(crate) dir: PathBuf,
    pub(crate) cached: Option<Summary>,
}

/// Unpacks every slot that is not cached. `downloaded` is told of each piece of a blob.
pub(crate) fn unpack_all(
    slots: &[Slot],
    source: &dyn Source,
    budget: &Budget,
    downloaded: &(dyn Fn(u64) + Sync),
) -> Result<Vec<Summary>> {
    let missing: Vec<_> = (0..slots.len()).filter(|&index| slots[index].cached.is_none()).collect();
    let order = Order::new(slots, budget);
    let windows = [Window::default(), Window::default()];
    let next = AtomicUsize::new(0);
    let unpack = |index: usize| {
        budget.time_left()?;
        let Slot { layer, dir, .. } = &slots[index];
        let window = &windows[index % windows.len()];
        thread::scope(|scope| {
            let (blob_inlet, blob) = pipe();
            let (tar_inlet, tar) = pipe();
            spawn(scope, move || {
                let result = download(&layer.blob, source, &blob_inlet, budget, downloaded);
                blob_inlet.close(result);
            })?;
            spawn(scope, move || {
                let result = inflate(layer, blob, window, &tar_inlet, budget);
                tar_inlet.close(result);
            })?;
            // Aborting here, before the scope joins, also stops this layer's own download.
            apply::apply(tar, dir, order.below(index), budget)
                .inspect_err(|error| budget.abort(error.clone()))
        })
    };
    // Layers are taken lowest first, so one that waits for those below never waits for a worker.
    let work = || {
        while let Some(&index) = missing.get(next.fetch_add(1, Relaxed)) {
            match unpack(index) {
                Ok(summary) => order.finish(index, summary),
                Err(error) => return budget.abort(error),
            }
        }
    };
    thread::scope(|scope| {
        // With fewer threads than asked for, the work only takes longer.
        (1..missing.len().min(PARALLEL_LAYERS)).try_for_each(|_| spawn(scope, work)).ok();
        work();
    });
    budget.failure()?;
    let summaries = order.summaries();
    for &index in &missing {
        let dir: &Path = &slots[index].dir;
        whiteouts::settle(dir, &order.visible(&summaries[..=index]), budget)?;
    }
    Ok(summaries)
}

/// Unpacks the tar stream that `pack` writes into `dir`, as a layer on top of the roots `below`.
/// Also returns the stream's digest.
pub(crate) fn unpack_made(
    below: &[PathBuf],
    dir: &Path,
    budget: &Budget,
    pack: impl FnOnce(&mut dyn Write) -> Result<()> + Send,
) -> Result<(Summary, Digest)> {
    let order = Order::above(below, budget);
    let mut hashed = None;
    let summary = thread::scope(|scope| {
        let ((inlet, tar), hashed) = (pipe(), &mut hashed);
        spawn(scope, move || {
            let mut output =
                Hashed::new(BufWriter::with_capacity(CHUNK_BYTES, Spout(&inlet, budget)));
            let result = pack(&mut output);
            *hashed = Some(output.finish().0);
            inlet.close(result);
        })?;
        apply::apply(tar, dir, order.below(below.len()), budget)
            .inspect_err(|error| budget.abort(error.clone()))
    })?;
    whiteouts::settle(dir, &[below, &[dir.join(ROOT)]].concat(), budget)?;
    Ok((summary, hashed.expect("the scope has waited for the packer")))
}

fn spawn<'scope>(
    scope: &'scope thread::Scope<'scope, '_>,
    work: impl FnOnce() + Send + 'scope,
) -> Result<()> {
    thread::Builder::new().spawn_scoped(scope, work).map(drop).map_err(|error| {
        let hint = "raise this user's limit on processes, or run fewer at once";
        Error::new(code::IO, format!("cannot start a thread: {error}"), hint)
    })
}

fn download(
    blob: &Blob,
    source: &dyn Source,
    output: &Inlet,
    budget: &Budget,
    downloaded: &(dyn Fn(u64) + Sync),
) -> Result<()> {
    let (mut hasher, mut size) = (Sha256::new(), 0);
    // One byte too many is enough to prove the stated size wrong.
    output.pour(source.blob(blob)?.take(blob.size.saturating_add(1)), |chunk| {
        hasher.update(chunk);
        size += chunk.len() as u64;
        downloaded(chunk.len() as u64);
        budget.time_left().map(drop)
    })?;
    blob.verify(size, hasher.into())
}

fn inflate(
    layer: &PlannedLayer,
    mut blob: Outlet,
    window: &Window,
    output: &Inlet,
    budget: &Budget,
) -> Result<()> {
    let mut hasher = Sha256::new();
    let compression = Compression::detect(blob.fill_buf().map_err(from_reader)?)?;
    let inflated = compression.decode(&mut blob, window, |tar| {
        output.pour(tar, |chunk| {
            hasher.update(chunk);
            budget.inflate(chunk.len() as u64)
        })
    });
    finish(inflated, &mut blob)?;
    verify("a layer's content", layer.diff_id, hasher.into())
}

/// Reads `input` to its end, where its digest is checked. Damage in transit first shows as
/// malformed data, so that error gives way to a mismatch.
fn finish<T>(result: Result<T>, input: &mut Outlet) -> Result<T> {
    match result {
        Ok(value) => input.drain().map(|()| value),
        Err(error) if error.code == code::IMAGE_INVALID => {
            Err(input.drain().err().filter(|e| e.code == code::DIGEST_MISMATCH).unwrap_or(error))
        }
        Err(error) => Err(error),
    }
}
