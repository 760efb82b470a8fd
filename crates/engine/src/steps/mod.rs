//! Jobs and sessions with more to them than one command: a repository, `commands`, artifacts, a patch.
//!
//! All of it is done through the [`Session`] trait, so it works with any provider that has sessions.
//! Those sessions are owner-bound: nobody else can find them, and they end if this process does.

mod artifacts;
mod commands;
mod output_folder;
mod owner_bound;
mod walk;

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use pinfold_config::DEFAULT_PROVIDER;
use pinfold_model::{Error, Job, Limits, Outcome, Provenance, RepoReport, Result, Status, code};

pub use self::artifacts::{ArtifactSink, ArtifactStore};
use self::commands::{CommandRunner, CommandsEnd};
pub use self::commands::{feed, stderr_tail};
pub use self::output_folder::{DraftFile, OutputFolder};
pub use self::owner_bound::OwnerBoundSession;
pub use self::walk::{walk, walk_past};
use crate::attachment::cancelled;
use crate::engine::lacks;
use crate::{
    Attachment, Engine, Execution, JobProducts, Notice, Provider, ProviderRequest, Session,
    SessionProvider, SessionStart,
};

/// The time that a job's session gets beyond the job's limit, to copy its repository in and its artifacts out.
pub(crate) const FILE_TRANSFER_TIME: Duration = Duration::from_secs(600);

/// An owner-bound session, which is removed when this is dropped.
struct SessionGuard {
    session: Arc<dyn Session>,
    /// Set once the session has become an ordinary one, which must stay.
    is_detached: bool,
}

impl SessionGuard {
    fn start(
        provider: &dyn Provider,
        request: &ProviderRequest,
        start: SessionStart,
        notify: &(dyn Fn(Notice) + Sync),
    ) -> Result<Self> {
        let start = SessionStart { owner_bound: true, ..start };
        let session = sessions_of(provider)?.start(request, start, notify)?;
        Ok(Self { session: session.into(), is_detached: false })
    }
}

impl Drop for SessionGuard {
    fn drop(&mut self) {
        if !self.is_detached
            && let Err(error) = self.session.remove()
        {
            tracing::debug!(code = error.code, "cannot remove an owner-bound session");
        }
    }
}

impl Engine {
    /// Runs a job in a session of its own, and reports it as one execution.
    pub(crate) fn run_steps(
        &self,
        provider: &dyn Provider,
        mut request: ProviderRequest,
        mut attachment: Attachment,
        spool_folder: Option<&Path>,
    ) -> Result<Execution> {
        let job = request.job;
        let limit_ms = request.limits.max_duration_ms;
        request.limits.max_duration_ms += FILE_TRANSFER_TIME.as_millis() as u64;
        let (guard, repo) =
            self.start_with_repo(provider, &request, SessionStart::default(), &attachment)?;
        let session = &guard.session;
        if let Some(stage) = attachment.stage {
            stage(&mut *session.files()?)?;
        }

        let mut runner = CommandRunner::new(session, &mut attachment, Some(limit_ms), spool_folder);
        let CommandsEnd { mut status, exit_code, signal, mut error } = runner.run(job)?;
        let unattested = std::mem::take(&mut runner.unattested);
        let is_cancelled = runner.is_cancelled;
        let mut products =
            JobProducts { command_results: runner.finish(), artifacts: Vec::new(), repo };

        if status != Status::Cancelled {
            let collected = if is_cancelled {
                Err(cancelled())
            } else {
                self.collect_products(&request, &**session, &attachment, &mut products)
            };
            match collected {
                Err(cause) if cause.code == code::CANCELLED => {
                    let message = "the job was cancelled before its patch and artifacts were taken";
                    status = Status::Cancelled;
                    error = Some(Error::new(code::CANCELLED, message, cause.hint));
                }
                _ => error = error.or(collected.err()),
            }
        }

        let ended = session.stop(true)?;
        if ended.status != Status::Completed {
            // The sandbox's own end is the reason for whatever went wrong in it.
            status = ended.status;
            error = ended.error.or(error);
        } else if status == Status::Completed && error.is_some() {
            status = Status::Failed;
            error = ended.error.or(error);
        }
        let limits =
            ended.provenance.limits.map(|limits| Limits { max_duration_ms: limit_ms, ..limits });
        let (image_digest, cgroup_snapshot) = ended
            .receipt
            .map(|receipt| (receipt.image_digest, receipt.cgroup_snapshot))
            .unwrap_or_default();
        Ok(Execution {
            command: job.command.clone().unwrap_or_else(|| vec![job.commands.join(" && ")]),
            status,
            exit_code,
            signal,
            error,
            usage: ended.usage,
            network: ended.network,
            volumes: ended.volumes,
            provenance: Provenance { limits, unattested, ..ended.provenance },
            image_digest,
            cgroup_snapshot,
            products,
            ..Execution::default()
        })
    }

    /// Starts an ordinary session, and first sets it up if it has steps. If that fails after any
    /// command has run, `ended` gets the session's outcome.
    pub(crate) fn set_up_session(
        &self,
        provider: &dyn Provider,
        request: &ProviderRequest,
        start: SessionStart,
        attachment: Attachment,
        ended: &mut Option<Outcome>,
    ) -> Result<Box<dyn Session>> {
        let sessions = sessions_of(provider)?;
        if start.parent.is_some() || !request.job.has_steps() {
            return sessions.start(request, start, attachment.notify);
        }
        // The session is owner-bound during its set-up, so that nobody can use one that is half ready.
        let mut guard = self.start_and_set_up(provider, request, start, attachment, ended)?;
        guard.session.detach_from_owner()?;
        guard.is_detached = true;
        sessions.open(request.id)?.ok_or_else(|| {
            Error::new(code::SESSION_NOT_FOUND, "the session has been removed", "start another")
        })
    }

    /// Starts an owner-bound session, with its repository in place and its `commands` done.
    fn start_and_set_up(
        &self,
        provider: &dyn Provider,
        request: &ProviderRequest,
        start: SessionStart,
        mut attachment: Attachment,
        ended: &mut Option<Outcome>,
    ) -> Result<SessionGuard> {
        let (guard, _) = self.start_with_repo(provider, request, start, &attachment)?;
        if !request.job.commands.is_empty() {
            let mut runner = CommandRunner::new(&guard.session, &mut attachment, None, None);
            let end = runner.run(request.job)?;
            if end.status != Status::Completed {
                let failed = runner.finish().into_vec().pop();
                *ended = guard.session.stop(true).ok();
                return Err(end.error.unwrap_or_else(|| commands::set_up_failure(failed)));
            }
        }
        Ok(guard)
    }

    /// Starts an owner-bound session, with the job's repository in it if the job has one.
    fn start_with_repo(
        &self,
        provider: &dyn Provider,
        request: &ProviderRequest,
        start: SessionStart,
        attachment: &Attachment,
    ) -> Result<(SessionGuard, Option<RepoReport>)> {
        let notify = attachment.notify;
        let sessions = sessions_of(provider)?;
        let Some(repo) = &request.job.repo else {
            return Ok((SessionGuard::start(provider, request, start, notify)?, None));
        };
        let repositories = self.repositories()?;
        notify(Notice::Cloning);
        if sessions.clones(request.job) {
            let guard = SessionGuard::start(provider, request, start, notify)?;
            let commit = repositories.base(&mut *guard.session.files()?)?;
            return Ok((guard, Some(RepoReport::new(commit))));
        }
        let clone = repositories.clone_repo(self, repo, request, attachment)?;
        let job = Job { repo: Some(clone.repo().clone()), ..request.job.clone() };
        let request = &ProviderRequest { job: &job, ..request.clone() };
        // To the caller, the job is being cloned until its files have arrived.
        let all_but_starting = |notice| {
            if notice != Notice::Starting {
                notify(notice);
            }
        };
        let guard = SessionGuard::start(provider, request, start, &all_but_starting)?;
        let report = clone.copy_into(&*guard.session, provider.id() != DEFAULT_PROVIDER)?;
        notify(Notice::Starting);
        Ok((guard, Some(report)))
    }

    /// Takes the patch and the artifacts. The artifacts are taken even if the patch fails.
    fn collect_products(
        &self,
        request: &ProviderRequest,
        session: &dyn Session,
        attachment: &Attachment,
        products: &mut JobProducts,
    ) -> Result<()> {
        let wants_patch = request.job.repo.as_ref().is_some_and(|repo| repo.patch);
        let patched = match &mut products.repo {
            Some(report) if wants_patch => self.add_patch(report, session, attachment),
            _ => Ok(()),
        };
        artifacts::collect(request, session, attachment, &mut products.artifacts)?;
        patched
    }

    fn add_patch(
        &self,
        report: &mut RepoReport,
        session: &dyn Session,
        attachment: &Attachment,
    ) -> Result<()> {
        let patch =
            self.repositories()?.diff(self, session, Some(report.base()), &attachment.control)?;
        artifacts::reserve_for_patch(attachment, &patch)?;
        report.patch = Some(patch);
        Ok(())
    }
}

fn sessions_of(provider: &dyn Provider) -> Result<&dyn SessionProvider> {
    provider.sessions().ok_or_else(|| lacks(provider.id(), "sessions"))
}
