//! A runner that takes a command by POST, and is then polled for its result.

use std::sync::{Arc, OnceLock};
use std::thread;
use std::time::{Duration, Instant};

use base64::prelude::{BASE64_STANDARD, Engine as _};
use pinfold_engine::{Execution, Request};
use pinfold_model::{Capabilities, Guard, Outcome, Result, Stream, Unattested};
use reqwest::Method;
use serde::Deserialize;
use serde_json::{Value, json};
use url::Url;

use crate::backend::{Backend, Offer, Process, Sandbox, Sink, Source, exited};
use crate::drive::GRACE;
use crate::http::{Http, Retry, with_json, with_query};
use crate::link::{Link, brief, in_doubt};
use crate::plan::Plan;
use crate::remote::endpoint;
use crate::terms::Terms;

#[derive(Clone)]
pub(crate) struct Ci {
    link: Link,
    http: Arc<Http>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Reply {
    /// Text or a number.
    job_id: Option<Value>,
    #[serde(default)]
    done: Value,
    exit_code: Option<i32>,
    stdout: Option<String>,
    stderr: Option<String>,
    /// These two are Pinfold's own additions.
    stdout_base64: Option<String>,
    #[serde(default)]
    cancellable: bool,
}

struct Delegated {
    ci: Ci,
    body: Value,
    id: String,
    limit: Duration,
    /// The runner's name for the job, if it gives one.
    job_id: OnceLock<String>,
    /// Where a DELETE cancels it, if it does anywhere.
    cancel_at: OnceLock<Option<Url>>,
}

impl Ci {
    pub(crate) fn new(link: &Link) -> Self {
        Self { link: link.clone(), http: Http::new(link, None, false).into() }
    }
}

impl Backend for Ci {
    fn link(&self) -> &Link {
        &self.link
    }

    fn offer(&self) -> Offer {
        Offer {
            capabilities: Capabilities::default(),
            // Its protocol does not show when a job starts.
            unseen_start_ms: None,
            ..Offer::new("A CI runner", 10_000)
        }
    }

    fn weigh(&self, request: &Request, terms: &mut Terms) -> Result<()> {
        self.http.check_set_up()?;
        terms.refuse_unseen(request)?;
        terms.refuse_extras(request)?;
        terms.refuse_other_images(request)?;
        terms.refuse(&[(request.job.working_dir.is_some(), "choose a working folder")])?;
        terms.lack(&Guard::ALL, "its protocol carries only a command and its variables");
        Ok(())
    }

    /// The protocol has no call that runs nothing, so any answer will do that takes the key.
    fn probe(&self, _: &mut Terms) -> Result<()> {
        let answer =
            self.http.send((Method::HEAD, &self.http.url("")?, Retry::Never), &|own| own)?;
        if answer.status() == 401 { self.http.accept(answer).map(drop) } else { Ok(()) }
    }

    fn submit(&self, plan: &Plan, input: Source) -> Result<(Sandbox, Arc<dyn Process>)> {
        plan.terms.refuse(&[(input.is_some(), "give a job input")])?;
        plan.vet(&[], &Default::default())?;
        let (Request { id, job, .. }, mut sandbox) = (plan.request, plan.sandbox("", None));
        sandbox.provenance.handle = Some(endpoint(&self.http.url("")?));
        // `readonly` is the profile that asks for no network.
        let profile = if job.egress_rules().is_empty() { "readonly" } else { "default" };
        let (command, args) = sandbox.command.split_at(1);
        let body = json!({"command": command[0], "args": args, "env": job.env, "sandboxProfileId": profile});
        (plan.notify)(pinfold_engine::Notice::Starting);
        let limit = Duration::from_millis(plan.terms.limits.max_duration_ms);
        let process = Delegated {
            ci: self.clone(),
            body,
            id: (*id).to_owned(),
            limit,
            job_id: OnceLock::new(),
            cancel_at: OnceLock::new(),
        };
        Ok((sandbox, Arc::new(process)))
    }

    fn delete(&self, _: &str) -> Result<Option<Outcome>> {
        Ok(None)
    }
}

impl Delegated {
    /// The POST is never repeated once it may have been heard: a runner need not know the header.
    fn exchange(&self) -> Result<Reply> {
        let (http, url, start) = (&self.ci.http, self.ci.http.url("")?, Instant::now());
        let sent = http.send((Method::POST, &url, Retry::IfUnheard), &|request| {
            with_json(request, &self.body)
                .header("idempotency-key", &self.id)
                // A Pinfold stops the job then, even if this process has died.
                .header("pinfold-timeout-ms", (self.limit + GRACE).as_millis().to_string())
                .timeout(self.limit + GRACE)
        });
        let answer = sent.map_err(in_doubt)?;
        let is_refused = answer.status().is_client_error();
        let answer = http
            .accept(answer)
            .map_err(|error| if is_refused { error } else { in_doubt(error) })?;
        http.json(answer).and_then(|reply| self.poll(reply, &url, start)).map_err(in_doubt)
    }

    fn poll(&self, mut reply: Reply, url: &Url, start: Instant) -> Result<Reply> {
        let (http, mut pause) = (&self.ci.http, Duration::from_millis(50));
        while let Some(id) = &reply.job_id {
            let id = id.as_str().map_or_else(|| id.to_string(), String::from);
            let (at, is_done) = (with_query(url.clone(), &[("jobId", &id)]), reply.done == true);
            if !is_done {
                self.cancel_at.get_or_init(|| reply.cancellable.then(|| at.clone()));
            }
            self.job_id.get_or_init(|| brief(&id));
            if is_done {
                break;
            }
            if start.elapsed() > self.limit + 3 * GRACE {
                return Err(self.ci.link.unavailable("no result came in time"));
            }
            thread::sleep(pause);
            pause = (pause * 2).min(Duration::from_secs(1));
            reply = http.get(&at, Retry::Always)?;
        }
        Ok(reply)
    }
}

impl Process for Delegated {
    fn follow(&self, sink: Sink) -> Result<Execution> {
        let (reply, link) = (self.exchange()?, &self.ci.link);
        let mut ran =
            exited(reply.exit_code.ok_or_else(|| link.lost("its last reply has no exitCode"))?);
        let url = self.ci.http.url("")?;
        ran.provenance.handle = self.job_id.get().map(|id| format!("{}#{id}", endpoint(&url)));
        let exact = reply.stdout_base64.map(|text| BASE64_STANDARD.decode(text)).transpose();
        let exact = exact.map_err(|_| link.lost("its stdoutBase64 is not base64"))?;
        // U+FFFD may stand for any bytes that were not text.
        if exact.is_none()
            && reply.stdout.as_ref().is_none_or(|text| text.contains(char::REPLACEMENT_CHARACTER))
        {
            ran.provenance.unattested.push(Unattested::Stdout);
        }
        sink(Stream::Stdout, &exact.or(reply.stdout.map(String::into_bytes)).unwrap_or_default());
        sink(Stream::Stderr, reply.stderr.unwrap_or_default().as_bytes());
        Ok(ran)
    }

    fn signal(&self, _: i32, _: bool) -> Result<()> {
        // The first reply says whether it can be, and a Pinfold holds that back for a second.
        for _ in (0..200).take_while(|_| self.job_id.get().is_none()) {
            thread::sleep(Duration::from_millis(20));
        }
        match self.cancel_at.get() {
            Some(Some(url)) => self.ci.http.delete(url),
            // The first reply was the last, so nothing is left to stop.
            None if self.job_id.get().is_some() => Ok(()),
            _ => Err(self.ci.link.unsupported("stop a job")),
        }
    }
}
