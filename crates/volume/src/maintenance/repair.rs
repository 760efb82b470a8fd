//! Checks every piece that any commit needs, and writes bad ones again from the good.

use std::collections::BTreeSet;

use bytes::Bytes;
use pinfold_model::{Result, VolumeHealth};

use super::ReachableBlobs;
use crate::Volume;
use crate::blobs::Blobs;
use crate::coding::{Blob, PackId};
use crate::graft::show;
use crate::history::{Commit, CommitId};
use crate::node::Node;
use crate::packer::pack_name;

const MAX_LOST_PATHS: usize = 100;

/// The state of one `verify` or `repair`.
struct Scrub<'a> {
    volume: &'a Volume,
    repair: bool,
    health: VolumeHealth,
    lost: BTreeSet<Blob>,
}

impl Volume {
    pub fn verify(&self) -> Result<VolumeHealth> {
        self.scrub(false)
    }

    /// Rewrites missing and corrupt pieces, and reports what is still wrong afterwards.
    pub fn repair(&self) -> Result<VolumeHealth> {
        // Only once the others are known to be there is an empty store taken for a new one.
        self.commit_ids(self.stores.coding.data)?;
        self.stores.mark(self.stores.coding.data)?;
        self.scrub(true)
    }

    #[tracing::instrument(name = "scrub_volume", level = "debug", skip_all, fields(volume = self.info.name))]
    fn scrub(&self, repair: bool) -> Result<VolumeHealth> {
        let lease = self.lease_for(if repair { "a repair" } else { "a check" }, None, repair)?;
        // What the stores hold can be checked even if they cannot take more.
        crate::error::log_ignored("commit the journals", self.recover_all(&lease));
        let health =
            VolumeHealth { bad_pieces: vec![0; self.stores.all.len()], ..VolumeHealth::default() };
        let mut scrub = Scrub { volume: self, repair, health, lost: BTreeSet::new() };
        let blobs = Blobs::new(self);
        let mut needed = ReachableBlobs::default();
        let mut latest = None;
        for id in self.commit_ids(self.stores.coding.data)? {
            latest = scrub.check_commit(id).map(|commit| commit.root);
            if let Some(root) = &latest {
                needed.add(root.clone(), &blobs)?;
            }
        }
        needed.packs.iter().for_each(|(pack, blobs)| scrub.check_pack(pack, blobs));
        let lost_paths =
            latest.map(|root| lost_paths(root, &scrub.lost, &blobs)).unwrap_or_default();
        Ok(VolumeHealth { lost_paths, ..scrub.health })
    }
}

impl Scrub<'_> {
    fn check_commit(&mut self, id: CommitId) -> Option<Commit> {
        let name = id.name();
        let keys = &self.volume.keys;
        let copies = self.volume.stores.get_each(&name);
        let read = |copy: &Bytes| postcard::from_bytes::<Commit>(&keys.open(&name, copy)?).ok();
        let sound = copies.iter().find_map(|copy| Some((copy, read(copy)?)));
        for (store, _) in copies.iter().enumerate().filter(|(_, copy)| read(copy).is_none()) {
            self.count_bad_pieces(store, &name, 1, sound.as_ref().map(|(copy, _)| (*copy).clone()));
        }
        self.health.commits += 1;
        self.health.lost += u64::from(sound.is_none());
        sound.map(|(_, commit)| commit)
    }

    fn check_pack(&mut self, pack: &PackId, blobs: &BTreeSet<Blob>) {
        let name = pack_name(pack);
        let keys = &self.volume.keys;
        let coding = self.volume.stores.coding;
        let files = self.volume.stores.get_each(&name);
        // For each store that needs it, its file as it should be and how many pieces that repairs.
        let mut repaired: Vec<Option<(Vec<u8>, u64)>> = vec![None; files.len()];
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
                for store in bad {
                    self.health.bad_pieces[store] += 1;
                }
                // A single store's piece has no tag, so only the failed decryption shows that it is bad.
                if coding.parity == 0 && pieces[0].is_some() {
                    self.health.bad_pieces[0] += 1;
                }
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
                let (file, count) =
                    repaired[store].get_or_insert_with(|| (files[store].to_vec(), 0));
                file.resize(file.len().max(range.end), 0);
                file[range.clone()].copy_from_slice(&fresh[store]);
                *count += 1;
            }
        }
        for (store, (file, count)) in
            repaired.into_iter().enumerate().filter_map(|(store, file)| Some((store, file?)))
        {
            self.count_bad_pieces(store, &name, count, Some(file.into()));
        }
    }

    /// Counts `count` bad pieces of one object. A repair first tries to store the `right` contents.
    fn count_bad_pieces(&mut self, store: usize, name: &str, count: u64, right: Option<Bytes>) {
        if right
            .filter(|_| self.repair)
            .is_some_and(|right| self.volume.stores.put_one(store, name, right))
        {
            self.health.repaired_pieces += count;
        } else {
            self.health.bad_pieces[store] += count;
        }
    }
}

fn lost_paths(root: Node, lost: &BTreeSet<Blob>, blobs: &Blobs) -> Vec<String> {
    let mut pending = Vec::from_iter((!lost.is_empty()).then_some((Vec::new(), root)));
    let mut paths = Vec::new();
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
