//! `pinfold key`

use clap::Subcommand;
use pinfold::Result;
use pinfold_engine::{Keys, State};

use super::output;

#[derive(Subcommand)]
pub(super) enum Key {
    /// Make a key for an agent, and print it; it cannot be shown again
    Create {
        /// The agent that the key belongs to
        name: String,
    },
    /// List the keys' ids and agents
    Ls {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Revoke one key, or all of an agent's, and print their ids
    Revoke {
        #[arg(value_name = "ID_OR_AGENT")]
        name: String,
    },
}

impl Key {
    pub(super) fn execute(self) -> Result<u8> {
        let keys = Keys::new(&State::open(&State::default_home()?)?);
        match self {
            Self::Create { name } => output::data(&keys.create(&name)?),
            Self::Ls { json: true } => output::json(&keys.list()?),
            Self::Ls { json: false } => {
                let mut rows = vec![["ID", "AGENT", "CREATED"].map(String::from)];
                let listed = keys.list()?.into_iter();
                rows.extend(listed.map(|key| [key.id, key.agent, output::ago(key.created_unix)]));
                output::table(&rows)
            }
            Self::Revoke { name } => output::data(&keys.revoke(&name)?.join("\n")),
        }
        .map(|()| 0)
    }
}
