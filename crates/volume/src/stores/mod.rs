//! A volume's stores, which hold named objects and may be slow, absent or wrong.

mod marks;
mod place;
mod round;

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt};
use object_store::path::Path;
use object_store::{ObjectStore, ObjectStoreExt};
use pinfold_model::Result;
use pinfold_model::units::MIB;
use tokio::task::spawn_blocking;

pub(crate) use self::marks::MARKS;
pub(crate) use self::place::Place;
pub(crate) use self::round::{Fault, Round, unreachable};
use crate::Logins;
use crate::coding::Coding;

/// How long a store may lag behind the others before a read or a listing does without it.
pub(crate) const LAG: Duration = Duration::from_secs(2);
/// As [`LAG`], for a write, where doing without costs redundancy.
const WRITE_LAG: Duration = Duration::from_secs(8);
/// A folder's disk is never filled to the brim, since it may be the one that the state folder is on.
const RESERVE_BYTES: u64 = 64 * MIB;
/// After this many in one listing, a store's word alone is no reason to ask for an object.
const MAX_LIES: usize = 16;
const MAX_LISTED: usize = 4_000_000;
/// A commit, a lease or a store's file of a pack is never longer.
pub(crate) const WHOLE: Range<u64> = 0..32 * MIB;

pub(crate) struct Stores {
    pub(crate) all: Vec<Arc<Store>>,
    pub(crate) coding: Coding,
}

pub(crate) struct Store {
    index: usize,
    place: Place,
    client: Arc<dyn ObjectStore>,
    /// The volume's.
    root: Path,
    /// It failed or lagged when it was last asked, so it is not waited for until it has answered again.
    suspect: AtomicBool,
    in_flight: AtomicUsize,
    /// Its mark need not be looked for again.
    marked: AtomicBool,
}

/// The objects in one folder of the stores.
pub(crate) struct Listing {
    /// The stores that have each, and its size in them together.
    pub(crate) objects: BTreeMap<String, (Vec<usize>, u64)>,
}

impl Stores {
    pub(crate) fn connect(places: &[Place], id: &str, logins: &Logins) -> Result<Self> {
        let connect = |(index, place): (usize, &Place)| {
            let (client, root) = place.connect(logins)?;
            let (suspect, in_flight, marked) = Default::default();
            Ok(Arc::new(Store {
                index,
                marked,
                place: place.clone(),
                client,
                root: root.join(id),
                suspect,
                in_flight,
            }))
        };
        Ok(Self {
            all: places.iter().enumerate().map(connect).collect::<Result<_>>()?,
            coding: Coding::for_stores(places.len()),
        })
    }

    fn ask_all<T: Send + 'static, F>(&self, request: impl Fn(usize, Arc<Store>) -> F) -> Round<T>
    where
        F: Future<Output = object_store::Result<T>> + Send + 'static,
    {
        let mut round = Round::new();
        for (index, store) in self.all.iter().enumerate() {
            round.ask(index, store, |store| request(index, store));
        }
        round
    }

    /// Starts to write an object, with contents for each store.
    pub(crate) fn start_put(&self, name: &str, contents: &[Bytes]) -> Round<()> {
        self.ask_all(|index, store| store.put(name.to_owned(), contents[index].clone()))
    }

    /// Says whether every store took it.
    pub(crate) fn finish_put(&self, round: Round<()>) -> Result<bool> {
        Ok(round.gather(self.coding.write_quorum(), WRITE_LAG)?.len() == self.all.len())
    }

    pub(crate) fn put_everywhere(&self, name: &str, contents: Vec<u8>) -> Result<bool> {
        self.finish_put(self.start_put(name, &vec![contents.into(); self.all.len()]))
    }

    /// The first copy that `accept` takes. `None` if the stores have none such.
    pub(crate) fn get_any<T>(
        &self,
        name: &str,
        mut accept: impl FnMut(&[u8]) -> Option<T>,
    ) -> Result<Option<T>> {
        let mut round = self.ask_all(|_, store| store.get(name.to_owned(), WHOLE));
        let (mut answered, mut missing) = (0, 0);
        // What so many lack was never durable.
        let patience = |missing| if missing < self.coding.data { Duration::MAX } else { LAG };
        while let Some((_, answer)) = round.next(patience(missing)) {
            missing += usize::from(matches!(answer, Err(Fault::Missing)));
            answered += usize::from(!matches!(answer, Err(Fault::Failed(_))));
            if let Some(value) = answer.ok().and_then(|copy| accept(&copy)) {
                return Ok(Some(value));
            }
        }
        if answered >= self.coding.data { Ok(None) } else { Err(unreachable(round.cause)) }
    }

    /// What each store has under the name, which for one that fails is nothing.
    pub(crate) fn get_each(&self, name: &str) -> Vec<Bytes> {
        let mut copies = vec![Bytes::new(); self.all.len()];
        let found =
            self.ask_all(|_, store| store.get(name.to_owned(), WHOLE)).gather(0, Duration::MAX);
        found.into_iter().flatten().for_each(|(index, copy)| copies[index] = copy);
        copies
    }

    /// Says whether the store took it.
    pub(crate) fn put_one(&self, index: usize, name: &str, contents: Bytes) -> bool {
        let mut round = Round::new();
        round.ask(index, &self.all[index], |store| store.put(name.to_owned(), contents));
        round.gather(1, Duration::ZERO).is_ok()
    }

    /// From at least `enough` stores.
    pub(crate) fn list(&self, folder: &str, enough: usize) -> Result<Listing> {
        let lists = self.ask_all(|_, store| store.list(folder.to_owned())).gather(enough, LAG)?;
        let mut listing = Listing { objects: BTreeMap::new() };
        for (index, list) in lists {
            for (name, size) in list {
                let (holders, bytes) = listing.objects.entry(name).or_default();
                holders.push(index);
                *bytes += size;
            }
        }
        Ok(listing)
    }

    /// Drops, last first, what only so few stores list that all may be wrong, unless `is_real`.
    pub(crate) fn sift(
        &self,
        listing: &mut Listing,
        mut is_real: impl FnMut(&str) -> Result<bool>,
    ) -> Result<()> {
        let (mut lies, mut kept) = (vec![0; self.all.len()], BTreeMap::new());
        while let Some((name, (holders, bytes))) = listing.objects.pop_last() {
            let is_believed = || holders.iter().any(|store| lies[*store] < MAX_LIES);
            if holders.len() > self.coding.parity || is_believed() && is_real(&name)? {
                kept.insert(name, (holders, bytes));
            } else {
                holders.iter().for_each(|store| lies[*store] += 1);
            }
        }
        listing.objects = kept;
        Ok(())
    }

    /// From at least `enough` stores.
    pub(crate) fn delete(&self, name: &str, enough: usize) -> Result<()> {
        self.ask_all(|_, store| store.delete(name.to_owned())).gather(enough, LAG).map(drop)
    }

    /// The volume's own folder in each store that is one.
    pub(crate) fn folders(&self) -> impl Iterator<Item = PathBuf> {
        self.all.iter().filter_map(|store| store.folder())
    }
}

impl Store {
    pub(crate) fn is_suspect(&self) -> bool {
        self.suspect.load(Relaxed)
    }

    fn folder(&self) -> Option<PathBuf> {
        match &self.place {
            Place::Folder(folder) => Some(folder.join(self.root.filename()?)),
            Place::S3 { .. } => None,
        }
    }

    fn path(&self, name: &str) -> Path {
        self.root.parts().chain(name.split('/').map(Into::into)).collect()
    }

    /// A range that runs past the object's end is cut there.
    pub(crate) async fn get(
        self: Arc<Self>,
        name: String,
        range: Range<u64>,
    ) -> object_store::Result<Bytes> {
        self.client.get_range(&self.path(&name), range).await
    }

    async fn put(self: Arc<Self>, name: String, contents: Bytes) -> object_store::Result<()> {
        self.check_mark().await?;
        self.check_links(&name).await?;
        if let Place::Folder(folder) = &self.place
            && name.starts_with(crate::packer::PACKS)
        {
            // Removing a file takes a small pack too.
            let reserve =
                if contents.len() as u64 > MIB / 4 { RESERVE_BYTES } else { RESERVE_BYTES / 16 };
            let (folder, needed) = (folder.clone(), contents.len() as u64 + reserve);
            let free = spawn_blocking(move || rustix::fs::statvfs(&folder)).await?;
            if free.is_ok_and(|disk| disk.f_blocks > 0 && disk.f_bavail * disk.f_frsize < needed) {
                return Err(failure("its disk is full"));
            }
        }
        self.client.put(&self.path(&name), contents.into()).await.map(drop)
    }

    async fn list(self: Arc<Self>, folder: String) -> object_store::Result<Vec<(String, u64)>> {
        self.check_mark().await?;
        let mut names = self.names(&folder).await?;
        names.retain(|(name, _)| is_ours(name));
        Ok(names)
    }

    /// The library follows links, and a folder store could point one at this machine's own files.
    async fn check_links(&self, name: &str) -> object_store::Result<()> {
        let Some(top) = self.folder() else { return Ok(()) };
        let folders = [top.join(name.split('/').next().unwrap_or_default()), top];
        match spawn_blocking(move || folders.iter().any(|folder| folder.is_symlink())).await? {
            true => Err(failure("it has a link in place of a folder")),
            false => Ok(()),
        }
    }

    /// With their sizes.
    async fn names(&self, folder: &str) -> object_store::Result<Vec<(String, u64)>> {
        let named = |object: object_store::ObjectMeta| {
            (object.location.filename().unwrap_or_default().to_owned(), object.size)
        };
        self.check_links(folder).await?;
        let listed = self.client.list(Some(&self.path(folder))).take(MAX_LISTED + 1);
        let names: Vec<_> = listed.map_ok(named).try_collect().await?;
        if names.len() > MAX_LISTED { Err(failure("it lists too many objects")) } else { Ok(names) }
    }

    async fn delete(self: Arc<Self>, name: String) -> object_store::Result<()> {
        self.check_links(&name).await?;
        match self.client.delete(&self.path(&name)).await {
            Err(object_store::Error::NotFound { .. }) => Ok(()),
            deleted => deleted,
        }
    }
}

/// Whether it could be a commit, a pack or a lease. Nothing else is ever read or removed.
pub(crate) fn is_ours(name: &str) -> bool {
    name.len() >= 32 && name.bytes().all(|byte| byte.is_ascii_hexdigit() || byte == b'-')
}

fn failure(cause: &str) -> object_store::Error {
    object_store::Error::Generic { store: "volume", source: cause.into() }
}
