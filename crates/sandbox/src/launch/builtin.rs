//! The built-in launcher: the clone finishes the sandbox itself, then becomes its init.
//!
//! Under root, the user namespace is entered last. The other namespaces then belong to the host's
//! root, so that even a job that regained capabilities could not change its mounts or network.

use std::os::fd::AsRawFd;
use std::path::Path;

use libc::MOUNT_ATTR_RDONLY;
use rustix::mount::MountFlags;
use rustix::process::{Gid, Uid, getegid, geteuid};
use rustix::thread::UnshareFlags;

use super::calls::Program;
use super::kernel_files::{DEVPTS_OPTIONS, MASKED_FILES, MASKED_FOLDERS, READ_ONLY};
use super::root::{Builder, INIT, INIT_PATH, SAFE, in_root, staged};
use super::script::c;
use super::step::Step;
use crate::{Cgroup, Ids, wire};

const DEVICES: [&str; 6] =
    ["/dev/full", "/dev/null", "/dev/random", "/dev/tty", "/dev/urandom", "/dev/zero"];
const DEVICE_LINKS: [(&str, &str); 5] = [
    ("/dev/fd", "/proc/self/fd"),
    ("/dev/ptmx", "pts/ptmx"),
    ("/dev/stderr", "/proc/self/fd/2"),
    ("/dev/stdin", "/proc/self/fd/0"),
    ("/dev/stdout", "/proc/self/fd/1"),
];
const NO_EXEC: MountFlags = SAFE.union(MountFlags::NOEXEC);

impl Builder<'_> {
    /// The steps before the root is assembled.
    pub(super) fn enter_namespaces(&mut self) {
        if self.plan.ids == Ids::Caller {
            let user = &self.plan.user;
            self.write("/proc/self/setgroups", "deny".into());
            self.write("/proc/self/uid_map", format!("{} {} 1", user.uid, geteuid().as_raw()));
            self.write("/proc/self/gid_map", format!("{} {} 1", user.gid, getegid().as_raw()));
        }
        // Not part of the clone: these are slow, and the supervisor has its own work to get on with.
        self.enter_network();
        self.script.push(Step::Unshare(
            UnshareFlags::NEWIPC | UnshareFlags::NEWUTS | UnshareFlags::NEWCGROUP,
        ));
        self.script.push(Step::SetHostname(self.plan.hostname.clone().into_bytes()));
    }

    pub(super) fn mount_kernel_files(&mut self, cgroup: &Cgroup) {
        self.mount_dev();
        self.mount_proc_and_sys(cgroup);
    }

    /// The steps after the root is assembled.
    pub(super) fn become_init(&mut self) {
        self.script.push(Step::Chdir(c(in_root("/"))));
        self.script.push(Step::PivotRoot);

        if self.plan.ids != Ids::Caller {
            self.script.push(Step::Unshare(UnshareFlags::NEWUSER));
            self.script.push(Step::Notify(wire::MAP_IDS));
            self.script.push(Step::Await { slot: None });
        }
        self.script.push(Step::DropBoundingSet);
        if self.plan.ids != Ids::Caller {
            let user = &self.plan.user;
            let groups = user.groups.iter().copied().map(Gid::from_raw).collect();
            self.script.push(Step::SetIds {
                uid: Uid::from_raw(user.uid),
                gid: Gid::from_raw(user.gid),
                groups,
            });
        }
        self.script.push(Step::DropCapabilities);
        self.script
            .push(Step::Pass { from: self.script.control.as_raw_fd(), to: wire::CONTROL_FD });
        self.script.push(Step::Exec(Program::new(c(INIT_PATH), [])));
    }

    fn mount_dev(&mut self) {
        for folder in ["/dev", "/dev/pts", "/dev/shm"] {
            self.mkdir(staged(folder), 0o755, (0, 0));
        }
        self.create(staged(INIT_PATH), INIT, 0o555, (0, 0));
        for device in DEVICES {
            self.create(staged(device), b"", 0, (0, 0));
        }
        for (path, target) in DEVICE_LINKS {
            self.symlink(staged(path), target);
        }
        self.stage_device_points();
        let attributes = if self.has_hooks() { 0 } else { MOUNT_ATTR_RDONLY };
        self.bind(staged("/dev"), "/dev".as_ref(), true, attributes);
        if self.has_hooks() {
            // A hook may follow the image's links, and it is the init that installs seccomp.
            self.bind(staged(INIT_PATH), INIT_PATH.as_ref(), false, MOUNT_ATTR_RDONLY);
        }
        self.bind_devices();
        for device in DEVICES {
            self.bind_if_present(device, device, false);
        }
        self.mount(
            c"devpts",
            in_root("/dev/pts"),
            MountFlags::NOSUID | MountFlags::NOEXEC,
            DEVPTS_OPTIONS.into(),
        );
        self.tmpfs("/dev/shm", NO_EXEC, self.plan.shm_bytes);
    }

    fn mount_proc_and_sys(&mut self, cgroup: &Cgroup) {
        self.mount(c"proc", in_root("/proc"), NO_EXEC, String::new());
        self.mount(c"sysfs", in_root("/sys"), NO_EXEC | MountFlags::RDONLY, String::new());
        for path in READ_ONLY {
            self.bind_if_present(in_root(path), path, true);
        }
        for path in MASKED_FILES {
            self.bind_if_present("/dev/null", path, false);
        }
        for path in MASKED_FOLDERS {
            self.bind_if_present(staged("empty"), path, true);
        }
        self.stage_cgroup_view(cgroup);
        self.bind_if_present(staged("cgroup"), "/sys/fs/cgroup", true);
    }

    fn bind_if_present(&mut self, source: impl AsRef<Path>, path: &str, read_only: bool) {
        self.script.push(Step::BindIfPresent {
            source: c(source),
            target: c(in_root(path)),
            read_only,
        });
    }
}
