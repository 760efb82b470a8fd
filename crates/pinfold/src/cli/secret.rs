//! `pinfold secret`, which stores the secrets that the egress proxy adds to a job's requests.

use std::io::{self, IsTerminal};

use clap::Subcommand;
use pinfold::{Error, Pinfold, Result};
use pinfold_model::{check_secret_name, code};
use pinfold_state::MAX_SECRET_BYTES;

use super::{files, output, terminal};

#[derive(Subcommand)]
#[command(defer = true)]
pub(super) enum SecretCommand {
    /// Store a secret, read from standard input; nothing reads it back
    Set {
        name: String,
        // A value given as an argument is accepted here and refused below, since clap's error would quote it.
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

impl SecretCommand {
    pub(super) fn execute(self) -> Result<u8> {
        let pinfold = Pinfold::open_default()?;
        let store = pinfold.engine().secrets();
        match self {
            Self::Set { misplaced, .. } if !misplaced.is_empty() => {
                let message = "a secret's value is not an argument, which other users and your \
                               shell's history would see";
                let hint = "give it on standard input, or type it when asked";
                return Err(Error::new(code::INVALID_SECRET, message, hint));
            }
            Self::Set { name, .. } => {
                // The name is checked first, so that nobody types a value in vain.
                check_secret_name(&name)?;
                store.set(&name, read_value()?.trim_end_matches('\n'))?;
            }
            Self::Ls { json } => {
                output::listing(json, ["NAME", "SET"], &store.list()?, |secret| {
                    [secret.name.clone(), output::ago(secret.updated_unix)]
                })?;
            }
            Self::Rm { names } => {
                for name in &names {
                    store.remove(name)?;
                }
            }
        }
        Ok(0)
    }
}

fn read_value() -> Result<String> {
    if io::stdin().is_terminal() {
        return terminal::read_password("Value (not shown): ")
            .map_err(|error| Error::io("read", "the terminal", error));
    }
    let limit = MAX_SECRET_BYTES + "\r\n".len() as u64;
    files::read_text("-".as_ref(), limit, code::INVALID_SECRET)
}
