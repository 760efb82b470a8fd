//! The operations on a tree's names: creating, linking, renaming and removing.

use rustix::io::Errno;

use super::{MAX_NAMES, Result, Tree};
use crate::node::{Body, MAX_NAME_BYTES, Node};

const MAX_LINKS: u32 = 65_000;
/// The approximate stored size of a folder's entry, without its name.
const ENTRY_BYTES: u64 = 150;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Rename {
    Replace,
    NoReplace,
    Exchange,
}

impl Tree {
    pub(crate) fn lookup(&mut self, parent: u64, name: &[u8]) -> Result<Option<u64>> {
        if name.len() > MAX_NAME_BYTES {
            return Err(Errno::NAMETOOLONG.into());
        }
        Ok(self.folder(parent)?.get(name))
    }

    /// Adds `node` to a folder under a new name, and returns its inode number.
    pub(crate) fn make(&mut self, parent: u64, name: &[u8], node: Node) -> Result<u64> {
        self.check_vacant(parent, name)?;
        self.check_room(node.bytes)?;
        self.bytes += node.bytes;
        self.names += 1;
        self.new_name_bytes += ENTRY_BYTES + name.len() as u64 + node.bytes;
        let number = self.add_inode(node);
        self.track(|changes| changes.note_made(number));
        self.set_entry(parent, name, Some(number))?;
        let node = &mut self.change(number)?.node;
        node.accessed = node.changed;
        node.modified = node.changed;
        Ok(number)
    }

    pub(crate) fn link(&mut self, number: u64, parent: u64, name: &[u8]) -> Result<()> {
        self.check_vacant(parent, name)?;
        let inode = self.inode(number)?;
        if inode.node.is_folder() {
            return Err(Errno::PERM.into());
        }
        if inode.links == 0 {
            return Err(Errno::NOENT.into());
        }
        if inode.links >= MAX_LINKS {
            return Err(Errno::MLINK.into());
        }
        self.names += 1;
        let inode = self.change(number)?;
        inode.links += 1;
        inode.was_linked = true;
        let target_bytes =
            if let Body::Target(target) = &inode.node.body { target.len() } else { 0 };
        self.new_name_bytes += ENTRY_BYTES + (name.len() + target_bytes) as u64;
        self.unlinked.remove(&number);
        self.set_entry(parent, name, Some(number))
    }

    /// Implements `rmdir` if `folder` is set, and otherwise `unlink`.
    pub(crate) fn remove(&mut self, parent: u64, name: &[u8], folder: bool) -> Result<()> {
        let number = self.lookup(parent, name)?.ok_or(Errno::NOENT)?;
        self.check_removable(number, folder)?;
        self.set_entry(parent, name, None)?;
        self.drop_name(number)
    }

    /// Removes a name with everything below it, without loading any of that. The tree's totals are not exact
    /// afterwards, so this is only for edits from outside a job.
    pub(crate) fn remove_subtree(&mut self, parent: u64, name: &[u8]) -> Result<()> {
        let number = self.lookup(parent, name)?.ok_or(Errno::NOENT)?;
        self.set_entry(parent, name, None)?;
        self.drop_name(number)
    }

    pub(crate) fn rename(
        &mut self,
        (from_folder, from_name): (u64, &[u8]),
        (to_folder, to_name): (u64, &[u8]),
        how: Rename,
    ) -> Result<()> {
        let moved = self.lookup(from_folder, from_name)?.ok_or(Errno::NOENT)?;
        let other = self.lookup(to_folder, to_name)?;
        match (other, how) {
            (Some(_), Rename::NoReplace) => return Err(Errno::EXIST.into()),
            (None, Rename::Exchange) => return Err(Errno::NOENT.into()),
            (Some(other), _) if other == moved => return Ok(()),
            (Some(other), Rename::Exchange) => self.check_outside(from_folder, other)?,
            (Some(other), Rename::Replace) => {
                self.check_removable(other, self.inode(moved)?.node.is_folder())?
            }
            (None, _) => {}
        }
        self.check_outside(to_folder, moved)?;
        let exchanged = other.filter(|_| how == Rename::Exchange);
        self.set_entry(from_folder, from_name, exchanged)?;
        self.set_entry(to_folder, to_name, Some(moved))?;
        self.change(moved)?;
        match other {
            Some(other) if exchanged.is_some() => self.change(other).map(drop),
            Some(other) => self.drop_name(other),
            None => Ok(()),
        }
    }

    /// Points a name in a folder at an inode, or removes the name. The inodes' counts of links are the
    /// caller's to change.
    fn set_entry(&mut self, parent: u64, name: &[u8], number: Option<u64>) -> Result<()> {
        let folder = self.folder(parent)?;
        let old = folder.get(name);
        match number {
            Some(number) => folder.insert(name.into(), number),
            None => folder.remove(name),
        }
        self.track(|changes| changes.note_name(parent, name));
        let is_folder = |number: Option<u64>| {
            number.is_some_and(|number| self.inodes[&number].node.is_folder())
        };
        let subfolders_removed = u64::from(is_folder(old));
        let subfolders_added = u64::from(is_folder(number));
        // A folder's size is its count of subfolders.
        let node = &mut self.change(parent)?.node;
        node.size = (node.size + subfolders_added).saturating_sub(subfolders_removed);
        node.modified = node.changed;
        if let Some(number) = number {
            self.inode_mut(number)?.parent = parent;
        }
        Ok(())
    }

    /// Accounts for the removal of one of an inode's names.
    fn drop_name(&mut self, number: u64) -> Result<()> {
        let inode = self.change(number)?;
        inode.links -= 1;
        // The last name is counted until the inode goes, since until then it takes memory.
        if inode.links > 0 {
            self.names = self.names.saturating_sub(1);
        }
        self.free_if_unused(number);
        Ok(())
    }

    /// Fails unless `name` can be added to the folder.
    fn check_vacant(&mut self, parent: u64, name: &[u8]) -> Result<()> {
        match self.lookup(parent, name)? {
            Some(_) => Err(Errno::EXIST.into()),
            None if self.inode(parent)?.links == 0 => Err(Errno::NOENT.into()),
            None if self.names >= MAX_NAMES => Err(Errno::NOSPC.into()),
            None => Ok(()),
        }
    }

    fn check_removable(&mut self, number: u64, folder: bool) -> Result<()> {
        match (self.inode(number)?.node.is_folder(), folder) {
            (true, true) if !self.folder(number)?.by_name.is_empty() => Err(Errno::NOTEMPTY.into()),
            (true, false) => Err(Errno::ISDIR.into()),
            (false, true) => Err(Errno::NOTDIR.into()),
            _ => Ok(()),
        }
    }

    /// Fails if `ancestor` is `moved` or lies below it, since a folder cannot move into itself.
    fn check_outside(&self, mut ancestor: u64, moved: u64) -> Result<()> {
        while let Some(inode) = self.inodes.get(&ancestor) {
            if ancestor == moved {
                return Err(Errno::INVAL.into());
            }
            ancestor = inode.parent;
        }
        Ok(())
    }
}
