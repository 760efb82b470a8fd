//! Each store holds `marks/N`, where N is its position among the volume's stores.
//!
//! A folder store makes whatever folders it needs, and a missing one lists as empty. Without the mark,
//! the bare mount point of a disk that is away would pass for a store, and take writes that are then lost.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use pinfold_model::Result;

use super::{FolderStore, ListScope, Store, Stores};
use crate::error::StoreSetupError;

pub(crate) const MARKS: &str = "marks";

impl Stores {
    /// Marks each store that has no mark, if at least `enough` can be. None may have another's.
    pub(crate) fn mark(&self, enough: usize) -> Result<()> {
        let mark = |store: Arc<Store>| async move {
            if store.client.list(MARKS, ListScope::Details).await?.is_empty() {
                store.client.on_folder(FolderStore::create).await?;
                store.client.put(store.mark(), "\n".into()).await?;
            }
            Ok(())
        };
        // A new store has just failed for lack of its mark, and an unhealthy store is not waited for.
        self.all.iter().for_each(|store| store.unhealthy.store(false, Relaxed));
        self.ask_all(|_, store| mark(store)).gather(enough, Duration::MAX)?;
        let lists = self
            .ask_all(|_, store| async move { store.client.list(MARKS, ListScope::Details).await })
            .gather(enough, Duration::MAX)?;
        match lists
            .into_iter()
            .find(|(index, marks)| marks.iter().any(|mark| mark.name != index.to_string()))
        {
            None => Ok(()),
            Some((index, _)) => {
                Err(StoreSetupError::SameAsAnother(self.all[index].location.to_string()).into())
            }
        }
    }
}

impl Store {
    fn mark(&self) -> String {
        format!("{MARKS}/{}", self.index)
    }

    /// Fails unless the store has its mark. A folder is checked every time, since its disk may be unmounted.
    pub(super) async fn check_mark(&self) -> object_store::Result<()> {
        // guard: unmarked-store-counts-as-away
        if !self.marked.load(Relaxed) {
            self.client.has(self.mark()).await.map_err(|error| match error {
                object_store::Error::NotFound { .. } => {
                    let source = "it lacks this volume, or is out of order; mount it, or if it is new run `pinfold volume repair`";
                    super::failure(source)
                }
                error => error,
            })?;
            self.marked.store(self.folder().is_none(), Relaxed);
        }
        Ok(())
    }
}
