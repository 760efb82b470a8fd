//! Powers over the host. The operator has them all, and an agent only those that it is granted.

use std::fmt;

use pinfold_model::{Error, code};
use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Power {
    HostImage,
    LocalImages,
    LocalRepos,
    Bind,
    AllowPrivate,
    Inference,
    Runtime,
    Internet,
    Publish,
}

impl Power {
    /// The refusal for an agent that lacks this power.
    pub fn denied(self, agent: &str) -> Error {
        let (action, alternative) = match self {
            Self::HostImage => ("use the `host` image", "name an image in a registry"),
            Self::LocalImages => {
                ("read an image from a path", "name one in a registry, or upload it")
            }
            Self::LocalRepos => ("clone a repository from a path", "give its URL"),
            Self::Bind => ("bind the host's files", "upload the files to a session"),
            Self::AllowPrivate => ("reach private addresses", "leave out allow_private"),
            Self::Inference => ("reach the model server", "leave out inference"),
            Self::Runtime => ("choose a runtime", "leave out runtime"),
            Self::Internet => ("reach hosts that it does not name", "list each host"),
            Self::Publish => ("open a port to others", "leave the port unpublished"),
        };
        let hint = format!(
            "{alternative}; or the operator can add \"{self}\" to `powers` under [agents.{agent}] in config.toml"
        );
        let message = format!("the agent {agent} may not {action} (`powers`)");
        Error::new(code::POLICY_DENIED, message, hint)
    }
}

impl fmt::Display for Power {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}
