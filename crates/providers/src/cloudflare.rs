//! The `cloudflare` provider. It talks to Cloudflare's sandbox bridge, a Worker that the operator has deployed.
//!
//! A container sleeps after 10 minutes with no request, and loses its files. The bridge then gives the
//! same id a new container and does not say so: even `/running` starts one. So Pinfold keeps the
//! container in use, and leaves a marker in it that every script looks for first.

use std::io::{self, BufRead, BufReader};
use std::sync::Arc;

use base64::prelude::{BASE64_STANDARD, Engine as _};
use pinfold_engine::ProviderRequest;
use pinfold_model::{Error, Exec, Guard, Limits, Outcome, Prices, Result, code};
use reqwest::Method;
use serde_json::{Value, json};

use crate::backend::{Backend, DelegatedProcess, DelegatedSandbox, InputSource, Offer};
use crate::context::ProviderContext;
use crate::enforcement::Enforcement;
use crate::http::{Retry, ServiceClient};
use crate::plan::DelegationPlan;
use crate::shell::{Console, SpooledProcess};
use crate::sse;

const MAX_OUTPUT_BYTES: usize = 16 << 20;
const MARKER: &str = "/tmp/.pinfold-container";
/// A second marker, so that a command which empties `/tmp` does not end its session.
const SPARE_MARKER: &str = "/dev/shm/.pinfold-container";
/// What a script prints in place of running, if both markers are gone.
const REPLACED: &str = "pinfold-container-replaced";

#[derive(Clone)]
pub(crate) struct Cloudflare {
    context: ProviderContext,
    http: Arc<ServiceClient>,
}

/// One container behind the bridge.
struct BridgeContainer {
    cloudflare: Cloudflare,
    id: String,
}

#[derive(Debug, thiserror::Error)]
enum BridgeError {
    #[error("its answer broke off")]
    Truncated(#[from] io::Error),
    #[error("its output is not base64")]
    NotBase64(#[from] base64::DecodeError),
    #[error("its answer is too long")]
    TooLong,
    #[error("{0}")]
    Reported(String),
}

impl Cloudflare {
    pub(crate) fn new(context: &ProviderContext) -> Self {
        // The key is required, since a bridge that has none takes anyone's requests.
        Self { context: context.clone(), http: ServiceClient::new(context, None, true).into() }
    }

    fn container(&self, id: &str) -> BridgeContainer {
        BridgeContainer { cloudflare: self.clone(), id: id.to_owned() }
    }
}

impl Backend for Cloudflare {
    fn context(&self) -> &ProviderContext {
        &self.context
    }

    fn offer(&self) -> Offer {
        let offer = Offer::new("Cloudflare Sandbox", 3000);
        let prices = Prices { per_start: 1000, cpu_per_core_sec: 100, ..Prices::default() };
        let max_limits = Limits {
            cpu_millicores: 4000,
            memory_mib: 12 << 10,
            scratch_disk_mib: 20 << 10,
            ..offer.max_limits
        };
        Offer { prices, max_limits, ..offer }
    }

    fn check(&self, request: &ProviderRequest, enforcement: &mut Enforcement) -> Result<()> {
        self.http.check_set_up()?;
        enforcement.refuse_local_features(request)?;
        enforcement.refuse_pinfold_only_features(request)?;
        enforcement.refuse_other_images(request)?;
        enforcement.mark_unenforced(
            &[Guard::Cpu, Guard::Memory, Guard::Disk],
            "a sandbox's size is fixed when the bridge is deployed",
        );
        enforcement
            .mark_unenforced(&[Guard::Network], "the bridge has no rules for a sandbox's traffic");
        enforcement.mark_unenforced(
            &[Guard::Pids, Guard::Filesystem, Guard::Syscalls],
            "commands run unconfined in a virtual machine",
        );
        Ok(())
    }

    /// Fetches the API's description, since that needs the key and `/health` does not.
    fn probe(&self, _: &mut Enforcement) -> Result<()> {
        self.http.get::<Value>(&self.http.url("/v1/openapi.json")?, Retry::Never).map(drop)
    }

    #[tracing::instrument(name = "create_cloudflare_sandbox", level = "debug", skip_all)]
    fn create(&self, plan: &DelegationPlan) -> Result<DelegatedSandbox> {
        plan.check_image(&[], &Default::default())?;
        // This request only allots an id, so it can be repeated. The container starts at its first use.
        let url = self.http.url("/v1/sandbox")?;
        let response = self.http.send_json(Method::POST, &url, Retry::Always, &Value::Null)?;
        let id = self.http.id(&self.http.json::<Value>(response)?["id"])?;
        plan.register_for_cleanup(&id)?;
        self.container(&id).set_up()?;
        Ok(DelegatedSandbox { variables: plan.variables(), ..plan.sandbox(&id, None) })
    }

    fn start(
        &self,
        sandbox: &DelegatedSandbox,
        exec: &Exec,
        input: InputSource,
    ) -> Result<Arc<dyn DelegatedProcess>> {
        let container = Box::new(self.container(&sandbox.handle));
        SpooledProcess::start(&self.context, container, sandbox, exec, input)
    }

    fn delete(&self, handle: &str) -> Result<Option<Outcome>> {
        self.http.delete(&self.http.url(&format!("/v1/sandbox/{handle}"))?)?;
        Ok(None)
    }

    /// The check runs a command, so it also keeps the container awake.
    fn has_died(&self, sandbox: &DelegatedSandbox) -> bool {
        let result = self.container(&sandbox.handle).run("true", Retry::Always);
        result.is_err_and(|error| error.code == code::SANDBOX_FAILED)
    }
}

impl BridgeContainer {
    /// Creates the markers, and `/job` if the image allows that. Commands can do without `/job`.
    fn set_up(&self) -> Result<()> {
        let script = format!(
            "{{ mkdir -p /job; touch {SPARE_MARKER}; }} 2>/dev/null; : >{MARKER} && echo ready"
        );
        let output = self.exec(&script, Retry::Always)?;
        if !output.trim_end().ends_with("ready") {
            let cause = format!("the sandbox cannot be set up: {output}");
            return Err(self.cloudflare.context.unavailable(&cause));
        }
        Ok(())
    }

    /// Runs a script without looking for the markers, and returns what it wrote to both streams.
    fn exec(&self, script: &str, retry: Retry) -> Result<String> {
        let Cloudflare { context, http } = &self.cloudflare;
        let url = http.url(&format!("/v1/sandbox/{}/exec", self.id))?;
        let body = json!({"argv": ["sh", "-c", script], "timeout_ms": 45_000});
        let response = http.send_json(Method::POST, &url, retry, &body)?;
        read_output(&mut BufReader::new(response)).map_err(|error| context.unavailable_from(error))
    }
}

/// Collects a command's output events. Although they are base64, the bridge has already decoded the
/// output as text, so binary output does not survive.
fn read_output(events: &mut dyn BufRead) -> Result<String, BridgeError> {
    let mut output = Vec::new();
    while output.len() < MAX_OUTPUT_BYTES {
        let event = sse::next(events)?;
        match event.name.as_str() {
            "stdout" | "stderr" => output.extend(BASE64_STANDARD.decode(&event.data)?),
            "exit" => return Ok(String::from_utf8_lossy(&output).into_owned()),
            "error" => return Err(BridgeError::Reported(event.data)),
            _ => {}
        }
    }
    Err(BridgeError::TooLong)
}

impl Console for BridgeContainer {
    fn run(&self, script: &str, retry: Retry) -> Result<String> {
        // guard: cloudflare-notices-a-replaced-container
        let has_marker = format!("[ -e {MARKER} ] || [ -e {SPARE_MARKER} ]");
        let checked_script = format!("{has_marker} || {{ echo {REPLACED}; exit; }}\n{script}");
        let output = self.exec(&checked_script, retry)?;
        if output.lines().any(|line| line == REPLACED) {
            let id = &self.cloudflare.context.id;
            let message =
                format!("{id}: the container was replaced, and its files and processes are lost");
            return Err(Error::new(code::SANDBOX_FAILED, message, "start another sandbox"));
        }
        Ok(output)
    }

    fn upload(&self, path: &str, bytes: &[u8]) -> Result<()> {
        let http = &self.cloudflare.http;
        let url = http.url(&format!("/v1/sandbox/{}/file{path}", self.id))?;
        http.upload(Method::PUT, &url, bytes)
    }
}
