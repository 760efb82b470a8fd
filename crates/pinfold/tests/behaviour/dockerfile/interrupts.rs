//! A build on the command line that is cut short leaves nothing behind.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::os::unix::process::CommandExt;
use std::process::{Child, Stdio};

use rustix::process::{Pid, Signal, kill_process};

use super::running::{RunningStep, assert_nothing_was_made, endless_dockerfile};
use super::{rig, rootless_rig};
use crate::rig::{Rig, eventually};

/// Sends a manifest and a configuration, and then a layer that never ends. It never answers for `silent`.
const SLOW_REGISTRY: &str = include_str!("slow_registry.py");

/// A process in the background. Dropping it kills it.
struct Background(Child);

impl Background {
    /// The build is in no terminal's foreground, and heeds SIGINT however the tests were started.
    fn build(rig: &Rig, words: &str, stderr: impl Into<Stdio>) -> Self {
        let mut command = rig.host("env");
        command.arg("--default-signal=INT").arg(rig.program()).args(["image", "build"]);
        command.args(words.split_whitespace()).process_group(0);
        Self(command.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(stderr).spawn().unwrap())
    }

    fn logged_build(rig: &Rig, words: &str) -> Self {
        Self::build(rig, words, File::create(rig.path("progress")).unwrap())
    }

    fn end_by(&mut self, signal: Signal) -> i32 {
        kill_process(Pid::from_child(&self.0), signal).unwrap();
        self.exit_status()
    }

    fn exit_status(&mut self) -> i32 {
        eventually("the build ends", || self.0.try_wait().unwrap().is_some());
        self.0.wait().unwrap().code().unwrap()
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

fn assert_a_signal_leaves_nothing(rig: &Rig, signal: Signal, status: i32) {
    rig.write_context(&[("Dockerfile", &endless_dockerfile(rig, "sleep 1000"))]);
    let mut build = Background::logged_build(rig, "context --tag made");
    eventually("the step is ready", || rig.read("progress").contains("| ready"));
    let step = RunningStep::find(rig);
    assert_eq!(build.end_by(signal), status);
    assert!(rig.read("progress").contains("error[cancelled]"), "{}", rig.read("progress"));
    step.assert_nothing_remains();
}

#[test]
fn ctrl_c_or_sigterm_leaves_nothing() {
    let rig = rig();
    assert_a_signal_leaves_nothing(&rig, Signal::INT, 130);
    assert_a_signal_leaves_nothing(&rig, Signal::TERM, 143);
}

#[test]
fn ctrl_c_leaves_nothing_without_root() {
    assert_a_signal_leaves_nothing(&rootless_rig(), Signal::INT, 130);
}

#[test]
fn a_closed_standard_error_cancels_the_build() {
    let rig = rig();
    let dockerfile = endless_dockerfile(&rig, "while sleep 0.05; do echo more; done");
    rig.write_context(&[("Dockerfile", &dockerfile)]);
    let mut build = Background::build(&rig, "context", Stdio::piped());
    let mut lines = BufReader::new(build.0.stderr.take().unwrap()).lines();
    assert!(lines.any(|line| line.unwrap().ends_with("| ready")));
    let step = RunningStep::find(&rig);
    drop(lines);
    assert_eq!(build.exit_status(), 141);
    step.assert_nothing_remains();
}

#[test]
fn a_reader_that_has_stalled_does_not_hold_up_ctrl_c() {
    let rig = rig();
    rig.write_context(&[("Dockerfile", &endless_dockerfile(&rig, "yes"))]);
    let mut build = Background::build(&rig, "context", Stdio::piped());
    let mut lines = BufReader::new(build.0.stderr.take().unwrap()).lines();
    assert!(lines.any(|line| line.unwrap().ends_with("| y")));
    let step = RunningStep::find(&rig);
    assert_eq!(build.end_by(Signal::INT), 130);
    step.assert_nothing_remains();
}

#[test]
fn ctrl_c_during_a_large_copy_leaves_nothing() {
    let rig = rig();
    rig.write_context(&[("Dockerfile", "FROM busybox\nCOPY large /\nRUN sleep 1000\n")]);
    File::create(rig.path("context/large")).unwrap().set_len(256 << 20).unwrap();
    let mut build = Background::logged_build(&rig, "context");
    eventually("the copy starts", || rig.read("progress").contains("COPY large"));
    assert_eq!(build.end_by(Signal::INT), 130);
    assert_nothing_was_made(&rig);
}

#[test]
fn ctrl_c_ends_a_wait_for_the_rest_of_a_context() {
    let rig = rig();
    let mut build = Background::logged_build(&rig, "-");
    let mut stdin = build.0.stdin.take().unwrap();
    let mut header = tar::Header::new_gnu();
    header.set_path("large").unwrap();
    header.set_size(1 << 30);
    header.set_uid(0);
    header.set_gid(0);
    header.set_mode(0o644);
    header.set_cksum();
    stdin.write_all(header.as_bytes()).unwrap();
    // A pipe holds less than this, so the build has begun to read by the time that the write returns.
    stdin.write_all(&vec![1; 2 << 20]).unwrap();
    assert_eq!(build.end_by(Signal::INT), 130);
    assert!(rig.read("progress").contains("error[cancelled]"), "{}", rig.read("progress"));
    assert_nothing_was_made(&rig);
}

/// Starts a build from an image in [`SLOW_REGISTRY`], and returns once that has begun to hold it up.
fn start_pull(rig: &Rig, name: &str) -> (Background, Background) {
    let registry = Background(rig.host("python3").args(["-c", SLOW_REGISTRY]).spawn().unwrap());
    eventually("the registry listens", || fs::exists(rig.path("listening")).unwrap());
    rig.write_context(&[("Dockerfile", &format!("FROM 127.0.0.1:5000/{name}\n"))]);
    let build = Background::logged_build(rig, "context");
    eventually("the pull is held up", || fs::exists(rig.path("holding")).unwrap());
    (registry, build)
}

#[test]
fn ctrl_c_during_a_pull_leaves_nothing() {
    let rig = rig();
    let (_registry, mut build) = start_pull(&rig, "endless");
    assert_eq!(build.end_by(Signal::INT), 130);
    assert!(rig.read("progress").contains("error[cancelled]"), "{}", rig.read("progress"));
    assert_nothing_was_made(&rig);
}

#[test]
fn ctrl_c_does_not_wait_for_a_silent_registry() {
    let rig = rig();
    let (_registry, mut build) = start_pull(&rig, "silent");
    assert_eq!(build.end_by(Signal::INT), 130);
    // After a wait for the registry's timeout, the build would have ended in the ordinary way, with an error.
    assert_eq!(rig.read("progress"), "");
    assert_nothing_was_made(&rig);
}
