//! What is hidden or restricted in `/proc`, `/sys` and `/dev`, under every runtime.

use pinfold_model::Profile;

/// Files that show the host's kernel state. They read as empty.
pub(super) const MASKED_FILES: &[&str] = &[
    "/proc/cmdline",
    "/proc/interrupts",
    "/proc/kallsyms",
    "/proc/kcore",
    "/proc/key-users",
    "/proc/keys",
    "/proc/latency_stats",
    "/proc/sched_debug",
    "/proc/timer_list",
];

/// Folders that show the host's hardware, disks or power draw. They list as empty.
pub(super) const MASKED_FOLDERS: &[&str] = &[
    "/proc/acpi",
    "/proc/asound",
    "/proc/fs",
    "/proc/scsi",
    "/sys/devices/virtual/block",
    "/sys/devices/virtual/dmi",
    "/sys/devices/virtual/powercap",
    "/sys/firmware",
];

/// Files and folders through which the kernel can be controlled.
pub(super) fn read_only_paths(profile: Profile) -> Vec<&'static str> {
    let mut paths = vec!["/proc/bus", "/proc/irq", "/proc/sys", "/proc/sysrq-trigger"];
    // The init's files there belong to the sandbox's root, who could make it the OOM killer's first choice.
    // guard: dev-root-cannot-tune-the-init
    if profile == Profile::Dev {
        paths.push("/proc/1");
    }
    paths
}

/// The group `tty`, which owns terminals under the `dev` profile as it does on most systems.
pub(super) const TERMINAL_GROUP: u32 = 5;

/// `max` keeps one job from using up the host's terminals. `group` is [`TERMINAL_GROUP`] as the mounter knows it.
pub(super) fn devpts_options(profile: Profile, group: Option<u32>) -> String {
    let group = group.filter(|_| profile == Profile::Dev).map(|gid| format!(",gid={gid}"));
    format!("newinstance,ptmxmode=0666,mode=0620,max=128{}", group.unwrap_or_default())
}
