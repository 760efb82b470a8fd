//! A job behaves like an ordinary Unix command.

use std::io::Write;
use std::thread;
use std::time::{Duration, Instant};

use pinfold::Status;
use pinfold_model::Digest;
use rustix::process::Signal;

use super::RUNTIME;
use crate::rig::{Ran, Rig, with_input};

#[test]
fn streams_stay_apart_and_the_status_is_the_commands() {
    let output = Rig::under(RUNTIME).shell("run -- sh -c 'echo out; echo err >&2; exit 42'");
    assert_eq!(output.status.code(), Some(42));
    assert_eq!(output.stdout, b"out\n");
    assert_eq!(output.stderr, b"err\n");
}

#[test]
fn streams_are_live() {
    let rig = Rig::under(RUNTIME);
    let mut job = rig.start("", "ready; while read line; do echo got $line; done");
    for word in ["one", "two"] {
        writeln!(job.child.stdin.as_ref().unwrap(), "{word}").unwrap();
        assert_eq!(job.line(), format!("got {word}"));
    }
    assert!(job.outcome().ok().ends_with("got one\ngot two\n"));
}

#[test]
fn input_is_passed_only_on_request_and_exactly() {
    let rig = Rig::under(RUNTIME);
    let bytes: Vec<u8> = (0..3_000_000u32).map(|n| (n % 251) as u8).collect();
    // `assert_eq!` would print megabytes if it failed.
    assert!(with_input(&mut rig.command("-i", &["cat"]), &bytes).stdout == bytes);
    assert_eq!(rig.shell("echo mine | { run -- cat; echo then; cat; }").ok(), "then\nmine\n");
    assert_eq!(rig.exec("-t --timeout 20s", &["cat"]).ok(), "");
}

#[test]
fn a_command_that_cannot_start_says_why() {
    let rig = Rig::under(RUNTIME);
    rig.shell("printf '#!/bin/none\\n' >script; chmod +x script").ok();
    for (program, status, code, words) in [
        ("nothing", 127, "command-not-found", "no command \"nothing\""),
        ("/script", 127, "command-not-found", "interpreter"),
        ("/etc/passwd", 126, "command-not-executable", "Permission denied"),
        ("/bin", 126, "command-not-executable", "Permission denied"),
    ] {
        let outcome = rig.exec("--bind script:/script", &[program]);
        assert_eq!((outcome.status, outcome.exit_status()), (Status::Failed, status));
        assert!(outcome.error(code).contains(words));
    }
}

#[test]
fn a_signal_to_pinfold_reaches_the_job() {
    let rig = Rig::under(RUNTIME);
    for (script, signal, exit_code, ended_by) in [
        ("ready; exec sleep 100", Signal::TERM, 143, Some(15)),
        ("ready; exec sleep 100", Signal::HUP, 129, Some(1)),
        ("trap 'exit 7' TERM; sleep 100 & ready; wait", Signal::TERM, 7, None),
    ] {
        let mut job = rig.start("", script);
        thread::sleep(Duration::from_millis(100));
        job.signal(signal);
        let outcome = job.outcome();
        assert_eq!(
            (outcome.status, outcome.exit_code, outcome.signal),
            (Status::Cancelled, Some(exit_code), ended_by)
        );
        assert!(outcome.usage.duration_ms.unwrap() < 1500);
    }
}

#[test]
fn a_second_signal_kills_at_once() {
    let rig = Rig::under(RUNTIME);
    let mut job = rig.start("", "trap 'echo caught' TERM; ready; while :; do sleep 0.1; done");
    job.signal(Signal::TERM);
    assert_eq!(job.line(), "caught");
    job.signal(Signal::TERM);
    let outcome = job.outcome();
    assert_eq!((outcome.status, outcome.signal), (Status::Cancelled, Some(9)));
    assert!(outcome.usage.duration_ms.unwrap() < 9000);
}

#[test]
fn orphans_are_reaped() {
    let script = "for n in $(seq 500); do (true &) || echo failed; done; sleep 0.3; grep -l zombie /proc/*/status; exit 3";
    let outcome = Rig::under(RUNTIME).sh("--pids 64", script);
    assert_eq!(outcome.exit_code, Some(3));
    assert_eq!(outcome.stdout, "");
    assert_eq!(outcome.stderr, "");
}

#[test]
fn a_background_child_does_not_hold_the_job_open() {
    let start = Instant::now();
    assert_eq!(Rig::under(RUNTIME).sh("", "sleep 60 & echo hi").ok(), "hi\n");
    assert!(start.elapsed().as_secs() < 10);
}

#[test]
fn the_streams_can_be_opened_by_name() {
    let rig = Rig::under(RUNTIME);
    let script = ["sh", "-ec", "echo a >/dev/stdout; echo b >/dev/stderr; cat /dev/stdin"];
    let output = with_input(&mut rig.command("-i", &script), b"c\n");
    assert_eq!(output.stderr, b"b\n");
    assert_eq!(output.ok(), "a\nc\n");
    // The terminal also echoes the input, at a moment of its own.
    let mut lines: Vec<_> = with_input(&mut rig.command("-it", &script), b"c\n")
        .ok()
        .lines()
        .map(str::to_owned)
        .collect();
    lines.sort();
    assert_eq!(lines, ["a", "b", "c", "c"]);
}

#[test]
fn any_uid_has_a_name_and_a_home() {
    let rig = Rig::under(RUNTIME);
    let script = "import getpass, os, pwd; os.system('whoami; mkdir -p ~/.cache'); print(getpass.getuser(), pwd.getpwuid(65534).pw_name, os.listdir(os.environ['HOME']))";
    assert_eq!(rig.python("-u 4321", script).ok(), "sandbox\nsandbox nobody ['.cache']\n");
    for home in ["/else/where", "/tmp/home", "/workspace/a/b"] {
        assert_eq!(
            rig.sh(&format!("-e HOME={home}"), "mkdir ~/.cache && echo ~").ok(),
            format!("{home}\n")
        );
    }
}

#[test]
fn threads_subprocesses_and_loopback_work() {
    let script = "
import asyncio, http.server, multiprocessing, subprocess, threading, time, urllib.request
asyncio.run(asyncio.to_thread(time.sleep, 1))
server = http.server.HTTPServer(('127.0.0.1', 80), http.server.SimpleHTTPRequestHandler)
threading.Thread(target=server.handle_request).start()
print(urllib.request.urlopen('http://localhost/').status, subprocess.check_output(['echo', 'x']))
print(multiprocessing.Pool(2).map(abs, [-1]))";
    assert_eq!(Rig::under(RUNTIME).python("", script).ok(), "200 b'x\\n'\n[1]\n");
}

#[test]
fn output_need_not_be_whole_utf8() {
    let rig = Rig::under(RUNTIME);
    let script = "import sys; sys.stdout.buffer.write('☃'.encode() * 100000 + bytes(range(256)))";
    let output =
        rig.command("--image host --result r.json", &["python3", "-c", script]).output().unwrap();
    let bytes: Vec<u8> = "☃".repeat(100_000).bytes().chain(0..=255).collect();
    assert!(output.stdout == bytes);
    let outcome: pinfold::Outcome = serde_json::from_str(&rig.read("r.json")).unwrap();
    assert_eq!(outcome.evidence[2], format!("stdoutSha256:{}", Digest::of(&bytes)));
    assert!(outcome.ok() == String::from_utf8_lossy(&bytes));
}

#[test]
fn kept_output_is_bounded_and_the_hash_is_not() {
    let outcome = Rig::under(RUNTIME).sh("", "yes | head -c 11000000; echo short >&2");
    assert_eq!(outcome.stdout.len(), 10 << 20);
    assert!(outcome.truncated.stdout);
    assert!(!outcome.truncated.stderr);
    assert_eq!(
        outcome.evidence[2],
        format!("stdoutSha256:{}", Digest::of("y\n".repeat(5_500_000)))
    );
}

#[test]
fn the_callers_signal_state_does_not_leak_in() {
    let line = "env --ignore-signal=PIPE,INT,CHLD --block-signal=USR1 nohup $RUN -- sh -c \"yes | head -1\" && \
                env --ignore-signal=PIPE --block-signal=USR1 nohup $RUN -- grep -E 'SigIgn|SigBlk' /proc/self/status";
    let output = Rig::under(RUNTIME).shell(line);
    assert_eq!(output.stderr, b"");
    assert_eq!(output.ok(), "y\nSigBlk:\t0000000000000000\nSigIgn:\t0000000000000000\n");
}

#[test]
fn a_reader_that_leaves_or_stalls_is_handled() {
    let rig = Rig::under(RUNTIME);
    let output = rig.shell("run -- yes | head -1; echo ${PIPESTATUS[0]}");
    assert_eq!(output.stdout, b"y\n141\n");
    assert_eq!(output.stderr, b"");

    rig.shell("run --timeout 1s --result r.json -- yes | { sleep 4; cat >/dev/null; }").ok();
    let outcome: pinfold::Outcome = serde_json::from_str(&rig.read("r.json")).unwrap();
    assert_eq!(outcome.status, Status::TimedOut);
    assert!(outcome.usage.duration_ms.unwrap() < 3000);

    assert!(rig.shell("run -- echo lost >/dev/full").error("io").contains("standard output"));
    assert!(rig.shell("run -i -- cat </").error("io").contains("standard input"));

    let mut job = rig.start("", "ready; yes");
    thread::sleep(Duration::from_millis(300));
    job.signal(Signal::TERM);
    assert_eq!(job.outcome().status, Status::Cancelled);
}
