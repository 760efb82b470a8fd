//! The built-in launcher: the clone finishes the sandbox itself, then becomes its init.
//!
//! Under root, the user namespace is entered last. The other namespaces then belong to the host's
//! root, so that even a job that regained capabilities could not change its mounts or network.

use libc::MOUNT_ATTR_RDONLY;
use pinfold_model::Profile;
use rustix::mount::MountFlags;
use rustix::process::{Gid, Uid, getegid, geteuid};
use rustix::thread::UnshareFlags;

use super::builder::{
    INIT_PATH, INIT_PROGRAM, NOSUID_NODEV_ATTRIBUTES, NOSUID_NODEV_NOEXEC, ROOT_OWNER,
    ScriptBuilder, c_string, in_root, staged,
};
use super::capabilities;
use super::masked_paths::{
    MASKED_FILES, MASKED_FOLDERS, TERMINAL_GROUP, devpts_options, read_only_paths,
};
use super::step::{NOSUID_NODEV, Step};
use super::syscalls::Program;
use crate::wire::{CONTROL_FD, Report};
use crate::{Cgroup, Ids};

const DEVICES: [&str; 6] =
    ["/dev/full", "/dev/null", "/dev/random", "/dev/tty", "/dev/urandom", "/dev/zero"];
const DEVICE_LINKS: [(&str, &str); 5] = [
    ("/dev/fd", "/proc/self/fd"),
    ("/dev/ptmx", "pts/ptmx"),
    ("/dev/stderr", "/proc/self/fd/2"),
    ("/dev/stdin", "/proc/self/fd/0"),
    ("/dev/stdout", "/proc/self/fd/1"),
];

impl ScriptBuilder<'_> {
    /// The steps before the root is assembled.
    pub(super) fn enter_namespaces(&mut self) {
        if self.plan.ids == Ids::Caller {
            // The clone is born in its user namespace, and may map its own ids once it has given up `setgroups`.
            let user = &self.plan.user;
            self.write_file("/proc/self/setgroups", "deny");
            self.write_file(
                "/proc/self/uid_map",
                &format!("{} {} 1", user.uid, geteuid().as_raw()),
            );
            self.write_file(
                "/proc/self/gid_map",
                &format!("{} {} 1", user.gid, getegid().as_raw()),
            );
        }
        // These are slow to make, so they are not part of the clone call, which the supervisor waits for.
        self.enter_network_namespace();
        // guard: ipc-namespace-is-new
        let namespaces = UnshareFlags::NEWIPC | UnshareFlags::NEWUTS | UnshareFlags::NEWCGROUP;
        self.script.push(Step::Unshare(namespaces));
        self.script.push(Step::SetHostname(self.plan.hostname.clone().into_bytes()));
        if matches!(self.plan.ids, Ids::Subordinate(_)) {
            // The supervisor has been mapping the ids meanwhile. No file can be made without them.
            self.script.push(Step::WaitForSupervisor);
        }
    }

    /// Mounts `/dev`, `/proc` and `/sys`, which an OCI runtime would do itself.
    pub(super) fn mount_kernel_filesystems(&mut self, cgroup: &Cgroup) {
        self.mount_dev();
        self.mount(c"proc", in_root("/proc"), NOSUID_NODEV_NOEXEC, "");
        self.mount(c"sysfs", in_root("/sys"), NOSUID_NODEV_NOEXEC | MountFlags::RDONLY, "");
        self.mask_kernel_files();
        self.mount_cgroup_view(cgroup);
    }

    /// The steps after the root is assembled.
    pub(super) fn become_init(&mut self) {
        let is_started_by_root = self.plan.ids.is_privileged();
        self.script.push(Step::Chdir(c_string(in_root("/"))));
        self.script.push(Step::PivotRoot);
        if is_started_by_root {
            self.script.push(Step::Unshare(UnshareFlags::NEWUSER));
            self.script.push(Step::Report(Report::NeedsIdMaps));
            self.script.push(Step::WaitForSupervisor);
        }
        // This needs CAP_SETPCAP, so it comes before the change of user, which may drop that.
        // guard: bounding-set-is-empty
        self.script.push(Step::LimitBoundingSet(capabilities::init_mask(self.plan.profile)));
        if is_started_by_root {
            let user = self.plan.init_user();
            self.script.push(Step::SetIds {
                uid: Uid::from_raw(user.uid),
                gid: Gid::from_raw(user.gid),
                groups: user.groups.iter().copied().map(Gid::from_raw).collect(),
            });
        }
        // An init that is root gets its bounding set back when it is executed.
        self.script.push(Step::DropCapabilities);
        self.script.push(Step::PassDescriptor { from: self.script.control_fd(), to: CONTROL_FD });
        self.script.push(Step::Exec(Program::new(c_string(INIT_PATH), [])));
    }

    /// `/dev` is a folder of the stage, with the host's nodes bound over empty files.
    fn mount_dev(&mut self) {
        let is_dev_profile = self.plan.profile == Profile::Dev;
        self.mkdir(staged("/dev"), 0o755, ROOT_OWNER);
        if is_dev_profile {
            // Root may write there, as a syslog daemon does with `/dev/log`, so it needs a limit of its own.
            let options = format!("mode=755,size=1m,nr_inodes=1024{}", self.root_owner_options());
            self.mount(c"tmpfs", staged("/dev"), NOSUID_NODEV, &options);
        }
        self.folder_mount_point(staged("/dev/pts"));
        self.folder_mount_point(staged("/dev/shm"));
        self.create_file(staged(INIT_PATH), INIT_PROGRAM, 0o555, ROOT_OWNER);
        for device in DEVICES {
            self.file_mount_point(staged(device));
        }
        for (path, target) in DEVICE_LINKS {
            self.symlink(staged(path), target);
        }
        self.stage_passthrough_mount_points();

        // guard: dev-is-not-the-hosts
        let source = staged("/dev");
        self.bind(source, in_root("/dev"));
        if self.has_hooks() || is_dev_profile {
            // `/dev` stays writable, for root or for hooks, which may follow the image's links. Neither may overwrite
            // the init, which is what installs seccomp.
            // guard: hooks-cannot-replace-the-init
            let init = self.clone_tree(staged(INIT_PATH), MOUNT_ATTR_RDONLY);
            self.attach_tree(init, INIT_PATH.as_ref(), false);
        } else {
            self.restrict_mounts(in_root("/dev"), MOUNT_ATTR_RDONLY);
        }
        self.bind_passthrough_devices();
        for device in DEVICES {
            self.bind_if_present(device, in_root(device), 0);
        }
        let group = self.plan.ids.outside((0, TERMINAL_GROUP)).map(|(_, gid)| gid);
        let options = devpts_options(self.plan.profile, group);
        self.mount(
            c"devpts",
            in_root("/dev/pts"),
            MountFlags::NOSUID | MountFlags::NOEXEC,
            &options,
        );
        self.mount_shared_tmpfs("/dev/shm", NOSUID_NODEV_NOEXEC, self.plan.shm_bytes);
    }

    fn mask_kernel_files(&mut self) {
        // guard: kernel-controls-are-read-only
        for path in read_only_paths(self.plan.profile) {
            self.bind_if_present(in_root(path), in_root(path), MOUNT_ATTR_RDONLY);
        }
        // guard: kernel-files-are-masked
        for path in MASKED_FILES {
            self.bind_if_present("/dev/null", in_root(path), 0);
        }
        for path in MASKED_FOLDERS {
            self.bind_if_present(staged("empty"), in_root(path), MOUNT_ATTR_RDONLY);
        }
    }

    /// Shows the job its own cgroups at `/sys/fs/cgroup`, read-only. Runtimes such as Go's and Java's size
    /// themselves by the limits there.
    fn mount_cgroup_view(&mut self, cgroup: &Cgroup) {
        let top = in_root("/sys/fs/cgroup");
        self.stage_cgroup_mount_points(cgroup);
        self.bind_if_present(staged("cgroup"), &top, 0);
        for (name, source) in cgroup.view() {
            self.bind_if_present(source, top.join(name), 0);
        }
        self.mount_covered_cpuset(cgroup, &top, 0);
        self.stage_online_cpus(cgroup);
        self.show_online_cpus(&in_root("/sys"), 0);
        self.list_v2_controllers(cgroup);
        self.restrict_mounts(in_root("/sys"), MOUNT_ATTR_RDONLY | NOSUID_NODEV_ATTRIBUTES);
    }

    /// Makes `cgroup` on the stage, with a folder for each controller on v1.
    pub(super) fn stage_cgroup_mount_points(&mut self, cgroup: &Cgroup) {
        self.mkdir(staged("cgroup"), 0o755, ROOT_OWNER);
        for (name, _) in cgroup.view() {
            if !name.is_empty() {
                self.folder_mount_point(staged("cgroup").join(name));
            }
        }
    }
}
