//! The flags of `image build` that only a Dockerfile takes.

use std::collections::BTreeMap;
use std::env::{self, VarError};
use std::path::{Path, PathBuf};

use clap::Args;
use pinfold::{Error, Job, RegistryRef, Result, code};
use pinfold_engine::{BuildChoices, BuildContext, BuildRequest, DockerfileSource};
use pinfold_model::NetworkMode;

use super::secrets;
use crate::cli::operator_flags::CommonOperatorFlags;
use crate::cli::sandbox_flags::{LimitFlags, OutboundFlags};

#[derive(Args, Default, PartialEq)]
pub(super) struct DockerfileFlags {
    /// The Dockerfile, or - for standard input [default: DIR/Dockerfile, or else DIR/Containerfile]
    #[arg(short, long, value_name = "FILE", help_heading = "Dockerfile")]
    pub(super) file: Option<PathBuf>,
    /// Set an ARG; with no value, copy it from this shell if it is set
    #[arg(long, value_name = "NAME[=VALUE]", help_heading = "Dockerfile")]
    build_arg: Vec<String>,
    /// Build this stage, in place of the last
    #[arg(long, value_name = "STAGE", help_heading = "Dockerfile")]
    target: Option<String>,
    /// Give the image this label
    #[arg(long, value_name = "KEY=VALUE", help_heading = "Dockerfile")]
    label: Vec<String>,
    /// Run every step, even if it is cached
    #[arg(long, help_heading = "Dockerfile")]
    no_cache: bool,
    /// Ask the registry about each base image, even if it is cached
    #[arg(long, help_heading = "Dockerfile")]
    pull: bool,
    /// id=ID,src=FILE or id=ID,env=VAR, for RUN --mount=type=secret; or VAR=NAME@HOST, as in `pinfold run`
    #[arg(long, value_name = "SECRET", help_heading = "Dockerfile")]
    secret: Vec<String>,
    /// default: the internet, unless --allow narrows it; or none
    #[arg(long, value_name = "MODE", help_heading = "Network")]
    network: Option<String>,
    #[command(flatten)]
    outbound: OutboundFlags,
    #[command(flatten)]
    limits: LimitFlags,
    #[command(flatten)]
    operator: CommonOperatorFlags,
}

impl DockerfileFlags {
    pub(super) fn request(
        &self,
        context: BuildContext,
        dockerfile: DockerfileSource,
        tags: Vec<RegistryRef>,
    ) -> Result<BuildRequest> {
        let mut sandbox = Job::default();
        self.limits.apply(&mut sandbox)?;
        self.outbound.apply(&mut sandbox.network)?;
        sandbox.network.mode = self.network_mode()?;
        let secrets =
            secrets::read(&self.secret, &mut sandbox).map_err(|error| error.context("--secret"))?;
        Ok(BuildRequest {
            context,
            dockerfile,
            choices: BuildChoices {
                tags,
                build_args: self.build_args()?,
                labels: self.labels()?,
                target: self.target.clone().filter(|stage| !stage.is_empty()),
                no_cache: self.no_cache,
                pull: self.pull,
            },
            secrets,
            has_default_network: sandbox.network.mode.is_none()
                && !self.outbound.allows_something(),
            sandbox,
            options: self.operator.options()?,
        })
    }

    /// Refuses these flags beside `recipe`, which would ignore them.
    pub(super) fn check_unused(&self, recipe: &Path) -> Result<()> {
        if *self == Self::default() {
            return Ok(());
        }
        let message = format!(
            "{} is not a folder with a Dockerfile, and a recipe takes only --tag, --quiet and --json",
            recipe.display()
        );
        let hint = "give the Dockerfile's folder, or leave the other flags out";
        Err(Error::new(code::INVALID_JOB, message, hint))
    }

    fn network_mode(&self) -> Result<Option<NetworkMode>> {
        match self.network.as_deref() {
            None | Some("default") => Ok(None),
            Some("none") => Ok(Some(NetworkMode::None)),
            Some(other) => Err(Error::new(
                code::INVALID_JOB,
                format!("--network: a build's network is default or none, and not {other:?}"),
                "to reach this machine or its network, use --allow HOST:PORT and --allow-private CIDR",
            )),
        }
    }

    fn build_args(&self) -> Result<BTreeMap<String, String>> {
        let mut values = BTreeMap::new();
        for text in &self.build_arg {
            let (name, value) = name_and_value("--build-arg", text)?;
            match value.map_or_else(|| env::var(name), |value| Ok(value.to_owned())) {
                Ok(value) => drop(values.insert(name.to_owned(), value)),
                // As in Docker, the ARG keeps its default.
                Err(VarError::NotPresent) => {}
                Err(VarError::NotUnicode(_)) => {
                    let message = format!("--build-arg: {name} is not UTF-8 here");
                    return Err(Error::new(code::INVALID_JOB, message, "write NAME=VALUE"));
                }
            }
        }
        Ok(values)
    }

    fn labels(&self) -> Result<BTreeMap<String, String>> {
        let label = |text: &String| {
            let (key, value) = name_and_value("--label", text)?;
            Ok((key.to_owned(), value.unwrap_or_default().to_owned()))
        };
        self.label.iter().map(label).collect()
    }
}

fn name_and_value<'a>(flag: &str, text: &'a str) -> Result<(&'a str, Option<&'a str>)> {
    let (name, value) =
        text.split_once('=').map_or((text, None), |(name, value)| (name, Some(value)));
    if name.is_empty() {
        let message = format!("{flag}: a name is missing before the value");
        return Err(Error::new(code::INVALID_JOB, message, "write NAME=VALUE"));
    }
    Ok((name, value))
}
