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

    pub(crate) fn make(&mut self, parent: u64, name: &[u8], node: Node) -> Result<u64> {
        self.check_vacant(parent, name)?;
        self.check_room(node.bytes)?;
        self.bytes += node.bytes;
        self.names += 1;
        self.new_name_bytes += ENTRY_BYTES + name.len() as u64 + node.bytes;
        let number = self.adopt(node);
        self.track(|changes| changes.note_made(number));
        self.put(parent, name, Some(number))?;
        let node = &mut self.change(number)?.node;
        node.accessed = node.changed;
        node.modified = node.changed;
        Ok(number)
    }

    pub(crate) fn link(&mut self, number: u64, parent: u64, name: &[u8]) -> Result<()> {
        self.check_vacant(parent, name)?;
        match self.inode(number)? {
            inode if inode.node.is_folder() => return Err(Errno::PERM.into()),
            inode if inode.links == 0 => return Err(Errno::NOENT.into()),
            inode if inode.links >= MAX_LINKS => return Err(Errno::MLINK.into()),
            _ => self.names += 1,
        }
        let inode = self.change(number)?;
        inode.links += 1;
        inode.was_linked = true;
        let target = if let Body::Target(target) = &inode.node.body { target.len() } else { 0 };
        self.new_name_bytes += ENTRY_BYTES + (name.len() + target) as u64;
        self.unlinked.remove(&number);
        self.put(parent, name, Some(number))
    }

    /// Implements `rmdir` if `folder` is set, and otherwise `unlink`.
    pub(crate) fn remove(&mut self, parent: u64, name: &[u8], folder: bool) -> Result<()> {
        let number = self.lookup(parent, name)?.ok_or(Errno::NOENT)?;
        self.check_removable(number, folder)?;
        self.put(parent, name, None)?;
        self.drop_name(number)
    }

    /// Removes a name with everything below it, without loading any of that. The tree's totals are not exact
    /// afterwards, so this is only for edits from outside a job.
    pub(crate) fn cut(&mut self, parent: u64, name: &[u8]) -> Result<()> {
        let number = self.lookup(parent, name)?.ok_or(Errno::NOENT)?;
        self.put(parent, name, None)?;
        self.drop_name(number)
    }

    pub(crate) fn rename(
        &mut self,
        from: (u64, &[u8]),
        to: (u64, &[u8]),
        how: Rename,
    ) -> Result<()> {
        let moved = self.lookup(from.0, from.1)?.ok_or(Errno::NOENT)?;
        let other = self.lookup(to.0, to.1)?;
        match (other, how) {
            (Some(_), Rename::NoReplace) => return Err(Errno::EXIST.into()),
            (None, Rename::Exchange) => return Err(Errno::NOENT.into()),
            (Some(other), _) if other == moved => return Ok(()),
            (Some(other), Rename::Exchange) => self.check_outside(from.0, other)?,
            (Some(other), Rename::Replace) => {
                self.check_removable(other, self.inode(moved)?.node.is_folder())?
            }
            (None, _) => {}
        }
        self.check_outside(to.0, moved)?;
        let exchanged = other.filter(|_| how == Rename::Exchange);
        self.put(from.0, from.1, exchanged)?;
        self.put(to.0, to.1, Some(moved))?;
        self.change(moved)?;
        match other {
            Some(other) if exchanged.is_some() => self.change(other).map(drop),
            Some(other) => self.drop_name(other),
            None => Ok(()),
        }
    }

    /// Returns a name in a loaded folder to an inode, or to none.
    fn put(&mut self, parent: u64, name: &[u8], number: Option<u64>) -> Result<()> {
        let folder = self.folder(parent)?;
        let old = folder.get(name);
        match number {
            Some(number) => folder.insert(name.into(), number),
            None => folder.remove(name),
        }
        self.track(|changes| changes.note_name(parent, name));
        let folders = |number: Option<u64>| {
            u64::from(number.is_some_and(|number| self.inodes[&number].node.is_folder()))
        };
        let gone = folders(old);
        let come = folders(number);
        let node = &mut self.change(parent)?.node;
        node.size = (node.size + come).saturating_sub(gone);
        node.modified = node.changed;
        number.map_or(Ok(()), |number| self.inode_mut(number).map(|inode| inode.parent = parent))
    }

    fn drop_name(&mut self, number: u64) -> Result<()> {
        let inode = self.change(number)?;
        inode.links -= 1;
        // The last name is counted until the inode goes, since until then it takes memory.
        if inode.links > 0 {
            self.names = self.names.saturating_sub(1);
        }
        self.reap(number);
        Ok(())
    }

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
