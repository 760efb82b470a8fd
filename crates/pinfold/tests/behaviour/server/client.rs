//! An HTTP client for the tests. It runs curl with one agent's key.

use std::io::{BufRead, BufReader, Lines, Read};
use std::net::TcpStream;
use std::process::{Child, ChildStdout, Command, Stdio};

use base64::prelude::{BASE64_STANDARD, Engine as _};
use pinfold::Outcome;
use serde_json::{Value, json};

use super::harness::text;
use crate::rig::{Rig, with_input};

pub(crate) struct Client<'a> {
    pub(crate) rig: &'a Rig,
    pub(crate) url: String,
    pub(crate) key: String,
}

#[derive(Debug)]
pub(crate) struct Reply {
    pub(crate) status: u16,
    head: String,
    pub(crate) body: Vec<u8>,
}

/// A request in flight. Dropping it kills curl, which the server sees as a client that leaves.
pub(crate) struct PendingRequest {
    curl: Child,
    lines: Lines<BufReader<ChildStdout>>,
}

/// A server-sent event.
#[derive(Debug, Default)]
pub(crate) struct Event {
    pub(crate) name: String,
    pub(crate) id: Option<u64>,
    pub(crate) data: Value,
}

/// A request that runs one line of shell.
pub(crate) fn sh(line: &str) -> Value {
    json!({"command": ["sh", "-c", line]})
}

/// Adds the fields of `more` to `request`.
pub(crate) fn with(mut request: Value, mut more: Value) -> Value {
    request.as_object_mut().unwrap().append(more.as_object_mut().unwrap());
    request
}

impl Client<'_> {
    pub(crate) fn curl(&self, method: &str, path: &str) -> Command {
        let mut curl = self.rig.host("curl");
        curl.args(["-sSNg", "--noproxy", "*", "--max-time", "60", "-H", "Expect:", "-X", method]);
        curl.args(["-H", &format!("Authorization: Bearer {}", self.key)]);
        curl.arg(format!("{}{path}", self.url));
        curl
    }

    /// A request's line and headers, for [`Server::connect`](super::harness::Server::connect).
    pub(crate) fn head(&self, method: &str, path: &str, header: &str) -> String {
        let key = &self.key;
        format!(
            "{method} {path} HTTP/1.1\r\nHost: test\r\nAuthorization: Bearer {key}\r\n{header}\r\n\r\n"
        )
    }

    #[track_caller]
    pub(crate) fn send(&self, method: &str, path: &str, body: impl AsRef<[u8]>) -> Reply {
        let output =
            with_input(self.curl(method, path).args(["-i", "--data-binary", "@-"]), body.as_ref());
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        Reply::parse(&output.stdout)
    }

    #[track_caller]
    pub(crate) fn get(&self, path: &str) -> Reply {
        Reply::of(&mut self.curl("GET", path))
    }

    #[track_caller]
    pub(crate) fn post(&self, path: &str, body: Value) -> Reply {
        self.send("POST", path, body.to_string())
    }

    /// Runs a job to its end.
    #[track_caller]
    pub(crate) fn run(&self, job: Value) -> Outcome {
        self.post("/v1/jobs?wait=true", job).outcome()
    }

    /// Submits a job, and gives its path.
    #[track_caller]
    pub(crate) fn submit(&self, job: Value) -> String {
        format!("/v1/jobs/{}", text(&self.post("/v1/jobs", job).json(202)["id"]))
    }

    /// Starts a session, and gives its path.
    #[track_caller]
    pub(crate) fn session(&self) -> String {
        format!("/v1/sessions/{}", text(&self.post("/v1/sessions", json!({})).json(201)["id"]))
    }

    /// Runs a shell line in a session to its end.
    #[track_caller]
    pub(crate) fn exec(&self, session: &str, line: &str) -> Outcome {
        self.post(&format!("{session}/commands?wait=true"), sh(line)).outcome()
    }

    /// Starts a command, and gives its path.
    #[track_caller]
    pub(crate) fn start(&self, session: &str, exec: Value) -> String {
        let commands = format!("{session}/commands");
        format!("{commands}/{}", text(&self.post(&commands, exec).json(202)["id"]))
    }

    /// Waits for a command.
    #[track_caller]
    pub(crate) fn wait(&self, command: &str) -> Outcome {
        let state = self.get(&format!("{command}?wait=true")).json(200);
        serde_json::from_value(state["outcome"].clone()).unwrap()
    }

    pub(crate) fn events(&self, path: &str) -> PendingRequest {
        PendingRequest::of(&mut self.curl("GET", path))
    }

    /// Follows a job or command that starts by printing `ready`.
    #[track_caller]
    pub(crate) fn ready(&self, path: &str) -> PendingRequest {
        let mut events = self.events(&format!("{path}/output"));
        assert_eq!(events.next().unwrap().data["text"], "ready\n");
        events
    }
}

impl Reply {
    #[track_caller]
    pub(crate) fn of(curl: &mut Command) -> Self {
        let output = curl.arg("-i").output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        Self::parse(&output.stdout)
    }

    /// Reads until the server closes the connection.
    pub(crate) fn read(mut stream: TcpStream) -> Self {
        let mut bytes = Vec::new();
        stream.read_to_end(&mut bytes).unwrap();
        Self::parse(&bytes)
    }

    fn parse(bytes: &[u8]) -> Self {
        let end = bytes.windows(4).position(|four| four == b"\r\n\r\n").expect("a response");
        let head = String::from_utf8(bytes[..end].into()).unwrap();
        Self { status: head[9..12].parse().unwrap(), head, body: bytes[end + 4..].into() }
    }

    pub(crate) fn header(&self, name: &str) -> Option<&str> {
        self.head.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(": "))
    }

    #[track_caller]
    pub(crate) fn text(&self, status: u16) -> String {
        let text = String::from_utf8_lossy(&self.body).into_owned();
        assert_eq!(self.status, status, "{text}");
        text
    }

    #[track_caller]
    pub(crate) fn json(&self, status: u16) -> Value {
        let text = self.text(status);
        assert_eq!(self.header("content-type"), Some("application/json"));
        serde_json::from_str(&text).unwrap()
    }

    /// Parses the body as an outcome, and checks its signature.
    #[track_caller]
    pub(crate) fn outcome(&self) -> Outcome {
        signed(self.json(200))
    }

    /// Asserts that this is an error with that status and code, and gives its message and hint.
    #[track_caller]
    pub(crate) fn error(&self, status: u16, code: &str) -> String {
        let error = self.json(status);
        assert_eq!(error["code"], code, "{error}");
        assert_eq!(self.header("retry-after").is_some(), status == 429 || status == 503);
        let words = [text(&error["message"]), text(&error["hint"])];
        assert!(words.iter().all(|words| !words.is_empty()));
        words.join("\n")
    }
}

#[track_caller]
pub(crate) fn signed(outcome: Value) -> Outcome {
    pinfold::verify(&outcome.to_string()).unwrap();
    serde_json::from_value(outcome).unwrap()
}

impl PendingRequest {
    pub(crate) fn of(curl: &mut Command) -> Self {
        let mut curl = curl.stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
        Self { lines: BufReader::new(curl.stdout.take().unwrap()).lines(), curl }
    }

    /// Reads the stream to its `end` event, and gives the bytes of stdout and the outcome.
    #[track_caller]
    pub(crate) fn finish(mut self) -> (Vec<u8>, Outcome) {
        let mut events: Vec<_> = self.by_ref().collect();
        let last = events.pop().unwrap();
        assert!(last.name == "end" && self.curl.wait().unwrap().success(), "{last:?}");
        let stdout = events.iter().filter(|event| event.name == "stdout");
        (stdout.flat_map(Event::bytes).collect(), signed(last.data))
    }

    /// Asserts that curl itself reports a failure, with no outcome seen. Gives the other events.
    #[track_caller]
    pub(crate) fn cut(mut self) -> Vec<Event> {
        let events: Vec<_> = self.by_ref().collect();
        assert!(events.iter().all(|event| event.name != "end"), "{events:?}");
        assert!(matches!(self.curl.wait().unwrap().code(), Some(18 | 56)));
        events
    }

    pub(crate) fn body(mut self) -> Value {
        serde_json::from_str(&self.lines.next().unwrap().unwrap()).unwrap()
    }
}

impl Iterator for PendingRequest {
    type Item = Event;

    fn next(&mut self) -> Option<Event> {
        let mut event = Event::default();
        loop {
            let line = self.lines.next()?.unwrap();
            match line.split_once(": ") {
                Some(("event", name)) => event.name = name.to_owned(),
                Some(("id", id)) => event.id = id.parse().ok(),
                Some(("data", data)) => event.data = serde_json::from_str(data).ok()?,
                None if !event.name.is_empty() => return Some(event),
                _ => {}
            }
        }
    }
}

impl Drop for PendingRequest {
    fn drop(&mut self) {
        let _ = self.curl.kill();
        let _ = self.curl.wait();
    }
}

impl Event {
    pub(crate) fn bytes(&self) -> Vec<u8> {
        match self.data["text"].as_str() {
            Some(text) => text.into(),
            None => BASE64_STANDARD.decode(text(&self.data["base64"])).unwrap(),
        }
    }
}
