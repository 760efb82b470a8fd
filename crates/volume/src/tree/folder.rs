//! A folder's entries in memory, and how they are loaded from the stores.

use std::collections::BTreeMap;

use rustix::io::Errno;

use super::{Contents, HardLinks, ROOT, Result, Tree};
use crate::node::{Name, Node};

/// A cookie is an entry's position in a `readdir` listing. 1 and 2 belong to `.` and `..`.
const FIRST_COOKIE: u64 = 3;

pub(crate) struct Folder {
    /// Each entry's inode number and cookie.
    pub(super) by_name: BTreeMap<Name, (u64, u64)>,
    /// A listing goes on from a cookie, so it skips and repeats nothing however the folder changes.
    by_cookie: BTreeMap<u64, Name>,
    next_cookie: u64,
}

impl Folder {
    pub(super) fn new() -> Self {
        Self { by_name: BTreeMap::new(), by_cookie: BTreeMap::new(), next_cookie: FIRST_COOKIE }
    }

    pub(super) fn get(&self, name: &[u8]) -> Option<u64> {
        self.by_name.get(name).map(|(inode, _)| *inode)
    }

    /// Adds or replaces an entry. A name that exists already keeps its position in a listing.
    pub(super) fn insert(&mut self, name: Name, inode: u64) {
        if let Some((existing, _cookie)) = self.by_name.get_mut(&name) {
            *existing = inode;
            return;
        }
        let cookie = self.next_cookie;
        self.next_cookie += 1;
        self.by_name.insert(name.clone(), (inode, cookie));
        self.by_cookie.insert(cookie, name);
    }

    pub(super) fn remove(&mut self, name: &[u8]) {
        if let Some((_, cookie)) = self.by_name.remove(name) {
            self.by_cookie.remove(&cookie);
        }
    }
}

impl Tree {
    /// Calls `visit` with the cookie, name, inode number and node of each entry past the cookie `after`,
    /// until it returns `false`.
    pub(crate) fn list(
        &mut self,
        number: u64,
        after: u64,
        mut visit: impl FnMut(u64, &[u8], u64, &Node) -> bool,
    ) -> Result<()> {
        self.folder(number)?;
        let inode = self.inode(number)?;
        let Contents::Folder(folder) = &inode.contents else { return Ok(()) };
        let dots = [(1, &b"."[..], number), (2, b"..", inode.parent.max(ROOT))]
            .into_iter()
            .filter(|(cookie, ..)| *cookie > after);
        let entries = folder
            .by_cookie
            .range(after.saturating_add(1)..)
            .map(|(cookie, name)| (*cookie, &**name, folder.by_name[name].0));
        for (cookie, name, child) in dots.chain(entries) {
            if !visit(cookie, name, child, &self.inodes.get(&child).unwrap_or(inode).node) {
                break;
            }
        }
        Ok(())
    }

    /// A folder's entries, which are loaded on first use.
    pub(super) fn folder(&mut self, number: u64) -> Result<&mut Folder> {
        self.load(number)?;
        if self.hard_links == HardLinks::Wanted {
            self.load_hard_links()?;
        }
        match &mut self.inode_mut(number)?.contents {
            Contents::Folder(folder) => Ok(folder),
            _ => Err(Errno::NOTDIR.into()),
        }
    }

    /// Loads a folder's entries if need be. Returns the newly loaded subfolders that have hard links below
    /// them.
    fn load(&mut self, number: u64) -> Result<Vec<u64>> {
        let inode = self.inode(number)?;
        if !inode.node.is_folder() || matches!(inode.contents, Contents::Folder(_)) {
            return Ok(Vec::new());
        }
        let mut folder = Folder::new();
        let mut with_hard_links = Vec::new();
        for (name, node) in inode.node.entries(&self.blobs)? {
            // On a folder, a count above one says that there is a hard link somewhere below.
            let has_links = node.links > 1;
            let is_folder = node.is_folder();
            if has_links && !is_folder && self.hard_links == HardLinks::NoneSeen {
                self.hard_links = HardLinks::Wanted;
            }
            // A writer that saw only some of a file's names has changed only those, which makes them another file.
            let key = (has_links && !is_folder).then_some((node.id, node.changed));
            let child = match key.and_then(|key| self.linked.get(&key)).copied() {
                Some(existing) => {
                    let inode = self.inode_mut(existing)?;
                    inode.links += 1;
                    inode.was_linked = true;
                    self.bytes = self.bytes.saturating_sub(node.bytes);
                    existing
                }
                None => self.add_inode(node),
            };
            if let Some(key) = key {
                self.linked.insert(key, child);
            }
            self.inode_mut(child)?.parent = number;
            if has_links && is_folder {
                with_hard_links.push(child);
            }
            folder.insert(name, child);
        }
        self.inode_mut(number)?.contents = Contents::Folder(Box::new(folder));
        Ok(with_hard_links)
    }

    /// Loads every folder that has a hard link below it, so that all names of each such file are known.
    fn load_hard_links(&mut self) -> Result<()> {
        let with_hard_links =
            self.inodes.iter().filter(|(_, inode)| inode.node.is_folder() && inode.node.links > 1);
        let mut pending: Vec<_> = with_hard_links.map(|(number, _)| *number).collect();
        while let Some(number) = pending.pop() {
            pending.extend(self.load(number)?);
        }
        self.hard_links = HardLinks::Loaded;
        self.linked = Default::default();
        Ok(())
    }
}
