//! The flags that confine a container.

use std::fs;
use std::path::Path;

use pinfold_engine::ProviderKind;
use pinfold_model::{Bind, Error, Guard, Job, Result, WORKSPACE, code};
use rustix::process::{Resource, getrlimit};

use super::Container;
use super::command::PROXIES;
use super::facts::Image;
use crate::plan::Plan;

const USER: (u32, u32) = (1000, 1000);

impl Container {
    pub(super) fn confinement(&self, plan: &Plan, image: &Image) -> Result<Vec<String>> {
        let (job, limits, kind) = (plan.request.job, plan.terms.limits, self.link.kind());
        let ((uid, gid), memory) = (self.user(job, image)?, limits.memory_mib);
        let mut flags = ["--network=none", "--cap-drop=ALL", "--init"].map(String::from).to_vec();
        flags.extend([
            format!("--user={uid}:{gid}"),
            format!("--label=pinfold={}", plan.request.id),
        ]);
        flags.push(format!("--shm-size={}m", memory / 4));
        flags.extend((!job.writable_root).then(|| "--read-only".to_owned()));
        if self.is_apple() {
            flags.extend([
                format!("--cpus={}", limits.cpu_millicores / 1000),
                format!("--memory={memory}m"),
            ]);
            flags.extend(["--no-dns", "--progress=none"].map(String::from));
        } else {
            let quota = [
                format!("--cpu-quota={}", limits.cpu_millicores * 100),
                "--cpu-period=100000".into(),
            ];
            let held = [
                (Guard::Cpu, quota.to_vec()),
                (
                    Guard::Memory,
                    vec![format!("--memory={memory}m"), format!("--memory-swap={memory}m")],
                ),
                // The init is one more.
                (Guard::Pids, vec![format!("--pids-limit={}", limits.pids + 1)]),
            ];
            flags.extend(
                held.into_iter()
                    .filter(|(guard, _)| plan.terms.holds(*guard))
                    .flat_map(|(_, own)| own),
            );
            let common = [
                "--security-opt=no-new-privileges",
                "--log-driver=none",
                "--no-healthcheck",
                "--pull=never",
            ];
            flags.extend(common.map(String::from));
        }
        match kind {
            ProviderKind::Docker => {
                let names =
                    PROXIES.into_iter().flat_map(|name| [name.to_owned(), name.to_lowercase()]);
                flags.extend(
                    names
                        .filter(|name| !job.env.contains_key(name))
                        .map(|name| format!("--env={name}")),
                );
            }
            ProviderKind::Podman => {
                flags.extend(
                    ["--http-proxy=false", "--read-only-tmpfs=false", "--image-volume=ignore"]
                        .map(String::from),
                );
                // Its defaults can be above what it is allowed to set.
                for (name, resource, usual) in
                    [("nofile", Resource::Nofile, 1 << 20), ("nproc", Resource::Nproc, 1 << 15)]
                {
                    let most = getrlimit(resource).maximum.unwrap_or(usual).min(usual);
                    flags.push(format!("--ulimit={name}={most}:{most}"));
                }
            }
            _ => {}
        }
        let size = limits.scratch_disk_mib;
        let small = size.min(memory / 2);
        let mut scratch = vec![(WORKSPACE, size), (Job::IO_FOLDER, small), ("/tmp", small)];
        // Docker would give each of the image's volumes a folder on its disk, with no limit.
        let volumes = image
            .volumes
            .iter()
            .map(|path| path.trim_end_matches('/'))
            .filter(|_| kind == ProviderKind::Docker);
        scratch.extend(
            volumes
                .filter(|path| ![WORKSPACE, Job::IO_FOLDER, "/tmp"].contains(path))
                .map(|path| (path, 1)),
        );
        for (path, mib) in scratch
            .into_iter()
            .filter(|(path, _)| job.binds.iter().all(|bind| bind.target != Path::new(path)))
        {
            flags.push(match kind {
                ProviderKind::Docker => format!("--tmpfs={}:exec,size={mib}m,mode=1777,uid={uid},gid={gid}", self.plain(path)?),
                ProviderKind::Podman => format!("--mount=type=tmpfs,dst={path},tmpfs-size={mib}m,tmpfs-mode=1777,exec,U=true,notmpcopyup"),
                _ => format!("--mount=type=tmpfs,target={path},size={mib}m,mode=1777"),
            });
        }
        job.binds.iter().try_for_each(|bind| self.bind(bind).map(|flag| flags.push(flag)))?;
        Ok(flags)
    }

    /// Only numbers, since a name in an image could be root's.
    fn user(&self, job: &Job, image: &Image) -> Result<(u32, u32)> {
        let ids = |text: &str| match text.split_once(':').unwrap_or((text, text)) {
            ("root" | "", _) => Some((0, 0)),
            (user, group) => user.parse().ok().zip(group.parse().ok()),
        };
        let Some(asked) = &job.user else {
            return Ok(ids(&image.user)
                .filter(|(uid, _)| *uid != 0 || job.allow_root)
                .unwrap_or(USER));
        };
        match ids(asked).ok_or_else(|| self.link.unsupported("look up a user by name"))? {
            (0, _) if !job.allow_root => Err(Error::new(
                code::ROOT_NOT_ALLOWED,
                "the job asks to run as root",
                "add --allow-root",
            )),
            ids => Ok(ids),
        }
    }

    fn bind(&self, bind: &Bind) -> Result<String> {
        let find = |path| fs::canonicalize(path).map_err(|error| Error::io("bind", path, error));
        let (source, state) = (find(&*bind.source)?, find(self.link.state.home())?);
        if state.starts_with(&source) || source.starts_with(&state) {
            return Err(self.link.unsupported("hide the state folder, which that bind would show"));
        }
        let [source, target] =
            [&source, &bind.target].map(|path| self.plain(path.to_str().unwrap_or(",")));
        Ok(format!(
            "--mount=type=bind,source={},target={}{}",
            source?,
            target?,
            if bind.writable { "" } else { ",readonly" }
        ))
    }

    /// It goes into a list of options.
    fn plain<'a>(&self, path: &'a str) -> Result<&'a str> {
        let is_odd = path.contains(|c: char| c.is_control() || ",:=\"".contains(c));
        if is_odd {
            Err(self.link.unsupported("mount a path that has , : = or \" in it"))
        } else {
            Ok(path)
        }
    }
}
