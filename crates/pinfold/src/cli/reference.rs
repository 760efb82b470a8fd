//! `pinfold completions` and `pinfold manual`, which are both generated from the flags' definitions.

use std::fs;
use std::path::PathBuf;

use clap::{Args, CommandFactory};
use clap_complete::Shell;
use pinfold::{Error, Result};

use super::{CommandLine, output};

#[derive(Args)]
pub(super) struct CompletionsCommand {
    shell: Shell,
}

#[derive(Args)]
pub(super) struct ManualCommand {
    /// Made if it is missing, such as ~/.local/share/man/man1
    folder: PathBuf,
}

impl CompletionsCommand {
    pub(super) fn execute(self) -> Result<u8> {
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut CommandLine::command(), "pinfold", &mut script);
        output::data(String::from_utf8_lossy(&script).trim_end())?;
        Ok(0)
    }
}

impl ManualCommand {
    pub(super) fn execute(self) -> Result<u8> {
        fs::create_dir_all(&self.folder)
            .and_then(|()| clap_mangen::generate_to(CommandLine::command(), &self.folder))
            .map_err(|error| Error::io("write the pages in", &self.folder, error))?;
        Ok(0)
    }
}
