//! The entries whose meaning depends on the layers below: implicit parents and hardlinks.

use std::ffi::OsStr;
use std::fs::{self, File, Metadata};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use pinfold_model::Result;
use rustix::fs::{FileType, Timespec};
use rustix::io::Errno;

use super::Applier;
use crate::fault::At;
use crate::layer::folder::Folder;
use crate::layer::name::{self, refuse};
use crate::stack::Found;
use crate::tarball::{Attributes, Kind};
use crate::{LayerStack, Ownership};

/// The most that Linux allows for a list of attribute names, and for one value.
const MAX_XATTR_BYTES: usize = 64 << 10;

pub(super) fn plain_folder() -> Attributes {
    Attributes { mode: 0o755, ..Attributes::default() }
}

impl Applier<'_> {
    /// The layers below with this one on top, and this one's index. It may have to wait.
    fn merged_view(&mut self) -> Result<(LayerStack, usize)> {
        if self.lower.is_none() && !self.summary.hides_lower {
            if !self.below.is_ready() {
                self.tar.input.spill(name::parent(&self.root_path), self.budget)?;
            }
            self.lower = Some(self.below.wait()?);
        }
        let mut roots =
            self.lower.clone().filter(|_| !self.summary.hides_lower).unwrap_or_default();
        let own = roots.len();
        roots.push(self.root_path.clone());
        Ok((LayerStack::new(&roots), own))
    }

    /// Follows `path` through the links of the merged view, then makes the folders that this
    /// layer lacks, each like the one it covers.
    pub(super) fn make_parents(&mut self, path: &Path) -> Result<Folder> {
        let (view, own) = self.merged_view()?;
        let real = relative(view.resolve(path)?.path)?;
        let mut folder = self.open_own(Path::new(""))?;
        for name in &real {
            if let Some(existing) = self.check(folder.open(Path::new(name)), path)? {
                folder = existing;
                continue;
            }
            let attributes = match view.locate(&folder.path.join(name), false)?.1 {
                Some(found) if found.layer == own => {
                    return Err(refuse(path, "is used as a folder, but is a file"));
                }
                Some(found) if found.metadata.is_dir() => self.attributes_of(&found.metadata),
                _ => plain_folder(),
            };
            self.charge(&Kind::Dir, &attributes)?;
            folder = self.check(folder.make_folder(name, &attributes), path)?;
        }
        Ok(folder)
    }

    pub(super) fn hardlink(&mut self, path: &Path, name: &OsStr, target: &Path) -> Result<()> {
        self.current = None;
        let target =
            if self.has_file(target)? { target.to_owned() } else { self.find(path, target)? };
        let folder = self.enter(name::parent(path))?;
        let own_path = folder.path.join(name);
        if own_path == target {
            return Ok(());
        }
        if target.starts_with(&own_path) {
            return Err(refuse(path, "is a hardlink that replaces its own target"));
        }
        let from = self.open_own(name::parent(&target))?;
        self.check(folder.make_hardlink(name, &from, target.file_name().unwrap_or_default()), path)
    }

    fn has_file(&self, path: &Path) -> Result<bool> {
        let folder = self.check(self.root.open(name::parent(path)), path)?;
        let (Some(folder), Some(name)) = (folder, path.file_name()) else { return Ok(false) };
        let kind = self.check(folder.kind_of(name), path)?;
        Ok(matches!(kind, Some(FileType::RegularFile | FileType::Symlink | FileType::Fifo)))
    }

    /// Finds a hardlink's target in the merged view, and brings it into this layer. Linking to
    /// the lower inode itself would change a layer that other images share.
    fn find(&mut self, link: &Path, target: &Path) -> Result<PathBuf> {
        let (view, own) = self.merged_view()?;
        let (real, found) = view.locate(target, false)?;
        let Some(found) = found.filter(|found| !found.metadata.is_dir()) else {
            return Err(refuse(link, "is a hardlink to something that is not a file of the image"));
        };
        let real = relative(real)?;
        if found.layer != own {
            self.copy_up(&real, &found)?;
        }
        Ok(real)
    }

    fn copy_up(&mut self, path: &Path, found: &Found) -> Result<()> {
        let folder = self.enter(name::parent(path))?;
        let name = path.file_name().unwrap_or_default();
        let mut attributes = self.attributes_of(&found.metadata);
        let size = found.metadata.len();
        let original = found.metadata.is_file().then(|| found.open()).transpose()?;
        attributes.xattrs = original.iter().flat_map(xattrs_of).flatten().collect();
        self.charge(&Kind::File { size, extents: Vec::new() }, &attributes)?;
        let copied = if found.metadata.is_symlink() {
            let target = fs::read_link(&found.host_path).at("read", &found.host_path)?;
            folder.make_symlink(name, target.as_os_str(), &attributes)
        } else if let Some(mut from) = original {
            self.budget.write(size)?;
            let mut to = self.check(folder.make_file(name), path)?;
            io::copy(&mut from, &mut to).at("copy", &found.host_path)?;
            folder.finish_file(&to, &attributes)
        } else {
            folder.make_fifo(name, &attributes)
        };
        self.check(copied, path)
    }

    fn open_own(&self, path: &Path) -> Result<Folder> {
        self.check(self.root.open(path).and_then(|folder| folder.ok_or(Errno::NOENT)), path)
    }

    /// The attributes that an unpacked entry had in its tar stream.
    fn attributes_of(&self, metadata: &Metadata) -> Attributes {
        let base = match self.budget.settings.ownership {
            Ownership::Shifted { base } => base,
            Ownership::Caller => 0,
        };
        Attributes {
            mode: metadata.mode(),
            uid: metadata.uid().wrapping_sub(base).into(),
            gid: metadata.gid().wrapping_sub(base).into(),
            mtime: Timespec { tv_sec: metadata.mtime(), tv_nsec: metadata.mtime_nsec() as _ },
            xattrs: Vec::new(),
        }
    }
}

/// Links can lead to a longer path than any entry may name.
fn relative(resolved: PathBuf) -> Result<PathBuf> {
    let path: PathBuf = resolved.iter().skip(1).collect();
    name::check_length(&path)?;
    Ok(path)
}

fn xattrs_of(file: &File) -> rustix::io::Result<Vec<(Vec<u8>, Vec<u8>)>> {
    let (mut names, mut value) = (vec![0; MAX_XATTR_BYTES], vec![0; MAX_XATTR_BYTES]);
    let length = rustix::fs::flistxattr(file, &mut names[..])?;
    names[..length]
        .split(|&byte| byte == 0)
        .filter(|name| !name.is_empty())
        .map(|name| {
            let length = rustix::fs::fgetxattr(file, name, &mut value[..])?;
            Ok((name.to_vec(), value[..length].to_vec()))
        })
        .collect()
}
