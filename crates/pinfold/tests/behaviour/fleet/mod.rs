//! Fleets, on real NATS servers.

mod cluster;
mod examples;
mod faults;
mod money;
mod policy;
mod tasks;

use std::fs::{self, File};
use std::process::{Child, Command};

use pinfold::Outcome;
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use crate::registry::NAMED;
use crate::rig::{Ran, Rig, eventually, outcome};

/// A background process. Dropping it sends the signal, and waits for the process to end.
pub(crate) struct Process(Child, Signal);

impl Rig {
    /// Starts `command` in the background, with its output in the file `log`.
    fn spawn(&self, command: &mut Command, log: &str, signal: Signal) -> Process {
        let file = File::create(self.path(log)).unwrap();
        Process(command.stdout(file.try_clone().unwrap()).stderr(file).spawn().unwrap(), signal)
    }

    /// Starts `pinfold fleet dev` with quick blocks, and waits until it is ready.
    pub(crate) fn dev_fleet(&self, flags: &str) -> Process {
        let settings = std::fs::read_to_string(self.path("home/config.toml")).unwrap_or_default();
        if !settings.contains(NAMED) {
            self.write("home/config.toml", NAMED.to_owned() + &settings);
        }
        let words = format!("fleet dev --set block_ms=100 --set dead_after_blocks=150 {flags}");
        let mut dev = self.spawn(&mut self.pinfold(&words), "dev.log", Signal::TERM);
        eventually("the fleet is ready", || {
            assert_eq!(dev.0.try_wait().unwrap(), None, "{}", self.read("dev.log"));
            self.read("dev.log").contains("fleet_ready")
        });
        dev
    }

    /// `pinfold` with another state folder in this rig.
    fn on(&self, home: &str, words: &str) -> Command {
        let mut command = self.pinfold(words);
        command.env("PINFOLD_HOME", self.path(home));
        command
    }

    fn address(&self, home: &str) -> String {
        self.on(home, "fleet address").ok().trim().to_owned()
    }

    /// Runs a `pinfold fleet` command that prints JSON.
    fn fleet(&self, words: &str) -> Value {
        serde_json::from_str(&self.pinfold(&format!("fleet {words}")).ok()).unwrap()
    }

    /// Runs a shell script as a task of the fleet.
    fn task(&self, flags: &str, script: &str) -> Outcome {
        outcome(self.pinfold(&format!("run --json --provider fleet {flags} -- sh -c")).arg(script))
    }

    /// Waits for a task to settle, and returns its status.
    fn settled(&self, id: &str) -> Value {
        eventually("the task settles", || {
            self.fleet(&format!("status {id}"))["state"] == "settled"
        });
        self.fleet(&format!("status {id}"))
    }

    /// Whether `file` exists and contains `expected`.
    fn has(&self, file: &str, expected: &str) -> bool {
        fs::read_to_string(self.path(file)).is_ok_and(|text| text.contains(expected))
    }
}

/// How each of a task's attempts ended.
fn fates(outcome: &Outcome) -> Vec<&str> {
    let report = outcome.fleet.as_ref().unwrap_or_else(|| panic!("{outcome:?}"));
    report.attempts.iter().map(|attempt| &*attempt.fate).collect()
}

impl Drop for Process {
    fn drop(&mut self) {
        if self.0.try_wait().unwrap().is_none() {
            let _ = kill_process(Pid::from_child(&self.0), self.1);
            let _ = self.0.wait();
        }
    }
}
