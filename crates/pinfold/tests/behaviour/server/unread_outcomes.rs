//! Clients that stop reading at a command's outcome hold little memory, and keep no other stream waiting.

use std::io::{ErrorKind, Read};
use std::net::TcpStream;
use std::time::Duration;

use pinfold::{Outcome, Output, Session, Until};
use serde_json::json;

use super::client::{Client, sh, with};
use super::harness::{Server, ServerRig};
use super::protocol::{Upgrader, ask, send};

const MIB: u64 = 1 << 20;
/// JSON takes six bytes for each of these, so the outcome is more than a connection's buffers hold.
const LOUD: &str = "head -c 1M /dev/zero";

/// Gives the paths of a session and of its command, which has ended with 6 MiB of outcome.
fn loud_command(client: &Client) -> (String, String, Outcome) {
    let session = client.session();
    let command = client.start(&session, sh(LOUD));
    let outcome = client.wait(&command);
    (session, command, outcome)
}

/// Reads until an outcome has begun, and no further.
fn stalled(mut stream: TcpStream) -> TcpStream {
    let mut seen = Vec::new();
    while !seen.ends_with(br"\u0000") {
        let mut byte = [0];
        stream.read_exact(&mut byte).unwrap();
        seen.extend(byte);
    }
    stream
}

/// Opens 24 streams that would take 144 MiB if each held its outcome, and gives them.
fn stall_many(server: &Server, open: impl Fn(usize) -> TcpStream) -> Vec<TcpStream> {
    let before = server.peak_memory();
    let streams = (0..24).map(|number| stalled(open(number))).collect();
    let grown = server.peak_memory() - before;
    assert!(grown < 72 * MIB, "it grew by {} MiB", grown / MIB);
    streams
}

#[test]
fn event_streams_hold_no_outcome_in_memory() {
    let rig = ServerRig::new("");
    let server = rig.serve();
    let ada = server.client("ada");
    let (_, command, outcome) = loud_command(&ada);
    let end = format!("{command}/output?cursor={MIB}");
    let _unread = stall_many(&server, |_| server.connect(&ada.head("GET", &end, "Accept: */*")));
    assert!(ada.events(&end).finish().1 == outcome);
    assert!(ada.wait(&command) == outcome);
}

#[test]
fn protocol_streams_hold_no_outcome_in_memory() {
    let rig = ServerRig::new("");
    let server = rig.serve();
    let ada = server.client("ada");
    let (session, _, outcome) = loud_command(&ada);
    let upgrader = Upgrader::new(&server, &ada, &session);
    let _unread = stall_many(&server, |number| {
        let mut stream = upgrader.upgrade().unwrap();
        if number % 2 == 0 {
            let request = json!({"output": {"command": "1", "cursor": MIB, "until": "ended"}});
            ask(&mut stream, request).unwrap();
        } else {
            send(&mut stream, json!({"version": 2, "request": {"outcome": {"command": "1"}}}));
        }
        stream
    });
    let session = upgrader.session();
    assert!(session.outcome("1").unwrap().as_ref() == Some(&outcome));
    let end = session.output("1", MIB, Until::Ended).unwrap().next(Duration::from_secs(60));
    assert!(end.unwrap() == Some(Output::End(Some(outcome.into()))));
}

#[test]
fn deleting_a_session_ends_its_streams_with_their_large_outcomes() {
    let rig = ServerRig::new("");
    let server = rig.serve();
    let ada = server.client("ada");
    let session = ada.session();
    let command = ada.start(&session, sh("yes 2>/dev/null | head -c 900000; sleep 100"));
    let mut events = ada.events(&format!("{command}/output"));
    while events.next().unwrap().id != Some(900_000) {}
    let handle = Upgrader::new(&server, &ada, &session).session();
    let mut reader = handle.output("1", 899_999, Until::Ended).unwrap();
    let mut next = || reader.next(Duration::from_secs(60)).unwrap();
    assert!(matches!(next(), Some(Output::Data { .. })));

    ada.send("DELETE", &session, "").text(204);
    let outcome = events.finish().1;
    assert_eq!(outcome.stdout.len(), 900_000);
    assert!(next() == Some(Output::End(Some(outcome.into()))));
}

#[test]
fn only_a_few_terminals_hold_an_outcome_in_memory() {
    let rig = ServerRig::new("");
    let server = rig.serve();
    let ada = server.client("ada");
    let session = ada.session();
    let command =
        ada.start(&session, with(sh(LOUD), json!({"terminal": {"rows": 9, "columns": 9}})));
    ada.wait(&command);
    let upgrade = "Connection: upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Version: 13\r\n\
        Sec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==";
    let request = ada.head("GET", &format!("{command}/terminal?cursor={MIB}"), upgrade);
    let mut unread = Vec::from_iter((0..4).map(|_| stalled(server.connect(&request))));

    let mut waiting = server.connect(&request);
    waiting.set_read_timeout(Some(Duration::from_secs(3))).unwrap();
    // The response's head comes, and then nothing.
    assert_eq!(waiting.read_exact(&mut [0; 1024]).unwrap_err().kind(), ErrorKind::WouldBlock);
    let quiet = ada.start(&session, sh("echo hello"));
    assert_eq!(ada.events(&format!("{quiet}/output")).finish().1.stdout, "hello\n");
    // The outcome that waits for a permit outlasts its session.
    ada.send("DELETE", &session, "").text(204);
    unread.pop();
    waiting.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
    stalled(waiting);
}
