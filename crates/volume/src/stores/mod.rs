//! A volume's stores, which hold named objects and may be slow, absent or wrong.

mod client;
mod deadline;
mod folder;
mod http;
mod marks;
mod place;
mod recent;
mod round;

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use pinfold_model::Result;
use pinfold_model::units::MIB;

use self::client::{Client, Object, Scope};
pub(crate) use self::folder::{BALLAST_BYTES, Folder};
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
pub(crate) const RESERVE_BYTES: u64 = 64 * MIB;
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
    client: Client,
    /// It failed or lagged when it was last asked, so it is not waited for until it has answered again.
    suspect: AtomicBool,
    in_flight: AtomicUsize,
    /// Its mark need not be looked for again.
    marked: AtomicBool,
}

/// The objects in one folder of the stores.
pub(crate) struct Listing {
    pub(crate) objects: BTreeMap<String, Listed>,
}

#[derive(Default)]
pub(crate) struct Listed {
    /// The stores that have it.
    holders: Vec<usize>,
    /// In those stores together.
    pub(crate) bytes: u64,
    pub(crate) modified_unix: u64,
}

impl Listing {
    fn of(lists: Vec<(usize, Vec<Object>)>) -> Self {
        let mut objects = BTreeMap::<_, Listed>::new();
        for (index, list) in lists {
            for Object { name, bytes, modified_unix } in list {
                let listed = objects.entry(name).or_default();
                listed.holders.push(index);
                listed.bytes = listed.bytes.saturating_add(bytes);
                listed.modified_unix = listed.modified_unix.max(modified_unix);
            }
        }
        Self { objects }
    }
}

impl Stores {
    pub(crate) fn connect(places: &[Place], id: &str, logins: &Logins) -> Result<Self> {
        let connect = |(index, place): (usize, &Place)| {
            let client = place.connect(id, logins)?;
            let (suspect, in_flight, marked) = Default::default();
            Ok(Arc::new(Store { index, marked, place: place.clone(), client, suspect, in_flight }))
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

    /// Starts to write an object, with contents for each store. A folder's disk must keep `reserve` bytes free.
    pub(crate) fn start_put(&self, name: &str, contents: &[Bytes], reserve: u64) -> Round<()> {
        self.ask_all(|index, store| store.put(name.to_owned(), contents[index].clone(), reserve))
    }

    /// Says whether every store took it.
    pub(crate) fn finish_put(&self, round: Round<()>) -> Result<bool> {
        Ok(round.gather(self.coding.write_quorum(), WRITE_LAG)?.len() == self.all.len())
    }

    pub(crate) fn put_everywhere(&self, name: &str, contents: Vec<u8>) -> Result<bool> {
        self.finish_put(self.start_put(name, &vec![contents.into(); self.all.len()], 0))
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
        let timeout = |missing| if missing < self.coding.data { Duration::MAX } else { LAG };
        while let Some((_, answer)) = round.next(timeout(missing)) {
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
        round.ask(index, &self.all[index], |store| {
            store.put(name.to_owned(), contents, RESERVE_BYTES / 16)
        });
        round.gather(1, Duration::ZERO).is_ok()
    }

    /// From at least `enough` stores.
    pub(crate) fn list(&self, folder: &'static str, enough: usize) -> Result<Listing> {
        self.ask_all(|_, store| store.list(folder, Scope::Details))
            .gather(enough, LAG)
            .map(Listing::of)
    }

    /// Drops, last first, what only so few stores list that all may be wrong, unless `is_real`.
    pub(crate) fn sift(
        &self,
        listing: &mut Listing,
        mut is_real: impl FnMut(&str) -> Result<bool>,
    ) -> Result<()> {
        let (mut lies, mut kept) = (vec![0; self.all.len()], BTreeMap::new());
        while let Some((name, listed)) = listing.objects.pop_last() {
            let holders = &listed.holders;
            let is_believed = || holders.iter().any(|store| lies[*store] < MAX_LIES);
            if holders.len() > self.coding.parity || is_believed() && is_real(&name)? {
                kept.insert(name, listed);
            } else {
                holders.iter().for_each(|store| lies[*store] += 1);
            }
        }
        listing.objects = kept;
        Ok(())
    }

    /// From at least `enough` stores.
    pub(crate) fn delete(&self, name: &str, enough: usize) -> Result<()> {
        let delete = |store: Arc<Store>, name| async move { store.client.delete(name).await };
        self.ask_all(|_, store| delete(store, name.to_owned())).gather(enough, LAG).map(drop)
    }

    /// Sets a little disk aside in each folder store that has none.
    pub(crate) fn take_ballast(&self) {
        self.on_folders(Folder::take_ballast);
    }

    /// Gives that disk back where the rest is full.
    pub(crate) fn drop_ballast(&self) {
        self.on_folders(|folder| match folder.free_bytes() {
            Some(..BALLAST_BYTES) => folder.drop_ballast(),
            _ => Ok(()),
        });
    }

    /// For work whose failure does no harm, and says nothing of the store's health.
    fn on_folders(&self, work: fn(&Folder) -> std::io::Result<()>) {
        let mut round = Round::new();
        let usable = |store: &&Arc<Store>| store.folder().is_some() && !store.is_suspect();
        for store in self.all.iter().filter(usable) {
            round.ask(store.index, store, |store| async move {
                store.check_mark().await?;
                store.client.on_folder(move |folder| Ok(work(folder).is_ok())).await
            });
        }
        let _ = round.gather(0, LAG);
    }

    /// The stores that are folders.
    pub(crate) fn folders(&self) -> impl Iterator<Item = &Folder> {
        self.all.iter().filter_map(|store| store.folder())
    }
}

impl Store {
    pub(crate) fn is_suspect(&self) -> bool {
        self.suspect.load(Relaxed)
    }

    fn folder(&self) -> Option<&Folder> {
        if let Client::Folder(folder) = &self.client { Some(folder) } else { None }
    }

    /// A range that runs past the object's end is cut there.
    pub(crate) async fn get(
        self: Arc<Self>,
        name: String,
        range: Range<u64>,
    ) -> object_store::Result<Bytes> {
        self.client.get(name, range).await
    }

    async fn put(
        self: Arc<Self>,
        name: String,
        contents: Bytes,
        reserve: u64,
    ) -> object_store::Result<()> {
        self.check_mark().await?;
        if reserve > 0
            && let Some(Some(free)) =
                self.client.on_folder(|folder| Ok(folder.free_bytes())).await?
            && free < contents.len() as u64 + reserve
        {
            return Err(failure("its disk is full"));
        }
        self.client.put(name, contents).await
    }

    async fn list(
        self: Arc<Self>,
        folder: &'static str,
        scope: Scope,
    ) -> object_store::Result<Vec<Object>> {
        self.check_mark().await?;
        let mut objects = self.client.list(folder, scope).await?;
        objects.retain(|object| is_ours(&object.name));
        Ok(objects)
    }
}

/// Whether it could be a commit, a pack or a lease. Nothing else is ever read or removed.
fn is_ours(name: &str) -> bool {
    name.len() >= 32 && name.bytes().all(|byte| byte.is_ascii_hexdigit() || byte == b'-')
}

fn failure(cause: &str) -> object_store::Error {
    object_store::Error::Generic { store: "volume", source: cause.into() }
}
