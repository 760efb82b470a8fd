//! The images that a provider holds, as one agent or the operator sees them.

use std::io::Write;
use std::path::Path;

use pinfold_model::{Digest, ImageInfo, ImageRef, ProviderInfo, Result};

use crate::{Engine, ImageVetting, Provider, Reservation, RunOptions, lacks};

/// `agent` is `None` for the operator, who sees everything. An agent lists and removes only what it
/// pulled, loaded or made. A `name` is a reference, a digest or the start of one.
pub trait Images: Send + Sync {
    fn list(&self, agent: Option<&str>) -> Result<Vec<ImageInfo>>;

    /// The references that the agent can run without a pull, the operator's images included.
    fn runnable(&self, agent: &str, vetting: ImageVetting) -> Result<Vec<String>>;

    /// Whether the caller's job could start on this image without a pull. One that its policy refuses is
    /// an error.
    fn is_ready(
        &self,
        reference: &ImageRef,
        options: &RunOptions,
        vetting: ImageVetting,
    ) -> Result<bool>;

    /// Whether the reference looks like a registry's, but here names an image that was built or loaded.
    fn is_local_only(&self, reference: &ImageRef, agent: Option<&str>) -> bool;

    /// Fetches the image even if it is cached. The engine has checked that the agent may name it.
    fn pull(
        &self,
        reference: &ImageRef,
        options: &RunOptions,
        vetting: ImageVetting,
        reservation: &Reservation,
    ) -> Result<ImageInfo>;

    /// Adds the OCI or Docker archive that was uploaded to `file`. Its path is not recorded.
    fn load(&self, file: &Path, agent: Option<&str>) -> Result<ImageInfo>;

    /// Writes an OCI archive. If the image cannot be found, nothing is written.
    fn save(&self, name: &str, agent: Option<&str>, to: &mut dyn Write) -> Result<()>;

    fn set_pinned(&self, digest: Digest, pinned: bool) -> Result<ImageInfo>;

    fn remove(&self, name: &str, agent: Option<&str>) -> Result<ImageInfo>;
}

impl Engine {
    /// Pulls the image only if a job would. [`Engine::pull`] would also replace an upload or a snapshot with
    /// the registry's image of that name.
    pub fn ensure_image(&self, image: &ImageRef, options: &RunOptions) -> Result<()> {
        let vetting = self.caller(options.agent.as_deref())?.vetting();
        if !self.images()?.is_ready(image, options, vetting)? {
            self.pull(image, options)?;
        }
        Ok(())
    }

    /// The images that `agent` has at a provider. At another machine, those are the snapshots that it made there.
    pub fn list_images(&self, provider: &str, agent: Option<&str>) -> Result<Vec<ImageInfo>> {
        let provider = self.route(provider)?;
        let listed = match provider.images() {
            Some(images) => Some(images.list(agent)),
            None => provider.sessions().and_then(|sessions| sessions.snapshots(agent)),
        };
        listed.ok_or_else(|| lacks(provider.id(), "images"))?
    }

    /// Removes one of the images that [`Self::list_images`] gives.
    pub fn remove_image(
        &self,
        provider: &str,
        name: &str,
        agent: Option<&str>,
    ) -> Result<ImageInfo> {
        let provider = self.route(provider)?;
        let removed = match provider.images() {
            Some(images) => Some(images.remove(name, agent)),
            None => provider.sessions().and_then(|sessions| sessions.remove_snapshot(name, agent)),
        };
        removed.ok_or_else(|| lacks(provider.id(), "images"))?
    }

    /// What a provider says of itself. An agent is shown the images that its policy lets it run there.
    pub fn provider_info(
        &self,
        provider: &dyn Provider,
        agent: Option<&str>,
    ) -> Result<ProviderInfo> {
        let mut info = provider.info(agent)?;
        if let Some((images, name)) = provider.images().zip(agent) {
            info.available_images = images.runnable(name, self.caller(agent)?.vetting())?;
        }
        Ok(info)
    }
}
