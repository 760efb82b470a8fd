//! Clones a job's repository, and works out the patch of what the job changed.
//!
//! Git never runs on the host or in the job's sandbox. It runs in a Git sandbox of its own, to and
//! from which files are copied. So the job needs no Git, no network and no login.

mod base;
mod clone;
mod copy;
mod error;
mod history;
mod patch;
mod sandbox;
mod source;
mod submodules;
mod worktree;

use std::path::Path;

use pinfold_engine::{
    Attachment, ClonedRepo, Control, Engine, Files, ProviderRequest, Repositories, Session,
};
use pinfold_model::{Repo, Result, WORKSPACE};

/// Gives an engine support for repositories, through [`Engine::with_repositories`].
pub struct Git;

impl Repositories for Git {
    fn clone_repo(
        &self,
        engine: &Engine,
        repo: &Repo,
        request: &ProviderRequest,
        attachment: &Attachment,
    ) -> Result<Box<dyn ClonedRepo>> {
        Ok(Box::new(clone::clone_repo(engine, repo, request, attachment)?))
    }

    fn base(&self, files: &mut dyn Files) -> Result<String> {
        base::read_base(files, WORKSPACE.as_ref())
    }

    fn diff(
        &self,
        engine: &Engine,
        session: &dyn Session,
        base: Option<&str>,
        control: &Control,
    ) -> Result<String> {
        patch::diff(engine, session, base, control)
    }
}

/// Has later patches of the repository at `top`, which was just copied into a session, start from its present commit.
pub fn record_patch_base(files: &mut dyn Files, top: &Path) -> Result<()> {
    let head = base::read_head(files, top)?;
    base::write_base(files, top, &head)
}
