//! A job's cgroups, on v1 or v2.
//!
//! Each is named `pinfold-ID`. On v2 the job is one level further down, in `job`: a controller that a
//! cgroup has enabled for its children cannot be switched off above it, as systemd otherwise does when it reloads.

mod agent_group;
mod discover;
mod remove;
mod subgroup;
mod user_scope;

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::time::Duration;

use pinfold_model::{Error, Result, code};
use rustix::process::Pid;
use serde::{Deserialize, Serialize};

use self::discover::CgroupFolder;
pub use self::discover::Hierarchies;
pub use self::remove::remove_cgroups;
pub use self::user_scope::enter_user_scope;
use crate::error::without_cure;
use crate::kernel_file;

const MOUNT_POINT: &str = "/sys/fs/cgroup";
const NAME_PREFIX: &str = "pinfold-";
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

/// What a clone needs to get into the cgroups. Writing to `cgroup.procs` would wait for an RCU grace period, which
/// takes longer than all the rest of a job's start.
pub(crate) struct JoinDescriptors {
    /// v2: for `CLONE_INTO_CGROUP`.
    pub(crate) folder: Option<OwnedFd>,
    /// v1: a lone thread writes 0 to each.
    pub(crate) tasks_files: Vec<OwnedFd>,
}

#[derive(Debug, thiserror::Error)]
#[error("cannot set up the cgroup {}: {source}", path.display())]
pub(crate) struct CgroupError {
    path: PathBuf,
    source: io::Error,
}

impl CgroupError {
    /// For `map_err`.
    fn at(path: &Path) -> impl Fn(io::Error) -> Self {
        move |source| Self { path: path.to_owned(), source }
    }
}

impl From<CgroupError> for Error {
    fn from(error: CgroupError) -> Self {
        without_cure(code::LIMIT_UNENFORCEABLE, error)
    }
}

/// The cgroups of one sandbox or command: one on v2, and one in each hierarchy on v1. Dropping it removes them.
pub struct Cgroup {
    unified: bool,
    /// The cgroups that hold the job.
    leaves: Vec<CgroupFolder>,
    /// The cgroups to remove. On v2 a sandbox's leaf is inside its path.
    paths: Vec<PathBuf>,
    /// `None` if no quota is enforced.
    cpu_quota_millicores: Option<u64>,
    inherited_cpuset: Option<PathBuf>,
}

impl Hierarchies {
    /// The folders that [`Cgroup::create`] will make, to be recorded before they exist.
    pub fn paths(&self, id: &str) -> Vec<PathBuf> {
        self.parents.iter().map(|parent| parent.path.join(format!("{NAME_PREFIX}{id}"))).collect()
    }
}

impl Cgroup {
    /// Applies each limit that `hierarchies` has a controller for.
    #[tracing::instrument(name = "create_cgroups", level = "debug", skip_all)]
    pub fn create(hierarchies: &Hierarchies, id: &str, limits: &CgroupLimits) -> Result<Self> {
        // It exists from the start, so that a failure removes what has been made.
        let mut cgroup = Self::empty(hierarchies.unified);
        cgroup.paths = hierarchies.paths(id);
        cgroup.inherited_cpuset = hierarchies.cpuset.clone();
        for (parent, mut path) in hierarchies.parents.iter().zip(cgroup.paths.clone()) {
            hierarchies.create_in(parent, &path).map_err(CgroupError::at(&path))?;
            if cgroup.unified {
                enable_for_children(&path, &parent.controllers).map_err(CgroupError::at(&path))?;
                path.push(V2_LEAF);
                fs::create_dir(&path).map_err(CgroupError::at(&path))?;
            }
            cgroup.add_leaf(path, &parent.controllers, limits)?;
        }
        Ok(cgroup)
    }

    fn empty(unified: bool) -> Self {
        Self {
            unified,
            leaves: Vec::new(),
            paths: Vec::new(),
            cpu_quota_millicores: None,
            inherited_cpuset: None,
        }
    }

    fn add_leaf(
        &mut self,
        path: PathBuf,
        controllers: &[Controller],
        limits: &CgroupLimits,
    ) -> Result<(), CgroupError> {
        for controller in controllers {
            self.set_limit(&path, *controller, limits).map_err(CgroupError::at(&path))?;
        }
        if controllers.contains(&Controller::Cpu) {
            self.cpu_quota_millicores = Some(limits.cpu_millicores);
        }
        self.leaves.push(CgroupFolder { path, controllers: controllers.to_vec() });
        Ok(())
    }

    fn set_limit(
        &self,
        path: &Path,
        controller: Controller,
        limits: &CgroupLimits,
    ) -> io::Result<()> {
        let set = |file: &str, value: u64| kernel_file::write(path.join(file), &value.to_string());
        let quota_micros = limits.cpu_millicores * CPU_PERIOD_MICROS / 1000;
        match controller {
            Controller::Cpu if self.unified => kernel_file::write(
                path.join("cpu.max"),
                &format!("{quota_micros} {CPU_PERIOD_MICROS}"),
            ),
            Controller::Cpu => match set("cpu.cfs_quota_us", quota_micros) {
                // v1 refuses a quota above the parent's, which is then the tighter limit anyway.
                Err(error) if error.kind() == ErrorKind::InvalidInput => Ok(()),
                result => result,
            },
            Controller::Memory if self.unified => {
                set("memory.max", limits.memory_bytes)?;
                match set("memory.swap.max", 0) {
                    // This kernel does not account for swap.
                    Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
                    result => result,
                }
            }
            Controller::Memory => {
                set("memory.limit_in_bytes", limits.memory_bytes)?;
                // A parent may have asked for tasks to be paused rather than killed.
                set("memory.oom_control", 0)?;
                set("memory.memsw.limit_in_bytes", limits.memory_bytes)
                    .or_else(|_| set("memory.swappiness", 0))
            }
            Controller::Pids => set("pids.max", limits.pids),
            Controller::CpuAccounting | Controller::Freezer => Ok(()),
        }
    }

    /// Sets the limit on processes to `count` more than there are now.
    pub fn allow_more_processes(&self, count: u64) -> Result<()> {
        let Some(folder) = self.folder(Controller::Pids) else { return Ok(()) };
        let set = || {
            let current = kernel_file::read(folder.join("pids.current"))?;
            let current: u64 = current.trim().parse().map_err(io::Error::other)?;
            kernel_file::write(folder.join("pids.max"), &(current + count).to_string())
        };
        Ok(set().map_err(CgroupError::at(folder))?)
    }

    pub(crate) fn open_for_clone(&self) -> Result<JoinDescriptors, CgroupError> {
        match self.leaves.first() {
            Some(CgroupFolder { path, .. }) if self.unified => {
                let folder = File::open(path).map_err(CgroupError::at(path))?;
                Ok(JoinDescriptors { folder: Some(folder.into()), tasks_files: Vec::new() })
            }
            _ => Ok(JoinDescriptors { folder: None, tasks_files: self.join_descriptors()? }),
        }
    }

    /// The files to which a process with one thread writes 0, to join these cgroups.
    pub(crate) fn join_descriptors(&self) -> Result<Vec<OwnedFd>, CgroupError> {
        let name = if self.unified { "cgroup.procs" } else { "tasks" };
        let mut descriptors = Vec::new();
        for CgroupFolder { path, .. } in &self.leaves {
            let file =
                File::options().write(true).open(path.join(name)).map_err(CgroupError::at(path))?;
            descriptors.push(file.into());
        }
        Ok(descriptors)
    }

    /// Each cgroup's usual name below `/sys/fs/cgroup`, which is empty on v2, and its path on the host.
    pub(crate) fn view(&self) -> Vec<(&str, &Path)> {
        let mut view = Vec::new();
        for CgroupFolder { path, controllers } in &self.leaves {
            if self.unified {
                view.push(("", path.as_path()));
            } else {
                view.extend(
                    controllers.iter().map(|controller| (controller.name(), path.as_path())),
                );
            }
        }
        view
    }

    /// On v1, the cgroup in the `cpuset` hierarchy that the sandbox shares with Pinfold.
    pub(crate) fn inherited_cpuset(&self) -> Option<&Path> {
        self.inherited_cpuset.as_deref()
    }

    /// The quota in whole CPUs, rounded up, if one is enforced.
    pub(crate) fn cpu_count(&self) -> Option<usize> {
        self.cpu_quota_millicores.map(|millicores| millicores.div_ceil(1000) as usize)
    }

    /// Every thread that the CPU quota covers, including those in subgroups.
    pub(crate) fn threads(&self) -> Vec<Pid> {
        let Some(top) = self.folder(Controller::Cpu) else { return Vec::new() };
        let entries = fs::read_dir(top).into_iter().flatten().flatten();
        let subgroups = entries.filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_dir()));
        let folders = subgroups.map(|entry| entry.path()).chain([top.to_owned()]);
        let file = if self.unified { "cgroup.threads" } else { "tasks" };
        folders.flat_map(|folder| read_ids(&folder.join(file))).collect()
    }

    /// Lets killed processes die quickly, since even that takes CPU time.
    pub fn lift_cpu_limit(&self) {
        let (file, value) =
            if self.unified { ("cpu.max", "max") } else { ("cpu.cfs_quota_us", "-1") };
        self.try_write(Controller::Cpu, file, value);
    }

    pub fn oom_kills(&self) -> Option<u64> {
        let file = if self.unified { "memory.events" } else { "memory.oom_control" };
        self.read_counter(Controller::Memory, file, "oom_kill ")
    }

    pub fn cpu_time(&self) -> Option<Duration> {
        if self.unified {
            self.read_counter(Controller::Cpu, "cpu.stat", "usage_usec ").map(Duration::from_micros)
        } else {
            self.read_counter(Controller::CpuAccounting, "cpuacct.usage", "")
                .map(Duration::from_nanos)
        }
    }

    /// The memory in use now, including the page cache.
    pub fn memory_bytes(&self) -> Option<u64> {
        let file = if self.unified { "memory.current" } else { "memory.usage_in_bytes" };
        self.read_counter(Controller::Memory, file, "")
    }

    /// The part of [`Cgroup::memory_bytes`] that is page cache.
    pub fn cache_bytes(&self) -> Option<u64> {
        let prefix = if self.unified { "file " } else { "total_cache " };
        self.read_counter(Controller::Memory, "memory.stat", prefix)
    }

    pub fn usage(&self) -> CgroupUsage {
        let peak_file = if self.unified { "memory.peak" } else { "memory.max_usage_in_bytes" };
        CgroupUsage {
            cpu_micros: self.cpu_time().map(|time| time.as_micros() as u64),
            peak_memory_bytes: self.read_counter(Controller::Memory, peak_file, ""),
            oom_kills: self.oom_kills(),
        }
    }

    /// The cgroup that has the files of `controller`.
    fn folder(&self, controller: Controller) -> Option<&Path> {
        let leaf = self
            .leaves
            .iter()
            .find(|leaf| self.unified || leaf.controllers.contains(&controller))?;
        Some(&leaf.path)
    }

    /// The number on the line of `file` that starts with `prefix`.
    fn read_counter(&self, controller: Controller, file: &str, prefix: &str) -> Option<u64> {
        let text = kernel_file::read(self.folder(controller)?.join(file)).ok()?;
        text.lines().find_map(|line| line.strip_prefix(prefix)?.parse().ok())
    }

    /// Writes a control file, where the caller can do nothing about a failure.
    fn try_write(&self, controller: Controller, file: &str, value: &str) {
        if let Some(folder) = self.folder(controller)
            && let Err(error) = kernel_file::write(folder.join(file), value)
        {
            tracing::debug!(%error, file, value, "cannot write to a cgroup");
        }
    }
}

impl Drop for Cgroup {
    fn drop(&mut self) {
        // On v2 the leaf is inside the path. Removing it first spares `remove_cgroups` its search for children.
        if self.unified
            && let Some(leaf) = self.leaves.first()
        {
            let _ = fs::remove_dir(&leaf.path);
        }
        remove_cgroups(&self.paths);
    }
}

/// On v2, lets the children of the cgroup at `path` use these controllers.
fn enable_for_children(path: &Path, controllers: &[Controller]) -> io::Result<()> {
    let changes: String =
        controllers.iter().map(|controller| format!("+{} ", controller.name())).collect();
    kernel_file::write(path.join("cgroup.subtree_control"), &changes)
}

/// The processes that are directly in the cgroup at `folder`.
fn processes_in(folder: &Path) -> Vec<Pid> {
    read_ids(&folder.join("cgroup.procs"))
}

fn read_ids(file: &Path) -> Vec<Pid> {
    let list = kernel_file::read(file).unwrap_or_default();
    list.lines().filter_map(|pid| Pid::from_raw(pid.parse().ok()?)).collect()
}
