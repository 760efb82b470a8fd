//! Reads blobs from the stores, and remembers which it has met so that none is stored twice.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use bytes::Bytes;
use parking_lot::Mutex;
use pinfold_model::Result;

use crate::Volume;
use crate::coding::{Blob, PackId};
use crate::error::{damaged, too_few_stores};
use crate::journal::JournaledChunk;
use crate::keys::Hash;
use crate::packer::pack_name;
use crate::stores::{Fanout, READ_LAG_TIMEOUT, StoreFailure};

/// What was written together tends to be read together, so reads take in more than they need.
const AHEAD_BYTES: std::ops::RangeInclusive<usize> = 64 << 10..=4 << 20;
const EXTENTS_PER_STORE: usize = 4;
/// The most blobs that are remembered for deduplication. Forgetting one costs only an upload.
const MAX_KNOWN: usize = 28_000;
/// The pack id of blobs that exist only in memory. No lease has this id.
pub(crate) const NO_PACK: PackId = [0; 16];

pub(crate) struct Blobs {
    pub(crate) volume: Volume,
    /// For each store, what was last read from it.
    extents: Mutex<Vec<VecDeque<Extent>>>,
    /// Blobs by hash, each with whether it has been read or written, rather than only seen in a manifest.
    known: Arc<Mutex<HashMap<Hash, (Blob, bool)>>>,
    /// Blobs that exist only in memory, by hash. A journaled chunk's hash is random.
    unstored: Arc<Mutex<HashMap<Hash, Arc<Unstored>>>>,
    /// Once set, a store that lags is given up.
    is_ending: Arc<AtomicBool>,
}

/// A blob that a reader has made for itself, and that is in no store.
pub(crate) enum Unstored {
    Page(Vec<u8>),
    Chunk(JournaledChunk),
}

/// A range of one store's file of a pack, kept from read-ahead.
struct Extent {
    pack: PackId,
    offset: usize,
    bytes: Bytes,
}

impl Extent {
    fn piece(&self, blob: &Blob, size: usize) -> Option<Bytes> {
        let start =
            (blob.offset as usize).checked_sub(self.offset).filter(|_| self.pack == blob.pack)?;
        (start + size <= self.bytes.len()).then(|| self.bytes.slice(start..start + size))
    }

    fn leads_to(&self, blob: &Blob) -> bool {
        self.pack == blob.pack
            && (self.offset..=self.offset + self.bytes.len()).contains(&(blob.offset as usize))
    }
}

impl Blobs {
    pub(crate) fn new(volume: &Volume) -> Self {
        let extents = Mutex::new(volume.stores.all.iter().map(|_| VecDeque::new()).collect());
        let (known, unstored, is_ending) = Default::default();
        Self { volume: volume.clone(), extents, known, unstored, is_ending }
    }

    /// A reader for a job. It shares this one's known blobs, and gives up on slow stores once `flag` is set.
    pub(crate) fn for_job(&self, flag: &Arc<AtomicBool>) -> Self {
        let known = self.known.clone();
        let unstored = self.unstored.clone();
        Self { known, unstored, is_ending: flag.clone(), ..Self::new(&self.volume) }
    }

    /// Adds a blob that exists only in memory. Only this reader, and those made from it, can read it.
    pub(crate) fn keep(&self, unstored: Unstored) -> Blob {
        let (hash, length) = match &unstored {
            Unstored::Page(page) => (self.volume.keys.hash(page), page.len() as u32),
            Unstored::Chunk(chunk) => (pinfold_state::random(), chunk.length as u32),
        };
        self.unstored.lock().insert(hash, unstored.into());
        Blob { pack: NO_PACK, offset: 0, length, hash }
    }

    pub(crate) fn read(&self, blob: &Blob) -> Result<Vec<u8>> {
        let unstored =
            (blob.pack == NO_PACK).then(|| self.unstored.lock().get(&blob.hash).cloned());
        match unstored.flatten().as_deref() {
            Some(Unstored::Page(page)) => Ok(page.clone()),
            Some(Unstored::Chunk(chunk)) => chunk.read(self),
            None => self.fetch(blob),
        }
    }

    /// Reads a blob's pieces from as few stores as possible, and asks more of them if some fail or lag.
    #[tracing::instrument(name = "fetch_blob", level = "debug", skip_all, fields(bytes = blob.length))]
    fn fetch(&self, blob: &Blob) -> Result<Vec<u8>> {
        let stores = &self.volume.stores;
        let keys = &self.volume.keys;
        let coding = stores.coding;
        let size = stores.coding.piece_bytes(blob);
        let mut pieces = vec![None; stores.all.len()];
        // The first stores' pieces need no decoding.
        let mut order: Vec<_> = (0..stores.all.len()).collect();
        order.sort_by_key(|store| stores.all[*store].is_unhealthy());
        let mut order = order.into_iter();
        let mut fanout = Fanout::new();
        let mut wanted = coding.data;
        let mut failures = 0;
        loop {
            let found = pieces.iter().flatten().count();
            if found >= coding.data {
                break;
            }
            if found + fanout.outstanding() < wanted
                && let Some(store) = order.next()
            {
                match self.find_read_ahead(store, blob, size) {
                    Ok(piece) => pieces[store] = coding.check(keys, blob, store, piece),
                    Err(length) => {
                        let range = blob.offset.into()..u64::from(blob.offset) + length as u64;
                        fanout.ask(store, &stores.all[store], |store| {
                            store.get(pack_name(&blob.pack), range)
                        });
                    }
                }
                continue;
            }
            match fanout.next(READ_LAG_TIMEOUT) {
                Some((store, Ok(bytes))) => {
                    let extent = Extent { pack: blob.pack, offset: blob.offset as usize, bytes };
                    pieces[store] = extent
                        .piece(blob, size)
                        .and_then(|piece| coding.check(keys, blob, store, piece));
                    let extents = &mut self.extents.lock()[store];
                    // Of a long read, only the latest part is of any use.
                    extents.retain(|old| old.bytes.len() <= *AHEAD_BYTES.start() * 4);
                    extents.truncate(EXTENTS_PER_STORE - 1);
                    extents.push_front(extent);
                }
                Some((_, Err(failure))) => {
                    failures += usize::from(matches!(failure, StoreFailure::Failed(_)))
                }
                None if order.len() > 0 => wanted = stores.all.len(),
                None if fanout.outstanding() > 0 && !self.is_ending.load(Relaxed) => {}
                None if found + failures + fanout.outstanding() >= coding.data => {
                    return Err(too_few_stores(fanout.cause));
                }
                None => break,
            }
        }
        let Some(plain) = coding.join(keys, blob, &pieces) else {
            // The read-ahead is dropped, so that a later read notices a repair.
            self.extents.lock().iter_mut().for_each(VecDeque::clear);
            return Err(damaged("too many pieces of its data are missing or corrupt"));
        };
        self.remember(blob, true);
        Ok(plain)
    }

    /// Returns the piece if read-ahead has it, or else the number of bytes to read from the store.
    fn find_read_ahead(&self, store: usize, blob: &Blob, size: usize) -> Result<Bytes, usize> {
        let extents = &self.extents.lock()[store];
        extents.iter().find_map(|extent| extent.piece(blob, size)).ok_or_else(|| {
            let last = extents
                .iter()
                .find(|extent| extent.leads_to(blob))
                .map_or(0, |extent| extent.bytes.len());
            size.max(
                (last * 4).clamp(
                    *AHEAD_BYTES.start(),
                    AHEAD_BYTES.end() / self.volume.stores.coding.data,
                ),
            )
        })
    }

    pub(crate) fn remember(&self, blob: &Blob, proven: bool) {
        let mut known = self.known.lock();
        if known.len() >= MAX_KNOWN {
            known.clear();
        }
        if proven || !known.contains_key(&blob.hash) {
            known.insert(blob.hash, (*blob, proven));
        }
    }

    /// Finds a stored blob with this hash. One that was only seen in a manifest is read first, since the
    /// caller may be writing a file again to replace a lost one.
    pub(crate) fn find(&self, hash: &Hash) -> Option<Blob> {
        let (blob, proven) = *self.known.lock().get(hash)?;
        // guard: lost-blob-is-not-reused
        let is_readable = proven || self.read(&blob).is_ok();
        is_readable.then_some(blob)
    }
}
