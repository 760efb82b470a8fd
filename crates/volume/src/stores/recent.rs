//! Lists the recent commits in a time that does not grow with the volume's history.
//!
//! A bucket can list from a given name. A folder cannot, so after a commit that includes all the others,
//! the folder of commits is given a [`MtimeStamp`]. While that lasts, nothing has been added, even by a release
//! that knows nothing of stamps. Another machine may add a commit just before the stamp is set, but only
//! under a lease, so the folder of leases is watched in the same way meanwhile.

use std::sync::Arc;

use pinfold_model::Result;
use pinfold_state::random;

use super::client::ListScope;
use super::folder::MtimeStamp;
use super::{Listing, READ_LAG_TIMEOUT, Store, StoredObject, Stores};
use crate::history::COMMITS;
use crate::lease::LEASES;

/// Shows that no other machine held a lease when it was made.
pub(crate) struct SoleMachine(MtimeStamp);

impl Stores {
    /// At least the commits whose names sort after `floor`, or only `stamped` where its stamp has lasted.
    pub(crate) fn list_recent(&self, floor: &str, stamped: Option<&str>) -> Result<Listing> {
        let list = |store: Arc<Store>, floor: String, stamped: Option<String>| async move {
            if let Some(name) = stamped {
                let stamp = MtimeStamp::of(name.as_bytes());
                let lasts =
                    store.client.on_folder(move |folder| Ok(folder.is_stamped(COMMITS, stamp)));
                let is_stamped = lasts.await?;
                // guard: stamp-detects-new-commits
                if is_stamped == Some(true) {
                    store.check_mark().await?;
                    return Ok(vec![StoredObject { name, ..StoredObject::default() }]);
                }
            }
            store.list(COMMITS, ListScope::NamesAfter(floor)).await
        };
        let fanout = self.ask_all(|_, store| list(store, floor.into(), stamped.map(Into::into)));
        fanout.gather(self.coding.data, READ_LAG_TIMEOUT).map(Listing::of)
    }

    /// Call this before listing the commits. The names of this machine's leases start with `own_prefix`.
    pub(crate) fn check_sole_machine(&self, own_prefix: &str) -> Option<SoleMachine> {
        let stamp = MtimeStamp::of(&random::<16>());
        let fanout = self.ask_all(|_, store| async move {
            store.client.on_folder(move |folder| Ok(folder.stamp(LEASES, stamp).is_ok())).await?;
            store.list(LEASES, ListScope::NamesAfter(String::new())).await
        });
        let leases = Listing::of(fanout.gather(self.coding.data, READ_LAG_TIMEOUT).ok()?);
        leases.objects.keys().all(|name| name.starts_with(own_prefix)).then_some(SoleMachine(stamp))
    }

    /// Stamps the folders for a commit that has just been stored, and says whether the stamps can be trusted.
    pub(crate) fn stamp_commits(&self, name: &str, SoleMachine(leases): SoleMachine) -> bool {
        let commits = MtimeStamp::of(name.as_bytes());
        let fanout = self.ask_all(|_, store| async move {
            let undisturbed = store.client.on_folder(move |folder| {
                Ok(folder.stamp(COMMITS, commits).is_err() || folder.is_stamped(LEASES, leases))
            });
            Ok(undisturbed.await?.unwrap_or(true))
        });
        let answers = fanout.gather(0, READ_LAG_TIMEOUT).unwrap_or_default();
        answers.len() == self.all.len() && answers.iter().all(|(_, undisturbed)| *undisturbed)
    }
}
