//! The entries whose meaning depends on the layers below: implicit parents and hardlinks.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::{fs, io};

use pinfold_model::Result;
use rustix::fs::FileType;
use rustix::io::Errno;

use super::LayerApplier;
use crate::attributes::{OwnerRecord, Owners};
use crate::error::IoContext;
use crate::layer::folder::LayerFolder;
use crate::layer::name::{self, invalid_entry};
use crate::stack::TopmostEntry;
use crate::tarball::{EntryKind, FileAttributes};
use crate::{LayerStack, Ownership};

pub(super) fn plain_folder() -> FileAttributes {
    FileAttributes { mode: 0o755, ..FileAttributes::default() }
}

impl LayerApplier<'_> {
    /// Returns the lower layers with this one on top, and this one's index. It waits until the lower layers
    /// are unpacked, and spills this layer's stream meanwhile so that its download can finish.
    fn merged_view(&mut self) -> Result<(LayerStack, usize)> {
        if self.lower.is_none() && !self.summary.hides_lower {
            if !self.below.is_ready() {
                self.tar.input.spill(name::parent(&self.root_path), self.budget)?;
            }
            self.lower = Some(self.below.wait()?);
        }
        let mut roots =
            self.lower.clone().filter(|_| !self.summary.hides_lower).unwrap_or_default();
        let this_layer = roots.len();
        roots.push(self.root_path.clone());
        Ok((LayerStack::new(&roots), this_layer))
    }

    /// Follows `path` through the links of the merged view, and creates the folders that this layer lacks.
    /// Each gets the attributes of the lower folder that it covers.
    pub(super) fn make_parents(&mut self, path: &Path) -> Result<LayerFolder> {
        let (view, this_layer) = self.merged_view()?;
        let real = relative(view.resolve(path)?.path)?;
        let mut folder = self.open_in_layer(Path::new(""))?;
        for name in &real {
            if let Some(existing) = self.check(folder.open(Path::new(name)), path)? {
                folder = existing;
                continue;
            }
            let (_, covered) = view.locate(&folder.path.join(name), false)?;
            let attributes = match covered {
                Some(found) if found.layer == this_layer => {
                    return Err(invalid_entry(path, "is used as a folder, but is a file"));
                }
                Some(found) if found.metadata.is_dir() => view.attributes(&found, self.owners())?,
                _ => plain_folder(),
            };
            self.charge(&EntryKind::Dir, &attributes)?;
            folder = self.check(folder.make_folder(name, &attributes), path)?;
        }
        Ok(folder)
    }

    pub(super) fn hardlink(&mut self, path: &Path, name: &OsStr, target: &Path) -> Result<()> {
        self.current = None;
        let target = if self.has_file(target)? {
            target.to_owned()
        } else {
            self.find_link_target(path, target)?
        };
        let folder = self.enter(name::parent(path))?;
        let link_path = folder.path.join(name);
        if link_path == target {
            return Ok(());
        }
        if target.starts_with(&link_path) {
            return Err(invalid_entry(path, "is a hardlink that replaces its own target"));
        }
        let from = self.open_in_layer(name::parent(&target))?;
        let original = target.file_name().unwrap_or_default();
        self.check(folder.make_hardlink(name, &from, original), path)?;
        // The record of a link or a FIFO goes by its path, so each of its names needs one.
        if self.budget.settings.ownership == Ownership::Caller {
            let record = OwnerRecord::read_beside(&self.root_path, &target)?;
            OwnerRecord::store_beside(record, &self.root_path, &link_path)?;
        }
        Ok(())
    }

    /// Whether this layer itself has something at `path` that a hardlink can point to.
    fn has_file(&self, path: &Path) -> Result<bool> {
        let folder = self.check(self.root.open(name::parent(path)), path)?;
        let (Some(folder), Some(name)) = (folder, path.file_name()) else { return Ok(false) };
        let kind = self.check(folder.kind_of(name), path)?;
        Ok(matches!(kind, Some(FileType::RegularFile | FileType::Symlink | FileType::Fifo)))
    }

    /// Finds a hardlink's target in the merged view, and brings it into this layer. Linking to
    /// the lower inode itself would change a layer that other images share.
    fn find_link_target(&mut self, link: &Path, target: &Path) -> Result<PathBuf> {
        let (view, this_layer) = self.merged_view()?;
        let (real, found) = view.locate(target, false)?;
        let Some(found) = found.filter(|found| !found.metadata.is_dir()) else {
            return Err(invalid_entry(
                link,
                "is a hardlink to something that is not a file of the image",
            ));
        };
        let real = relative(real)?;
        if found.layer != this_layer {
            self.copy_up(&real, &found, &view.attributes(&found, self.owners())?)?;
        }
        Ok(real)
    }

    /// Copies a lower layer's file, symbolic link or FIFO to the same path in this layer.
    fn copy_up(
        &mut self,
        path: &Path,
        found: &TopmostEntry,
        attributes: &FileAttributes,
    ) -> Result<()> {
        let folder = self.enter(name::parent(path))?;
        let name = path.file_name().unwrap_or_default();
        let size = found.metadata.len();
        let original = found.metadata.is_file().then(|| found.open()).transpose()?;
        if original.is_none() {
            self.record_link_or_fifo(path, attributes)?;
        }
        self.charge(&EntryKind::File { size, extents: Vec::new() }, attributes)?;
        let copied = if found.metadata.is_symlink() {
            let target = fs::read_link(&found.host_path).io_context("read", &found.host_path)?;
            folder.make_symlink(name, target.as_os_str(), attributes)
        } else if let Some(mut from) = original {
            self.budget.count_written(size)?;
            let mut to = self.check(folder.make_file(name), path)?;
            io::copy(&mut from, &mut to).io_context("copy", &found.host_path)?;
            folder.finish_file(&to, attributes)
        } else {
            folder.make_fifo(name, attributes)
        };
        self.check(copied, path)
    }

    fn open_in_layer(&self, path: &Path) -> Result<LayerFolder> {
        self.check(self.root.open(path).and_then(|folder| folder.ok_or(Errno::NOENT)), path)
    }

    fn owners(&self) -> Owners {
        Owners { ownership: self.budget.settings.ownership, default: (0, 0) }
    }
}

/// Makes a resolved path relative to the layer's root. Its length is checked again, since links can lead to a
/// longer path than any entry may name.
fn relative(resolved: PathBuf) -> Result<PathBuf> {
    let path: PathBuf = resolved.iter().skip(1).collect();
    name::check_length(&path)?;
    Ok(path)
}
