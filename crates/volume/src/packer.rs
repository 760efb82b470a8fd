//! Gathers new blobs into packs, and sends a few packs at a time to the stores.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use bytes::Bytes;
use pinfold_model::Result;

use crate::blobs::{Blobs, NO_PACK, Unstored};
use crate::cache::DirtyChunk;
use crate::coding::{Blob, PackId};
use crate::journal::JournaledChunk;
use crate::lease::{Lease, LeaseId};
use crate::stores::{Fanout, RESERVE_BYTES};

pub(crate) const PACKS: &str = "packs";
/// The size of a full pack, in all stores together.
const PACK_BYTES: usize = 8 << 20;
const MAX_IN_FLIGHT: usize = 3;
const SMALL_PACK_BYTES: usize = 256 << 10;

/// Blobs of each class go into separate packs. A pack is freed only when nothing in it is needed, so blobs
/// that are likely to be replaced together should share one.
#[derive(Clone, Copy)]
pub(crate) enum BlobClass {
    Page,
    SmallFile,
    LargeFile,
}

pub(crate) struct Packer {
    pub(crate) blobs: Arc<Blobs>,
    lease: LeaseId,
    /// How many packs have been made under the lease, by any packer.
    count: Arc<AtomicU32>,
    /// Whether this is a reader's packer, which keeps what is added in memory.
    stores_nothing: bool,
    open: [Option<Pack<Vec<u8>>>; 3],
    /// Oldest first. One without a round has failed, and is tried again before anything else is sent.
    sent: VecDeque<(Pack<Bytes>, Option<Fanout<()>>)>,
    /// The packs that are durable, with the size of each one's file in a store.
    durable: Vec<(PackId, u64)>,
    /// Buffers to use again, since fresh memory is slow to touch.
    spare: Vec<Vec<u8>>,
    /// Whether some store has missed a write.
    pub(crate) degraded: bool,
    /// Whether writes may use the space that is otherwise left free on a folder store's disk.
    pub(crate) may_fill_disk: bool,
    /// Is called as each pack becomes durable, with the class of its blobs.
    pub(crate) on_stored: Option<Box<dyn Fn(BlobClass) + Send>>,
}

struct Pack<File> {
    id: PackId,
    class: BlobClass,
    files: Vec<File>,
    /// The dirty chunks to mark as durable when the pack is.
    dirty_chunks: Vec<Arc<DirtyChunk>>,
}

pub(crate) fn pack_name(id: &PackId) -> String {
    format!("{PACKS}/{}", hex::encode(id))
}

fn pack_id(lease: &LeaseId, number: u32) -> PackId {
    let id = [&lease[..], &number.to_be_bytes()].concat();
    std::array::from_fn(|index| id[index])
}

impl Packer {
    pub(crate) fn new(blobs: Arc<Blobs>, lease: &Lease) -> Self {
        Self {
            blobs,
            lease: lease.claim.id,
            count: lease.pack_count.clone(),
            stores_nothing: false,
            open: Default::default(),
            sent: VecDeque::new(),
            durable: Vec::new(),
            spare: Vec::new(),
            degraded: false,
            may_fill_disk: false,
            on_stored: None,
        }
    }

    pub(crate) fn store_nothing(&mut self) {
        self.stores_nothing = true;
    }

    /// Adds a blob, unless an equal one is known. It can be read or committed only after [`Packer::flush`].
    pub(crate) fn add(&mut self, class: BlobClass, plain: &[u8]) -> Result<Blob> {
        if self.stores_nothing {
            return Ok(self.blobs.keep(Unstored::Page(plain.to_vec())));
        }
        let volume = self.blobs.volume.clone();
        let hash = volume.keys.hash(plain);
        if let Some(blob) = self.blobs.find(&hash) {
            return Ok(blob);
        }
        let stores = volume.stores.all.len();
        let limit = PACK_BYTES / volume.stores.all.len();
        if self.open[class as usize]
            .as_ref()
            .is_some_and(|pack| pack.files[0].len() + plain.len() / stores > limit)
        {
            self.send(class as usize)?;
        }
        let pack = self.open[class as usize].get_or_insert_with(|| {
            let id = pack_id(&self.lease, self.count.fetch_add(1, Relaxed) + 1);
            let files = (0..stores).map(|_| self.spare.pop().unwrap_or_default()).collect();
            Pack { id, class, files, dirty_chunks: Vec::new() }
        });
        let blob = Blob {
            pack: pack.id,
            offset: pack.files[0].len() as u32,
            length: plain.len() as u32,
            hash,
        };
        volume.stores.coding.split(&volume.keys, &blob, plain, &mut pack.files);
        self.blobs.remember(&blob, true);
        Ok(blob)
    }

    /// Whether the blob was made under this packer's lease, or is a reader's own.
    pub(crate) fn has_added(&self, blob: &Blob) -> bool {
        blob.pack == NO_PACK || blob.pack.starts_with(&self.lease)
    }

    /// Adds a dirty chunk that nothing can change any more, unless it has been added before.
    pub(crate) fn add_dirty_chunk(
        &mut self,
        class: BlobClass,
        dirty: &Arc<DirtyChunk>,
        buffer: &mut Vec<u8>,
    ) -> Result<Blob> {
        if let Some(blob) = dirty.blob() {
            return Ok(blob);
        }
        dirty.read_all(buffer)?;
        let blob = self.add(class, buffer)?;
        dirty.set_blob(blob);
        let open = self.open.iter_mut().flatten().map(|pack| (pack.id, &mut pack.dirty_chunks));
        let sent = self.sent.iter_mut().map(|(pack, _)| (pack.id, &mut pack.dirty_chunks));
        match open.chain(sent).find(|(id, _)| *id == blob.pack) {
            Some((_, dirty_chunks)) => dirty_chunks.push(dirty.clone()),
            None => dirty.mark_durable(),
        }
        Ok(blob)
    }

    pub(crate) fn add_journaled(
        &mut self,
        class: BlobClass,
        chunk: &JournaledChunk,
    ) -> Result<Blob> {
        if self.stores_nothing {
            return Ok(self.blobs.keep(Unstored::Chunk(chunk.clone())));
        }
        self.add(class, &chunk.read(&self.blobs)?)
    }

    /// Removes every pack that this packer has sent. No commit or journal may point to one.
    pub(crate) fn discard(&mut self) {
        let volume = self.blobs.volume.clone();
        let delete = |id| volume.stores.delete(&pack_name(&id), volume.stores.all.len());
        while let Some((pack, fanout)) = self.sent.pop_front() {
            // One that is on its way must arrive first.
            let _ = fanout.map(|fanout| volume.stores.finish_put(fanout));
            if delete(pack.id).is_err() {
                return;
            }
        }
        for (id, bytes) in self.durable.drain(..) {
            if delete(id).is_err() {
                return;
            }
            volume.refund(bytes);
        }
    }

    /// Returns once all that has been added is durable. After an error, it can be called again.
    pub(crate) fn flush(&mut self) -> Result<()> {
        (0..self.open.len()).try_for_each(|class| self.send(class))?;
        self.wait_until(0)?;
        self.spare.clear();
        Ok(())
    }

    fn send(&mut self, class: usize) -> Result<()> {
        if self.open[class].is_some() {
            self.wait_until(MAX_IN_FLIGHT - 1)?;
        }
        if let Some(Pack { id, class, files, dirty_chunks }) = self.open[class].take() {
            let pack = Pack {
                id,
                class,
                files: files.into_iter().map(Bytes::from).collect(),
                dirty_chunks,
            };
            let fanout = self.start_put(&pack);
            self.sent.push_back((pack, Some(fanout)));
        }
        Ok(())
    }

    fn start_put(&self, pack: &Pack<Bytes>) -> Fanout<()> {
        let reserve = match pack.class {
            _ if self.may_fill_disk => 0,
            _ if pack.files[0].len() > SMALL_PACK_BYTES => RESERVE_BYTES,
            // Removing a file takes a small pack of pages.
            BlobClass::Page => 0,
            _ => RESERVE_BYTES / 16,
        };
        self.blobs.volume.stores.start_put(&pack_name(&pack.id), &pack.files, reserve)
    }

    fn wait_until(&mut self, in_flight: usize) -> Result<()> {
        let volume = self.blobs.volume.clone();
        while self.sent.len() > in_flight {
            let fanout = self.sent[0].1.take().unwrap_or_else(|| self.start_put(&self.sent[0].0));
            self.degraded |= !volume.stores.finish_put(fanout)?;
            for (Pack { id, class, files, dirty_chunks }, _) in self.sent.drain(..1) {
                let bytes = files[0].len() as u64;
                dirty_chunks.iter().for_each(|dirty| dirty.mark_durable());
                volume.charge(Some(&self.lease), bytes);
                self.durable.push((id, bytes));
                if let Some(on_stored) = &self.on_stored {
                    on_stored(class);
                }
                for mut file in files.into_iter().filter_map(|file| file.try_into_mut().ok()) {
                    file.clear();
                    self.spare.push(file.into());
                }
            }
        }
        Ok(())
    }
}

impl Drop for Packer {
    /// Charges the quota for packs that are still being uploaded, since they will arrive anyway.
    fn drop(&mut self) {
        let on_their_way = self.sent.iter().filter(|(_, fanout)| fanout.is_some());
        on_their_way
            .for_each(|(pack, _)| self.blobs.volume.charge(None, pack.files[0].len() as u64));
    }
}
