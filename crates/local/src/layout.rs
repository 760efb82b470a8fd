//! Lays out a job's filesystem: generated files, scratch folders and binds.

use std::fs;
use std::net::Ipv4Addr;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use pinfold_egress::Gate;
use pinfold_image::LayerStack;
use pinfold_model::units::MIB;
use pinfold_model::{
    AccessMode, Bind, Error, GATE_ADDRESS, ImageRef, Job, Result, VolumeAttachment, WORKSPACE, code,
};
use pinfold_sandbox::{Cover, FuseMount, Ids, Mount, Node, NodeKind, Passthrough, ScratchDir};

use crate::account::Account;
use crate::gpu::GpuEdits;
use crate::skeleton::Skeleton;
use crate::{host_image, trust};

const VOLUMES: &str = "/mnt/volumes";
pub(crate) const HOSTNAME: &str = "sandbox";
pub(crate) const KERNEL_FOLDERS: [&str; 3] = ["/dev", "/proc", "/sys"];

pub(crate) struct Layout {
    pub(crate) skeleton: Vec<Node>,
    pub(crate) scratch_dirs: Vec<ScratchDir>,
    pub(crate) mounts: Vec<Mount>,
    pub(crate) fuse_mounts: Vec<FuseMount>,
    pub(crate) covers: Vec<Cover>,
    pub(crate) passthrough: Passthrough,
}

/// What a layout depends on, besides the job and its account.
pub(crate) struct Surroundings<'a> {
    pub(crate) image: &'a LayerStack,
    pub(crate) ids: Ids,
    pub(crate) state: &'a Path,
    pub(crate) gate: Option<&'a Gate>,
    pub(crate) gpus: &'a GpuEdits,
    /// A build's steps see only the image's own `/job`, which they may want to make.
    pub(crate) is_build: bool,
}

/// The image's `/etc/passwd` and `/etc/group`.
pub(crate) struct AccountFiles {
    pub(crate) passwd: Vec<u8>,
    pub(crate) group: Vec<u8>,
}

impl AccountFiles {
    pub(crate) fn read(job: &Job, image: &LayerStack) -> Result<Self> {
        if job.image == ImageRef::Host {
            return Ok(Self { passwd: host_image::PASSWD.into(), group: host_image::GROUP.into() });
        }
        let read = |path: &str| image.read(path.as_ref(), MIB).map(Option::unwrap_or_default);
        Ok(Self { passwd: read("/etc/passwd")?, group: read("/etc/group")? })
    }
}

impl Layout {
    pub(crate) fn new(
        job: &Job,
        around: Surroundings,
        files: AccountFiles,
        account: &Account,
        home: &Path,
    ) -> Result<Self> {
        let Surroundings { image, ids, state, gate, gpus, is_build } = around;
        let mut skeleton = Skeleton::new(image, ids);
        let mut mounts = if job.image == ImageRef::Host {
            host_image::mounts(&mut skeleton)
        } else {
            Vec::new()
        };
        let nameserver =
            if gate.is_some_and(Gate::has_rules) { GATE_ADDRESS } else { Ipv4Addr::LOCALHOST };
        write_etc(&mut skeleton, files, account, nameserver)?;
        let mut covers = Vec::new();
        if let Some(authority) = gate.and_then(Gate::authority) {
            let shown = |path: &Path| mounts.iter().any(|mount| path.starts_with(&mount.target));
            covers = trust::install(job, &mut skeleton, authority, shown)?;
            // The operator's own bind wins.
            covers.retain(|cover| {
                !job.binds.iter().any(|bind| cover.target.starts_with(&bind.target))
            });
        }
        // Whatever is below one of these is hidden, so no mount point can be prepared there.
        let mut covered: Vec<PathBuf> =
            KERNEL_FOLDERS.iter().chain(&["/tmp"]).map(Into::into).collect();
        covered.iter().for_each(|path| skeleton.put(path, NodeKind::Folder, (0, 0)));
        covered.extend(mounts.iter().map(|mount| mount.target.clone()));

        let fuse_mounts: Vec<_> = job.volume_attachments.iter().map(volume_mount).collect();
        for FuseMount { target, .. } in &fuse_mounts {
            skeleton.put(target, NodeKind::Folder, (0, 0));
            covered.push(target.clone());
        }

        // An image's own program at that path, or a bind there, is left as it is.
        let job_folder = Some(PathBuf::from(Job::IO_FOLDER)).filter(|path| {
            !is_build
                && job.binds.iter().all(|bind| bind.target != *path)
                && skeleton.has_room_for_folder(path)
        });
        let mut scratch_dirs = Vec::new();
        for path in [Some(WORKSPACE.into()), job_folder, Some(skeleton.resolve(home)?)]
            .into_iter()
            .flatten()
        {
            if path.parent().is_some() && !is_below(&path, &covered) {
                skeleton.put(&path, NodeKind::Folder, (account.user.uid, account.user.gid));
                covered.push(path.clone());
                scratch_dirs.push(ScratchDir {
                    keep_contents: skeleton.image_folder(&path).is_some(),
                    path,
                });
            }
        }

        let mut passthrough = gpus.place(&mut skeleton, &mut mounts, &mut covered, ids)?;
        let mut binds: Vec<_> = job.binds.iter().collect();
        binds.sort_by_key(|bind| bind.target.components().count());
        let mut placed: Vec<(&Path, PathBuf)> = Vec::new();
        for bind in binds {
            // One bind inside another stays inside it, wherever the image's links lead.
            let mut outer = placed.iter().rev();
            let nested = outer.find_map(|(asked, at)| {
                Some(at.iter().chain(bind.target.strip_prefix(asked).ok()?).collect())
            });
            let target = match nested {
                Some(target) => target,
                None if is_below(&bind.target, &covered) => bind.target.clone(),
                None => skeleton.resolve(&bind.target)?,
            };
            placed.push((&bind.target, target.clone()));
            check_apart(&target, &fuse_mounts)?;
            let mount = host_mount(bind, target, ids)?;
            if !is_below(&mount.target, &covered) {
                skeleton.mount_point(&mount.target, mount.is_folder);
                covered.push(mount.target.clone());
            }
            passthrough.overlaid.retain(|folder| *folder != mount.target);
            mounts.push(mount);
        }
        if skeleton.has_room_for_folder(VOLUMES.as_ref()) {
            skeleton.mount_point(VOLUMES.as_ref(), true);
        }
        covers.extend(hide_state(state, &mounts)?);
        Ok(Self {
            skeleton: skeleton.into_nodes()?,
            scratch_dirs,
            mounts,
            fuse_mounts,
            covers,
            passthrough,
        })
    }
}

/// New folders there inherit the bit, `chmod` tries to keep it, and seccomp cannot tell them from files.
pub(crate) fn setgid_warning(job: &Job) -> Option<String> {
    let setgid = |bind: &&Bind| {
        bind.writable && fs::metadata(&bind.source).is_ok_and(|about| about.mode() & 0o2000 != 0)
    };
    let source = job.binds.iter().find(setgid)?.source.display();
    Some(format!(
        "{source} is setgid, a bit that the job may not set: chmod and cp -a will fail on folders there"
    ))
}

fn volume_mount(attachment: &VolumeAttachment) -> FuseMount {
    let target = Path::new(VOLUMES).join(&attachment.volume_name);
    FuseMount { target, writable: attachment.access_mode != AccessMode::ReadOnly }
}

fn check_apart(bind: &Path, volumes: &[FuseMount]) -> Result<()> {
    let mut volumes = volumes.iter().map(|volume| &volume.target);
    volumes.find(|volume| volume.starts_with(bind) || bind.starts_with(volume)).map_or(
        Ok(()),
        |volume| {
            let message = format!(
                "the bind at {} overlaps the volume at {}",
                bind.display(),
                volume.display()
            );
            Err(Error::new(code::INVALID_JOB, message, "bind it elsewhere"))
        },
    )
}

pub(crate) fn is_below(path: &Path, folders: &[impl AsRef<Path>]) -> bool {
    folders.iter().any(|folder| path.starts_with(folder))
}

fn write_etc(
    skeleton: &mut Skeleton,
    files: AccountFiles,
    account: &Account,
    nameserver: Ipv4Addr,
) -> Result<()> {
    let etc = skeleton.resolve("/etc".as_ref())?;
    for (name, mut text, additions) in [
        ("passwd", files.passwd, &account.passwd_additions),
        ("group", files.group, &account.group_additions),
    ] {
        text.extend(text.last().is_some_and(|last| *last != b'\n').then_some(b'\n'));
        text.extend(additions.bytes());
        skeleton.file(etc.join(name), text);
    }
    skeleton.file(etc.join("hostname"), format!("{HOSTNAME}\n"));
    skeleton.file(etc.join("hosts"), format!("127.0.0.1 localhost {HOSTNAME}\n::1 localhost\n"));
    skeleton.file(etc.join("resolv.conf"), format!("nameserver {nameserver}\n"));
    Ok(())
}

/// A bind of a home folder would otherwise hand the job every secret, and the key that signs its record.
fn hide_state(state: &Path, mounts: &[Mount]) -> Result<Vec<Cover>> {
    if mounts.is_empty() {
        return Ok(Vec::new());
    }
    let state = fs::canonicalize(state).map_err(|error| Error::io("find", state, error))?;
    if let Some(mount) = mounts.iter().find(|mount| mount.source.starts_with(&state)) {
        let message =
            format!("{} is in the state folder, which no job may see", mount.source.display());
        return Err(Error::new(code::INVALID_JOB, message, "keep the job's files elsewhere"));
    }
    let cover = |(index, mount): (usize, &Mount)| {
        let target = mount.target.join(state.strip_prefix(&mount.source).ok()?);
        let hidden = mounts[index + 1..].iter().any(|later| target.starts_with(&later.target));
        (!hidden).then_some(Cover { target, with: None })
    };
    Ok(mounts.iter().enumerate().filter_map(cover).collect())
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
    let about = fs::metadata(&source).map_err(missing)?;
    // A write through a shared mapping, unlike any other, leaves the bit set.
    if bind.writable && about.is_file() && about.mode() & 0o6000 != 0 {
        let message = format!("{} is setuid or setgid, so no job may write it", source.display());
        return Err(Error::new(
            code::INVALID_JOB,
            message,
            "bind it read-only, or run `chmod ug-s` on it",
        ));
    }
    let acts_as = (ids != Ids::Caller).then_some((about.uid(), about.gid()));
    Ok(Mount { source, target, is_folder: about.is_dir(), writable: bind.writable, acts_as })
}
