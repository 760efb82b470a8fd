//! Lays out a job's filesystem: generated files, scratch folders and binds.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use pinfold_egress::Gate;
use pinfold_image::LayerStack;
use pinfold_model::{
    AccessMode, Bind, Error, GATE_ADDRESS, ImageRef, Job, Profile, Result, VolumeAttachment, code,
};
use pinfold_sandbox::{
    Cover, FuseMount, Ids, Mount, NodeKind, Passthrough, ScratchDir, SkeletonNode,
};

use crate::account::{Account, AccountFiles};
use crate::command::Environment;
use crate::gpu::GpuEdits;
use crate::scratch_dirs::ScratchPlanner;
use crate::skeleton::{ROOT_OWNER, Skeleton};
use crate::trust::{InstalledTrust, SandboxFiles, TrustStores};
use crate::{host_image, login_shell, trust};

const VOLUMES_FOLDER: &str = "/mnt/volumes";
const SETUID_BIT: u32 = 0o4000;
const SETGID_BIT: u32 = 0o2000;
pub(crate) const HOSTNAME: &str = "sandbox";
pub(crate) const KERNEL_FOLDERS: [&str; 3] = ["/dev", "/proc", "/sys"];

/// The parts of a [`Plan`](pinfold_sandbox::Plan) that describe its filesystem.
#[derive(Default)]
pub(crate) struct Layout {
    pub(crate) skeleton: Vec<SkeletonNode>,
    pub(crate) scratch_dirs: Vec<ScratchDir>,
    pub(crate) mounts: Vec<Mount>,
    pub(crate) fuse_mounts: Vec<FuseMount>,
    pub(crate) covers: Vec<Cover>,
    pub(crate) passthrough: Passthrough,
    pub(crate) trust_stores: TrustStores,
}

/// What a layout depends on, besides the job and its account.
pub(crate) struct Surroundings<'a> {
    pub(crate) image: &'a LayerStack,
    pub(crate) hostname: &'a str,
    pub(crate) ids: Ids,
    /// The state folder, which no bind may show.
    pub(crate) state: &'a Path,
    pub(crate) gate: &'a Gate,
    pub(crate) gpus: &'a GpuEdits,
    /// Where the first command starts, if that is not the workspace.
    pub(crate) working_dir: Option<&'a Path>,
    /// The top folders of a kept session's scratch, after its first start.
    pub(crate) kept_folders: Option<&'a [PathBuf]>,
}

impl Layout {
    #[tracing::instrument(name = "layout", level = "debug", skip_all)]
    pub(crate) fn new(
        job: &Job,
        surroundings: Surroundings,
        files: AccountFiles,
        account: &Account,
        environment: &mut Environment,
    ) -> Result<Self> {
        let Surroundings { image, hostname, ids, state, gate, gpus, working_dir, kept_folders } =
            surroundings;
        let mut builder = LayoutBuilder {
            job,
            ids,
            skeleton: Skeleton::new(image, ids),
            mounts: Vec::new(),
            covered: Vec::new(),
        };
        if job.image == ImageRef::Host {
            builder.mounts = host_image::mounts(&mut builder.skeleton);
        }
        let host_mount_count = builder.mounts.len();
        write_etc(&mut builder.skeleton, files, account, hostname)?;
        login_shell::keep_path(&mut builder.skeleton, environment)?;
        builder.add_system_folders();
        let fuse_mounts = builder.add_volumes();
        let home = Path::new(environment.home(job, None));
        let planner = ScratchPlanner { job, image, ids, account, home, working_dir, kept_folders };
        let scratch_dirs = planner.plan(&mut builder.skeleton, &mut builder.covered)?;
        let mut passthrough =
            gpus.place(&mut builder.skeleton, &mut builder.mounts, &mut builder.covered, ids)?;
        let first_bind = builder.mounts.len();
        builder.add_binds(&fuse_mounts, &mut passthrough)?;

        let LayoutBuilder { mut skeleton, mounts, .. } = builder;
        let InstalledTrust { mut covers, stores: trust_stores, .. } = match gate.authority() {
            Some(authority) => {
                let files = SandboxFiles {
                    skeleton: &mut skeleton,
                    host_mounts: &mounts[..host_mount_count],
                    binds: &mounts[first_bind..],
                };
                trust::install(job, authority, files, environment)?
            }
            None => InstalledTrust::default(),
        };
        // The folder exists even with no volume, unless the image has something else at that path.
        if skeleton.has_room_for_folder(VOLUMES_FOLDER.as_ref()) {
            skeleton.mount_point(VOLUMES_FOLDER.as_ref(), true);
        }
        covers.extend(hide_state_folder(state, &mounts)?);
        Ok(Self {
            skeleton: skeleton.into_nodes()?,
            scratch_dirs,
            mounts,
            fuse_mounts,
            covers,
            passthrough,
            trust_stores,
        })
    }
}

struct LayoutBuilder<'a> {
    job: &'a Job,
    ids: Ids,
    skeleton: Skeleton<'a>,
    mounts: Vec<Mount>,
    /// The mount points so far. The skeleton is hidden below each, so no mount point can be prepared there.
    covered: Vec<PathBuf>,
}

impl LayoutBuilder<'_> {
    fn add_system_folders(&mut self) {
        for path in KERNEL_FOLDERS {
            self.add_folder_mount_point(path.as_ref(), ROOT_OWNER);
        }
        self.covered.extend(self.mounts.iter().map(|mount| mount.target.clone()));
    }

    fn add_volumes(&mut self) -> Vec<FuseMount> {
        let fuse_mounts: Vec<_> = self.job.volume_attachments.iter().map(volume_mount).collect();
        for mount in &fuse_mounts {
            self.add_folder_mount_point(&mount.target, ROOT_OWNER);
        }
        fuse_mounts
    }

    fn add_binds(&mut self, volumes: &[FuseMount], passthrough: &mut Passthrough) -> Result<()> {
        let mut binds: Vec<_> = self.job.binds.iter().collect();
        binds.sort_by_key(|bind| bind.target.components().count());
        // For each bind so far, the target that was asked for and where the image's links led it.
        let mut placed: Vec<(&Path, PathBuf)> = Vec::new();
        for bind in binds {
            // One bind inside another stays inside it, wherever the image's links lead.
            // guard: nested-bind-stays-inside
            let inside_other_bind: Option<PathBuf> =
                placed.iter().rev().find_map(|(requested, resolved)| {
                    let rest = bind.target.strip_prefix(requested).ok()?;
                    Some(resolved.iter().chain(rest).collect())
                });
            let target = match inside_other_bind {
                Some(target) => target,
                None if is_below(&bind.target, &self.covered) => bind.target.clone(),
                None => self.skeleton.resolve(&bind.target)?,
            };
            placed.push((&bind.target, target.clone()));
            check_no_overlap(&target, volumes)?;
            let mount = host_mount(bind, target, self.ids)?;
            if !is_below(&mount.target, &self.covered) {
                self.skeleton.mount_point(&mount.target, mount.is_folder);
                self.covered.push(mount.target.clone());
            }
            passthrough.overlaid.retain(|folder| *folder != mount.target);
            self.mounts.push(mount);
        }
        Ok(())
    }

    fn add_folder_mount_point(&mut self, path: &Path, owner: (u32, u32)) {
        self.skeleton.put(path, NodeKind::Folder, owner);
        self.covered.push(path.to_owned());
    }
}

/// Warns of a writable bind whose folder is setgid. New folders there inherit the bit, `chmod` tries to keep it, and
/// under `strict` seccomp refuses that because it cannot tell folders from files.
pub(crate) fn setgid_warning(job: &Job) -> Option<String> {
    let is_setgid = |bind: &&Bind| {
        bind.writable
            && job.profile == Profile::Strict
            && fs::metadata(&bind.source).is_ok_and(|metadata| metadata.mode() & SETGID_BIT != 0)
    };
    let source = job.binds.iter().find(is_setgid)?.source.display();
    Some(format!(
        "{source} is setgid, a bit that the job may not set: chmod and cp -a will fail on folders there"
    ))
}

fn volume_mount(attachment: &VolumeAttachment) -> FuseMount {
    let target = Path::new(VOLUMES_FOLDER).join(&attachment.volume_name);
    FuseMount { target, writable: attachment.access_mode != AccessMode::ReadOnly }
}

fn check_no_overlap(bind: &Path, volumes: &[FuseMount]) -> Result<()> {
    for FuseMount { target: volume, .. } in volumes {
        if volume.starts_with(bind) || bind.starts_with(volume) {
            let message = format!(
                "the bind at {} overlaps the volume at {}",
                bind.display(),
                volume.display()
            );
            return Err(Error::new(code::INVALID_JOB, message, "bind it elsewhere"));
        }
    }
    Ok(())
}

/// Whether `path` is one of `folders`, or inside one.
pub(crate) fn is_below(path: &Path, folders: &[impl AsRef<Path>]) -> bool {
    folders.iter().any(|folder| path.starts_with(folder))
}

fn write_etc(
    skeleton: &mut Skeleton,
    files: AccountFiles,
    account: &Account,
    hostname: &str,
) -> Result<()> {
    let etc = skeleton.resolve("/etc".as_ref())?;
    for (name, mut text, additions) in [
        ("passwd", files.passwd, &account.passwd_additions),
        ("group", files.group, &account.group_additions),
    ] {
        if text.last().is_some_and(|last| *last != b'\n') {
            text.push(b'\n');
        }
        text.extend(additions.bytes());
        skeleton.file(etc.join(name), text);
    }
    write_network_files(skeleton, &etc, hostname);
    Ok(())
}

/// Puts the files that name the sandbox and its name server in `etc`, and gives their paths.
pub(crate) fn write_network_files(
    skeleton: &mut Skeleton,
    etc: &Path,
    hostname: &str,
) -> [PathBuf; 3] {
    // A member of a shared network gets its address from the gate, and the usual host name may be a peer's.
    let loopback =
        if hostname == HOSTNAME { format!("localhost {HOSTNAME}") } else { "localhost".into() };
    let files = [
        ("hostname", format!("{hostname}\n")),
        ("hosts", format!("127.0.0.1 {loopback}\n::1 localhost\n")),
        ("resolv.conf", format!("nameserver {GATE_ADDRESS}\n")),
    ];
    files.map(|(name, text)| {
        let path = etc.join(name);
        skeleton.file(&path, text);
        path
    })
}

/// Covers the state folder wherever a mount would show it. A bind of a home folder would otherwise hand the job every
/// secret, and the key that signs its record.
pub(crate) fn hide_state_folder(state: &Path, mounts: &[Mount]) -> Result<Vec<Cover>> {
    if mounts.is_empty() {
        return Ok(Vec::new());
    }
    let state = fs::canonicalize(state).map_err(|error| Error::io("find", state, error))?;
    if let Some(mount) = mounts.iter().find(|mount| mount.source.starts_with(&state)) {
        let message =
            format!("{} is in the state folder, which no job may see", mount.source.display());
        return Err(Error::new(code::INVALID_JOB, message, "keep the job's files elsewhere"));
    }
    let mut covers = Vec::new();
    for (index, mount) in mounts.iter().enumerate() {
        let Ok(below_source) = state.strip_prefix(&mount.source) else { continue };
        let target = mount.target.join(below_source);
        // guard: state-folder-is-hidden-in-binds
        let is_visible = !mounts[index + 1..].iter().any(|later| target.starts_with(&later.target));
        if is_visible {
            covers.push(Cover { target, with: None });
        }
    }
    Ok(covers)
}

fn host_mount(bind: &Bind, target: PathBuf, ids: Ids) -> Result<Mount> {
    if target.parent().is_none() || is_below(&target, &KERNEL_FOLDERS) {
        let message = format!("nothing can be bound at {}", target.display());
        return Err(Error::new(
            code::INVALID_JOB,
            message,
            "choose a path outside /dev, /proc and /sys",
        ));
    }
    let missing = |error| Error::io("bind", &bind.source, error);
    let source = fs::canonicalize(&bind.source).map_err(missing)?;
    let metadata = fs::metadata(&source).map_err(missing)?;
    // A write through a shared mapping, unlike any other, leaves the bit set.
    // guard: set-id-file-is-not-bound-writable
    if bind.writable && metadata.is_file() && metadata.mode() & (SETUID_BIT | SETGID_BIT) != 0 {
        let message = format!("{} is setuid or setgid, so no job may write it", source.display());
        return Err(Error::new(
            code::INVALID_JOB,
            message,
            "bind it read-only, or run `chmod ug-s` on it",
        ));
    }
    // FUSE cannot pass on a socket or a pipe. Either works on a read-only mount, where root cannot give it away.
    let is_unservable =
        matches!(ids, Ids::Subordinate(_)) && !metadata.is_file() && !metadata.is_dir();
    let acts_as =
        (ids != Ids::Caller && !is_unservable).then_some((metadata.uid(), metadata.gid()));
    // guard: bind-is-read-only
    let writable = bind.writable && !is_unservable;
    Ok(Mount { source, target, is_folder: metadata.is_dir(), writable, acts_as })
}
