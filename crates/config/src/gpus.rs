//! `[gpus]`: where to look for devices, and the tools that describe and clear them.

use std::path::PathBuf;
use std::time::Duration;

use pinfold_model::Result;
use serde::Deserialize;

#[derive(Debug, Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct GpuSettings {
    /// Folders of CDI files. A device in a later folder replaces one of the same name in an earlier folder.
    pub cdi_dirs: Vec<PathBuf>,
    pub nvidia_smi: PathBuf,
    pub amd_smi: PathBuf,
    pub kfd_topology: PathBuf,
    /// The folder that holds AMD's `kfd` and `dri/`.
    pub dev_dir: PathBuf,
    /// A program and its arguments that clear a device, in place of the vendor's reset.
    pub clear: Vec<String>,
    /// The time limit for each run of a tool.
    #[serde(deserialize_with = "super::time")]
    pub tool_timeout: Duration,
    /// Devices that no job gets, by id.
    pub exclude: Vec<String>,
}

impl Default for GpuSettings {
    fn default() -> Self {
        Self {
            cdi_dirs: vec!["/etc/cdi".into(), "/var/run/cdi".into()],
            nvidia_smi: "nvidia-smi".into(),
            amd_smi: "amd-smi".into(),
            kfd_topology: "/sys/class/kfd/kfd/topology".into(),
            dev_dir: "/dev".into(),
            clear: Vec::new(),
            tool_timeout: Duration::from_secs(60),
            exclude: Vec::new(),
        }
    }
}

impl GpuSettings {
    /// Refuses relative paths, which would mean something else in each process.
    pub(super) fn check(&self) -> Result<()> {
        let clear = self.clear.first().map(PathBuf::from);
        let tools = [&self.nvidia_smi, &self.amd_smi].into_iter().chain(&clear);
        // A tool that is given by its bare name is looked up in PATH.
        let tool_paths = tools.filter(|tool| tool.components().count() != 1);
        let folders = self.cdi_dirs.iter().chain([&self.kfd_topology, &self.dev_dir]);
        match folders.chain(tool_paths).find(|path| path.is_relative()) {
            Some(path) => {
                Err(super::invalid(format!("{path:?} is not an absolute path"), "start it with /"))
            }
            None => Ok(()),
        }
    }
}
