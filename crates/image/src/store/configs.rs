//! Each image's whole configuration. It can take megabytes and no job needs it, so it is not in the image's record.

use std::fs;
use std::path::{Path, PathBuf};

use pinfold_model::{Digest, Result};
use pinfold_state::FileLock;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::{CONFIGS, ImageStore, Workspace, document};
use crate::Image;
use crate::config_document::ConfigDocument;
use crate::error::IoContext;

/// The content of `configs/DIGEST`.
#[derive(Serialize, Deserialize)]
struct StoredConfig {
    text: String,
}

impl ImageStore {
    /// The image's OCI configuration, with every field that it came with.
    pub fn whole_config(&self, image: &Image) -> Result<Map<String, Value>> {
        self.config_document(image).map(ConfigDocument::into_fields)
    }

    /// Version 1 of the store kept only what [`Image::config`] has.
    pub(crate) fn config_document(&self, image: &Image) -> Result<ConfigDocument> {
        match document::read(&self.path(CONFIGS, image.id))? {
            Some(StoredConfig { text }) => ConfigDocument::parse(&text),
            None => Ok(ConfigDocument::of(&image.config)),
        }
    }

    pub(super) fn has_config_document(&self, image: Digest) -> bool {
        self.path(CONFIGS, image).exists()
    }

    /// Writes the file in `workspace`, without a sync.
    pub(super) fn stage_config(workspace: &Workspace, text: String) -> Result<PathBuf> {
        document::stage(workspace, &StoredConfig { text })
    }

    /// Without the store lock, an eviction could take the file for that of an image that has gone.
    pub(super) fn publish_config(
        &self,
        _lock: &FileLock,
        staged: &Path,
        image: Digest,
    ) -> Result<()> {
        let path = self.path(CONFIGS, image);
        fs::rename(staged, &path).io_context("create", &path)?;
        document::sync(&self.dir.join(CONFIGS))
    }
}
