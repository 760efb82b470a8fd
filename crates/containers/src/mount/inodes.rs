//! Gives an inode number to each path that the kernel has looked up, until the kernel forgets it.

use std::collections::HashMap;

const ROOT_NUMBER: u64 = 1;

pub(super) struct InodeTable {
    by_number: HashMap<u64, Inode>,
    numbers_by_path: HashMap<String, u64>,
    last_number: u64,
}

struct Inode {
    path: String,
    /// How many look-ups the kernel has yet to forget.
    lookup_count: u64,
}

impl Default for InodeTable {
    fn default() -> Self {
        // The kernel never looks the root up, and it must never be forgotten.
        let root = Inode { path: String::new(), lookup_count: u64::MAX };
        Self {
            by_number: HashMap::from([(ROOT_NUMBER, root)]),
            numbers_by_path: HashMap::new(),
            last_number: ROOT_NUMBER,
        }
    }
}

impl InodeTable {
    pub(super) fn path(&self, number: u64) -> Option<String> {
        self.by_number.get(&number).map(|inode| inode.path.clone())
    }

    /// Counts one more look-up of `path`, and gives its number.
    pub(super) fn count_lookup(&mut self, path: &str) -> u64 {
        let number = *self.numbers_by_path.entry(path.to_owned()).or_insert_with(|| {
            self.last_number += 1;
            self.last_number
        });
        let new_inode = || Inode { path: path.to_owned(), lookup_count: 0 };
        self.by_number.entry(number).or_insert_with(new_inode).lookup_count += 1;
        number
    }

    pub(super) fn forget(&mut self, number: u64, lookup_count: u64) {
        let Some(inode) = self.by_number.get_mut(&number) else { return };
        inode.lookup_count = inode.lookup_count.saturating_sub(lookup_count);
        if inode.lookup_count == 0 {
            self.numbers_by_path.remove(&inode.path);
            self.by_number.remove(&number);
        }
    }
}
