//! A mount's chunks on this machine's disk: those that it has written, and some that it has read.
//!
//! They are in one unnamed, sparse file, which the kernel frees however the process ends. Each chunk has a slot
//! of the full chunk size. A written chunk is a [`DirtyChunk`] until it is durable, and cannot be evicted before.

use std::collections::{HashMap, VecDeque};
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock, Weak};

use parking_lot::Mutex;
use pinfold_model::{Error, Result};
use rustix::fs::{FallocateFlags, fallocate, statvfs};

use crate::coding::Blob;
use crate::keys::Hash;
use crate::node::CHUNK_BYTES;

const BLOCK_BYTES: u64 = 4096;
/// Full slots that are kept for the next large write, which is faster on pages that exist.
const MAX_WARM: usize = 128;
const MIN_CLEAN: usize = 8;

pub(crate) struct Cache {
    /// It is made when it is first needed, so that a volume can be read from a full disk.
    file: OnceLock<File>,
    folder: PathBuf,
    pub(crate) limit: u64,
    table: Mutex<SlotTable>,
}

/// What each slot of the cache's file holds.
#[derive(Default)]
struct SlotTable {
    /// How many slots the file has.
    slots: u64,
    /// Free slots that are holes in the file.
    cold: Vec<u64>,
    /// Free slots that still have their disk blocks.
    warm: Vec<u64>,
    /// The bytes of disk that dirty chunks take.
    dirty: u64,
    /// The bytes of disk that all slots take.
    used: u64,
    /// Copies of stored blobs, by hash.
    clean: HashMap<Hash, Slot>,
    /// Oldest first.
    clean_order: VecDeque<Hash>,
    /// Dirty chunks that were written from start to end, and so are unlikely to change again.
    finished: VecDeque<Weak<DirtyChunk>>,
}

#[derive(Clone, Copy)]
struct Slot {
    index: u64,
    /// How much disk it takes.
    bytes: u64,
}

pub(crate) struct DirtyChunk {
    cache: Arc<Cache>,
    state: Mutex<DirtyChunkState>,
}

struct DirtyChunkState {
    /// Where the chunk is in the cache, until it is durable.
    slot: Option<Slot>,
    length: u64,
    /// Whether a snapshot includes the chunk, so that a further change must go to a copy.
    frozen: bool,
    /// Whether each write began where the previous one ended.
    sequential: bool,
    blob: Option<Blob>,
}

impl Cache {
    pub(crate) fn new(folder: &Path, limit: u64) -> Arc<Self> {
        let (file, table) = Default::default();
        Arc::new(Self { file, folder: folder.to_owned(), limit, table })
    }

    fn file(&self) -> io::Result<&File> {
        match self.file.get() {
            Some(file) => Ok(file),
            None => tempfile::tempfile_in(&self.folder).map(|file| self.file.get_or_init(|| file)),
        }
    }

    /// The bytes of disk taken by chunks that are not durable yet.
    pub(crate) fn dirty_bytes(&self) -> u64 {
        self.table.lock().dirty
    }

    pub(crate) fn finished_count(&self) -> usize {
        self.table.lock().finished.len()
    }

    /// Freezes and returns the oldest chunk that was written from start to end.
    pub(crate) fn take_finished(&self) -> Option<Arc<DirtyChunk>> {
        loop {
            let next = self.table.lock().finished.pop_front()?;
            if let Some(chunk) = next.upgrade() {
                chunk.freeze();
                return Some(chunk);
            }
        }
    }

    /// Creates an empty dirty chunk. `large` says that it is likely to be filled.
    pub(crate) fn new_dirty_chunk(self: &Arc<Self>, large: bool) -> Arc<DirtyChunk> {
        let mut table = self.table.lock();
        let slot = table.take_slot(large);
        table.dirty += slot.bytes;
        let state = DirtyChunkState {
            slot: Some(slot),
            length: 0,
            frozen: false,
            sequential: true,
            blob: None,
        };
        Arc::new(DirtyChunk { cache: self.clone(), state: Mutex::new(state) })
    }

    pub(crate) fn has_clean(&self, blob: &Blob) -> bool {
        self.table.lock().clean.contains_key(&blob.hash)
    }

    /// Reads from the cached copy of a blob, and returns whether there is one. The range must be within the
    /// blob.
    pub(crate) fn read_clean(&self, blob: &Blob, offset: u64, buffer: &mut [u8]) -> bool {
        let table = self.table.lock();
        table.clean.get(&blob.hash).is_some_and(|slot| {
            self.file().and_then(|file| file.read_exact_at(buffer, slot.at(offset))).is_ok()
        })
    }

    /// Caches a blob that was fetched. If the disk has no room, the blob is fetched again next time.
    pub(crate) fn keep_clean(&self, blob: &Blob, plain: &[u8]) {
        let mut table = self.table.lock();
        self.evict_if_disk_is_low(&mut table);
        let mut slot = table.take_slot(plain.len() as u64 == CHUNK_BYTES);
        self.grow(&mut table, &mut slot, plain.len() as u64);
        match self.file().and_then(|file| file.write_all_at(plain, slot.at(0))) {
            Ok(()) => self.add_clean(&mut table, blob.hash, slot),
            Err(_) => self.free(&mut table, slot, false),
        }
    }

    /// No quota counts the copies of stored chunks, so where the disk is short only a few are kept.
    fn evict_if_disk_is_low(&self, table: &mut SlotTable) {
        let is_short =
            || statvfs(&self.folder).is_ok_and(|disk| disk.f_bavail < disk.f_blocks / 10);
        if table.clean.len() > MIN_CLEAN && is_short() {
            while table.clean.len() > MIN_CLEAN
                && let Some(slot) =
                    table.clean_order.pop_front().and_then(|hash| table.clean.remove(&hash))
            {
                self.free(table, slot, false);
            }
        }
    }

    fn add_clean(&self, table: &mut SlotTable, hash: Hash, slot: Slot) {
        match table.clean.insert(hash, slot) {
            Some(duplicate) => self.free(table, duplicate, true),
            None => table.clean_order.push_back(hash),
        }
    }

    /// Makes room for the slot to hold `length`, and gives by how much it grew.
    fn grow(&self, table: &mut SlotTable, slot: &mut Slot, length: u64) -> u64 {
        let more = length.next_multiple_of(BLOCK_BYTES).saturating_sub(slot.bytes);
        slot.bytes += more;
        table.used += more;
        // guard: volume-cache-is-bounded
        while table.used > self.limit {
            let warm = table.warm.pop().map(|index| Slot { index, bytes: CHUNK_BYTES });
            let Some(spare) = warm.or_else(|| {
                table.clean_order.pop_front().and_then(|hash| table.clean.remove(&hash))
            }) else {
                break;
            };
            self.free(table, spare, false);
        }
        more
    }

    fn free(&self, table: &mut SlotTable, slot: Slot, may_stay_warm: bool) {
        if may_stay_warm && slot.bytes == CHUNK_BYTES && table.warm.len() < MAX_WARM {
            return table.warm.push(slot.index);
        }
        if let Some(file) = self.file.get() {
            let _ = fallocate(
                file,
                FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE,
                slot.at(0),
                CHUNK_BYTES,
            );
        }
        table.used -= slot.bytes;
        table.cold.push(slot.index);
    }
}

impl SlotTable {
    fn take_slot(&mut self, large: bool) -> Slot {
        if let Some(index) = self.warm.pop_if(|_| large) {
            return Slot { index, bytes: CHUNK_BYTES };
        }
        let index = self.cold.pop().unwrap_or_else(|| {
            self.slots += 1;
            self.slots - 1
        });
        Slot { index, bytes: 0 }
    }
}

impl Slot {
    fn at(self, offset: u64) -> u64 {
        self.index * CHUNK_BYTES + offset
    }
}

impl DirtyChunk {
    pub(crate) fn length(&self) -> u64 {
        self.state.lock().length
    }

    pub(crate) fn freeze(&self) {
        self.state.lock().frozen = true;
    }

    /// Truncates the chunk to `length`, if given, and writes to it. Returns `false` if it is frozen or
    /// durable.
    pub(crate) fn write(
        self: &Arc<Self>,
        length: Option<u64>,
        offset: u64,
        bytes: &[u8],
    ) -> io::Result<bool> {
        let state = &mut *self.state.lock();
        let cache = &self.cache;
        let Some(slot) = state.slot.as_mut().filter(|_| !state.frozen) else { return Ok(false) };
        state.length = length.map_or(state.length, |length| length.min(state.length));
        if bytes.is_empty() {
            return Ok(true);
        }
        let end = offset + bytes.len() as u64;
        let mut table = cache.table.lock();
        table.dirty += cache.grow(&mut table, slot, end);
        state.sequential &= offset == state.length;
        if state.sequential && end == CHUNK_BYTES {
            table.finished.push_back(Arc::downgrade(self));
        }
        drop(table);
        // The slot may hold another chunk's bytes.
        cache.file()?.write_all_at(
            &vec![0; offset.saturating_sub(state.length) as usize],
            slot.at(state.length),
        )?;
        cache.file()?.write_all_at(bytes, slot.at(offset))?;
        state.length = state.length.max(end);
        Ok(true)
    }

    /// Starts it as a copy of an older chunk. One that is changed in its middle may well be changed again.
    pub(crate) fn fill(self: &Arc<Self>, bytes: &[u8]) -> io::Result<()> {
        self.state.lock().sequential = (bytes.len() as u64) < CHUNK_BYTES;
        self.write(None, 0, bytes).map(drop)
    }

    /// Reads a range within the chunk. If the chunk has become durable, it returns the blob to read instead.
    pub(crate) fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<Option<Blob>> {
        let state = self.state.lock();
        match state.slot {
            Some(slot) => self.cache.file()?.read_exact_at(buffer, slot.at(offset)).map(|()| None),
            None => Ok(state.blob),
        }
    }

    /// Reads the whole chunk, which must not be durable yet.
    pub(crate) fn read_all(&self, buffer: &mut Vec<u8>) -> Result<()> {
        buffer.resize(self.length() as usize, 0);
        self.read(0, buffer)
            .map(drop)
            .map_err(|error| Error::io("read the cache in", &self.cache.folder, error))
    }

    pub(crate) fn blob(&self) -> Option<Blob> {
        self.state.lock().blob
    }

    /// The chunk's blob, if that is durable.
    pub(crate) fn durable_blob(&self) -> Option<Blob> {
        let state = self.state.lock();
        state.blob.filter(|_| state.slot.is_none())
    }

    pub(crate) fn set_blob(&self, blob: Blob) {
        self.state.lock().blob = Some(blob);
    }

    /// Notes that the chunk's blob is durable, and frees its slot or keeps it as a clean copy.
    pub(crate) fn mark_durable(&self) {
        let mut state = self.state.lock();
        let keep = state.blob.filter(|_| !(state.sequential && state.length == CHUNK_BYTES));
        self.release(state.slot.take(), keep);
    }

    fn release(&self, slot: Option<Slot>, keep: Option<Blob>) {
        let Some(slot) = slot else { return };
        let table = &mut *self.cache.table.lock();
        table.dirty -= slot.bytes;
        match keep {
            Some(blob) => self.cache.add_clean(table, blob.hash, slot),
            None => self.cache.free(table, slot, true),
        }
    }
}

impl Drop for DirtyChunk {
    fn drop(&mut self) {
        let slot = self.state.get_mut().slot.take();
        self.release(slot, None);
    }
}
