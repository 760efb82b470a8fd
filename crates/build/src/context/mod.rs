//! A build's context: the untrusted folder or archive that `COPY` and `ADD` read.
//!
//! Either kind becomes an [`Index`] in memory before the first step, without what `.dockerignore` excludes. Every path
//! and link is resolved in that index, so the host's filesystem never follows one.

mod archive;
mod definition;
mod error;
mod folder;
mod index;
mod links;
mod quota;
#[cfg(test)]
mod tests;

use std::fs::File;
use std::io::Read;
use std::path::Path;

use pinfold_config::BuildSettings;
use pinfold_engine::{BuildContext, Control, DockerfileSource, Engine};
use pinfold_image::StepCache;
use pinfold_model::{Error, Result};

use self::archive::Spool;
pub(crate) use self::definition::DockerfileText;
use self::folder::HostFolder;
use self::index::Index;
use self::quota::Quota;
use crate::tree::{Entry, FileContents, FileTree};

/// Everything in it belongs to root.
pub(crate) struct Context {
    index: Index,
    storage: Storage,
}

/// Where the files' contents are.
enum Storage {
    Empty,
    Folder(HostFolder),
    Archive(Spool),
}

impl Context {
    /// Indexes the context, and finds the Dockerfile.
    #[tracing::instrument(name = "open_context", level = "debug", skip_all)]
    pub(crate) fn open(
        context: BuildContext,
        dockerfile: DockerfileSource,
        engine: &Engine,
        cache: &StepCache,
        control: &Control,
    ) -> Result<(Self, DockerfileText)> {
        let limits = &engine.settings().builds;
        match context {
            BuildContext::Folder(path) => {
                Self::from_folder(&path, dockerfile, engine.state().home(), limits, control)
            }
            BuildContext::Archive(stream) => {
                // The file has no name, so it goes when it is closed, however the build ends.
                let workspace = cache.workspace()?;
                let spool = tempfile::tempfile_in(workspace.path())
                    .map_err(|error| Error::io("create a file in", workspace.path(), error))?;
                Self::from_archive(stream, dockerfile, spool, limits, control)
            }
        }
    }

    pub(crate) fn empty() -> Self {
        Self { index: Index::new(), storage: Storage::Empty }
    }

    fn from_folder(
        path: &Path,
        dockerfile: DockerfileSource,
        state_folder: &Path,
        limits: &BuildSettings,
        control: &Control,
    ) -> Result<(Self, DockerfileText)> {
        let mut folder = HostFolder::open(path, state_folder, Quota::for_folder(limits))?;
        let (text, rules) = definition::read(dockerfile, &|name| folder.open_unindexed(name))?;
        let index = folder.index(&rules, control)?;
        Ok((Self { index, storage: Storage::Folder(folder) }, text))
    }

    fn from_archive(
        stream: impl Read,
        dockerfile: DockerfileSource,
        spool: File,
        limits: &BuildSettings,
        control: &Control,
    ) -> Result<(Self, DockerfileText)> {
        // The ignore file may be anywhere in the archive, so it can be applied only afterwards.
        let (mut index, spool) = archive::read(stream, spool, Quota::for_archive(limits), control)?;
        let (text, rules) = definition::read(dockerfile, &|name| spool.find(&index, name))?;
        index.remove_excluded(&rules)?;
        Ok((Self { index, storage: Storage::Archive(spool) }, text))
    }
}

impl FileTree for Context {
    fn resolve(&self, path: &Path, follows_last: bool) -> Result<Option<Entry>> {
        let mut entry = self.index.resolve(path, follows_last)?;
        if let Storage::Folder(folder) = &self.storage {
            folder.refresh(&self.index, entry.as_mut_slice())?;
        }
        Ok(entry)
    }

    fn children(&self, parent: &Entry) -> Result<Vec<Entry>> {
        let mut entries = self.index.children(parent)?;
        if let Storage::Folder(folder) = &self.storage {
            folder.refresh(&self.index, &mut entries)?;
        }
        Ok(entries)
    }

    fn open(&self, file: &Entry) -> Result<FileContents> {
        let size = file.file_size()?;
        match &self.storage {
            Storage::Folder(folder) => folder.open_indexed(&self.index, file, size),
            Storage::Archive(spool) => Ok(spool.contents(&self.index, file, size)),
            Storage::Empty => unreachable!("an empty context has no files"),
        }
    }
}
