//! The `remote` provider: another `pinfold serve`. Jobs use its REST API, and sessions its session protocol.

mod command;
mod connection;
mod files;
mod job;
mod request;
mod session;
mod snapshots;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine as _};
use parking_lot::Mutex;
use pinfold_engine::{Files, ImageFacts, ProviderRequest, Session};
use pinfold_model::units::MIB;
use pinfold_model::{Digest, Error, Exec, ImageRef, Job, Outcome, Profile, Result, code};
use pinfold_session::AccessHold;
use reqwest::Method;
use reqwest::blocking::Response;
use serde_json::{Value, json};
use url::Url;

use self::command::RemoteCommand;
pub(crate) use self::connection::runtime;
use self::files::RemoteFiles;
use self::job::RemoteJob;
use self::request::StartRequest;
use self::session::{KEPT_PREFIX, session_id};
use self::snapshots::{RemoteSnapshot, SnapshotIndex};
use crate::backend::{
    Backend, DelegatedProcess, DelegatedSandbox, FullSessions, InputSource, Offer,
    PINFOLD_START_MS, read_whole_input,
};
use crate::context::ProviderContext;
use crate::enforcement::Enforcement;
use crate::http::{Retry, ServiceClient};
use crate::plan::DelegationPlan;

/// A job's input must fit the other server's `max_body`.
const MAX_INPUT_BYTES: u64 = 2 * MIB;
/// How long a start may take, with a pull there.
const START_TIMEOUT: Duration = Duration::from_secs(420);
const JOB_PREFIX: &str = "jobs/";

#[derive(Clone)]
pub(crate) struct Remote {
    context: ProviderContext,
    http: Arc<ServiceClient>,
    /// For the session protocol, from its first use on.
    upgrading_client: Arc<Mutex<Option<reqwest::Client>>>,
}

impl Remote {
    pub(crate) fn new(context: &ProviderContext) -> Self {
        let http = Arc::new(ServiceClient::new(context, None, true));
        Self { context: context.clone(), http, upgrading_client: Arc::default() }
    }

    /// Posts to a route below `/v1` that takes no body, and that may be repeated.
    fn post(&self, path: &str) -> Result<Response> {
        let url = self.http.url(&format!("/v1/{path}"))?;
        self.http.send_json(Method::POST, &url, Retry::Always, &Value::Null)
    }

    /// Describes a job or a session. `handle` ends in its id there.
    fn sandbox(
        &self,
        plan: &DelegationPlan,
        handle: &str,
        digest: Option<Digest>,
    ) -> Result<DelegatedSandbox> {
        let mut sandbox = plan.sandbox(handle, digest);
        let id = handle.rsplit('/').next().unwrap_or(handle);
        let location = format!("{}#{id}", endpoint(&self.http.url("")?));
        sandbox.provenance.image = sandbox.provenance.handle.replace(location);
        Ok(sandbox)
    }

    /// The caller's snapshot there that the job's image stands for, if it does.
    fn snapshot_for(&self, request: &ProviderRequest) -> Result<Option<RemoteSnapshot>> {
        let agent = request.options.agent.as_deref();
        SnapshotIndex { context: &self.context, agent }.resolve(&request.job.image)
    }

    /// Holds the job's image to the caller's policy, and gives what the other server is to call it.
    fn check_image(&self, plan: &DelegationPlan) -> Result<ImageRef> {
        let asked = &plan.request.job.image;
        let labels = &BTreeMap::new();
        let Some(snapshot) = self.snapshot_for(plan.request)? else {
            plan.check_image(&[], labels)?;
            return Ok(asked.clone());
        };
        // An agent chooses its snapshots' names, so only the digest counts for its policy.
        let image = ImageRef::Cached(snapshot.digest);
        let facts =
            ImageFacts { lineage: vec![image.clone()], labels, over_host: snapshot.over_host };
        // guard: remote-snapshot-is-held-to-policy
        plan.request.vetting.check(asked, &facts)?;
        Ok(image)
    }

    fn job_to_send(&self, plan: &DelegationPlan) -> Result<Job> {
        Ok(Job { image: self.check_image(plan)?, ..plan.job_to_send()? })
    }

    /// Kills a job, which may be gone already. The second cancel skips the grace period.
    fn kill_job(&self, handle: &str) -> Result<()> {
        for _ in 0..2 {
            match self.post(&format!("{handle}/cancel")) {
                Err(error) if error.code != code::JOB_NOT_FOUND => return Err(error),
                _ => {}
            }
        }
        Ok(())
    }
}

/// The body of a request for a job or a session.
fn request_body(job: &Job, plan: &DelegationPlan) -> Value {
    let mut body = json!(job);
    body["provider"] = "local".into();
    if let Some(login) = &plan.request.options.credentials {
        body["registry_login"] = json!({"username": login.username, "password": login.password});
    }
    body
}

/// A provider's URL as an outcome may show it: without the login or the query, which can hold a key.
pub(crate) fn endpoint(url: &Url) -> String {
    let path = if url.path() == "/" { "" } else { url.path() };
    format!("{}{path}", url.origin().ascii_serialization())
}

impl Backend for Remote {
    fn context(&self) -> &ProviderContext {
        &self.context
    }

    fn offer(&self) -> Offer {
        Offer { unseen_start_ms: Some(PINFOLD_START_MS), ..Offer::new("Another Pinfold", 100) }
    }

    /// The other Pinfold refuses for itself what it cannot enforce.
    fn check(&self, request: &ProviderRequest, enforcement: &mut Enforcement) -> Result<()> {
        self.http.check_set_up()?;
        if self.snapshot_for(request)?.is_none() {
            enforcement.registry_image(request)?;
        }
        enforcement.refuse_if(!request.job.binds.is_empty(), "bind this machine's files")
    }

    fn probe(&self, enforcement: &mut Enforcement) -> Result<()> {
        let policy: Value = self.http.get(&self.http.url("/v1/policy")?, Retry::Never)?;
        let max_secs = policy["max_execution_time_secs"].as_u64();
        enforcement.longest_ms = max_secs
            .ok_or_else(|| self.context.unavailable("it is no Pinfold"))?
            .saturating_mul(1000);
        // The rule that allows `dev` came in the same release as the profile.
        if enforcement.profile == Profile::Dev && policy.get("allow_root").is_none() {
            let message =
                format!("{} runs a Pinfold that is too old for the dev profile", self.context.id);
            let hint = "upgrade Pinfold on that server; strict jobs work meanwhile";
            return Err(Error::new(code::UNSUPPORTED, message, hint));
        }
        Ok(())
    }

    fn images(&self) -> Result<Vec<String>> {
        let images: Vec<Value> = self.http.get(&self.http.url("/v1/images")?, Retry::Always)?;
        let names = images.iter().filter_map(|image| image["names"].as_array()).flatten();
        Ok(names.filter_map(Value::as_str).map(String::from).collect())
    }

    fn create(&self, plan: &DelegationPlan) -> Result<DelegatedSandbox> {
        self.create_session(plan, false)
    }

    fn start(
        &self,
        sandbox: &DelegatedSandbox,
        exec: &Exec,
        input: InputSource,
    ) -> Result<Arc<dyn DelegatedProcess>> {
        Ok(RemoteCommand::start(self, session_id(&sandbox.handle), exec, input)?)
    }

    fn submit(
        &self,
        plan: &DelegationPlan,
        input: InputSource,
    ) -> Result<(DelegatedSandbox, Arc<dyn DelegatedProcess>)> {
        let job = self.job_to_send(plan)?;
        let mut body = request_body(&job, plan);
        if let Some(bytes) = read_whole_input(&self.context, input, MAX_INPUT_BYTES)? {
            body["stdin_base64"] = BASE64_STANDARD.encode(bytes).into();
        }
        let request = StartRequest { path: "/v1/jobs", body, undo_prefix: JOB_PREFIX };
        let handle = self.start_there(plan, request, |accepted| {
            let handle = format!("{JOB_PREFIX}{}", self.http.id(&accepted["id"])?);
            plan.register_for_cleanup(&handle)?;
            Ok(handle)
        })?;
        let sandbox = self.sandbox(plan, &handle, None)?;
        let process = RemoteJob { remote: self.clone(), path: handle, digest: job.digest() };
        Ok((sandbox, Arc::new(process)))
    }

    fn delete(&self, handle: &str) -> Result<Option<Outcome>> {
        let Some(handle) = &self.resolve_handle(handle)? else { return Ok(None) };
        if handle.starts_with(JOB_PREFIX) {
            return self.kill_job(handle).map(|()| None);
        }
        let id = session_id(handle);
        let outcome = self.stop_session(id, true)?;
        // guard: stopped-kept-session-stays-there
        let is_kept = handle.starts_with(KEPT_PREFIX);
        if !is_kept {
            self.http.delete(&self.http.url(&format!("/v1/sessions/{id}"))?)?;
        }
        Ok(outcome)
    }

    fn has_died(&self, sandbox: &DelegatedSandbox) -> bool {
        self.has_session_failed(session_id(&sandbox.handle))
    }

    fn files(
        &self,
        sandbox: &DelegatedSandbox,
        user: Option<&str>,
        hold: AccessHold,
    ) -> Box<dyn Files> {
        Box::new(RemoteFiles::new(self, session_id(&sandbox.handle), user, hold))
    }

    fn set_paused(&self, sandbox: &DelegatedSandbox, is_paused: bool) -> Result<()> {
        let id = session_id(&sandbox.handle);
        self.ask(id, |session| if is_paused { session.pause() } else { session.resume() })
    }

    fn full_sessions(&self) -> Option<&dyn FullSessions> {
        Some(self)
    }
}
