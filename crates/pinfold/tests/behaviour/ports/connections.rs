//! What becomes of an inbound connection.

use std::io::{ErrorKind, Read, Write};
use std::net::{Shutdown, TcpListener};
use std::thread::sleep;
use std::time::Duration;

use pinfold::{Session, SessionState, Status};
use pinfold_sandbox::INTERCEPTOR_PORT;
use rustix::net::sockopt::set_socket_linger;

use super::ECHO;
use crate::rig::image::fixtures;
use crate::rig::ports::{ask, dial, echoes};
use crate::rig::remote::REMOTE;
use crate::rig::{Ran, Rig, eventually};
use crate::server::harness::ServerRig;
use crate::server::protocol::Upgrader;

/// Port 8000 half-closes and then counts what comes. Port 8001 breaks off a reply.
const SERVERS: &str = r#"
import socket, struct
half, broken = [socket.create_server(("127.0.0.1", port)) for port in (8000, 8001)]
caller = half.accept()[0]
caller.sendall(b"all")
caller.shutdown(socket.SHUT_WR)
print(len(caller.makefile("rb").read()))
caller = broken.accept()[0]
caller.recv(1)
caller.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
caller.close()
"#;

#[test]
fn a_servers_half_close_and_its_reset_both_reach_the_caller() {
    let rig = Rig::new();
    let mut job =
        rig.publish("--image host -p 0:8000 -p 0:8001", &format!("python3 -c '{SERVERS}'"));
    eventually("the server half-closes", || {
        let Ok(mut stream) = dial(job.addresses[0]) else { return false };
        let Ok(greeting) = std::io::read_to_string(&stream) else { return false };
        assert_eq!(greeting, "all");
        stream.write_all(&[0; 100_000]).is_ok()
    });
    let mut stream = dial(job.addresses[1]).unwrap();
    stream.write_all(b"?").unwrap();
    assert_eq!(stream.read(&mut [0]).unwrap_err().kind(), ErrorKind::ConnectionReset);
    assert_eq!(job.outcome().ok(), "100000\n");
}

#[test]
fn a_reset_is_never_a_clean_end_through_connect_or_another_machine() {
    // Port 8000 leaves a byte unread, so that closing resets. Port 8001 notes how its request ended.
    const SERVERS: &str = "nc -ll -p 8000 -e sh -c 'printf half; dd bs=1 count=1 >/dev/null 2>&1' & \
                           nc -ll -p 8001 -e sh -c 'printf half; cat >/dev/null 2>&1; echo $? >ending'";
    fn expect_reset(mut stream: impl Read + Write) {
        stream.read_exact(&mut [0; 4]).unwrap();
        stream.write_all(b"??").unwrap();
        assert_eq!(stream.read(&mut [0]).unwrap_err().kind(), ErrorKind::ConnectionReset);
    }
    for runtime in ["builtin", REMOTE] {
        let rig = Rig::under(runtime);
        let session = rig.session("-p 0:8000 -p 0:8001");
        session.serve(SERVERS, "8000 8001");
        expect_reset(session.handle().connect(8000).unwrap());
        expect_reset(dial(session.addresses()[0]).unwrap());

        let ending = || {
            let script = "until [ -s ending ]; do sleep 0.02; done; cat ending; rm ending";
            session.sh("--timeout 30s", script).ok()
        };
        let mut caller = dial(session.addresses()[1]).unwrap();
        caller.read_exact(&mut [0; 4]).unwrap();
        set_socket_linger(&caller, Some(Duration::ZERO)).unwrap();
        drop(caller);
        assert_eq!(ending(), "1\n", "{runtime}");

        session.handle().connect(8001).unwrap().read_exact(&mut [0; 4]).unwrap();
        assert_eq!(ending(), "0\n", "{runtime}");
    }
}

const WEBSOCKET_SERVER: &str = r#"
import glob, socket, sys
sys.path += glob.glob("/clients/lib/*/site-packages")
from websockets.sync.server import serve
listener = socket.create_server(("::1", 8000), family=socket.AF_INET6)
with serve(lambda peer: [peer.send(message) for message in peer], sock=listener) as server:
    print("ready", flush=True)
    server.serve_forever()
"#;

const WEBSOCKET_CLIENT: &str = r#"
import os, socket, sys
from websockets.sync.client import connect
for port in sys.argv[1:]:
    with connect("ws://localhost", sock=socket.create_connection(("127.0.0.1", port))) as peer:
        for message in ["hello", os.urandom(500_000)]:
            peer.send(message)
            assert peer.recv(30) == message
        assert peer.ping().wait(30)
    print(peer.protocol.close_code)
"#;

#[test]
fn a_websocket_works_through_a_published_port_and_a_forwarded_one() {
    let rig = Rig::new();
    let session =
        rig.session(&format!("--image host --bind {}/clients:/clients -p 0:8000", fixtures()));
    session.start("", &format!("python3 -c '{WEBSOCKET_SERVER}'"));
    let forward = session.forward("0:8000");
    let ports = [session.addresses()[0], forward.addresses[0]].map(|it| it.port().to_string());
    let mut client = rig.host(ServerRig::python_with_clients());
    assert_eq!(client.args(["-c", WEBSOCKET_CLIENT]).args(ports).ok(), "1000\n1000\n");
}

#[test]
fn the_gates_own_listeners_cannot_be_reached_from_the_host() {
    let rig = Rig::new();
    let outside = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = outside.local_addr().unwrap();
    let port = address.port();
    let session = rig.session(&format!(
        "--inference {address} --allow localhost:{port} --allow-private 127.0.0.0/8 --allow-private ::1"
    ));
    for port in [11_434, port, INTERCEPTOR_PORT, 53] {
        assert_eq!(session.handle().connect(port).unwrap_err().code, "port-closed", "{port}");
    }
    outside.set_nonblocking(true).unwrap();
    assert_eq!(outside.accept().unwrap_err().kind(), ErrorKind::WouldBlock);
}

#[test]
fn callers_have_a_limit_of_their_own_and_leave_the_job_its_connections() {
    let rig = Rig::new();
    let outside = TcpListener::bind("127.0.0.1:0").unwrap();
    let flags = format!("--connections 3 -p 0:8000 --inference {}", outside.local_addr().unwrap());
    let session = rig.session(&flags);
    session.serve(ECHO, "8000");
    let address = session.addresses()[0];
    let mut open = Vec::from_iter((0..3).map(|_| dial(address).unwrap()));
    assert!(open.iter_mut().all(echoes));
    assert!(!dial(address).is_ok_and(|mut stream| echoes(&mut stream)));
    assert_eq!(session.handle().connect(8000).unwrap_err().code, "too-many-requests");

    std::thread::spawn(move || outside.accept().unwrap().0.write_all(b"out"));
    assert_eq!(session.sh("", "nc 127.0.0.1 11434").ok(), "out");
    open.pop();
    eventually("there is room", || ask(address, b"in").is_ok_and(|reply| reply == "in"));
    assert!(open.iter_mut().all(echoes));
}

#[test]
fn the_bandwidth_cap_holds_for_replies() {
    let rig = Rig::new();
    let session = rig.session("--bandwidth 100K -p 0:8000");
    session.serve("nc -ll -p 8000 -e cat /dev/zero", "8000");
    let mut stream = dial(session.addresses()[0]).unwrap();
    stream.read_exact(&mut [0; 50_000]).unwrap();
    let vitals = session.handle().vitals().unwrap();
    // The sandbox's own clock gives the bound, so a slow machine only loosens it.
    let sent = vitals.network.inbound[0].bytes_sent;
    assert!(sent <= (vitals.age_ms + 200) * 103, "{vitals:?}");

    // The rest of the reply cannot be delivered in time, and neither side is left to think that it was.
    assert!(session.stop("--now").network.inbound[0].error.is_some());
    assert_eq!(stream.read_to_end(&mut Vec::new()).unwrap_err().kind(), ErrorKind::ConnectionReset);
}

#[test]
fn a_silent_connection_survives_and_keeps_its_session_from_being_idle() {
    std::thread::scope(|scope| {
        for runtime in ["builtin", REMOTE] {
            scope.spawn(move || {
                let rig = Rig::under(runtime);
                let session = rig.session("--idle-timeout 3s -p 0:8000");
                session.serve(ECHO, "8000");
                let mut stream = dial(session.addresses()[0]).unwrap();
                assert!(echoes(&mut stream));
                sleep(Duration::from_secs(4));
                assert!(echoes(&mut stream));
                assert_eq!(session.info().state, SessionState::Running);
                drop(stream);
                eventually("the session is idle", || session.info().outcome.is_some());
                assert_eq!(session.stop("").status, Status::TimedOut);
            });
        }
    });
}

#[test]
fn a_dropped_stream_is_closed_although_its_server_says_nothing() {
    let rig = Rig::new();
    let session = rig.session("--idle-timeout 2s");
    session.serve("nc -ll -p 8000 -e sleep 1000", "8000");
    drop(session.handle().connect(8000).unwrap());
    eventually("the session is idle", || session.info().outcome.is_some());
}

#[test]
fn a_caller_waits_for_a_paused_session_and_connect_says_that_it_is_paused() {
    let rig = Rig::new();
    let session = rig.session("-p 0:8000");
    session.serve(ECHO, "8000");
    session.cli("pause @").ok();
    assert_eq!(session.handle().connect(8000).unwrap_err().code, "session-paused");
    let mut stream = dial(session.addresses()[0]).unwrap();
    stream.write_all(b"patience").unwrap();
    stream.shutdown(Shutdown::Write).unwrap();
    session.cli("resume @").ok();
    assert_eq!(std::io::read_to_string(stream).unwrap(), "patience");
}

#[test]
fn a_server_connects_a_sessions_owner_within_its_quota_of_streams() {
    let rig = ServerRig::new("max_streams = 1");
    let server = rig.serve();
    let ada = server.client("ada");
    let path = ada.session();
    ada.exec(&path, &format!("busybox {ECHO} >/dev/null 2>&1 &")).ok();
    let session = Upgrader::new(&server, &ada, &path).session();
    let mut opened = None;
    eventually("the server listens", || session.connect(8000).map(|it| opened = Some(it)).is_ok());
    let mut stream = opened.unwrap();
    assert!(echoes(&mut stream));
    assert_eq!(session.connect(8000).unwrap_err().code, "too-many-requests");
    drop(stream);
    eventually("the stream is given back", || session.connect(8000).is_ok());
}
