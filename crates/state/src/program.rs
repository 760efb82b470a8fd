//! Finds the host's programs.

use std::env;
use std::path::PathBuf;

use rustix::fs::{Access, access};

/// Searches the absolute folders on `PATH`, and then the system's, which a service's `PATH` may lack.
pub fn find_program(name: &str) -> Option<PathBuf> {
    let path = env::var_os("PATH").unwrap_or_default();
    env::split_paths(&path)
        .chain(["/usr/sbin".into(), "/usr/bin".into()])
        .filter(|folder| folder.is_absolute())
        .map(|folder| folder.join(name))
        .find(|program| access(program, Access::EXEC_OK).is_ok())
}
