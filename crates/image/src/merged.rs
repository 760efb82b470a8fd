//! A build's root filesystem as a sandbox would see it, with true owners, modes and capabilities.

use std::collections::{BTreeSet, HashMap};
use std::ffi::OsString;
use std::fs::{self, File, Metadata};
use std::path::{Path, PathBuf};

use parking_lot::Mutex;
use pinfold_model::Result;

use crate::attributes::Owners;
use crate::error::IoContext;
use crate::stack::{MergedEntry, TopmostEntry, open_unpacked};
use crate::tarball::FileAttributes;
use crate::{ImageStore, LayerStack, Rootfs};

/// A folder is listed once this many names have been looked for in it in vain.
const MISSES_BEFORE_LISTING: u32 = 32;

/// Shows only the layers, so a root filesystem that lies over the host has none of the host's files here.
pub struct MergedView {
    stack: LayerStack,
    /// For each layer.
    owners: Vec<Owners>,
    /// Folders that have been listed in their parents but not yet themselves. A walk finds each one's layers here,
    /// and need not look it up again from the root.
    unlisted: Mutex<HashMap<PathBuf, MergedEntry>>,
    /// By real path. A copy looks for each of its files in its destination, and a miss costs a lookup in every layer.
    searched: Mutex<HashMap<PathBuf, SearchedFolder>>,
    /// Keeps the layers from being removed.
    files: Rootfs,
}

#[derive(Default)]
struct SearchedFolder {
    misses: u32,
    /// Every name that a layer has there, once the folder has been listed.
    names: Option<BTreeSet<OsString>>,
}

pub struct MergedFile {
    /// Relative to the root, with no links in it.
    pub path: PathBuf,
    /// The index of the layer that supplies it.
    pub layer: usize,
    /// As the store holds it. Its owner and mode may differ from the true ones in `attributes`.
    pub metadata: Metadata,
    pub attributes: FileAttributes,
    pub link_target: Option<PathBuf>,
}

impl MergedView {
    pub fn new(store: &ImageStore, files: &Rootfs) -> Self {
        let ownership = store.settings.ownership;
        let layers = files.layer_refs.iter();
        Self {
            stack: LayerStack::new(&files.layers),
            owners: layers.map(|layer| Owners { ownership, default: layer.owner }).collect(),
            unlisted: Mutex::default(),
            searched: Mutex::default(),
            files: files.clone(),
        }
    }

    /// Follows links without leaving the image. Returns the real path, relative to the root, and what is there.
    /// Without any layer, not even the root is.
    pub fn resolve(
        &self,
        path: &Path,
        follows_last: bool,
    ) -> Result<(PathBuf, Option<MergedFile>)> {
        let path = path.strip_prefix("/").unwrap_or(path);
        if self.is_known_to_lack(path) {
            return Ok((path.components().collect(), None));
        }
        let (absolute, found) = self.stack.locate(path, follows_last)?;
        let path: PathBuf = absolute.iter().skip(1).collect();
        let file = found.map(|top| self.describe(path.clone(), &top)).transpose()?;
        if let (None, Some(folder)) = (&file, path.parent()) {
            self.count_miss(folder)?;
        }
        Ok((path, file))
    }

    fn is_known_to_lack(&self, path: &Path) -> bool {
        let Some((folder, name)) = path.parent().zip(path.file_name()) else { return false };
        let searched = self.searched.lock();
        let names = searched.get(folder).and_then(|folder| folder.names.as_ref());
        names.is_some_and(|names| !names.contains(name))
    }

    fn count_miss(&self, path: &Path) -> Result<()> {
        let mut searched = self.searched.lock();
        let folder = searched.entry(path.to_owned()).or_default();
        folder.misses += 1;
        if folder.misses == MISSES_BEFORE_LISTING {
            folder.names =
                Some(self.stack.holders(&self.stack.exactly(path)?)?.into_keys().collect());
        }
        Ok(())
    }

    /// The entries of the folder at a path that this view gave, sorted by name.
    pub fn children(&self, folder: &Path) -> Result<Vec<MergedFile>> {
        let known = self.unlisted.lock().remove(folder);
        let merged = known.map_or_else(|| self.stack.exactly(folder), Ok)?;
        let mut children = Vec::new();
        for (name, mut entry) in self.stack.children(&merged)? {
            let Some(top) = entry.top.take() else { continue };
            let child = self.describe(folder.join(name), &top)?;
            if top.metadata.is_dir() {
                self.unlisted.lock().insert(child.path.clone(), entry);
            }
            children.push(child);
        }
        Ok(children)
    }

    /// Opens a regular file, by the `layer` and `path` that this view gave for it.
    pub fn open(&self, layer: usize, path: &Path) -> Result<File> {
        open_unpacked(&self.files.layers[layer].join(path))
    }

    fn describe(&self, path: PathBuf, top: &TopmostEntry) -> Result<MergedFile> {
        let read_link = || fs::read_link(&top.host_path).io_context("read", &top.host_path);
        Ok(MergedFile {
            path,
            layer: top.layer,
            metadata: top.metadata.clone(),
            attributes: self.stack.attributes(top, self.owners[top.layer])?,
            link_target: top.metadata.is_symlink().then(read_link).transpose()?,
        })
    }
}
