//! A sandbox whose processes have been killed, but whose mounts and scratch are still there.

use std::mem;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use pinfold_model::Error;

use crate::launch::Launched;
use crate::scratch::Scratch;
use crate::{ProcessUsage, background};

/// Dropping it frees the mounts and scratch.
pub struct EndedSandbox {
    launched: Launched,
    scratch: Scratch,
    usage: Option<ProcessUsage>,
}

impl EndedSandbox {
    pub(crate) fn new(launched: Launched, scratch: Scratch, usage: Option<ProcessUsage>) -> Self {
        Self { launched, scratch, usage }
    }

    pub fn usage(&self) -> Option<ProcessUsage> {
        self.usage
    }

    /// The top folder of scratch, if the plan lends it and no process is left that could change it.
    pub fn scratch(&self) -> Option<BorrowedFd<'_>> {
        let top = self.launched.scratch_top.as_ref();
        top.filter(|_| self.launched.child.has_exited()).map(AsFd::as_fd)
    }

    /// As [`Sandbox::lost_scratch_data`](crate::Sandbox::lost_scratch_data).
    pub fn lost_scratch_data(&self) -> bool {
        self.scratch.has_lost_data()
    }

    /// As [`Sandbox::scratch_limit_error`](crate::Sandbox::scratch_limit_error).
    pub fn scratch_limit_error(&self) -> Option<Error> {
        self.scratch.limit_error().map(Error::from)
    }
}

impl Drop for EndedSandbox {
    #[tracing::instrument(name = "free_scratch", level = "debug", skip_all)]
    fn drop(&mut self) {
        let mount_namespace = self.launched.mount_namespace.take();
        self.launched.scratch_top = None;
        self.launched.root = None;
        // A disk that the job has used is unmounted here, so that its space is free when this returns.
        if let Some(mut slow_to_close) = mem::take(&mut self.scratch).release() {
            slow_to_close.splice(..0, mount_namespace.map(OwnedFd::from));
            background::close(slow_to_close);
        }
    }
}
