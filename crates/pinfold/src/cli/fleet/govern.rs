//! `pinfold fleet propose` and `vote`, with which governors change a fleet.

use clap::Subcommand;
use pinfold::{Error, Pinfold, RegistryRef, Result, RunOptions, code};
use pinfold_fleet::dispatcher::{BaseImage, ClassDefinition, GovernanceChange, RULES};
use pinfold_fleet::{Address, Member};
use pinfold_model::{ImageRef, ResourceClass};
use serde_json::json;

use crate::cli::output;

#[derive(Subcommand)]
#[command(defer = true)]
pub(in crate::cli) enum Propose {
    /// Let a machine be a runner, and so be given tasks' secrets
    Admit { address: Address },
    /// Take that right away, and give its tasks to others
    Expel { address: Address },
    /// Make new money for an account
    Fund { address: Address, amount: u64 },
    /// Change parameters, such as cpu_fee_per_core_sec=5000000
    Set {
        #[arg(required = true, value_name = "NAME=NUMBER", value_parser = parse_setting)]
        settings: Vec<(String, u64)>,
    },
    /// Make an image a base image, which runners pull, pin and do not charge for
    Image {
        /// NAME@DIGEST; it is pulled here, to measure it
        image: String,
        #[arg(long, default_value = "linux/amd64")]
        platform: Vec<String>,
    },
    /// Make it an ordinary image again
    RemoveImage { name: String },
    /// Change a resource class
    Class {
        name: String,
        /// Such as memory_mib=1024; the fields are those that `status --json` shows
        #[arg(required = true, value_name = "FIELD=NUMBER", value_parser = parse_setting)]
        settings: Vec<(String, u64)>,
    },
    /// Admit the key of a runner's TEE, or with no key withdraw it
    TeeKey { runner: Address, key: Option<Address> },
    /// Replace the governors
    Governors {
        /// How many of them must agree to a change
        #[arg(long, value_name = "COUNT")]
        threshold: u64,
        #[arg(required = true)]
        addresses: Vec<Address>,
    },
}

impl Propose {
    pub(super) fn execute(self, member: &Member) -> Result<()> {
        let change = match self {
            Self::Admit { address } => GovernanceChange::Admit(address),
            Self::Expel { address } => GovernanceChange::Expel(address),
            Self::Fund { address, amount } => GovernanceChange::Fund { account: address, amount },
            Self::Set { settings } => GovernanceChange::Set(settings),
            Self::Image { image, platform } => {
                GovernanceChange::Image(base_image(&image, platform)?)
            }
            Self::RemoveImage { name } => {
                GovernanceChange::RemoveImage(name.parse::<RegistryRef>()?.name())
            }
            Self::Class { name, settings } => {
                GovernanceChange::Class(changed_class(member, &name, &settings)?)
            }
            Self::TeeKey { runner, key } => GovernanceChange::TeeKey { runner, key },
            Self::Governors { threshold, addresses } => {
                GovernanceChange::Governors { keys: addresses.into_iter().collect(), threshold }
            }
        };
        let (id, has_passed) = member.propose(change)?;
        print_proposal(&id, has_passed)
    }
}

pub(super) fn vote(member: &Member, id: &str) -> Result<()> {
    let pending = member.read(|state| {
        state.governance.pending.iter().find(|pending| pending.proposal.id == id).cloned()
    });
    let pending = pending.ok_or_else(|| {
        Error::new(
            code::TRANSACTION_REJECTED,
            "no such proposal is waiting",
            "see `pinfold fleet status`",
        )
    })?;
    print_proposal(id, member.vote(pending.proposal)?)
}

/// Parses `NAME=NUMBER`.
pub(super) fn parse_setting(text: &str) -> Result<(String, u64), &'static str> {
    const USAGE: &str = "write a name, = and a whole number";
    let (name, value) = text.split_once('=').ok_or(USAGE)?;
    let value = value.parse().map_err(|_| USAGE)?;
    if name == "rules" && value > RULES {
        return Err("that would stop this release of Pinfold");
    }
    Ok((name.to_owned(), value))
}

fn print_proposal(id: &str, has_passed: bool) -> Result<()> {
    if !has_passed {
        output::warning(&format!(
            "it needs more votes: other governors can run `pinfold fleet vote {id}`"
        ));
    }
    output::data(id)
}

fn base_image(text: &str, platforms: Vec<String>) -> Result<BaseImage> {
    let image: RegistryRef = text.parse()?;
    let digest = image.digest.ok_or_else(|| {
        Error::new(code::INVALID_REFERENCE, "a base image needs a digest", "write NAME@sha256:…")
    })?;
    let pulled = Pinfold::open_default()?
        .engine()
        .pull(&ImageRef::Registry(image.clone()), &RunOptions::default())?;
    Ok(BaseImage {
        name: image.name(),
        digest: digest.bytes(),
        updated_at: 0,
        size_bytes: pulled.size_bytes,
        platforms,
    })
}

fn changed_class(
    member: &Member,
    name: &str,
    settings: &[(String, u64)],
) -> Result<ClassDefinition> {
    name.parse::<ResourceClass>()?;
    let mut fields = json!(member.read(|state| state.governance.registry.class(name)));
    for (field, value) in settings {
        fields[field] = (*value).into();
    }
    pinfold_model::document::from_value(fields, &[], code::INVALID_REQUEST)
}
