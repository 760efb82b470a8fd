//! A job or a command on another Pinfold.

use std::io::{BufReader, Read};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine as _};
use pinfold_engine::Execution;
use pinfold_model::{Digest, Result, Stream, TerminalSize, code};
use reqwest::Method;
use serde_json::{Value, json};

use super::{Remote, START_TIMEOUT};
use crate::backend::{DelegatedProcess, InputSource, OutputSink, SIGKILL};
use crate::context::in_doubt;
use crate::http::Retry;
use crate::sse;
use crate::verify::OutputVerifier;

/// Of streams in a row that break before they bring anything.
const MAX_BREAKS: u32 = 5;

pub(super) struct RemoteProcess {
    remote: Remote,
    /// Below `/v1`.
    path: String,
    job: Option<Digest>,
}

impl RemoteProcess {
    pub(super) fn start(
        remote: &Remote,
        path: String,
        job: Option<Digest>,
        input: InputSource,
    ) -> Arc<dyn DelegatedProcess> {
        let followed = Arc::new(Self { remote: remote.clone(), path, job });
        if let Some((input, feeder)) = input.zip(Some(followed.clone())) {
            thread::spawn(move || feeder.feed(input));
        }
        followed
    }

    /// After a failure the input stays open, so that part of it is not taken for the whole.
    fn feed(&self, mut input: Box<dyn Read + Send>) -> Result<()> {
        let (http, mut buffer) = (&self.remote.http, vec![0; 256 << 10]);
        let url = http.url(&format!("/v1/{}/stdin", self.path))?;
        while let Ok(count @ 1..) = input.read(&mut buffer) {
            let mut rest = &buffer[..count];
            while !rest.is_empty() {
                let sent = http.request(Method::POST, &url, Retry::IfUnheard, |request| {
                    request.body(rest.to_vec())
                });
                let Err(error) = http.check_status(sent?) else { break };
                let taken = error
                    .message
                    .split_once(" took ")
                    .and_then(|(_, words)| words.split(' ').next()?.parse().ok());
                let taken: Option<usize> = taken.filter(|_| error.code == code::REQUEST_TIMED_OUT);
                rest = taken.and_then(|taken| rest.get(taken..)).ok_or(error)?;
            }
        }
        self.post("stdin?close=true", &Value::Null)
    }

    fn post(&self, verb: &str, body: &Value) -> Result<()> {
        self.remote.post(&format!("{}/{verb}", self.path), body, Retry::IfUnheard).map(drop)
    }

    /// Gives the outcome's JSON, or `None` if the stream breaks.
    fn read(&self, cursor: &mut u64, verifier: &mut OutputVerifier) -> Result<Option<String>> {
        let Remote { http, context } = &self.remote;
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

impl DelegatedProcess for RemoteProcess {
    fn follow(&self, sink: OutputSink) -> Result<Execution> {
        let (context, mut verifier, mut cursor, mut breaks) =
            (&self.remote.context, OutputVerifier::new(sink), 0, 0);
        while breaks < MAX_BREAKS {
            let before = cursor;
            if let Some(outcome) = self.read(&mut cursor, &mut verifier).map_err(in_doubt)? {
                return verifier.accept(context, &outcome, self.job);
            }
            breaks = if cursor > before { 0 } else { breaks + 1 };
            thread::sleep(Duration::from_millis(100) * breaks);
        }
        Err(context.lost("its stream keeps breaking"))
    }

    /// A second cancel kills.
    fn signal(&self, signal: i32, whole_tree: bool) -> Result<()> {
        match whole_tree {
            true => (0..=u8::from(signal == SIGKILL))
                .try_for_each(|_| self.post("cancel", &Value::Null)),
            false => self.post("signal", &json!({"signal": signal})),
        }
    }

    fn resize(&self, size: TerminalSize) -> Result<()> {
        self.post("resize", &json!(size))
    }

    fn run_time(&self, age: Duration) -> Duration {
        age.saturating_sub(if self.job.is_some() {
            START_TIMEOUT
        } else {
            2 * pinfold_session::GRACE
        })
    }
}
