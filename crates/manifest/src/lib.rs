//! Tool manifests and their `runner` blocks. Nothing here does I/O: the caller reads the files.

mod amounts;
mod code;
mod document;
#[cfg(test)]
mod fuzz;
mod legacy;
mod runner;
mod templates;
mod text;
mod tool;

use pinfold_model::Error;

pub use code::Source;
pub use document::{Link, Manifest};
pub use runner::{
    Caps, DeclaredCaps, DeclaredNeeds, Language, Needs, RunnerDefinition, RunnerEngine,
    RunnerHandle, define_runner,
};
pub use templates::{CostTier, Template, Templates};
pub use tool::{FILES_FOLDER, FileBinding, Secret, TSX};

fn invalid(message: impl Into<String>, hint: &str) -> Error {
    Error::new(pinfold_model::code::INVALID_MANIFEST, message, hint)
}
