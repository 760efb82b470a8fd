//! Decides which files a `COPY` or `ADD` takes.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use pinfold_engine::Control;
use pinfold_model::{Error, Result};
use rustix::fs::Timespec;

use super::clean;
use super::contents::ContentReader;
use super::error::CopyError;
use super::layer::now;
use super::source::{Item, Role, Source, Storage};
use super::wildcard::{NamePattern, has_wildcard};
use crate::download::Download;
use crate::ignore::{IgnoreRules, Verdict};
use crate::plan::{Copy, CopySource};
use crate::tree::{Entry, EntryKind, FileTree};

const DOWNLOAD_MODE: u32 = 0o600;
/// Docker's name for the file of a URL that has no path.
const UNNAMED_DOWNLOAD: &str = "__unnamed__";

pub(super) struct Gatherer<'a> {
    copy: &'a Copy,
    tree: &'a dyn FileTree,
    keeps_owners: bool,
    excludes: Option<IgnoreRules>,
    reader: ContentReader<'a>,
    sources: Vec<Source<'a>>,
}

/// An entry that the walk has yet to look at.
struct Pending {
    entry: Entry,
    depth: usize,
    /// What `--exclude` and the pattern of `--parents` say about its folder.
    verdicts: [Verdict; 2],
}

impl<'a> Gatherer<'a> {
    pub(super) fn new(
        copy: &'a Copy,
        tree: &'a dyn FileTree,
        keeps_owners: bool,
        control: &'a Control,
    ) -> Result<Self> {
        let has_excludes = !copy.excludes.is_empty();
        let excludes =
            has_excludes.then(|| IgnoreRules::from_patterns(&copy.excludes)).transpose()?;
        let reader = ContentReader::new(control);
        Ok(Self { copy, tree, keeps_owners, excludes, reader, sources: Vec::new() })
    }

    pub(super) fn gather(mut self, downloads: Vec<Download>) -> Result<Vec<Source<'a>>> {
        let mut downloads = downloads.into_iter();
        for source in &self.copy.sources {
            match source {
                CopySource::Pattern(text) if self.copy.keeps_parents => {
                    self.add_with_parents(text)?
                }
                CopySource::Pattern(text) => self.add_matches(text, None)?,
                CopySource::Path(path) => self.add_path(&clean(path), Role::Plain, None)?,
                CopySource::Inline { name, contents, mode } => {
                    let entry = lone_file(name, contents.len() as u64, *mode, now());
                    self.add_lone_file(entry, Storage::Inline(contents), false)?;
                }
                CopySource::Placed { path, contents, mode } => {
                    let entry = lone_file(path, contents.len() as u64, *mode, now());
                    self.add_lone_file(entry, Storage::Inline(contents), false)?;
                    self.sources.last_mut().expect("it has been added").own_path = Some(path);
                }
                CopySource::Url { unpacks, .. } => {
                    let download = downloads.next().expect("each URL has been downloaded");
                    self.add_download(download, *unpacks)?;
                }
            }
        }
        Ok(self.sources)
    }

    fn add_download(&mut self, download: Download, unpacks: bool) -> Result<()> {
        let name = download.name.as_deref().unwrap_or(UNNAMED_DOWNLOAD);
        let size = download.size;
        let mtime = Timespec { tv_sec: download.modified_unix.unwrap_or(0), tv_nsec: 0 };
        let entry = lone_file(name, size, DOWNLOAD_MODE, mtime);
        self.add_lone_file(
            entry,
            Storage::Download { file: Arc::new(download.file), size },
            unpacks,
        )
    }

    fn add_lone_file(&mut self, entry: Entry, storage: Storage<'a>, unpacks: bool) -> Result<()> {
        let EntryKind::File { size } = entry.kind else { unreachable!("it is made as a file") };
        let whole = Vec::from_iter(Some(0..size));
        let contents = self.reader.hash(&mut *storage.open(&entry)?, &entry.path, whole)?;
        let item = Item { entry, depth: 0, role: Role::File(contents) };
        self.sources.push(Source {
            name: item.name().into(),
            own_path: None,
            storage,
            unpacks,
            items: vec![item],
        });
        Ok(())
    }

    /// `--parents` copies the folder before `/./`, or else the whole tree, keeping only what the rest matches.
    fn add_with_parents(&mut self, text: &str) -> Result<()> {
        let (folder, rest) = text.split_once("/./").unwrap_or(("", text));
        let wanted = clean(rest);
        if wanted.as_os_str().is_empty() {
            return self.add_matches(folder, None);
        }
        let filter = IgnoreRules::from_patterns(&["*", &format!("!{}", wanted.display())])?;
        self.add_matches(folder, Some(&filter))?;
        if !has_wildcard(text) && self.sources.last().is_none_or(|added| added.items.len() == 1) {
            return Err(self.missing(&clean(text)));
        }
        Ok(())
    }

    /// As in Docker, a wildcard may match nothing, but the path before the first wildcard must exist. No link is
    /// followed after that path, except one that is itself a match.
    fn add_matches(&mut self, text: &str, filter: Option<&IgnoreRules>) -> Result<()> {
        let path = clean(text);
        let names: Vec<_> = path.iter().map(OsStr::to_string_lossy).collect();
        let Some(first_pattern) = names.iter().position(|name| has_wildcard(name)) else {
            return self.add_path(&path, Role::Container, filter);
        };
        let patterns: Option<Vec<_>> =
            names[first_pattern..].iter().map(|name| NamePattern::parse(name)).collect();
        let patterns = patterns.ok_or_else(|| CopyError::InvalidPattern(text.to_owned()))?;
        let mut matches = vec![self.find(&path.iter().take(first_pattern).collect::<PathBuf>())?];
        for pattern in patterns {
            for folder in std::mem::take(&mut matches) {
                for child in self.tree.children(&folder)? {
                    self.reader.control.check_uncancelled()?;
                    if child.path.file_name().is_some_and(|name| pattern.matches(name)) {
                        matches.push(child);
                    }
                }
            }
        }
        for found in matches {
            if !self.is_name_excluded(&found.path)? {
                self.add_path(&found.path, Role::Container, filter)?;
            }
        }
        Ok(())
    }

    /// `folder_role` is the source's role if it turns out to be a folder.
    fn add_path(
        &mut self,
        path: &Path,
        folder_role: Role,
        filter: Option<&IgnoreRules>,
    ) -> Result<()> {
        let top = self.find(path)?;
        if !top.is_folder() && self.is_name_excluded(path)? {
            return Ok(());
        }
        let mut items = self.walk(top, filter)?;
        if items[0].entry.is_folder() {
            items[0].role = folder_role;
        }
        let name = path.file_name().unwrap_or_default().to_owned();
        let storage = Storage::Tree(self.tree);
        self.sources.push(Source {
            name,
            own_path: None,
            storage,
            unpacks: self.copy.unpacks,
            items,
        });
        Ok(())
    }

    fn is_name_excluded(&self, path: &Path) -> Result<bool> {
        let name = path.file_name().unwrap_or_default();
        Ok(judge(self.excludes.as_ref(), Verdict::default(), name)?.is_excluded())
    }

    /// Lists `top` and what the rules keep below it. It keeps its own stack, so a tree may have any depth.
    fn walk(&mut self, top: Entry, filter: Option<&IgnoreRules>) -> Result<Vec<Item>> {
        let mut items = Vec::new();
        let mut first_names = HashMap::new();
        let mut pending = vec![Pending { entry: top, depth: 0, verdicts: Default::default() }];
        while let Some(Pending { mut entry, depth, mut verdicts }) = pending.pop() {
            self.reader.control.check_uncancelled()?;
            drop_needless_parents(&mut items, depth);
            if depth > 0 {
                let name = entry.path.file_name().unwrap_or_default();
                verdicts[0] = judge(self.excludes.as_ref(), verdicts[0], name)?;
                verdicts[1] = judge(filter, verdicts[1], name)?;
            }
            let is_excluded = verdicts.into_iter().any(Verdict::is_excluded);
            let may_hold_exceptions =
                entry.is_folder() && !verdicts.into_iter().any(Verdict::is_wholly_excluded);
            if is_excluded && !may_hold_exceptions {
                continue;
            }
            if !self.keeps_owners {
                entry.owner = (0, 0);
            }
            let first_name =
                entry.hard_link.map(|id| *first_names.entry(id).or_insert(items.len()));
            let role = match (&entry.kind, first_name) {
                (EntryKind::Folder, _) => {
                    let children = self.tree.children(&entry)?.into_iter().rev();
                    pending.extend(children.map(|entry| Pending {
                        entry,
                        depth: depth + 1,
                        verdicts,
                    }));
                    if is_excluded { Role::Parent } else { Role::Plain }
                }
                (_, Some(first)) if first < items.len() => Role::HardLink(first),
                (EntryKind::File { .. }, _) => {
                    let mut file = self.tree.open(&entry)?;
                    let extents = file.extents(&entry.path)?;
                    Role::File(self.reader.hash(&mut file, &entry.path, extents)?)
                }
                _ => Role::Plain,
            };
            items.push(Item { entry, depth, role });
        }
        drop_needless_parents(&mut items, 0);
        Ok(items)
    }

    fn find(&self, path: &Path) -> Result<Entry> {
        self.tree.resolve(path, true)?.ok_or_else(|| self.missing(path))
    }

    fn missing(&self, path: &Path) -> Error {
        match self.copy.from {
            Some(_) => CopyError::NotInImage(path.to_owned()).into(),
            None => CopyError::NotInContext(path.to_owned()).into(),
        }
    }
}

fn judge(rules: Option<&IgnoreRules>, folder: Verdict, name: &OsStr) -> Result<Verdict> {
    rules.map_or(Ok(folder), |rules| rules.judge_child(folder, name))
}

/// Removes the filtered-out folders that the walk has left without keeping anything, now that it is back at `depth`.
fn drop_needless_parents(items: &mut Vec<Item>, depth: usize) {
    while items.pop_if(|last| matches!(last.role, Role::Parent) && last.depth >= depth).is_some() {}
}

/// The entry of a file that is in no tree.
fn lone_file(name: &str, size: u64, mode: u32, mtime: Timespec) -> Entry {
    Entry {
        path: clean(name),
        kind: EntryKind::File { size },
        mode,
        owner: (0, 0),
        mtime,
        xattrs: Vec::new(),
        hard_link: None,
        location: 0,
    }
}
