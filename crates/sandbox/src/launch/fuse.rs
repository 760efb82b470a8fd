//! Mounts what the supervisor serves through FUSE: volumes, and some binds.

use std::os::fd::RawFd;
use std::path::Path;

use libc::{S_IFDIR, S_IFREG};
use rustix::mount::MountFlags;

use super::builder::{ScriptBuilder, c_string, staged};
use super::step::{NOSUID_NODEV, Step};
use crate::machine::FUSE_DEVICE;
use crate::wire::Report;

impl ScriptBuilder<'_> {
    pub(super) fn mount_volumes(&mut self) {
        for (index, mount) in self.plan.fuse_mounts.iter().enumerate() {
            self.mount_at(&mount.target, |builder, target| {
                builder.mount_fuse(index, &target, S_IFDIR, mount.writable);
            });
        }
    }

    /// Gives a tree to attach for the plan's mount at `position`. It is first mounted on the stage, since `mount`
    /// would follow any link on the way to its target.
    pub(super) fn stage_served_mount(&mut self, position: usize) -> RawFd {
        let plan = self.plan;
        let mount = &plan.mounts[position];
        let path = staged(format!("served-{position}"));
        let file_type = if mount.is_folder {
            self.folder_mount_point(&path);
            S_IFDIR
        } else {
            self.file_mount_point(&path);
            S_IFREG
        };
        let earlier = plan.served_mounts().take_while(|(other, _)| *other < position).count();
        self.mount_fuse(plan.fuse_mounts.len() + earlier, &path, file_type, mount.writable);
        self.clone_tree(path, 0)
    }

    /// The kernel honours only a FUSE device that was opened in the user namespace that mounts it. So the launcher
    /// opens each, and sends it to the supervisor.
    fn mount_fuse(&mut self, index: usize, target: &Path, file_type: u32, writable: bool) {
        let (uid, gid) = self.plan.fuse_owner();
        let fd = self.script.reserve_fd();
        let options = format!(
            "fd={fd},rootmode={file_type:o},user_id={uid},group_id={gid},allow_other,default_permissions"
        );
        let mut flags = NOSUID_NODEV | MountFlags::NOATIME;
        flags.set(MountFlags::RDONLY, !writable);
        self.script.push(Step::MountFuse {
            fd,
            device: c_string(FUSE_DEVICE),
            target: c_string(target),
            flags,
            options: c_string(options),
        });
        let report = Report::FuseMounted { index: index as u32 };
        self.script.push(Step::ReportWithDescriptor(report, fd));
    }
}
