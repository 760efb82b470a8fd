//! A state folder with a server on it.

use std::fs::File;
use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;
use std::ops::Deref;
use std::process::{Child, ChildStderr, Command, Stdio};
use std::time::Duration;
use std::{env, fs};

use pinfold::Pinfold;
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use super::client::Client;
use crate::rig::{Ran, Rig, eventually};

pub(crate) const HERE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/behaviour/server");
pub(crate) const REPOSITORY: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../..");

/// Dropping it removes its sessions.
pub(crate) struct Site(pub(crate) Rig);

/// Dropping it is `kill -9`.
pub(crate) struct Server<'a> {
    site: &'a Site,
    child: Child,
    pub(crate) url: String,
    pub(crate) address: String,
}

impl Site {
    /// `ada` and `bob` may use the `host` image. `settings` go under `[server]`.
    pub(crate) fn new(settings: &str) -> Self {
        let site = Self(Rig::new());
        let agents = "[agents]\nada.powers = ['host_image']\nbob.powers = ['host_image']";
        site.write("home/config.toml", format!("{agents}\n[server]\n{settings}"));
        site
    }

    pub(crate) fn key(&self, agent: &str) -> String {
        self.pinfold(&format!("key create {agent}")).ok().trim_end().to_owned()
    }

    pub(crate) fn serve(&self) -> Server<'_> {
        self.serve_by(&mut self.pinfold("serve --listen 127.0.0.1:0"))
    }

    pub(crate) fn serve_by(&self, command: &mut Command) -> Server<'_> {
        let child = command.stderr(File::create(self.path("server.log")).unwrap()).spawn().unwrap();
        let mut server = Server { site: self, child, url: String::new(), address: String::new() };
        eventually("the server listens", || {
            assert_eq!(server.child.try_wait().unwrap(), None, "{}", self.read("server.log"));
            !self.logged("listening").is_empty()
        });
        let line = &self.logged("listening")[0];
        (server.url, server.address) = (text(&line["url"]), text(&line["address"]));
        server
    }

    /// A server whose log is a pipe, which has been read as far as its first line.
    pub(crate) fn serve_piped(&self) -> (Server<'_>, BufReader<ChildStderr>) {
        let mut command = self.pinfold("serve --listen 127.0.0.1:0");
        let mut child = command.stderr(Stdio::piped()).spawn().unwrap();
        let (mut log, mut line) = (BufReader::new(child.stderr.take().unwrap()), String::new());
        log.read_line(&mut line).unwrap();
        let line: Value = serde_json::from_str(&line).unwrap();
        (
            Server { site: self, child, url: text(&line["url"]), address: text(&line["address"]) },
            log,
        )
    }

    /// The latest server's log lines with this message. Every line must be JSON.
    pub(crate) fn logged(&self, message: &str) -> Vec<Value> {
        let log = self.read("server.log");
        let lines = log.split_inclusive('\n').filter(|line| line.ends_with('\n'));
        let parse = |line| serde_json::from_str::<Value>(line).unwrap_or_else(|_| panic!("{log}"));
        lines.map(parse).filter(|line| line["message"] == message).collect()
    }

    /// Whether any file at or below `path` holds `words`.
    pub(crate) fn holds(&self, path: &str, words: &str) -> bool {
        let found = self.host("grep").args(["-rqF", "-D", "skip", words, path]).status().unwrap();
        assert_ne!(found.code(), Some(2));
        found.success()
    }

    /// Python with the packages of `scripts/recipes/clients`.
    pub(crate) fn python_with_clients() -> String {
        let fixtures = env::var("PINFOLD_FIXTURES").unwrap_or("/var/tmp/pinfold-fixtures".into());
        let python = format!("{fixtures}/clients/bin/python");
        assert!(fs::exists(&python).unwrap(), "run scripts/fixtures first");
        python
    }
}

impl Deref for Site {
    type Target = Rig;

    fn deref(&self) -> &Rig {
        &self.0
    }
}

impl Drop for Site {
    fn drop(&mut self) {
        let Ok(pinfold) = Pinfold::open(&self.path("home")) else { return };
        for session in pinfold.engine().sessions(None).unwrap_or_default() {
            let _ = pinfold.engine().session(&session.id, None).and_then(|found| found.remove());
        }
    }
}

impl<'a> Server<'a> {
    /// With a new key.
    pub(crate) fn client(&self, agent: &str) -> Client<'a> {
        self.client_with(&self.site.key(agent))
    }

    pub(crate) fn client_with(&self, key: &str) -> Client<'a> {
        Client { rig: self.site, url: self.url.clone(), key: key.to_owned() }
    }

    /// For what no proper client would send.
    pub(crate) fn connect(&self, sent: &str) -> TcpStream {
        let mut stream = TcpStream::connect(&self.address).unwrap();
        stream.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
        stream.write_all(sent.as_bytes()).unwrap();
        stream
    }

    /// The most that it has had resident, in bytes.
    pub(crate) fn peak_memory(&self) -> u64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.child.id())).unwrap();
        let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
        line.trim_end_matches("kB").trim().parse::<u64>().unwrap() << 10
    }

    pub(crate) fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    /// SIGTERM, which must end it with success.
    pub(crate) fn stop(mut self) {
        self.signal(Signal::TERM);
        assert!(self.child.wait().unwrap().success(), "{}", self.site.read("server.log"));
    }
}

impl Drop for Server<'_> {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

#[track_caller]
pub(crate) fn text(value: &Value) -> String {
    value.as_str().unwrap_or_else(|| panic!("{value} is not text")).to_owned()
}
