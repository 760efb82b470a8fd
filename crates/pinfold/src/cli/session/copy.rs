//! `pinfold session cp`

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use clap::Args;
use pinfold::{Error, Result, code};

use super::open;
use crate::cli::output;
use crate::cli::transfer::{download, upload, upload_target};

#[derive(Args)]
pub(in crate::cli) struct Copy {
    /// ID:PATH, a path on this machine, or - for standard input
    source: PathBuf,
    /// ID:PATH, a path on this machine, or - for standard output
    destination: PathBuf,
    /// Read or write the session's file from this byte on, leaving the rest
    #[arg(long, value_name = "BYTES")]
    offset: Option<u64>,
    /// Read no more than this
    #[arg(long, value_name = "BYTES")]
    length: Option<u64>,
    /// Read or write as this user, in a dev session [default: the session's]
    #[arg(short, long, value_name = "USER[:GROUP]")]
    user: Option<String>,
}

impl Copy {
    pub(super) fn execute(self) -> Result<()> {
        let files_of = |id| open(id)?.files_as(self.user.as_deref());
        match (in_session(&self.source), in_session(&self.destination)) {
            (None, Some((id, path))) if self.length.is_none() => {
                let files = &mut *files_of(id)?;
                let path = upload_target(files, &self.source, path);
                upload(files, &self.source, &path, self.offset)?;
                if self.source.join(".git/HEAD").is_file()
                    && let Err(error) = pinfold_git::record_patch_base(files, &path)
                {
                    output::warning(&format!("`session patch` has no starting point: {error}"));
                }
                Ok(())
            }
            (Some((id, path)), None) => {
                let range = (self.offset.unwrap_or(0), self.length);
                download(&mut *files_of(id)?, path, range, &self.destination)
            }
            (None, Some(_)) => {
                Err(Error::new(code::INVALID_PATH, "--length is for reading", "leave it out"))
            }
            _ => Err(Error::new(
                code::INVALID_PATH,
                "exactly one of the two paths must be in a session",
                "write that one as ID:PATH, and put ./ before a name of this machine's that has a colon",
            )),
        }
    }
}

/// Splits `ID:PATH`. `None` for a path on this machine.
fn in_session(argument: &Path) -> Option<(&str, &Path)> {
    let bytes = argument.as_os_str().as_bytes();
    let (id, path) = bytes.split_at(bytes.iter().position(|byte| *byte == b':')?);
    let id = str::from_utf8(id).ok().filter(|id| !id.is_empty() && !id.contains('/'))?;
    Some((id, Path::new(OsStr::from_bytes(if path == b":" { b"." } else { &path[1..] }))))
}
