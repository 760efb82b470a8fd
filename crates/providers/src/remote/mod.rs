//! Another `pinfold serve`.

mod files;
mod stream;

use std::sync::Arc;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine as _};
use pinfold_engine::{Files, ProviderRequest};
use pinfold_model::units::MIB;
use pinfold_model::{Digest, Exec, Job, Outcome, Result, SessionInfo, code};
use pinfold_session::AccessHold;
use reqwest::Method;
use serde_json::{Value, json};
use url::Url;

use self::files::RemoteFiles;
use self::stream::RemoteProcess;
use crate::backend::{
    Backend, DelegatedProcess, DelegatedSandbox, InputSource, Offer, PINFOLD_START_MS,
    read_whole_input,
};
use crate::context::{ProviderContext, in_doubt};
use crate::enforcement::Enforcement;
use crate::http::{Retry, ServiceClient, with_json};
use crate::plan::DelegationPlan;
use crate::verify;

/// It must fit the other server's `max_body`.
const MAX_INPUT_BYTES: u64 = 2 * MIB;
/// For a pull there.
const START_TIMEOUT: Duration = Duration::from_secs(420);
/// So that a session's end is decided here, and not there.
const LIFETIME_SLACK_MS: u64 = 30_000;

#[derive(Clone)]
pub(crate) struct Remote {
    context: ProviderContext,
    http: Arc<ServiceClient>,
}

impl Remote {
    pub(crate) fn new(context: &ProviderContext) -> Self {
        Self { context: context.clone(), http: ServiceClient::new(context, None, true).into() }
    }

    fn post(&self, path: &str, body: &Value, retry: Retry) -> Result<reqwest::blocking::Response> {
        self.http.send_json(Method::POST, &self.http.url(&format!("/v1/{path}"))?, retry, body)
    }

    /// `path` is `jobs/ID` or `sessions/ID`.
    fn sandbox(
        &self,
        plan: &DelegationPlan,
        path: &str,
        digest: Option<Digest>,
    ) -> Result<DelegatedSandbox> {
        let (mut sandbox, id) =
            (plan.sandbox(path, digest), path.rsplit('/').next().unwrap_or(path));
        let handle = format!("{}#{id}", endpoint(&self.http.url("")?));
        sandbox.provenance.image = sandbox.provenance.handle.replace(handle);
        Ok(sandbox)
    }

    /// The job's key makes a repeat harmless.
    fn post_job(
        &self,
        path: &str,
        job: &Job,
        plan: &DelegationPlan,
        input: Option<Vec<u8>>,
    ) -> Result<Value> {
        plan.check_image(&[], &Default::default())?;
        let (http, mut body) = (&self.http, json!(job));
        body["provider"] = "local".into();
        input.inspect(|bytes| body["stdin_base64"] = BASE64_STANDARD.encode(bytes).into());
        if let Some(login) = &plan.request.options.credentials {
            body["registry_login"] =
                json!({"username": login.username, "password": login.password});
        }
        let sent = http.request(Method::POST, &http.url(path)?, Retry::Always, |request| {
            with_json(request, &body).timeout(START_TIMEOUT)
        });
        let answer = sent.map_err(|error| if plan.is_session { error } else { in_doubt(error) })?;
        let is_unclear = !plan.is_session && !answer.status().is_client_error();
        let answer = http.check_status(answer).and_then(|answer| http.json(answer));
        answer.map_err(|error| if is_unclear { in_doubt(error) } else { error })
    }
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

    /// It refuses for itself what it cannot enforce.
    fn check(&self, request: &ProviderRequest, enforcement: &mut Enforcement) -> Result<()> {
        self.http.check_set_up()?;
        enforcement.registry_image(request)?;
        enforcement.refuse_if(!request.job.binds.is_empty(), "bind this machine's files")
    }

    fn probe(&self, enforcement: &mut Enforcement) -> Result<()> {
        let policy: Value = self.http.get(&self.http.url("/v1/policy")?, Retry::Never)?;
        let max_secs = policy["max_execution_time_secs"].as_u64();
        enforcement.longest_ms = max_secs
            .ok_or_else(|| self.context.unavailable("it is no Pinfold"))?
            .saturating_mul(1000);
        Ok(())
    }

    fn images(&self) -> Result<Vec<String>> {
        let images: Vec<Value> = self.http.get(&self.http.url("/v1/images")?, Retry::Always)?;
        let names = images.iter().filter_map(|image| image["names"].as_array()).flatten();
        Ok(names.filter_map(Value::as_str).map(String::from).collect())
    }

    fn create(&self, plan: &DelegationPlan) -> Result<DelegatedSandbox> {
        let (mut job, enforcement) = (plan.job_to_send()?, plan.enforcement);
        // A lifetime that the job states is for the other side to refuse.
        let max_ms = enforcement.longest_ms.min(pinfold_model::MAX_LIMITS.max_duration_ms);
        let lifetime = (enforcement.limits.max_duration_ms + LIFETIME_SLACK_MS).min(max_ms);
        job.resources.max_duration_ms =
            plan.request.job.resources.max_duration_ms.max(Some(lifetime));
        job.working_dir = job.start_folder();
        (job.command, job.commands, job.repo, job.artifacts) = Default::default();
        let answer = self.post_job("/v1/sessions", &job, plan, None)?;
        let handle = format!("sessions/{}", self.http.id(&answer["id"])?);
        plan.register_for_cleanup(&handle)?;
        let info: SessionInfo = serde_json::from_value(answer)
            .map_err(|_| self.context.unavailable("it is no Pinfold"))?;
        let digest = info.image.rsplit_once('@').and_then(|(_, digest)| digest.parse().ok());
        Ok(DelegatedSandbox { folder: info.working_dir, ..self.sandbox(plan, &handle, digest)? })
    }

    fn start(
        &self,
        sandbox: &DelegatedSandbox,
        exec: &Exec,
        input: InputSource,
    ) -> Result<Arc<dyn DelegatedProcess>> {
        let commands = format!("{}/commands", sandbox.handle);
        let started = self
            .post(&commands, &json!(exec), Retry::IfUnheard)
            .and_then(|answer| self.http.json::<Value>(answer));
        let started = started.map_err(|error| {
            if error.code == code::RUNTIME_UNAVAILABLE { in_doubt(error) } else { error }
        })?;
        Ok(RemoteProcess::start(
            self,
            format!("{commands}/{}", self.http.id(&started["id"])?),
            None,
            input,
        ))
    }

    fn submit(
        &self,
        plan: &DelegationPlan,
        input: InputSource,
    ) -> Result<(DelegatedSandbox, Arc<dyn DelegatedProcess>)> {
        let (job, input) =
            (plan.job_to_send()?, read_whole_input(&self.context, input, MAX_INPUT_BYTES)?);
        let accepted = self.post_job("/v1/jobs", &job, plan, input)?;
        let handle = format!("jobs/{}", self.http.id(&accepted["id"]).map_err(in_doubt)?);
        plan.register_for_cleanup(&handle).map_err(in_doubt)?;
        Ok((
            self.sandbox(plan, &handle, None)?,
            RemoteProcess::start(self, handle, Some(job.digest()), None),
        ))
    }

    fn delete(&self, handle: &str) -> Result<Option<Outcome>> {
        let is_gone = |code: &str| [code::JOB_NOT_FOUND, code::SESSION_NOT_FOUND].contains(&code);
        let end = |path| match self.post(&format!("{handle}/{path}"), &Value::Null, Retry::Always) {
            Err(error) if is_gone(&error.code) => Ok(None),
            answer => answer.map(Some),
        };
        if handle.starts_with("jobs/") {
            // The second skips the grace period.
            return end("cancel").and_then(|_| end("cancel")).map(|_| None);
        }
        let ended = end("stop?now=true")?.and_then(|answer| self.http.json::<Value>(answer).ok());
        self.http.delete(&self.http.url(&format!("/v1/{handle}"))?)?;
        let verified = ended.and_then(|outcome| {
            verify::read_signed_outcome(&self.context, &outcome.to_string()).ok()
        });
        Ok(verified.map(|(mut outcome, signer)| {
            outcome.provenance.ran_by = Some(signer);
            outcome
        }))
    }

    fn files(&self, sandbox: &DelegatedSandbox, hold: AccessHold) -> Box<dyn Files> {
        Box::new(RemoteFiles::new(self, sandbox, hold))
    }

    fn set_paused(&self, sandbox: &DelegatedSandbox, is_paused: bool) -> Result<()> {
        let verb = if is_paused { "pause" } else { "resume" };
        self.post(&format!("{}/{verb}", sandbox.handle), &Value::Null, Retry::Always).map(drop)
    }
}
