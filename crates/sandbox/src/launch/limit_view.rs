//! Shows a sandbox's limits in the places, besides its own cgroups, where runtimes look for them.

use std::path::Path;

use libc::MOUNT_ATTR_RDONLY;

use super::builder::{ROOT_OWNER, ScriptBuilder, in_root, staged};
use crate::Cgroup;
use crate::affinity::allowed_cpus;

const STAGED_ONLINE_CPUS: &str = "online-cpus";

/// Since Linux 6.12 `/proc/cgroups` can leave out controllers that only v2 has. Most releases of Java take a missing
/// line to mean that there are no cgroups, and then ignore every limit.
const V2_CONTROLLER_LIST: &str = "#subsys_name\thierarchy\tnum_cgroups\tenabled\n\
    cpuset\t0\t1\t1\ncpu\t0\t1\t1\ncpuacct\t0\t1\t1\nblkio\t0\t1\t1\nmemory\t0\t1\t1\npids\t0\t1\t1\n";

impl ScriptBuilder<'_> {
    /// Prepares the list that [`Self::show_online_cpus`] shows. Its length is the sandbox's number of CPUs. It counts
    /// from 0, since the CPUs that the sandbox really runs on can change.
    pub(super) fn stage_online_cpus(&mut self, cgroup: &Cgroup) {
        let list = match cgroup.cpu_count().map(|count| count.min(allowed_cpus().len())) {
            None | Some(0) => return,
            Some(1) => "0\n".to_owned(),
            Some(count) => format!("0-{}\n", count - 1),
        };
        self.create_file(staged(STAGED_ONLINE_CPUS), list.as_bytes(), 0o444, ROOT_OWNER);
    }

    /// glibc's `sysconf` counts the CPUs in this file of the sysfs at `sys`.
    pub(super) fn show_online_cpus(&mut self, sys: &Path, attributes: u64) {
        let online = sys.join("devices/system/cpu/online");
        self.bind_if_present(staged(STAGED_ONLINE_CPUS), online, attributes);
    }

    /// On v1, Java ignores every limit unless it finds `cpuset` in its mount table. A sandbox has no cpuset of its own,
    /// so this mounts Pinfold's below `top`, and then covers it because it lists the host's other cgroups.
    pub(super) fn mount_covered_cpuset(&mut self, cgroup: &Cgroup, top: &Path, attributes: u64) {
        let Some(cpuset) = cgroup.inherited_cpuset() else { return };
        let target = top.join("cpuset");
        self.folder_mount_point(staged("cgroup/cpuset"));
        self.bind_if_present(cpuset, &target, attributes);
        // guard: hosts-cpuset-is-covered
        self.bind_if_present(staged("empty"), &target, attributes);
    }

    /// Only the built-in launcher can do this, since OCI runtimes refuse such a mount in `/proc`.
    pub(super) fn list_v2_controllers(&mut self, cgroup: &Cgroup) {
        if cgroup.is_unified() {
            let list = staged("controllers");
            self.create_file(&list, V2_CONTROLLER_LIST.as_bytes(), 0o444, ROOT_OWNER);
            self.bind_if_present(list, in_root("/proc/cgroups"), MOUNT_ATTR_RDONLY);
        }
    }
}
