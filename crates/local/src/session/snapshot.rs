//! Saves a session's files as an image: its own image, and one more layer made from its scratch.

use std::os::fd::AsFd;

use pinfold_engine::Session;
use pinfold_image::{Change, Commit, Fetch, Image};
use pinfold_model::{Error, ImageRef, RegistryRef, Result};
use rustix::fs::{Mode, OFlags, openat};

use super::client::{Client, descriptor};
use super::protocol::{Request, Scratch};

impl Client {
    /// The work is done here rather than in the supervisor, which stays small and free to answer.
    pub(super) fn commit(&self, name: Option<&RegistryRef>, keep: bool) -> Result<Image> {
        let (scratch, mut frozen): (Scratch, _) = self.converse(&Request::Scratch)?;
        let (top, store) = (descriptor(&mut frozen)?, &self.local.store);
        let base = self.record.image_digest.map(ImageRef::Cached);
        let base = base.map(|base| store.acquire(&base, &Fetch::default())).transpose()?;
        let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let folders = scratch.places.iter().map(|(name, at)| {
            let folder = openat(&top, name, flags, Mode::empty());
            folder.map(|folder| (folder, at)).map_err(|errno| Error::io("read", at, errno))
        });
        let folders = folders.collect::<Result<Vec<_>>>()?;
        let changes: Vec<_> =
            folders.iter().map(|(folder, at)| Change { folder: folder.as_fd(), at }).collect();
        store.commit(&Commit {
            base: base.as_ref(),
            changes: &changes,
            user: scratch.user.as_deref(),
            owner: scratch.owner,
            name,
            agent: self.agent(),
            keep,
        })
    }
}
