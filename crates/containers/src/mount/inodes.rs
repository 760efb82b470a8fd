//! Numbers for the paths that the kernel knows.

use std::collections::HashMap;

const ROOT: u64 = 1;

pub(super) struct Inodes {
    /// With how many times each has been looked up.
    paths: HashMap<u64, (String, u64)>,
    numbers: HashMap<String, u64>,
    last: u64,
}

impl Default for Inodes {
    fn default() -> Self {
        Self {
            paths: [(ROOT, (String::new(), u64::MAX))].into(),
            numbers: HashMap::new(),
            last: ROOT,
        }
    }
}

impl Inodes {
    pub(super) fn path(&self, number: u64) -> Option<String> {
        self.paths.get(&number).map(|(path, _)| path.clone())
    }

    pub(super) fn remember(&mut self, path: &str) -> u64 {
        let number = *self.numbers.entry(path.to_owned()).or_insert_with(|| {
            self.last += 1;
            self.last
        });
        self.paths.entry(number).or_insert_with(|| (path.to_owned(), 0)).1 += 1;
        number
    }

    pub(super) fn forget(&mut self, number: u64, count: u64) {
        let Some((path, lookups)) = self.paths.get_mut(&number) else { return };
        *lookups = lookups.saturating_sub(count);
        if *lookups == 0 {
            self.numbers.remove(path);
            self.paths.remove(&number);
        }
    }
}
