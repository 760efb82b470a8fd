//! Saves a session's files as an image: its own image, and one more layer made from its scratch.
//!
//! The client does this rather than the supervisor, which stays small and free to answer.

use std::os::fd::AsFd;
use std::path::Path;

use pinfold_image::{ChangedFolder, CommitRequest, FetchOptions, FolderView, Image, OverlayMarks};
use pinfold_model::{Error, ImageRef, RegistryRef, Result, code};
use pinfold_session::{AccessKind, DirectSession};
use rustix::fs::{Mode, OFlags, openat};

use crate::Local;
use crate::driver::ScratchLayout;
use crate::trust::without_authorities;

/// A folder that belongs to a subordinate id may be closed to this process, so it is not opened for reading yet.
const OPEN_FOLDER: OFlags =
    OFlags::PATH.union(OFlags::DIRECTORY).union(OFlags::NOFOLLOW).union(OFlags::CLOEXEC);

fn marks(scratch: &ScratchLayout) -> OverlayMarks {
    if scratch.has_trusted_marks { OverlayMarks::Trusted } else { OverlayMarks::User }
}

impl Local {
    /// The image that the session runs on. `None` is `host`.
    pub(super) fn session_image(&self, session: &DirectSession) -> Result<Option<Image>> {
        let description = session.description();
        let Some(digest) = description.image_digest else { return Ok(None) };
        let mut image = match self.store.retained(&description.info.id)? {
            Some(image) => image,
            None => self.store.acquire(&ImageRef::Cached(digest), &FetchOptions::default())?,
        };
        let handle = &description.info.image;
        image.name = handle.rsplit_once('@').map_or(&**handle, |(name, _)| name).to_owned();
        Ok(Some(image))
    }

    /// Without `keep`, the image is only a fork's starting point.
    #[tracing::instrument(level = "debug", skip_all)]
    pub(super) fn commit_session(
        &self,
        session: &DirectSession,
        name: Option<&RegistryRef>,
        keep: bool,
    ) -> Result<Image> {
        let agent = session.description().info.agent.as_deref();
        // A snapshot takes owners and its configuration from its base. This can download, so it precedes the pause.
        if keep && let Ok(Some(base)) = self.session_image(session) {
            self.store.repair(&base, &FetchOptions { agent, ..FetchOptions::default() });
        }
        let mut scratch = session.access::<ScratchLayout>(AccessKind::Scratch)?;
        let top = scratch.take_descriptor()?;
        let base = self.session_image(session)?;
        let mut folders = Vec::new();
        for (name, shown_at) in &scratch.details.folders {
            let folder = openat(&top, name, OPEN_FOLDER, Mode::empty());
            folders.push((folder.map_err(|errno| Error::io("read", shown_at, errno))?, shown_at));
        }
        let view = |at: &Path| {
            let found = scratch.details.views.iter().find(|(path, _)| path == at);
            let view = found.map(|(_, view)| view.clone()).unwrap_or_default();
            // A fork's layer only fills its scratch, so it holds the folder just as the sandbox had it.
            FolderView { initial: view.initial.filter(|_| keep), ..view }
        };
        let changes: Vec<_> = folders
            .iter()
            .map(|(folder, at)| ChangedFolder { folder: folder.as_fd(), at, view: view(at) })
            .collect();
        let committed = self.store.commit(&CommitRequest {
            base: base.as_ref(),
            changes: &changes,
            marks: marks(&scratch.details),
            has_subordinate_ids: scratch.details.has_subordinate_ids,
            user: scratch.details.user.as_deref(),
            owner: scratch.details.owner,
            name,
            agent,
            keep,
            // A fork goes on as a sandbox, whose start brings its stores up to date.
            rewrite: keep.then_some(without_authorities),
        });
        if scratch.hold.is_intact() {
            return committed;
        }
        // The commands were thawed meanwhile, so the files may be of no one instant.
        if let Ok(digest) = committed.map(|image| image.digest)
            && let Err(error) = self.store.remove(&digest.to_string())
        {
            tracing::debug!(%error, "cannot remove an inconsistent snapshot");
        }
        session.check_running()?;
        let message = "the session went on while its files were being read";
        Err(Error::new(code::FILE_CONFLICT, message, "try again, and do not resume it meanwhile"))
    }
}
