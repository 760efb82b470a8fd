//! The part of a plan that lets host devices in. Only the built-in launcher applies it.

use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Passthrough {
    pub devices: Vec<Device>,
    /// Run in order once the root is assembled, which is writable until they end. They need root.
    pub hooks: Vec<Hook>,
    /// Targets of the plan's read-only folder mounts that get a writable overlay until the hooks have run, to take
    /// the driver's mount points and the hooks' changes.
    pub overlaid: Vec<PathBuf>,
    /// Targets of the plan's mounts from which nothing may be run.
    pub no_exec: Vec<PathBuf>,
}

/// A character device.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Device {
    /// Below `/dev`.
    pub path: PathBuf,
    /// The host's node. An ordinary user cannot make another, so its job gets this one as it is.
    pub source: PathBuf,
    pub number: u64,
    pub mode: u32,
    /// The user and group inside the sandbox. `None` means those of the job.
    pub owner: (Option<u32>, Option<u32>),
}

/// An OCI hook: a host program that is told the sandbox's state on its standard input.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Hook {
    pub program: PathBuf,
    /// These include `argv[0]`.
    pub arguments: Vec<String>,
    pub variables: Vec<(String, String)>,
    pub timeout: Duration,
    /// Runs in the sandbox's namespaces, where the host's files are still in view.
    pub inside: bool,
}
