//! Applies one layer's tar entries to its folder, in order.

mod inherit;

use std::ffi::OsStr;
use std::fs;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use pinfold_model::{Error, Result, code};
use rustix::fs::FileType;
use rustix::io::Errno;

use super::folder::Folder;
use super::name::{self, Role};
use super::order::Below;
use super::pipe::Outlet;
use super::whiteouts::Notes;
use super::{ROOT, Summary};
use crate::budget::Budget;
use crate::fault::At;
use crate::tarball::{Attributes, Entry, Kind, Tarball};

/// Sizes are estimates that do not depend on the filesystem: whole blocks, plus an inode.
const BLOCK_BYTES: u64 = 4096;
const INODE_BYTES: u64 = 256;

struct Applier<'a> {
    tar: Tarball<Outlet>,
    root_path: PathBuf,
    /// The folder of the last entry, which is nearly always that of the next.
    current: Option<Folder>,
    root: Folder,
    below: Below<'a>,
    /// The roots below, once they have been waited for.
    lower: Option<Vec<PathBuf>>,
    whiteouts: Notes,
    summary: Summary,
    budget: &'a Budget<'a>,
}

/// Creates `dir` and unpacks `tar` into its [`ROOT`].
pub(super) fn apply(tar: Outlet, dir: &Path, below: Below, budget: &Budget) -> Result<Summary> {
    let root_path = dir.join(ROOT);
    fs::create_dir_all(&root_path).at("create", &root_path)?;
    let root = Folder::root(&root_path, budget.settings.ownership).at("open", &root_path)?;
    root.describe_self(&inherit::plain_folder()).at("set the owner and mode of", &root_path)?;
    let mut applier = Applier {
        tar: Tarball::new(tar),
        root_path,
        current: None,
        root,
        below,
        lower: None,
        whiteouts: Notes::create(dir)?,
        summary: Summary::default(),
        budget,
    };
    super::finish(applier.run(), &mut applier.tar.input)?;
    applier.whiteouts.close()?;
    Ok(applier.summary)
}

impl Applier<'_> {
    fn run(&mut self) -> Result<()> {
        while let Some(entry) = self.tar.next_entry()? {
            self.budget.time_left()?;
            self.charge(&entry.kind, &entry.attributes)?;
            let path = name::clean(&entry.path)?;
            match name::role(&path)? {
                Role::Entry(name) => self.create(&path, name, entry)?,
                Role::Whiteout(name) => self.white_out(&path, Some(name))?,
                Role::Opaque => self.white_out(&path, None)?,
                Role::Ignored => {}
            }
        }
        Ok(())
    }

    fn charge(&mut self, kind: &Kind, attributes: &Attributes) -> Result<()> {
        let xattrs = attributes.xattrs.iter().map(|(name, value)| name.len() + value.len());
        let (data, other) = match kind {
            Kind::File { size, .. } => (*size, 0),
            Kind::Dir => (0, BLOCK_BYTES),
            // A short target is kept in the inode.
            Kind::Symlink(target) if target.len() >= 60 => (0, BLOCK_BYTES),
            _ => (0, 0),
        };
        let padding = data.wrapping_neg() % BLOCK_BYTES;
        let overhead = INODE_BYTES + padding + other + xattrs.sum::<usize>() as u64;
        let bytes = data.saturating_add(overhead);
        self.budget.admit(1, bytes)?;
        self.summary.entries += 1;
        self.summary.bytes = self.summary.bytes.saturating_add(bytes);
        self.budget.write(overhead)
    }

    fn create(&mut self, path: &Path, name: &OsStr, entry: Entry) -> Result<()> {
        let Entry { kind, attributes, .. } = entry;
        let folder = match &kind {
            Kind::Hardlink(target) => return self.hardlink(path, name, &name::clean(target)?),
            _ => self.enter(name::parent(path))?,
        };
        let made = match &kind {
            Kind::File { size, extents } => {
                let file = self.check(folder.make_file(name), path)?;
                self.write(&file, *size, extents, path)?;
                folder.finish_file(&file, &attributes)
            }
            Kind::Dir => folder.make_folder(name, &attributes).map(drop),
            Kind::Symlink(target) => {
                folder.make_symlink(name, name::link_target(path, target)?, &attributes)
            }
            Kind::Fifo => folder.make_fifo(name, &attributes),
            // A device is left out, but still replaces what had its name.
            Kind::Device | Kind::Hardlink(_) => {
                self.whiteouts.add(&folder.path.join(name), self.budget)?;
                folder.make_whiteout(name)
            }
        };
        self.current = Some(folder);
        self.check(made, path)
    }

    fn write(&mut self, file: &fs::File, size: u64, parts: &[Range<u64>], at: &Path) -> Result<()> {
        let failed = |error| Error::io("write", self.root_path.join(at), error);
        let mut written = 0;
        for part in parts.iter().filter(|part| !part.is_empty()) {
            written = part.start;
            self.tar.read_data(part.end - part.start, |piece| {
                self.budget.write(piece.len() as u64)?;
                file.write_all_at(piece, written).map_err(failed)?;
                written += piece.len() as u64;
                Ok(())
            })?;
        }
        if written < size { file.set_len(size).map_err(failed) } else { Ok(()) }
    }

    /// Hides `name`, or else the whole of the marker's folder, in the layers below. What this
    /// layer has there stays, whichever came first.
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
                    .and_then(|own| own.ok_or(Errno::NOENT)?.make_opaque()),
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
    fn enter(&mut self, path: &Path) -> Result<Folder> {
        if let Some(folder) = self.current.take().filter(|folder| folder.path == path) {
            return Ok(folder);
        }
        match self.check(self.root.open(path), path)? {
            Some(folder) => Ok(folder),
            None => self.make_parents(path),
        }
    }

    fn check<T>(&self, result: rustix::io::Result<T>, path: &Path) -> Result<T> {
        result.map_err(|errno| match errno {
            Errno::NOSYS | Errno::NOTSUP => Error::new(
                code::UNSUPPORTED,
                format!("cannot unpack a layer in {}: {errno}", self.root_path.display()),
                "use Linux 5.11 or later, and keep PINFOLD_HOME on a filesystem with extended \
                 attributes, such as ext4, XFS or Btrfs",
            ),
            _ => {
                let shown = path.to_string_lossy().escape_debug().to_string();
                Error::io("unpack", self.root_path.join(shown), errno)
            }
        })
    }
}
