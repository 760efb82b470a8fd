//! Gathers new blobs into packs, and sends a few packs at a time to the stores.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::Bytes;
use pinfold_model::Result;

use crate::blobs::Blobs;
use crate::cache::Draft;
use crate::coding::{Blob, PackId};
use crate::lease::LeaseId;
use crate::stores::Round;

pub(crate) const PACKS: &str = "packs";
/// In all stores together.
const PACK_BYTES: usize = 8 << 20;
const MAX_IN_FLIGHT: usize = 3;

/// A pack is freed only when nothing in it is needed, so what is likely to be replaced together is packed together.
#[derive(Clone, Copy)]
pub(crate) enum Class {
    Page,
    SmallFile,
    LargeFile,
}

pub(crate) struct Packer {
    pub(crate) blobs: Arc<Blobs>,
    lease: LeaseId,
    count: u32,
    open: [Option<Pack<Vec<u8>>>; 3],
    /// Oldest first. One without a round has failed, and is tried again before anything else is sent.
    sent: VecDeque<(Pack<Bytes>, Option<Round<()>>)>,
    /// Buffers to use again, since fresh memory is slow to touch.
    spare: Vec<Vec<u8>>,
    /// Some store has missed a write.
    pub(crate) degraded: bool,
}

struct Pack<File> {
    id: PackId,
    files: Vec<File>,
    /// To be told when the pack is durable.
    drafts: Vec<Arc<Draft>>,
}

pub(crate) fn pack_name(id: &PackId) -> String {
    format!("{PACKS}/{}", hex::encode(id))
}

impl Packer {
    pub(crate) fn new(blobs: Arc<Blobs>, lease: LeaseId) -> Self {
        Self {
            blobs,
            lease,
            count: 0,
            open: Default::default(),
            sent: VecDeque::new(),
            spare: Vec::new(),
            degraded: false,
        }
    }

    /// The blob can be read, or committed, only after [`Packer::flush`].
    pub(crate) fn add(&mut self, class: Class, plain: &[u8]) -> Result<Blob> {
        let volume = self.blobs.volume.clone();
        let hash = volume.keys.hash(plain);
        if let Some(blob) = self.blobs.find(&hash) {
            return Ok(blob);
        }
        let (stores, limit) = (volume.stores.all.len(), PACK_BYTES / volume.stores.all.len());
        if self.open[class as usize]
            .as_ref()
            .is_some_and(|pack| pack.files[0].len() + plain.len() / stores > limit)
        {
            self.send(class as usize)?;
        }
        let pack = self.open[class as usize].get_or_insert_with(|| {
            self.count += 1;
            let id = [&self.lease[..], &self.count.to_be_bytes()].concat();
            let files = (0..stores).map(|_| self.spare.pop().unwrap_or_default()).collect();
            Pack { id: std::array::from_fn(|index| id[index]), files, drafts: Vec::new() }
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

    /// Adds a draft that nothing can change any more, unless it has been added before.
    pub(crate) fn add_draft(
        &mut self,
        class: Class,
        draft: &Arc<Draft>,
        buffer: &mut Vec<u8>,
    ) -> Result<Blob> {
        if let Some(blob) = draft.blob() {
            return Ok(blob);
        }
        draft.read_all(buffer)?;
        let blob = self.add(class, buffer)?;
        draft.set_blob(blob);
        let open = self.open.iter_mut().flatten().map(|pack| (pack.id, &mut pack.drafts));
        let sent = self.sent.iter_mut().map(|(pack, _)| (pack.id, &mut pack.drafts));
        match open.chain(sent).find(|(id, _)| *id == blob.pack) {
            Some((_, drafts)) => drafts.push(draft.clone()),
            None => draft.settle(),
        }
        Ok(blob)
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
        if let Some(Pack { id, files, drafts }) = self.open[class].take() {
            let pack = Pack { id, files: files.into_iter().map(Bytes::from).collect(), drafts };
            let round = self.blobs.volume.stores.start_put(&pack_name(&id), &pack.files);
            self.sent.push_back((pack, Some(round)));
        }
        Ok(())
    }

    fn wait_until(&mut self, in_flight: usize) -> Result<()> {
        let stores = &self.blobs.volume.stores;
        while self.sent.len() > in_flight
            && let Some((pack, round)) = self.sent.front_mut()
        {
            let round =
                round.take().unwrap_or_else(|| stores.start_put(&pack_name(&pack.id), &pack.files));
            self.degraded |= !stores.finish_put(round)?;
            for (Pack { files, drafts, .. }, _) in self.sent.drain(..1) {
                drafts.iter().for_each(|draft| draft.settle());
                for mut file in files.into_iter().filter_map(|file| file.try_into_mut().ok()) {
                    file.clear();
                    self.spare.push(file.into());
                }
            }
        }
        Ok(())
    }
}
