//! An ordinary user who has subordinate ids but no cgroup, made without changing this machine's accounts.

use std::fs::{self, Permissions};
use std::os::unix::fs::{PermissionsExt, chown};

use super::{Ran, Rig, binary};

/// In place of a runtime's name, has [`Rig::under`] run every `pinfold` as that user.
pub(crate) const ROOTLESS: &str = "rootless";
pub(crate) const UID: u32 = 54_321;
pub(crate) const FIRST_SUBORDINATE_ID: u32 = 3_000_000;
/// The script in the rig that stands for `pinfold`.
pub(crate) const WRAPPER: &str = "user/run-pinfold";

impl Rig {
    /// The accounts are bound over the machine's in a mount namespace of each command's own, where `newuidmap` reads
    /// them. So is the binary, which may be in a folder that the user cannot enter.
    pub(super) fn set_up_rootless_user(&self) {
        let folder = self.path("user");
        self.write("user/passwd", format!("root:x:0:0::/root:/bin/sh\nuser:x:{UID}:{UID}::/:\n"));
        self.write("user/subuid", format!("user:{FIRST_SUBORDINATE_ID}:65536\n"));
        self.write("user/pinfold", "");
        let script = format!(
            r#"#!/bin/sh
exec unshare --mount sh -ec '
    mount --bind "$0/passwd" /etc/passwd
    mount --bind "$0/subuid" /etc/subuid
    mount --bind "$0/subuid" /etc/subgid
    mount --bind "$1" "$0/pinfold"
    mount -t tmpfs nodes "$0/dev"
    mknod -m 666 "$0/dev/fuse" c 10 229
    mount --bind "$0/dev/fuse" /dev/fuse
    shift
    exec setpriv --reuid={UID} --regid={UID} --clear-groups "$0/pinfold" "$@"
' {folder:?} {:?} "$@"
"#,
            binary()
        );
        // A script that this process wrote could still be open in another test's child, and fail with ETXTBSY.
        self.write("user/script", script);
        self.host("cp").args(["user/script", WRAPPER]).ok();
        fs::set_permissions(self.path(WRAPPER), Permissions::from_mode(0o755)).unwrap();
        fs::create_dir(folder.join("dev")).unwrap();
        chown(self.path(""), Some(UID), Some(UID)).unwrap();
    }

    /// Gives a file or folder that the test made to whoever runs `pinfold`.
    pub(crate) fn give_to_caller(&self, name: &str) {
        if self.runtime == ROOTLESS {
            self.host("chown").args(["-R", &format!("{UID}:{UID}"), name]).ok();
        }
    }
}
