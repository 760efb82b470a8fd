//! What `pinfold-build` needs from this machine: its size, and a way to save a sandbox as an image.

use pinfold_engine::Session;
use pinfold_image::{Image, ImageConfig};
use pinfold_model::{Limits, Profile, RegistryRef, Result};

use crate::Local;

/// The image that a build sandbox's files are to become.
pub struct BuildOutput<'a> {
    pub base: Option<&'a Image>,
    /// The folder in the sandbox that becomes the image's root.
    pub from: &'a str,
    pub config: ImageConfig,
    pub name: Option<&'a RegistryRef>,
    /// An image that is not kept is only a step towards another, and goes once it is no longer in use.
    pub keep: bool,
}

impl Local {
    /// Saves the files of a session whose root is writable as an image.
    #[tracing::instrument(level = "debug", skip_all)]
    pub fn commit_build(&self, session: &dyn Session, output: BuildOutput) -> Result<Image> {
        crate::session::commit_build(self, session.id(), output)
    }

    /// Lowers the CPU, memory and disk of `limits` to what this machine offers.
    pub fn within_capacity(&self, limits: Limits) -> Limits {
        let offered = self.capacity.total();
        Limits {
            cpu_millicores: limits.cpu_millicores.min(offered.cpu_millicores),
            memory_mib: limits.memory_mib.min(offered.memory_mib),
            scratch_disk_mib: limits.scratch_disk_mib.min(offered.disk_mib),
            ..limits
        }
    }

    /// `dev`, unless Pinfold runs as an ordinary user who has no subordinate ids.
    pub fn build_profile(&self) -> Profile {
        if self.ids.for_profile(Profile::Dev).is_ok() { Profile::Dev } else { Profile::Strict }
    }

    /// The `PATH` of a sandbox whose image sets none.
    pub fn default_path() -> &'static str {
        crate::command::DEFAULT_PATH
    }

    /// The places where distributions keep their bundle of trusted certificates.
    pub fn ca_bundle_paths() -> &'static [&'static str] {
        &crate::trust::USUAL_BUNDLES
    }
}
