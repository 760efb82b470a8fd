//! A volume's files by path, from outside any job. Changes are committed together, or not at all.

use std::ffi::OsStr;
use std::io::{self, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path};

use pinfold_model::{
    CommitInfo, Error, FileInfo, FileKind, MAX_VOLUME_BYTES, Result, check_path, code,
};
use rustix::fs::FileType;
use rustix::io::Errno;

use crate::Volume;
use crate::error::log_ignored;
use crate::graft::show;
use crate::mount::{OpenTree, TreeSource, WriterOptions};
use crate::node::{Body, CHUNK_BYTES, Name, Node};
use crate::sync::CommitMode;
use crate::tree::{self, ROOT, Rename, Tree, TreeError};

const MAX_LINKS_FOLLOWED: usize = 40;

pub struct VolumeEditor {
    open_tree: OpenTree,
    /// The path at and below which it may make changes, or `None` for a reader.
    scope: Option<Vec<Name>>,
    /// Why it could not claim the whole volume, as it must to write a file that has hard links.
    links_refusal: Option<Error>,
}

impl Volume {
    /// Opens the latest files, or those of an earlier commit, for reading.
    pub fn reader(&self, commit: Option<&str>) -> Result<VolumeEditor> {
        // A small cache is enough, since each chunk is read once.
        self.edit(None, commit, 4 * CHUNK_BYTES)
    }

    /// Opens the volume to change `scope` and what is below it. It fails if someone else is writing there.
    pub fn writer(&self, scope: &Path, cache_bytes: u64) -> Result<VolumeEditor> {
        let scope_names = Some(names(scope)?);
        let editor = self.edit(scope_names.clone(), None, cache_bytes)?;
        if scope_names == Some(Vec::new()) || !editor.has_hard_links(scope) {
            return Ok(editor);
        }
        // A file's other names can be anywhere, and only what is claimed gets committed.
        drop(editor);
        match self.edit(Some(Vec::new()), None, cache_bytes) {
            Ok(whole) => Ok(VolumeEditor { scope: scope_names, ..whole }),
            Err(busy) if busy.code == code::VOLUME_BUSY => {
                let editor = self.edit(scope_names, None, cache_bytes)?;
                Ok(VolumeEditor { links_refusal: Some(busy), ..editor })
            }
            Err(error) => Err(error),
        }
    }

    fn edit(
        &self,
        scope: Option<Vec<Name>>,
        commit: Option<&str>,
        cache_bytes: u64,
    ) -> Result<VolumeEditor> {
        if scope.is_some() {
            self.stores.drop_ballast();
        }
        let lease = self.lease_for("a transfer", scope.as_deref(), false)?;
        let (from, packer) = match commit {
            // The commit that is asked for may be one that a journal is about to become.
            Some(commit) => {
                log_ignored("commit the journals", self.recover_all(&lease));
                (self.find_commit(commit)?, self.packer(&lease))
            }
            None => self.open_latest(&lease)?,
        };
        let writer = scope.clone().map(|path| WriterOptions {
            author: "edit".into(),
            path,
            commit_mode: CommitMode::PathOnly,
            interval: None,
        });
        let start = TreeSource {
            lease,
            packer,
            commit: from.info(self),
            root: from.root,
            max_bytes: MAX_VOLUME_BYTES,
            cache_bytes,
        };
        Ok(VolumeEditor {
            open_tree: OpenTree::start(self, start, writer)?,
            scope,
            links_refusal: None,
        })
    }
}

/// Reading follows links that stay inside the volume. Changing follows none.
impl VolumeEditor {
    pub fn stat(&self, path: &Path, follow: bool) -> Result<FileInfo> {
        let names = names(path)?;
        self.on_tree("find", path, |tree| {
            let number = resolve(tree, &names, follow)?;
            Ok(describe(names.last().map_or(b"/", |name| name), &tree.inode(number)?.node))
        })
    }

    /// In order of name.
    pub fn list(&self, path: &Path) -> Result<Vec<FileInfo>> {
        let names = names(path)?;
        let mut list = Vec::new();
        self.on_tree("list", path, |tree| {
            let folder = resolve(tree, &names, true)?;
            tree.list(folder, 2, |_, name, _, node| {
                list.push(describe(name, node));
                true
            })
        })?;
        list.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(list)
    }

    pub fn read(
        &self,
        path: &Path,
        offset: u64,
        length: Option<u64>,
        to: &mut dyn Write,
    ) -> Result<u64> {
        let names = names(path)?;
        let length = length.unwrap_or(u64::MAX);
        let mut done = 0;
        let file = self.on_tree("read", path, |tree| resolve(tree, &names, true))?;
        loop {
            let bytes = self.on_tree("read", path, |tree| {
                tree.read(file, offset.saturating_add(done), CHUNK_BYTES.min(length - done))
            })?;
            if bytes.is_empty() {
                return Ok(done);
            }
            to.write_all(&bytes).map_err(|error| Error::io("pass on", path, error))?;
            done += bytes.len() as u64;
        }
    }

    /// Replaces the file, or with an `offset` writes into it.
    pub fn write(
        &self,
        path: &Path,
        offset: Option<u64>,
        mode: Option<u32>,
        from: &mut dyn Read,
    ) -> Result<FileInfo> {
        self.open_tree.shared.check_quota(0)?;
        if let Some(busy) = self.links_refusal.as_ref().filter(|_| self.has_hard_links(path)) {
            let cause = format!("{} has hard links, which can be anywhere", path.display());
            return Err(busy.clone().context(cause));
        }
        let file = self.at_parent("write", path, true, |tree, parent, name| {
            let old = tree.lookup(parent, name)?;
            let old_kind =
                old.map(|old| tree.inode(old).map(|inode| inode.node.kind())).transpose()?;
            match old {
                Some(old) if old_kind == Some(FileType::RegularFile) => {
                    // The file is emptied, not replaced, so that its hard links get the new contents too.
                    if offset.is_none() {
                        let _ = tree.remember_chunks(old);
                        tree.set_size(old, 0)?;
                        let node = &mut tree.change(old)?.node;
                        node.modified = node.changed;
                    }
                    return Ok(old);
                }
                Some(_) => tree.remove(parent, name, false)?,
                None => {}
            }
            tree.make(parent, name, Node::new(FileType::RegularFile, 0o644))
        })?;
        let mut offset = offset.unwrap_or(0);
        let mut chunk = Vec::with_capacity(CHUNK_BYTES as usize);
        while read_chunk(from, &mut chunk)
            .map_err(|error| Error::io("read the data for", path, error))?
        {
            self.open_tree.shared.make_room()?;
            self.open_tree.shared.check_quota(chunk.len() as u64)?;
            self.on_tree("write", path, |tree| {
                if tree.write(file, offset, &chunk)? < chunk.len() {
                    Err(Errno::NOSPC.into())
                } else {
                    Ok(())
                }
            })?;
            offset += chunk.len() as u64;
        }
        if let Some(mode) = mode {
            self.set_mode(path, mode)?;
        }
        self.stat(path, false)
    }

    pub fn make_folder(&self, path: &Path) -> Result<()> {
        self.open_tree.shared.check_quota(0)?;
        let names = self.changeable(path)?;
        self.on_tree("create", path, |tree| descend(tree, &names, true).map(drop))
    }

    pub fn make_link(&self, path: &Path, target: &Path) -> Result<()> {
        self.open_tree.shared.check_quota(0)?;
        self.at_parent("create", path, true, |tree, parent, name| {
            if tree.lookup(parent, name)?.is_some() {
                tree.remove(parent, name, false)?;
            }
            tree.make(parent, name, Node::new_link(target.as_os_str().as_bytes())).map(drop)
        })
    }

    pub fn set_mode(&self, path: &Path, mode: u32) -> Result<()> {
        self.open_tree.shared.check_quota(0)?;
        self.at_parent("set the mode of", path, false, |tree, parent, name| {
            let number = tree.lookup(parent, name)?.ok_or(Errno::NOENT)?;
            let node = &mut tree.change(number)?.node;
            node.mode = node.mode & !0o7777 | mode & 0o7777;
            Ok(())
        })
    }

    pub fn rename(&self, from: &Path, to: &Path) -> Result<()> {
        self.open_tree.shared.check_quota(0)?;
        let source =
            self.at_parent("move", from, false, |_, parent, name| Ok((parent, name.to_vec())))?;
        self.at_parent("move to", to, true, |tree, parent, name| {
            tree.rename((source.0, &source.1), (parent, name), Rename::Replace)
        })
    }

    pub fn remove(&self, path: &Path, recursive: bool) -> Result<()> {
        self.at_parent("remove", path, false, |tree, parent, name| {
            let number = tree.lookup(parent, name)?.ok_or(Errno::NOENT)?;
            let is_folder = tree.inode(number)?.node.is_folder();
            if recursive {
                tree.remove_subtree(parent, name)
            } else {
                tree.remove(parent, name, is_folder)
            }
        })
    }

    /// Returns the new commit, or the one that it started from if nothing changed.
    pub fn commit(self) -> Result<CommitInfo> {
        self.open_tree.finish()?;
        self.open_tree.shared.volume.collect_if_due(None);
        let status = self.open_tree.shared.status.lock();
        Ok(CommitInfo { degraded: status.degraded, ..status.commit.clone() })
    }

    /// Whether `path` is a file with several names, or a folder with such a file below it.
    fn has_hard_links(&self, path: &Path) -> bool {
        let Ok(names) = names(path) else { return false };
        let links = self.on_tree("find", path, |tree| {
            let number = resolve(tree, &names, false)?;
            Ok(tree.inode(number)?.node.links)
        });
        links.is_ok_and(|links| links > 1)
    }

    fn changeable(&self, path: &Path) -> Result<Vec<Name>> {
        let names = names(path)?;
        match &self.scope {
            Some(scope) if names.starts_with(scope) => Ok(names),
            _ => Err(Error::new(
                code::FILE_DENIED,
                format!("/{} was not opened for writing", show(&names)),
                "open the volume for that path",
            )),
        }
    }

    fn at_parent<T>(
        &self,
        action: &str,
        path: &Path,
        make: bool,
        work: impl FnOnce(&mut Tree, u64, &[u8]) -> tree::Result<T>,
    ) -> Result<T> {
        let names = self.changeable(path)?;
        self.on_tree(action, path, |tree| {
            let (name, folders) = names.split_last().ok_or(Errno::ISDIR)?;
            let parent = descend(tree, folders, make)?;
            work(tree, parent, name)
        })
    }

    /// Runs `work` on the locked tree, and converts its error. `action` completes "cannot … PATH".
    fn on_tree<T>(
        &self,
        action: &str,
        path: &Path,
        work: impl FnOnce(&mut Tree) -> tree::Result<T>,
    ) -> Result<T> {
        work(&mut self.open_tree.shared.tree.lock()).map_err(|error| {
            let errno = match error {
                TreeError::Os(errno) => errno,
                TreeError::Stores(error) => return error,
            };
            let (code, hint) = match errno {
                Errno::NOENT => (
                    code::FILE_NOT_FOUND,
                    "check the path; a link that leaves the volume leads nowhere",
                ),
                Errno::NOSPC | Errno::FBIG => {
                    (code::DISK_FULL, "remove some files, or free space in the state folder")
                }
                Errno::NAMETOOLONG | Errno::LOOP => {
                    (code::INVALID_PATH, "use shorter names, and no loop of links")
                }
                Errno::NOTEMPTY => {
                    (code::FILE_CONFLICT, "empty the folder, or remove it recursively")
                }
                _ => (code::FILE_CONFLICT, "check what is at that path, and on the way to it"),
            };
            Error::new(
                code,
                format!("cannot {action} {} in the volume: {errno}", path.display()),
                hint,
            )
            .with_source(errno)
        })
    }
}

fn names(path: &Path) -> Result<Vec<Name>> {
    check_path(path)?;
    let name = |part| {
        if let Component::Normal(name) = part { Some(OsStr::as_bytes(name).into()) } else { None }
    };
    Ok(path.components().filter_map(name).collect())
}

/// Finds the folder at `names` without following any link. With `make`, missing folders are created.
fn descend(tree: &mut Tree, names: &[Name], make: bool) -> tree::Result<u64> {
    names.iter().try_fold(ROOT, |parent, name| match tree.lookup(parent, name)? {
        Some(number) if tree.inode(number)?.node.is_folder() => Ok(number),
        Some(_) => Err(Errno::NOTDIR.into()),
        None if make => tree.make(parent, name, Node::new_folder()),
        None => Err(Errno::NOENT.into()),
    })
}

fn resolve(tree: &mut Tree, names: &[Name], follow: bool) -> tree::Result<u64> {
    let mut pending: Vec<Name> = names.iter().rev().cloned().collect();
    let mut trail = Vec::new();
    let mut links = 0;
    while let Some(name) = pending.pop() {
        let number = match &*name {
            b"" | b"." => continue,
            b".." => {
                trail.pop().ok_or(Errno::NOENT)?;
                continue;
            }
            name => {
                tree.lookup(trail.last().copied().unwrap_or(ROOT), name)?.ok_or(Errno::NOENT)?
            }
        };
        match &tree.inode(number)?.node.body {
            Body::Target(target) if follow || !pending.is_empty() => {
                links += 1;
                if links > MAX_LINKS_FOLLOWED {
                    return Err(Errno::LOOP.into());
                }
                // An absolute link leaves the volume.
                if target.starts_with(b"/") {
                    return Err(Errno::NOENT.into());
                }
                pending.extend(target.rsplit(|byte| *byte == b'/').map(Name::from));
            }
            _ => trail.push(number),
        }
    }
    Ok(trail.last().copied().unwrap_or(ROOT))
}

/// A volume's files have no owner until it is mounted, and a folder's size is that of all below it.
fn describe(name: &[u8], node: &Node) -> FileInfo {
    let (kind, size_bytes) = match node.kind() {
        FileType::RegularFile => (FileKind::File, node.size),
        FileType::Directory => (FileKind::Folder, node.bytes),
        FileType::Symlink => (FileKind::Link, node.size),
        _ => (FileKind::Other, 0),
    };
    let link_target = if let Body::Target(target) = &node.body {
        Some(OsStr::from_bytes(target).into())
    } else {
        None
    };
    FileInfo {
        name: OsStr::from_bytes(name).into(),
        kind,
        size_bytes,
        mode: node.mode & 0o7777,
        uid: 0,
        gid: 0,
        modified_unix: node.modified.0,
        link_target,
    }
}

/// Reads up to one chunk, and returns whether there was anything left to read.
fn read_chunk(from: &mut dyn Read, chunk: &mut Vec<u8>) -> io::Result<bool> {
    chunk.clear();
    from.take(CHUNK_BYTES).read_to_end(chunk).map(|count| count > 0)
}
