//! Every process that one command started, however it has detached itself.

use std::num::NonZeroU32;

use pinfold_model::Result;
use pinfold_sandbox::{Cgroup, CgroupLimits, CgroupUsage, ProcessTree, Sandbox};
use rustix::process::Signal;

pub(super) struct CommandTree {
    cgroup: Option<Cgroup>,
    /// The init finds the processes by this, where no cgroup can hold them still while they are signalled.
    mark: Option<NonZeroU32>,
}

impl CommandTree {
    /// `limits` are for a cgroup of its own within the session's, where it can have one.
    pub(super) fn new(
        number: u32,
        session: &Cgroup,
        limits: Option<&CgroupLimits>,
    ) -> Result<Self> {
        let name = format!("command-{number}");
        let cgroup = limits.map(|limits| session.subgroup(&name, limits)).transpose()?;
        let can_freeze = cgroup.as_ref().is_some_and(Cgroup::can_freeze);
        Ok(Self { cgroup, mark: NonZeroU32::new(number).filter(|_| !can_freeze) })
    }

    /// A job's one command needs no telling apart, since signals go to its whole sandbox.
    pub(super) fn whole_sandbox() -> Self {
        Self { cgroup: None, mark: None }
    }

    pub(super) fn entry(&self) -> ProcessTree<'_> {
        ProcessTree { cgroup: self.cgroup.as_ref(), mark: self.mark }
    }

    /// Stopped processes are continued, so that they can act on it.
    pub(super) fn signal(&self, sandbox: &mut Sandbox, signal: Signal) {
        match (self.mark, &self.cgroup) {
            (Some(mark), _) => {
                sandbox.signal_marked(mark, signal.as_raw());
                sandbox.signal_marked(mark, Signal::CONT.as_raw());
            }
            // guard: timeout-ends-only-its-command
            (None, Some(cgroup)) => cgroup.signal(signal),
            (None, None) => {}
        }
    }

    pub(super) fn is_empty(&self, sandbox: &mut Sandbox) -> bool {
        match self.mark {
            Some(mark) => !sandbox.signal_marked(mark, 0),
            None => self.cgroup.as_ref().is_none_or(Cgroup::is_empty),
        }
    }

    pub(super) fn cgroup(&self) -> Option<&Cgroup> {
        self.cgroup.as_ref()
    }

    pub(super) fn oom_kills(&self) -> u64 {
        self.cgroup.as_ref().and_then(Cgroup::oom_kills).unwrap_or(0)
    }

    pub(super) fn usage(&self) -> CgroupUsage {
        self.cgroup.as_ref().map(Cgroup::usage).unwrap_or_default()
    }
}
