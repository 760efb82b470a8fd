//! The session protocol on an upgraded connection gives an agent nothing that the REST routes would refuse.

use std::io::{self, Read, Write};
use std::net::TcpStream;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::Duration;

use pinfold::{Error, Exec, Result, Session, SessionState, Until, Writing};
use pinfold_engine::AtDeadline;
use pinfold_session::{Connector, SessionClient};
use serde_json::{Value, json};

use super::client::{Client, sh};
use super::harness::{Server, ServerRig};
use crate::rig::{Ran, eventually};

const TIMEOUT: Duration = Duration::from_secs(30);

/// Upgrades plain TCP connections to one session's route.
pub(crate) struct Upgrader {
    address: String,
    request: String,
}

impl Upgrader {
    pub(crate) fn new(server: &Server, client: &Client, session: &str) -> Self {
        let headers = "Connection: upgrade\r\nUpgrade: pinfold-session";
        let request = client.head("GET", &format!("{session}/protocol"), headers);
        Self { address: server.address.clone(), request }
    }

    pub(super) fn upgrade(&self) -> Result<TcpStream> {
        let mut stream = TcpStream::connect(&self.address).unwrap();
        stream.set_read_timeout(Some(TIMEOUT)).unwrap();
        stream.write_all(self.request.as_bytes()).unwrap();
        let mut head = String::new();
        while !head.ends_with("\r\n\r\n") {
            head.push(read_bytes(&mut stream, 1)[0].into());
        }
        if head.starts_with("HTTP/1.1 101 ") {
            return Ok(stream);
        }
        Err(serde_json::Deserializer::from_reader(stream).into_iter().next().unwrap().unwrap())
    }

    pub(crate) fn session(self) -> SessionClient {
        SessionClient::connect(Arc::new(self)).unwrap()
    }
}

impl Connector for Upgrader {
    fn connect(&self) -> Result<OwnedFd> {
        self.upgrade().map(OwnedFd::from)
    }
}

fn read_bytes(stream: &mut TcpStream, count: usize) -> Vec<u8> {
    let mut bytes = vec![0; count];
    stream.read_exact(&mut bytes).unwrap();
    bytes
}

pub(super) fn send(stream: &mut TcpStream, message: Value) {
    let json = message.to_string();
    let frame = [&[0][..], &(json.len() as u32).to_be_bytes(), json.as_bytes()].concat();
    stream.write_all(&frame).unwrap();
}

fn receive(stream: &mut TcpStream) -> Result<Value> {
    let length = u32::from_be_bytes(read_bytes(stream, 5)[1..].try_into().unwrap());
    serde_json::from_slice(&read_bytes(stream, length as usize)).unwrap()
}

pub(super) fn ask(stream: &mut TcpStream, request: Value) -> Result<Value> {
    send(stream, json!({"version": 2, "request": request}));
    receive(stream)
}

#[track_caller]
fn code<T>(result: Result<T, Error>) -> String {
    result.err().expect("a refusal").code
}

#[test]
fn only_the_owners_ordinary_key_opens_a_session() {
    let rig = ServerRig::new("");
    let server = rig.serve();
    let ada = server.client("ada");
    let session = ada.session();
    for (key, refusal) in [
        ("bob", "session-not-found"),
        ("bob --operator", "session-not-found"),
        ("ada --delegate", "unauthorized"),
    ] {
        assert_eq!(code(Upgrader::new(&server, &server.client(key), &session).upgrade()), refusal);
    }
    ada.get(&format!("{session}/protocol")).error(400, "invalid-request");
    let handle = Upgrader::new(&server, &ada, &session).session();
    assert_eq!(handle.run(&Exec::shell("echo hello")).unwrap().ok(), "hello\n");
    server.stop();

    rig.write("home/config.toml", "[agents.ada]\nmount = 'ada.yaml'");
    rig.write(
        "home/ada.yaml",
        include_str!("../agents/mount.yaml").replace("budgeted", "read_only"),
    );
    let server = rig.serve();
    let read_only = Upgrader::new(&server, &server.client("ada"), &session);
    assert_eq!(code(read_only.upgrade()), "policy-denied");
}

#[test]
fn requests_that_rest_lacks_or_must_count_are_refused() {
    let rig = ServerRig::new("");
    let server = rig.serve();
    let ada = server.client("ada");
    let upgrader = Upgrader::new(&server, &ada, &ada.session());
    let mut stream = upgrader.upgrade().unwrap();
    assert_eq!(code(ask(&mut stream, json!({"short_cut": {"access": "scratch"}}))), "unsupported");
    ask(&mut stream, json!({"start": sh("true")})).unwrap();
    assert_eq!(code(ask(&mut stream, json!({"start": sh("true")}))), "invalid-request");

    let session = upgrader.session();
    assert_eq!(code(session.spec()), "unsupported");
    assert_eq!(code(session.processes()), "unsupported");
    assert_eq!(code(session.set_deadline(Duration::ZERO, AtDeadline::Stop)), "unsupported");
    assert_eq!(code(session.detach_from_owner()), "unsupported");
    assert_eq!(code(session.stop(true)), "unsupported");
    assert_eq!(code(session.remove()), "unsupported");
    assert_eq!(session.info().unwrap().state, SessionState::Running);
}

#[test]
fn files_and_requests_have_the_sizes_that_rest_allows() {
    let settings =
        "max_upload = '200K'\nmax_body = '16K'\n[agents.bob.policy]\nmax_file_size_bytes = 1000";
    let rig = ServerRig::new(settings);
    let server = rig.serve();
    let [ada, bob] = ["ada", "bob"].map(|agent| {
        let client = server.client(agent);
        Upgrader::new(&server, &client, &client.session()).session()
    });
    let path = "file".as_ref();
    let zeros = |count| io::repeat(0).take(count);

    let mut files = ada.files().unwrap();
    files.write(path, Writing::default(), &mut zeros(200 << 10)).unwrap();
    assert_eq!(
        code(files.write(path, Writing::default(), &mut zeros(900 << 10))),
        "body-too-large"
    );
    let setuid = Writing { offset: None, mode: Some(0o4755) };
    assert_eq!(code(files.write(path, setuid, &mut zeros(9))), "invalid-request");
    assert_eq!(files.stat(path, true).unwrap().size_bytes, 200 << 10);
    assert_eq!(code(ada.start(&Exec::shell(&"#".repeat(20_000)))), "body-too-large");

    let mut files = bob.files().unwrap();
    assert_eq!(code(files.write(path, Writing::default(), &mut zeros(1001))), "policy-denied");
    bob.run(&Exec::shell("seq 1000 >file")).unwrap().ok();
    assert_eq!(code(files.read(path, 0, None, &mut io::sink())), "policy-denied");
    assert_eq!(code(files.append(path, &[0; 1001])), "policy-denied");
}

#[test]
fn conversations_count_as_streams_and_hold_no_thread() {
    let rig = ServerRig::new("max_streams = 100");
    let server = rig.serve();
    let ada = server.client("ada");
    let path = ada.session();
    let session = Upgrader::new(&server, &ada, &path).session();
    let command = session.start(&Exec { stdin: true, ..Exec::new(["cat"]) }).unwrap().id;
    let threads_before = server.thread_count();
    let follow = || session.output(&command, 0, Until::Ended);
    let mut readers: Vec<_> = (0..100).map(|_| follow().unwrap()).collect();
    assert!(server.thread_count() < threads_before + 30);

    assert_eq!(code(follow()), "too-many-requests");
    assert_eq!(code(session.input(&command)), "too-many-requests");
    assert_eq!(code(session.files()), "too-many-requests");
    assert_eq!(code(session.watch("/workspace".as_ref(), false)), "too-many-requests");
    ada.get(&format!("{path}/commands/{command}/output")).error(429, "too-many-requests");
    readers.pop();
    eventually("a reader that leaves frees its stream", || session.files().is_ok());
}

#[test]
fn each_request_counts_against_the_rate_limit() {
    let rig = ServerRig::new("requests_per_sec = 5");
    let server = rig.serve();
    let ada = server.client("ada");
    let mut stream = Upgrader::new(&server, &ada, &ada.session()).upgrade().unwrap();
    let refusal = (0..200).find_map(|_| ask(&mut stream, json!("info")).err());
    assert_eq!(refusal.unwrap().code, "too-many-requests");

    eventually("the files open", || ask(&mut stream, json!("files")).is_ok());
    let refusal = (0..200).find_map(|_| {
        send(&mut stream, json!({"list": {"path": "."}}));
        receive(&mut stream).err()
    });
    assert_eq!(refusal.unwrap().code, "too-many-requests");
}

#[test]
fn a_silent_client_and_a_stalled_upload_are_disconnected() {
    let rig = ServerRig::new("read_timeout = '1s'");
    let server = rig.serve();
    let ada = server.client("ada");
    let upgrader = Upgrader::new(&server, &ada, &ada.session());
    let mut silent = upgrader.upgrade().unwrap();
    let mut stalled = upgrader.upgrade().unwrap();
    ask(&mut stalled, json!("files")).unwrap();
    send(&mut stalled, json!({"write": {"path": "file"}}));
    assert_eq!(code(receive(&mut silent)), "request-timed-out");
    assert_eq!(code(receive(&mut stalled)), "request-timed-out");
    let mut files = upgrader.session().files().unwrap();
    assert_eq!(code(files.stat("file".as_ref(), false)), "file-not-found");
}

#[test]
fn revoking_a_key_ends_its_open_connections() {
    let rig = ServerRig::new("");
    let server = rig.serve();
    let ada = server.client("ada");
    let upgrader = Upgrader::new(&server, &ada, &ada.session());
    let mut idle = upgrader.upgrade().unwrap();
    let session = upgrader.session();
    let command = session.start(&Exec::new(["sleep", "99"])).unwrap().id;
    let mut reader = session.output(&command, 0, Until::Ended).unwrap();

    rig.pinfold("key revoke ada").ok();
    // The next request is refused, unless the server has closed the connection already.
    send(&mut idle, json!({"version": 2, "request": "info"}));
    if idle.peek(&mut [0]).is_ok_and(|count| count > 0) {
        assert_eq!(code(receive(&mut idle)), "unauthorized");
    }
    assert_eq!(code(reader.next(TIMEOUT)), "session-lost");
}

#[test]
fn a_server_stops_with_connections_open_and_the_command_runs_on() {
    let rig = ServerRig::new("");
    let server = rig.serve();
    let ada = server.client("ada");
    let session = Upgrader::new(&server, &ada, &ada.session()).session();
    let command = session.start(&Exec::new(["sleep", "99"])).unwrap().id;
    let mut reader = session.output(&command, 0, Until::Ended).unwrap();
    server.stop();
    assert_eq!(code(reader.next(TIMEOUT)), "session-lost");
    assert_eq!(rig.library().session(session.id()).unwrap().outcome(&command), Ok(None));
}
