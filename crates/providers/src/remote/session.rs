//! Sessions at another Pinfold. REST creates, forks, stops and deletes one, since that server counts those
//! against the account. The session protocol does everything inside it.

use std::io::{self, Write};
use std::path::Path;
use std::time::Duration;

use pinfold_engine::{FolderWatch, Session};
use pinfold_model::{
    Digest, Error, ImageInfo, OutboundRules, Outcome, Profile, RegistryRef, Result, SessionInfo,
    Status, Vitals, code,
};
use pinfold_session::{AccessHold, PortStream};
use reqwest::Method;
use serde_json::Value;

use super::files::RemoteWatch;
use super::request::StartRequest;
use super::snapshots::{NamedSnapshot, SnapshotIndex};
use super::{Remote, request_body};
use crate::backend::{DelegatedSandbox, FullSessions};
use crate::http::{Retry, with_query};
use crate::plan::DelegationPlan;
use crate::verify;

/// A session's handle starts with one of these. Deleting by a kept one only stops the session.
const SESSION_PREFIX: &str = "sessions/";
pub(super) const KEPT_PREFIX: &str = "kept/";
/// So that a session's end is decided here, and not there.
const LIFETIME_SLACK_MS: u64 = 30_000;
const DOWNLOAD_TIMEOUT: Duration = Duration::from_secs(3600);

/// The session's id at the other server.
pub(super) fn session_id(handle: &str) -> &str {
    handle.rsplit('/').next().unwrap_or(handle)
}

/// The lifetime to ask the other server for, or `None` to leave it to that server.
fn lifetime_to_send(plan: &DelegationPlan) -> Option<u64> {
    let job = plan.request.job;
    let stated_ms = job.resources.max_duration_ms;
    let admitted_ms = plan.enforcement.limits.max_duration_ms;
    // A stated day would be reserved in full there, and a default one takes only a share of the budget.
    let is_default_day =
        job.profile == Profile::Dev && admitted_ms == Profile::Dev.default_session_ms();
    if is_default_day && stated_ms.is_none() {
        return None;
    }
    let max_ms = plan.enforcement.longest_ms.min(job.profile.longest_session_ms());
    // A lifetime that the job states is for the other side to refuse.
    stated_ms.max(Some((admitted_ms + LIFETIME_SLACK_MS).min(max_ms)))
}

impl Remote {
    pub(super) fn create_session(
        &self,
        plan: &DelegationPlan,
        keep: bool,
    ) -> Result<DelegatedSandbox> {
        let mut job = self.job_to_send(plan)?;
        // guard: old-server-is-refused-a-session
        self.check_speaks_protocol()?;
        job.resources.max_duration_ms = lifetime_to_send(plan);
        job.working_dir = job.start_folder();
        // The engine here does these steps, in the session.
        job.command = None;
        job.commands.clear();
        job.repo = None;
        job.artifacts.clear();
        // The ports are opened on this machine.
        // guard: remote-session-publishes-nothing-there
        job.network.publish.clear();

        let mut body = request_body(&job, plan);
        if keep {
            body["keep"] = true.into();
        }
        // A session that nobody here has heard of is deleted even if it was to be kept.
        let request = StartRequest { path: "/v1/sessions", body, undo_prefix: SESSION_PREFIX };
        self.start_there(plan, request, |answer| {
            if keep {
                let id = self.http.id(&answer["id"])?;
                plan.cleanup.write_kept(&format!("{SESSION_PREFIX}{id}"))?;
            }
            self.adopt(plan, if keep { KEPT_PREFIX } else { SESSION_PREFIX }, answer)
        })
    }

    /// Stops the session, and gives its outcome if that is properly signed. It may be gone already.
    pub(super) fn stop_session(&self, id: &str, now: bool) -> Result<Option<Outcome>> {
        let response = match self.post(&format!("sessions/{id}/stop?now={now}")) {
            Err(error) if error.code == code::SESSION_NOT_FOUND => return Ok(None),
            response => response?,
        };
        let verified = self
            .http
            .json::<Value>(response)
            .and_then(|outcome| verify::read_signed_outcome(&self.context, &outcome.to_string()));
        match verified {
            Ok((mut outcome, signer)) => {
                outcome.provenance.ran_by = Some(signer);
                Ok(Some(outcome))
            }
            Err(error) => {
                tracing::debug!(code = error.code, "a session's outcome cannot be used");
                Ok(None)
            }
        }
    }

    /// Whether the session is gone, or has ended by anything but a stop.
    pub(super) fn has_session_failed(&self, id: &str) -> bool {
        let url = self.http.url(&format!("/v1/sessions/{id}"));
        match url.and_then(|url| self.http.get::<SessionInfo>(&url, Retry::Never)) {
            Ok(info) => info.outcome.is_some_and(|outcome| outcome.status != Status::Completed),
            Err(error) => error.code == code::SESSION_NOT_FOUND,
        }
    }

    /// Runs the session `id` again, or a copy of it, with the settings that it has there.
    fn run_from(
        &self,
        plan: &DelegationPlan,
        id: &str,
        route: &str,
        prefix: &str,
    ) -> Result<DelegatedSandbox> {
        self.check_image(plan)?;
        let url = self.http.url(&format!("/v1/sessions/{id}"))?;
        let there = self.http.get::<SessionInfo>(&url, Retry::Always)?.limits;
        let admitted = plan.enforcement.limits;
        // guard: remote-fork-stays-within-its-admission
        let is_too_large = there.memory_mib > admitted.memory_mib
            || there.cpu_millicores > admitted.cpu_millicores
            || there.scratch_disk_mib > admitted.scratch_disk_mib
            || there.pids > admitted.pids;
        if is_too_large {
            let error =
                self.context.unsupported("lower a session's limits to what policy now allows");
            return Err(error.with_hint("start a new session, from a snapshot if need be"));
        }
        let path = &format!("/v1/sessions/{id}/{route}");
        let request = StartRequest { path, body: Value::Null, undo_prefix: prefix };
        self.start_there(plan, request, |answer| self.adopt(plan, prefix, answer))
    }

    /// Takes charge of the session that `answer` describes.
    fn adopt(
        &self,
        plan: &DelegationPlan,
        prefix: &str,
        answer: Value,
    ) -> Result<DelegatedSandbox> {
        let handle = format!("{prefix}{}", self.http.id(&answer["id"])?);
        plan.register_for_cleanup(&handle)?;
        let info: SessionInfo = serde_json::from_value(answer)
            .map_err(|cause| self.context.unavailable("it is no Pinfold").with_source(cause))?;
        let digest = info.image.rsplit_once('@').and_then(|(_, digest)| digest.parse().ok());
        let mut sandbox = self.sandbox(plan, &handle, digest)?;
        // The policy there may have given it a shorter life than was admitted here.
        if let Some(limits) = &mut sandbox.provenance.limits {
            limits.max_duration_ms = limits.max_duration_ms.min(info.limits.max_duration_ms);
        }
        Ok(DelegatedSandbox { folder: info.working_dir, ..sandbox })
    }
}

impl FullSessions for Remote {
    fn create_kept(&self, plan: &DelegationPlan) -> Result<DelegatedSandbox> {
        self.create_session(plan, true)
    }

    fn restart(&self, plan: &DelegationPlan, kept: &DelegatedSandbox) -> Result<DelegatedSandbox> {
        self.run_from(plan, session_id(&kept.handle), "start", KEPT_PREFIX)
    }

    fn fork(&self, plan: &DelegationPlan, parent: &DelegatedSandbox) -> Result<DelegatedSandbox> {
        self.run_from(plan, session_id(&parent.handle), "fork", SESSION_PREFIX)
    }

    fn terminate(&self, sandbox: &DelegatedSandbox) -> Result<()> {
        self.stop_session(session_id(&sandbox.handle), false).map(drop)
    }

    fn vitals(&self, sandbox: &DelegatedSandbox) -> Result<Vitals> {
        self.ask(session_id(&sandbox.handle), |session| session.vitals())
    }

    fn set_network_rules(&self, sandbox: &DelegatedSandbox, rules: &OutboundRules) -> Result<()> {
        self.ask(session_id(&sandbox.handle), |session| session.set_network_rules(rules))
    }

    fn open_port(&self, sandbox: &DelegatedSandbox, port: u16) -> Result<PortStream> {
        self.ask(session_id(&sandbox.handle), |session| session.open_port(port))
    }

    fn watch(
        &self,
        sandbox: &DelegatedSandbox,
        user: Option<&str>,
        hold: AccessHold,
        folder: &Path,
        recursive: bool,
    ) -> Result<Box<dyn FolderWatch>> {
        let id = session_id(&sandbox.handle);
        let watch = self.ask(id, |session| session.watch_as(user, folder, recursive))?;
        Ok(Box::new(RemoteWatch { remote: self.clone(), watch, _hold: hold }))
    }

    #[tracing::instrument(name = "remote_snapshot", level = "debug", skip_all)]
    fn snapshot(
        &self,
        sandbox: &DelegatedSandbox,
        agent: Option<&str>,
        name: Option<&RegistryRef>,
    ) -> Result<ImageInfo> {
        if name.is_some_and(|name| name.digest.is_some()) {
            let message = "a snapshot's name cannot have a digest";
            return Err(Error::new(code::INVALID_REFERENCE, message, "write NAME or NAME:TAG"));
        }
        let image = self.ask(session_id(&sandbox.handle), |session| session.snapshot(None))?;
        let index = SnapshotIndex { context: &self.context, agent };
        index.add(image.digest, name, sandbox.image_digest)?;
        Ok(ImageInfo { names: Vec::from_iter(name.map(ToString::to_string)), ..image })
    }

    fn snapshots(&self, agent: Option<&str>) -> Result<Vec<ImageInfo>> {
        let known = SnapshotIndex { context: &self.context, agent }.list()?;
        if known.is_empty() {
            return Ok(Vec::new());
        }
        let there: Vec<ImageInfo> = self.http.get(&self.http.url("/v1/images")?, Retry::Always)?;
        let with_names = |image: ImageInfo| {
            Some(ImageInfo { names: known.get(&image.digest.hex())?.names.clone(), ..image })
        };
        Ok(there.into_iter().filter_map(with_names).collect())
    }

    #[tracing::instrument(name = "remove_remote_snapshot", level = "debug", skip_all)]
    fn remove_snapshot(&self, name: &str, agent: Option<&str>) -> Result<ImageInfo> {
        let index = SnapshotIndex { context: &self.context, agent };
        let NamedSnapshot { digest, names } = index.find(name)?;
        let url = with_query(self.http.url("/v1/images")?, &[("name", &digest.to_string())]);
        let removed = self.http.send_json(Method::DELETE, &url, Retry::IfUnheard, &Value::Null);
        // One that has gone from there must not keep its name here.
        if removed.as_ref().err().is_none_or(|error| error.code == code::IMAGE_NOT_FOUND) {
            index.forget(digest)?;
        }
        Ok(ImageInfo { names, ..self.http.json(removed?)? })
    }

    #[tracing::instrument(name = "download_remote_snapshot", level = "debug", skip_all)]
    fn save_snapshot(&self, digest: Digest, to: &mut dyn Write) -> Result<()> {
        let url =
            with_query(self.http.url("/v1/images/archive")?, &[("name", &digest.to_string())]);
        let response = self
            .http
            .request(Method::GET, &url, Retry::Always, |get| get.timeout(DOWNLOAD_TIMEOUT))?;
        io::copy(&mut self.http.check_status(response)?, to)
            .map_err(|error| Error::io("copy", "the snapshot", error))?;
        Ok(())
    }
}
