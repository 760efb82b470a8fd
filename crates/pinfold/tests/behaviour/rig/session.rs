//! A session that is removed when its test ends.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use pinfold::{Outcome, Pinfold, SessionInfo};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use super::{Ran, Rig, binary, eventually, live, outcome};

pub(crate) struct Session<'a> {
    pub(crate) rig: &'a Rig,
    pub(crate) id: String,
    /// Makes the `pinfold` that it belongs to.
    pinfold: fn(&Rig, &str) -> Command,
}

impl Rig {
    /// In the busybox image, unless `flags` name another.
    pub(crate) fn session(&self, flags: &str) -> Session<'_> {
        self.session_by(Self::pinfold, flags)
    }

    pub(crate) fn session_by(
        &self,
        pinfold: fn(&Rig, &str) -> Command,
        flags: &str,
    ) -> Session<'_> {
        let id = pinfold(self, &format!("session new {}", self.complete_flags(flags))).ok();
        Session { rig: self, id: id.trim_end().to_owned(), pinfold }
    }

    pub(crate) fn library(&self) -> Pinfold {
        pinfold::set_supervisor_program(&binary());
        Pinfold::open(&self.path("home")).unwrap()
    }
}

impl Session<'_> {
    /// `pinfold session`, with `words` split at spaces and `@` for the id.
    pub(crate) fn cli(&self, words: &str) -> Command {
        (self.pinfold)(self.rig, &format!("session {}", words.replace('@', &self.id)))
    }

    pub(crate) fn command(&self, flags: &str, script: &str) -> Command {
        let mut command = self.cli(&format!("exec @ {flags} -- sh -c"));
        command.arg(script);
        command
    }

    pub(crate) fn sh(&self, flags: &str, script: &str) -> Outcome {
        outcome(&mut self.command(&format!("--json {flags}"), script))
    }

    /// Gives the command's id once the script has called `ready`.
    pub(crate) fn start(&self, flags: &str, script: &str) -> String {
        let id = self
            .command(&format!("-d {flags}"), &format!("ready() {{ echo ready >&2; }}; {script}"))
            .ok();
        let id = id.trim_end().to_owned();
        eventually("the command is ready", || {
            let log = self.cli(&format!("logs @ {id}")).output().unwrap();
            String::from_utf8_lossy(&[log.stdout, log.stderr].concat()).contains("ready")
        });
        id
    }

    pub(crate) fn wait(&self, command: &str) -> Outcome {
        outcome(&mut self.cli(&format!("attach @ {command} --json")))
    }

    /// The command lines of the processes that have `word` in theirs, but are not shells.
    pub(crate) fn processes(&self, word: &str) -> Vec<String> {
        let all = self
            .sh(
                "",
                "for p in /proc/[0-9]*; do tr '\\0' ' ' <$p/cmdline; echo; done 2>/dev/null; true",
            )
            .ok();
        let wanted = all.lines().filter(|line| line.contains(word) && !line.starts_with("sh "));
        wanted.map(|line| line.trim_end().to_owned()).collect()
    }

    /// A shell line on the host, in which `session` is `pinfold session` and `$ID` is this one's id.
    pub(crate) fn host(&self, line: &str) -> Command {
        let line = format!("set -o pipefail; session() {{ $PINFOLD session \"$@\"; }}; {line}");
        let mut command = self.rig.host("bash");
        command.args(["-c", &line]).env("PINFOLD", self.rig.program()).env("ID", &self.id);
        command
    }

    pub(crate) fn fork(&self) -> Self {
        Self { id: self.cli("fork @").ok().trim_end().to_owned(), ..*self }
    }

    pub(crate) fn stop(&self, flags: &str) -> Outcome {
        serde_json::from_str(&self.cli(&format!("stop @ --json {flags}")).ok()).unwrap()
    }

    pub(crate) fn info(&self) -> SessionInfo {
        let all: Vec<SessionInfo> =
            serde_json::from_str(&self.cli("ls --all --json").ok()).unwrap();
        all.into_iter().find(|info| info.id == self.id).unwrap()
    }

    pub(crate) fn handle(&self) -> Box<dyn pinfold::Session> {
        self.rig.library().session(&self.id).unwrap()
    }

    pub(crate) fn supervisor(&self) -> Pid {
        let record: Value =
            serde_json::from_slice(&fs::read(self.folder().join("session.json")).unwrap()).unwrap();
        Pid::from_raw(record["supervisor"].as_i64().unwrap() as i32).unwrap()
    }

    pub(crate) fn signal_supervisor(&self, signal: Signal) {
        kill_process(self.supervisor(), signal).unwrap();
    }

    pub(crate) fn folder(&self) -> PathBuf {
        self.rig.path("home/sessions").join(&self.id)
    }

    pub(crate) fn cgroups(&self) -> Vec<PathBuf> {
        live::cgroups(&self.id)
    }
}

impl Drop for Session<'_> {
    fn drop(&mut self) {
        let _ = self.cli("rm @").output();
    }
}
