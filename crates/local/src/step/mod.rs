//! Runs one `RUN` of a build: a job whose root is the build's files so far, and whose changes become a layer.

use std::path::PathBuf;

use pinfold_engine::{Attachment, Execution, ProviderRequest};
use pinfold_image::{Rootfs, SandboxChanges};
use pinfold_model::{Error, Result, code};

use crate::Local;

/// What a build step's sandbox has in place of a job's image, variables and binds.
pub struct StepSandbox<'a> {
    pub files: &'a Rootfs,
    /// Each is `NAME=VALUE`, and the last for a name counts. They may hold secrets.
    pub env: Vec<String>,
    /// In any order.
    pub mounts: Vec<StepMount<'a>>,
}

pub struct StepMount<'a> {
    /// Absolute. Links are followed inside the sandbox.
    pub target: PathBuf,
    pub kind: StepMountKind<'a>,
}

pub enum StepMountKind<'a> {
    Layers {
        files: &'a Rootfs,
        /// A folder or a file. Links are followed inside `files`.
        source: PathBuf,
        is_writable: bool,
        /// The mode and owner of the top folder, in place of the source's.
        permissions: Option<(u32, (u32, u32))>,
    },
    /// An empty folder in memory.
    Tmpfs { size_bytes: Option<u64> },
    /// An empty folder like `/tmp`, on the step's disk.
    Scratch,
    /// A read-only file in memory.
    File { contents: Vec<u8>, mode: u32, owner: (u32, u32) },
}

/// What a step's command left behind.
pub struct StepChanges<'a> {
    pub succeeded: bool,
    pub root: SandboxChanges<'a>,
    /// One for each of the step's mounts. Only a writable folder of layers has any, and they are relative to its source.
    pub mounts: Vec<Option<SandboxChanges<'a>>>,
}

impl Local {
    /// As [`Provider::run`](pinfold_engine::Provider::run). The job gives the command, the user, the working folder
    /// and the network, and its `image` only names the base, for the record.
    ///
    /// `save` is called if the command has exited by itself, once every process is dead. Its error fails the job.
    pub fn run_build_step(
        &self,
        _request: &ProviderRequest,
        _attachment: Attachment,
        _step: StepSandbox,
        _save: &mut dyn FnMut(StepChanges) -> Result<()>,
    ) -> Result<Execution> {
        Err(Error::new(code::UNSUPPORTED, "build steps cannot run yet", "use a recipe"))
    }
}
