//! The server's threads are bounded: waiting takes none, and slow requests cannot use up those of quick ones.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::thread;
use std::time::Duration;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use serde_json::json;

use super::client::{Client, sh, with};
use super::harness::{Server, ServerRig};
use crate::rig::{Ran, binary, eventually};

/// The most threads that a burst may start. One agent makes 32 quick calls at once, each of which may start just before
/// the previous one's thread is idle, and 8 threads read logs. They end after ten idle seconds.
const BURST_THREADS: usize = 2 * 32 + 8;
/// What `docs/server.md` says that one waiting stream may take.
const DESCRIPTORS_PER_STREAM: usize = 5;

/// Reads until `marker` has arrived. The stream's read timeout fails the test.
#[track_caller]
fn read_until(stream: &mut TcpStream, marker: &str) {
    let mut received = Vec::new();
    while !String::from_utf8_lossy(&received).contains(marker) {
        let mut buffer = [0; 4096];
        let count = stream.read(&mut buffer).unwrap();
        assert!(count > 0, "no {marker:?} in {}", String::from_utf8_lossy(&received));
        received.extend(&buffer[..count]);
    }
}

fn allow_many_descriptors() {
    let files = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files }).unwrap();
}

fn metric(client: &Client, name: &str) -> usize {
    let metrics = client.get("/metrics").text(200);
    let prefix = format!("pinfold_{name} ");
    metrics.lines().find_map(|line| line.strip_prefix(&prefix)).unwrap().parse().unwrap()
}

/// A request that waits, and what its response must hold once the wait is over.
struct WaitingRequest {
    request: String,
    /// Whether it counts in `pinfold_streams_open`.
    is_stream: bool,
    expected: &'static str,
}

/// Sends `count` requests, taking each kind in turn, and returns when they all wait.
fn open_waiting(
    server: &Server,
    client: &Client,
    kinds: &[WaitingRequest],
    count: usize,
) -> Vec<(TcpStream, &'static str)> {
    let streams_before = metric(client, "streams_open");
    let mut opened = Vec::new();
    let mut streams = 0;
    for kind in kinds.iter().cycle().take(count) {
        opened.push((server.connect(&kind.request), kind.expected));
        // This keeps within the default rate of a thousand requests a second.
        thread::sleep(Duration::from_millis(2));
        streams += usize::from(kind.is_stream);
    }
    eventually("every stream is open", || {
        metric(client, "streams_open") == streams_before + streams
    });
    opened
}

#[test]
fn a_thousand_waiting_streams_take_no_more_threads_than_ten() {
    allow_many_descriptors();
    // The quotas are the defaults, and the server starts with the soft limit on descriptors that a login has.
    let rig = ServerRig::new("read_timeout = '10m'");
    let mut serve = rig.host("prlimit");
    serve.arg("--nofile=1024:").arg(binary()).args(["serve", "--listen", "127.0.0.1:0"]);
    let server = rig.serve_by(&mut serve);
    let ada = server.client("ada");

    let session = ada.session();
    let job = ada.submit(sh("trap 'echo job-$((1 + 1)); exit' TERM; echo ready; sleep 600 & wait"));
    ada.ready(&job);
    let wait_for_go = "until [ -e go ]; do sleep 0.2; done";
    let line = sh(&format!("{wait_for_go}; echo command-$((1 + 1))"));
    let command = ada.start(&session, line.clone());
    let terminal = ada.start(&session, with(line, json!({"terminal": {"rows": 9, "columns": 80}})));
    let sink = sh(&format!("{wait_for_go}; cat >/dev/null"));
    let sink = ada.start(&session, with(sink, json!({"stdin": true})));
    // This fills the pipe, so that every further write stalls.
    let mut filler =
        server.connect(&ada.head("POST", &format!("{sink}/stdin"), "Content-Length: 2000000"));
    let filler = thread::spawn(move || {
        filler.set_read_timeout(None).unwrap();
        filler.write_all(&vec![b'a'; 2_000_000]).unwrap();
        read_until(&mut filler, "HTTP/1.1 204");
    });
    eventually("the filler is a stream", || metric(&ada, "streams_open") == 1);

    let get = |path: String, is_stream, expected| WaitingRequest {
        request: ada.head("GET", &path, "Accept: */*"),
        is_stream,
        expected,
    };
    let upgrade = "Connection: Upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Version: 13\r\n\
                   Sec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==";
    let kinds = [
        get(format!("{command}/output"), true, "command-2"),
        get(format!("{job}/output"), true, "job-2"),
        get(format!("{command}?wait=true"), false, "command-2"),
        get(format!("{job}?wait=true"), false, "job-2"),
        WaitingRequest {
            request: ada.head("GET", &format!("{terminal}/terminal"), upgrade),
            is_stream: true,
            expected: "command-2",
        },
        WaitingRequest {
            request: ada.head("POST", &format!("{sink}/stdin"), "Content-Length: 8192")
                + &"b".repeat(8192),
            is_stream: true,
            expected: "HTTP/1.1 204",
        },
    ];

    let mut waiting = open_waiting(&server, &ada, &kinds, 10);
    let threads_with_ten = server.thread_count();
    let descriptors_with_ten = server.descriptor_count();
    waiting.extend(open_waiting(&server, &ada, &kinds, 990));
    eventually("all are connected", || metric(&ada, "connections_open") > 1000);
    let threads = server.thread_count();
    assert!(threads <= threads_with_ten + BURST_THREADS, "{threads_with_ten}, then {threads}");
    eventually("the idle threads end", || server.thread_count() <= threads_with_ten);
    let descriptors = server.descriptor_count() - descriptors_with_ten;
    assert!(descriptors <= 990 * DESCRIPTORS_PER_STREAM, "{descriptors}");
    println!(
        "threads: {threads_with_ten}, {threads}, {}; descriptors: {descriptors}",
        server.thread_count()
    );

    ada.exec(&session, "touch go");
    ada.send("POST", &format!("{job}/cancel"), "").text(204);
    for (stream, expected) in &mut waiting {
        read_until(stream, expected);
    }
    filler.join().unwrap();
    let threads = server.thread_count();
    assert!(threads <= threads_with_ten + BURST_THREADS, "{threads_with_ten}, then {threads}");
}

#[test]
fn the_default_quotas_allow_one_agent_a_thousand_streams() {
    allow_many_descriptors();
    let rig = ServerRig::new("");
    let server = rig.serve();
    let ada = server.client("ada");
    let command = ada.start(&ada.session(), sh("sleep 600"));
    let output = format!("{command}/output");
    let request = ada.head("GET", &output, "Accept: */*");
    let kinds = [WaitingRequest { request, is_stream: true, expected: "event: end" }];
    let mut waiting = open_waiting(&server, &ada, &kinds, 1000);
    assert!(ada.get(&output).error(429, "too-many-requests").contains("max_streams"));

    ada.send("POST", &format!("{command}/cancel"), "").text(204);
    for (stream, expected) in &mut waiting {
        read_until(stream, expected);
    }
}

#[test]
fn jobs_that_wait_for_approval_take_no_threads() {
    let rig =
        ServerRig::new("[prices]\nper_start = 9\n[agents.ada.budget]\napproval_threshold_usd = 1");
    let server = rig.serve();
    let ada = server.client("ada");
    let [approved, denied, cancelled] = [(); 3].map(|()| ada.submit(sh("echo ready; sleep 100")));
    assert_eq!(ada.get(&approved).json(200)["status"], "waiting");
    assert_eq!(server.job_thread_count(), 0);

    rig.pinfold(&denied.replace("/v1/jobs/", "deny ")).ok();
    ada.get(&format!("{denied}?wait=true")).outcome().error("approval-denied");
    ada.send("POST", &format!("{cancelled}/cancel"), "").text(204);
    ada.get(&format!("{cancelled}?wait=true")).outcome().error("cancelled");
    rig.pinfold(&approved.replace("/v1/jobs/", "approve ")).ok();
    ada.ready(&approved);
    assert_eq!(ada.get(&approved).json(200)["status"], "running");
    assert!(server.job_thread_count() > 0);
    server.stop();
}

#[test]
fn slow_requests_are_limited_and_hold_up_no_quick_one() {
    let rig = ServerRig::new("max_slow_requests = 40\nmax_total_slow_requests = 41");
    let server = rig.serve();
    let (ada, bob) = (server.client("ada"), server.client("bob"));
    let (adas_session, bobs_session) = (ada.session(), bob.session());
    let command = ada.start(&adas_session, sh("sleep 100"));
    // An upload whose body never comes holds its thread.
    let stall = |client: &Client, session: &str| {
        server.connect(&client.head("PUT", &format!("{session}/files?path=f"), "Content-Length: 9"))
    };

    let adas: Vec<_> = (0..40).map(|_| stall(&ada, &adas_session)).collect();
    eventually("they all stall", || metric(&ada, "streams_open") == 40);
    let error = ada.post("/v1/jobs", sh("true")).error(429, "too-many-requests");
    assert!(error.contains("`max_slow_requests`"), "{error}");
    bob.run(sh("true"));
    let _bobs = stall(&bob, &bobs_session);
    eventually("that stalls too", || metric(&ada, "streams_open") == 41);
    let error = bob.post("/v1/jobs", sh("true")).error(429, "too-many-requests");
    assert!(error.contains("`max_total_slow_requests`"), "{error}");

    ada.send("POST", &format!("{command}/cancel"), "").text(204);
    assert_eq!(ada.wait(&command).status, pinfold::Status::Cancelled);
    drop(adas);
    eventually("the threads are freed", || {
        ada.post("/v1/jobs?wait=true", sh("true")).status == 200
    });
}
