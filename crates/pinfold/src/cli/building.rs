//! `pinfold image check`, `catalogue` and `push`

use std::path::PathBuf;

use clap::{Subcommand, ValueEnum};
use pinfold::Pinfold;
use pinfold_build::{ContractProfile, Requirement, check_image};
use pinfold_local::CatalogueEntry;
use pinfold_model::Result;
use pinfold_model::units::format_size;

use super::image::image_name;
use super::{files, output};

#[derive(Subcommand)]
#[command(defer = true)]
pub(super) enum Building {
    /// Try an image against the sandbox contract; exits with 1 if it falls short
    Check {
        #[arg(value_name = "REF")]
        reference: String,
        #[arg(long, value_enum, default_value = "baseline")]
        profile: ProfileName,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// List the well-known names and their digests, or make one stand for an image
    Catalogue {
        #[arg(requires = "reference")]
        name: Option<String>,
        #[arg(value_name = "REF")]
        reference: Option<String>,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Send a cached image to a registry, and print its reference there
    Push {
        /// A reference, a digest or the start of one
        image: String,
        #[arg(value_name = "REGISTRY/NAME:TAG")]
        target: String,
        /// Log in with the USER:PASSWORD in this file, which is not stored
        #[arg(long, value_name = "FILE")]
        registry_auth: Option<PathBuf>,
    },
}

#[derive(Clone, Copy, ValueEnum)]
pub(super) enum ProfileName {
    Baseline,
    Agent,
}

impl Building {
    pub(super) fn execute(self, pinfold: &Pinfold) -> Result<u8> {
        let local = pinfold.local();
        match self {
            Self::Check { reference, profile, json } => {
                let profile = match profile {
                    ProfileName::Baseline => ContractProfile::Baseline,
                    ProfileName::Agent => ContractProfile::Agent,
                };
                let requirements =
                    check_image(local, pinfold.engine(), &reference.parse()?, profile)?;
                output::listing(json, ["REQUIREMENT", "VERDICT"], &requirements, requirement_row)?;
                if requirements.iter().any(|requirement| requirement.required && !requirement.met) {
                    return Ok(1);
                }
            }
            Self::Catalogue { name, reference, json } => {
                if let Some((name, reference)) = name.zip(reference) {
                    local.set_catalogue(&name, &reference.parse()?)?;
                }
                output::listing(
                    json,
                    ["NAME", "DIGEST", "SIZE"],
                    &local.catalogue()?,
                    catalogue_row,
                )?;
            }
            Self::Push { image, target, registry_auth } => {
                let credentials = registry_auth.as_deref().map(files::credentials).transpose()?;
                let target = image_name(&target)?;
                let digest = local.images().push(&image, &target, credentials.as_ref())?;
                output::data(&format!("{}@{digest}", target.name()))?;
            }
        }
        Ok(0)
    }
}

fn requirement_row(requirement: &Requirement) -> [String; 2] {
    let missing = if requirement.required { "missing" } else { "missing (only recommended)" };
    [requirement.name, if requirement.met { "met" } else { missing }].map(String::from)
}

fn catalogue_row(entry: &CatalogueEntry) -> [String; 3] {
    let digest = entry.digest.map_or("not built".into(), |digest| digest.to_string());
    [entry.name.clone(), digest, entry.size_bytes.map_or("-".into(), format_size)]
}
