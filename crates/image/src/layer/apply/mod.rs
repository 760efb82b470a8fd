//! Applies one layer's tar entries to its folder, in order.

mod inherit;

use std::ffi::OsStr;
use std::fs;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use pinfold_model::{Error, Result};
use rustix::fs::{FileType, Mode};
use rustix::io::Errno;

use super::folder::LayerFolder;
use super::name::{self, EntryRole};
use super::order::LowerLayers;
use super::pipe::PipeReader;
use super::whiteouts::WhiteoutLog;
use super::{LayerSummary, ROOT};
use crate::Ownership;
use crate::attributes::OwnerRecord;
use crate::budget::PullBudget;
use crate::error::{ImageError, IoContext};
use crate::secrets::SecretScanner;
use crate::tarball::{EntryKind, FileAttributes, TarEntry, TarReader};

/// A layer's size is an estimate that does not depend on the filesystem: whole blocks, plus an inode for each
/// entry.
const BLOCK_BYTES: u64 = 4096;
const INODE_BYTES: u64 = 256;
/// ext4 keeps a shorter link target in the inode.
const MIN_BLOCK_SYMLINK_BYTES: usize = 60;

struct LayerApplier<'a> {
    tar: TarReader<PipeReader>,
    root_path: PathBuf,
    /// The folder of the previous entry, kept open because the next entry is nearly always in it too.
    current: Option<LayerFolder>,
    root: LayerFolder,
    below: LowerLayers<'a>,
    /// The roots of the lower layers, once an entry has had to wait for them.
    lower: Option<Vec<PathBuf>>,
    whiteouts: WhiteoutLog,
    summary: LayerSummary,
    budget: &'a PullBudget<'a>,
    secrets: SecretScanner<'a>,
}

/// Creates `dir` and unpacks `tar` into its [`ROOT`].
pub(super) fn apply(
    tar: PipeReader,
    dir: &Path,
    below: LowerLayers,
    budget: &PullBudget,
    secrets: SecretScanner,
) -> Result<LayerSummary> {
    let root_path = dir.join(ROOT);
    fs::create_dir_all(&root_path).io_context("create", &root_path)?;
    let root =
        LayerFolder::root(&root_path, budget.settings.ownership).io_context("open", &root_path)?;
    root.set_own_attributes(&inherit::plain_folder())
        .io_context("set the owner and mode of", &root_path)?;
    let mut applier = LayerApplier {
        tar: TarReader::new(tar),
        root_path,
        current: None,
        root,
        below,
        lower: None,
        whiteouts: WhiteoutLog::create(dir)?,
        summary: LayerSummary { is_whole: true, is_plain: true, ..LayerSummary::default() },
        budget,
        secrets,
    };
    super::drain_and_verify(applier.run(), &mut applier.tar.input)?;
    applier.whiteouts.close()?;
    Ok(applier.summary)
}

impl LayerApplier<'_> {
    fn run(&mut self) -> Result<()> {
        while let Some(entry) = self.tar.next_entry()? {
            self.budget.time_left()?;
            self.charge(&entry.kind, &entry.attributes)?;
            let path = name::clean(&entry.path)?;
            self.secrets.check_entry(&path, &entry.kind, &entry.attributes)?;
            match name::role(&path)? {
                EntryRole::Regular(name) => self.create(&path, name, entry)?,
                EntryRole::Whiteout(name) => self.white_out(&path, Some(name))?,
                EntryRole::Opaque => self.white_out(&path, None)?,
                EntryRole::Ignored => {}
            }
        }
        Ok(())
    }

    /// Adds an entry's estimated size to the layer's summary and to the budget, before it is written.
    fn charge(&mut self, kind: &EntryKind, attributes: &FileAttributes) -> Result<()> {
        let data_bytes = if let EntryKind::File { size, .. } = kind { *size } else { 0 };
        let block_bytes = match kind {
            // A file's last block is padded.
            EntryKind::File { size, .. } => size.wrapping_neg() % BLOCK_BYTES,
            EntryKind::Dir => BLOCK_BYTES,
            EntryKind::Symlink(target) if target.len() >= MIN_BLOCK_SYMLINK_BYTES => BLOCK_BYTES,
            _ => 0,
        };
        let xattr_bytes: usize =
            attributes.xattrs.iter().map(|(name, value)| name.len() + value.len()).sum();
        let overhead = INODE_BYTES + block_bytes + xattr_bytes as u64;
        let bytes = data_bytes.saturating_add(overhead);
        self.budget.count_unpacked(1, bytes)?;
        self.summary.entries += 1;
        let needed = if matches!(kind, EntryKind::Dir) { Mode::RWXU } else { Mode::RUSR };
        self.summary.is_plain &= OwnerRecord::of(attributes, needed).is_none();
        self.summary.bytes = self.summary.bytes.saturating_add(bytes);
        // The data itself is counted as it is written, since holes take no space.
        self.budget.count_written(overhead)
    }

    fn create(&mut self, path: &Path, name: &OsStr, entry: TarEntry) -> Result<()> {
        let TarEntry { kind, attributes, .. } = entry;
        let folder = match &kind {
            EntryKind::Hardlink(target) => return self.hardlink(path, name, &name::clean(target)?),
            _ => self.enter(name::parent(path))?,
        };
        let made = match &kind {
            EntryKind::File { size, extents } => {
                let file = self.check(folder.make_file(name), path)?;
                self.write_contents(&file, *size, extents, path)?;
                folder.finish_file(&file, &attributes)
            }
            EntryKind::Dir => folder.make_folder(name, &attributes).map(drop),
            EntryKind::Symlink(target) => {
                folder.make_symlink(name, name::link_target(path, target)?, &attributes)
            }
            EntryKind::Fifo => folder.make_fifo(name, &attributes),
            // A device is left out, but still replaces what had its name.
            EntryKind::Device | EntryKind::Hardlink(_) => {
                self.whiteouts.add(&folder.path.join(name), self.budget)?;
                folder.make_whiteout(name)
            }
        };
        if matches!(kind, EntryKind::Symlink(_) | EntryKind::Fifo) {
            self.record_link_or_fifo(&folder.path.join(name), &attributes)?;
        }
        self.current = Some(folder);
        self.check(made, path)
    }

    /// Records the true owner and mode of an entry that can have no extended attributes, if the store needs that.
    fn record_link_or_fifo(&self, path: &Path, attributes: &FileAttributes) -> Result<()> {
        if self.budget.settings.ownership != Ownership::Caller {
            return Ok(());
        }
        OwnerRecord::store_beside(OwnerRecord::of(attributes, Mode::RUSR), &self.root_path, path)
    }

    /// Copies the entry's data into the `parts` of the file that are not holes.
    fn write_contents(
        &mut self,
        file: &fs::File,
        size: u64,
        parts: &[Range<u64>],
        path: &Path,
    ) -> Result<()> {
        let failed = |error| Error::io("write", self.root_path.join(path), error);
        let mut written = 0;
        for part in parts.iter().filter(|part| !part.is_empty()) {
            written = part.start;
            self.tar.read_data(part.end - part.start, |piece| {
                self.secrets.check_data(path, piece)?;
                self.budget.count_written(piece.len() as u64)?;
                file.write_all_at(piece, written).map_err(failed)?;
                written += piece.len() as u64;
                Ok(())
            })?;
        }
        if written < size { file.set_len(size).map_err(failed) } else { Ok(()) }
    }

    /// Hides `name` in the lower layers, or without one the whole of the marker's folder. Entries of this
    /// layer stay, whether they came before or after the marker.
    fn white_out(&mut self, marker: &Path, name: Option<&OsStr>) -> Result<()> {
        let parent = name::parent(marker);
        if name.is_none() && parent.as_os_str().is_empty() {
            self.summary.hides_lower = true;
            return Ok(());
        }
        if self.is_replaced(parent)? {
            return Ok(());
        }
        let folder = self.enter(parent)?;
        let hidden = match name {
            None => {
                self.summary.hides_lower |= folder.path.as_os_str().is_empty();
                folder.make_opaque()
            }
            Some(name) => match self.check(folder.kind_of(name), marker)? {
                None => {
                    self.whiteouts.add(&folder.path.join(name), self.budget)?;
                    folder.make_whiteout(name)
                }
                Some(FileType::Directory) => folder
                    .open(Path::new(name))
                    .and_then(|child| child.ok_or(Errno::NOENT)?.make_opaque()),
                Some(_) => Ok(()),
            },
        };
        self.current = Some(folder);
        self.check(hidden, marker)
    }

    /// Whether this layer made `path`, or a folder above it, into a file or a link. Some builders
    /// still list whiteouts for the old contents, which must not reach the link's target.
    fn is_replaced(&mut self, path: &Path) -> Result<bool> {
        if self.current.as_ref().is_some_and(|folder| folder.path == path) {
            return Ok(false);
        }
        self.current = None;
        for ancestor in path.ancestors() {
            let Some(name) = ancestor.file_name() else { break };
            if let Some(folder) = self.check(self.root.open(name::parent(ancestor)), path)? {
                let kind = self.check(folder.kind_of(name), path)?;
                return Ok(!matches!(
                    kind,
                    None | Some(FileType::Directory | FileType::CharacterDevice)
                ));
            }
        }
        Ok(false)
    }

    /// Opens the folder that `path` leads to, making it if this layer lacks it.
    fn enter(&mut self, path: &Path) -> Result<LayerFolder> {
        if let Some(folder) = self.current.take().filter(|folder| folder.path == path) {
            return Ok(folder);
        }
        match self.check(self.root.open(path), path)? {
            Some(folder) => Ok(folder),
            None => self.make_parents(path),
        }
    }

    /// Converts the error of a system call on the entry at `path`.
    fn check<T>(&self, result: rustix::io::Result<T>, path: &Path) -> Result<T> {
        result.map_err(|errno| match errno {
            Errno::NOSYS | Errno::NOTSUP => ImageError::UnsupportedFilesystem {
                folder: self.root_path.clone(),
                source: errno.into(),
            }
            .into(),
            _ => {
                let shown = path.to_string_lossy().escape_debug().to_string();
                Error::io("unpack", self.root_path.join(shown), errno)
            }
        })
    }
}
