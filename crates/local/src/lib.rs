//! The provider that runs jobs on this machine.

mod account;
mod command;
mod doctor;
mod enforcement;
mod host_image;
mod images;
mod layout;
mod notes;
mod provider;
mod skeleton;
mod streams;
mod supervisor;
mod trust;
mod watch;

pub use doctor::{Check, Verdict};
pub use provider::Local;
