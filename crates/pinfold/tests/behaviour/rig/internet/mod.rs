//! A small internet in a closed network namespace: dnsmasq, nginx and scripted servers.

use std::fs;
use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Child, Command, Stdio};

use pinfold::Outcome;

use super::{Ran, Rig, eventually, is_root};

const START: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/behaviour/rig/internet/start");

pub(super) struct Internet(Child);

impl Rig {
    /// From now on, Pinfold runs on a host that has only this network.
    pub(crate) fn online(self) -> Self {
        self.in_network(&[START])
    }

    /// As [`Rig::online`], with only a web server at `ok.test`. It needs no root, and no tool but busybox.
    pub(crate) fn online_with_one_server(self) -> Self {
        self.in_network(&["busybox", "sh", "-c", include_str!("one-server")])
    }

    fn in_network(mut self, start: &[&str]) -> Self {
        let mut command = self.host("unshare");
        if !is_root() {
            command.args(["--map-current-user", "--keep-caps"]);
        }
        command
            .args(["--net", "--mount", "--pid", "--fork"])
            .args(start)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped());
        let mut internet = Internet(command.spawn().unwrap());
        let mut line = String::new();
        BufReader::new(internet.0.stdout.take().unwrap()).read_line(&mut line).unwrap();
        assert_eq!(line, "ready\n", "the test's servers did not start");
        self.internet = Some(internet);
        self
    }

    /// Runs a Python script as a job, with the functions of `client.py`.
    pub(crate) fn python_with_sockets(&self, flags: &str, script: &str) -> Outcome {
        let script = format!("{}\n{script}", include_str!("client.py"));
        self.python(&format!("--timeout 100s {flags}"), &script)
    }

    /// A program on the servers' side of that network, where `ok.test` is.
    pub(crate) fn outside(&self, program: &str) -> Command {
        self.in_namespaces_of_servers(&["--net"], program)
    }

    /// Starts a shell line there, and waits until it listens on TCP `port`. It ends with the network.
    pub(crate) fn serve_outside(&self, line: &str, port: u16) {
        let line = format!("{line} >server-{port}.log 2>&1 &");
        self.in_namespaces_of_servers(&["--net", "--pid"], "sh").args(["-c", &line]).ok();
        let listeners = || self.outside("ss").args(["-Hltn", &format!("sport = {port}")]).ok();
        eventually(&line, || !listeners().is_empty());
    }

    fn in_namespaces_of_servers(&self, namespaces: &[&str], program: &str) -> Command {
        let id = self.internet.as_ref().unwrap().0.id();
        let script_pid = fs::read_to_string(format!("/proc/{id}/task/{id}/children")).unwrap();
        let mut command = self.host("nsenter");
        command.args(namespaces).args(["--target", script_pid.trim(), program]);
        command
    }
}

impl Internet {
    /// A command that runs `program` in `folder`, on Pinfold's side of the network.
    pub(super) fn enter(&self, folder: &Path, program: &Path) -> Command {
        let mut command = Command::new("nsenter");
        if !is_root() {
            command.args(["--user", "--preserve-credentials"]);
        }
        command
            .args(["--net", "--mount", "--target", &self.0.id().to_string(), "env", "-C"])
            .args([folder, program]);
        command.env_remove("SSL_CERT_FILE").env_remove("SSL_CERT_DIR");
        command
    }
}

impl Drop for Internet {
    /// `wait` first closes the script's input, which tells it to exit.
    fn drop(&mut self) {
        let _ = self.0.wait();
    }
}
