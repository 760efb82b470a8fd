//! Random work on a tree and on a real folder, which must agree at every step and after every remount.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt, symlink};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use proptest::prelude::*;
use rustix::fs::{CWD, FallocateFlags, FileType, RenameFlags, fallocate, renameat_with};

use super::*;
use crate::mount::{OpenTree, TreeSource, WriterOptions};
use crate::node::{Body, CHUNK_BYTES};
use crate::sync::CommitMode;
use crate::{Volume, VolumeCatalog, VolumeLimits};

#[derive(Debug, Clone)]
pub(crate) enum Step {
    Write(PathBuf, u64, usize, u8),
    Truncate(PathBuf, u64),
    Punch(PathBuf, u64, u64),
    Mkdir(PathBuf),
    Symlink(PathBuf),
    Link(PathBuf, PathBuf),
    Remove(PathBuf, bool),
    Rename(PathBuf, PathBuf, u8),
    Remount,
}

pub(crate) fn step() -> impl Strategy<Value = Step> {
    let path = || "[abc](/[ab]){0,2}".prop_map(PathBuf::from);
    // Near the edges of chunks, where the mistakes are.
    let offset = || {
        (0..3u64, -9..9i64).prop_map(|(chunk, by)| (chunk * CHUNK_BYTES).saturating_add_signed(by))
    };
    prop_oneof![
        6 => (path(), offset(), offset(), 1..=255u8).prop_map(|(path, at, length, byte)| Step::Write(path, at, length as usize, byte)),
        2 => (path(), offset()).prop_map(|(path, size)| Step::Truncate(path, size)),
        1 => (path(), offset(), offset()).prop_map(|(path, at, length)| Step::Punch(path, at, length + 1)),
        4 => path().prop_map(Step::Mkdir),
        1 => path().prop_map(Step::Symlink),
        3 => (path(), path()).prop_map(|(from, to)| Step::Link(from, to)),
        2 => (path(), any::<bool>()).prop_map(|(path, folder)| Step::Remove(path, folder)),
        3 => (path(), path(), 0..3u8).prop_map(|(from, to, how)| Step::Rename(from, to, how)),
        2 => Just(Step::Remount),
    ]
}

pub(crate) fn on_disk(root: &Path, step: &Step) -> std::io::Result<()> {
    let open = |path, create| {
        File::options().write(true).create(create).truncate(false).open(root.join(path))
    };
    match step {
        Step::Write(path, at, length, byte) => {
            open(path, true)?.write_all_at(&vec![*byte; *length], *at)
        }
        Step::Truncate(path, size) => open(path, false)?.set_len(*size),
        Step::Punch(path, at, length) => Ok(fallocate(
            open(path, false)?,
            FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE,
            *at,
            *length,
        )?),
        Step::Mkdir(path) => fs::create_dir(root.join(path)),
        // It leads nowhere that could be written, so following it fails as the tree's refusal does.
        Step::Symlink(path) => symlink("no/where", root.join(path)),
        Step::Link(from, to) => fs::hard_link(root.join(from), root.join(to)),
        Step::Remove(path, true) => fs::remove_dir(root.join(path)),
        Step::Remove(path, false) => fs::remove_file(root.join(path)),
        Step::Rename(from, to, how) => {
            let flags = [RenameFlags::empty(), RenameFlags::NOREPLACE, RenameFlags::EXCHANGE]
                [*how as usize];
            Ok(renameat_with(CWD, root.join(from), CWD, root.join(to), flags)?)
        }
        Step::Remount => Ok(()),
    }
}

fn find(tree: &mut Tree, path: &Path) -> Result<u64> {
    path.iter().try_fold(ROOT, |parent, name| {
        Ok(tree.lookup(parent, name.as_bytes())?.ok_or(Errno::NOENT)?)
    })
}

fn place<'a>(tree: &mut Tree, path: &'a Path) -> Result<(u64, &'a [u8])> {
    Ok((find(tree, path.parent().unwrap())?, path.file_name().unwrap().as_bytes()))
}

pub(crate) fn in_tree(tree: &mut Tree, step: &Step) -> Result<()> {
    let make = |tree: &mut Tree, path, node| {
        place(tree, path).and_then(|(parent, name)| tree.make(parent, name, node))
    };
    match step {
        Step::Write(path, at, length, byte) => {
            let file = find(tree, path)
                .or_else(|_| make(tree, path, Node::new(FileType::RegularFile, 0o644)))?;
            tree.read(file, 0, 0)?;
            tree.write(file, *at, &vec![*byte; *length]).map(|count| assert_eq!(count, *length))
        }
        Step::Truncate(path, size) => find(tree, path).and_then(|file| tree.set_size(file, *size)),
        Step::Punch(path, at, length) => {
            find(tree, path).and_then(|file| tree.punch_hole(file, *at..at + length))
        }
        Step::Mkdir(path) => make(tree, path, Node::new_folder()).map(drop),
        Step::Symlink(path) => make(tree, path, Node::new_link(b"no/where")).map(drop),
        Step::Link(from, to) => {
            let (file, (parent, name)) = (find(tree, from)?, place(tree, to)?);
            tree.link(file, parent, name)
        }
        Step::Remove(path, folder) => {
            place(tree, path).and_then(|(parent, name)| tree.remove(parent, name, *folder))
        }
        Step::Rename(from, to, how) => {
            let from = place(tree, from)?;
            let to = place(tree, to)?;
            tree.rename(
                from,
                to,
                [Rename::Replace, Rename::NoReplace, Rename::Exchange][*how as usize],
            )
        }
        Step::Remount => Ok(()),
    }
}

/// Each path's count of links, and the hash of its contents if it has any.
pub(crate) type TreeListing = BTreeMap<PathBuf, (u64, Option<blake3::Hash>)>;

pub(crate) fn list_disk(root: &Path, at: &Path, listing: &mut TreeListing) {
    for entry in fs::read_dir(root.join(at)).unwrap().map(|entry| entry.unwrap()) {
        let path = at.join(entry.file_name());
        let metadata = entry.metadata().unwrap();
        if metadata.is_dir() {
            list_disk(root, &path, listing);
        }
        let contents = if metadata.is_symlink() {
            Some(b"no/where".to_vec())
        } else {
            fs::read(entry.path()).ok()
        };
        listing.insert(
            path,
            (
                if metadata.is_dir() { 0 } else { metadata.nlink() },
                contents.map(|bytes| blake3::hash(&bytes)),
            ),
        );
    }
}

pub(crate) fn list_tree(tree: &mut Tree, folder: u64, at: &Path, listing: &mut TreeListing) {
    let mut entries = Vec::new();
    let listed = tree.list(folder, 2, |_, name, number, node| {
        entries.push((at.join(std::ffi::OsStr::from_bytes(name)), number, node.clone()));
        true
    });
    assert!(listed.is_ok());
    assert_eq!(
        tree.inodes[&folder].node.size,
        entries.iter().filter(|(_, _, node)| node.is_folder()).count() as u64
    );
    for (path, number, node) in entries {
        let contents = match node.body {
            Body::Target(target) => Some(target),
            _ if node.is_folder() => {
                list_tree(tree, number, &path, listing);
                None
            }
            _ => Some(tree.read(number, 0, u64::MAX).ok().unwrap()),
        };
        let links = if contents.is_none() { 0 } else { tree.inodes[&number].links.into() };
        listing.insert(path, (links, contents.map(|bytes| blake3::hash(&bytes))));
    }
}

pub(crate) fn catalog(home: &Path) -> VolumeCatalog {
    let limits = VolumeLimits { keep_history: Duration::MAX, agent_bytes: None };
    VolumeCatalog::new(home, Arc::new(|_| unreachable!()), limits)
}

/// It syncs all the time, so that snapshots fall between any two steps, and its cache holds little.
fn mount(volume: &Volume) -> OpenTree {
    let lease = volume.lease_for("test", Some(&[]), false).unwrap();
    let mut packer = volume.packer(&lease);
    let head = volume.head(&mut packer).unwrap();
    let start = TreeSource {
        lease,
        packer,
        commit: head.info(volume),
        root: head.root,
        max_bytes: u64::MAX / 2,
        cache_bytes: 4 * CHUNK_BYTES,
    };
    let writer = WriterOptions {
        author: "test".into(),
        path: Vec::new(),
        commit_mode: CommitMode::Subtree,
        interval: Some(Duration::from_millis(1)),
    };
    OpenTree::start(volume, start, Some(writer)).unwrap()
}

proptest! {
    #![proptest_config(pinfold_testing::seeded(40))]

    #[test]
    fn a_tree_behaves_as_a_disk_does(steps in prop::collection::vec(step(), 1..60), stores in prop_oneof![Just(1), Just(3)]) {
        let home = tempfile::tempdir_in("/dev/shm").unwrap();
        let disk = tempfile::tempdir_in("/dev/shm").unwrap();
        let stores: Vec<_> = (0..stores).map(|n| format!("{}/store-{n}", home.path().display())).collect();
        let volume = catalog(home.path()).create(None, "v", &stores).unwrap();
        let mut work = mount(&volume);
        for step in steps.iter().chain([&Step::Remount]) {
            let expected = on_disk(disk.path(), step);
            prop_assert_eq!(in_tree(&mut work.shared.tree.lock(), step).is_ok(), expected.is_ok(), "{:?}: {:?}", step, expected);
            if let Step::Remount = step {
                work.finish().unwrap();
                volume.collect(Some(Duration::ZERO)).unwrap();
                // Looking loads everything, so the next steps get a mount of their own that has loaded nothing.
                let mut ours = TreeListing::new();
                let mut theirs = TreeListing::new();
                let looking = mount(&volume);
                list_tree(&mut looking.shared.tree.lock(), ROOT, "".as_ref(), &mut ours);
                list_disk(disk.path(), "".as_ref(), &mut theirs);
                prop_assert_eq!(looking.shared.tree.lock().names, theirs.len() as u64);
                prop_assert_eq!(ours, theirs);
                drop(looking);
                work = mount(&volume);
            }
        }
        prop_assert!(volume.verify().unwrap().is_sound());
    }
}
