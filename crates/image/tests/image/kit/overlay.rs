//! What the kernel shows when an image's layers are stacked, checked against `LayerStack`.

use std::collections::BTreeMap;
use std::fs;
use std::io::Read;
use std::os::unix::fs::{MetadataExt, symlink};
use std::path::{Path, PathBuf};

use pinfold_image::{Image, LayerStack};
use tar::EntryType;
use tempfile::TempDir;

use super::shell;

pub(crate) struct MergedEntry {
    /// `/`, `=content`, `->target` or `|`. An empty file has none.
    pub(crate) suffix: String,
    pub(crate) mode: u32,
    pub(crate) owner: (u32, u32),
    pub(crate) mtime: u64,
}

/// The merged tree in the words of `Layer::of`.
pub(crate) fn listing(image: &Image) -> String {
    let words = view(&image.layers).into_iter().map(|(path, seen)| path + &seen.suffix);
    words.collect::<Vec<_>>().join(" ")
}

/// Runs a shell line in the merged tree, mounted as an ordinary user's sandbox mounts it. The mount ends with its namespace.
pub(crate) fn inside(layers: &[PathBuf], line: &str) -> Vec<u8> {
    let dir = TempDir::new().unwrap();
    let mut lower = String::new();
    for (index, layer) in layers.iter().enumerate().rev() {
        symlink(layer, dir.path().join(index.to_string())).unwrap();
        lower += &format!("{index}:");
    }
    let mount = format!("mount -t overlay -o ro,userxattr,lowerdir={lower}empty overlay merged");
    shell(
        dir.path(),
        &format!("mkdir empty merged; unshare -m sh -ec '{mount}; cd merged; {line}'"),
    )
}

pub(crate) fn view(layers: &[PathBuf]) -> BTreeMap<String, MergedEntry> {
    // tar fails on a name that is listed but cannot be opened, as a stray whiteout is.
    let tar = inside(layers, "tar -c --hard-dereference --numeric-owner .");
    let stack = LayerStack::new(layers);
    let mut tree = BTreeMap::new();
    for entry in tar::Archive::new(&tar[..]).entries().unwrap().skip(1) {
        let mut entry = entry.unwrap();
        let path: PathBuf = entry.path().unwrap().iter().skip(1).collect();
        let mut content = Vec::new();
        entry.read_to_end(&mut content).unwrap();
        let header = entry.header();
        let owner = (header.uid().unwrap() as u32, header.gid().unwrap() as u32);
        let mode = header.mode().unwrap();
        if header.entry_type() != EntryType::Symlink {
            let metadata = stack.resolve(&path).unwrap().metadata.unwrap();
            assert_eq!((metadata.mode() & 0o7777, (metadata.uid(), metadata.gid())), (mode, owner));
        }
        let suffix = match header.entry_type() {
            EntryType::Directory => "/".into(),
            EntryType::Fifo => "|".into(),
            EntryType::Symlink => format!("->{}", entry.link_name().unwrap().unwrap().display()),
            kind => {
                assert_eq!(kind, EntryType::Regular);
                assert!(stack.read(&path, u64::MAX).unwrap().unwrap() == content, "{path:?}");
                let sign = if content.is_empty() { "" } else { "=" };
                format!("{sign}{}", String::from_utf8_lossy(&content))
            }
        };
        let seen = MergedEntry { suffix, mode, owner, mtime: header.mtime().unwrap() };
        tree.insert(path.display().to_string(), seen);
    }
    for layer in layers {
        assert_hidden_alike(layer, Path::new(""), &tree, &stack);
    }
    tree
}

fn assert_hidden_alike(
    layer: &Path,
    at: &Path,
    tree: &BTreeMap<String, MergedEntry>,
    stack: &LayerStack,
) {
    for entry in fs::read_dir(layer.join(at)).unwrap().map(Result::unwrap) {
        let path = at.join(entry.file_name());
        match tree.get(path.to_str().unwrap()) {
            None => assert!(stack.resolve(&path).unwrap().metadata.is_none(), "{path:?}"),
            Some(seen) if seen.suffix == "/" && entry.file_type().unwrap().is_dir() => {
                assert_hidden_alike(layer, &path, tree, stack);
            }
            Some(_) => {}
        }
    }
}
