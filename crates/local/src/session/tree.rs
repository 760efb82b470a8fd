//! Every process that one command started, however it has detached itself.

use std::num::NonZeroU32;

use pinfold_model::Result;
use pinfold_sandbox::{Cgroup, CgroupLimits, CgroupUsage, Sandbox, Tree};
use rustix::process::Signal;

pub(super) struct ProcessTree {
    cgroup: Option<Cgroup>,
    /// Where no cgroup can hold the processes still while they are signalled.
    mark: Option<NonZeroU32>,
}

impl ProcessTree {
    /// `session` is its cgroup, if that can have one for each command.
    pub(super) fn new(number: u32, session: Option<(&Cgroup, &CgroupLimits)>) -> Result<Self> {
        let name = format!("command-{number}");
        let cgroup =
            session.map(|(session, limits)| session.subgroup(&name, limits)).transpose()?;
        let mark =
            NonZeroU32::new(number).filter(|_| !cgroup.as_ref().is_some_and(Cgroup::can_freeze));
        Ok(Self { cgroup, mark })
    }

    pub(super) fn entry(&self) -> Tree<'_> {
        Tree { cgroup: self.cgroup.as_ref(), mark: self.mark }
    }

    /// Stopped processes are continued, so that they can act on it.
    pub(super) fn signal(&self, sandbox: &mut Sandbox, signal: Signal) {
        match (self.mark, &self.cgroup) {
            (Some(mark), _) => {
                sandbox.signal_marked(mark, signal.as_raw());
                sandbox.signal_marked(mark, Signal::CONT.as_raw());
            }
            (None, cgroup) => cgroup.iter().for_each(|cgroup| cgroup.signal(signal)),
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
