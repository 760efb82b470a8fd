//! The merged view that overlayfs would show, computed without mounting.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::fs::{self, File, Metadata};
use std::io::{ErrorKind, Read};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Component, Path, PathBuf};

use pinfold_model::units::format_size;
use pinfold_model::{Error, Result};
use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;

use crate::OwnerSwap;
use crate::attributes::{OPAQUE, OverlayMarks, OwnerRecord, Owners, RECORD, Xattrs};
use crate::error::{IoContext, malformed, quoted};
use crate::tarball::FileAttributes;

/// The kernel's own limit on the symbolic links in one lookup.
const MAX_LINKS: usize = 40;
/// The most path components in one lookup, each of which is tried in every layer. No path that the kernel
/// accepts has half as many.
const MAX_STEPS: usize = 4096;

/// Unpacked layers, in which paths can be looked up as if they were mounted.
#[derive(Debug, Clone)]
pub struct LayerStack {
    layers: Vec<PathBuf>,
}

#[derive(Debug)]
pub struct ResolvedPath {
    /// The absolute path inside the image, with no links in it.
    pub path: PathBuf,
    /// The metadata of the topmost copy, or `None` if the path does not exist.
    pub metadata: Option<Metadata>,
    host_path: Option<PathBuf>,
}

impl ResolvedPath {
    /// The true mode and owner of a file or folder in an ordinary user's store. `None` means that it is root's, and has
    /// the mode in `metadata`.
    pub fn recorded_mode_and_owner(&self) -> Option<(u32, (u32, u32))> {
        let mut text = [0; 256];
        let length = rustix::fs::lgetxattr(self.host_path.as_ref()?, RECORD, &mut text).ok()?;
        OwnerRecord::parse(&text[..length]).map(OwnerRecord::mode_and_owner)
    }

    /// Where it leads, if it is a symbolic link.
    pub fn link_target(&self) -> Result<Option<PathBuf>> {
        let is_link = self.metadata.as_ref().is_some_and(Metadata::is_symlink);
        let link = self.host_path.as_ref().filter(|_| is_link);
        link.map(|link| fs::read_link(link).io_context("read", link)).transpose()
    }

    /// The owner that it appears to have under `swaps`, given its stored one.
    pub fn shown_owner(&self, swaps: &[OwnerSwap], stored: (u32, u32)) -> (u32, u32) {
        self.host_path.as_ref().map_or(stored, |path| OwnerSwap::shown_owner(swaps, path, stored))
    }
}

/// What one name is in the merged view.
#[derive(Default)]
pub(crate) struct MergedEntry {
    /// Relative to the root.
    path: PathBuf,
    pub(crate) top: Option<TopmostEntry>,
    /// The layers that contribute to a folder, topmost first. Empty for anything else.
    merged: Vec<usize>,
}

/// The topmost copy of an entry.
pub(crate) struct TopmostEntry {
    pub(crate) layer: usize,
    pub(crate) host_path: PathBuf,
    pub(crate) metadata: Metadata,
}

impl LayerStack {
    /// `layers` are lowest first, and may be none.
    pub fn new(layers: &[PathBuf]) -> Self {
        Self { layers: layers.to_vec() }
    }

    /// Follows every link in `path`, the last included, without leaving the image. The path need not exist.
    pub fn resolve(&self, path: &Path) -> Result<ResolvedPath> {
        let (path, found) = self.locate(path, true)?;
        let (metadata, host_path) = found.map(|found| (found.metadata, found.host_path)).unzip();
        Ok(ResolvedPath { path, metadata, host_path })
    }

    /// As [`Self::resolve`], but a link in the last component is not followed.
    pub fn resolve_parent(&self, path: &Path) -> Result<ResolvedPath> {
        let (path, found) = self.locate(path, false)?;
        let (metadata, host_path) = found.map(|found| (found.metadata, found.host_path)).unzip();
        Ok(ResolvedPath { path, metadata, host_path })
    }

    /// The layers' copies that make up the folder at `path`, lowest first. No link is followed.
    pub fn copies_of_folder(&self, path: &Path) -> Result<Vec<PathBuf>> {
        let mut layers: Vec<_> = (0..self.layers.len()).rev().collect();
        let mut current = PathBuf::new();
        for name in path.components().filter(|part| matches!(part, Component::Normal(_))) {
            current.push(name);
            layers = self.look_up(&layers, &current)?.merged;
        }
        Ok(layers.iter().rev().map(|layer| self.layers[*layer].join(&current)).collect())
    }

    /// Reads a regular file. Anything else, or a file over `max_bytes`, is an error.
    pub fn read(&self, path: &Path, max_bytes: u64) -> Result<Option<Vec<u8>>> {
        let (_, Some(found)) = self.locate(path, true)? else { return Ok(None) };
        let name = quoted(path.as_os_str().as_bytes());
        // guard: stack-reads-only-regular-files
        if !found.metadata.is_file() {
            return Err(malformed(format!("{name} is not a regular file")));
        }
        // guard: stack-read-size-limit
        if found.metadata.len() > max_bytes {
            return Err(malformed(format!("{name} is larger than {}", format_size(max_bytes))));
        }
        let mut content = Vec::with_capacity(found.metadata.len() as usize);
        found
            .open()?
            .take(max_bytes)
            .read_to_end(&mut content)
            .io_context("read", &found.host_path)?;
        Ok(Some(content))
    }

    /// Returns the real path and the topmost copy, if there is one. `follow` says whether to follow a link in
    /// the last component.
    pub(crate) fn locate(
        &self,
        path: &Path,
        follow: bool,
    ) -> Result<(PathBuf, Option<TopmostEntry>)> {
        let root = self.root();
        // `trail` has one node for each component of `current`, so that `..` can go back.
        let mut trail: Vec<MergedEntry> = Vec::new();
        let mut current = PathBuf::new();
        let mut pending: Vec<OsString> = steps(path).collect();
        let mut links = 0;
        let mut taken = 0;
        while let Some(step) = pending.pop() {
            taken += 1;
            if taken > MAX_STEPS {
                return Err(malformed(format!(
                    "{} is too long",
                    quoted(path.as_os_str().as_bytes())
                )));
            }
            if step == ".." {
                current.pop();
                trail.pop();
                continue;
            }
            current.push(step);
            let node = self.look_up(&trail.last().unwrap_or(&root).merged, &current)?;
            match &node.top {
                Some(link) if link.metadata.is_symlink() && (follow || !pending.is_empty()) => {
                    links += 1;
                    if links > MAX_LINKS {
                        let name = quoted(path.as_os_str().as_bytes());
                        return Err(malformed(format!("{name} leads through too many links")));
                    }
                    let target =
                        fs::read_link(&link.host_path).io_context("read", &link.host_path)?;
                    current.pop();
                    if target.is_absolute() {
                        current.clear();
                        trail.clear();
                    }
                    pending.extend(steps(&target));
                }
                _ => trail.push(node),
            }
        }
        let node = match trail.pop() {
            Some(node) => node,
            // The path is the root itself, which the top layer supplies.
            None => self.look_up(&root.merged[..root.merged.len().min(1)], &current)?,
        };
        Ok((Path::new("/").join(current), node.top))
    }

    /// Looks up a path from the root, without following any link.
    pub(crate) fn exactly(&self, path: &Path) -> Result<MergedEntry> {
        path.iter().try_fold(self.root(), |folder, name| self.child(&folder, name))
    }

    /// Looks up one entry of a folder. Anything but a plain name finds nothing.
    pub(crate) fn child(&self, folder: &MergedEntry, name: &OsStr) -> Result<MergedEntry> {
        if Path::new(name).file_name() != Some(name) {
            return Ok(MergedEntry::default());
        }
        self.look_up(&folder.merged, &folder.path.join(name))
    }

    /// Every name that a layer has in a folder, in order. One that is hidden has no topmost copy.
    pub(crate) fn children(&self, folder: &MergedEntry) -> Result<Vec<(OsString, MergedEntry)>> {
        // Each name is looked up only in the layers that list it, since there may be many others.
        let look_up = |(name, layers): (OsString, Vec<usize>)| {
            self.look_up(&layers, &folder.path.join(&name)).map(|entry| (name, entry))
        };
        self.holders(folder)?.into_iter().map(look_up).collect()
    }

    /// The layers that have each name in a folder, topmost first.
    pub(crate) fn holders(&self, folder: &MergedEntry) -> Result<BTreeMap<OsString, Vec<usize>>> {
        let mut holders = BTreeMap::<_, Vec<_>>::new();
        for &layer in &folder.merged {
            let path = self.layers[layer].join(&folder.path);
            for entry in fs::read_dir(&path).io_context("list", &path)? {
                let name = entry.io_context("list", &path)?.file_name();
                holders.entry(name).or_default().push(layer);
            }
        }
        Ok(holders)
    }

    /// The attributes that an entry had in its layer's tar stream.
    pub(crate) fn attributes(
        &self,
        entry: &TopmostEntry,
        owners: Owners,
    ) -> Result<FileAttributes> {
        let root = &self.layers[entry.layer];
        let path = entry.host_path.strip_prefix(root).unwrap_or(&entry.host_path);
        let xattrs = if entry.metadata.is_file() || entry.metadata.is_dir() {
            Xattrs::read(&entry.open()?, path, OverlayMarks::User)?
        } else {
            Xattrs::default()
        };
        owners.cached_attributes((root, path), &entry.metadata, xattrs)
    }

    fn root(&self) -> MergedEntry {
        MergedEntry { merged: (0..self.layers.len()).rev().collect(), ..MergedEntry::default() }
    }

    /// Looks `path` up in `layers`, topmost first. Its parent is a real folder in each of them, so the host
    /// follows no link.
    fn look_up(&self, layers: &[usize], path: &Path) -> Result<MergedEntry> {
        let mut node = MergedEntry { path: path.to_owned(), ..MergedEntry::default() };
        for &layer in layers {
            let host_path = self.layers[layer].join(path);
            let metadata = match fs::symlink_metadata(&host_path) {
                Ok(metadata) => metadata,
                Err(error) if error.kind() == ErrorKind::NotFound => continue,
                Err(error) => return Err(Error::io("inspect", host_path, error)),
            };
            // A whiteout hides the name in all lower layers.
            if metadata.file_type().is_char_device() && metadata.rdev() == 0 {
                break;
            }
            let is_dir = metadata.is_dir();
            let hides_lower = !is_dir || Some(&layer) == layers.last() || is_opaque(&host_path)?;
            // guard: only-folders-are-descended
            if is_dir {
                node.merged.push(layer);
            }
            node.top.get_or_insert(TopmostEntry { layer, host_path, metadata });
            if hides_lower {
                break;
            }
        }
        Ok(node)
    }
}

impl TopmostEntry {
    pub(crate) fn open(&self) -> Result<File> {
        open_unpacked(&self.host_path)
    }
}

/// Opens a layer's file or folder, by a path with no links in it.
pub(crate) fn open_unpacked(path: &Path) -> Result<File> {
    let flags = OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
    rustix::fs::open(path, flags, Mode::empty()).map(File::from).io_context("open", path)
}

/// The components of `path` in reverse, ready to be popped from a stack.
fn steps(path: &Path) -> impl Iterator<Item = OsString> {
    path.components()
        .rev()
        .filter(|part| matches!(part, Component::Normal(_) | Component::ParentDir))
        .map(Component::as_os_str)
        .map(OsStr::to_owned)
}

fn is_opaque(folder: &Path) -> Result<bool> {
    let mut value = [0];
    match rustix::fs::lgetxattr(folder, OPAQUE, &mut value) {
        Ok(_) => Ok(value == *b"y"),
        Err(Errno::NODATA | Errno::NOTSUP | Errno::RANGE) => Ok(false),
        Err(error) => Err(Error::io("read the attributes of", folder, error)),
    }
}
