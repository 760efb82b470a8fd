//! A job at another Pinfold, whose output comes as server-sent events.

use std::io::BufReader;
use std::thread;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine as _};
use pinfold_engine::Execution;
use pinfold_model::{Digest, Result, Stream};
use reqwest::Method;
use serde_json::Value;

use super::{Remote, START_TIMEOUT};
use crate::backend::{DelegatedProcess, OutputSink, SIGKILL};
use crate::context::in_doubt;
use crate::http::Retry;
use crate::sse;
use crate::verify::OutputVerifier;

/// How many streams in a row may break before they bring anything.
const MAX_BREAKS: u32 = 5;

pub(super) struct RemoteJob {
    pub(super) remote: Remote,
    /// Below `/v1`.
    pub(super) path: String,
    /// Of the job as it was sent, which its outcome must be bound to.
    pub(super) digest: Digest,
}

impl RemoteJob {
    /// Gives the outcome's JSON, or `None` if the stream breaks.
    fn read(&self, cursor: &mut u64, verifier: &mut OutputVerifier) -> Result<Option<String>> {
        let Remote { http, context, .. } = &self.remote;
        let url = http.url(&format!("/v1/{}/output?cursor={cursor}", self.path))?;
        // The output comes as events, so the outcome need not repeat it.
        let sent = http.request(Method::GET, &url, Retry::Always, |request| {
            request.header("prefer", "return=minimal")
        });
        let mut events = BufReader::new(http.check_status(sent?)?);
        while let Ok(event) = sse::next(&mut events) {
            match &*event.name {
                "end" => return Ok(Some(event.data)),
                "gap" => verifier.has_gap = true,
                "stdout" | "stderr" => {
                    let data: Value = serde_json::from_str(&event.data).unwrap_or_default();
                    let bytes = data["text"].as_str().map(Vec::from);
                    let bytes =
                        bytes.or_else(|| BASE64_STANDARD.decode(data["base64"].as_str()?).ok());
                    let stream =
                        if event.name == "stdout" { Stream::Stdout } else { Stream::Stderr };
                    verifier.pass(
                        stream,
                        &bytes.ok_or_else(|| context.unavailable("its output cannot be read"))?,
                    );
                }
                _ => {}
            }
            *cursor = event.id.and_then(|id| id.parse().ok()).unwrap_or(*cursor);
        }
        Ok(None)
    }
}

impl DelegatedProcess for RemoteJob {
    fn follow(&self, sink: OutputSink) -> Result<Execution> {
        let context = &self.remote.context;
        let mut verifier = OutputVerifier::new(sink);
        let mut cursor = 0;
        let mut breaks = 0;
        while breaks < MAX_BREAKS {
            let before = cursor;
            if let Some(outcome) = self.read(&mut cursor, &mut verifier).map_err(in_doubt)? {
                return verifier.accept(context, &outcome, Some(self.digest));
            }
            breaks = if cursor > before { 0 } else { breaks + 1 };
            thread::sleep(Duration::from_millis(100) * breaks);
        }
        Err(context.lost("its stream keeps breaking"))
    }

    /// A job can only be cancelled, and a second cancel kills it.
    fn signal(&self, signal: i32, _whole_tree: bool) -> Result<()> {
        let url = self.remote.http.url(&format!("/v1/{}/cancel", self.path))?;
        let cancels = if signal == SIGKILL { 2 } else { 1 };
        for _ in 0..cancels {
            self.remote.http.send_json(Method::POST, &url, Retry::IfUnheard, &Value::Null)?;
        }
        Ok(())
    }

    /// The other side enforces the time limit, which starts only after any pull there.
    fn run_time(&self, age: Duration) -> Duration {
        age.saturating_sub(START_TIMEOUT)
    }
}
