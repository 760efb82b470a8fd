//! Tool manifests and their `runner` blocks. Nothing here does I/O: the caller reads the files.
//!
//! [`Manifest::parse`] reads a manifest, [`define_runner`] fills in its runner's defaults, and
//! [`Manifest::job`] turns the two into a job.

mod amounts;
mod code;
mod document;
mod front_matter;
#[cfg(test)]
mod fuzz;
mod legacy;
mod runner;
mod templates;
mod tool;

use pinfold_model::Error;

pub use code::CodeSource;
pub use document::{LinkedFile, Manifest};
pub use runner::{
    DeclaredCaps, DeclaredNeeds, Language, Needs, RunnerDefinition, RunnerEngine, RunnerHandle,
    RunnerLimits, define_runner,
};
pub use templates::{CostTier, Template, Templates};
pub use tool::{FILES_FOLDER, FileBinding, SecretSource, TSX};

fn invalid(message: impl Into<String>, hint: &str) -> Error {
    Error::new(pinfold_model::code::INVALID_MANIFEST, message, hint)
}
