//! A cgroup for each of a session's commands, which holds its whole process tree.

use std::fs::{self, File};
use std::os::fd::OwnedFd;
use std::path::Path;

use pinfold_model::Result;
use rustix::process::{Pid, Signal, kill_process};

use super::{Cgroup, CgroupLimits, Controller, PREFIX, Parent, hand_down, unusable, write};

impl Cgroup {
    /// Call this once, when the sandbox has been launched. On v2 a cgroup that has processes cannot
    /// have limited children, so the init moves down a level. It was born above, so that the root of
    /// its cgroup namespace has the sandbox's limits.
    pub fn subdivide(&self) -> Result<()> {
        let Some(Parent { path, controllers }) = self.leaves.first().filter(|_| self.unified)
        else {
            return Ok(());
        };
        let init = path.join(format!("{PREFIX}init"));
        let divide = || {
            fs::create_dir(&init)?;
            let procs = init.join("cgroup.procs");
            members(path).iter().try_for_each(|pid| write(&procs, &pid.to_string()))?;
            hand_down(path, controllers)
        };
        divide().map_err(|error| unusable(path, error))
    }

    /// It repeats the limits that it is within, since runtimes such as Java's read only their own.
    pub fn subgroup(&self, name: &str, limits: &CgroupLimits) -> Result<Self> {
        let mut group = Self { unified: self.unified, leaves: Vec::new(), paths: Vec::new() };
        let needless = [[Controller::Cpu], [Controller::Pids]];
        for Parent { path, controllers } in &self.leaves {
            if !self.unified && needless.iter().any(|alone| controllers == alone) {
                continue;
            }
            let path = path.join(format!("{PREFIX}{name}"));
            fs::create_dir(&path).map_err(|error| unusable(&path, error))?;
            group.paths.push(path.clone());
            for controller in controllers {
                self.limit(&path, *controller, limits).map_err(|error| unusable(&path, error))?;
            }
            group.leaves.push(Parent { path, controllers: controllers.clone() });
        }
        Ok(group)
    }

    /// The files that a lone thread writes 0 to, to join.
    pub(crate) fn doors(&self) -> Result<Vec<OwnedFd>> {
        let open = |Parent { path, .. }: &Parent| {
            let file = path.join(if self.unified { "cgroup.procs" } else { "tasks" });
            File::options().write(true).open(file).map(Into::into).map_err(|e| unusable(path, e))
        };
        self.leaves.iter().map(open).collect()
    }

    /// On v2, a cgroup's counts of events include its subgroups'.
    pub fn is_unified(&self) -> bool {
        self.unified
    }

    /// Whether the methods below work.
    pub fn can_freeze(&self) -> bool {
        self.folder(Controller::Freezer).is_some()
    }

    /// Takes effect soon: see [`Cgroup::is_frozen`].
    pub fn set_frozen(&self, frozen: bool) {
        let (file, values) = match self.unified {
            true => ("cgroup.freeze", ["0", "1"]),
            false => ("freezer.state", ["THAWED", "FROZEN"]),
        };
        if let Some(path) = self.folder(Controller::Freezer) {
            let _ = write(&path.join(file), values[usize::from(frozen)]);
        }
    }

    pub fn is_frozen(&self) -> bool {
        let (file, line) =
            if self.unified { ("cgroup.events", "frozen 1") } else { ("freezer.state", "FROZEN") };
        let read = |path: &Path| fs::read_to_string(path.join(file)).ok();
        let text = self.folder(Controller::Freezer).and_then(read);
        text.is_some_and(|text| text.lines().any(|each| each == line))
    }

    pub fn is_empty(&self) -> bool {
        self.folder(Controller::Freezer).is_none_or(|path| members(path).is_empty())
    }

    /// Signals every process, stopped ones too. The cgroup must not be frozen.
    pub fn signal(&self, signal: Signal) {
        let Some(path) = self.folder(Controller::Freezer) else { return };
        // Frozen processes can neither fork away from the signal nor give their ids up to others.
        self.set_frozen(true);
        for pid in members(path) {
            let _ = kill_process(pid, signal).and(kill_process(pid, Signal::CONT));
        }
        self.set_frozen(false);
    }
}

pub(super) fn members(folder: &Path) -> Vec<Pid> {
    let list = fs::read_to_string(folder.join("cgroup.procs")).unwrap_or_default();
    list.lines().filter_map(|pid| Pid::from_raw(pid.parse().ok()?)).collect()
}
