//! Turns a [`Plan`] into a running [`Sandbox`], with the built-in launcher or an OCI runtime.
//!
//! This is the only crate that may use `unsafe`.

#![allow(unsafe_code)]

#[cfg(not(all(target_os = "linux", any(target_arch = "x86_64", target_arch = "aarch64"))))]
compile_error!("the sandbox needs Linux on x86-64 or AArch64");

mod background;
mod cgroup;
mod channel;
mod daemon;
mod exec_report;
mod file_agent;
mod ids;
mod kernel_file;
mod launch;
mod machine;
mod passthrough;
mod plan;
mod sandbox;
mod scratch;
mod seccomp;
mod signals;
mod tool;
mod wait;
mod wire;

pub use cgroup::{
    Cgroup, CgroupLimits, CgroupUsage, Controller, Hierarchies, enter_user_scope, remove_cgroups,
};
pub use daemon::{detach_process, release_idle_memory};
pub use exec_report::{ExecReport, NotStarted};
pub use file_agent::{FileAgent, Notification, Stat};
pub use ids::{ID_COUNT, Ids};
pub use launch::ServeFuse;
pub use machine::{Obstacle, fuse_obstacle, kernel_obstacle, user_namespace_obstacle};
pub use passthrough::{Device, Hook, Passthrough};
pub use plan::{
    Cover, FuseMount, Mount, Node, NodeKind, Plan, Runtime, ScratchDir, ScratchKind, User,
};
pub use sandbox::{Command, Ending, Event, Sandbox, Started, Stdio, Totals, Tree};
pub use scratch::{
    KeptScratch, ScratchError, ScratchUsage, disk_scratch_obstacle, disk_scratch_room,
    kept_scratch_obstacle,
};
pub use signals::is_signal_ignored;
pub use tool::{ToolError, ToolFailure, run_tool};
