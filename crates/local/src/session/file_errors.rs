//! Explains why a file in a session could not be used.

use std::io;
use std::path::{Path, PathBuf};

use pinfold_model::{Error, Result, code};
use rustix::io::Errno;

#[derive(Debug, thiserror::Error)]
#[error("cannot {action} {} in the session: {}", path.display(), explain(source))]
struct SessionFileError {
    action: String,
    path: PathBuf,
    source: io::Error,
}

/// Turns a file agent's failure into what users see.
pub(super) trait FileContext<T> {
    /// `action` completes "cannot … PATH".
    fn at(self, action: &str, path: &Path) -> Result<T>;
}

impl<T> FileContext<T> for io::Result<T> {
    fn at(self, action: &str, path: &Path) -> Result<T> {
        self.map_err(|source| {
            let (code, hint) = code_and_hint(Errno::from_io_error(&source));
            let error = SessionFileError { action: action.into(), path: path.into(), source };
            Error::from_source(code, error, hint)
        })
    }
}

/// An error with no errno means that the file agent is gone.
fn explain(cause: &io::Error) -> String {
    match Errno::from_io_error(cause) {
        None => "the session has ended, or its process for files was killed".to_owned(),
        Some(Errno::NXIO) => "it is not a regular file".to_owned(),
        Some(Errno::NOLCK) => "the lock with which uploads take turns stayed taken".to_owned(),
        Some(_) => cause.to_string(),
    }
}

fn code_and_hint(errno: Option<Errno>) -> (&'static str, &'static str) {
    match errno {
        None => (code::SESSION_LOST, "try again if the session still runs"),
        Some(Errno::NOENT) => {
            (code::FILE_NOT_FOUND, "check the path; links lead to places inside the sandbox")
        }
        Some(Errno::ACCESS | Errno::PERM) => (
            code::FILE_DENIED,
            "files are used with the rights of the session's user; check their modes",
        ),
        Some(Errno::ROFS) => (
            code::FILE_DENIED,
            "use /workspace, /tmp or the home folder, or a session with --writable-root",
        ),
        Some(Errno::NOSPC | Errno::DQUOT | Errno::FBIG | Errno::NOMEM) => (
            code::DISK_FULL,
            "remove some files, or start a session with a larger --disk; for /dev/shm, --memory",
        ),
        Some(Errno::NAMETOOLONG | Errno::LOOP) => {
            (code::INVALID_PATH, "use shorter names, and no loop of links")
        }
        Some(Errno::OPNOTSUPP) => (code::UNSUPPORTED, "use a place outside the volumes"),
        Some(Errno::TXTBSY) => (
            code::FILE_CONFLICT,
            "it is a program that is running: stop it, or remove the file first",
        ),
        Some(Errno::NOLCK) => (
            code::FILE_CONFLICT,
            "try again once other uploads have ended, and stop any command that locks /proc",
        ),
        Some(Errno::NOTEMPTY) => {
            (code::FILE_CONFLICT, "empty the folder, or remove it recursively")
        }
        Some(_) => (code::FILE_CONFLICT, "check what is at that path, and on the way to it"),
    }
}

/// `problem` completes a sentence that starts with the path.
pub(super) fn too_large(folder: &Path, problem: String) -> Error {
    Error::new(
        code::LIMIT_OUT_OF_RANGE,
        format!("{} {problem}", folder.display()),
        "work on it with a command",
    )
}
