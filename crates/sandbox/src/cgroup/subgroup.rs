//! A cgroup for each of a session's commands, which holds its whole process tree.

use std::fs;

use pinfold_model::Result;
use rustix::process::{Signal, kill_process};

use super::{
    Cgroup, CgroupError, CgroupFolder, CgroupLimits, Controller, NAME_PREFIX, enable_for_children,
    processes_in,
};
use crate::kernel_file;

impl Cgroup {
    /// Call this once, when the sandbox has been launched. On v2 a cgroup that has processes cannot
    /// have limited children, so the init moves down a level. It was born above, so that the root of
    /// its cgroup namespace has the sandbox's limits.
    pub fn subdivide(&self) -> Result<()> {
        let Some(CgroupFolder { path, controllers }) = self.leaves.first().filter(|_| self.unified)
        else {
            return Ok(());
        };
        let init = path.join(format!("{NAME_PREFIX}init"));
        let divide = || {
            fs::create_dir(&init)?;
            for pid in processes_in(path) {
                kernel_file::write(init.join("cgroup.procs"), &pid.to_string())?;
            }
            enable_for_children(path, controllers)
        };
        Ok(divide().map_err(CgroupError::at(path))?)
    }

    /// Makes a command's cgroup. It repeats the sandbox's limits, since runtimes such as Java's read only those of
    /// their own cgroup.
    pub fn subgroup(&self, name: &str, limits: &CgroupLimits) -> Result<Self> {
        let mut subgroup = Self::empty(self.unified);
        for CgroupFolder { path, controllers } in &self.leaves {
            // On v1, these hierarchies measure nothing for a command, and the sandbox's limits cover it.
            if !self.unified && matches!(controllers[..], [Controller::Cpu | Controller::Pids]) {
                continue;
            }
            let path = path.join(format!("{NAME_PREFIX}{name}"));
            fs::create_dir(&path).map_err(CgroupError::at(&path))?;
            subgroup.paths.push(path.clone());
            subgroup.add_leaf(path, controllers, limits)?;
        }
        Ok(subgroup)
    }

    /// Whether this is cgroup v2, where a cgroup's counts of events include its subgroups'.
    pub fn is_unified(&self) -> bool {
        self.unified
    }

    /// Whether there is a freezer, without which a cgroup cannot be frozen, signalled or found empty.
    pub fn can_freeze(&self) -> bool {
        self.folder(Controller::Freezer).is_some()
    }

    /// Freezing takes a moment: see [`Cgroup::is_frozen`].
    pub fn set_frozen(&self, frozen: bool) {
        if self.unified {
            self.try_write(Controller::Freezer, "cgroup.freeze", if frozen { "1" } else { "0" });
        } else {
            self.try_write(
                Controller::Freezer,
                "freezer.state",
                if frozen { "FROZEN" } else { "THAWED" },
            );
        }
    }

    pub fn is_frozen(&self) -> bool {
        let Some(folder) = self.folder(Controller::Freezer) else { return false };
        let (file, frozen_line) =
            if self.unified { ("cgroup.events", "frozen 1") } else { ("freezer.state", "FROZEN") };
        kernel_file::read(folder.join(file))
            .is_ok_and(|text| text.lines().any(|line| line == frozen_line))
    }

    pub fn is_empty(&self) -> bool {
        self.folder(Controller::Freezer).is_none_or(|path| processes_in(path).is_empty())
    }

    /// Signals every process, stopped ones too. The cgroup must not be frozen.
    pub fn signal(&self, signal: Signal) {
        let Some(path) = self.folder(Controller::Freezer) else { return };
        // Frozen processes can neither fork away from the signal nor give their ids up to others.
        self.set_frozen(true);
        for pid in processes_in(path) {
            // These fail only for a process that has just exited.
            let _ = kill_process(pid, signal);
            let _ = kill_process(pid, Signal::CONT);
        }
        self.set_frozen(false);
    }
}
