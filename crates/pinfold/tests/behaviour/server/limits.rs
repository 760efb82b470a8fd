//! Each limit holds, says so at once, and costs other agents nothing.

use std::io::{ErrorKind, Read, Write};
use std::net::TcpStream;
use std::thread;
use std::time::Duration;

use serde_json::json;

use super::client::{Client, Reply, sh, with};
use super::harness::ServerRig;
use crate::rig::{Ran, eventually};

/// Returns once the server has closed it. A read that times out fails the test.
fn assert_closed(mut stream: TcpStream) {
    let read = stream.read_to_end(&mut Vec::new());
    assert!(read.is_ok() || read.is_err_and(|error| error.kind() == ErrorKind::ConnectionReset));
}

/// A connection that has been answered, and stays open.
fn answered(mut stream: TcpStream) -> TcpStream {
    let mut status = [0; 12];
    stream.read_exact(&mut status).unwrap();
    assert_eq!(&status, b"HTTP/1.1 200");
    stream
}

#[test]
fn a_large_body_is_refused_by_its_length_or_as_it_comes() {
    let rig = ServerRig::new("max_body = '1K'\nmax_upload = '64K'");
    let server = rig.serve();
    let ada = server.client("ada");
    for (path, limit, setting) in
        [("/v1/jobs", 1 << 10, "max_body"), ("/v1/images/archive", 64 << 10, "max_upload")]
    {
        // Neither request ever ends, so only an early answer arrives.
        let declared = ada.head("POST", path, &format!("Content-Length: {}", limit + 1));
        assert!(
            Reply::read(server.connect(&declared)).error(413, "body-too-large").contains(setting)
        );
        let chunked = ada.head("POST", path, "Transfer-Encoding: chunked");
        let chunked = format!("{chunked}{:x}\r\n{}\r\n", limit + 1, " ".repeat(limit + 1));
        Reply::read(server.connect(&chunked)).error(413, "body-too-large");
    }
    ada.send("POST", "/v1/jobs", format!("{:1024}", sh("true").to_string())).json(202);

    // Python's own client sends everything before it reads.
    let mut eager = server.connect(&ada.head("POST", "/v1/jobs", "Content-Length: 20000000"));
    eager.write_all(&vec![b' '; 20_000_000]).unwrap();
    Reply::read(eager).error(413, "body-too-large");
}

#[test]
fn slow_clients_are_disconnected() {
    let rig = ServerRig::new("read_timeout = '1s'");
    let server = rig.serve();
    let ada = server.client("ada");
    let slow = |path| server.connect(&ada.head("POST", path, "Content-Length: 1000"));
    let (silent, half, stalled) =
        (server.connect(""), server.connect("GET / HT"), slow("/v1/images/archive"));
    let trickling = slow("/v1/jobs");
    let mut feeder = trickling.try_clone().unwrap();
    thread::spawn(move || {
        while feeder.write_all(b" ").is_ok() {
            thread::sleep(Duration::from_millis(100));
        }
    });
    assert_closed(silent);
    assert_closed(half);
    Reply::read(stalled).error(408, "request-timed-out");
    Reply::read(trickling).error(408, "request-timed-out");
}

#[test]
fn the_rate_is_counted_for_each_agent() {
    let rig = ServerRig::new("requests_per_sec = 2");
    let server = rig.serve();
    let (ada, also_ada, bob) = (server.client("ada"), server.client("ada"), server.client("bob"));
    let ask = |client: &Client| client.head("GET", "/v1/jobs", "Accept: */*");
    let burst =
        [ask(&ada).repeat(20), ask(&also_ada), bob.head("GET", "/v1/jobs", "Connection: close")];
    let mut answers = String::new();
    server.connect(&burst.concat()).read_to_string(&mut answers).unwrap();
    let statuses: Vec<_> = answers.split("HTTP/1.1 ").skip(1).map(|answer| &answer[..3]).collect();
    assert_eq!((&statuses[..2], statuses[21]), (&["200"; 2][..], "200"));
    assert!(
        statuses.contains(&"429")
            && answers.contains("retry-after: 1")
            && answers.contains("requests_per_sec")
    );
    eventually("the rate recovers", || ada.get("/v1/jobs").status == 200);
}

#[test]
fn running_jobs_and_open_streams_are_limited() {
    let rig = ServerRig::new("max_jobs = 1\nmax_streams = 1");
    let server = rig.serve();
    let (ada, bob) = (server.client("ada"), server.client("bob"));
    let job = ada.submit(sh("echo ready; sleep 100"));
    assert!(ada.post("/v1/jobs", sh("true")).error(429, "too-many-requests").contains("max_jobs"));
    let (stream, again) = (ada.ready(&job), format!("{job}/output?until=now"));
    assert!(ada.get(&again).error(429, "too-many-requests").contains("max_streams"));
    ada.send("POST", "/v1/images/archive", "").error(429, "too-many-requests");
    bob.events(&format!("{}/output", bob.submit(sh("true")))).finish();

    drop(stream);
    eventually("the stream's permit is freed", || ada.get(&again).status == 200);
    ada.send("POST", &format!("{job}/cancel"), "").text(204);
    ada.get(&format!("{job}?wait=true")).outcome();
    ada.run(sh("true")).ok();
}

#[test]
fn live_sessions_are_limited_however_they_start_or_end() {
    let rig = ServerRig::new("max_sessions = 1");
    let server = rig.serve();
    let (ada, bob) = (server.client("ada"), server.client("bob"));
    ada.post("/v1/sessions", json!({"user": "0"})).error(422, "root-not-allowed");
    let session = ada.session();
    for path in ["/v1/sessions", &format!("{session}/fork")] {
        assert!(
            ada.send("POST", path, "").error(429, "too-many-requests").contains("max_sessions")
        );
    }
    bob.session();
    rig.pinfold(&session.replace("/v1/sessions/", "session stop ")).ok();
    ada.session();
}

#[test]
fn image_tasks_are_limited() {
    let rig = ServerRig::new("max_image_tasks = 1");
    let server = rig.serve();
    let ada = server.client("ada");
    let upload = server.connect(&ada.head("POST", "/v1/images/archive", "Content-Length: 9"));
    let waiting = || rig.path("home/server/uploads").read_dir().unwrap().count();
    eventually("the upload starts", || waiting() == 1);
    assert!(
        ada.get("/v1/images/archive?name=a")
            .error(429, "too-many-requests")
            .contains("max_image_tasks")
    );
    drop(upload);
    eventually("its permit is freed", || ada.get("/v1/images/archive?name=a").status == 404);
    assert_eq!(waiting(), 0);
}

#[test]
fn connections_are_limited_for_each_agent_and_in_all() {
    let rig = ServerRig::new("max_connections = 2\nmax_total_connections = 3");
    let server = rig.serve();
    let (ada, bob) = (server.client("ada"), server.client("bob"));
    let hold =
        |client: &Client| answered(server.connect(&client.head("GET", "/v1/jobs", "Accept: */*")));
    let adas = [hold(&ada), hold(&ada)];
    assert!(ada.get("/v1/jobs").error(429, "too-many-requests").contains("`max_connections`"));
    let _bobs = hold(&bob);
    assert!(bob.get("/v1/jobs").error(429, "too-many-requests").contains("max_total_connections"));
    drop(adas);
    eventually("there is room", || ada.get("/v1/jobs").status == 200);
}

#[test]
fn connections_without_a_key_are_evicted_first() {
    let rig = ServerRig::new("max_anonymous_connections = 8\nread_timeout = '1h'");
    let server = rig.serve();
    let ada = server.client("ada");
    let job = ada.submit(sh("echo ready; sleep 100"));
    let stream = ada.ready(&job);
    let mut idle: Vec<_> = (0..40).map(|_| server.connect("GET /hea")).collect();
    ada.send("POST", &format!("{job}/cancel"), "").text(204);
    stream.finish();
    idle.drain(..32).for_each(assert_closed);
}

#[test]
fn a_body_of_too_many_values_is_refused_and_text_is_not_counted() {
    let rig = ServerRig::new("");
    let server = rig.serve();
    let ada = server.client("ada");
    let many_values = json!({"stdin": "\\", "x": vec![json!({"": 0}); 30_000]});
    assert!(ada.post("/v1/jobs", many_values).error(413, "body-too-large").contains("JSON values"));
    let text = json!({"command": ["wc", "-c"], "stdin": "\",[{".repeat(100_000)});
    assert_eq!(ada.run(text).ok(), "400000\n");
}

#[test]
fn input_that_is_not_read_frees_its_stream_and_says_how_much_was_taken() {
    let rig = ServerRig::new("read_timeout = '1s'\nmax_streams = 1");
    let server = rig.serve();
    let ada = server.client("ada");
    let session = ada.session();
    let line = "until [ -e go ]; do sleep 0.1; done; wc -c";
    let command = ada.start(&session, with(sh(line), json!({"stdin": true})));
    let message = ada.send("POST", &format!("{command}/stdin"), vec![0; 1 << 20]);
    let message = message.error(408, "request-timed-out");
    ada.send("POST", &format!("{command}/stdin?close=true"), "").text(204);
    ada.exec(&session, "touch go").ok();
    assert!(
        message.contains(&format!("took {} bytes", ada.wait(&command).ok().trim())),
        "{message}"
    );
}

#[test]
fn an_agent_that_reads_no_outcome_has_few_in_memory() {
    let rig = ServerRig::new("");
    let server = rig.serve();
    let (ada, bob) = (server.client("ada"), server.client("bob"));
    // More than the kernel's buffers take.
    let command = ada.start(&ada.session(), sh("head -c 1M /dev/zero; head -c 1M /dev/zero >&2"));
    ada.wait(&command);
    let ask = || server.connect(&ada.head("GET", &command, "Accept: */*"));
    let mut unread = Vec::from_iter((0..4).map(|_| answered(ask())));
    let mut waiting = ask();
    bob.run(sh("true"));
    waiting.set_read_timeout(Some(Duration::from_secs(3))).unwrap();
    assert_eq!(waiting.read(&mut [0]).unwrap_err().kind(), ErrorKind::WouldBlock);
    unread.pop();
    waiting.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
    answered(waiting);
}
