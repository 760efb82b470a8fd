//! Starts and stops servers on a test's own state folder.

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

/// A [`Rig`] on which servers can be started. Dropping it removes the sessions that they left.
pub(crate) struct ServerRig(pub(crate) Rig);

/// A running `pinfold serve`. Dropping it kills it with SIGKILL.
pub(crate) struct Server<'a> {
    rig: &'a ServerRig,
    child: Child,
    pub(crate) url: String,
    pub(crate) address: String,
}

impl ServerRig {
    /// `ada` and `bob` may use the `host` image. `settings` go under `[server]`.
    pub(crate) fn new(settings: &str) -> Self {
        let rig = Self(Rig::new());
        let agents = "[agents]\nada.powers = ['host_image']\nbob.powers = ['host_image']";
        rig.write("home/config.toml", format!("{agents}\n[server]\n{settings}"));
        rig
    }

    pub(crate) fn key(&self, agent: &str) -> String {
        self.pinfold(&format!("key create {agent}")).ok().trim_end().to_owned()
    }

    pub(crate) fn serve(&self) -> Server<'_> {
        self.serve_by(&mut self.pinfold("serve --listen 127.0.0.1:0"))
    }

    pub(crate) fn serve_by(&self, command: &mut Command) -> Server<'_> {
        let child = command.stderr(File::create(self.path("server.log")).unwrap()).spawn().unwrap();
        let mut server = Server { rig: self, child, url: String::new(), address: String::new() };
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
        (Server { rig: self, child, url: text(&line["url"]), address: text(&line["address"]) }, log)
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

impl Deref for ServerRig {
    type Target = Rig;

    fn deref(&self) -> &Rig {
        &self.0
    }
}

impl Drop for ServerRig {
    fn drop(&mut self) {
        let Ok(pinfold) = Pinfold::open(&self.path("home")) else { return };
        for session in pinfold.engine().sessions(None).unwrap_or_default() {
            let _ = pinfold.engine().session(&session.id, None).and_then(|found| found.remove());
        }
    }
}

impl<'a> Server<'a> {
    /// A client with a new key for `agent`.
    pub(crate) fn client(&self, agent: &str) -> Client<'a> {
        self.client_with(&self.rig.key(agent))
    }

    pub(crate) fn client_with(&self, key: &str) -> Client<'a> {
        Client { rig: self.rig, url: self.url.clone(), key: key.to_owned() }
    }

    /// Opens a raw connection and sends `sent`, for requests that curl would not make.
    pub(crate) fn connect(&self, sent: &str) -> TcpStream {
        let mut stream = TcpStream::connect(&self.address).unwrap();
        stream.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
        stream.write_all(sent.as_bytes()).unwrap();
        stream
    }

    /// The server's peak resident memory, in bytes.
    pub(crate) fn peak_memory(&self) -> u64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.child.id())).unwrap();
        let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
        line.trim_end_matches("kB").trim().parse::<u64>().unwrap() << 10
    }

    pub(crate) fn thread_count(&self) -> usize {
        fs::read_dir(format!("/proc/{}/task", self.child.id())).unwrap().count()
    }

    /// How many threads are running a job.
    pub(crate) fn job_thread_count(&self) -> usize {
        let threads = fs::read_dir(format!("/proc/{}/task", self.child.id())).unwrap();
        let names =
            threads.filter_map(|thread| fs::read_to_string(thread.ok()?.path().join("comm")).ok());
        names.filter(|name| name == "job\n").count()
    }

    pub(crate) fn descriptor_count(&self) -> usize {
        fs::read_dir(format!("/proc/{}/fd", self.child.id())).unwrap().count()
    }

    pub(crate) fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    /// Sends SIGTERM, and asserts that the server exits with success.
    pub(crate) fn stop(mut self) {
        self.signal(Signal::TERM);
        assert!(self.child.wait().unwrap().success(), "{}", self.rig.read("server.log"));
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
