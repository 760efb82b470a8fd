//! Daytona's API, in the version that its OpenAPI files describe.

use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use base64::prelude::{BASE64_STANDARD, Engine as _};
use pinfold_engine::Request;
use pinfold_model::{
    Error, Exec, Guard, Host, ImageRef, Job, Limits, Outcome, Prices, Protocol, Repo, RepoPlace,
    Result, WORKSPACE, code,
};
use reqwest::Method;
use serde_json::{Value, json};

use crate::backend::{Backend, Offer, Process, Sandbox, Source};
use crate::http::{Http, Retry, with_json, with_query};
use crate::link::Link;
use crate::plan::Plan;
use crate::shell::{Console, Spooled};
use crate::terms::Terms;

const URL: &str = "https://app.daytona.io/api";
/// It may have to build the image first.
const START_TIMEOUT: Duration = Duration::from_secs(600);
const MAX_PAGES: u64 = 50;
const ENDED_STATES: [&str; 7] =
    ["error", "build_failed", "stopping", "stopped", "destroying", "destroyed", "archived"];

/// Commands can do without `/job`, if the image does not let it be made.
const PREPARE: &str = r#"own() { mkdir -p $1 && [ -w $1 ] || sudo -n install -d -o "$(id -u)" $1; }
own /job 2>/dev/null
own /workspace && base64 </dev/null && echo ready"#;
/// The image may have no Git to ask.
const NOTE_COMMIT: &str = r#"cd /workspace/.git && read -r head name <HEAD &&
{ [ -z "$name" ] || head=$(cat "$name" 2>/dev/null || sed -n "s| $name\$||p" packed-refs); } &&
[ "$head" ] && printf %s "$head" >pinfold-base && echo ready"#;

#[derive(Clone)]
pub(crate) struct Daytona {
    link: Link,
    http: Arc<Http>,
}

/// With its URL.
struct Toolbox(Daytona, String);

impl Daytona {
    pub(crate) fn new(link: &Link) -> Self {
        Self { link: link.clone(), http: Http::new(link, Some(URL), true).into() }
    }

    /// A second sandbox of the same name is refused, so the request can be repeated.
    fn order(&self, plan: &Plan, wanted: &Value) -> Result<Value> {
        let (http, deadline) = (&self.http, Instant::now() + START_TIMEOUT);
        let answer = http.send((Method::POST, &http.url("/sandbox")?, Retry::Always), &|own| {
            with_json(own, wanted)
        })?;
        let mut about =
            if answer.status() == 409 { Value::Null } else { http.json(http.accept(answer)?)? };
        loop {
            match about["state"].as_str().unwrap_or_default() {
                "started" => return Ok(about),
                state if ENDED_STATES.contains(&state) => {
                    let reason = about["errorReason"].as_str().unwrap_or_default();
                    return Err(self
                        .link
                        .unavailable(&format!("the sandbox's state is {state} {reason}")));
                }
                _ if Instant::now() > deadline => {
                    return Err(self.link.unavailable("the sandbox did not start in time"));
                }
                _ => thread::sleep(Duration::from_millis(250)),
            }
            plan.control.check_uncancelled()?;
            about = http.get(&http.url(&format!("/sandbox/{}", plan.name()))?, Retry::Always)?;
        }
    }
}

impl Backend for Daytona {
    fn link(&self) -> &Link {
        &self.link
    }

    fn offer(&self) -> Offer {
        let offer = Offer::new("Daytona", 5000);
        let prices = Prices { per_start: 500, cpu_per_core_sec: 50, ..Prices::default() };
        let most = Limits {
            cpu_millicores: 4000,
            memory_mib: 8 << 10,
            scratch_disk_mib: 10 << 10,
            ..offer.most
        };
        Offer { prices, most, ..offer }
    }

    fn weigh(&self, request: &Request, terms: &mut Terms) -> Result<()> {
        self.http.check_set_up()?;
        terms.refuse_unseen(request)?;
        terms.refuse_extras(request)?;
        let (rules, is_own_image) = (&request.network.rules, terms.image(request)?.is_none());
        let is_name = |host: &Host| matches!(host, Host::Name(_));
        let is_listable =
            rules.iter().all(|rule| is_name(&rule.host) && rule.protocol == Protocol::Tcp);
        terms.refuse(&[(!is_listable, "allow an address, or UDP")])?;
        let mut rounded = terms.limits;
        for (guard, limit, unit) in [
            (Guard::Cpu, &mut rounded.cpu_millicores, 1000),
            (Guard::Memory, &mut rounded.memory_mib, 1024),
            (Guard::Disk, &mut rounded.scratch_disk_mib, 1024),
        ] {
            if is_own_image {
                terms.lack(&[guard], "its default snapshot has a size of its own");
            } else if *limit % unit != 0 {
                terms.lack(&[guard], "it gives only whole CPUs and GiB");
            }
            *limit = limit.next_multiple_of(unit);
        }
        terms.limits = rounded;
        if !rules.is_empty() {
            terms.lack(&[Guard::Network], "it allows a host on every port");
        }
        terms.lack(
            &[Guard::Pids, Guard::Filesystem, Guard::Syscalls],
            "commands run unconfined in its sandbox, perhaps as root",
        );
        Ok(())
    }

    fn probe(&self, _: &mut Terms) -> Result<()> {
        self.http.get::<Value>(&self.http.url("/sandbox?limit=1")?, Retry::Never).map(drop)
    }

    fn images(&self) -> Result<Vec<String>> {
        let mut images = Vec::new();
        for page in 1..=MAX_PAGES {
            let url = self.http.url(&format!("/snapshots?page={page}&limit=200"))?;
            let listed: Value = self.http.get(&url, Retry::Always)?;
            let items = listed["items"].as_array().into_iter().flatten();
            images.extend(items.filter_map(|item| item["imageName"].as_str()).map(String::from));
            if listed["totalPages"].as_u64() <= Some(page) {
                break;
            }
        }
        Ok(images)
    }

    /// Only what the job could clone for itself. Any other is cloned here, where its login stays.
    fn clones(&self, job: &Job) -> bool {
        let repo = job.repo.as_ref().filter(|repo| repo.auth.is_none());
        repo.is_some_and(|repo| matches!(repo.url.place(), RepoPlace::Https(host) if job.egress_rules().contains(host)))
    }

    fn create(&self, plan: &Plan) -> Result<Sandbox> {
        plan.vet(&[], &Default::default())?;
        let (job, wanted, name) = (plan.request.job, wish(plan), plan.name());
        plan.note(&name)?;
        let about = self.order(plan, &wanted)?;
        // An organization's tier can override what was asked.
        let terms = ["networkBlockAll", "domainAllowList", "cpu", "memory", "disk"];
        if let Some(term) =
            terms.iter().find(|term| wanted.get(term).is_some_and(|own| *own != about[term]))
        {
            let message =
                format!("{} made a sandbox with another `{term}` than was asked for", self.link.id);
            return Err(Error::new(
                code::LIMIT_UNENFORCEABLE,
                message,
                "check the organization's tier and limits",
            ));
        }
        let proxy = about["toolboxProxyUrl"].as_str().unwrap_or_default().trim_end_matches('/');
        let toolbox = Toolbox(self.clone(), format!("{proxy}/{}", self.http.id(&about["id"])?));
        toolbox.expect_ready(PREPARE)?;
        job.repo
            .iter()
            .filter(|_| self.clones(job))
            .try_for_each(|repo| toolbox.clone_repo(repo))?;
        let digest = if let ImageRef::Registry(image) = &job.image { image.digest } else { None };
        Ok(Sandbox {
            address: toolbox.1,
            variables: plan.variables(),
            ..plan.sandbox(&name, digest)
        })
    }

    fn start(&self, sandbox: &Sandbox, exec: &Exec, input: Source) -> Result<Arc<dyn Process>> {
        Spooled::start(
            &self.link,
            Box::new(Toolbox(self.clone(), sandbox.address.clone())),
            sandbox,
            exec,
            input,
        )
    }

    fn delete(&self, handle: &str) -> Result<Option<Outcome>> {
        self.http.delete(&self.http.url(&format!("/sandbox/{handle}"))?).map(|()| None)
    }

    /// An organization's longest lifespan, or someone at its dashboard, can end a sandbox early.
    fn has_died(&self, sandbox: &Sandbox) -> bool {
        let ask = || -> Result<bool> {
            let url = self.http.url(&format!("/sandbox/{}", sandbox.handle))?;
            let answer = self.http.send((Method::GET, &url, Retry::Always), &|request| request)?;
            if answer.status() == 404 {
                return Ok(true);
            }
            let about: Value = self.http.json(self.http.accept(answer)?)?;
            Ok(ENDED_STATES.iter().any(|state| about["state"] == *state))
        };
        ask().unwrap_or(false)
    }
}

/// Daytona itself deletes the sandbox in the end, should this machine never come back. Its auto-stop
/// is put off for as long, since it would delete an idle session after 15 minutes.
fn wish(plan: &Plan) -> Value {
    let (limits, rules) = (plan.terms.limits, &plan.request.network.rules);
    let ttl = (limits.max_duration_ms + START_TIMEOUT.as_millis() as u64).div_ceil(60_000) + 1;
    let mut wish = json!({
        "name": plan.name(), "labels": {"pinfold": plan.request.id}, "public": false,
        "ttlMinutes": ttl, "autoStopInterval": ttl, "autoDeleteInterval": 0,
    });
    match &rules[..] {
        [] => wish["networkBlockAll"] = true.into(),
        _ => {
            wish["domainAllowList"] =
                Vec::from_iter(rules.iter().map(|rule| rule.host.to_string())).join(",").into()
        }
    }
    if let ImageRef::Registry(image) = &plan.request.job.image {
        let recipe =
            format!("FROM {image}\nWORKDIR {WORKSPACE}\nENTRYPOINT [\"sleep\", \"infinity\"]\n");
        wish["buildInfo"] = json!({"dockerfileContent": recipe});
        wish["cpu"] = (limits.cpu_millicores / 1000).into();
        wish["memory"] = (limits.memory_mib / 1024).into();
        wish["disk"] = (limits.scratch_disk_mib / 1024).into();
    }
    wish
}

impl Toolbox {
    fn expect_ready(&self, script: &str) -> Result<()> {
        let said = self.run(script, Retry::Always)?;
        match said.trim_end().ends_with("ready") {
            true => Ok(()),
            false => Err(self.0.link.unavailable(&format!("the sandbox cannot be set up: {said}"))),
        }
    }

    fn clone_repo(&self, repo: &Repo) -> Result<()> {
        let (http, mut body) = (&self.0.http, json!({"url": repo.url, "path": WORKSPACE}));
        if let Some(name) = &repo.git_ref {
            let is_commit = name.len() >= 40 && name.chars().all(|c| c.is_ascii_hexdigit());
            body[if is_commit { "commit_id" } else { "branch" }] = name.clone().into();
        }
        let sent = http.send(
            (Method::POST, &http.url_at(&self.1, "/git/clone")?, Retry::IfUnheard),
            &|request| with_json(request, &body).timeout(START_TIMEOUT),
        );
        http.accept(sent?).and_then(|_| self.expect_ready(NOTE_COMMIT)).map_err(|error| {
            Error::new(
                code::CLONE_FAILED,
                format!("cannot clone {}: {error}", repo.url),
                "check the URL and the ref",
            )
        })
    }
}

impl Console for Toolbox {
    /// In base64, since some of its daemons split a command for themselves.
    fn run(&self, script: &str, retry: Retry) -> Result<String> {
        let (http, script) =
            (&self.0.http, BASE64_STANDARD.encode(format!("{{\n{script}\n}} </dev/null")));
        let body =
            json!({"command": format!("sh -c \"echo {script} | base64 -d | sh\""), "timeout": 45});
        let answer: Value = http.json(
            http.call((Method::POST, &http.url_at(&self.1, "/process/execute")?, retry), &body)?,
        )?;
        Ok(answer["result"].as_str().unwrap_or_default().to_owned())
    }

    fn upload(&self, path: &str, bytes: &[u8]) -> Result<()> {
        let http = &self.0.http;
        let url = with_query(http.url_at(&self.1, "/files/upload-v2")?, &[("path", path)]);
        http.upload(Method::POST, &url, bytes)
    }
}
