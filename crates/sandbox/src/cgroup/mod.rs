//! A job's cgroups, on v1 or v2.
//!
//! Each is named `pinfold-ID`. On v2 the job is one level further down, in `job`: a controller that a
//! child has handed down cannot be switched off above it, as systemd otherwise does when it reloads.

mod discover;
mod group;
mod remove;
mod subgroup;
mod user_scope;

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::time::Duration;

use pinfold_model::{Error, Result, code};
use serde::{Deserialize, Serialize};

pub use self::discover::Hierarchies;
use self::discover::Parent;
pub use self::remove::remove_cgroups;
pub use self::user_scope::enter_user_scope;

const MOUNT: &str = "/sys/fs/cgroup";
const PREFIX: &str = "pinfold-";
const V2_LEAF: &str = "job";
const CPU_PERIOD_MICROS: u64 = 100_000;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Controller {
    Cpu,
    /// Only on v1; v2 always counts CPU time.
    CpuAccounting,
    Memory,
    Pids,
    /// Only on v1; v2 can always freeze.
    Freezer,
}

impl Controller {
    const ALL: [Self; 5] =
        [Self::Cpu, Self::CpuAccounting, Self::Memory, Self::Pids, Self::Freezer];

    fn name(self) -> &'static str {
        match self {
            Self::Cpu => "cpu",
            Self::CpuAccounting => "cpuacct",
            Self::Memory => "memory",
            Self::Pids => "pids",
            Self::Freezer => "freezer",
        }
    }
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct CgroupLimits {
    pub cpu_millicores: u64,
    pub memory_bytes: u64,
    pub pids: u64,
}

/// A counter is `None` where this machine does not keep it.
#[derive(Debug, Clone, Copy, Default)]
pub struct CgroupUsage {
    pub cpu_micros: Option<u64>,
    pub peak_memory_bytes: Option<u64>,
    pub oom_kills: Option<u64>,
}

impl CgroupUsage {
    pub fn snapshot(&self) -> BTreeMap<String, u64> {
        let counters = [
            ("cpu_usec", self.cpu_micros),
            ("memory_peak", self.peak_memory_bytes),
            ("oom_kill", self.oom_kills),
        ];
        counters.into_iter().filter_map(|(name, value)| Some((name.to_owned(), value?))).collect()
    }
}

/// How a new process gets in. Writing to `cgroup.procs` would wait for an RCU grace period, which
/// takes longer than all the rest of a job's start.
#[derive(Default)]
pub(crate) struct Entry {
    /// v2: for `CLONE_INTO_CGROUP`.
    pub(crate) folder: Option<OwnedFd>,
    /// v1: a lone thread writes 0 to each.
    pub(crate) tasks: Vec<OwnedFd>,
}

/// Dropping it removes the cgroups.
pub struct Cgroup {
    unified: bool,
    /// The cgroups that hold the job.
    leaves: Vec<Parent>,
    paths: Vec<PathBuf>,
}

impl Hierarchies {
    /// The folders that [`Cgroup::create`] will make, to be noted down before they exist.
    pub fn paths(&self, id: &str) -> Vec<PathBuf> {
        self.parents.iter().map(|parent| parent.path.join(format!("{PREFIX}{id}"))).collect()
    }
}

impl Cgroup {
    /// Applies each limit that `hierarchies` has a controller for.
    pub fn create(hierarchies: &Hierarchies, id: &str, limits: &CgroupLimits) -> Result<Self> {
        let mut cgroup =
            Self { unified: hierarchies.unified, leaves: Vec::new(), paths: hierarchies.paths(id) };
        for (parent, mut path) in hierarchies.parents.iter().zip(cgroup.paths.clone()) {
            hierarchies.create_in(parent, &path).map_err(|error| unusable(&path, error))?;
            if cgroup.unified {
                hand_down(&path, &parent.controllers).map_err(|error| unusable(&path, error))?;
                path.push(V2_LEAF);
                fs::create_dir(&path).map_err(|error| unusable(&path, error))?;
            }
            for controller in &parent.controllers {
                cgroup.limit(&path, *controller, limits).map_err(|error| unusable(&path, error))?;
            }
            cgroup.leaves.push(Parent { path, controllers: parent.controllers.clone() });
        }
        Ok(cgroup)
    }

    fn limit(&self, path: &Path, controller: Controller, limits: &CgroupLimits) -> io::Result<()> {
        let set = |file: &str, value: u64| write(&path.join(file), &value.to_string());
        let unless = |kind: ErrorKind, result: io::Result<()>| {
            result.or_else(|e| if e.kind() == kind { Ok(()) } else { Err(e) })
        };
        let quota = limits.cpu_millicores * CPU_PERIOD_MICROS / 1000;
        match (controller, self.unified) {
            (Controller::Cpu, true) => {
                write(&path.join("cpu.max"), &format!("{quota} {CPU_PERIOD_MICROS}"))
            }
            // v1 refuses a quota above the parent's, which is then the tighter limit anyway.
            (Controller::Cpu, false) => {
                unless(ErrorKind::InvalidInput, set("cpu.cfs_quota_us", quota))
            }
            (Controller::Memory, true) => {
                set("memory.max", limits.memory_bytes)?;
                unless(ErrorKind::NotFound, set("memory.swap.max", 0))
            }
            (Controller::Memory, false) => {
                set("memory.limit_in_bytes", limits.memory_bytes)?;
                // A parent may have asked for tasks to be paused rather than killed.
                set("memory.oom_control", 0)?;
                set("memory.memsw.limit_in_bytes", limits.memory_bytes)
                    .or_else(|_| set("memory.swappiness", 0))
            }
            (Controller::Pids, _) => set("pids.max", limits.pids),
            (Controller::CpuAccounting | Controller::Freezer, _) => Ok(()),
        }
    }

    pub(crate) fn entry(&self) -> Result<Entry> {
        let mut entry = Entry::default();
        for Parent { path, .. } in &self.leaves {
            if self.unified {
                entry.folder =
                    Some(File::open(path).map_err(|error| unusable(path, error))?.into());
            } else {
                let tasks = File::options().write(true).open(path.join("tasks"));
                entry.tasks.push(tasks.map_err(|error| unusable(path, error))?.into());
            }
        }
        Ok(entry)
    }

    /// Each cgroup, with its usual place below `/sys/fs/cgroup`.
    pub(crate) fn view(&self) -> Vec<(&str, &Path)> {
        let places = self.leaves.iter().flat_map(|leaf| {
            let names = if self.unified {
                vec![""]
            } else {
                leaf.controllers.iter().map(|c| c.name()).collect()
            };
            names.into_iter().map(|name| (name, &*leaf.path))
        });
        places.collect()
    }

    /// Even dying takes CPU time.
    pub fn lift_cpu_limit(&self) {
        let (file, value) =
            if self.unified { ("cpu.max", "max") } else { ("cpu.cfs_quota_us", "-1") };
        if let Some(path) = self.folder(Controller::Cpu) {
            let _ = write(&path.join(file), value);
        }
    }

    pub fn oom_kills(&self) -> Option<u64> {
        let file = if self.unified { "memory.events" } else { "memory.oom_control" };
        self.read(Controller::Memory, file, "oom_kill ")
    }

    pub fn cpu_time(&self) -> Option<Duration> {
        match self.unified {
            true => {
                self.read(Controller::Cpu, "cpu.stat", "usage_usec ").map(Duration::from_micros)
            }
            false => {
                self.read(Controller::CpuAccounting, "cpuacct.usage", "").map(Duration::from_nanos)
            }
        }
    }

    /// In use now, with the page cache.
    pub fn memory_bytes(&self) -> Option<u64> {
        let file = if self.unified { "memory.current" } else { "memory.usage_in_bytes" };
        self.read(Controller::Memory, file, "")
    }

    pub fn cache_bytes(&self) -> Option<u64> {
        self.read(
            Controller::Memory,
            "memory.stat",
            if self.unified { "file " } else { "total_cache " },
        )
    }

    pub fn usage(&self) -> CgroupUsage {
        let peak = if self.unified { "memory.peak" } else { "memory.max_usage_in_bytes" };
        CgroupUsage {
            cpu_micros: self.cpu_time().map(|time| time.as_micros() as u64),
            peak_memory_bytes: self.read(Controller::Memory, peak, ""),
            oom_kills: self.oom_kills(),
        }
    }

    fn folder(&self, controller: Controller) -> Option<&Path> {
        let leaf =
            self.leaves.iter().find(|leaf| self.unified || leaf.controllers.contains(&controller));
        leaf.map(|leaf| &*leaf.path)
    }

    fn read(&self, controller: Controller, file: &str, key: &str) -> Option<u64> {
        let text = fs::read_to_string(self.folder(controller)?.join(file)).ok()?;
        text.lines().find_map(|line| line.strip_prefix(key)?.parse().ok())
    }
}

impl Drop for Cgroup {
    fn drop(&mut self) {
        remove_cgroups(&self.paths);
    }
}

fn hand_down(path: &Path, controllers: &[Controller]) -> io::Result<()> {
    let names: String =
        controllers.iter().map(|controller| format!("+{} ", controller.name())).collect();
    write(&path.join("cgroup.subtree_control"), &names)
}

/// Unlike `fs::write`, this reports a missing control file as missing.
fn write(path: &Path, value: &str) -> io::Result<()> {
    File::options().write(true).open(path)?.write_all(value.as_bytes())
}

fn unusable(path: &Path, cause: io::Error) -> Error {
    let message = format!("cannot set up the cgroup {}: {cause}", path.display());
    Error::new(
        code::LIMIT_UNENFORCEABLE,
        message,
        "run `pinfold doctor` to see what this machine lacks",
    )
}
