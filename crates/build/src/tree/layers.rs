//! The files of a stage or an image, read from the store with no mount.

use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use pinfold_image::{ImageStore, MergedFile, MergedView, Rootfs};
use pinfold_local::{FOLDERS_OVER_HOST, paths_of_host};
use pinfold_model::Result;

use super::{Entry, EntryKind, FileContents, FileTree};

/// The id that stands in for one that Linux cannot hold.
const NOBODY: u32 = 65_534;

/// Entries have their true owners, modes and capabilities, with or without root. A root filesystem that lies over the
/// host shows its own layers and the folders that a `RUN` would be given, but none of the host's files.
pub(crate) struct LayerTree {
    view: MergedView,
    /// The absolute paths that the host supplies, if the layers lie over it.
    host_paths: Option<Vec<PathBuf>>,
}

impl LayerTree {
    pub(crate) fn new(store: &ImageStore, files: &Rootfs) -> Self {
        Self {
            view: MergedView::new(store, files),
            host_paths: files.over_host.then(paths_of_host),
        }
    }

    /// A folder that is there although no layer has it. Even a tree with no layers has a top folder.
    fn implied_folder(&self, path: PathBuf) -> Option<Entry> {
        if path.as_os_str().is_empty() {
            return Some(Entry::top());
        }
        self.host_paths.as_ref()?;
        let absolute = Path::new("/").join(&path);
        let (_, mode) =
            FOLDERS_OVER_HOST.into_iter().find(|(known, _)| absolute == Path::new(known))?;
        Some(Entry { path, mode, ..Entry::top() })
    }
}

impl FileTree for LayerTree {
    fn resolve(&self, path: &Path, follows_last: bool) -> Result<Option<Entry>> {
        let (real_path, file) = self.view.resolve(path, follows_last)?;
        Ok(file.and_then(entry).or_else(|| self.implied_folder(real_path)))
    }

    fn is_covered_by_host(&self, path: &Path) -> bool {
        let covers = |shared: &PathBuf| Path::new("/").join(path).starts_with(shared);
        self.host_paths.iter().flatten().any(covers)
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
