//! The provider that runs jobs on this machine.

mod account;
mod allocation_file;
mod attached;
mod build;
mod capacity;
mod catalogue;
mod command;
mod doctor;
mod driver;
mod enforcement;
mod gpu;
mod host_image;
mod images;
mod info;
mod layer_owners;
mod layout;
mod login_shell;
mod prepare;
mod provider;
mod sandbox_root;
mod scratch_dirs;
mod served_binds;
mod session;
mod skeleton;
mod step;
mod trust;
mod volumes;

pub use catalogue::{CatalogueEntry, WELL_KNOWN_NAMES, catalogue_name, well_known};
pub use command::DEFAULT_PATH;
pub use doctor::{CheckStatus, DoctorCheck};
pub use gpu::{Gpu, GpuInfo, GpuState, Gpus};
pub use host_image::{FOLDERS_OVER_HOST, paths_of_host};
pub use prepare::plan_gate;
pub use provider::Local;
pub use session::init;
pub use step::{StepChanges, StepMount, StepMountKind, StepSandbox};
