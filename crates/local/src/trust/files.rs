//! Reads files as a sandbox that has not started yet will see them.

use std::fs::{self, File};
use std::io::Read;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use pinfold_model::units::MIB;
use pinfold_sandbox::Mount;
use rustix::fs::{Mode, OFlags, ResolveFlags, open, openat2};

use crate::skeleton::Skeleton;

/// No store of authorities is nearly this large.
const MAX_STORE_BYTES: u64 = 4 * MIB;
/// A FIFO or a terminal that is opened with these flags has no effect on Pinfold.
pub(super) const OPEN_STORE: OFlags = OFlags::NONBLOCK.union(OFlags::NOCTTY).union(OFlags::CLOEXEC);

pub(crate) struct SandboxFiles<'a, 'b> {
    pub(crate) skeleton: &'a mut Skeleton<'b>,
    /// Those of the `host` image, each of which has the same path inside as outside.
    pub(crate) host_mounts: &'a [Mount],
    /// In the order in which they are mounted.
    pub(crate) binds: &'a [Mount],
}

/// Where a path in the sandbox leads. There may be no file there.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Location {
    Image(PathBuf),
    Host(PathBuf),
    /// `below` is empty for a bind of one file.
    Bind {
        source: PathBuf,
        below: PathBuf,
    },
}

impl SandboxFiles<'_, '_> {
    pub(super) fn locate(&self, path: &Path) -> Option<Location> {
        if let Some(location) = self.locate_in_bind(path) {
            return Some(location);
        }
        let is_hosts =
            |path: &Path| self.host_mounts.iter().any(|mount| path.starts_with(&mount.target));
        let mut path = self.skeleton.resolve(path).ok()?;
        if is_hosts(&path) {
            path = fs::canonicalize(path).ok()?;
            // guard: trust-reads-only-shown-host-files
            let is_shown = is_hosts(&path);
            return self.locate_in_bind(&path).or(is_shown.then_some(Location::Host(path)));
        }
        self.locate_in_bind(&path).or(Some(Location::Image(path)))
    }

    fn locate_in_bind(&self, path: &Path) -> Option<Location> {
        self.binds.iter().rev().find_map(|bind| {
            let below = path.strip_prefix(&bind.target).ok()?.to_owned();
            Some(Location::Bind { source: bind.source.clone(), below })
        })
    }

    /// `None` unless there is a regular file of a plausible size. Pinfold may have more rights than the job, so from a
    /// bind this gives only certificates, which are public.
    pub(super) fn read(&self, location: &Location) -> Option<Vec<u8>> {
        match location {
            Location::Image(path) if self.skeleton.image_has_file(path) => {
                self.skeleton.read_image_file(path, MAX_STORE_BYTES).ok()
            }
            Location::Image(_) => None,
            Location::Host(path) => {
                let file = File::from(open(path, OPEN_STORE, Mode::empty()).ok()?);
                let is_public = file.metadata().ok()?.mode() & Mode::ROTH.bits() != 0;
                read_store(&file).filter(|_| is_public)
            }
            Location::Bind { source, below } => {
                let contents = read_store(&open_in_bind(source, below).ok()?)?;
                Some(super::pem::certificates_only(&contents))
            }
        }
    }
}

fn open_in_bind(source: &Path, below: &Path) -> rustix::io::Result<File> {
    if below.as_os_str().is_empty() {
        return open(source, OPEN_STORE, Mode::empty()).map(File::from);
    }
    let folder = open(source, OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?;
    // An earlier job may have left a link there.
    // guard: trust-stays-in-the-bind
    let resolve = ResolveFlags::BENEATH;
    openat2(folder, below, OPEN_STORE, Mode::empty(), resolve).map(File::from)
}

pub(super) fn read_store(file: &File) -> Option<Vec<u8>> {
    let metadata = file.metadata().ok()?;
    if !metadata.is_file() || metadata.len() > MAX_STORE_BYTES {
        return None;
    }
    let mut contents = Vec::with_capacity(metadata.len() as usize);
    file.take(MAX_STORE_BYTES).read_to_end(&mut contents).ok()?;
    Some(contents)
}
