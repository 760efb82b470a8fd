//! Builds the flags that make a container engine confine a job.

use std::fs;
use std::path::Path;

use pinfold_config::ProviderKind;
use pinfold_model::{
    Bind, DEV_CAPABILITIES, Error, Guard, Job, Limits, Profile, Result, WORKSPACE, code,
};
use rustix::process::{Resource, getrlimit};

use super::Container;
use super::command::PROXY_VARIABLES;
use super::inspect::EngineImage;
use crate::enforcement::Enforcement;
use crate::plan::DelegationPlan;

#[derive(Clone, Copy)]
struct ContainerUser {
    uid: u32,
    gid: u32,
}

impl ContainerUser {
    const DEFAULT: Self = Self { uid: 1000, gid: 1000 };

    /// Reads `UID[:GID]` or `root`. No other name is accepted, since an image could map it to root.
    fn parse(text: &str) -> Option<Self> {
        match text.split_once(':').unwrap_or((text, text)) {
            ("root" | "", _) => Some(Self { uid: 0, gid: 0 }),
            (uid, gid) => Some(Self { uid: uid.parse().ok()?, gid: gid.parse().ok()? }),
        }
    }
}

impl Container {
    pub(super) fn confinement_flags(
        &self,
        plan: &DelegationPlan,
        image: &EngineImage,
    ) -> Result<Vec<String>> {
        let job = plan.request.job;
        let limits = plan.enforcement.limits;
        // Under `dev` root is allowed, so the engine may look up any name in the image.
        let ids = match job.profile {
            Profile::Strict => Some(self.choose_user(job, image)?),
            Profile::Dev => None,
        };
        let user = ids.map(|ids| format!("{}:{}", ids.uid, ids.gid)).or(job.user.clone());

        let mut flags = vec![
            "--init".to_owned(),
            format!("--label=pinfold={}", plan.request.id),
            format!("--shm-size={}m", limits.memory_mib / 4),
        ];
        flags.extend(user.map(|user| format!("--user={user}")));
        // guard: engine-container-has-no-network
        flags.push("--network=none".into());
        // guard: engine-container-has-no-capabilities
        flags.push("--cap-drop=ALL".into());
        if job.profile == Profile::Dev {
            flags.extend(DEV_CAPABILITIES.map(|(name, _)| format!("--cap-add={name}")));
        } else if !self.is_apple() {
            flags.push("--security-opt=no-new-privileges".into());
        }
        // guard: engine-root-is-read-only
        if !job.has_writable_root() {
            flags.push("--read-only".into());
        }
        match self.context.kind() {
            ProviderKind::Docker => {
                flags.extend(docker_and_podman_flags(plan.enforcement));
                flags.extend(docker_flags(job));
            }
            ProviderKind::Podman => {
                flags.extend(docker_and_podman_flags(plan.enforcement));
                flags.extend(podman_flags());
            }
            _ => flags.extend(apple_flags(&limits)),
        }
        flags.extend(self.scratch_flags(job, &limits, image, ids)?);
        for bind in &job.binds {
            flags.push(self.bind_flag(bind)?);
        }
        Ok(flags)
    }

    fn choose_user(&self, job: &Job, image: &EngineImage) -> Result<ContainerUser> {
        let is_allowed = |user: &ContainerUser| user.uid != 0 || job.allow_root;
        let Some(requested) = &job.user else {
            let from_image = ContainerUser::parse(&image.user).filter(is_allowed);
            return Ok(from_image.unwrap_or(ContainerUser::DEFAULT));
        };
        let user = ContainerUser::parse(requested)
            .ok_or_else(|| self.context.unsupported("look up a user by name"))?;
        if !is_allowed(&user) {
            let message = "the job asks to run as root";
            return Err(Error::new(code::ROOT_NOT_ALLOWED, message, "add --allow-root"));
        }
        Ok(user)
    }

    /// Mounts a bounded tmpfs on each writable folder that no bind covers.
    fn scratch_flags(
        &self,
        job: &Job,
        limits: &Limits,
        image: &EngineImage,
        owner: Option<ContainerUser>,
    ) -> Result<Vec<String>> {
        let kind = self.context.kind();
        let small_mib = limits.scratch_disk_mib.min(limits.memory_mib / 2);
        let mut mounts = vec![
            (WORKSPACE, limits.scratch_disk_mib),
            (Job::IO_FOLDER, small_mib),
            ("/tmp", small_mib),
        ];
        // Docker would give each of the image's volumes a folder on its own disk, with no limit. A `dev` container's
        // root has none either.
        if kind == ProviderKind::Docker && job.profile == Profile::Strict {
            for volume in &image.volumes {
                let path = volume.trim_end_matches('/');
                if ![WORKSPACE, Job::IO_FOLDER, "/tmp"].contains(&path) {
                    mounts.push((path, 1));
                }
            }
        }
        mounts.retain(|(path, _)| job.binds.iter().all(|bind| bind.target != Path::new(path)));

        let suid = if job.profile == Profile::Dev { ",suid" } else { "" };
        let owner = owner.map(|ContainerUser { uid, gid }| format!(",uid={uid},gid={gid}"));
        let owner = owner.unwrap_or_default();
        let mut flags = Vec::new();
        for (path, mib) in mounts {
            let path = self.check_mount_path(Path::new(path))?;
            flags.push(match kind {
                ProviderKind::Docker => {
                    format!("--tmpfs={path}:exec{suid},size={mib}m,mode=1777{owner}")
                }
                ProviderKind::Podman => format!(
                    "--mount=type=tmpfs,dst={path},tmpfs-size={mib}m,tmpfs-mode=1777,exec{suid},U=true,notmpcopyup"
                ),
                _ => format!("--mount=type=tmpfs,target={path},size={mib}m,mode=1777"),
            });
        }
        Ok(flags)
    }

    fn bind_flag(&self, bind: &Bind) -> Result<String> {
        let resolve = |path| fs::canonicalize(path).map_err(|error| Error::io("bind", path, error));
        let source = resolve(&*bind.source)?;
        let state_folder = resolve(self.context.state.home())?;
        if state_folder.starts_with(&source) || source.starts_with(&state_folder) {
            let action = "hide the state folder, which that bind would show";
            return Err(self.context.unsupported(action));
        }
        let source = self.check_mount_path(&source)?;
        let target = self.check_mount_path(&bind.target)?;
        let access = if bind.writable { "" } else { ",readonly" };
        Ok(format!("--mount=type=bind,source={source},target={target}{access}"))
    }

    /// Refuses a path that could inject another option into a list of mount options.
    fn check_mount_path<'a>(&self, path: &'a Path) -> Result<&'a str> {
        let is_special = |c: char| c.is_control() || ",:=\"".contains(c);
        match path.to_str() {
            Some(path) if !path.contains(is_special) => Ok(path),
            _ => Err(self.context.unsupported("mount a path that has , : = or \" in it")),
        }
    }
}

fn docker_and_podman_flags(enforcement: &Enforcement) -> Vec<String> {
    let limits = enforcement.limits;
    let mut flags = vec![
        "--log-driver=none".to_owned(),
        "--no-healthcheck".to_owned(),
        "--pull=never".to_owned(),
    ];
    if enforcement.enforces(Guard::Cpu) {
        flags.push(format!("--cpu-quota={}", limits.cpu_millicores * 100));
        flags.push("--cpu-period=100000".into());
    }
    if enforcement.enforces(Guard::Memory) {
        flags.push(format!("--memory={}m", limits.memory_mib));
        flags.push(format!("--memory-swap={}m", limits.memory_mib));
    }
    if enforcement.enforces(Guard::Pids) {
        // The engine's init counts as one more process.
        // guard: engine-limits-processes
        let max_processes = limits.pids + 1;
        flags.push(format!("--pids-limit={max_processes}"));
    }
    flags
}

/// Naming a proxy variable without a value stops Docker's client from filling it in.
fn docker_flags(job: &Job) -> Vec<String> {
    let mut flags = Vec::new();
    for name in PROXY_VARIABLES.into_iter().flat_map(|name| [name.to_owned(), name.to_lowercase()])
    {
        // guard: docker-leaks-no-proxy-login
        if !job.env.contains_key(&name) {
            flags.push(format!("--env={name}"));
        }
    }
    flags
}

fn podman_flags() -> Vec<String> {
    let mut flags = vec!["--read-only-tmpfs=false".to_owned(), "--image-volume=ignore".to_owned()];
    // guard: podman-leaks-no-proxy-login
    flags.push("--http-proxy=false".into());
    // Podman's default ulimits can be higher than it is allowed to set.
    for (name, resource, default) in
        [("nofile", Resource::Nofile, 1 << 20), ("nproc", Resource::Nproc, 1 << 15)]
    {
        let limit = getrlimit(resource).maximum.unwrap_or(default).min(default);
        flags.push(format!("--ulimit={name}={limit}:{limit}"));
    }
    flags
}

fn apple_flags(limits: &Limits) -> Vec<String> {
    vec![
        format!("--cpus={}", limits.cpu_millicores / 1000),
        format!("--memory={}m", limits.memory_mib),
        "--no-dns".into(),
        "--progress=none".into(),
    ]
}
