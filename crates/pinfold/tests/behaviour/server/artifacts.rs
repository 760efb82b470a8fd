//! Artifacts and patches within an agent's `output_size`.

use std::io::Read;
use std::net::TcpStream;

use pinfold::{Outcome, Status};
use serde_json::{Value, json};

use super::client::{Client, Reply, sh, with};
use super::harness::{Server, ServerRig};
use crate::rig::{Ran, eventually};

const MIB: usize = 1 << 20;

fn job_with_artifact(mib: usize) -> Value {
    with(sh(&format!("head -c {mib}M /dev/zero >made")), json!({"artifacts": ["made"]}))
}

/// Gives the artifact's size.
#[track_caller]
fn fetch(client: &Client, job: &Outcome) -> usize {
    client.get(&artifact_path(job)).text(200).len()
}

fn artifact_path(job: &Outcome) -> String {
    format!("/v1/jobs/{}/artifacts?path=made", job.id)
}

/// Asserts that a job which needs all of the agent's `output_size` fails, because an earlier job's claim is in its way.
#[track_caller]
fn assert_still_claimed(client: &Client, output_size_mib: usize) {
    let error = client.run(job_with_artifact(output_size_mib)).error("artifacts-failed");
    assert!(error.contains("`output_size`"), "{error}");
}

/// Sends a GET, and reads only the first bytes of its response.
fn start_download(server: &Server, client: &Client, path: &str) -> TcpStream {
    let mut stream = server.connect(&client.head("GET", path, "Accept: */*"));
    let mut status = [0; 12];
    stream.read_exact(&mut status).unwrap();
    assert_eq!(&status, b"HTTP/1.1 200");
    stream
}

fn stored(client: &Client, job: &Outcome) -> Outcome {
    client.get(&format!("/v1/jobs/{}", job.id)).outcome()
}

/// With a repository, which `ada` may clone.
fn rig_with_repository(output_size: &str) -> ServerRig {
    let rig = ServerRig::new("");
    let settings = "agents.ada.powers = ['host_image', 'local_repos']";
    rig.write("home/config.toml", format!("{settings}\nserver.output_size = '{output_size}'"));
    let commit = "git -c user.name=a -c user.email=a@example.com commit -qm a";
    rig.shell(&format!("git init -q repo && cd repo && echo a >f && git add . && {commit}")).ok();
    rig
}

fn job_with_patch(rig: &ServerRig, line: &str) -> Value {
    with(sh(line), json!({"repo": {"url": rig.path("repo"), "patch": true}}))
}

#[test]
fn an_artifact_that_cannot_be_kept_fails_its_job_and_evicts_nothing() {
    let rig = ServerRig::new("output_size = '5M'");
    let server = rig.serve();
    let ada = server.client("ada");
    let earlier = ada.run(sh("echo earlier"));
    let large = ada.run(job_with_artifact(8));
    assert_eq!((large.status, &*large.artifacts), (Status::Failed, &[][..]));
    assert!(large.error("artifacts-failed").contains("`output_size`"));
    assert_eq!(fetch(&ada, &ada.run(job_with_artifact(4))), 4 * MIB);
    assert_eq!(stored(&ada, &earlier), earlier);
}

#[test]
fn an_artifact_is_evicted_only_after_it_has_been_fetched() {
    let rig = ServerRig::new("output_size = '5M'");
    let key = rig.key("ada");
    let first = rig.serve().client_with(&key).run(job_with_artifact(3));
    // The next server keeps the promise too.
    let server = rig.serve();
    let ada = server.client_with(&key);
    ada.run(job_with_artifact(3)).error("artifacts-failed");
    assert_eq!(server.client("bob").run(job_with_artifact(3)).status, Status::Completed);
    assert_eq!(fetch(&ada, &first), 3 * MIB);
    assert_eq!(fetch(&ada, &ada.run(job_with_artifact(3))), 3 * MIB);
    eventually("the first goes", || {
        !rig.path(&format!("home/server/output/{}", first.id)).exists()
    });
}

#[test]
fn streams_that_cannot_be_kept_evict_nothing_and_spare_their_jobs_artifact() {
    let rig = ServerRig::new("output_size = '2M'");
    let server = rig.serve();
    let ada = server.client("ada");
    let earlier = ada.run(sh("echo earlier"));
    let loud = ada.run(with(sh("seq 300000; echo a >made"), json!({"artifacts": ["made"]})));
    assert!(loud.stdout.ends_with("\n300000\n"));
    eventually("its streams go", || stored(&ada, &loud).truncated.stdout);
    assert_eq!((fetch(&ada, &loud), stored(&ada, &earlier)), (2, earlier));
}

#[test]
fn a_patch_that_cannot_be_kept_fails_its_job() {
    let rig = rig_with_repository("256K");
    let server = rig.serve();
    let ada = server.client("ada");
    let ran = ada.run(job_with_patch(&rig, "seq 100000 >f"));
    assert_eq!((ran.status, &ran.repo.as_ref().unwrap().patch), (Status::Failed, &None));
    assert!(ran.error("patch-failed").contains("`output_size`"));
}

#[test]
fn a_patch_outlasts_streams_that_cannot_be_kept() {
    let rig = rig_with_repository("256K");
    let server = rig.serve();
    let ada = server.client("ada");
    let job = ada.submit(job_with_patch(&rig, "seq 100000; echo changed >f"));
    // Watched on the disk, since an outcome that has been fetched may go whole.
    let folder = rig.path(&job.replace("/v1/jobs", "home/server/output"));
    eventually("the job ends, and its streams go", || {
        ada.get("/v1/jobs").json(200)[0]["status"] == "completed"
            && !folder.join("outcome.json").exists()
    });
    let left = ada.get(&job).outcome();
    assert!(left.truncated.stdout && left.repo.unwrap().patch.unwrap().contains("+changed"));
}

#[test]
fn a_patch_that_only_an_operator_has_seen_is_still_held_for_its_agent() {
    let rig = rig_with_repository("1M");
    let server = rig.serve();
    let operator = server.client_with(rig.pinfold("key create boss --operator").ok().trim_end());
    let ada = server.client("ada");
    let job = ada.submit(job_with_patch(&rig, "seq 1000 >f"));
    operator.get(&format!("{job}?wait=true")).outcome();
    operator.get(&job).outcome();
    ada.run(job_with_artifact(1)).error("artifacts-failed");
    assert!(ada.get(&job).outcome().repo.unwrap().patch.unwrap().contains("+1000"));
}

#[test]
fn a_head_request_does_not_count_as_fetching_an_artifact() {
    let rig = ServerRig::new("output_size = '1M'");
    let server = rig.serve();
    let ada = server.client("ada");
    let job = ada.run(with(sh("echo a >made"), json!({"artifacts": ["made"]})));
    let head = ada.head("HEAD", &artifact_path(&job), "Connection: close");
    let reply = Reply::read(server.connect(&head));
    assert_eq!((reply.status, reply.header("content-length")), (200, Some("2")));
    assert_still_claimed(&ada, 1);
    assert_eq!(fetch(&ada, &job), 2);
    assert_eq!(ada.run(job_with_artifact(1)).status, Status::Completed);
}

#[test]
fn a_head_request_does_not_count_as_fetching_a_patch() {
    let rig = rig_with_repository("1M");
    let server = rig.serve();
    let ada = server.client("ada");
    let job = ada.submit(job_with_patch(&rig, "seq 1000 >f"));
    let outcome = job.replace("jobs", "outcomes");
    for path in [format!("{job}?wait=true"), format!("{job}/output"), outcome] {
        Reply::read(server.connect(&ada.head("HEAD", &path, "Connection: close"))).text(200);
    }
    assert_still_claimed(&ada, 1);
    ada.events(&format!("{job}/output")).finish();
    assert_eq!(ada.run(job_with_artifact(1)).status, Status::Completed);
}

#[test]
fn a_range_does_not_count_as_fetching_an_artifact() {
    let rig = ServerRig::new("output_size = '1M'");
    let server = rig.serve();
    let ada = server.client("ada");
    let job = ada.run(with(sh("printf 0123456789 >made"), json!({"artifacts": ["made"]})));
    let ranged = |range| Reply::of(ada.curl("GET", &artifact_path(&job)).args(["--range", range]));
    assert_eq!(ranged("0-3").text(206), "0123");
    let end = ranged("-3");
    assert_eq!((&*end.text(206), end.header("content-range")), ("789", Some("bytes 7-9/10")));
    ranged("10-").error(416, "invalid-range");
    assert_still_claimed(&ada, 1);
}

#[test]
fn a_download_that_stalls_does_not_count_as_fetching() {
    let rig = ServerRig::new("output_size = '4M'");
    let server = rig.serve();
    let ada = server.client("ada");
    let job = ada.run(job_with_artifact(3));
    let stalled = start_download(&server, &ada, &artifact_path(&job));
    assert_still_claimed(&ada, 4);
    drop(stalled);
    assert_still_claimed(&ada, 4);
    assert_eq!(fetch(&ada, &job), 3 * MIB);
}

#[test]
fn a_download_that_breaks_after_the_server_has_sent_it_all_does_not_count_as_fetching() {
    let rig = ServerRig::new("output_size = '1M'");
    let server = rig.serve();
    let ada = server.client("ada");
    let job = ada.run(with(sh("echo last-bytes >made"), json!({"artifacts": ["made"]})));
    let download = start_download(&server, &ada, &artifact_path(&job));
    eventually("the whole artifact waits in the client's socket", || {
        let mut unread = [0; 1024];
        let count = download.peek(&mut unread).unwrap();
        unread[..count].ends_with(b"last-bytes\n")
    });
    drop(download);
    assert_still_claimed(&ada, 1);
}

#[test]
fn a_whole_download_counts_while_its_connection_stays_open() {
    let rig = ServerRig::new("output_size = '1M'");
    let server = rig.serve();
    let ada = server.client("ada");
    let job = ada.run(with(sh("echo last-bytes >made"), json!({"artifacts": ["made"]})));
    let mut download = start_download(&server, &ada, &artifact_path(&job));
    let mut received = Vec::new();
    while !received.ends_with(b"last-bytes\n") {
        let mut byte = [0];
        download.read_exact(&mut byte).unwrap();
        received.extend(byte);
    }
    assert_eq!(ada.run(job_with_artifact(1)).status, Status::Completed);
}

#[test]
fn an_empty_artifact_is_fetched_by_get_and_not_by_head() {
    let rig = ServerRig::new("output_size = '1M'");
    let server = rig.serve();
    let ada = server.client("ada");
    let job = ada.run(with(sh("echo a >made; : >empty"), json!({"artifacts": ["made", "empty"]})));
    fetch(&ada, &job);
    let empty = format!("/v1/jobs/{}/artifacts?path=empty", job.id);
    Reply::read(server.connect(&ada.head("HEAD", &empty, "Connection: close"))).text(200);
    assert_still_claimed(&ada, 1);
    assert_eq!(ada.get(&empty).text(200), "");
    assert_eq!(ada.run(job_with_artifact(1)).status, Status::Completed);
}
