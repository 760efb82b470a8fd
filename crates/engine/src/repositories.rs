//! The trait through which the engine clones a job's repository and makes its patch. `pinfold-git` implements it.

use pinfold_model::{Error, Repo, RepoReport, Result, code};

use crate::{Attachment, Control, Engine, Files, ProviderRequest, Session};

pub trait Repositories: Send + Sync {
    /// Clones `repo` for a request whose own sandbox does not exist yet.
    fn clone_repo(
        &self,
        engine: &Engine,
        repo: &Repo,
        request: &ProviderRequest,
        attachment: &Attachment,
    ) -> Result<Box<dyn ClonedRepo>>;

    /// The commit or tree that a session's workspace started from.
    fn base(&self, files: &mut dyn Files) -> Result<String>;

    /// The changes to a session's workspace since `base`, or else since its repository arrived there.
    fn diff(
        &self,
        engine: &Engine,
        session: &dyn Session,
        base: Option<&str>,
        control: &Control,
    ) -> Result<String>;
}

/// A clone that waits to be copied into a job's sandbox. Dropping it discards the clone.
pub trait ClonedRepo {
    /// The repository as it was found. A folder inside a local one has become its `subdir`.
    fn repo(&self) -> &Repo;

    /// `is_remote` says that the session is at another provider, where each file operation is slow.
    fn copy_into(self: Box<Self>, session: &dyn Session, is_remote: bool) -> Result<RepoReport>;
}

impl Engine {
    /// An engine without this refuses every job that has a repository.
    pub fn with_repositories(mut self, repositories: impl Repositories + 'static) -> Self {
        self.repositories = Some(Box::new(repositories));
        self
    }

    /// A session's changes to its repository's files, as input for `git apply`.
    pub fn patch(&self, session: &dyn Session) -> Result<String> {
        self.repositories()?.diff(self, session, None, &Control::default())
    }

    pub(crate) fn repositories(&self) -> Result<&dyn Repositories> {
        self.repositories.as_deref().ok_or_else(|| {
            Error::new(
                code::UNSUPPORTED,
                "this engine cannot clone repositories",
                "leave out `repo`",
            )
        })
    }
}
