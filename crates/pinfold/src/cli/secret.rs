//! `pinfold secret`

use std::io::{self, IsTerminal};

use clap::Subcommand;
use pinfold::{Error, Pinfold, Result};
use pinfold_engine::MAX_SECRET_BYTES;
use pinfold_model::{check_secret_name, code};

use super::{files, output, terminal};

#[derive(Subcommand)]
#[command(defer = true)]
pub(super) enum Secret {
    /// Store a secret, read from standard input; nothing reads it back
    Set {
        name: String,
        // Taken here so that the parser's own error does not repeat it.
        #[arg(hide = true, allow_hyphen_values = true)]
        misplaced: Vec<String>,
    },
    /// List the secrets' names
    Ls {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Remove secrets
    Rm {
        #[arg(required = true)]
        names: Vec<String>,
    },
}

impl Secret {
    pub(super) fn execute(self) -> Result<u8> {
        let pinfold = Pinfold::open_default()?;
        let store = pinfold.engine().secrets();
        match self {
            Self::Set { name, misplaced } if misplaced.is_empty() => {
                check_secret_name(&name)?;
                store.set(&name, read_value()?.trim_end_matches('\n'))
            }
            Self::Set { .. } => {
                let message = "a secret's value is not an argument, which other users and your shell's history would see";
                Err(Error::new(code::INVALID_SECRET, message, "give it on standard input, or type it when asked"))
            }
            Self::Ls { json: true } => output::json(&store.list()?),
            Self::Ls { json: false } => {
                let rows = store.list()?.into_iter().map(|secret| [secret.name, output::ago(secret.updated_unix)]);
                output::table(&[["NAME", "SET"].map(String::from)].into_iter().chain(rows).collect::<Vec<_>>())
            }
            Self::Rm { names } => names.iter().try_for_each(|name| store.remove(name)),
        }
        .map(|()| 0)
    }
}

fn read_value() -> Result<String> {
    if io::stdin().is_terminal() {
        return terminal::read_unseen("Value (not shown): ")
            .map_err(|error| Error::io("read", "the terminal", error));
    }
    // Room for a line end.
    files::read_text("-".as_ref(), MAX_SECRET_BYTES + 2, code::INVALID_SECRET)
}
