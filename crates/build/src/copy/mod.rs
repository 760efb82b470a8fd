//! What `COPY`, `ADD` and `WORKDIR` put in a layer.
//!
//! None of them needs a sandbox. A step's files are first listed and hashed, which is all that a cached step costs.
//! They are then written as a tar stream, which the image store unpacks like any other layer. No destination is ever
//! used as a path on the host.

mod archive;
mod contents;
mod error;
mod gather;
mod layer;
mod mode;
mod owner;
mod place;
mod source;
#[cfg(test)]
mod tests;
mod wildcard;

use std::io::{self, Write};
use std::path::{Component, Path, PathBuf};

use pinfold_engine::Control;
use pinfold_model::{Digest, Result};

use self::contents::ContentReader;
use self::gather::Gatherer;
use self::layer::{LayerWriter, new_folder};
use self::mode::ModeChange;
use self::place::Placer;
use self::source::Source;
use crate::download::Download;
use crate::plan::Copy;
use crate::tree::FileTree;

/// Checks the value of `--chmod`, so that a mistake is found before any step runs.
pub(crate) fn check_mode(text: &str) -> Result<()> {
    Ok(ModeChange::parse(text).map(drop)?)
}

/// The files that one `COPY` or `ADD` reads.
pub(crate) struct Selection<'a> {
    copy: &'a Copy,
    control: &'a Control,
    mode: Option<ModeChange>,
    sources: Vec<Source<'a>>,
}

impl<'a> Selection<'a> {
    /// Lists and hashes the sources. `downloads` has one entry for each `CopySource::Url`, in order. Without
    /// `keeps_owners`, every file belongs to root.
    #[tracing::instrument(name = "gather_files", level = "debug", skip_all)]
    pub(crate) fn gather(
        copy: &'a Copy,
        tree: &'a dyn FileTree,
        keeps_owners: bool,
        downloads: Vec<Download>,
        control: &'a Control,
    ) -> Result<Self> {
        let mode = copy.mode.as_deref().map(ModeChange::parse).transpose()?;
        let sources = Gatherer::new(copy, tree, keeps_owners, control)?.gather(downloads)?;
        Ok(Self { copy, control, mode, sources })
    }

    /// Covers the files' names, kinds, modes, owners, attributes and contents. As in Docker, it leaves out their times.
    pub(crate) fn digest(&self) -> Digest {
        let mut hasher = blake3::Hasher::new();
        for source in &self.sources {
            source.hash(&mut hasher);
        }
        Digest::of(hasher.finalize().as_bytes())
    }

    /// Writes the layer's tar stream. `onto` is what the layer goes on, and `stage` is where `--chown` finds names.
    /// It fails if a file no longer matches the digest.
    #[tracing::instrument(name = "copy_files", level = "debug", skip_all)]
    pub(crate) fn write(
        &self,
        onto: &dyn FileTree,
        stage: &dyn FileTree,
        tar: &mut dyn Write,
    ) -> Result<()> {
        let mut placer = Placer {
            layer: LayerWriter::new(onto, tar),
            reader: ContentReader::new(self.control),
            destination: &self.copy.destination,
            owner: self.copy.owner.as_deref().map(|text| owner::find(text, stage)).transpose()?,
            mode: self.mode.as_ref(),
        };
        for source in &self.sources {
            placer.place(source)?;
        }
        placer.layer.finish()
    }
}

/// Whether `WORKDIR` has a folder to make.
pub(crate) fn folder_is_missing(path: &Path, onto: &dyn FileTree) -> Result<bool> {
    if onto.is_covered_by_host(path) {
        return Ok(false);
    }
    let mut nowhere = io::sink();
    let mut layer = LayerWriter::new(onto, &mut nowhere);
    let location = layer.locate_destination(path)?;
    Ok(layer.folder_at(&location).is_none())
}

/// Writes the layer of a `WORKDIR`. The folders that it makes belong to `user`, which is `USER[:GROUP]`.
pub(crate) fn make_folder(
    path: &Path,
    user: Option<&str>,
    onto: &dyn FileTree,
    tar: &mut dyn Write,
) -> Result<()> {
    let owner = user.map(|text| owner::find(text, onto)).transpose()?;
    let mut layer = LayerWriter::new(onto, tar);
    let location = layer.locate_destination(path)?;
    layer.make_folders(location, &new_folder(owner))?;
    layer.finish()
}

/// Makes a path relative, and removes each `..` with the name before it, if there is one. No link is looked at.
fn clean(path: impl AsRef<Path>) -> PathBuf {
    let mut cleaned = PathBuf::new();
    for component in path.as_ref().components() {
        match component {
            Component::Normal(name) => cleaned.push(name),
            Component::ParentDir => drop(cleaned.pop()),
            _ => {}
        }
    }
    cleaned
}
