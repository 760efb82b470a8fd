//! Tool manifests and their `runner` blocks. Nothing here does I/O: the caller reads the files.

mod document;
#[cfg(test)]
mod fuzz;
mod legacy;
mod runner;
mod templates;
mod text;
mod tool;

use pinfold_model::{Error, code};

pub use document::{Link, Manifest, Source};
pub use runner::{
    Caps, DeclaredCaps, DeclaredNeeds, Language, Needs, RunnerDefinition, RunnerEngine,
    RunnerHandle, define_runner,
};
pub use templates::{CostTier, Template, Templates};
pub use tool::{FILES_FOLDER, FileBinding, Secret};

fn invalid(message: impl Into<String>, hint: &str) -> Error {
    Error::new(code::INVALID_MANIFEST, message, hint)
}
