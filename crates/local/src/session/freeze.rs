//! Freezes a session's commands, for a pause or while a client reads its files.

use std::thread;
use std::time::{Duration, Instant};

use pinfold_model::{Error, Result, code};
use pinfold_sandbox::Cgroup;

use super::supervisor::Supervisor;

/// Only a process that is stuck in the kernel takes this long to freeze.
const FREEZE_TIMEOUT: Duration = Duration::from_secs(3);

impl Supervisor {
    pub(super) fn pause(&mut self) -> Result<()> {
        let unenforceable = |cause: &str, hint| {
            Error::new(
                code::LIMIT_UNENFORCEABLE,
                format!("the session cannot be paused: {cause}"),
                hint,
            )
        };
        if self.subgroups.is_none() {
            return Err(unenforceable(
                "runsc hides its processes from the freezer",
                "use another runtime",
            ));
        }
        if !self.site.cgroup.can_freeze() {
            let hint = "run `pinfold doctor` to see what this machine lacks";
            return Err(unenforceable("no cgroup can freeze it", hint));
        }
        self.set_paused(true)?;
        if !self.await_freeze() {
            self.set_paused(false)?;
            return Err(unenforceable("a process is busy in the kernel", "try again"));
        }
        Ok(())
    }

    pub(super) fn set_paused(&mut self, paused: bool) -> Result<()> {
        // It must be possible to end a session even if its folder cannot be written.
        let noted = self.folder.set_paused(paused);
        self.paused = paused && noted.is_ok();
        self.apply_freeze();
        noted
    }

    pub(super) fn apply_freeze(&mut self) {
        let snapshot = self.peers.iter().any(|peer| peer.hold_left().is_some());
        let frozen = self.closing.is_none() && (self.paused || snapshot);
        if self.clock.set_frozen(frozen) {
            self.freezers().for_each(|cgroup| cgroup.set_frozen(frozen));
        }
    }

    pub(super) fn await_freeze(&self) -> bool {
        let start = Instant::now();
        while !self.freezers().all(Cgroup::is_frozen) {
            if start.elapsed() > FREEZE_TIMEOUT {
                return false;
            }
            thread::sleep(Duration::from_micros(200));
        }
        true
    }

    /// The init is in none of these, so it still keeps the time and serves files.
    fn freezers(&self) -> impl Iterator<Item = &Cgroup> {
        let cgroups = self.commands.live.values().filter_map(|command| command.tree.cgroup());
        cgroups.filter(|cgroup| cgroup.can_freeze())
    }
}
