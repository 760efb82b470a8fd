//! The program that providers run again, to look after a session once its creator has gone.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use pinfold_model::{Error, code};

static PROGRAM: OnceLock<PathBuf> = OnceLock::new();

/// For a program that does not call `pinfold::init`: the `pinfold` command to use, in place of the one on
/// `PATH`. The first call holds for the whole process.
pub fn set_supervisor_program(program: &Path) {
    PROGRAM.get_or_init(|| program.to_owned());
}

pub fn supervisor_program() -> &'static Path {
    PROGRAM.get().map_or(Path::new("pinfold"), PathBuf::as_path)
}

pub fn supervisor_failed(cause: &io::Error) -> Error {
    let program = supervisor_program().display();
    let hint = match PROGRAM.get() {
        None => "call `pinfold::init()` first in `main`, or put this release's `pinfold` on PATH",
        Some(_) => "raise `ulimit -u` and `ulimit -n`, and see the system log",
    };
    let message = format!("cannot start a session's supervisor with {program}: {cause}");
    Error::new(code::SANDBOX_FAILED, message, hint)
}
