//! Cloudflare's sandbox bridge: a Worker that the operator has deployed.
//!
//! A container sleeps after 10 minutes with no request, and loses its files. The bridge then gives the
//! same id a new container and does not say so: even `/running` starts one. So Pinfold keeps the
//! container in use, and leaves a marker in it that every script looks for first.

use std::io::BufReader;
use std::sync::Arc;

use base64::prelude::{BASE64_STANDARD, Engine as _};
use pinfold_engine::Request;
use pinfold_model::{Error, Exec, Guard, Limits, Outcome, Prices, Result, code};
use reqwest::Method;
use serde_json::{Value, json};

use crate::backend::{Backend, Offer, Process, Sandbox, Source};
use crate::http::{Http, Retry};
use crate::link::Link;
use crate::plan::Plan;
use crate::shell::{Console, Spooled};
use crate::sse;
use crate::terms::Terms;

const MAX_TEXT_BYTES: usize = 16 << 20;
const MARKER: &str = "/tmp/.pinfold-container";
/// A second marker, so that a command which empties `/tmp` does not end its session.
const SPARE_MARKER: &str = "/dev/shm/.pinfold-container";
/// What a script prints in place of running, if both markers are gone.
const REPLACED: &str = "pinfold-container-replaced";

#[derive(Clone)]
pub(crate) struct Cloudflare {
    link: Link,
    http: Arc<Http>,
}

struct Bridge(Cloudflare, String);

impl Cloudflare {
    pub(crate) fn new(link: &Link) -> Self {
        // A bridge with no key set takes anyone's requests.
        Self { link: link.clone(), http: Http::new(link, None, true).into() }
    }
}

impl Backend for Cloudflare {
    fn link(&self) -> &Link {
        &self.link
    }

    fn offer(&self) -> Offer {
        let offer = Offer::new("Cloudflare Sandbox", 3000);
        let prices = Prices { per_start: 1000, cpu_per_core_sec: 100, ..Prices::default() };
        let most = Limits {
            cpu_millicores: 4000,
            memory_mib: 12 << 10,
            scratch_disk_mib: 20 << 10,
            ..offer.most
        };
        Offer { prices, most, ..offer }
    }

    fn weigh(&self, request: &Request, terms: &mut Terms) -> Result<()> {
        self.http.check_set_up()?;
        terms.refuse_unseen(request)?;
        terms.refuse_extras(request)?;
        terms.refuse_other_images(request)?;
        terms.lack(
            &[Guard::Cpu, Guard::Memory, Guard::Disk],
            "a sandbox's size is fixed when the bridge is deployed",
        );
        terms.lack(&[Guard::Network], "the bridge has no rules for a sandbox's traffic");
        terms.lack(
            &[Guard::Pids, Guard::Filesystem, Guard::Syscalls],
            "commands run unconfined in a virtual machine",
        );
        Ok(())
    }

    /// Unlike `/health`, this needs the key.
    fn probe(&self, _: &mut Terms) -> Result<()> {
        self.http.get::<Value>(&self.http.url("/v1/openapi.json")?, Retry::Never).map(drop)
    }

    /// The bridge only makes up an id here, and starts the container at its first use.
    fn create(&self, plan: &Plan) -> Result<Sandbox> {
        plan.vet(&[], &Default::default())?;
        let made = self
            .http
            .call((Method::POST, &self.http.url("/v1/sandbox")?, Retry::Always), &Value::Null)?;
        let id = self.http.id(&self.http.json::<Value>(made)?["id"])?;
        plan.note(&id)?;
        Bridge(self.clone(), id.clone()).set_up()?;
        Ok(Sandbox { variables: plan.variables(), ..plan.sandbox(&id, None) })
    }

    fn start(&self, sandbox: &Sandbox, exec: &Exec, input: Source) -> Result<Arc<dyn Process>> {
        Spooled::start(
            &self.link,
            Box::new(Bridge(self.clone(), sandbox.handle.clone())),
            sandbox,
            exec,
            input,
        )
    }

    fn delete(&self, handle: &str) -> Result<Option<Outcome>> {
        self.http.delete(&self.http.url(&format!("/v1/sandbox/{handle}"))?).map(|()| None)
    }

    /// Asking also counts as use, which keeps the container awake.
    fn has_died(&self, sandbox: &Sandbox) -> bool {
        let asked = Bridge(self.clone(), sandbox.handle.clone()).run("true", Retry::Always);
        asked.is_err_and(|error| error.code == code::SANDBOX_FAILED)
    }
}

impl Bridge {
    /// Commands can do without `/job`, if the image does not let it be made.
    fn set_up(&self) -> Result<()> {
        let said = self.exec(
            &format!(
                "{{ mkdir -p /job; touch {SPARE_MARKER}; }} 2>/dev/null; : >{MARKER} && echo ready"
            ),
            Retry::Always,
        )?;
        match said.trim_end().ends_with("ready") {
            true => Ok(()),
            false => Err(self.0.link.unavailable(&format!("the sandbox cannot be set up: {said}"))),
        }
    }

    /// Its events are in base64, but of output that the bridge has already read as text.
    fn exec(&self, script: &str, retry: Retry) -> Result<String> {
        let Self(Cloudflare { link, http }, id) = self;
        let body = json!({"argv": ["sh", "-c", script], "timeout_ms": 45_000});
        let answer =
            http.call((Method::POST, &http.url(&format!("/v1/sandbox/{id}/exec"))?, retry), &body)?;
        let (mut events, mut text) = (BufReader::new(answer), Vec::new());
        while text.len() < MAX_TEXT_BYTES {
            let event =
                sse::next(&mut events).map_err(|_| link.unavailable("its answer broke off"))?;
            match &*event.name {
                "stdout" | "stderr" => text.extend(
                    BASE64_STANDARD
                        .decode(&event.data)
                        .map_err(|_| link.unavailable("its output is not base64"))?,
                ),
                "exit" => return Ok(String::from_utf8_lossy(&text).into_owned()),
                "error" => return Err(link.unavailable(&event.data)),
                _ => {}
            }
        }
        Err(link.unavailable("its answer is too long"))
    }
}

impl Console for Bridge {
    fn run(&self, script: &str, retry: Retry) -> Result<String> {
        let checked = format!(
            "[ -e {MARKER} ] || [ -e {SPARE_MARKER} ] || {{ echo {REPLACED}; exit; }}\n{script}"
        );
        let said = self.exec(&checked, retry)?;
        if said.lines().any(|line| line == REPLACED) {
            let message = format!(
                "{}: the container was replaced, and its files and processes are lost",
                self.0.link.id
            );
            return Err(Error::new(code::SANDBOX_FAILED, message, "start another sandbox"));
        }
        Ok(said)
    }

    fn upload(&self, path: &str, bytes: &[u8]) -> Result<()> {
        let Self(Cloudflare { http, .. }, id) = self;
        http.upload(Method::PUT, &http.url(&format!("/v1/sandbox/{id}/file{path}"))?, bytes)
    }
}
