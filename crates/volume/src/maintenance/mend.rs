//! Checks every piece that any commit needs, and writes bad ones again from the good.

use std::collections::BTreeSet;

use bytes::Bytes;
use pinfold_model::{Result, VolumeHealth};

use super::Needed;
use crate::Volume;
use crate::blobs::Blobs;
use crate::coding::{Blob, PackId};
use crate::graft::show;
use crate::history::{Commit, CommitId};
use crate::node::Node;
use crate::packer::pack_name;

const MAX_LOST_PATHS: usize = 100;

struct Survey<'a> {
    volume: &'a Volume,
    mend: bool,
    health: VolumeHealth,
    lost: BTreeSet<Blob>,
}

impl Volume {
    pub fn verify(&self) -> Result<VolumeHealth> {
        self.survey(false)
    }

    /// Gives what is still wrong afterwards.
    pub fn repair(&self) -> Result<VolumeHealth> {
        // Only once the others are known to be there is an empty store taken for a new one.
        self.commit_ids(self.stores.coding.data)?;
        self.stores.mark(self.stores.coding.data)?;
        self.survey(true)
    }

    fn survey(&self, mend: bool) -> Result<VolumeHealth> {
        let lease = self.lease_for(if mend { "a repair" } else { "a check" }, None, mend)?;
        // What the stores hold can be checked even if they cannot take more.
        let _ = self.recover_all(&lease);
        let health =
            VolumeHealth { bad_pieces: vec![0; self.stores.all.len()], ..VolumeHealth::default() };
        let (mut survey, blobs) =
            (Survey { volume: self, mend, health, lost: BTreeSet::new() }, Blobs::new(self));
        let (mut needed, mut latest) = (Needed::default(), None);
        for id in self.commit_ids(self.stores.coding.data)? {
            latest = survey.check_commit(id).map(|commit| commit.root);
            latest.clone().map(|root| needed.add(root, &blobs)).transpose()?;
        }
        needed.packs.iter().for_each(|(pack, blobs)| survey.check_pack(pack, blobs));
        let lost_paths =
            latest.map(|root| lost_paths(root, &survey.lost, &blobs)).unwrap_or_default();
        Ok(VolumeHealth { lost_paths, ..survey.health })
    }
}

impl Survey<'_> {
    fn check_commit(&mut self, id: CommitId) -> Option<Commit> {
        let (name, keys) = (id.name(), &self.volume.keys);
        let copies = self.volume.stores.get_each(&name);
        let read = |copy: &Bytes| postcard::from_bytes::<Commit>(&keys.open(&name, copy)?).ok();
        let sound = copies.iter().find_map(|copy| Some((copy, read(copy)?)));
        for (store, _) in copies.iter().enumerate().filter(|(_, copy)| read(copy).is_none()) {
            self.settle(store, &name, 1, sound.as_ref().map(|(copy, _)| (*copy).clone()));
        }
        self.health.commits += 1;
        self.health.lost += u64::from(sound.is_none());
        sound.map(|(_, commit)| commit)
    }

    fn check_pack(&mut self, pack: &PackId, blobs: &BTreeSet<Blob>) {
        let (name, keys, coding) = (pack_name(pack), &self.volume.keys, self.volume.stores.coding);
        let files = self.volume.stores.get_each(&name);
        // For each store that needs it, its file as it should be and how many pieces that mends.
        let mut mended: Vec<Option<(Vec<u8>, u64)>> = vec![None; files.len()];
        for blob in blobs {
            let range = blob.offset as usize..blob.offset as usize + coding.piece_bytes(blob);
            let piece = |(store, file): (usize, &Bytes)| {
                coding.check(
                    keys,
                    blob,
                    store,
                    file.get(range.clone()).map(|piece| file.slice_ref(piece))?,
                )
            };
            let pieces: Vec<_> = files.iter().enumerate().map(piece).collect();
            let bad = (0..files.len()).filter(|store| pieces[*store].is_none());
            self.health.blobs += 1;
            let Some(plain) = coding.join(keys, blob, &pieces) else {
                bad.chain((coding.parity == 0 && pieces[0].is_some()).then_some(0))
                    .for_each(|store| self.health.bad_pieces[store] += 1);
                self.health.lost += 1;
                self.lost.insert(*blob);
                continue;
            };
            let mut fresh = vec![Vec::new(); files.len()];
            for store in bad {
                // The same key, nonce and text give the very same pieces.
                if fresh[store].is_empty() {
                    coding.split(keys, blob, &plain, &mut fresh);
                }
                let (file, count) = mended[store].get_or_insert_with(|| (files[store].to_vec(), 0));
                file.resize(file.len().max(range.end), 0);
                file[range.clone()].copy_from_slice(&fresh[store]);
                *count += 1;
            }
        }
        for (store, (file, count)) in
            mended.into_iter().enumerate().filter_map(|(store, file)| Some((store, file?)))
        {
            self.settle(store, &name, count, Some(file.into()));
        }
    }

    /// Counts bad pieces in one object as mended, or as still bad.
    fn settle(&mut self, store: usize, name: &str, count: u64, right: Option<Bytes>) {
        if right
            .filter(|_| self.mend)
            .is_some_and(|right| self.volume.stores.put_one(store, name, right))
        {
            self.health.repaired_pieces += count;
        } else {
            self.health.bad_pieces[store] += count;
        }
    }
}

fn lost_paths(root: Node, lost: &BTreeSet<Blob>, blobs: &Blobs) -> Vec<String> {
    let (mut pending, mut paths) =
        (Vec::from_iter((!lost.is_empty()).then_some((Vec::new(), root))), Vec::new());
    while let Some((path, node)) = pending.pop().filter(|_| paths.len() < MAX_LOST_PATHS) {
        let whole = match node.is_folder() {
            true => node.entries(blobs).map(|entries| {
                pending.extend(
                    entries
                        .into_iter()
                        .rev()
                        .map(|(name, node)| ([&path[..], &[name]].concat(), node)),
                );
                true
            }),
            false => node
                .chunks(blobs)
                .map(|chunks| chunks.iter().all(|(_, chunk)| !lost.contains(chunk))),
        };
        paths.extend((whole != Ok(true)).then(|| format!("/{}", show(&path))));
    }
    paths
}
