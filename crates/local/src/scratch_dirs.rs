//! Chooses the folders of a sandbox that are on scratch, and what of the image each shows.

use std::fs;
use std::path::{Path, PathBuf};

use pinfold_image::{FolderView, LayerStack, OwnerSwap};
use pinfold_model::{Job, Profile, Result, WORKSPACE};
use pinfold_sandbox::{FolderLayer, Ids, Plan, ScratchAccess, ScratchDir, can_map_layer_owners};

use crate::account::Account;
use crate::layer_owners;
use crate::layout::is_below;
use crate::skeleton::Skeleton;

const TMP: &str = "/tmp";
const VAR_TMP: &str = "/var/tmp";
/// These, and all that is inside them, are the system's even if a job starts there.
const SYSTEM_TREES: [&str; 14] = [
    "/bin",
    "/boot",
    "/etc",
    "/lib",
    "/lib64",
    "/sbin",
    "/usr/bin",
    "/usr/lib",
    "/usr/lib64",
    "/usr/libexec",
    "/usr/sbin",
    "/usr/local/bin",
    "/usr/local/lib",
    "/usr/local/sbin",
];
/// These are the system's too, but a project may be inside one.
const SYSTEM_FOLDERS: [&str; 8] =
    ["/home", "/run", "/usr", "/usr/local", "/usr/share", "/var", "/var/lib", "/var/log"];

pub(crate) struct ScratchPlanner<'a> {
    pub(crate) job: &'a Job,
    pub(crate) image: &'a LayerStack,
    pub(crate) ids: Ids,
    pub(crate) account: &'a Account,
    pub(crate) home: &'a Path,
    /// Where the first command starts, if that is not the workspace.
    pub(crate) working_dir: Option<&'a Path>,
    /// The top folders of a kept session's scratch, after its first start.
    pub(crate) kept_folders: Option<&'a [PathBuf]>,
}

impl ScratchPlanner<'_> {
    /// Puts each folder in the skeleton, and adds it to the mount points in `covered`.
    pub(crate) fn plan(
        &self,
        skeleton: &mut Skeleton,
        covered: &mut Vec<PathBuf>,
    ) -> Result<Vec<ScratchDir>> {
        let user = (self.account.user.uid, self.account.user.gid);
        let mut dirs = Vec::new();
        for (path, access) in self.choose(skeleton, covered)? {
            let is_inside_tmp = path != Path::new(TMP) && path.starts_with(TMP);
            if path.parent().is_none() || is_inside_tmp || is_below(&path, covered) {
                continue;
            }
            let image_folder = skeleton.image_folder(&path);
            let is_private = access != ScratchAccess::Everyone;
            // Under `dev`, a folder that the image has keeps its true owner and mode, unless a clone goes there.
            let takes_clone = self.job.repo.is_some() && path == Path::new(WORKSPACE);
            let is_dev = self.job.profile == Profile::Dev;
            if is_private && image_folder.is_some() && is_dev && !takes_clone {
                if self.account.owns_folders {
                    skeleton.folder(&path, 0o755, user);
                }
                continue;
            }
            let layers = if image_folder.is_some() { self.layers(&path)? } else { Vec::new() };
            let is_mapped = layers.iter().any(|layer| layer.acts_as.is_some());
            let is_mounted = match (access, self.kept_folders) {
                (ScratchAccess::ReadOnly, _) if !is_mapped => continue,
                _ if !self.job.has_writable_root() => true,
                // Mounting it now would hide the changes that earlier runs left in the root.
                (_, Some(kept_folders)) => kept_folders.contains(&path),
                _ => is_mapped,
            };
            let (mode, owner) = access.initial_mode_and_owner(user);
            skeleton.folder(&path, mode, owner);
            let holds_mount_point = covered.iter().any(|other| other.starts_with(&path));
            // A read-only folder shows the skeleton, so later mount points can still be made there.
            if access != ScratchAccess::ReadOnly {
                covered.push(path.clone());
            }
            if is_mounted {
                skeleton.follow_swaps(owner_swaps(&layers, user));
                let keep_contents = !layers.is_empty() || holds_mount_point;
                dirs.push(ScratchDir { path, access, keep_contents, layers });
            }
        }
        Ok(dirs)
    }

    /// Kept scratch depends on this order.
    fn choose(
        &self,
        skeleton: &Skeleton,
        covered: &[PathBuf],
    ) -> Result<Vec<(PathBuf, ScratchAccess)>> {
        let binds = || self.job.binds.iter().map(|bind| &bind.target);
        let mut chosen = vec![(PathBuf::from(WORKSPACE), ScratchAccess::User)];
        // An image's own program at `/job`, or a bind there, is left as it is.
        let job_folder = Path::new(Job::IO_FOLDER);
        let is_bound = binds().any(|target| target == job_folder);
        if !is_bound && skeleton.has_room_for_folder(job_folder) {
            chosen.push((job_folder.into(), ScratchAccess::User));
        }
        let home = skeleton.resolve(self.home)?;
        if home != Path::new(TMP) {
            chosen.push((home, ScratchAccess::User));
        }

        chosen.push((TMP.into(), ScratchAccess::Everyone));
        // The image's link at `/var/tmp` stays, and the folder goes where it leads.
        let is_usable = |path: &PathBuf| {
            skeleton.has_room_for_folder(path) && !binds().any(|target| path.starts_with(target))
        };
        let var_tmp = skeleton.resolve(VAR_TMP.as_ref()).ok().filter(is_usable);
        chosen.extend(var_tmp.map(|path| (path, ScratchAccess::Everyone)));

        // This is asked last, so that the look-ups are spared for a working folder on scratch.
        let is_elsewhere = |path: &&Path| {
            !is_below(path, covered) && !chosen.iter().any(|(other, _)| path.starts_with(other))
        };
        let working_dir = self.working_dir.filter(is_elsewhere).filter(|_| self.maps_owners());
        let project = working_dir.and_then(|path| self.project(skeleton, path));
        chosen.extend(project.filter(|(path, _)| !binds().any(|target| path.starts_with(target))));
        Ok(chosen)
    }

    /// The image's folder that a job which starts in `working_dir` works on: the Git repository that holds it, or
    /// else in a writable root the working folder itself, unless that is the system's.
    fn project(&self, skeleton: &Skeleton, working_dir: &Path) -> Option<(PathBuf, ScratchAccess)> {
        let working_dir = skeleton.resolve(working_dir).ok()?;
        let is_repository = |folder: &&Path| {
            self.image.resolve(&folder.join(".git")).is_ok_and(|found| found.metadata.is_some())
        };
        let repository = working_dir.ancestors().find(is_repository).map(Path::to_owned);
        let (path, access) = match self.job.has_writable_root() {
            true if repository.is_none() && is_system_folder(&working_dir) => return None,
            true => (repository.unwrap_or(working_dir), ScratchAccess::User),
            false => (repository?, ScratchAccess::ReadOnly),
        };
        skeleton.image_folder(&path).map(|_| (path, access))
    }

    /// Without root, the job's user owns every file already. Under `dev`, the true owners stay.
    fn maps_owners(&self) -> bool {
        self.ids.is_privileged() && self.job.profile == Profile::Strict
    }

    /// The layers that have something in the image's folder at `path`.
    fn layers(&self, path: &Path) -> Result<Vec<FolderLayer>> {
        let is_empty =
            |folder: &PathBuf| fs::read_dir(folder).is_ok_and(|mut list| list.next().is_none());
        let mut sources = self.image.copies_of_folder(path)?;
        sources.retain(|source| !is_empty(source));
        let layer = |source: PathBuf| {
            let is_possible = self.maps_owners() && can_map_layer_owners();
            let owners = is_possible.then(|| layer_owners::of_folder(&source, self.ids));
            let acts_as =
                owners.and_then(|owners| layer_owners::to_replace(&owners, self.account.user.uid));
            FolderLayer { source, acts_as }
        };
        Ok(sources.into_iter().map(layer).collect())
    }
}

fn is_system_folder(path: &Path) -> bool {
    is_below(path, &SYSTEM_TREES) || SYSTEM_FOLDERS.map(Path::new).contains(&path)
}

fn owner_swaps(layers: &[FolderLayer], user: (u32, u32)) -> Vec<OwnerSwap> {
    let swap = |layer: &FolderLayer| {
        Some(OwnerSwap { one: layer.acts_as?, other: user, source: layer.source.clone() })
    };
    layers.iter().filter_map(swap).collect()
}

/// What a snapshot must know of each folder on scratch, by its path in the sandbox.
pub(crate) fn views(plan: &Plan) -> Vec<(PathBuf, FolderView)> {
    let user = (plan.user.uid, plan.user.gid);
    let view = |dir: &ScratchDir| {
        // Under `dev`, a folder is given to the user only if it is new or takes a clone, and then it stays so.
        let is_lent = plan.profile == Profile::Strict || dir.access == ScratchAccess::Everyone;
        let initial = is_lent.then(|| dir.access.initial_mode_and_owner(user));
        (dir.path.clone(), FolderView { initial, swaps: owner_swaps(&dir.layers, user) })
    };
    plan.scratch_dirs.iter().map(view).collect()
}
