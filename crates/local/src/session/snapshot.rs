//! Saves a session's files as an image: its own image, and one more layer made from its scratch.

use std::os::fd::AsFd;
use std::time::Duration;

use pinfold_engine::Session;
use pinfold_image::{Change, Commit, Fetch, Image};
use pinfold_model::{Error, ImageRef, RegistryRef, Result, code};
use rustix::fs::{Mode, OFlags, ResolveFlags, openat, openat2};

use super::client::{Client, descriptor};
use super::protocol::{Request, Scratch};
use crate::Local;
use crate::build::Made;

const FOLDER: OFlags = OFlags::DIRECTORY.union(OFlags::NOFOLLOW).union(OFlags::CLOEXEC);

/// Makes an image of a folder in a session whose root is writable.
pub(crate) fn commit_build(local: &Local, id: &str, made: Made) -> Result<Image> {
    let (scratch, mut frozen): (Scratch, _) =
        Client::expect(local, id)?.converse(&Request::Scratch)?;
    let path = format!("{}{}", scratch.places[0].0, made.from);
    let folder =
        openat2(descriptor(&mut frozen)?, &path, FOLDER, Mode::empty(), ResolveFlags::NO_SYMLINKS);
    let folder = folder.map_err(|errno| Error::io("read", made.from, errno))?;
    local.store.commit(&Commit {
        base: made.base,
        changes: &[Change { folder: folder.as_fd(), at: "/".as_ref() }],
        user: None,
        owner: (0, 0),
        name: made.name,
        agent: None,
        keep: made.keep,
        built: Some(&made.config),
    })
}

impl Client {
    /// The one that the session runs on. `None` is `host`.
    pub(super) fn image(&self) -> Result<Option<Image>> {
        let Some(digest) = self.record.image_digest else { return Ok(None) };
        let mut image = self.local.store.acquire(&ImageRef::Cached(digest), &Fetch::default())?;
        let handle = &self.record.info.image;
        image.name = handle.rsplit_once('@').map_or(&**handle, |(name, _)| name).to_owned();
        Ok(Some(image))
    }

    /// The work is done here rather than in the supervisor, which stays small and free to answer.
    pub(super) fn commit(&self, name: Option<&RegistryRef>, keep: bool) -> Result<Image> {
        let (scratch, mut frozen): (Scratch, _) = self.converse(&Request::Scratch)?;
        let (top, store) = (descriptor(&mut frozen)?, &self.local.store);
        let base = self.image()?;
        let folders = scratch.places.iter().map(|(name, at)| {
            let folder = openat(&top, name, FOLDER, Mode::empty());
            folder.map(|folder| (folder, at)).map_err(|errno| Error::io("read", at, errno))
        });
        let folders = folders.collect::<Result<Vec<_>>>()?;
        let changes: Vec<_> =
            folders.iter().map(|(folder, at)| Change { folder: folder.as_fd(), at }).collect();
        let committed = store.commit(&Commit {
            base: base.as_ref(),
            changes: &changes,
            user: scratch.user.as_deref(),
            owner: scratch.owner,
            name,
            agent: self.agent(),
            keep,
            built: None,
        });
        // The supervisor hangs up when it thaws the commands, and then the files may be of no one instant.
        if frozen.receive::<()>(Duration::ZERO).is_ok() {
            return committed;
        }
        if let Ok(digest) = committed.map(|image| image.digest) {
            let _ = store.remove(&digest.to_string());
        }
        // That fails if it was stopped.
        self.processes()?;
        let message = "the session went on while its files were being read";
        Err(Error::new(code::FILE_CONFLICT, message, "try again, and do not resume it meanwhile"))
    }
}
