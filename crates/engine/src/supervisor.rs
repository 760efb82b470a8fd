//! The program that providers run again, to supervise a session once its creator has gone.

use std::path::{Path, PathBuf};
use std::sync::OnceLock;

static PROGRAM: OnceLock<PathBuf> = OnceLock::new();

/// For a program that does not call `pinfold::init`: the `pinfold` command to use, in place of the one on
/// `PATH`. The first call holds for the whole process.
pub fn set_supervisor_program(program: &Path) {
    PROGRAM.get_or_init(|| program.to_owned());
}

/// `None` if [`set_supervisor_program`] has not been called.
pub fn configured_supervisor_program() -> Option<&'static Path> {
    PROGRAM.get().map(PathBuf::as_path)
}

pub fn supervisor_program() -> &'static Path {
    configured_supervisor_program().unwrap_or(Path::new("pinfold"))
}
