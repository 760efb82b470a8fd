//! A volume's stores, which hold named objects and may be slow, absent or wrong.

mod client;
mod deadline;
mod fanout;
mod folder;
mod http;
mod location;
mod marks;
mod recent;

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use pinfold_model::Result;
use pinfold_model::units::MIB;

use self::client::{ListScope, StoreClient, StoredObject};
pub(crate) use self::fanout::{Fanout, StoreFailure};
pub(crate) use self::folder::{BALLAST_BYTES, FolderStore};
pub(crate) use self::location::StoreLocation;
pub(crate) use self::marks::MARKS;
use crate::LoginLookup;
use crate::coding::Coding;
use crate::error::too_few_stores;

/// How long a store may lag behind the others before a read or a listing does without it.
pub(crate) const READ_LAG_TIMEOUT: Duration = Duration::from_secs(2);
/// As [`READ_LAG_TIMEOUT`], for a write, where doing without costs redundancy.
const WRITE_LAG_TIMEOUT: Duration = Duration::from_secs(8);
/// The space that large writes leave free on a folder store's disk, which may also hold the state folder.
pub(crate) const RESERVE_BYTES: u64 = 64 * MIB;
/// After a store has listed this many objects that turn out not to be real, the rest that only it lists are
/// not fetched.
const MAX_FALSE_LISTINGS: usize = 16;
const MAX_LISTED: usize = 4_000_000;
/// A commit, a lease or a store's file of a pack is never longer.
pub(crate) const WHOLE_OBJECT: Range<u64> = 0..32 * MIB;

pub(crate) struct Stores {
    pub(crate) all: Vec<Arc<Store>>,
    pub(crate) coding: Coding,
}

pub(crate) struct Store {
    index: usize,
    location: StoreLocation,
    client: StoreClient,
    /// It failed or lagged when it was last asked, so it is not waited for until it has answered again.
    unhealthy: AtomicBool,
    in_flight: AtomicUsize,
    /// Whether the store's mark has been seen, and need not be checked again.
    marked: AtomicBool,
}

/// The objects in one folder of the stores.
pub(crate) struct Listing {
    pub(crate) objects: BTreeMap<String, ListedObject>,
}

#[derive(Default)]
pub(crate) struct ListedObject {
    /// The stores that have it.
    holders: Vec<usize>,
    /// In those stores together.
    pub(crate) bytes: u64,
    pub(crate) modified_unix: u64,
}

impl Listing {
    fn of(lists: Vec<(usize, Vec<StoredObject>)>) -> Self {
        let mut objects = BTreeMap::<_, ListedObject>::new();
        for (index, list) in lists {
            for StoredObject { name, bytes, modified_unix } in list {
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
    pub(crate) fn connect(
        locations: &[StoreLocation],
        id: &str,
        logins: &LoginLookup,
    ) -> Result<Self> {
        let connect = |(index, location): (usize, &StoreLocation)| {
            let client = location.connect(id, logins)?;
            let (unhealthy, in_flight, marked) = Default::default();
            Ok(Arc::new(Store {
                index,
                marked,
                location: location.clone(),
                client,
                unhealthy,
                in_flight,
            }))
        };
        Ok(Self {
            all: locations.iter().enumerate().map(connect).collect::<Result<_>>()?,
            coding: Coding::for_stores(locations.len()),
        })
    }

    fn ask_all<T: Send + 'static, F>(&self, request: impl Fn(usize, Arc<Store>) -> F) -> Fanout<T>
    where
        F: Future<Output = object_store::Result<T>> + Send + 'static,
    {
        let mut fanout = Fanout::new();
        for (index, store) in self.all.iter().enumerate() {
            fanout.ask(index, store, |store| request(index, store));
        }
        fanout
    }

    /// Starts to write an object, with contents for each store. A folder's disk must keep `reserve` bytes free.
    pub(crate) fn start_put(&self, name: &str, contents: &[Bytes], reserve: u64) -> Fanout<()> {
        self.ask_all(|index, store| store.put(name.to_owned(), contents[index].clone(), reserve))
    }

    /// Waits for a write quorum, and returns whether every store took the object.
    pub(crate) fn finish_put(&self, fanout: Fanout<()>) -> Result<bool> {
        Ok(fanout.gather(self.coding.write_quorum(), WRITE_LAG_TIMEOUT)?.len() == self.all.len())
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
        let mut fanout = self.ask_all(|_, store| store.get(name.to_owned(), WHOLE_OBJECT));
        let mut answered = 0;
        let mut missing = 0;
        // An object that so many stores lack was never durable, so the rest are not waited for long.
        let timeout =
            |missing| if missing < self.coding.data { Duration::MAX } else { READ_LAG_TIMEOUT };
        while let Some((_, answer)) = fanout.next(timeout(missing)) {
            missing += usize::from(matches!(answer, Err(StoreFailure::Missing)));
            answered += usize::from(!matches!(answer, Err(StoreFailure::Failed(_))));
            if let Some(value) = answer.ok().and_then(|copy| accept(&copy)) {
                return Ok(Some(value));
            }
        }
        if answered >= self.coding.data { Ok(None) } else { Err(too_few_stores(fanout.cause)) }
    }

    /// Returns each store's copy of an object. A store that fails or lacks it gives empty bytes.
    pub(crate) fn get_each(&self, name: &str) -> Vec<Bytes> {
        let mut copies = vec![Bytes::new(); self.all.len()];
        let found = self
            .ask_all(|_, store| store.get(name.to_owned(), WHOLE_OBJECT))
            .gather(0, Duration::MAX);
        found.into_iter().flatten().for_each(|(index, copy)| copies[index] = copy);
        copies
    }

    /// Writes an object to one store, and returns whether the store took it.
    pub(crate) fn put_one(&self, index: usize, name: &str, contents: Bytes) -> bool {
        let mut fanout = Fanout::new();
        fanout.ask(index, &self.all[index], |store| {
            store.put(name.to_owned(), contents, RESERVE_BYTES / 16)
        });
        fanout.gather(1, Duration::ZERO).is_ok()
    }

    /// Lists a folder in all stores, and fails unless at least `enough` answer.
    pub(crate) fn list(&self, folder: &'static str, enough: usize) -> Result<Listing> {
        self.ask_all(|_, store| store.list(folder, ListScope::Details))
            .gather(enough, READ_LAG_TIMEOUT)
            .map(Listing::of)
    }

    /// Drops made-up objects from a listing. An object that more stores list than may be corrupt is believed.
    /// Any other is kept only if `is_real` confirms it, which is asked from the last name to the first.
    pub(crate) fn drop_unverified(
        &self,
        listing: &mut Listing,
        mut is_real: impl FnMut(&str) -> Result<bool>,
    ) -> Result<()> {
        let mut false_listings = vec![0; self.all.len()];
        let mut kept = BTreeMap::new();
        while let Some((name, listed)) = listing.objects.pop_last() {
            let holders = &listed.holders;
            let is_believed =
                || holders.iter().any(|store| false_listings[*store] < MAX_FALSE_LISTINGS);
            // guard: one-store-cannot-invent-objects
            if holders.len() > self.coding.parity || (is_believed() && is_real(&name)?) {
                kept.insert(name, listed);
            } else {
                holders.iter().for_each(|store| false_listings[*store] += 1);
            }
        }
        listing.objects = kept;
        Ok(())
    }

    /// Deletes an object from all stores, and fails unless at least `enough` do so.
    pub(crate) fn delete(&self, name: &str, enough: usize) -> Result<()> {
        let delete = |store: Arc<Store>, name| async move { store.client.delete(name).await };
        self.ask_all(|_, store| delete(store, name.to_owned()))
            .gather(enough, READ_LAG_TIMEOUT)
            .map(drop)
    }

    /// Reserves a little space in each folder store, so that files can still be removed when its disk is
    /// full.
    pub(crate) fn take_ballast(&self) {
        self.on_folders(FolderStore::take_ballast);
    }

    /// Frees that reserved space in each store whose disk is full.
    pub(crate) fn drop_ballast(&self) {
        self.on_folders(|folder| match folder.free_bytes() {
            Some(..BALLAST_BYTES) => folder.drop_ballast(),
            _ => Ok(()),
        });
    }

    /// For work whose failure does no harm, and says nothing of the store's health.
    fn on_folders(&self, work: fn(&FolderStore) -> std::io::Result<()>) {
        let mut fanout = Fanout::new();
        let usable = |store: &&Arc<Store>| store.folder().is_some() && !store.is_unhealthy();
        for store in self.all.iter().filter(usable) {
            fanout.ask(store.index, store, |store| async move {
                store.check_mark().await?;
                store.client.on_folder(move |folder| Ok(work(folder).is_ok())).await
            });
        }
        let _ = fanout.gather(0, READ_LAG_TIMEOUT);
    }

    /// The stores that are folders.
    pub(crate) fn folders(&self) -> impl Iterator<Item = &FolderStore> {
        self.all.iter().filter_map(|store| store.folder())
    }
}

impl Store {
    pub(crate) fn is_unhealthy(&self) -> bool {
        self.unhealthy.load(Relaxed)
    }

    fn folder(&self) -> Option<&FolderStore> {
        if let StoreClient::Folder(folder) = &self.client { Some(folder) } else { None }
    }

    /// A range that runs past the object's end is cut there.
    #[tracing::instrument(name = "store_get", level = "debug", skip_all, fields(store = self.index + 1, object = name))]
    pub(crate) async fn get(
        self: Arc<Self>,
        name: String,
        range: Range<u64>,
    ) -> object_store::Result<Bytes> {
        self.client.get(name, range).await
    }

    #[tracing::instrument(name = "store_put", level = "debug", skip_all, fields(store = self.index + 1, object = name, bytes = contents.len()))]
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

    #[tracing::instrument(name = "store_list", level = "debug", skip_all, fields(store = self.index + 1, folder = folder))]
    async fn list(
        self: Arc<Self>,
        folder: &'static str,
        scope: ListScope,
    ) -> object_store::Result<Vec<StoredObject>> {
        self.check_mark().await?;
        let mut objects = self.client.list(folder, scope).await?;
        objects.retain(|object| is_object_name(&object.name));
        Ok(objects)
    }
}

/// Whether `name` could be that of a commit, a pack or a lease. Nothing else is ever read or removed.
fn is_object_name(name: &str) -> bool {
    name.len() >= 32 && name.bytes().all(|byte| byte.is_ascii_hexdigit() || byte == b'-')
}

fn failure(cause: &str) -> object_store::Error {
    object_store::Error::Generic { store: "volume", source: cause.into() }
}
