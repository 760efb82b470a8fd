//! The `daytona` provider, written against the OpenAPI descriptions of Daytona's API and toolbox.

use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use base64::prelude::{BASE64_STANDARD, Engine as _};
use pinfold_engine::ProviderRequest;
use pinfold_model::{
    Error, Exec, Guard, Host, ImageRef, Job, Limits, Outcome, Prices, Protocol, Repo, RepoPlace,
    Result, WORKSPACE, code,
};
use reqwest::{Method, StatusCode};
use serde_json::{Value, json};

use crate::backend::{Backend, DelegatedProcess, DelegatedSandbox, InputSource, Offer};
use crate::context::ProviderContext;
use crate::enforcement::Enforcement;
use crate::http::{Retry, ServiceClient, with_json, with_query};
use crate::plan::DelegationPlan;
use crate::shell::{Console, SpooledProcess};

const DEFAULT_URL: &str = "https://app.daytona.io/api";
/// Daytona may have to build the image before a sandbox starts.
const START_TIMEOUT: Duration = Duration::from_secs(600);
const START_POLL_INTERVAL: Duration = Duration::from_millis(250);
const MAX_SNAPSHOT_PAGES: u64 = 50;
const ENDED_STATES: [&str; 7] =
    ["error", "build_failed", "stopping", "stopped", "destroying", "destroyed", "archived"];
/// The fields of a request for a sandbox that carry a limit.
const LIMIT_FIELDS: [&str; 5] = ["networkBlockAll", "domainAllowList", "cpu", "memory", "disk"];

/// Creates `/workspace`, and `/job` if the image allows that. Commands can do without `/job`.
const PREPARE_SCRIPT: &str = r#"own() { mkdir -p $1 && [ -w $1 ] || sudo -n install -d -o "$(id -u)" $1; }
own /job 2>/dev/null
own /workspace && base64 </dev/null && echo ready"#;
/// Records the cloned commit. It reads Git's files directly, since the image may have no Git.
const RECORD_COMMIT_SCRIPT: &str = r#"cd /workspace/.git && read -r head name <HEAD &&
{ [ -z "$name" ] || head=$(cat "$name" 2>/dev/null || sed -n "s| $name\$||p" packed-refs); } &&
[ "$head" ] && printf %s "$head" >pinfold-base && echo ready"#;

#[derive(Clone)]
pub(crate) struct Daytona {
    context: ProviderContext,
    http: Arc<ServiceClient>,
}

/// The daemon in one sandbox, which runs commands and takes files.
struct Toolbox {
    daytona: Daytona,
    url: String,
}

impl Daytona {
    pub(crate) fn new(context: &ProviderContext) -> Self {
        let http = ServiceClient::new(context, Some(DEFAULT_URL), true);
        Self { context: context.clone(), http: http.into() }
    }

    /// Creates a sandbox, waits until it has started, and returns Daytona's description of it.
    #[tracing::instrument(name = "create_daytona_sandbox", level = "debug", skip_all)]
    fn create_and_wait(&self, plan: &DelegationPlan, body: &Value) -> Result<Value> {
        let http = &self.http;
        let deadline = Instant::now() + START_TIMEOUT;
        // Daytona refuses a second sandbox of the same name, so the request can be repeated.
        let response =
            http.request(Method::POST, &http.url("/sandbox")?, Retry::Always, |request| {
                with_json(request, body)
            })?;
        let mut description = match response.status() {
            StatusCode::CONFLICT => Value::Null,
            _ => http.json(http.check_status(response)?)?,
        };
        loop {
            let state = description["state"].as_str().unwrap_or_default();
            if state == "started" {
                return Ok(description);
            }
            if ENDED_STATES.contains(&state) {
                let reason = description["errorReason"].as_str().unwrap_or_default();
                let cause = format!("the sandbox's state is {state} {reason}");
                return Err(self.context.unavailable(&cause));
            }
            if Instant::now() > deadline {
                return Err(self.context.unavailable("the sandbox did not start in time"));
            }
            thread::sleep(START_POLL_INTERVAL);
            plan.control.check_uncancelled()?;
            description =
                http.get(&http.url(&format!("/sandbox/{}", plan.name()))?, Retry::Always)?;
        }
    }

    /// An organization's tier can silently override the limits that were asked for.
    fn check_limits_applied(&self, requested: &Value, description: &Value) -> Result<()> {
        for field in LIMIT_FIELDS {
            // guard: daytona-applies-the-requested-limits
            if requested.get(field).is_some_and(|value| *value != description[field]) {
                let id = &self.context.id;
                return Err(Error::new(
                    code::LIMIT_UNENFORCEABLE,
                    format!("{id} made a sandbox with another `{field}` than was asked for"),
                    "check the organization's tier and limits",
                ));
            }
        }
        Ok(())
    }

    fn has_ended(&self, handle: &str) -> Result<bool> {
        let url = self.http.url(&format!("/sandbox/{handle}"))?;
        let response = self.http.request(Method::GET, &url, Retry::Always, |request| request)?;
        if response.status() == StatusCode::NOT_FOUND {
            return Ok(true);
        }
        let description: Value = self.http.json(self.http.check_status(response)?)?;
        Ok(ENDED_STATES.iter().any(|state| description["state"] == *state))
    }
}

impl Backend for Daytona {
    fn context(&self) -> &ProviderContext {
        &self.context
    }

    fn offer(&self) -> Offer {
        let offer = Offer::new("Daytona", 5000);
        let prices = Prices { per_start: 500, cpu_per_core_sec: 50, ..Prices::default() };
        let max_limits = Limits {
            cpu_millicores: 4000,
            memory_mib: 8 << 10,
            scratch_disk_mib: 10 << 10,
            ..offer.max_limits
        };
        Offer { prices, max_limits, ..offer }
    }

    fn check(&self, request: &ProviderRequest, enforcement: &mut Enforcement) -> Result<()> {
        self.http.check_set_up()?;
        enforcement.refuse_local_features(request)?;
        enforcement.refuse_pinfold_only_features(request)?;
        let uses_default_snapshot = enforcement.registry_image(request)?.is_none();
        let rules = &request.network.rules.egress_rules;
        let allows_only_domains = rules
            .iter()
            .all(|rule| matches!(rule.host, Host::Name(_)) && rule.protocol == Protocol::Tcp);
        enforcement.refuse_if(!allows_only_domains, "allow an address, or UDP")?;

        let mut rounded = enforcement.limits;
        for (guard, limit, unit) in [
            (Guard::Cpu, &mut rounded.cpu_millicores, 1000),
            (Guard::Memory, &mut rounded.memory_mib, 1024),
            (Guard::Disk, &mut rounded.scratch_disk_mib, 1024),
        ] {
            if uses_default_snapshot {
                enforcement.mark_unenforced(&[guard], "its default snapshot has a size of its own");
            } else if !limit.is_multiple_of(unit) {
                enforcement.mark_unenforced(&[guard], "it gives only whole CPUs and GiB");
            }
            *limit = limit.next_multiple_of(unit);
        }
        enforcement.limits = rounded;

        if !rules.is_empty() {
            enforcement.mark_unenforced(&[Guard::Network], "it allows a host on every port");
        }
        enforcement.mark_unenforced(
            &[Guard::Pids, Guard::Filesystem, Guard::Syscalls],
            "commands run unconfined in its sandbox, perhaps as root",
        );
        Ok(())
    }

    fn probe(&self, _: &mut Enforcement) -> Result<()> {
        self.http.get::<Value>(&self.http.url("/sandbox?limit=1")?, Retry::Never).map(drop)
    }

    fn images(&self) -> Result<Vec<String>> {
        let mut images = Vec::new();
        for page in 1..=MAX_SNAPSHOT_PAGES {
            let url = self.http.url(&format!("/snapshots?page={page}&limit=200"))?;
            let listing: Value = self.http.get(&url, Retry::Always)?;
            let items = listing["items"].as_array().into_iter().flatten();
            images.extend(items.filter_map(|item| item["imageName"].as_str()).map(String::from));
            if listing["totalPages"].as_u64().unwrap_or(0) <= page {
                break;
            }
        }
        Ok(images)
    }

    /// Daytona clones only a repository that the job itself could reach. Any other is cloned on this
    /// machine, so that its login stays here.
    fn clones(&self, job: &Job) -> bool {
        let Some(repo) = job.repo.as_ref().filter(|repo| repo.auth.is_none()) else { return false };
        matches!(repo.url.place(), RepoPlace::Https(host) if job.egress_rules().contains(host))
    }

    fn create(&self, plan: &DelegationPlan) -> Result<DelegatedSandbox> {
        plan.check_image(&[], &Default::default())?;
        let job = plan.request.job;
        let name = plan.name();
        let body = create_request(plan);
        plan.register_for_cleanup(&name)?;
        let description = self.create_and_wait(plan, &body)?;
        self.check_limits_applied(&body, &description)?;

        let proxy_url = description["toolboxProxyUrl"].as_str().unwrap_or_default();
        let id = self.http.id(&description["id"])?;
        let url = format!("{}/{id}", proxy_url.trim_end_matches('/'));
        let toolbox = Toolbox { daytona: self.clone(), url };
        toolbox.run_set_up_script(PREPARE_SCRIPT)?;
        if let Some(repo) = &job.repo
            && self.clones(job)
        {
            toolbox.clone_repo(repo)?;
        }
        let digest = if let ImageRef::Registry(image) = &job.image { image.digest } else { None };
        Ok(DelegatedSandbox {
            address: toolbox.url,
            variables: plan.variables(),
            ..plan.sandbox(&name, digest)
        })
    }

    fn start(
        &self,
        sandbox: &DelegatedSandbox,
        exec: &Exec,
        input: InputSource,
    ) -> Result<Arc<dyn DelegatedProcess>> {
        let toolbox = Toolbox { daytona: self.clone(), url: sandbox.address.clone() };
        SpooledProcess::start(&self.context, Box::new(toolbox), sandbox, exec, input)
    }

    fn delete(&self, handle: &str) -> Result<Option<Outcome>> {
        self.http.delete(&self.http.url(&format!("/sandbox/{handle}"))?)?;
        Ok(None)
    }

    /// An organization's maximum lifespan, or someone at Daytona's dashboard, can end a sandbox early.
    fn has_died(&self, sandbox: &DelegatedSandbox) -> bool {
        self.has_ended(&sandbox.handle).unwrap_or_else(|error| {
            tracing::debug!(code = error.code, "cannot read the state of a Daytona sandbox");
            false
        })
    }
}

/// The body of the request that creates a sandbox.
fn create_request(plan: &DelegationPlan) -> Value {
    let limits = plan.enforcement.limits;
    // The time to live makes Daytona delete the sandbox even if this machine never comes back. Auto-stop
    // is put off for as long, since it would delete an idle session after 15 minutes.
    let lifetime_ms = limits.max_duration_ms + START_TIMEOUT.as_millis() as u64;
    let ttl_minutes = lifetime_ms.div_ceil(60_000) + 1;
    let mut body = json!({
        "name": plan.name(),
        "labels": {"pinfold": plan.request.id},
        "public": false,
        "ttlMinutes": ttl_minutes,
        "autoStopInterval": ttl_minutes,
        "autoDeleteInterval": 0,
    });
    let hosts: Vec<_> =
        plan.request.network.rules.egress_rules.iter().map(|rule| rule.host.to_string()).collect();
    if hosts.is_empty() {
        body["networkBlockAll"] = true.into();
    } else {
        body["domainAllowList"] = hosts.join(",").into();
    }
    if let ImageRef::Registry(image) = &plan.request.job.image {
        let dockerfile =
            format!("FROM {image}\nWORKDIR {WORKSPACE}\nENTRYPOINT [\"sleep\", \"infinity\"]\n");
        body["buildInfo"] = json!({"dockerfileContent": dockerfile});
        body["cpu"] = (limits.cpu_millicores / 1000).into();
        body["memory"] = (limits.memory_mib / 1024).into();
        body["disk"] = (limits.scratch_disk_mib / 1024).into();
    }
    body
}

impl Toolbox {
    /// Runs a script that prints `ready` when it succeeds.
    fn run_set_up_script(&self, script: &str) -> Result<()> {
        let output = self.run(script, Retry::Always)?;
        if !output.trim_end().ends_with("ready") {
            let cause = format!("the sandbox cannot be set up: {output}");
            return Err(self.daytona.context.unavailable(&cause));
        }
        Ok(())
    }

    #[tracing::instrument(level = "debug", skip_all)]
    fn clone_repo(&self, repo: &Repo) -> Result<()> {
        let http = &self.daytona.http;
        let mut body = json!({"url": repo.url, "path": WORKSPACE});
        if let Some(git_ref) = &repo.git_ref {
            let is_commit = git_ref.len() >= 40 && git_ref.chars().all(|c| c.is_ascii_hexdigit());
            let field = if is_commit { "commit_id" } else { "branch" };
            body[field] = git_ref.clone().into();
        }
        let url = http.url_at(&self.url, "/git/clone")?;
        let response = http.request(Method::POST, &url, Retry::IfUnheard, |request| {
            with_json(request, &body).timeout(START_TIMEOUT)
        })?;
        let clone_failed = |error: Error| {
            error
                .context(format_args!("cannot clone {}", repo.url))
                .with_code(code::CLONE_FAILED)
                .with_hint("check the URL and the ref")
        };
        http.check_status(response).map_err(clone_failed)?;
        self.run_set_up_script(RECORD_COMMIT_SCRIPT).map_err(clone_failed)
    }
}

impl Console for Toolbox {
    fn run(&self, script: &str, retry: Retry) -> Result<String> {
        let http = &self.daytona.http;
        // The script travels as base64, since some versions of the daemon split a command into words themselves.
        let encoded = BASE64_STANDARD.encode(format!("{{\n{script}\n}} </dev/null"));
        let command = format!("sh -c \"echo {encoded} | base64 -d | sh\"");
        let url = http.url_at(&self.url, "/process/execute")?;
        let body = json!({"command": command, "timeout": 45});
        let reply: Value = http.json(http.send_json(Method::POST, &url, retry, &body)?)?;
        Ok(reply["result"].as_str().unwrap_or_default().to_owned())
    }

    fn upload(&self, path: &str, bytes: &[u8]) -> Result<()> {
        let http = &self.daytona.http;
        let url = with_query(http.url_at(&self.url, "/files/upload-v2")?, &[("path", path)]);
        http.upload(Method::POST, &url, bytes)
    }
}
