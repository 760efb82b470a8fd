//! Hands the assembled root to runc, crun or runsc.
//!
//! The runtime is PID 1 of a PID namespace of its own, in the job's cgroup, with its bundle and state
//! on the stage. So it cannot outlive the job or leave anything behind. It manages no cgroup.

use std::os::fd::RawFd;
use std::path::{Path, PathBuf};

use libc::MOUNT_ATTR_RDONLY;
use pinfold_model::Profile;
use pinfold_state::find_program;
use rustix::mount::MountFlags;
use serde_json::{Value, json};

use super::builder::{
    INIT_PATH, INIT_PROGRAM, NOSUID_NODEV_ATTRIBUTES, NOSUID_NODEV_NOEXEC, ROOT_OWNER,
    ScriptBuilder, c_string, in_root, staged, tmpfs_limits,
};
use super::capabilities;
use super::hooks::OCI_VERSION;
use super::masked_paths::{
    MASKED_FILES, MASKED_FOLDERS, TERMINAL_GROUP, devpts_options, read_only_paths,
};
use super::private_mounts::{is_left_to_runtime, staged_private_mount};
use super::step::Step;
use super::syscalls::Program;
use crate::wire::CONTROL_FD;
use crate::{Cgroup, ID_COUNT, Ids, Obstacle, Plan, Runtime, ScratchAccess};

impl Runtime {
    /// The runtime's program, or `None` for the built-in launcher.
    pub fn locate(self, ids: Ids) -> Result<Option<PathBuf>, Obstacle> {
        let name = self.name();
        if self == Self::Builtin {
            return Ok(None);
        }
        if !ids.is_privileged() {
            let cure = "run Pinfold as root, or leave out --runtime";
            return Err(Obstacle::new(format!("running jobs through {name} needs root"), cure));
        }
        find_program(name).map(Some).ok_or_else(|| {
            let cure = format!("install {name}, or leave out --runtime");
            Obstacle::new(format!("{name} is not on PATH"), cure)
        })
    }

    fn flags(self) -> &'static [&'static str] {
        match self {
            Self::Builtin => &[],
            // Told that it is rootless, runc accepts that the cgroup tree is read-only.
            Self::Runc => &["--rootless=true", "run", "--preserve-fds=1", "--no-new-keyring"],
            Self::Crun => {
                &["--cgroup-manager=disabled", "run", "--preserve-fds=1", "--no-new-keyring"]
            }
            // Newer releases default to an overlay of their own, which would keep the root's changes off scratch.
            Self::Runsc => &["--ignore-cgroups", "--network=none", "--overlay2=none", "run"],
        }
    }
}

impl ScriptBuilder<'_> {
    /// Prepares, on the stage, what the job will see at `/sys/fs/cgroup`.
    pub(super) fn stage_cgroups_for_runtime(&mut self, cgroup: &Cgroup) {
        self.stage_cgroup_mount_points(cgroup);
        for (name, source) in cgroup.view() {
            let target = staged("cgroup").join(name);
            self.bind(source, &target);
            self.restrict_mounts(target, MOUNT_ATTR_RDONLY | NOSUID_NODEV_ATTRIBUTES);
        }
        self.mount_covered_cpuset(cgroup, &staged("cgroup"), MOUNT_ATTR_RDONLY);
        self.stage_online_cpus(cgroup);
    }

    /// The steps after the root is assembled. The runtime's own messages go to `output`.
    pub(super) fn become_runtime(&mut self, program: &Path, output: RawFd) {
        let plan = self.plan;
        self.create_file(
            staged("config.json"),
            config(plan).to_string().as_bytes(),
            0o644,
            ROOT_OWNER,
        );
        // The runtime binds this copy of the init, and a bind is as read-only as its source.
        self.create_file(staged("init"), INIT_PROGRAM, 0o555, ROOT_OWNER);
        // guard: runtimes-init-is-read-only
        self.bind_if_present(staged("init"), staged("init"), MOUNT_ATTR_RDONLY);
        // Only the owner of a network namespace may mount its sysfs, and that is not the runtime's user.
        self.folder_mount_point(staged("sys"));
        self.mount(c"sysfs", staged("sys"), NOSUID_NODEV_NOEXEC | MountFlags::RDONLY, "");
        self.show_online_cpus(&staged("sys"), MOUNT_ATTR_RDONLY);
        // The runtime is in a PID namespace of its own, and must find its children in `/proc`.
        self.mount(c"proc", "/proc", NOSUID_NODEV_NOEXEC, "");
        // crun refuses to start if it sees a hybrid cgroup tree, even one that it is not to use.
        let cgroup_tree =
            if plan.runtime == Runtime::Crun { staged("empty") } else { "/sys/fs/cgroup".into() };
        self.bind_if_present(cgroup_tree, "/sys/fs/cgroup", MOUNT_ATTR_RDONLY);
        self.script.push(Step::Chdir(c_string(staged("/"))));

        // No stream may be `/dev/null`, since crun and runsc change the owner of whatever their streams are.
        for stream in 0..3 {
            self.script.push(Step::PassDescriptor { from: output, to: stream });
        }
        // gVisor passes on only the standard streams.
        let control_fd = if plan.runtime == Runtime::Runsc { 0 } else { CONTROL_FD };
        self.script.push(Step::PassDescriptor { from: self.script.control_fd(), to: control_fd });

        let mut arguments = vec![c_string(format!("--root={}", staged("state").display()))];
        arguments.extend(plan.runtime.flags().iter().map(c_string));
        let container_id = c_string(&plan.hostname);
        arguments.push(container_id);
        self.script.push(Step::Exec(Program::new(c_string(program), arguments)));
    }
}

/// The bundle's `config.json`. Seccomp is missing because the init applies it under every runtime.
fn config(plan: &Plan) -> Value {
    let is_gvisor = plan.runtime == Runtime::Runsc;
    let user = plan.init_user();
    let capabilities = capabilities::init_names(plan.profile);
    let (base, _) = plan.ids.outside((0, 0)).unwrap_or_default();
    let ids = json!([{"containerID": 0, "hostID": base, "size": ID_COUNT}]);
    let namespaces = ["user", "pid", "mount", "uts", "ipc", "cgroup"];
    json!({
        "ociVersion": OCI_VERSION,
        "hostname": plan.hostname,
        // The overlay itself is read-only, and gVisor fails if it is asked to remount it so.
        "root": {"path": in_root("/"), "readonly": false},
        "process": {
            "args": if is_gvisor { vec![INIT_PATH, "--stdin"] } else { vec![INIT_PATH] },
            "cwd": "/",
            "user": {"uid": user.uid, "gid": user.gid, "additionalGids": user.groups},
            "capabilities": {
                "bounding": capabilities, "effective": capabilities, "permitted": capabilities,
                "inheritable": [], "ambient": [],
            },
            "noNewPrivileges": plan.profile == Profile::Strict,
        },
        "mounts": mounts(plan),
        "linux": {
            "namespaces": namespaces.map(|kind| json!({"type": kind})),
            "uidMappings": ids,
            "gidMappings": ids,
            "maskedPaths": ([MASKED_FILES, MASKED_FOLDERS].concat()),
            "readonlyPaths": read_only_paths(plan.profile),
        },
    })
}

fn mounts(plan: &Plan) -> Vec<Value> {
    let new_filesystem = |kind: &str, path: &str, options: &str| {
        let options: Vec<_> = options.split(',').collect();
        json!({"destination": path, "type": kind, "source": kind, "options": options})
    };
    let bind = |source: PathBuf, path: &Path, writable: bool| {
        // A copy keeps its flags, and runc fails if it is asked to set fewer than are locked.
        let flags = ["rbind", "nosuid", "nodev", if writable { "rw" } else { "ro" }];
        let options = if plan.runtime == Runtime::Runsc { &flags[..] } else { &flags[..1] };
        json!({"destination": path, "type": "bind", "source": source, "options": options})
    };
    let devpts = format!("nosuid,noexec,{}", devpts_options(plan.profile, Some(TERMINAL_GROUP)));
    let mut mounts = vec![
        new_filesystem("proc", "/proc", "nosuid,nodev,noexec"),
        new_filesystem("tmpfs", "/dev", "nosuid,mode=755,size=64k"),
        new_filesystem("devpts", "/dev/pts", &devpts),
        new_filesystem(
            "tmpfs",
            "/dev/shm",
            &format!("nosuid,nodev,noexec,mode=1777,{}", tmpfs_limits(plan.shm_bytes)),
        ),
        bind(staged("init"), INIT_PATH.as_ref(), false),
    ];
    if plan.runtime == Runtime::Runsc {
        mounts.push(new_filesystem("sysfs", "/sys", "nosuid,nodev,noexec,ro"));
        // gVisor's kernel must be told of each mount that the root already holds.
        let mut pass_on = |path: &Path, writable| mounts.push(bind(in_root(path), path, writable));
        let mut scratch_dirs = Vec::from_iter(&plan.scratch_dirs);
        scratch_dirs.sort_by_key(|dir| &dir.path);
        for dir in scratch_dirs {
            pass_on(&dir.path, dir.access != ScratchAccess::ReadOnly);
        }
        for mount in &plan.fuse_mounts {
            pass_on(&mount.target, mount.writable);
        }
        for mount in &plan.mounts {
            pass_on(&mount.target, mount.writable);
        }
        for mount in plan.private_mounts.iter().filter(|mount| !is_left_to_runtime(plan, mount)) {
            pass_on(&mount.target, mount.is_writable());
        }
    } else {
        mounts.push(bind(staged("sys"), "/sys".as_ref(), false));
        mounts.push(bind(staged("cgroup"), "/sys/fs/cgroup".as_ref(), false));
    }
    for (index, mount) in plan.private_mounts.iter().enumerate() {
        if is_left_to_runtime(plan, mount) {
            mounts.push(bind(staged_private_mount(index), &mount.target, mount.is_writable()));
        }
    }
    mounts
}
