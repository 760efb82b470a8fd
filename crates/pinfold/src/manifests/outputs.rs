//! Brings a tool's output files back to the workspace.

use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};

use pinfold_engine::{ArtifactSink, Draft, OutFolder, lock};
use pinfold_manifest::{FILES_FOLDER, Manifest};
use pinfold_model::{ArtifactPattern, Error, Outcome, Result, code};

use super::bundle::{Tokens, inside, is_in_git};

/// Puts each output beside its place, so that a tool that fails spoils no earlier result.
pub(super) struct Outputs<'a> {
    manifest: &'a Manifest,
    tokens: &'a Tokens,
    top: PathBuf,
    state: PathBuf,
    workspace: OutFolder,
    drafts: Mutex<Vec<Draft>>,
}

impl<'a> Outputs<'a> {
    pub(super) fn open(
        manifest: &'a Manifest,
        workspace: &Path,
        tokens: &'a Tokens,
        state: &Path,
    ) -> Result<Self> {
        let (top, state) =
            (inside(workspace, ".".as_ref())?, state.canonicalize().unwrap_or_default());
        let workspace = OutFolder::open(&top)?;
        let outputs = Self { manifest, tokens, top, state, workspace, drafts: Mutex::default() };
        let mut paths = manifest.outputs.values().map(|binding| tokens.fill(&binding.path));
        paths.try_for_each(|path| outputs.check(&path)).map(|()| outputs)
    }

    /// Replaces the workspace's files, and warns of each output that the tool did not write.
    pub(super) fn publish(self, outcome: &Outcome, warn: &dyn Fn(String)) -> Result<()> {
        for key in self.manifest.outputs.keys() {
            if !outcome.artifacts.iter().any(|artifact| takes(key, &artifact.path)) {
                warn(format!("the tool did not write its output {key:?}"));
            }
        }
        let drafts = self.drafts.into_inner().unwrap_or_else(PoisonError::into_inner);
        let published = drafts.into_iter().try_for_each(Draft::publish);
        published.map_err(|error| Error { code: code::ARTIFACTS_FAILED.into(), ..error })
    }

    fn check(&self, path: &str) -> Result<()> {
        if self.top.join(path).starts_with(&self.state) || is_in_git(path.as_ref()) {
            let message = "an output is in .git or the state folder";
            return Err(Error::new(code::INVALID_MANIFEST, message, "put it elsewhere"));
        }
        Ok(())
    }
}

impl ArtifactSink for Outputs<'_> {
    fn create(&self, artifact: &str, _: bool) -> io::Result<File> {
        let (outputs, key) =
            (&self.manifest.outputs, artifact.split_once('/').unwrap_or_default().1);
        let path = match outputs.get(key) {
            Some(binding) if !binding.is_pattern => self.tokens.fill(&binding.path),
            _ if outputs
                .iter()
                .any(|(own, binding)| binding.is_pattern && takes(own, artifact)) =>
            {
                key.to_owned()
            }
            _ => return Err(io::Error::other("an output must be one file")),
        };
        // In a folder of outputs, the tool chooses the names.
        self.check(&path).map_err(io::Error::other)?;
        let (file, draft) = self.workspace.draft(&path)?;
        lock(&self.drafts).push(draft);
        Ok(file)
    }
}

fn takes(key: &str, artifact: &str) -> bool {
    ArtifactPattern::new(&format!("{FILES_FOLDER}/{key}"))
        .is_ok_and(|pattern| pattern.takes(artifact))
}
