//! A sandbox, described without reference to how it is launched.

use std::path::PathBuf;
use std::str::FromStr;

use pinfold_model::{Error, Profile, code};
use serde::{Deserialize, Serialize};

use crate::{Ids, Passthrough};

/// Everything that [`Sandbox::launch`](crate::Sandbox::launch) needs. All decisions have been made by now.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Plan {
    pub runtime: Runtime,
    pub profile: Profile,
    pub ids: Ids,
    /// Under `dev`, a command may name another.
    pub user: User,
    pub hostname: String,
    /// The image, lowest layer first.
    pub layers: Vec<PathBuf>,
    /// Generated files and mount points, laid over the image, parents first. It must make `/dev`, `/proc`, `/sys`
    /// and each scratch folder real folders, whatever the image has there.
    pub skeleton: Vec<SkeletonNode>,
    /// Puts changes to the whole root on scratch.
    pub writable_root: bool,
    /// With a writable root, `/` itself belongs to the job's user and not to root.
    pub user_owns_top: bool,
    pub scratch: ScratchKind,
    pub scratch_bytes: u64,
    /// Kept scratch knows these by their order, so a later start may only add to the end.
    pub scratch_dirs: Vec<ScratchDir>,
    /// The size of `/dev/shm`, which is in memory.
    pub shm_bytes: u64,
    /// Mounted in order, after scratch.
    pub mounts: Vec<Mount>,
    /// Mounted before `mounts`, on folders of the skeleton.
    pub fuse_mounts: Vec<FuseMount>,
    /// Mounted over parts of `mounts`, to hide or replace them.
    pub covers: Vec<Cover>,
    /// Mounted in order, after everything else.
    pub private_mounts: Vec<PrivateMount>,
    /// Made for root once all is mounted, with any missing folder above it.
    pub new_folder: Option<PathBuf>,
    pub passthrough: Passthrough,
    /// Caps the job's processes by `RLIMIT_NPROC`, for when a cgroup cannot do it exactly.
    pub process_limit: Option<u64>,
    /// Leaves out the [limit on each file](Self::limits_file_size), which some programs survive only with special
    /// variables.
    pub allows_any_file_size: bool,
    /// Makes [`Sandbox::scratch`](crate::Sandbox::scratch) and [`Sandbox::root`](crate::Sandbox::root) available.
    pub lend_scratch: bool,
    /// A layer whose files scratch starts with. It needs `lend_scratch`.
    pub seed: Option<PathBuf>,
}

impl Plan {
    /// The folder at the top of scratch that holds the changes to a writable root.
    pub const ROOT_SCRATCH_NAME: &str = "root";

    /// The job's user and group, as a FUSE server must name them: in the terms of whoever mounts.
    pub fn fuse_owner(&self) -> (u32, u32) {
        let inside = (self.user.uid, self.user.gid);
        self.ids.outside(inside).unwrap_or(inside)
    }

    /// Whether the caller serves this mount through FUSE. An ordinary user cannot make an id-mapped mount, which is
    /// what otherwise shows a bind's owner as the job's user, and keeps other users from leaving files there.
    pub fn is_served(&self, mount: &Mount) -> bool {
        // guard: rootless-dev-binds-are-served
        let needs_mapping = mount.writable || (self.user.uid, self.user.gid) != (0, 0);
        matches!(self.ids, Ids::Subordinate(_)) && mount.acts_as.is_some() && needs_mapping
    }

    /// Each mount that is served, with its index in `mounts`.
    pub fn served_mounts(&self) -> impl Iterator<Item = (usize, &Mount)> {
        self.mounts.iter().enumerate().filter(|(_, mount)| self.is_served(mount))
    }

    /// Whether no file may be larger than `scratch_bytes`. `RLIMIT_FSIZE` would also bind files in a bind or a volume,
    /// which are not scratch. An OCI runtime has started its child before the limit could be set.
    pub fn limits_file_size(&self) -> bool {
        let writes_elsewhere = self.mounts.iter().any(|mount| mount.writable)
            || self.fuse_mounts.iter().any(|mount| mount.writable);
        let is_possible = self.runtime == Runtime::Builtin && !writes_elsewhere;
        self.scratch.is_watched() && is_possible && !self.allows_any_file_size
    }

    /// The init's user. Under `dev` that is root, so that it can start commands as any other.
    pub(crate) fn init_user(&self) -> User {
        match self.profile {
            Profile::Strict => self.user.clone(),
            Profile::Dev => User { uid: 0, gid: 0, groups: Vec::new() },
        }
    }

    /// The name of each folder at the top of scratch, and the path at which the sandbox sees its contents.
    pub fn scratch_places(&self) -> Vec<(String, PathBuf)> {
        let root = self.writable_root.then(|| (Self::ROOT_SCRATCH_NAME.to_owned(), "/".into()));
        let dirs = self.scratch_dirs.iter().filter(|dir| dir.access != ScratchAccess::ReadOnly);
        let dirs = dirs.enumerate().map(|(index, dir)| (index.to_string(), dir.path.clone()));
        root.into_iter().chain(dirs).collect()
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct User {
    pub uid: u32,
    pub gid: u32,
    pub groups: Vec<u32>,
}

/// A file, folder or link of the skeleton.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct SkeletonNode {
    /// Absolute and free of links, like every path inside the sandbox in a plan.
    pub path: PathBuf,
    pub kind: NodeKind,
    pub mode: u32,
    /// The user and group inside the sandbox.
    pub owner: (u32, u32),
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum NodeKind {
    Folder,
    File(Vec<u8>),
    Link(PathBuf),
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum ScratchKind {
    /// A loop-mounted, nameless sparse file in this folder. Needs root.
    Disk(PathBuf),
    /// A new folder at this path. Its size is only watched: the sandbox is killed soon after it passes the limit.
    /// The caller must remove it afterwards, with [`remove_scratch_folder`](crate::remove_scratch_folder).
    Folder(PathBuf),
    Memory,
    /// A [`KeptScratch`](crate::KeptScratch) in this folder, as a disk image with a hard size limit. Needs root.
    KeptDisk(PathBuf),
    /// A [`KeptScratch`](crate::KeptScratch) in this folder, as plain files. Its size is only watched too.
    KeptFolder(PathBuf),
}

impl ScratchKind {
    /// Whether the files outlive the sandbox.
    pub fn is_kept(&self) -> bool {
        matches!(self, Self::KeptDisk(_) | Self::KeptFolder(_))
    }

    /// Whether Pinfold watches its size, since the kernel does not limit it.
    pub fn is_watched(&self) -> bool {
        matches!(self, Self::Folder(_) | Self::KeptFolder(_))
    }
}

/// A folder that is mounted over the root, to put its changes on scratch or to show it as the job's user's.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct ScratchDir {
    pub path: PathBuf,
    pub access: ScratchAccess,
    /// Shows what the skeleton and `layers` have there, under the job's changes.
    pub keep_contents: bool,
    /// The image's layers that make up the folder, lowest first.
    pub layers: Vec<FolderLayer>,
}

/// Who may write a [`ScratchDir`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum ScratchAccess {
    /// It belongs to the job's user.
    User,
    /// It belongs to root and has mode 1777, as `/tmp` does.
    Everyone,
    /// It only changes the owners that the image's files appear to have, and takes no place on scratch.
    ReadOnly,
}

impl ScratchAccess {
    /// The mode and owner that such a folder starts with, if the job runs as `user`.
    pub fn initial_mode_and_owner(self, user: (u32, u32)) -> (u32, (u32, u32)) {
        match self {
            Self::Everyone => (0o1777, (0, 0)),
            Self::User | Self::ReadOnly => (0o755, user),
        }
    }
}

/// One layer's copy of a folder.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct FolderLayer {
    pub source: PathBuf,
    /// The user and group, inside the sandbox, whose files there appear to belong to the job's user. Needs root.
    pub acts_as: Option<(u32, u32)>,
}

/// A host file or folder shown in the sandbox.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Mount {
    pub source: PathBuf,
    pub target: PathBuf,
    pub is_folder: bool,
    pub writable: bool,
    /// The host user and group whose files there appear to belong to the job's user.
    pub acts_as: Option<(u32, u32)>,
}

/// A filesystem that is made for one sandbox, and ends with it. Only [`PrivateMountKind::Tmpfs`] and
/// [`PrivateMountKind::File`] may go with kept scratch.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct PrivateMount {
    /// What is missing of it is made, and no link is followed.
    pub target: PathBuf,
    pub kind: PrivateMountKind,
}

impl PrivateMount {
    /// The folder at the top of scratch that holds what is written to a plan's private mount of this index.
    pub fn scratch_name(index: usize) -> String {
        format!("private{index}")
    }

    pub fn is_folder(&self) -> bool {
        match &self.kind {
            PrivateMountKind::Tmpfs { .. } | PrivateMountKind::Scratch => true,
            PrivateMountKind::File { .. } => false,
            PrivateMountKind::Overlay(overlay) => overlay.is_folder,
        }
    }

    pub fn is_writable(&self) -> bool {
        match &self.kind {
            PrivateMountKind::Tmpfs { .. } | PrivateMountKind::Scratch => true,
            PrivateMountKind::File { .. } => false,
            PrivateMountKind::Overlay(overlay) => overlay.is_writable,
        }
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum PrivateMountKind {
    /// An empty folder of mode 1777, whose files count as the sandbox's memory. `bytes` must not be 0.
    Tmpfs {
        bytes: u64,
    },
    /// An empty folder of mode 1777, on scratch.
    Scratch,
    /// A read-only file in memory.
    File {
        contents: Vec<u8>,
        mode: u32,
        owner: (u32, u32),
    },
    Overlay(OverlayMount),
}

/// A folder or a file of another image than the sandbox's. Changes to it go on scratch.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct OverlayMount {
    /// Lowest first.
    pub layers: Vec<PathBuf>,
    /// Laid over `layers`, as [`Plan::skeleton`] is over the root.
    pub skeleton: Vec<SkeletonNode>,
    /// What the sandbox sees of that image.
    pub source: PathBuf,
    pub is_folder: bool,
    pub is_writable: bool,
}

/// A filesystem that the caller of [`Sandbox::launch`](crate::Sandbox::launch) serves.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct FuseMount {
    pub target: PathBuf,
    pub writable: bool,
}

/// A read-only mount that hides what a host mount has at `target`.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Cover {
    pub target: PathBuf,
    /// A file of the skeleton, or `None` to show an empty folder.
    pub with: Option<PathBuf>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Runtime {
    #[default]
    Builtin,
    Runc,
    Crun,
    Runsc,
}

impl Runtime {
    pub const ALL: [Self; 4] = [Self::Builtin, Self::Runc, Self::Crun, Self::Runsc];

    pub fn name(self) -> &'static str {
        match self {
            Self::Builtin => "builtin",
            Self::Runc => "runc",
            Self::Crun => "crun",
            Self::Runsc => "runsc",
        }
    }
}

impl FromStr for Runtime {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self, Error> {
        Self::ALL.into_iter().find(|runtime| runtime.name() == name).ok_or_else(|| {
            let message = format!("{name:?} is not a runtime");
            Error::new(code::RUNTIME_UNAVAILABLE, message, "use builtin, runc, crun or runsc")
        })
    }
}
