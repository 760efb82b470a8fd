//! The `ci` provider: a runner that takes a command by POST, and is then polled for the result.

use std::sync::{Arc, OnceLock};
use std::thread;
use std::time::{Duration, Instant};

use base64::prelude::{BASE64_STANDARD, Engine as _};
use pinfold_engine::{Execution, ProviderRequest};
use pinfold_model::{Capabilities, Guard, Outcome, Result, Stream, Unattested};
use reqwest::{Method, StatusCode};
use serde::Deserialize;
use serde_json::{Value, json};
use url::Url;

use crate::backend::{
    Backend, DelegatedProcess, DelegatedSandbox, InputSource, Offer, OutputSink, exited,
};
use crate::context::{ProviderContext, in_doubt, one_line};
use crate::enforcement::Enforcement;
use crate::http::{Retry, ServiceClient, with_json, with_query};
use crate::plan::DelegationPlan;
use crate::remote::endpoint;
use pinfold_session::GRACE;

const FIRST_POLL_INTERVAL: Duration = Duration::from_millis(50);
const MAX_POLL_INTERVAL: Duration = Duration::from_secs(1);
/// How long a cancellation waits for the runner's first reply, which a Pinfold delays by up to a second.
const FIRST_REPLY_TIMEOUT: Duration = Duration::from_secs(4);

#[derive(Clone)]
pub(crate) struct Ci {
    context: ProviderContext,
    http: Arc<ServiceClient>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct RunnerReply {
    /// Runners send either text or a number.
    job_id: Option<Value>,
    #[serde(default)]
    done: Value,
    exit_code: Option<i32>,
    stdout: Option<String>,
    stderr: Option<String>,
    /// Pinfold's addition to the protocol: the exact bytes of the output.
    stdout_base64: Option<String>,
    /// Pinfold's addition to the protocol: a DELETE cancels the job.
    #[serde(default)]
    cancellable: bool,
}

/// A job for the runner. It is sent when it is first followed.
struct CiJob {
    ci: Ci,
    body: Value,
    idempotency_key: String,
    time_limit: Duration,
    /// Set by the runner's first reply, if that names the job.
    accepted: OnceLock<AcceptedJob>,
}

struct AcceptedJob {
    /// The runner's id for the job.
    id: String,
    cancellation: Cancellation,
}

enum Cancellation {
    /// The first reply was also the last.
    AlreadyDone,
    Delete(Url),
    Unsupported,
}

impl Ci {
    pub(crate) fn new(context: &ProviderContext) -> Self {
        Self { context: context.clone(), http: ServiceClient::new(context, None, false).into() }
    }
}

impl Backend for Ci {
    fn context(&self) -> &ProviderContext {
        &self.context
    }

    fn offer(&self) -> Offer {
        Offer {
            capabilities: Capabilities::default(),
            // The protocol does not show when a job starts.
            unseen_start_ms: None,
            ..Offer::new("A CI runner", 10_000)
        }
    }

    fn check(&self, request: &ProviderRequest, enforcement: &mut Enforcement) -> Result<()> {
        self.http.check_set_up()?;
        enforcement.refuse_local_features(request)?;
        enforcement.refuse_pinfold_only_features(request)?;
        enforcement.refuse_other_images(request)?;
        enforcement.refuse_if(request.job.working_dir.is_some(), "choose a working folder")?;
        enforcement
            .mark_unenforced(&Guard::ALL, "its protocol carries only a command and its variables");
        Ok(())
    }

    /// The protocol has no request that runs nothing, so any response but a refusal of the key will do.
    fn probe(&self, _: &mut Enforcement) -> Result<()> {
        let url = self.http.url("")?;
        let response = self.http.request(Method::HEAD, &url, Retry::Never, |request| request)?;
        if response.status() == StatusCode::UNAUTHORIZED {
            self.http.check_status(response)?;
        }
        Ok(())
    }

    fn submit(
        &self,
        plan: &DelegationPlan,
        input: InputSource,
    ) -> Result<(DelegatedSandbox, Arc<dyn DelegatedProcess>)> {
        plan.enforcement.refuse_if(input.is_some(), "give a job input")?;
        plan.check_image(&[], &Default::default())?;
        let job = plan.request.job;
        let mut sandbox = plan.sandbox("", None);
        sandbox.provenance.handle = Some(endpoint(&self.http.url("")?));
        // `readonly` is the runner's profile that has no network.
        let profile = if job.egress_rules().is_empty() { "readonly" } else { "default" };
        let body = json!({
            "command": sandbox.command[0],
            "args": sandbox.command[1..],
            "env": job.env,
            "sandboxProfileId": profile,
        });
        (plan.notify)(pinfold_engine::Notice::Starting);
        let process = CiJob {
            ci: self.clone(),
            body,
            idempotency_key: plan.request.id.to_owned(),
            time_limit: Duration::from_millis(plan.enforcement.limits.max_duration_ms),
            accepted: OnceLock::new(),
        };
        Ok((sandbox, Arc::new(process)))
    }

    fn delete(&self, _: &str) -> Result<Option<Outcome>> {
        Ok(None)
    }
}

impl CiJob {
    /// Sends the job, and returns the runner's last reply.
    #[tracing::instrument(name = "run_ci_job", level = "debug", skip_all)]
    fn run(&self) -> Result<RunnerReply> {
        let http = &self.ci.http;
        let url = http.url("")?;
        let started = Instant::now();
        let timeout = self.time_limit + GRACE;
        // A runner need not honour the idempotency key, so a POST that may have arrived is never repeated.
        // guard: ci-job-is-posted-once
        let retry = Retry::IfUnheard;
        let sent = http.request(Method::POST, &url, retry, |request| {
            with_json(request, &self.body)
                .header("idempotency-key", &self.idempotency_key)
                // A Pinfold runner stops the job at this time, even if this process has died.
                .header("pinfold-timeout-ms", timeout.as_millis().to_string())
                .timeout(timeout)
        });
        let response = sent.map_err(in_doubt)?;
        let is_refused = response.status().is_client_error();
        let response = http
            .check_status(response)
            .map_err(|error| if is_refused { error } else { in_doubt(error) })?;
        let first_reply = http.json(response).map_err(in_doubt)?;
        self.poll_until_done(first_reply, &url, started).map_err(in_doubt)
    }

    fn poll_until_done(
        &self,
        mut reply: RunnerReply,
        url: &Url,
        started: Instant,
    ) -> Result<RunnerReply> {
        let mut interval = FIRST_POLL_INTERVAL;
        while let Some(id) = &reply.job_id {
            let id = id.as_str().map_or_else(|| id.to_string(), String::from);
            let job_url = with_query(url.clone(), &[("jobId", &id)]);
            let is_done = reply.done == true;
            self.accepted.get_or_init(|| {
                let cancellation = if is_done {
                    Cancellation::AlreadyDone
                } else if reply.cancellable {
                    Cancellation::Delete(job_url.clone())
                } else {
                    Cancellation::Unsupported
                };
                AcceptedJob { id: one_line(&id), cancellation }
            });
            if is_done {
                break;
            }
            if started.elapsed() > self.time_limit + 3 * GRACE {
                return Err(self.ci.context.unavailable("no result came in time"));
            }
            thread::sleep(interval);
            interval = (interval * 2).min(MAX_POLL_INTERVAL);
            reply = self.ci.http.get(&job_url, Retry::Always)?;
        }
        Ok(reply)
    }
}

impl DelegatedProcess for CiJob {
    fn follow(&self, sink: OutputSink) -> Result<Execution> {
        let context = &self.ci.context;
        let reply = self.run()?;
        let exit_code =
            reply.exit_code.ok_or_else(|| context.lost("its last reply has no exitCode"))?;
        let mut execution = exited(exit_code);
        if let Some(job) = self.accepted.get() {
            let runner = endpoint(&self.ci.http.url("")?);
            execution.provenance.handle = Some(format!("{runner}#{}", job.id));
        }
        let stdout = match (reply.stdout_base64, reply.stdout) {
            (Some(encoded), _) => BASE64_STANDARD.decode(encoded).map_err(|error| {
                context.lost("its stdoutBase64 is not base64").with_source(error)
            })?,
            (None, Some(text)) if !text.contains(char::REPLACEMENT_CHARACTER) => text.into_bytes(),
            // The output is missing, or U+FFFD stands for bytes that were not text.
            (None, text) => {
                execution.provenance.unattested.push(Unattested::Stdout);
                text.unwrap_or_default().into_bytes()
            }
        };
        sink(Stream::Stdout, &stdout);
        sink(Stream::Stderr, reply.stderr.unwrap_or_default().as_bytes());
        Ok(execution)
    }

    fn signal(&self, _: i32, _: bool) -> Result<()> {
        let deadline = Instant::now() + FIRST_REPLY_TIMEOUT;
        while self.accepted.get().is_none() && Instant::now() < deadline {
            thread::sleep(Duration::from_millis(20));
        }
        match self.accepted.get().map(|job| &job.cancellation) {
            Some(Cancellation::AlreadyDone) => Ok(()),
            Some(Cancellation::Delete(url)) => self.ci.http.delete(url),
            Some(Cancellation::Unsupported) | None => {
                Err(self.ci.context.unsupported("stop a job"))
            }
        }
    }
}
