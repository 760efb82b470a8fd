//! One interface to both kinds of store: a folder and an S3 bucket.

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt};
use object_store::aws::AmazonS3;
use object_store::path::Path;
use object_store::{Error, ObjectMeta, ObjectStore, ObjectStoreExt, Result};

use super::deadline::StallDeadline;
use super::{FolderStore, MAX_LISTED, failure};

pub(super) enum StoreClient {
    Folder(Arc<FolderStore>),
    /// With the volume's path in it.
    Bucket(AmazonS3, Path),
}

#[derive(Default)]
pub(crate) struct StoredObject {
    /// The file name, without the folder.
    pub(crate) name: String,
    pub(crate) bytes: u64,
    pub(crate) modified_unix: u64,
}

/// How much of a folder a listing must show.
#[derive(Clone)]
pub(super) enum ListScope {
    /// Every object, with its size and time.
    Details,
    /// At least the names that sort after this.
    NamesAfter(String),
}

impl StoreClient {
    pub(super) async fn has(&self, name: String) -> Result<()> {
        match self {
            Self::Folder(folder) => blocking(folder, move |folder| folder.has(&name)).await,
            Self::Bucket(bucket, root) => bucket.head(&path(root, &name)).await.map(drop),
        }
    }

    /// A range that runs past the object's end is cut there.
    pub(super) async fn get(&self, name: String, range: Range<u64>) -> Result<Bytes> {
        match self {
            Self::Folder(folder) => {
                blocking(folder, move |folder| folder.get(&name, range).map(Bytes::from)).await
            }
            Self::Bucket(bucket, root) => bucket.get_range(&path(root, &name), range).await,
        }
    }

    pub(super) async fn put(&self, name: String, contents: Bytes) -> Result<()> {
        match self {
            Self::Folder(folder) => {
                let deadline = StallDeadline::current();
                blocking(folder, move |folder| folder.put(&name, &contents, &deadline)).await
            }
            Self::Bucket(bucket, root) => {
                bucket.put(&path(root, &name), contents.into()).await.map(drop)
            }
        }
    }

    /// An object that is missing counts as deleted.
    pub(super) async fn delete(&self, name: String) -> Result<()> {
        let deleted = match self {
            Self::Folder(folder) => blocking(folder, move |folder| folder.delete(&name)).await,
            Self::Bucket(bucket, root) => bucket.delete(&path(root, &name)).await,
        };
        if let Err(Error::NotFound { .. }) = deleted { Ok(()) } else { deleted }
    }

    pub(super) async fn list(
        &self,
        name: &'static str,
        scope: ListScope,
    ) -> Result<Vec<StoredObject>> {
        let objects = match self {
            Self::Folder(folder) => {
                let details = matches!(scope, ListScope::Details);
                blocking(folder, move |folder| folder.list(name, details)).await?
            }
            Self::Bucket(bucket, root) => {
                let prefix = path(root, name);
                let listed = match scope {
                    ListScope::NamesAfter(first) if !first.is_empty() => {
                        bucket.list_with_offset(Some(&prefix), &prefix.clone().join(first))
                    }
                    _ => bucket.list(Some(&prefix)),
                };
                let object = |object: ObjectMeta| StoredObject {
                    name: object.location.filename().unwrap_or_default().to_owned(),
                    bytes: object.size,
                    modified_unix: object.last_modified.timestamp().max(0) as u64,
                };
                listed.take(MAX_LISTED + 1).map_ok(object).try_collect().await?
            }
        };
        if objects.len() > MAX_LISTED {
            Err(failure("it lists too many objects"))
        } else {
            Ok(objects)
        }
    }

    /// Does work that only a folder needs, and gives `None` for a bucket.
    pub(super) async fn on_folder<T: Send + 'static>(
        &self,
        work: impl FnOnce(&FolderStore) -> io::Result<T> + Send + 'static,
    ) -> Result<Option<T>> {
        match self {
            Self::Folder(folder) => blocking(folder, work).await.map(Some),
            Self::Bucket(..) => Ok(None),
        }
    }
}

fn path(root: &Path, name: &str) -> Path {
    root.parts().chain(name.split('/').map(Into::into)).collect()
}

/// Runs a folder store's request on a thread that can be abandoned, since a network filesystem may hang.
async fn blocking<T: Send + 'static>(
    folder: &Arc<FolderStore>,
    work: impl FnOnce(&FolderStore) -> io::Result<T> + Send + 'static,
) -> Result<T> {
    let folder = folder.clone();
    tokio::task::spawn_blocking(move || work(&folder)).await?.map_err(|error| match error.kind() {
        ErrorKind::NotFound => Error::NotFound { path: String::new(), source: error.into() },
        _ => Error::Generic { store: "folder", source: error.into() },
    })
}
