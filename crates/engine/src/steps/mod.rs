//! Jobs and sessions with more to them than one command: a repository, `commands`, artifacts, a patch.
//!
//! All of it is done through the [`Session`] trait, so it works with any provider that has sessions. Those
//! sessions are owner_bound: nobody else can find them, and they end if this process does.

mod artifacts;
mod clone;
mod commands;
mod copy;
mod out_folder;
mod own_session;
mod patch;
mod submodules;
mod workshop;
mod worktree;

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use pinfold_model::{Error, Limits, Outcome, Provenance, RepoReport, Result, Status, code};

pub use self::artifacts::{ArtifactSink, Shelf};
use self::clone::Cloned;
pub use self::commands::feed;
use self::commands::{Ran, Runner};
pub use self::copy::{walk, walk_past};
pub use self::out_folder::{Draft, OutFolder};
pub use self::own_session::OwnSession;
use crate::attachment::cancelled;
use crate::engine::{DEFAULT_PROVIDER, lacks};
use crate::{
    Attachment, Engine, Execution, Notice, Products, Provider, Request, Session, SessionProvider,
    SessionStart,
};

/// Beyond a job's time limit, for copying its repository in and its artifacts out.
pub(crate) const HANDLING: Duration = Duration::from_secs(600);

/// A tethered session, which is removed when this is dropped, unless it was kept.
struct Tethered(Arc<dyn Session>, bool);

impl Tethered {
    fn start(
        provider: &dyn Provider,
        request: &Request,
        keeping: SessionStart,
        attachment: &Attachment,
    ) -> Result<Self> {
        let keeping = SessionStart { owner_bound: true, ..keeping };
        Ok(Self(sessions_of(provider)?.start(request, keeping, attachment.notify)?.into(), false))
    }

    /// Starts a job's own session with its repository in place.
    fn start_with(
        clone: Option<Cloned>,
        provider: &dyn Provider,
        request: &Request,
        keeping: SessionStart,
        attachment: &Attachment,
    ) -> Result<(Self, Option<RepoReport>)> {
        let Some(clone) = clone else {
            let sandbox = Self::start(provider, request, keeping, attachment)?;
            let commit = request.job.repo.as_ref().map(|_| clone::base(&mut *sandbox.0.files()?));
            return Ok((sandbox, commit.transpose()?.map(RepoReport::new)));
        };
        // To the caller, the job is being cloned until its files have arrived.
        let onward = attachment.notify;
        let notify = |notice| {
            if notice != Notice::Starting {
                onward(notice);
            }
        };
        let held = Attachment { notify: &notify, ..Attachment::default() };
        let sandbox = Self::start(provider, request, keeping, &held)?;
        let report = clone.deliver(&*sandbox.0, provider.id() != DEFAULT_PROVIDER)?;
        onward(Notice::Starting);
        Ok((sandbox, Some(report)))
    }
}

impl Drop for Tethered {
    fn drop(&mut self) {
        if !self.1 {
            let _ = self.0.remove();
        }
    }
}

impl Engine {
    pub(crate) fn run_steps(
        &self,
        provider: &dyn Provider,
        mut request: Request,
        mut attachment: Attachment,
        spool_folder: Option<&Path>,
    ) -> Result<Execution> {
        let (job, limit_ms) = (request.job, request.limits.max_duration_ms);
        sessions_of(provider)?;
        let clone = self.clone_repo(provider, &request, &attachment)?;
        request.limits.max_duration_ms += HANDLING.as_millis() as u64;
        let (sandbox, repo) =
            Tethered::start_with(clone, provider, &request, SessionStart::default(), &attachment)?;
        let session = &sandbox.0;
        attachment.stage.map_or(Ok(()), |stage| stage(&mut *session.files()?))?;
        let mut runner = Runner::new(session, &mut attachment, Some(limit_ms), spool_folder);
        let Ran { mut status, exit_code, signal, mut error } = runner.run(job)?;
        let unattested = std::mem::take(&mut runner.unattested);
        let (is_cancelled, command_results) = (runner.is_cancelled, runner.finish());

        let mut products = Products { command_results, artifacts: Vec::new(), repo };
        if status != Status::Cancelled {
            let collected = match is_cancelled {
                true => Err(cancelled()),
                false => self.collect(&request, &**session, &attachment, &mut products),
            };
            match collected {
                Err(cause) if cause.code == code::CANCELLED => {
                    let message = "the job was cancelled before its patch and artifacts were taken";
                    (status, error) =
                        (Status::Cancelled, Some(Error { message: message.into(), ..cause }));
                }
                _ => error = error.or(collected.err()),
            }
        }
        let ended = session.stop(true)?;
        if status == Status::Completed && error.is_some() || ended.status != Status::Completed {
            // The sandbox's own end is the reason for whatever went wrong in it.
            status = if ended.status == Status::Completed { Status::Failed } else { ended.status };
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

    /// If it fails after any command has run, `ended` gets the session's outcome.
    pub(crate) fn set_up_session(
        &self,
        provider: &dyn Provider,
        request: &Request,
        keeping: SessionStart,
        attachment: Attachment,
        ended: &mut Option<Outcome>,
    ) -> Result<Box<dyn Session>> {
        let sessions = sessions_of(provider)?;
        if keeping.parent.is_some() || !request.job.has_steps() {
            return sessions.start(request, keeping, attachment.notify);
        }
        let mut sandbox = self.furnish(provider, request, keeping, attachment, ended)?;
        sandbox.0.detach_from_owner()?;
        sandbox.1 = true;
        let gone =
            || Error::new(code::SESSION_NOT_FOUND, "the session has been removed", "start another");
        sessions.open(request.id)?.ok_or_else(gone)
    }

    /// Starts a tethered session, with its repository in place and its `commands` done.
    fn furnish(
        &self,
        provider: &dyn Provider,
        request: &Request,
        keeping: SessionStart,
        mut attachment: Attachment,
        ended: &mut Option<Outcome>,
    ) -> Result<Tethered> {
        let clone = self.clone_repo(provider, request, &attachment)?;
        let (sandbox, _) = Tethered::start_with(clone, provider, request, keeping, &attachment)?;
        if !request.job.commands.is_empty() {
            let mut runner = Runner::new(&sandbox.0, &mut attachment, None, None);
            let ran = runner.run(request.job)?;
            if ran.status != Status::Completed {
                let failed = runner.finish().into_vec().pop();
                *ended = sandbox.0.stop(true).ok();
                return Err(ran.error.unwrap_or_else(|| commands::failure(failed)));
            }
        }
        Ok(sandbox)
    }

    fn collect(
        &self,
        request: &Request,
        session: &dyn Session,
        attachment: &Attachment,
        products: &mut Products,
    ) -> Result<()> {
        let patch = match products
            .repo
            .as_mut()
            .filter(|_| request.job.repo.as_ref().is_some_and(|repo| repo.patch))
        {
            Some(report) => self
                .diff(session, Some(report.base()), &attachment.control)
                .and_then(|patch| artifacts::reserve_for_patch(attachment, patch))
                .map(|patch| report.patch = Some(patch)),
            None => Ok(()),
        };
        artifacts::collect(request, session, attachment, &mut products.artifacts).and(patch)
    }
}

fn sessions_of(provider: &dyn Provider) -> Result<&dyn SessionProvider> {
    provider.sessions().ok_or_else(|| lacks(provider.id(), "sessions"))
}
