//! A tree in memory, and a listing of the layer that a copy gives.

mod archives;
mod destinations;
mod sources;

use std::collections::BTreeMap;
use std::io::Write;
use std::path::{Path, PathBuf};

use pinfold_engine::Control;
use pinfold_image::tarball::{self, TarInput, TarReader};
use pinfold_model::{Digest, Result};
use rustix::fs::Timespec;

use super::{Selection, clean};
use crate::plan::{Copy, CopySource};
use crate::tree::{Entry, EntryKind, FileContents, FileTree};

const OLD: Timespec = Timespec { tv_sec: 1_000_000, tv_nsec: 5 };

#[derive(Clone)]
struct Tree {
    entries: BTreeMap<PathBuf, (Entry, Vec<u8>)>,
}

impl Tree {
    /// Each line is `FOLDER/`, `LINK -> TARGET`, or the path of a file that holds that path. Parents are implied.
    fn of(lines: &[&str]) -> Self {
        let mut tree = Self { entries: BTreeMap::new() };
        tree.insert(Path::new(""), EntryKind::Folder, b"");
        for line in lines {
            match line.split_once(" -> ") {
                Some((path, target)) => {
                    tree.insert(path.as_ref(), EntryKind::Link(target.into()), b"")
                }
                None if line.ends_with('/') => tree.insert(&clean(line), EntryKind::Folder, b""),
                None => tree = tree.with_file(line, line.as_bytes()),
            }
        }
        tree
    }

    fn with_file(mut self, path: &str, bytes: &[u8]) -> Self {
        self.insert(path.as_ref(), EntryKind::File { size: bytes.len() as u64 }, bytes);
        self
    }

    fn with(mut self, path: &str, change: impl FnOnce(&mut Entry)) -> Self {
        change(&mut self.entries.get_mut(Path::new(path)).unwrap().0);
        self
    }

    fn insert(&mut self, path: &Path, kind: EntryKind, bytes: &[u8]) {
        if let Some(parent) = path.parent().filter(|parent| !self.entries.contains_key(*parent)) {
            self.insert(parent, EntryKind::Folder, b"");
        }
        let mode = match kind {
            EntryKind::Folder => 0o755,
            EntryKind::Link(_) => 0o777,
            _ => 0o644,
        };
        let entry = Entry {
            path: path.into(),
            kind,
            mode,
            owner: (0, 0),
            mtime: OLD,
            xattrs: Vec::new(),
            hard_link: None,
            location: 0,
        };
        self.entries.insert(path.into(), (entry, bytes.into()));
    }
}

impl FileTree for Tree {
    fn resolve(&self, path: &Path, follows_last: bool) -> Result<Option<Entry>> {
        let path = clean(path);
        let (Some(parent), Some(name)) = (path.parent(), path.file_name()) else {
            return Ok(Some(self.entries[&path].0.clone()));
        };
        let Some(folder) = self.resolve(parent, true)? else { return Ok(None) };
        match self.entries.get(&folder.path.join(name)).map(|(entry, _)| entry) {
            Some(Entry { kind: EntryKind::Link(target), .. }) if follows_last => {
                self.resolve(&folder.path.join(target), true)
            }
            other => Ok(other.cloned()),
        }
    }

    fn children(&self, folder: &Entry) -> Result<Vec<Entry>> {
        let all = self.entries.values().map(|(entry, _)| entry);
        Ok(all.filter(|entry| entry.path.parent() == Some(&folder.path)).cloned().collect())
    }

    fn open(&self, file: &Entry) -> Result<FileContents> {
        let EntryKind::File { size } = file.kind else { panic!("{file:?} is not a file") };
        let mut stored = tempfile::tempfile().unwrap();
        stored.write_all(&self.entries[&file.path].1).unwrap();
        Ok(FileContents::new(stored, size))
    }
}

/// `words` are the sources and then the destination.
fn copy(words: &str) -> Copy {
    let (sources, destination) = words.rsplit_once(' ').unwrap();
    let sources = sources.split(' ').map(|text| CopySource::Pattern(text.into())).collect();
    Copy { sources, destination: destination.into(), ..Copy::default() }
}

fn digest(copy: &Copy, from: &dyn FileTree) -> Digest {
    Selection::gather(copy, from, true, Vec::new(), &Control::default()).unwrap().digest()
}

fn try_layer(copy: &Copy, from: &dyn FileTree, onto: &Tree) -> Result<Layer> {
    let control = Control::default();
    let selection = Selection::gather(copy, from, true, Vec::new(), &control)?;
    Layer::written_by(|tar| selection.write(onto, onto, tar))
}

#[track_caller]
fn layer(copy: &Copy, from: &[&str], onto: &[&str]) -> Layer {
    try_layer(copy, &Tree::of(from), &Tree::of(onto)).unwrap()
}

/// The code of the error that the copy must give.
#[track_caller]
fn refusal(copy: &Copy, from: &[&str], onto: &[&str]) -> String {
    try_layer(copy, &Tree::of(from), &Tree::of(onto)).unwrap_err().code.to_string()
}

/// The last entry for each path of a tar stream, with its data.
#[derive(Debug)]
struct Layer(BTreeMap<String, (tarball::TarEntry, Vec<u8>)>);

struct Stream(std::io::Cursor<Vec<u8>>);

impl std::io::Read for Stream {
    fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
        self.0.read(buffer)
    }
}

impl std::io::BufRead for Stream {
    fn fill_buf(&mut self) -> std::io::Result<&[u8]> {
        self.0.fill_buf()
    }

    fn consume(&mut self, count: usize) {
        self.0.consume(count);
    }
}

impl TarInput for Stream {}

impl Layer {
    /// Also checks that each path is clean, and that the latest entry for each of its parents is a folder.
    fn written_by(write: impl FnOnce(&mut dyn Write) -> Result<()>) -> Result<Self> {
        let mut bytes = Vec::new();
        write(&mut bytes)?;
        let mut layer = Self(BTreeMap::new());
        let mut tar = TarReader::new(Stream(std::io::Cursor::new(bytes)));
        while let Some(entry) = tar.next_entry().unwrap() {
            let path = String::from_utf8(entry.path.clone()).unwrap();
            assert_eq!(clean(&path).to_str(), Some(&*path));
            for (end, _) in path.match_indices('/') {
                assert_eq!(layer.0[&path[..end]].0.kind, tarball::EntryKind::Dir, "{path}");
            }
            let mut data = Vec::new();
            if let tarball::EntryKind::File { extents, .. } = &entry.kind {
                let length = extents.iter().map(|part| part.end - part.start).sum();
                let keep = |piece: &[u8]| {
                    data.extend_from_slice(piece);
                    Ok(())
                };
                tar.read_data(length, keep).unwrap();
            }
            layer.0.insert(path, (entry, data));
        }
        Ok(layer)
    }

    /// In the form that [`Tree::of`] takes, with `NAME = TARGET` for a hard link.
    fn lines(&self) -> Vec<String> {
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        let lines = self.0.iter().map(|(path, (entry, _))| match &entry.kind {
            tarball::EntryKind::Dir => format!("{path}/"),
            tarball::EntryKind::Symlink(target) => format!("{path} -> {}", text(target)),
            tarball::EntryKind::Hardlink(target) => format!("{path} = {}", text(target)),
            _ => path.clone(),
        });
        lines.collect()
    }

    fn text(&self, path: &str) -> &str {
        str::from_utf8(&self.0[path].1).unwrap()
    }

    fn attributes(&self, path: &str) -> &tarball::FileAttributes {
        &self.0[path].0.attributes
    }

    /// `MODE UID:GID`
    fn stat(&self, path: &str) -> String {
        let tarball::FileAttributes { mode, uid, gid, .. } = self.attributes(path);
        format!("{mode:o} {uid}:{gid}")
    }
}
