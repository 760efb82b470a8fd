//! The files of a stage or an image, read from the store with no mount.

use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::Path;

use pinfold_image::{ImageStore, MergedFile, MergedView, Rootfs};
use pinfold_model::Result;

use super::{Entry, EntryKind, FileContents, FileTree};

/// The id that stands in for one that Linux cannot hold.
const NOBODY: u32 = 65_534;

/// Entries have their true owners, modes and capabilities, with or without root. A root filesystem that lies over the
/// host shows only its own layers.
pub(crate) struct LayerTree {
    view: MergedView,
}

impl LayerTree {
    pub(crate) fn new(store: &ImageStore, files: &Rootfs) -> Self {
        Self { view: MergedView::new(store, files) }
    }
}

impl FileTree for LayerTree {
    fn resolve(&self, path: &Path, follows_last: bool) -> Result<Option<Entry>> {
        let (real_path, file) = self.view.resolve(path, follows_last)?;
        // Even a tree with no layers has a top folder.
        Ok(file.and_then(entry).or_else(|| real_path.as_os_str().is_empty().then(Entry::top)))
    }

    fn children(&self, folder: &Entry) -> Result<Vec<Entry>> {
        Ok(self.view.children(&folder.path)?.into_iter().filter_map(entry).collect())
    }

    fn open(&self, file: &Entry) -> Result<FileContents> {
        let size = file.file_size()?;
        Ok(FileContents::new(self.view.open(file.location, &file.path)?, size))
    }
}

/// Gives `None` for a device or a socket.
fn entry(
    MergedFile { path, layer, metadata, attributes, link_target }: MergedFile,
) -> Option<Entry> {
    let kind = match link_target {
        Some(target) => EntryKind::Link(target),
        None if metadata.is_file() => EntryKind::File { size: metadata.len() },
        None if metadata.is_dir() => EntryKind::Folder,
        None if metadata.file_type().is_fifo() => EntryKind::Fifo,
        None => return None,
    };
    let id = |id: u64| id.try_into().unwrap_or(NOBODY);
    let is_hard_link = metadata.is_file() && metadata.nlink() > 1;
    Some(Entry {
        path,
        kind,
        mode: attributes.mode,
        owner: (id(attributes.uid), id(attributes.gid)),
        mtime: attributes.mtime,
        xattrs: attributes.image_xattrs(),
        hard_link: is_hard_link.then(|| (metadata.dev(), metadata.ino())),
        location: layer,
    })
}
