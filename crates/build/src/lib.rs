//! Builds images from Dockerfiles and recipes, and checks images against the sandbox contract.
//!
//! `dockerfile` and `recipe` each turn their input into a `plan`, which `execute` carries out. A manifest's needs and
//! the catalogue's images are recipes.

mod compression;
mod context;
mod contract;
mod copy;
mod dockerfile;
mod download;
mod execute;
mod ignore;
mod plan;
mod recipe;
mod request;
mod tree;

pub use self::contract::{ContractProfile, Requirement, check_image};
pub use self::recipe::{NeedsImage, RecipeBuilder};
pub use self::request::DockerfileBuilder;
