//! Hands the assembled root to runc, crun or runsc.
//!
//! The runtime is PID 1 of a PID namespace of its own, in the job's cgroup, with its bundle and state
//! on the stage. So it cannot outlive the job or leave anything behind. It manages no cgroup.

use std::env;
use std::os::fd::{AsRawFd, RawFd};
use std::path::{Path, PathBuf};

use rustix::fs::{Access, access};
use rustix::mount::MountFlags;
use serde_json::{Value, json};

use super::calls::Program;
use super::kernel_files::{DEVPTS_OPTIONS, MASKED_FILES, MASKED_FOLDERS, READ_ONLY};
use super::root::{Builder, INIT_PATH, SAFE, in_root, staged, tmpfs_size};
use super::script::c;
use super::step::Step;
use crate::{ID_COUNT, Ids, Obstacle, Plan, Runtime, wire};

impl Runtime {
    /// The runtime's program, or `None` for the built-in launcher.
    pub fn locate(self, ids: Ids) -> Result<Option<PathBuf>, Obstacle> {
        let name = self.name();
        if self == Self::Builtin {
            return Ok(None);
        }
        if ids == Ids::Caller {
            let cure = "run Pinfold as root, or leave out --runtime";
            return Err(Obstacle::new(format!("running jobs through {name} needs root"), cure));
        }
        let path = env::var_os("PATH").unwrap_or_default();
        let folders = env::split_paths(&path).chain(["/usr/sbin".into(), "/usr/bin".into()]);
        let mut programs =
            folders.filter(|folder| folder.is_absolute()).map(|folder| folder.join(name));
        programs.find(|program| access(program, Access::EXEC_OK).is_ok()).map(Some).ok_or_else(
            || {
                Obstacle::new(
                    format!("{name} is not on PATH"),
                    format!("install {name}, or leave out --runtime"),
                )
            },
        )
    }

    fn flags(self) -> &'static [&'static str] {
        match self {
            Self::Builtin => &[],
            // Told that it is rootless, runc accepts that the cgroup tree is read-only.
            Self::Runc => &["--rootless=true", "run", "--preserve-fds=1", "--no-new-keyring"],
            Self::Crun => {
                &["--cgroup-manager=disabled", "run", "--preserve-fds=1", "--no-new-keyring"]
            }
            Self::Runsc => &["--ignore-cgroups", "--network=none", "run"],
        }
    }
}

impl Builder<'_> {
    /// The steps after the root is assembled. The runtime's complaints go to `log`.
    pub(super) fn become_runtime(&mut self, program: &Path, log: RawFd) {
        let plan = self.plan;
        self.create(staged("config.json"), config(plan).to_string().as_bytes(), 0o644, (0, 0));
        // Only the owner of a network namespace may mount its sysfs, and that is not the runtime's user.
        self.mkdir(staged("sys"), 0o755, (0, 0));
        self.mount(
            c"sysfs",
            staged("sys"),
            SAFE | MountFlags::NOEXEC | MountFlags::RDONLY,
            String::new(),
        );
        self.mount(c"proc", "/proc", SAFE | MountFlags::NOEXEC, String::new());
        // crun refuses to start if it sees a hybrid cgroup tree, even one that it is not to use.
        let target = c("/sys/fs/cgroup");
        let source =
            if plan.runtime == Runtime::Crun { c(staged("empty")) } else { target.clone() };
        self.script.push(Step::BindIfPresent { source, target, read_only: true });
        self.script.push(Step::Chdir(c(staged("/"))));

        // Not `/dev/null`: crun and runsc change the owner of whatever their streams are.
        self.script.steps.extend((0..3).map(|to| Step::Pass { from: log, to }));
        let to = if plan.runtime == Runtime::Runsc { 0 } else { wire::CONTROL_FD };
        self.script.push(Step::Pass { from: self.script.control.as_raw_fd(), to });
        let state = format!("--root={}", staged("state").display());
        let arguments = [state.as_str()].into_iter().chain(plan.runtime.flags().iter().copied());
        let arguments = arguments.chain([plan.hostname.as_str()]).map(c);
        self.script.push(Step::Exec(Program::new(c(program), arguments)));
    }
}

/// The bundle's `config.json`. Seccomp is missing because the init applies it under every runtime.
fn config(plan: &Plan) -> Value {
    let gvisor = plan.runtime == Runtime::Runsc;
    let user = &plan.user;
    let (base, _) = plan.ids.outside((0, 0)).unwrap_or_default();
    let ids = json!([{"containerID": 0, "hostID": base, "size": ID_COUNT}]);
    let namespaces = ["user", "pid", "mount", "uts", "ipc", "cgroup"];
    json!({
        "ociVersion": "1.0.2",
        "hostname": plan.hostname,
        // The overlay itself is read-only, and gVisor fails if it is asked to remount it so.
        "root": {"path": in_root("/"), "readonly": false},
        "process": {
            "args": if gvisor { vec![INIT_PATH, "--stdin"] } else { vec![INIT_PATH] },
            "cwd": "/",
            "user": {"uid": user.uid, "gid": user.gid, "additionalGids": user.groups},
            "capabilities": {"bounding": [], "effective": [], "permitted": [], "inheritable": [], "ambient": []},
            "noNewPrivileges": true,
        },
        "mounts": mounts(plan),
        "linux": {
            "namespaces": namespaces.map(|kind| json!({"type": kind})),
            "uidMappings": ids,
            "gidMappings": ids,
            "maskedPaths": ([MASKED_FILES, MASKED_FOLDERS].concat()),
            "readonlyPaths": READ_ONLY,
        },
    })
}

fn mounts(plan: &Plan) -> Vec<Value> {
    let fresh = |kind: &str, path: &str, options: &str| {
        let options: Vec<_> = options.split(',').collect();
        json!({"destination": path, "type": kind, "source": kind, "options": options})
    };
    let bind = |source: PathBuf, path: &Path, writable: bool| {
        // A copy keeps its flags, and runc fails if it is asked to set fewer than are locked.
        let flags = ["rbind", "nosuid", "nodev", if writable { "rw" } else { "ro" }];
        let options = if plan.runtime == Runtime::Runsc { &flags[..] } else { &flags[..1] };
        json!({"destination": path, "type": "bind", "source": source, "options": options})
    };
    let mut mounts = vec![
        fresh("proc", "/proc", "nosuid,nodev,noexec"),
        fresh("tmpfs", "/dev", "nosuid,mode=755,size=64k"),
        fresh("devpts", "/dev/pts", &format!("nosuid,noexec,{DEVPTS_OPTIONS}")),
        fresh(
            "tmpfs",
            "/dev/shm",
            &format!("nosuid,nodev,noexec,mode=1777,{}", tmpfs_size(plan.shm_bytes)),
        ),
        bind(in_root(INIT_PATH), INIT_PATH.as_ref(), false),
    ];
    if plan.runtime == Runtime::Runsc {
        mounts.push(fresh("sysfs", "/sys", "nosuid,nodev,noexec,ro"));
        // gVisor's kernel must be told of each mount that the root already holds.
        let scratch =
            plan.scratch_dirs.iter().filter(|_| !plan.writable_root).map(|dir| (&*dir.path, true));
        let host = plan.mounts.iter().map(|mount| (&*mount.target, mount.writable));
        let served = plan.fuse_mounts.iter().map(|mount| (&*mount.target, mount.writable));
        let held = [(Path::new("/tmp"), true)].into_iter().chain(scratch).chain(served).chain(host);
        mounts.extend(held.map(|(path, writable)| bind(in_root(path), path, writable)));
    } else {
        mounts.push(bind(staged("sys"), "/sys".as_ref(), false));
        mounts.push(bind(staged("cgroup"), "/sys/fs/cgroup".as_ref(), false));
    }
    mounts
}
