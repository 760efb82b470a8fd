//! The files that the kernel knows of, and how to find each on the host.
//!
//! A descriptor for each would run out in a large tree, so a node has only names. Finding it walks down from the top,
//! one name at a time and through no link, and checks at every step that the file is the one expected. If the host has
//! changed it the answer is `ESTALE`, on which the kernel looks the path up afresh.

use std::collections::{BTreeMap, HashMap};
use std::ffi::{OsStr, OsString};
use std::fs::{File, Metadata};
use std::io::{self, Result};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::fs::{CWD, Mode, OFlags, PROC_SUPER_MAGIC, fstatfs, openat};
use rustix::io::Errno;

use crate::descriptors::Permit;

/// FUSE's number for the top of a mount.
const ROOT: u64 = 1;
/// Each takes a few hundred bytes. Past this, the half that has been idle longest is dropped.
const MAX_NODES: usize = 250_000;
/// How many of a file's hard links are remembered.
const MAX_NAMES: usize = 4;
const MAX_DEPTH: usize = 2048;

/// A folder's number, and a name in it.
pub(crate) type Place<'a> = (u64, &'a OsStr);

pub(crate) struct Nodes {
    root: Arc<File>,
    root_device: u64,
    /// Each is kept open so that no other file can get its number.
    covered: Vec<(u64, File)>,
    nodes: HashMap<u64, Node>,
    max_nodes: usize,
    /// Counts uses of nodes, and also gives out generations and handles.
    clock: u64,
}

#[derive(Default)]
struct Node {
    /// The newest is last. A folder has one at most.
    names: Vec<(u64, OsString)>,
    /// By handle.
    open_files: BTreeMap<u64, (Arc<File>, Permit)>,
    /// Stands in for the last name of a folder or FIFO, once that is removed.
    nameless: Option<(Arc<File>, Permit)>,
    /// How many times the kernel has been told of it, less those that it has forgotten.
    lookups: u64,
    /// Tells the kernel a new file from a removed one that had the same number.
    generation: u64,
    is_removed: bool,
    is_folder: bool,
    last_used: u64,
}

impl Nodes {
    pub(crate) fn open(source: &Path, covered: &[PathBuf]) -> Result<Self> {
        let open = |path: &Path| open_entry(CWD, path.as_os_str());
        let (root, metadata) = open(source)?;
        if is_in_proc(&root)? {
            return Err(Errno::ACCESS.into());
        }
        let mut nodes = Self {
            root: Arc::new(root),
            root_device: metadata.dev(),
            covered: Vec::new(),
            nodes: HashMap::from([(ROOT, Node::default())]),
            max_nodes: MAX_NODES,
            clock: 0,
        };
        for path in covered {
            match open(&source.join(path)) {
                Ok((file, metadata)) => nodes.covered.push((nodes.number(&metadata), file)),
                Err(error) if is_missing(&error) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(nodes)
    }

    /// Programs see this as the inode number, so it is the host's wherever that is unique.
    pub(crate) fn number(&self, metadata: &Metadata) -> u64 {
        const SCRAMBLE: u64 = 0x9E37_79B9_7F4A_7C15;
        let number = metadata.ino() ^ (metadata.dev() ^ self.root_device).wrapping_mul(SCRAMBLE);
        if number <= ROOT { !number } else { number }
    }

    /// Gives a descriptor for the node, which may be good for nothing but naming it.
    pub(crate) fn find(&mut self, number: u64) -> Result<Arc<File>> {
        if number == ROOT {
            return Ok(self.root.clone());
        }
        let node = self.use_node(number)?;
        if let Some((file, _)) = node.open_files.values().next().or(node.nameless.as_ref()) {
            return Ok(file.clone());
        }
        let mut found = Err(Errno::STALE.into());
        for (parent, name) in node.names.clone().into_iter().rev() {
            found = self.walk_to(number, parent, name);
            if found.is_ok() {
                break;
            }
        }
        found
    }

    fn walk_to(&mut self, number: u64, mut parent: u64, name: OsString) -> Result<Arc<File>> {
        let mut steps = vec![(number, name)];
        while parent != ROOT {
            // Renames on the host can make the remembered names run in a circle.
            let is_too_deep = steps.len() > MAX_DEPTH;
            let name = self.use_node(parent)?.names.last().filter(|_| !is_too_deep);
            let (grandparent, name) = name.cloned().ok_or(Errno::STALE)?;
            steps.push((parent, name));
            parent = grandparent;
        }
        let mut current = self.root.clone();
        for (expected, name) in steps.into_iter().rev() {
            let (file, metadata) = match open_child(&current, &name) {
                Err(error) if is_missing(&error) => return Err(Errno::STALE.into()),
                result => result?,
            };
            if self.number(&metadata) != expected {
                return Err(Errno::STALE.into());
            }
            // In `/proc`, this process would open its own memory for the job.
            let is_proc = metadata.dev() != self.root_device && is_in_proc(&file)?;
            // guard: served-bind-hides-what-is-covered
            if is_proc || self.is_covered(&metadata) {
                return Err(Errno::ACCESS.into());
            }
            current = Arc::new(file);
        }
        Ok(current)
    }

    fn use_node(&mut self, number: u64) -> Result<&mut Node> {
        let node = self.nodes.get_mut(&number).ok_or(Errno::STALE)?;
        self.clock += 1;
        node.last_used = self.clock;
        Ok(node)
    }

    pub(crate) fn names(&self, number: u64) -> impl Iterator<Item = &OsStr> {
        let names = self.nodes.get(&number).into_iter().flat_map(|node| &node.names);
        names.map(|(_, name)| name.as_os_str())
    }

    pub(crate) fn is_covered(&self, metadata: &Metadata) -> bool {
        let number = self.number(metadata);
        self.covered.iter().any(|(covered, _)| *covered == number)
    }

    /// Counts one lookup of a file, which has no place if it is nameless. Gives its number and generation.
    pub(crate) fn remember(&mut self, place: Option<Place>, metadata: &Metadata) -> (u64, u64) {
        if self.nodes.len() >= self.max_nodes {
            self.drop_idle_half();
        }
        let number = self.number(metadata);
        self.clock += 1;
        let node = self.nodes.entry(number).or_default();
        if std::mem::take(&mut node.is_removed) && node.open_files.is_empty() {
            node.generation = self.clock;
        }
        node.nameless = None;
        node.lookups += 1;
        node.last_used = self.clock;
        node.is_folder = metadata.is_dir();
        if let Some(place) = place {
            node.add_name(place);
        }
        (number, node.generation)
    }

    /// Files go before folders, since the kernel cannot look a working folder up again.
    fn drop_idle_half(&mut self) {
        let is_needed = |number: u64, node: &Node| {
            number == ROOT || !node.open_files.is_empty() || node.nameless.is_some()
        };
        let idle = self.nodes.iter().filter(|(number, node)| !is_needed(**number, node));
        let mut idle: Vec<_> =
            idle.map(|(number, node)| (node.is_folder, node.last_used, *number)).collect();
        idle.sort_unstable();
        for (.., number) in &idle[..idle.len().div_ceil(2)] {
            self.nodes.remove(number);
        }
    }

    pub(crate) fn forget(&mut self, number: u64, lookups: u64) {
        let Some(node) = self.nodes.get_mut(&number) else { return };
        node.lookups = node.lookups.saturating_sub(lookups);
        if node.lookups == 0 && node.open_files.is_empty() && number != ROOT {
            self.nodes.remove(&number);
        }
    }

    /// Notes that a file has left `from`, for `to` or for nowhere. `metadata` is from before that.
    pub(crate) fn moved(&mut self, metadata: &Metadata, from: Place, to: Option<Place>) {
        let number = self.number(metadata);
        let Some(node) = self.nodes.get_mut(&number) else { return };
        node.remove_name(from);
        match to {
            Some(to) => node.add_name(to),
            None => node.is_removed = metadata.is_dir() || metadata.nlink() <= 1,
        }
    }

    /// Given a file that is about to lose a name, gives what [`Self::keep_nameless`] will need.
    ///
    /// The kernel opens a FIFO, and enters a folder, without telling this server, so either may be in use with no open
    /// file here. Any other is closed now, since NFS would only rename a file that is removed while it is open.
    pub(crate) fn hold_for_removal(file: File, metadata: &Metadata) -> Option<File> {
        (metadata.is_dir() || metadata.file_type().is_fifo()).then_some(file)
    }

    /// Keeps a file that has no name left until the kernel forgets it, if there is a descriptor to spare.
    pub(crate) fn keep_nameless(&mut self, metadata: &Metadata, file: Option<File>) {
        let number = self.number(metadata);
        if let Some(file) = file
            && let Some(node) = self.nodes.get_mut(&number)
            && node.names.is_empty()
        {
            node.nameless = Permit::take().ok().map(|permit| (Arc::new(file), permit));
        }
    }

    /// Gives the handle by which the kernel will name the open file.
    pub(crate) fn keep_open(&mut self, number: u64, file: File, permit: Permit) -> Result<u64> {
        let node = self.use_node(number)?;
        let handle = node.last_used;
        node.open_files.insert(handle, (Arc::new(file), permit));
        Ok(handle)
    }

    pub(crate) fn open_file(&self, number: u64, handle: u64) -> Result<Arc<File>> {
        let open = self.nodes.get(&number).and_then(|node| node.open_files.get(&handle));
        Ok(open.ok_or(Errno::BADF)?.0.clone())
    }

    pub(crate) fn close(&mut self, number: u64, handle: u64) {
        if let Some(node) = self.nodes.get_mut(&number) {
            node.open_files.remove(&handle);
        }
        self.forget(number, 0);
    }
}

impl Node {
    fn add_name(&mut self, (parent, name): Place) {
        self.remove_name((parent, name));
        let kept = if self.is_folder { 0 } else { MAX_NAMES - 1 };
        self.names.drain(..self.names.len().saturating_sub(kept));
        self.names.reserve_exact(1);
        self.names.push((parent, name.to_owned()));
    }

    fn remove_name(&mut self, place: Place) {
        self.names.retain(|(parent, name)| (*parent, name.as_os_str()) != place);
    }
}

/// Opens what has this name in `folder`, only so as to name it.
pub(crate) fn open_child(folder: &File, name: &OsStr) -> Result<(File, Metadata)> {
    // The kernel sends no such names.
    if name == ".." || name.as_bytes().contains(&b'/') {
        return Err(Errno::INVAL.into());
    }
    open_entry(folder, name)
}

fn open_entry(folder: impl std::os::fd::AsFd, path: &OsStr) -> Result<(File, Metadata)> {
    // guard: served-bind-follows-no-link
    let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    let file = File::from(openat(folder, path, flags, Mode::empty())?);
    let metadata = file.metadata()?;
    Ok((file, metadata))
}

fn is_missing(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory)
}

fn is_in_proc(file: &File) -> Result<bool> {
    Ok(fstatfs(file)?.f_type == PROC_SUPER_MAGIC)
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::os::unix::fs::symlink;

    use proptest::prelude::*;

    use super::*;

    fn look_up(nodes: &mut Nodes, path: &str) -> Result<u64> {
        Path::new(path).iter().try_fold(ROOT, |parent, name| {
            let (_, metadata) = open_child(&*nodes.find(parent)?, name)?;
            Ok(nodes.remember(Some((parent, name)), &metadata).0)
        })
    }

    fn errno<T>(result: Result<T>) -> Option<Errno> {
        Errno::from_io_error(&result.err()?)
    }

    #[test]
    fn a_folder_that_has_become_a_link_is_not_followed() {
        let top = tempfile::tempdir().unwrap();
        let path = |name| top.path().join(name);
        fs::create_dir_all(path("bind/folder/inner")).unwrap();
        let mut nodes = Nodes::open(&path("bind"), &[]).unwrap();
        let inner = look_up(&mut nodes, "folder/inner").unwrap();
        fs::rename(path("bind/folder"), path("outside")).unwrap();
        symlink(path("outside"), path("bind/folder")).unwrap();
        assert_eq!(errno(nodes.find(inner)), Some(Errno::STALE));
    }

    #[test]
    fn what_is_covered_stays_hidden_under_any_name() {
        let top = tempfile::tempdir().unwrap();
        fs::create_dir_all(top.path().join("above/state/secrets")).unwrap();
        let mut nodes = Nodes::open(top.path(), &["above/state".into()]).unwrap();
        fs::rename(top.path().join("above"), top.path().join("moved")).unwrap();
        assert_eq!(errno(look_up(&mut nodes, "moved/state/secrets")), Some(Errno::ACCESS));
    }

    #[test]
    fn the_hosts_proc_is_hidden() {
        let mut nodes = Nodes::open("/".as_ref(), &[]).unwrap();
        assert_eq!(errno(look_up(&mut nodes, "proc/uptime")), Some(Errno::ACCESS));
        assert_eq!(errno(Nodes::open("/proc/uptime".as_ref(), &[])), Some(Errno::ACCESS));
    }

    proptest! {
        #![proptest_config(pinfold_testing::seeded(16))]

        #[test]
        fn a_full_table_stays_bounded_and_finds_the_right_file_or_none(
            steps in prop::collection::vec((0..3, 0..12, 0..3, 0..12, any::<bool>()), 1..80),
        ) {
            let top = tempfile::tempdir().unwrap();
            let mut nodes = Nodes::open(top.path(), &[]).unwrap();
            nodes.max_nodes = 12;
            let mut seen = Vec::new();
            for (folder, file, other_folder, other_file, moves) in steps {
                let name = format!("{folder}/{file}");
                let path = top.path().join(&name);
                fs::create_dir_all(path.parent().unwrap()).unwrap();
                fs::write(&path, "").unwrap();
                let number = look_up(&mut nodes, &name).unwrap();
                prop_assert!(nodes.find(number).is_ok());
                seen.push(number);
                if moves {
                    let _ = fs::rename(path, top.path().join(format!("{other_folder}/{other_file}")));
                }
                prop_assert!(nodes.nodes.len() <= nodes.max_nodes);
            }
            for number in seen {
                match nodes.find(number) {
                    Ok(file) => prop_assert_eq!(nodes.number(&file.metadata().unwrap()), number),
                    stale => prop_assert_eq!(errno(stale), Some(Errno::STALE)),
                }
            }
        }
    }
}
