//! The capabilities that a sandbox's init starts with, under every runtime.

use pinfold_model::{DEV_CAPABILITIES, Profile};

/// What the init of a `dev` sandbox has besides root's capabilities. It takes them out of the bounding set before any
/// command starts, and its seccomp filter keeps it from mounting or making namespaces with them.
const INIT_ONLY: [(&str, u32); 4] = [
    // To shrink the bounding set.
    ("SETPCAP", 8),
    // To read the arguments of another user's system call.
    ("SYS_PTRACE", 19),
    // To install seccomp filters without `NO_NEW_PRIVS`.
    ("SYS_ADMIN", 21),
    // To read and set the marks of another user's processes.
    ("SYS_RESOURCE", 24),
];

fn of_init(profile: Profile) -> impl Iterator<Item = (&'static str, u32)> {
    DEV_CAPABILITIES.into_iter().chain(INIT_ONLY).filter(move |_| profile == Profile::Dev)
}

/// Capability N is bit N.
pub(super) fn init_mask(profile: Profile) -> u64 {
    of_init(profile).map(|(_, number)| 1 << number).sum()
}

/// As an OCI runtime's configuration names them.
pub(super) fn init_names(profile: Profile) -> Vec<String> {
    of_init(profile).map(|(name, _)| format!("CAP_{name}")).collect()
}
