//! Finds where a step's mounts and its working folder really are.
//!
//! The launcher follows no link, since one could lead it to the host's files. So links are followed here, through the
//! root and through the mounts above, as a process in the sandbox would see them.

use std::ffi::OsString;
use std::path::{Component, Path, PathBuf};

use pinfold_image::{LayerStack, Rootfs};
use pinfold_model::Result;
use pinfold_sandbox::{ID_COUNT, Ids, OverlayMount, PrivateMount, PrivateMountKind};

use super::error::StepError;
use super::{StepMount, StepMountKind};
use crate::Local;
use crate::layout::{KERNEL_FOLDERS, is_below};
use crate::skeleton::{EntryKind, MAX_DEPTH, Skeleton};

/// The kernel's own limit on the symbolic links in one lookup.
const MAX_LINKS: usize = 40;
/// The parts of `/dev` that may have mounts. Elsewhere one could replace the init, which is what installs seccomp.
/// Docker puts a heredoc's script in `/dev/pipes`.
const OPEN_DEVICE_FOLDERS: [&str; 2] = ["/dev/pipes", "/dev/shm"];

/// The filesystems of a sandbox that has not started yet.
pub(super) struct MountTable<'a> {
    local: &'a Local,
    ids: Ids,
    root: Skeleton<'a>,
    /// The mount points of the kernel's filesystems and of the host's programs, which are not looked into.
    foreign: Vec<PathBuf>,
    default_tmpfs_bytes: u64,
    mounts: Vec<PlacedMount<'a>>,
}

struct PlacedMount<'a> {
    /// Among the step's own.
    index: usize,
    mount: PrivateMount,
    /// For an overlay, its image. Mount points in there go in this skeleton, and so never count as changes.
    image: Option<Skeleton<'a>>,
}

/// A step's mount, ready for the launcher.
pub(super) struct PlannedMount {
    pub(super) index: usize,
    pub(super) mount: PrivateMount,
    /// The mount points in it that its files lack, and their missing parents.
    pub(super) added_folders: Vec<PathBuf>,
}

impl<'a> MountTable<'a> {
    pub(super) fn new(
        local: &'a Local,
        ids: Ids,
        root: Skeleton<'a>,
        foreign: Vec<PathBuf>,
        default_tmpfs_bytes: u64,
    ) -> Self {
        Self { local, ids, root, foreign, default_tmpfs_bytes, mounts: Vec::new() }
    }

    /// `stacks` has the layers of each mount's files.
    pub(super) fn add_all(
        &mut self,
        mounts: Vec<StepMount>,
        stacks: &'a [LayerStack],
    ) -> Result<()> {
        let mut mounts = Vec::from_iter(mounts.into_iter().enumerate());
        mounts.sort_by_key(|(_, mount)| mount.target.iter().count());
        // A mount hides any earlier one below it, so they go in the order of the depth that links lead them to. One that
        // was written as inside another stays there, whatever links the root has beneath that.
        let mut depths: Vec<(PathBuf, usize)> = Vec::new();
        for (_, StepMount { target, .. }) in &mounts {
            let inside_other = depths.iter().rev().find_map(|(other, depth)| {
                Some(depth + target.strip_prefix(other).ok()?.iter().count())
            });
            let depth = match inside_other {
                Some(depth) => depth,
                None => self.resolve(target)?.0.iter().count(),
            };
            depths.push((target.clone(), depth));
        }
        let mut mounts = Vec::from_iter(mounts.into_iter().zip(depths));
        mounts.sort_by_key(|(_, (_, depth))| *depth);
        mounts
            .into_iter()
            .try_for_each(|((index, mount), _)| self.add(index, mount, &stacks[index]))
    }

    fn add(&mut self, index: usize, mount: StepMount, stack: &'a LayerStack) -> Result<()> {
        let (target, found) = self.resolve(&mount.target)?;
        let is_kernels =
            is_below(&target, &KERNEL_FOLDERS) && !is_below(&target, &OPEN_DEVICE_FOLDERS);
        // guard: step-mounts-nothing-on-the-kernels-folders
        if target.parent().is_none() || is_kernels {
            return Err(StepError::ReservedTarget(target.display().to_string()).into());
        }
        let mut image = None;
        let kind = match mount.kind {
            StepMountKind::Tmpfs { size_bytes } => {
                let bytes = size_bytes.filter(|bytes| *bytes > 0);
                PrivateMountKind::Tmpfs { bytes: bytes.unwrap_or(self.default_tmpfs_bytes) }
            }
            StepMountKind::Scratch => PrivateMountKind::Scratch,
            StepMountKind::File { contents, mode, owner } => {
                PrivateMountKind::File { contents, mode, owner: checked(owner)? }
            }
            StepMountKind::Layers { files, source, is_writable, permissions } => {
                let source = stack.resolve(&source)?.path;
                let image = image.insert(Skeleton::new(stack, self.ids));
                if let Some((mode, owner)) = permissions
                    && image.look_up(&source)? == EntryKind::Missing
                {
                    image.folder(&source, mode, checked(owner)?);
                }
                PrivateMountKind::Overlay(self.overlay(files, image, source, is_writable)?)
            }
        };
        let mount = PrivateMount { target, kind };
        self.prepare_mount_point(&mount, found)?;
        self.mounts.push(PlacedMount { index, mount, image });
        Ok(())
    }

    /// Where `path` leads, if there is nothing yet.
    pub(super) fn missing_folder(&self, path: &Path) -> Result<Option<PathBuf>> {
        let (path, found) = self.resolve(path)?;
        let is_missing = found == Some(EntryKind::Missing) && !is_below(&path, &KERNEL_FOLDERS);
        Ok(is_missing.then_some(path))
    }

    /// Gives the root's skeleton back, and the mounts in the order in which to make them.
    pub(super) fn finish(self) -> Result<(Skeleton<'a>, Vec<PlannedMount>)> {
        let mut planned = Vec::new();
        for PlacedMount { index, mut mount, image } in self.mounts {
            let mut added_folders = Vec::new();
            if let (PrivateMountKind::Overlay(overlay), Some(image)) = (&mut mount.kind, image) {
                added_folders = image.added_folders();
                // A new source is saved even if it is empty, since the step may have given it another owner.
                added_folders.retain(|folder| !overlay.source.starts_with(folder));
                overlay.skeleton = image.into_nodes()?;
            }
            planned.push(PlannedMount { index, mount, added_folders });
        }
        Ok((self.root, planned))
    }

    fn overlay(
        &self,
        files: &Rootfs,
        image: &Skeleton,
        source: PathBuf,
        is_writable: bool,
    ) -> Result<OverlayMount> {
        let is_folder = match image.look_up(&source)? {
            EntryKind::Folder => true,
            EntryKind::File => false,
            EntryKind::Missing if files.over_host => return Err(StepError::HostSource.into()),
            EntryKind::Missing => return Err(StepError::NoSource(source).into()),
            EntryKind::Link(_) | EntryKind::Other => {
                return Err(StepError::WrongSource(source).into());
            }
        };
        Ok(OverlayMount {
            layers: self.local.rootfs_layers_to_mount(files, self.ids)?,
            skeleton: Vec::new(),
            source,
            is_folder,
            is_writable,
        })
    }

    /// `found` is what is at the mount's target.
    fn prepare_mount_point(
        &mut self,
        mount: &PrivateMount,
        found: Option<EntryKind>,
    ) -> Result<()> {
        let is_folder = mount.is_folder();
        match found {
            Some(EntryKind::Missing) => {}
            Some(kind) if (kind == EntryKind::Folder) != is_folder => {
                let target = mount.target.display().to_string();
                let source_kind = if is_folder { "folder" } else { "file" };
                return Err(StepError::WrongTarget { target, source_kind }.into());
            }
            Some(_) | None => return Ok(()),
        }
        // Otherwise the launcher would make it, as a change. It does so in a mount that starts empty.
        let (skeleton, path) = match self.holder(&mount.target) {
            None => (Some(&mut self.root), mount.target.clone()),
            Some((position, path)) => (self.mounts[position].image.as_mut(), path),
        };
        if let Some(skeleton) = skeleton {
            // guard: step-mount-points-are-not-changes
            skeleton.mount_point(&path, is_folder);
        }
        Ok(())
    }

    /// The mount that shows `path`, by its position, and that path in the mount's own filesystem.
    fn holder(&self, path: &Path) -> Option<(usize, PathBuf)> {
        self.mounts.iter().enumerate().rev().find_map(|(position, placed)| {
            let rest = path.strip_prefix(&placed.mount.target).ok()?;
            let top = match &placed.mount.kind {
                PrivateMountKind::Overlay(overlay) => &overlay.source,
                _ => Path::new("/"),
            };
            Some((position, top.iter().chain(rest).collect()))
        })
    }

    /// What is at `path`, which has no link above it. That is not known in a foreign mount.
    fn look_up(&self, path: &Path) -> Result<Option<EntryKind>> {
        let Some((position, inside)) = self.holder(path) else {
            let is_foreign = is_below(path, &self.foreign);
            return (!is_foreign).then(|| self.root.look_up(path)).transpose();
        };
        let PlacedMount { mount, image, .. } = &self.mounts[position];
        Ok(Some(match image {
            Some(image) => image.look_up(&inside)?,
            None if mount.target != path => EntryKind::Missing,
            None if mount.is_folder() => EntryKind::Folder,
            None => EntryKind::File,
        }))
    }

    /// Follows every link in `path`, never above the root. Gives the path that has none, and what is there.
    fn resolve(&self, path: &Path) -> Result<(PathBuf, Option<EntryKind>)> {
        let mut current = PathBuf::from("/");
        let mut pending = reversed_names(path);
        let mut links = 0;
        while let Some(name) = pending.pop() {
            if name == ".." {
                current.pop();
                continue;
            }
            current.push(name);
            if links > MAX_LINKS || current.iter().count() > MAX_DEPTH {
                return Err(StepError::TooDeep(path.to_owned()).into());
            }
            match self.look_up(&current)? {
                Some(EntryKind::Link(target)) => {
                    links += 1;
                    current.pop();
                    if target.is_absolute() {
                        current = "/".into();
                    }
                    pending.extend(reversed_names(&target));
                }
                Some(EntryKind::File | EntryKind::Other) if !pending.is_empty() => {
                    return Err(StepError::BelowFile(path.to_owned()).into());
                }
                _ => {}
            }
        }
        let found = self.look_up(&current)?;
        Ok((current, found))
    }
}

/// The names and each `..` of `path`, ready to be popped from a stack.
fn reversed_names(path: &Path) -> Vec<OsString> {
    let is_step = |part: &Component| matches!(part, Component::Normal(_) | Component::ParentDir);
    path.components().rev().filter(is_step).map(|part| part.as_os_str().to_owned()).collect()
}

/// A larger id would be one of the host's that does not belong to the sandbox.
fn checked((uid, gid): (u32, u32)) -> Result<(u32, u32), StepError> {
    // guard: step-mount-owner-is-the-sandboxes
    if uid >= ID_COUNT || gid >= ID_COUNT {
        return Err(StepError::LargeOwner(uid, gid));
    }
    Ok((uid, gid))
}
