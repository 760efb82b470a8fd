//! Turns a [`Plan`] into a running [`Sandbox`], with the built-in launcher or an OCI runtime.
//!
//! | Module | What it does |
//! |---|---|
//! | `plan`, `passthrough` | Describe a sandbox |
//! | `launch` | Compiles a plan into system calls, and clones the process that makes them |
//! | `cgroup`, `scratch`, `seccomp`, `ids`, `subordinate_ids` | Limits, disk space, the system call filter, and users |
//! | `network` | Sets up the network namespace, and makes the gate's sockets in it |
//! | `affinity` | Chooses the CPUs that commands run on |
//! | `sandbox`, `ended`, `file_agent`, `wire` | Talk to the init, which is the separate program in `init/` |
//!
//! This is the only crate that may use `unsafe`.

#![allow(unsafe_code)]

#[cfg(not(all(target_os = "linux", any(target_arch = "x86_64", target_arch = "aarch64"))))]
compile_error!("the sandbox needs Linux on x86-64 or AArch64");

mod affinity;
mod background;
mod cgroup;
mod channel;
mod daemon;
mod ended;
mod error;
mod exec_report;
mod file_agent;
mod ids;
mod kernel_file;
mod launch;
mod machine;
mod network;
mod passthrough;
mod plan;
mod sandbox;
mod scratch;
mod seccomp;
mod signals;
mod subordinate_ids;
mod tool;
mod wait;
mod wire;

pub use cgroup::{
    Cgroup, CgroupLimits, CgroupUsage, Controller, Hierarchies, enter_user_scope, remove_cgroups,
};
pub use daemon::{detach_process, release_idle_memory};
pub use ended::EndedSandbox;
pub use error::NoKnownCure;
pub use exec_report::{ExecReport, NotStarted};
pub use file_agent::{FileAgent, FileChange, FileStat};
pub use ids::{ID_COUNT, Ids};
pub use launch::ServeFuse;
pub use machine::{
    Obstacle, can_map_layer_owners, fuse_obstacle, kernel_obstacle, user_namespace_obstacle,
};
pub use network::{
    INTERCEPTOR_PORT, InsideNetwork, Interceptor, NetworkNamespace, SandboxNetwork, family_of,
    make_transparent,
};
pub use passthrough::{Device, Hook, Passthrough};
pub use plan::{
    Cover, FolderLayer, FuseMount, Mount, NodeKind, OverlayMount, Plan, PrivateMount,
    PrivateMountKind, Runtime, ScratchAccess, ScratchDir, ScratchKind, SkeletonNode, User,
};
pub use sandbox::{
    ProcessExit, ProcessTree, ProcessUsage, RefusedCalls, Sandbox, SandboxCommand, SandboxEvent,
    SpawnedCommand, Stdio,
};
pub use scratch::{
    KeptScratch, ScratchError, ScratchUsage, disk_scratch_obstacle, disk_scratch_room,
    folder_scratch_obstacle, kept_scratch_obstacle, remove_scratch_folder,
};
pub use signals::is_signal_ignored;
pub use subordinate_ids::SubordinateIds;
pub use tool::{ToolError, ToolFailure, run_tool};
