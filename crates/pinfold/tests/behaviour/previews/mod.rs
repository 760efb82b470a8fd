//! Preview URLs, opened with curl and Chromium.

mod access;
mod browser;
mod proxy;

use std::io::Read;
use std::net::TcpStream;
use std::process::Command;

use serde_json::{Value, json};

use crate::rig::Rig;
use crate::server::client::{Client, Reply};
use crate::server::harness::{Server, ServerRig, text};

const TOKEN_HEADER: &str = "Pinfold-Preview-Token";

/// `ada` may publish, and `bob` may not. `settings` go under `[server]`.
fn configure(rig: Rig, settings: &str) -> ServerRig {
    let agents = "ada.powers = ['host_image', 'bind', 'publish']\nbob.powers = ['host_image']";
    rig.write("home/config.toml", format!("[agents]\n{agents}\n[server]\n{settings}"));
    ServerRig(rig)
}

/// Starts a session in which `app.py` listens on ports 8000 and 8001, and gives the session's path.
fn start_application(client: &Client) -> String {
    let session = client.session();
    let command = json!({"command": ["python3", "-c", include_str!("app.py"), "8000", "8001"]});
    client.ready(&client.start(&session, command));
    session
}

/// A preview, as its owner is given it.
#[derive(Clone)]
struct Preview<'a> {
    rig: &'a Rig,
    /// With no `/` at its end.
    origin: String,
    token: String,
    link: String,
}

impl<'a> Preview<'a> {
    #[track_caller]
    fn of(client: &Client<'a>, session: &str, port: u16) -> Self {
        let shared = client.post(&format!("{session}/previews/{port}"), json!({})).json(200);
        Self::from_json(client.rig, &shared)
    }

    fn from_json(rig: &'a Rig, shared: &Value) -> Self {
        let origin = text(&shared["url"]).trim_end_matches('/').to_owned();
        Self { rig, origin, token: text(&shared["token"]), link: text(&shared["link"]) }
    }

    fn host(&self) -> &str {
        self.origin.split_once("://").unwrap().1
    }

    /// A request with no token. Like a browser, curl takes every name below `localhost` for loopback.
    fn stranger(&self, path: &str) -> Command {
        let mut curl = self.rig.host("curl");
        curl.args(["-sSNg", "--path-as-is", "--noproxy", "*", "--max-time", "60", "-H", "Expect:"]);
        curl.arg(format!("{}{path}", self.origin));
        curl
    }

    fn curl(&self, path: &str) -> Command {
        let mut curl = self.stranger(path);
        curl.args(["-H", &format!("{TOKEN_HEADER}: {}", self.token)]);
        curl
    }

    #[track_caller]
    fn get(&self, path: &str) -> Reply {
        Reply::of(&mut self.curl(path))
    }

    #[track_caller]
    fn get_as_stranger(&self, path: &str) -> Reply {
        Reply::of(&mut self.stranger(path))
    }

    /// A request's line and headers, for [`Server::connect`]. Each of `headers` ends with CRLF.
    fn head(&self, method_and_path: &str, headers: &str) -> String {
        let token = match self.token.as_str() {
            "" => String::new(),
            token => format!("{TOKEN_HEADER}: {token}\r\n"),
        };
        format!("{method_and_path} HTTP/1.1\r\nHost: {}\r\n{token}{headers}\r\n", self.host())
    }

    fn without_token(&self) -> Self {
        Self { token: String::new(), ..self.clone() }
    }

    /// Opens a WebSocket on which the application echoes bytes.
    #[track_caller]
    fn socket(&self, server: &Server) -> TcpStream {
        let upgrade = "Connection: Upgrade\r\nUpgrade: websocket\r\n";
        let mut stream = server.connect(&self.head("GET /socket", upgrade));
        let head = read_through(&mut stream, "\r\n\r\n");
        assert!(head.starts_with("HTTP/1.1 101"), "{head}");
        stream
    }
}

/// Reads as far as the end of `marker`, and no further.
#[track_caller]
fn read_through(stream: &mut TcpStream, marker: &str) -> String {
    let mut received = String::new();
    while !received.ends_with(marker) {
        let mut byte = [0];
        stream.read_exact(&mut byte).unwrap_or_else(|error| panic!("{error} after {received:?}"));
        received.push(byte[0].into());
    }
    received
}
