//! This machine's images, as the engine's front doors see them.

use std::io::Write;
use std::path::Path;

use pinfold_engine::Images;
use pinfold_image::Fetch;
use pinfold_model::{Credentials, ImageInfo, ImageRef, Result};

use crate::Local;

impl Images for Local {
    fn list(&self, agent: Option<&str>) -> Result<Vec<ImageInfo>> {
        self.images().list_as(agent)
    }

    fn pull(
        &self,
        reference: &ImageRef,
        credentials: Option<&Credentials>,
        agent: Option<&str>,
    ) -> Result<ImageInfo> {
        let fetch = Fetch { credentials, refresh: true, progress: None, agent };
        self.images().describe(self.images().acquire(reference, &fetch)?, agent)
    }

    fn load(&self, file: &Path, agent: Option<&str>) -> Result<ImageInfo> {
        self.images().describe(self.images().load_upload(file, agent)?, agent)
    }

    fn save(&self, name: &str, agent: Option<&str>, to: &mut dyn Write) -> Result<()> {
        self.images().save(name, agent, to).map(drop)
    }

    fn remove(&self, name: &str, agent: Option<&str>) -> Result<ImageInfo> {
        self.images().remove_as(name, agent)
    }
}
