//! Brings a tool's output files back to the workspace.

use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};

use parking_lot::Mutex;
use pinfold_engine::{ArtifactSink, DraftFile, OutputFolder};
use pinfold_manifest::{FILES_FOLDER, Manifest};
use pinfold_model::{ArtifactPattern, Error, Outcome, Result, code};

use super::bundle::{PathTokens, is_in_git, resolve_inside};

/// Writes each output to a temporary file beside its destination, so that a tool that fails spoils no
/// earlier result.
pub(super) struct OutputFiles<'a> {
    manifest: &'a Manifest,
    tokens: &'a PathTokens,
    top: PathBuf,
    state: PathBuf,
    workspace: OutputFolder,
    drafts: Mutex<Vec<DraftFile>>,
}

impl<'a> OutputFiles<'a> {
    pub(super) fn open(
        manifest: &'a Manifest,
        workspace: &Path,
        tokens: &'a PathTokens,
        state: &Path,
    ) -> Result<Self> {
        let top = resolve_inside(workspace, ".".as_ref())?;
        let state = state.canonicalize().unwrap_or_default();
        let workspace = OutputFolder::open(&top)?;
        let outputs = Self { manifest, tokens, top, state, workspace, drafts: Mutex::default() };
        for binding in manifest.outputs.values() {
            outputs.check(&tokens.expand(&binding.path))?;
        }
        Ok(outputs)
    }

    /// Replaces the workspace's files, and warns of each output that the tool did not write.
    pub(super) fn publish(self, outcome: &Outcome, warn: &dyn Fn(String)) -> Result<()> {
        for key in self.manifest.outputs.keys() {
            if !outcome.artifacts.iter().any(|artifact| key_matches(key, &artifact.path)) {
                warn(format!("the tool did not write its output {key:?}"));
            }
        }
        for draft in self.drafts.into_inner() {
            draft.publish().map_err(|error| error.with_code(code::ARTIFACTS_FAILED))?;
        }
        Ok(())
    }

    fn check(&self, path: &str) -> Result<()> {
        let is_in_state_folder = self.top.join(path).starts_with(&self.state);
        // guard: manifest-output-is-not-in-git
        if is_in_state_folder || is_in_git(path.as_ref()) {
            let message = "an output is in .git or the state folder";
            return Err(Error::new(code::INVALID_MANIFEST, message, "put it elsewhere"));
        }
        Ok(())
    }
}

impl ArtifactSink for OutputFiles<'_> {
    fn create(&self, artifact: &str, _: bool) -> io::Result<File> {
        let outputs = &self.manifest.outputs;
        let (_files_folder, key) = artifact.split_once('/').unwrap_or_default();
        let matches_a_pattern = || {
            outputs
                .iter()
                .any(|(pattern, binding)| binding.is_pattern && key_matches(pattern, artifact))
        };
        let path = match outputs.get(key) {
            Some(binding) if !binding.is_pattern => self.tokens.expand(&binding.path),
            _ if matches_a_pattern() => key.to_owned(),
            _ => return Err(io::Error::other("an output must be one file")),
        };
        // In a folder of outputs, the tool chooses the names, so each must be checked.
        // guard: manifest-output-names-are-checked
        self.check(&path).map_err(io::Error::other)?;
        let (file, draft) = self.workspace.draft(&path)?;
        self.drafts.lock().push(draft);
        Ok(file)
    }
}

fn key_matches(key: &str, artifact: &str) -> bool {
    ArtifactPattern::new(&format!("{FILES_FOLDER}/{key}"))
        .is_ok_and(|pattern| pattern.takes(artifact))
}
