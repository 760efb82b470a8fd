//! Counts a context against the limits under `[builds]`, entry by entry, so that a large one is refused early.

use std::path::Path;

use pinfold_config::BuildSettings;
use pinfold_model::Result;
use pinfold_model::units::MIB;

use super::error::{ContextError, Limit};

/// Paths, links' targets and attributes are kept in memory. They may take this much for each file that is allowed.
const METADATA_BYTES_PER_FILE: u64 = 256;
/// What a tar stream may take for each file besides its contents: headers, a long name and padding.
const FRAMING_BYTES_PER_FILE: u64 = 2048;

pub(super) struct Quota {
    limits: BuildSettings,
    is_archive: bool,
    files: u64,
    size: u64,
    metadata_bytes: u64,
}

impl Quota {
    pub(super) fn for_folder(limits: &BuildSettings) -> Self {
        Self { limits: limits.clone(), is_archive: false, files: 0, size: 0, metadata_bytes: 0 }
    }

    pub(super) fn for_archive(limits: &BuildSettings) -> Self {
        Self { is_archive: true, ..Self::for_folder(limits) }
    }

    /// Counts an entry of any kind. `other_bytes` is the length of its link's target and its attributes.
    pub(super) fn add_entry(&mut self, path: &Path, other_bytes: usize) -> Result<()> {
        self.files += 1;
        // guard: context-file-limit
        if self.files > self.limits.max_context_files {
            return self.refuse(Limit::Files(self.limits.max_context_files), path);
        }
        self.add_metadata(path, path.as_os_str().len() + other_bytes)
    }

    pub(super) fn add_metadata(&mut self, path: &Path, bytes: usize) -> Result<()> {
        self.metadata_bytes += bytes as u64;
        let max_metadata_bytes = self.allowance(METADATA_BYTES_PER_FILE);
        // guard: context-metadata-limit
        if self.metadata_bytes > max_metadata_bytes {
            return self.refuse(Limit::Metadata(max_metadata_bytes), path);
        }
        Ok(())
    }

    /// A sparse file counts with its holes, and a file with several names once for each, since a step reads them all.
    pub(super) fn add_size(&mut self, path: &Path, bytes: u64) -> Result<()> {
        self.size = self.size.saturating_add(bytes);
        // guard: context-size-limit
        if self.size > self.limits.max_context_size {
            return self.refuse(Limit::Size(self.limits.max_context_size), path);
        }
        Ok(())
    }

    /// The length of the longest tar stream that is read.
    pub(super) fn max_stream_bytes(&self) -> u64 {
        self.limits.max_context_size.saturating_add(self.allowance(FRAMING_BYTES_PER_FILE))
    }

    /// The extra mebibyte keeps a low limit on files from refusing a few long paths.
    fn allowance(&self, bytes_per_file: u64) -> u64 {
        self.limits.max_context_files.saturating_mul(bytes_per_file).saturating_add(MIB)
    }

    fn refuse(&self, limit: Limit, path: &Path) -> Result<()> {
        Err(ContextError::TooLarge { limit, path: path.into(), is_archive: self.is_archive }.into())
    }
}
