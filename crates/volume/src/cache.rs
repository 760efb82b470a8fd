//! An attachment's chunks on this machine's disk: those it has written, and some that it has read.
//!
//! They are in one nameless, sparse file, which the kernel frees however the process ends. Each has a slot
//! of a chunk's size. A written chunk is a [`Draft`] until it is durable, and cannot be dropped until then.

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
    books: Mutex<Books>,
}

#[derive(Default)]
struct Books {
    slots: u64,
    cold: Vec<u64>,
    warm: Vec<u64>,
    /// On disk, in drafts and in all slots.
    dirty: u64,
    used: u64,
    clean: HashMap<Hash, Slot>,
    /// Oldest first.
    clean_order: VecDeque<Hash>,
    /// Drafts that were written straight through, and so are unlikely to change again.
    finished: VecDeque<Weak<Draft>>,
}

#[derive(Clone, Copy)]
struct Slot {
    index: u64,
    /// How much disk it takes.
    bytes: u64,
}

pub(crate) struct Draft {
    cache: Arc<Cache>,
    state: Mutex<DraftState>,
}

struct DraftState {
    /// Until it is durable.
    slot: Option<Slot>,
    length: u64,
    /// A snapshot has it, so a change must go to a copy.
    frozen: bool,
    /// Each write began where the last ended.
    straight: bool,
    blob: Option<Blob>,
}

impl Cache {
    pub(crate) fn new(folder: &Path, limit: u64) -> Arc<Self> {
        let (file, books) = Default::default();
        Arc::new(Self { file, folder: folder.to_owned(), limit, books })
    }

    fn file(&self) -> io::Result<&File> {
        match self.file.get() {
            Some(file) => Ok(file),
            None => tempfile::tempfile_in(&self.folder).map(|file| self.file.get_or_init(|| file)),
        }
    }

    /// What drafts take.
    pub(crate) fn dirty_bytes(&self) -> u64 {
        self.books.lock().dirty
    }

    pub(crate) fn finished_count(&self) -> usize {
        self.books.lock().finished.len()
    }

    /// The next, frozen.
    pub(crate) fn take_finished(&self) -> Option<Arc<Draft>> {
        loop {
            let next = self.books.lock().finished.pop_front()?;
            if let Some(draft) = next.upgrade() {
                draft.freeze();
                return Some(draft);
            }
        }
    }

    /// An empty one. `large` says that it is likely to be filled.
    pub(crate) fn draft(self: &Arc<Self>, large: bool) -> Arc<Draft> {
        let mut books = self.books.lock();
        let slot = books.take_slot(large);
        books.dirty += slot.bytes;
        let state =
            DraftState { slot: Some(slot), length: 0, frozen: false, straight: true, blob: None };
        Arc::new(Draft { cache: self.clone(), state: Mutex::new(state) })
    }

    pub(crate) fn has_clean(&self, blob: &Blob) -> bool {
        self.books.lock().clean.contains_key(&blob.hash)
    }

    /// Says whether the blob was here. The range must be within it.
    pub(crate) fn read_clean(&self, blob: &Blob, offset: u64, buffer: &mut [u8]) -> bool {
        let books = self.books.lock();
        books.clean.get(&blob.hash).is_some_and(|slot| {
            self.file().and_then(|file| file.read_exact_at(buffer, slot.at(offset))).is_ok()
        })
    }

    /// If the disk will not take it, it is simply fetched again.
    pub(crate) fn keep_clean(&self, blob: &Blob, plain: &[u8]) {
        let mut books = self.books.lock();
        self.spare_the_disk(&mut books);
        let mut slot = books.take_slot(plain.len() as u64 == CHUNK_BYTES);
        self.grow(&mut books, &mut slot, plain.len() as u64);
        match self.file().and_then(|file| file.write_all_at(plain, slot.at(0))) {
            Ok(()) => self.add_clean(&mut books, blob.hash, slot),
            Err(_) => self.free(&mut books, slot, false),
        }
    }

    /// No quota counts the copies of stored chunks, so where the disk is short only a few are kept.
    fn spare_the_disk(&self, books: &mut Books) {
        let is_short =
            || statvfs(&self.folder).is_ok_and(|disk| disk.f_bavail < disk.f_blocks / 10);
        if books.clean.len() > MIN_CLEAN && is_short() {
            while books.clean.len() > MIN_CLEAN
                && let Some(slot) =
                    books.clean_order.pop_front().and_then(|hash| books.clean.remove(&hash))
            {
                self.free(books, slot, false);
            }
        }
    }

    fn add_clean(&self, books: &mut Books, hash: Hash, slot: Slot) {
        match books.clean.insert(hash, slot) {
            Some(twin) => self.free(books, twin, true),
            None => books.clean_order.push_back(hash),
        }
    }

    /// Makes room for the slot to hold `length`, and gives by how much it grew.
    fn grow(&self, books: &mut Books, slot: &mut Slot, length: u64) -> u64 {
        let more = length.next_multiple_of(BLOCK_BYTES).saturating_sub(slot.bytes);
        (slot.bytes, books.used) = (slot.bytes + more, books.used + more);
        while books.used > self.limit {
            let warm = books.warm.pop().map(|index| Slot { index, bytes: CHUNK_BYTES });
            let Some(spare) = warm.or_else(|| {
                books.clean_order.pop_front().and_then(|hash| books.clean.remove(&hash))
            }) else {
                break;
            };
            self.free(books, spare, false);
        }
        more
    }

    fn free(&self, books: &mut Books, slot: Slot, may_stay_warm: bool) {
        if may_stay_warm && slot.bytes == CHUNK_BYTES && books.warm.len() < MAX_WARM {
            return books.warm.push(slot.index);
        }
        if let Some(file) = self.file.get() {
            let _ = fallocate(
                file,
                FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE,
                slot.at(0),
                CHUNK_BYTES,
            );
        }
        books.used -= slot.bytes;
        books.cold.push(slot.index);
    }
}

impl Books {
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

impl Draft {
    pub(crate) fn length(&self) -> u64 {
        self.state.lock().length
    }

    pub(crate) fn freeze(&self) {
        self.state.lock().frozen = true;
    }

    /// Says whether it could still be changed. `length` cuts it short first.
    pub(crate) fn write(
        self: &Arc<Self>,
        length: Option<u64>,
        offset: u64,
        bytes: &[u8],
    ) -> io::Result<bool> {
        let (state, cache) = (&mut *self.state.lock(), &self.cache);
        let Some(slot) = state.slot.as_mut().filter(|_| !state.frozen) else { return Ok(false) };
        state.length = length.map_or(state.length, |length| length.min(state.length));
        if bytes.is_empty() {
            return Ok(true);
        }
        let (end, mut books) = (offset + bytes.len() as u64, cache.books.lock());
        books.dirty += cache.grow(&mut books, slot, end);
        state.straight &= offset == state.length;
        if state.straight && end == CHUNK_BYTES {
            books.finished.push_back(Arc::downgrade(self));
        }
        drop(books);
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
        self.state.lock().straight = (bytes.len() as u64) < CHUNK_BYTES;
        self.write(None, 0, bytes).map(drop)
    }

    /// The range must be within it. Once it is durable, this gives the blob to read instead.
    pub(crate) fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<Option<Blob>> {
        let state = self.state.lock();
        match state.slot {
            Some(slot) => self.cache.file()?.read_exact_at(buffer, slot.at(offset)).map(|()| None),
            None => Ok(state.blob),
        }
    }

    /// For the packer, which has not added it yet.
    pub(crate) fn read_all(&self, buffer: &mut Vec<u8>) -> Result<()> {
        buffer.resize(self.length() as usize, 0);
        self.read(0, buffer)
            .map(drop)
            .map_err(|error| Error::io("read the cache in", &self.cache.folder, error))
    }

    pub(crate) fn blob(&self) -> Option<Blob> {
        self.state.lock().blob
    }

    /// Its blob, if that is durable.
    pub(crate) fn settled(&self) -> Option<Blob> {
        let state = self.state.lock();
        state.blob.filter(|_| state.slot.is_none())
    }

    pub(crate) fn set_blob(&self, blob: Blob) {
        self.state.lock().blob = Some(blob);
    }

    /// Its blob is durable.
    pub(crate) fn settle(&self) {
        let mut state = self.state.lock();
        let keep = state.blob.filter(|_| !(state.straight && state.length == CHUNK_BYTES));
        self.release(state.slot.take(), keep);
    }

    fn release(&self, slot: Option<Slot>, keep: Option<Blob>) {
        let Some(slot) = slot else { return };
        let books = &mut *self.cache.books.lock();
        books.dirty -= slot.bytes;
        match keep {
            Some(blob) => self.cache.add_clean(books, blob.hash, slot),
            None => self.cache.free(books, slot, true),
        }
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        let slot = self.state.get_mut().slot.take();
        self.release(slot, None);
    }
}
