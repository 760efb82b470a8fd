//! Keeps an image's hard links together when one of their names is written.
//!
//! Overlayfs copies a file to scratch when it is first opened for writing, under that one name. Its `index` option would
//! bring the other names along, but needs the host's root. So they are found by their inode, and linked to the copy.

use std::io;
use std::path::{Path, PathBuf};

use pinfold_sandbox::FileStat;
use rustix::fs::{AtFlags, FileType, OFlags};

use super::files::{SessionFiles, replacement_beside};

/// Bounds the searches, each of which would see a whole filesystem if one of the names has been removed.
const MAX_NAMES_SEARCHED: usize = 20_000;
/// A search always sees this many of the nearest names.
const MIN_NAMES_SEARCHED: usize = 500;

/// Counts the names that one client's searches have seen in vain.
#[derive(Default)]
pub(super) struct SearchBudget {
    wasted: usize,
}

impl SearchBudget {
    /// How many names the next search may see.
    fn limit(&self) -> usize {
        MAX_NAMES_SEARCHED.saturating_sub(self.wasted).max(MIN_NAMES_SEARCHED)
    }

    fn waste(&mut self, names: usize) {
        self.wasted = self.wasted.saturating_add(names);
    }
}

impl SessionFiles {
    /// Opens the existing file `path`, of which `old` was taken beforehand.
    pub(super) fn open_to_change(
        &mut self,
        path: &Path,
        old: FileStat,
        flags: OFlags,
    ) -> io::Result<()> {
        let opened = self.open_file(path, flags)?;
        if old.links == 1 || opened.links > 1 || opened.identity == old.identity {
            return Ok(());
        }
        let copy = self.follow_final_links(path);
        for name in self.find_other_names(&copy, old) {
            let link = replacement_beside(&name);
            let linked = self.agent.make_hard_link(&link, &copy);
            if let Err(error) = linked.and_then(|()| self.agent.rename(&link, &name)) {
                tracing::debug!(%error, "cannot link one of a file's names to its copy");
                let _ = self.agent.unlink(&link, AtFlags::empty());
            }
        }
        self.open_file(path, flags).map(drop)
    }

    /// Searches outwards from the folder of `path`, since links are usually near each other, and stays on its mount.
    fn find_other_names(&mut self, path: &Path, file: FileStat) -> Vec<PathBuf> {
        let mut found = Vec::new();
        let mut searched = 0;
        let limit = self.link_searches.limit();
        let mut top = path.parent().unwrap_or(path).to_owned();
        let mut previous_top = None;
        'search: while let Ok(top_stat) = self.agent.stat(&top, AtFlags::empty()) {
            let mut folders = vec![top.clone()];
            while let Some(folder) = folders.pop() {
                for name in self.names(&folder).unwrap_or_default() {
                    let name = folder.join(name);
                    match self.agent.stat(&name, AtFlags::SYMLINK_NOFOLLOW) {
                        Ok(stat) if stat.is_mount_point || Some(stat.identity) == previous_top => {}
                        Ok(stat) if stat.kind == FileType::Directory => folders.push(name),
                        Ok(stat) if stat.identity == file.identity => found.push(name),
                        _ => {}
                    }
                    searched += 1;
                    if found.len() + 1 >= file.links as usize {
                        return found;
                    }
                    if searched == limit {
                        break 'search;
                    }
                }
            }
            if top_stat.is_mount_point || previous_top == Some(top_stat.identity) {
                break;
            }
            previous_top = Some(top_stat.identity);
            // The path may have links in it, so only the kernel knows which folder is above.
            top.push("..");
        }
        self.link_searches.waste(searched);
        found
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn failed_searches_share_one_budget_and_still_look_nearby() {
        let mut budget = SearchBudget::default();
        let mut search = || {
            let limit = budget.limit();
            budget.waste(limit.min(8000));
            limit
        };
        assert_eq!([(); 5].map(|()| search()), [20_000, 12_000, 4000, 500, 500]);
    }
}
