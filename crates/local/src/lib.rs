//! The provider that runs jobs on this machine.

mod account;
mod allocation_file;
mod attached;
mod build;
mod capacity;
mod command;
mod doctor;
mod ending;
mod enforcement;
mod gpu;
mod host_image;
mod images;
mod info;
mod layout;
mod meter;
mod notes;
mod prepare;
mod provider;
mod session;
mod skeleton;
mod streams;
mod supervisor;
mod trust;
mod vitals;
mod volumes;
mod watch;

pub use build::{Builder, CatalogueEntry, NeedsImage, Profile, Requirement};
pub use doctor::{Check, CheckStatus, DoctorCheck, Verdict};
pub use gpu::{Gpu, GpuInfo, GpuState, Gpus};
pub use provider::Local;
pub use session::init;
