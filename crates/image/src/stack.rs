//! The merged view that overlayfs would show, computed without mounting.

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

use crate::fault::{At, invalid, quoted};

/// Set to `y` on a folder that hides the folders of the same name below it.
pub(crate) const OPAQUE: &str = "user.overlay.opaque";
/// The kernel's own limit.
const MAX_LINKS: usize = 40;
/// Each is tried in every layer. No path that the kernel takes has half as many.
const MAX_STEPS: usize = 4096;

#[derive(Debug, Clone)]
pub struct LayerStack {
    layers: Vec<PathBuf>,
}

#[derive(Debug)]
pub struct Resolved {
    /// Absolute inside the image, with no links in it.
    pub path: PathBuf,
    /// Of the topmost copy. `None` if the path is missing.
    pub metadata: Option<Metadata>,
}

/// What one name is in the merged view.
#[derive(Default)]
struct Node {
    top: Option<Found>,
    /// The layers that contribute to a folder, topmost first. Empty for anything else.
    merged: Vec<usize>,
}

/// The topmost copy of an entry.
pub(crate) struct Found {
    pub(crate) layer: usize,
    pub(crate) host_path: PathBuf,
    pub(crate) metadata: Metadata,
}

impl LayerStack {
    /// `layers` are lowest first, and may be none.
    pub fn new(layers: &[PathBuf]) -> Self {
        Self { layers: layers.to_vec() }
    }

    /// Follows every link, the last included, without leaving the image. The tail may be missing.
    pub fn resolve(&self, path: &Path) -> Result<Resolved> {
        let (path, found) = self.locate(path, true)?;
        Ok(Resolved { path, metadata: found.map(|found| found.metadata) })
    }

    /// Reads a regular file. Anything else, or a file over `max_bytes`, is an error.
    pub fn read(&self, path: &Path, max_bytes: u64) -> Result<Option<Vec<u8>>> {
        let Some(found) = self.locate(path, true)?.1 else { return Ok(None) };
        let name = quoted(path.as_os_str().as_bytes());
        if !found.metadata.is_file() {
            return Err(invalid(format!("{name} is not a regular file")));
        }
        if found.metadata.len() > max_bytes {
            return Err(invalid(format!("{name} is larger than {}", format_size(max_bytes))));
        }
        let mut content = Vec::with_capacity(found.metadata.len() as usize);
        found.open()?.take(max_bytes).read_to_end(&mut content).at("read", &found.host_path)?;
        Ok(Some(content))
    }

    pub(crate) fn locate(&self, path: &Path, follow: bool) -> Result<(PathBuf, Option<Found>)> {
        let root = Node { top: None, merged: (0..self.layers.len()).rev().collect() };
        let mut trail: Vec<Node> = Vec::new();
        let mut at = PathBuf::new();
        let mut pending: Vec<OsString> = steps(path).collect();
        let (mut links, mut taken) = (0, 0);
        while let Some(step) = pending.pop() {
            taken += 1;
            if taken > MAX_STEPS {
                return Err(invalid(format!(
                    "{} is too long",
                    quoted(path.as_os_str().as_bytes())
                )));
            }
            if step == ".." {
                at.pop();
                trail.pop();
                continue;
            }
            at.push(step);
            let node = self.look_up(&trail.last().unwrap_or(&root).merged, &at)?;
            match &node.top {
                Some(link) if link.metadata.is_symlink() && (follow || !pending.is_empty()) => {
                    links += 1;
                    if links > MAX_LINKS {
                        let name = quoted(path.as_os_str().as_bytes());
                        return Err(invalid(format!("{name} leads through too many links")));
                    }
                    let target = fs::read_link(&link.host_path).at("read", &link.host_path)?;
                    at.pop();
                    if target.is_absolute() {
                        at.clear();
                        trail.clear();
                    }
                    pending.extend(steps(&target));
                }
                _ => trail.push(node),
            }
        }
        let node = match trail.pop() {
            Some(node) => node,
            None => self.look_up(&root.merged[..root.merged.len().min(1)], &at)?,
        };
        Ok((Path::new("/").join(at), node.top))
    }

    /// The parent of `path` is a real folder in each of `layers`, so the host follows no link.
    fn look_up(&self, layers: &[usize], path: &Path) -> Result<Node> {
        let mut node = Node::default();
        for &layer in layers {
            let host_path = self.layers[layer].join(path);
            let metadata = match fs::symlink_metadata(&host_path) {
                Ok(metadata) => metadata,
                Err(error) if error.kind() == ErrorKind::NotFound => continue,
                Err(error) => return Err(Error::io("inspect", host_path, error)),
            };
            if metadata.file_type().is_char_device() && metadata.rdev() == 0 {
                break;
            }
            let is_dir = metadata.is_dir();
            let last = !is_dir || Some(&layer) == layers.last() || is_opaque(&host_path)?;
            node.merged.extend(is_dir.then_some(layer));
            node.top.get_or_insert(Found { layer, host_path, metadata });
            if last {
                break;
            }
        }
        Ok(node)
    }
}

impl Found {
    pub(crate) fn open(&self) -> Result<File> {
        let flags = OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
        let path = &self.host_path;
        rustix::fs::open(path, flags, Mode::empty()).map(File::from).at("open", path)
    }
}

/// Last step first.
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
