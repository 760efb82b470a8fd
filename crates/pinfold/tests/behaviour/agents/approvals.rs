//! What an approver is shown.

use std::io::Write;
use std::process::Stdio;

use serde_json::json;

use super::{agents_rig, ended};
use crate::rig::{Ran, Rig, eventually, with_input};
use crate::server::harness::text;

const THRESHOLD: &str = "budget.approval_threshold_usd = 100";

fn waiting_id(rig: &Rig) -> String {
    eventually("a request waits", || rig.rows("approve").len() == 1);
    text(&rig.rows("approve")[0]["id"])
}

#[test]
fn an_approver_sees_all_that_a_request_would_run_and_reach() {
    let server_rig = agents_rig("");
    let powers = "[agents.ada]\npowers = ['host_image', 'allow_private', 'inference']";
    server_rig.write("home/config.toml", format!("{powers}\n{THRESHOLD}"));
    server_rig.pinfold("volume create notes --agent ada").ok();
    let server = server_rig.serve();
    let job = json!({
        "command": ["sh", "-s", "two words"],
        "stdin": "echo first\nhosts: forged\u{1b}[2K\n",
        "max_cost_usd": 101,
        "allow_root": true,
        "allow_private": ["10.1.0.0/16"],
        "inference": "127.0.0.1:11434",
        "resources": {"scratch_disk_mib": "20G", "pids": 900},
        "volume_attachments": ["notes:rw"],
    });
    server.client("ada").submit(job);
    let over_http = text(&server.client("ada").get("/v1/approvals").json(200)[0]["summary"]);
    for shown in [over_http, server_rig.pinfold("approve").ok()] {
        for part in [
            "command: sh -s 'two words'\n",
            "  | echo first\n",
            "  | hosts: forged\\u{1b}[2K",
            "allow_root: true",
            "allow_private: 10.1.0.0/16",
            "inference: 127.0.0.1:11434",
            "20 GiB of disk, 900 processes",
            "read_write",
        ] {
            assert!(shown.contains(part), "{part} is not in {shown}");
        }
    }
    server_rig.pinfold(&format!("deny {}", waiting_id(&server_rig))).ok();
    assert!(!server_rig.pinfold("usage --jobs --json").ok().contains("echo first"));
}

#[test]
fn piped_input_is_shown_whole_before_it_can_be_approved_and_then_reaches_the_job() {
    let server_rig = agents_rig(THRESHOLD);
    let mut run = server_rig.command("-i --json --image host --agent ada --max-cost 101", &["sh"]);
    let mut job = run.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    let mut input = job.stdin.take().unwrap();
    input.write_all(b"echo early\n").unwrap();
    eventually("it has reserved", || server_rig.rows("usage --jobs").len() == 1);
    let id = text(&server_rig.rows("usage --jobs")[0]["id"]);
    server_rig.pinfold(&format!("approve {id}")).error("approval-not-found");

    input.write_all(b"echo late\n").unwrap();
    drop(input);
    assert_eq!(waiting_id(&server_rig), id);
    assert!(server_rig.pinfold("approve").ok().ends_with("| echo early\n    | echo late\n"));
    server_rig.pinfold(&format!("approve {id}")).ok();
    assert_eq!(ended(job).ok(), "early\nlate\n");
}

#[test]
fn input_that_is_too_long_to_show_refuses_the_job() {
    let server_rig = agents_rig(THRESHOLD);
    let mut run = server_rig.command("-i --image host --agent ada --max-cost 101", &["sh"]);
    with_input(&mut run, &vec![b'#'; 5 << 20]).error("limit-out-of-range");
    assert_eq!(server_rig.ada_reads("usage")["day"]["reserved_usd"], 0);
}

#[test]
fn a_script_in_a_variable_is_shown_to_the_approver_and_never_logged() {
    let server_rig = agents_rig(THRESHOLD);
    let server = server_rig.serve();
    let job = json!({
        "command": ["sh", "-c", "eval \"$SCRIPT\"; sh"],
        "stdin": "eval \"$PIPED\"",
        "env": {
            "SCRIPT": "echo marker-1; $NESTED",
            "NESTED": "marker-2",
            "PIPED": "marker-3",
            "BASH_ENV": "marker-4",
            "API_KEY": "marker-hidden",
        },
        "name": "nightly",
        "labels": {"team": "a"},
        "max_cost_usd": 101,
    });
    server.client("ada").submit(job);
    let shown = server_rig.pinfold("approve").ok();
    for line in [
        "variable: SCRIPT='echo marker-1; $NESTED'\n",
        "variable: NESTED=marker-2\n",
        "variable: PIPED=marker-3\n",
        "variable: BASH_ENV=marker-4\n",
        "API_KEY (13 bytes)",
        "name: \"nightly\"\n",
        "labels: {\"team\":\"a\"}\n",
    ] {
        assert!(shown.contains(line), "{line} is not in {shown}");
    }
    assert!(!shown.contains("marker-hidden"));
    server_rig.pinfold(&format!("deny {}", waiting_id(&server_rig))).ok();
    assert!(!server_rig.pinfold("usage --jobs --json").ok().contains("marker-"));
    server.stop();
    assert!(!server_rig.read("server.log").contains("marker-"));
}

#[test]
fn a_sessions_first_command_is_shown() {
    let server_rig = agents_rig(THRESHOLD);
    let mut new = server_rig.pinfold("session new --agent ada --max-cost 101 -- echo first");
    let new = new.stderr(Stdio::piped()).spawn().unwrap();
    let id = waiting_id(&server_rig);
    assert!(server_rig.pinfold("approve").ok().contains("command: echo first\n"));
    server_rig.pinfold(&format!("deny {id}")).ok();
    new.wait_with_output().unwrap().error("approval-denied");
}
