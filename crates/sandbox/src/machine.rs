//! What about this machine keeps a sandbox from starting, and the cure.

use std::path::Path;
use std::{env, fs};

use pinfold_model::Error;

/// `mount_setattr` came in 5.12, and process limits for each user namespace in 5.14.
const OLDEST_KERNEL: (u32, u32) = (5, 14);

pub(crate) const FUSE_DEVICE: &str = "/dev/fuse";

/// Why something cannot be done here.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Obstacle {
    pub cause: String,
    pub cure: String,
}

impl Obstacle {
    pub fn new(cause: impl Into<String>, cure: impl Into<String>) -> Self {
        Self { cause: cause.into(), cure: cure.into() }
    }

    pub fn into_error(self, code: &str) -> Error {
        Error::new(code, self.cause, self.cure)
    }
}

/// The running kernel's release, and the first two numbers in that.
fn kernel_version() -> Option<(String, (u32, u32))> {
    let release = rustix::system::uname().release().to_string_lossy().into_owned();
    let mut numbers = release
        .split(|character: char| !character.is_ascii_digit())
        .map(|digits| digits.parse().unwrap_or(0));
    let version = (numbers.next()?, numbers.next()?);
    Some((release, version))
}

/// Whether an overlay's layers can be id-mapped mounts.
pub fn can_map_layer_owners() -> bool {
    kernel_version().is_some_and(|(_, version)| version >= (5, 19))
}

pub fn kernel_obstacle() -> Option<Obstacle> {
    let (release, _) = kernel_version().filter(|(_, version)| *version < OLDEST_KERNEL)?;
    let (major, minor) = OLDEST_KERNEL;
    Some(Obstacle::new(
        format!("Linux {release} is too old"),
        format!("use Linux {major}.{minor} or later"),
    ))
}

/// Why nothing can be mounted through FUSE here. `users` names what needs it, in the plural.
pub fn fuse_obstacle(users: &str) -> Option<Obstacle> {
    let cause = fs::File::options().read(true).write(true).open(FUSE_DEVICE).err()?;
    let cure = match cause.kind() {
        std::io::ErrorKind::PermissionDenied => {
            "run `sudo chmod 666 /dev/fuse`, the mode that most systems give it"
        }
        _ => "run `sudo modprobe fuse`; a container must be given the device",
    };
    Some(Obstacle::new(
        format!("{users} need {FUSE_DEVICE}, which cannot be opened: {cause}"),
        cure,
    ))
}

/// A setting that would explain a refused user namespace. AppArmor's may be set and still not apply
/// to this program, so ask only after a launch has failed.
pub fn user_namespace_obstacle() -> Option<Obstacle> {
    obstacle_in_sysctls(Path::new("/proc/sys"), rustix::process::geteuid().is_root())
}

fn obstacle_in_sysctls(sysctls: &Path, is_root: bool) -> Option<Obstacle> {
    let sysctl_is = |name: &str, value: &str| {
        fs::read_to_string(sysctls.join(name.replace('.', "/")))
            .is_ok_and(|text| text.trim() == value)
    };
    let switched_off = |name: &str, value: &str| {
        let cure = format!("run `sudo sysctl {name}={value}`, and keep that line in /etc/sysctl.d");
        Some(Obstacle::new(format!("user namespaces are switched off ({name} is 0)"), cure))
    };
    if sysctl_is("user.max_user_namespaces", "0") {
        switched_off("user.max_user_namespaces", "15000")
    } else if !is_root && sysctl_is("kernel.unprivileged_userns_clone", "0") {
        switched_off("kernel.unprivileged_userns_clone", "1")
    } else if !is_root && sysctl_is("kernel.apparmor_restrict_unprivileged_userns", "1") {
        let program = env::current_exe().unwrap_or_else(|_| "/usr/local/bin/pinfold".into());
        Some(Obstacle::new(
            "AppArmor restricts user namespaces (kernel.apparmor_restrict_unprivileged_userns is 1)",
            format!(
                "save `abi <abi/4.0>, profile pinfold {program:?} flags=(unconfined) {{ userns, }}` as \
                 /etc/apparmor.d/pinfold and run `sudo apparmor_parser -r /etc/apparmor.d/pinfold`"
            ),
        ))
    } else {
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_restriction_has_its_own_cure() {
        for (file, value, cure, binds_root) in [
            ("user/max_user_namespaces", "0\n", "user.max_user_namespaces=", true),
            ("kernel/unprivileged_userns_clone", "0\n", "unprivileged_userns_clone=1", false),
            ("kernel/apparmor_restrict_unprivileged_userns", "1\n", "{ userns, }", false),
        ] {
            let sysctls = tempfile::tempdir().unwrap();
            assert_eq!(obstacle_in_sysctls(sysctls.path(), false), None);
            let path = sysctls.path().join(file);
            fs::create_dir(path.parent().unwrap()).unwrap();
            fs::write(path, value).unwrap();
            assert!(obstacle_in_sysctls(sysctls.path(), false).unwrap().cure.contains(cure));
            assert_eq!(obstacle_in_sysctls(sysctls.path(), true).is_some(), binds_root);
        }
    }
}
