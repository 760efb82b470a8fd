//! What is hidden or restricted in `/proc`, `/sys` and `/dev`, under every runtime.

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
pub(super) const READ_ONLY_PATHS: &[&str] =
    &["/proc/bus", "/proc/irq", "/proc/sys", "/proc/sysrq-trigger"];

/// `max` keeps one job from using up the host's terminals.
pub(super) const DEVPTS_OPTIONS: &str = "newinstance,ptmxmode=0666,mode=0620,max=128";
