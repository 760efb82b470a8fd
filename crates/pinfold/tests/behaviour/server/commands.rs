//! Commands in a session, and clients that come, go and stall.

use std::io::Read;
use std::thread;
use std::time::Duration;

use pinfold::Status;
use pinfold_model::Digest;
use serde_json::json;

use super::client::{PendingRequest, sh, with};
use super::harness::{ServerRig, text};
use crate::rig::{Ran, eventually};

#[test]
fn a_command_takes_input_and_signals() {
    let rig = ServerRig::new("");
    let server = rig.serve();
    let ada = server.client("ada");
    let session = ada.session();
    let cat = ada.start(&session, json!({"command": ["cat"], "stdin": true}));
    let trap = ada.start(&session, sh("trap 'exit 7' USR1; echo ready; while :; do sleep 1; done"));
    ada.send("POST", &format!("{cat}/stdin"), "a").text(204);
    ada.send("POST", &format!("{cat}/stdin"), "b").text(204);
    assert_eq!(ada.get(&cat).json(200)["outcome"], json!(null));
    ada.send("POST", &format!("{cat}/stdin?close=true"), "").text(204);
    assert_eq!(ada.wait(&cat).ok(), "ab");
    assert_eq!(ada.get(&cat).json(200)["outcome"]["stdout"], "ab");
    assert_eq!(ada.send("POST", &format!("{cat}/stdin"), "c").status, 409);

    ada.ready(&trap);
    for wrong in [json!("NONE"), json!(999)] {
        ada.post(&format!("{trap}/signal"), json!({"signal": wrong})).error(400, "invalid-signal");
    }
    ada.post(&format!("{trap}/resize"), json!({"rows": 1, "columns": 1})).error(409, "no-terminal");
    ada.post(&format!("{trap}/signal"), json!({"signal": "SIGUSR1"})).text(204);
    assert_eq!(ada.wait(&trap).exit_code, Some(7));
    ada.get(&format!("{session}/commands/99")).error(404, "no-such-command");
}

#[test]
fn a_timeout_or_a_cancel_ends_one_commands_tree_and_nothing_else() {
    let rig = ServerRig::new("");
    let server = rig.serve();
    let ada = server.client("ada");
    let session = ada.session();
    let other = ada.start(&session, sh("sleep 100"));
    let tree = sh("setsid sleep 99 & echo ready; sleep 99 | cat");
    let timed = ada.start(&session, with(tree.clone(), json!({"timeout_sec": 1})));
    let cancelled = ada.start(&session, tree);
    ada.ready(&cancelled);
    ada.send("POST", &format!("{cancelled}/cancel"), "").text(204);
    assert_eq!(
        (ada.wait(&timed).status, ada.wait(&cancelled).status),
        (Status::TimedOut, Status::Cancelled)
    );
    assert!(!ada.exec(&session, "cat /proc/[0-9]*/cmdline").stdout.contains("sleep\099"));
    assert_eq!(ada.get(&other).json(200)["status"], json!(null));
}

#[test]
fn a_command_outlives_its_client_and_every_timeout() {
    let rig = ServerRig::new("read_timeout = '1s'");
    let server = rig.serve();
    let ada = server.client("ada");
    let commands = format!("{}/commands", ada.session());
    let exec = with(sh("echo ready; read line; exit 5"), json!({"stdin": true})).to_string();
    let waiting =
        PendingRequest::of(ada.curl("POST", &format!("{commands}?wait=true")).args(["-d", &exec]));
    eventually("it starts", || ada.get(&commands).json(200) != json!([]));
    let command = format!("{commands}/{}", text(&ada.get(&commands).json(200)[0]["id"]));
    drop((waiting, ada.ready(&command)));
    thread::sleep(Duration::from_secs(2));
    let stream = ada.ready(&command);
    ada.send("POST", &format!("{command}/stdin"), "go\n").text(204);
    assert_eq!(stream.finish().1.exit_code, Some(5));
    assert_eq!(ada.get(&command).json(200)["exit_code"], 5);
}

#[test]
fn a_reader_that_returns_ten_times_misses_nothing_while_another_never_reads() {
    let rig = ServerRig::new("");
    let server = rig.serve();
    let ada = server.client("ada");
    // The zeros fill every buffer on the way to the reader that never reads.
    let line = "read go; seq 200000; head -c 8000000 /dev/zero >&2";
    let command = ada.start(&ada.session(), with(sh(line), json!({"stdin": true})));
    let output = format!("{command}/output");
    let mut stalled = server.connect(&ada.head("GET", &output, "Accept: */*"));
    stalled.read_exact(&mut [0; 12]).unwrap();
    ada.send("POST", &format!("{command}/stdin"), "go\n").text(204);

    let (mut seen, mut cursor) = (Vec::new(), 0);
    for _ in 0..10 {
        let mut curl = ada.curl("GET", &output);
        let event = PendingRequest::of(curl.args(["-H", &format!("Last-Event-ID: {cursor}")]))
            .next()
            .unwrap();
        seen.extend((event.name == "stdout").then(|| event.bytes()).into_iter().flatten());
        cursor = event.id.unwrap();
    }
    let (rest, outcome) = ada.events(&format!("{output}?cursor={cursor}")).finish();
    let numbers: String = (1..=200_000).map(|number| format!("{number}\n")).collect();
    assert!([seen, rest].concat() == numbers.as_bytes() && outcome.status == Status::Completed);
}

#[test]
fn ten_megabytes_pass_through_cat_to_a_slow_reader() {
    let rig = ServerRig::new("");
    let server = rig.serve();
    let ada = server.client("ada");
    let session = ada.session();
    let bytes: Vec<_> =
        (0..10_000_000u32).map(|n| (n.wrapping_mul(2_654_435_761) >> 24) as u8).collect();
    for _ in 0..2 {
        let cat = ada.start(&session, json!({"command": ["cat"], "stdin": true}));
        // Nothing takes curl's output until all the input is in.
        let reader = ada.events(&format!("{cat}/output"));
        ada.send("POST", &format!("{cat}/stdin?close=true"), &bytes).text(204);
        let (received, outcome) = reader.finish();
        assert!(received == bytes);
        assert_eq!(outcome.evidence[2], format!("stdoutSha256:{}", Digest::of(&bytes)));
    }
}

#[test]
fn a_background_childs_output_can_be_followed_to_its_close() {
    let rig = ServerRig::new("");
    let server = rig.serve();
    let ada = server.client("ada");
    let session = ada.session();
    let command = ada.start(&session, sh("mkfifo go; (cat go; echo late) & echo early"));
    assert_eq!(ada.events(&format!("{command}/output")).finish().0, b"early\n");
    let stream = ada.events(&format!("{command}/output?until=closed"));
    ada.exec(&session, ": >go").ok();
    assert_eq!(stream.finish().0, b"early\nlate\n");
}

#[test]
fn a_cursor_past_the_end_of_a_running_commands_output_is_refused() {
    let rig = ServerRig::new("");
    let server = rig.serve();
    let ada = server.client("ada");
    let command = ada.start(&ada.session(), sh("echo ready; sleep 100"));
    ada.ready(&command);
    ada.get(&format!("{command}/output?until=now&cursor=6")).text(200);
    ada.get(&format!("{command}/output?until=now&cursor=7")).error(400, "invalid-request");
}

#[test]
fn the_first_reader_of_the_agent_that_started_a_command_misses_nothing() {
    let rig = ServerRig::new("[sessions]\nlog_size = '256K'");
    let server = rig.serve();
    let ada = server.client("ada");
    let command = ada.start(&ada.session(), sh("seq 2000000"));
    thread::sleep(Duration::from_millis(500));
    let reader = ada.events(&format!("{command}/output"));
    thread::sleep(Duration::from_millis(500));
    assert_eq!(reader.finish().0.len(), 14_888_896);
}

#[test]
fn a_later_reader_does_not_slow_a_command_down() {
    let rig = ServerRig::new("[sessions]\nlog_size = '256K'");
    let server = rig.serve();
    let ada = server.client("ada");
    let exec = with(sh("echo ready; read go; seq 2000000"), json!({"stdin": true}));
    let command = ada.start(&ada.session(), exec);
    drop(ada.ready(&command));
    let _stalled = ada.ready(&command);
    ada.send("POST", &format!("{command}/stdin"), "go\n").text(204);
    assert_eq!(ada.wait(&command).status, Status::Completed);
}
