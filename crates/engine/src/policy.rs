//! What an agent may ask for. The operator, who is no agent, may ask for anything.

use std::fmt;

use pinfold_model::{Error, ImageRef, Job, Result, SecretRef, code};
use serde::{Deserialize, Serialize};

use crate::RunOptions;

/// `[agents.NAME]` in `config.toml`. An agent without one has the default, which grants nothing.
#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct AgentPolicy {
    powers: Vec<Power>,
    /// Each with its host, or the agent could have a secret sent to a server of its own.
    secrets: Vec<SecretRef>,
}

/// A hold over this machine.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Power {
    HostImage,
    LocalImages,
    Bind,
    AllowPrivate,
    Inference,
    Runtime,
}

/// An agent with its policy, or the operator.
#[derive(Clone, Copy)]
pub(crate) struct Caller<'a>(pub(crate) Option<(&'a str, &'a AgentPolicy)>);

impl AgentPolicy {
    pub(crate) const NOTHING: &Self = &Self { powers: Vec::new(), secrets: Vec::new() };
}

impl Power {
    /// The refusal for an agent that lacks it.
    pub fn denied(self, agent: &str) -> Error {
        let (what, otherwise) = match self {
            Self::HostImage => ("use the `host` image", "name an image in a registry"),
            Self::LocalImages => {
                ("read an image from a path", "name one in a registry, or upload it")
            }
            Self::Bind => ("bind the host's files", "upload the files to a session"),
            Self::AllowPrivate => ("reach private addresses", "leave out allow_private"),
            Self::Inference => ("reach the model server", "leave out inference"),
            Self::Runtime => ("choose a runtime", "leave out runtime"),
        };
        let hint = format!(
            "{otherwise}; or the operator can add \"{self}\" to `powers` under [agents.{agent}] in config.toml"
        );
        Error::new(code::POLICY_DENIED, format!("the agent {agent} may not {what}"), hint)
    }
}

impl fmt::Display for Power {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

impl Caller<'_> {
    pub(crate) fn require(self, power: Power) -> Result<()> {
        match self.0 {
            Some((agent, policy)) if !policy.powers.contains(&power) => Err(power.denied(agent)),
            _ => Ok(()),
        }
    }

    pub(crate) fn check_image(self, image: &ImageRef) -> Result<()> {
        match image {
            ImageRef::Registry(_) | ImageRef::Cached(_) => Ok(()),
            ImageRef::Host => self.require(Power::HostImage),
            _ => self.require(Power::LocalImages),
        }
    }

    pub(crate) fn check(self, job: &Job, options: &RunOptions) -> Result<()> {
        let Some((agent, policy)) = self.0 else { return Ok(()) };
        self.check_image(&job.image)?;
        for (power, asked) in [
            (Power::Bind, !job.binds.is_empty()),
            (Power::AllowPrivate, !options.allow_private.is_empty()),
            (Power::Inference, options.inference.is_some()),
            (Power::Runtime, options.runtime.is_some()),
        ] {
            if asked {
                self.require(power)?;
            }
        }
        // Named by its variable, in case a value was typed in place of a name.
        match job.secrets.iter().find(|(_, secret)| !policy.secrets.contains(secret)) {
            Some((variable, _)) => Err(Error::new(
                code::POLICY_DENIED,
                format!("the agent {agent} may not send the secret for {variable} to that host"),
                format!(
                    "the operator can add its NAME@HOST to `secrets` under [agents.{agent}] in config.toml"
                ),
            )),
            None => Ok(()),
        }
    }
}

/// Names are safe as file names, TOML keys and metric labels.
pub fn check_agent_name(name: &str) -> Result<()> {
    let plain = name.chars().all(|c| c.is_ascii_alphanumeric() || "_-".contains(c));
    if plain && name.len() <= 64 && name.starts_with(|c: char| c.is_ascii_alphanumeric()) {
        return Ok(());
    }
    let hint = "use up to 64 letters, digits, _ and -, starting with a letter or a digit";
    Err(Error::new(code::INVALID_AGENT, "that is not an agent's name", hint))
}
