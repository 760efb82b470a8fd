//! The server's memory does not grow with its jobs' output.

use std::fs;
use std::process::{Child, Command, Stdio};

use serde_json::{Value, json};

use super::client::{Client, PendingRequest, sh, signed};
use super::harness::{Server, ServerRig, text};

const MIB: u64 = 1 << 20;

/// A command that prints `mib` of long lines on each stream.
fn print_command(mib: u64) -> String {
    format!("p() {{ yes $(seq -s. 300) | head -c {mib}M; }}; p; p >&2")
}

/// Sends all the requests at once, and gives the answers' sizes. They are saved as `answer0` and on.
fn all_at_once(rig: &ServerRig, requests: impl Iterator<Item = Command>) -> Vec<u64> {
    let start = |(number, mut curl): (usize, Command)| {
        curl.args(["--fail", "--max-time", "600", "-o", &format!("answer{number}")]);
        curl.stdin(Stdio::null()).spawn().unwrap()
    };
    let finish = |(number, mut curl): (usize, Child)| {
        assert!(curl.wait().unwrap().success());
        fs::metadata(rig.path(&format!("answer{number}"))).unwrap().len()
    };
    let started: Vec<_> = requests.enumerate().map(start).collect();
    started.into_iter().enumerate().map(finish).collect()
}

fn post(client: &Client, path: &str, body: &Value) -> Command {
    let mut curl = client.curl("POST", path);
    curl.args(["-d", &body.to_string()]);
    curl
}

/// Runs one job first, so that the figure leaves out what the server needs for any job.
fn idle_peak(server: &Server, client: &Client) -> u64 {
    client.run(sh("true"));
    server.peak_memory()
}

#[test]
fn twenty_loud_jobs_take_the_memory_of_one() {
    let rig = ServerRig::new("");
    let server = rig.serve();
    let (ada, job) = (server.client("ada"), sh(&print_command(11)));
    let idle = idle_peak(&server, &ada);
    let sizes = all_at_once(&rig, (0..20).map(|_| post(&ada, "/v1/jobs?wait=true", &job)));
    assert!(sizes.iter().all(|size| *size > 20 * MIB), "{sizes:?}");
    let ran = signed(rig.read("answer0").parse().unwrap());
    assert_eq!([ran.stdout.len(), ran.stderr.len()], [10 << 20; 2]);

    // The cursor is at the end, so that the stream's one event is the outcome.
    let end = format!("jobs/{}/output?cursor={}", ran.id, 22 * MIB);
    let paths = [format!("jobs/{}", ran.id), format!("outcomes/{}", ran.id), end];
    let again = paths.iter().cycle().take(21).map(|path| ada.curl("GET", &format!("/v1/{path}")));
    assert!(all_at_once(&rig, again).iter().all(|size| *size >= sizes[0]));
    let grown = server.peak_memory() - idle;
    assert!(grown < 120 * MIB, "it grew by {} MiB", grown / MIB);
}

#[test]
fn the_results_of_running_jobs_commands_are_not_in_memory() {
    let rig = ServerRig::new("");
    let server = rig.serve();
    let ada = server.client("ada");
    let idle = idle_peak(&server, &ada);
    let commands = [vec![print_command(1); 6], vec!["echo ready; sleep 600".into()]].concat();
    let jobs = (0..4).map(|_| ada.submit(json!({"commands": commands})));
    let jobs: Vec<_> = jobs.collect();
    for job in &jobs {
        let output = format!("{job}/output");
        // Only a cursor that the output has reached is taken.
        while ada.get(&format!("{output}?until=now&cursor={}", 12 * MIB + 6)).status == 400 {
            assert_eq!(ada.get(job).json(200)["status"], "running");
            std::thread::sleep(std::time::Duration::from_millis(100));
        }
    }
    let grown = server.peak_memory() - idle;
    assert!(grown < 70 * MIB, "it grew by {} MiB", grown / MIB);

    ada.send("POST", &format!("{}/cancel", jobs[0]), "").text(204);
    let ran = ada.get(&format!("{}?wait=true", jobs[0])).outcome();
    let (first, last) = (&ran.command_results[0], &ran.command_results[6]);
    assert!(first.stdout.len() == 1 << 20 && first.stderr == first.stdout);
    assert_eq!(last.stdout, "ready\n");
}

#[test]
fn a_delegated_jobs_output_is_sent_from_the_disk() {
    let rig = ServerRig::new("");
    let server = rig.serve();
    let ada = server.client("ada");
    let job = json!({"command": "sh", "args": ["-c", "yes $(seq -s. 300) | head -c 24M"]});
    let id = text(&ada.post("/v1/delegate", job).json(200)["jobId"]);
    all_at_once(&rig, [ada.curl("GET", &format!("/v1/jobs/{id}?wait=true"))].into_iter());
    let before = server.peak_memory();
    let sizes =
        all_at_once(&rig, (0..4).map(|_| ada.curl("GET", &format!("/v1/delegate?jobId={id}"))));
    assert!(sizes.iter().all(|size| *size > 24 * MIB), "{sizes:?}");
    let grown = server.peak_memory() - before;
    assert!(grown < 24 * MIB, "it grew by {} MiB", grown / MIB);
}

#[test]
fn a_large_outcome_that_a_crash_cut_short_is_never_sent() {
    let rig = ServerRig::new("");
    let server = rig.serve();
    let ada = server.client("ada");
    let ran = ada.run(sh("seq 100000"));
    let file = rig.path(&format!("home/server/output/{}/outcome.json", ran.id));
    fs::File::options().write(true).open(file).unwrap().set_len(400_000).unwrap();
    let left = ada.get(&format!("/v1/jobs/{}", ran.id)).outcome();
    assert_eq!((&*left.stdout, left.truncated.stdout, left.evidence), ("", true, ran.evidence));
}

#[test]
fn a_client_that_follows_the_output_can_do_without_it_in_the_outcome() {
    let rig = ServerRig::new("");
    let server = rig.serve();
    let ada = server.client("ada");
    let ran = ada.run(sh("seq 100000"));
    let mut follow = ada.curl("GET", &format!("/v1/jobs/{}/output", ran.id));
    let (stdout, end) = PendingRequest::of(follow.args(["-H", "Prefer: return=minimal"])).finish();
    assert!(stdout == ran.stdout.as_bytes() && end.stdout.is_empty() && end.truncated.stdout);
    assert_eq!(end.evidence, ran.evidence);
}
