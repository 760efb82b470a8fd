//! Connections from the host to a sandbox that has no network.

use std::io::{ErrorKind, Read, Write};
use std::net::Shutdown;

use pinfold_model::Digest;
use rustix::process::Signal;

use super::RUNTIME;
use crate::rig::ports::{ask, dial, echoes, is_free};
use crate::rig::rootless::ROOTLESS;
use crate::rig::{Ran, Rig, eventually};

#[test]
fn a_published_port_reaches_a_server_on_any_local_address() {
    let rig = Rig::under(RUNTIME);
    let session = rig.session("-p 0:8001 -p 0:8002 -p 0:8003 -p 0:8004 -p 0:8005");
    let servers = "echo page >index.html; httpd -p 127.0.0.1:8001; httpd -p 0.0.0.0:8002; \
                   httpd -p [::1]:8003; httpd -p [::]:8004";
    session.serve(servers, "8001 8002 8003 8004");
    let addresses = session.addresses();
    let request = b"GET / HTTP/1.0\r\n\r\n";
    let mut sent = Vec::new();
    for address in &addresses[..4] {
        let reply = ask(*address, request).unwrap();
        assert!(reply.ends_with("\r\n\r\npage\n"), "{reply}");
        sent.push(reply.len() as u64);
    }
    // A port where nothing listens must not look like a server with nothing to say.
    let closed = dial(addresses[4]).and_then(|mut stream| stream.read(&mut [0]));
    assert_eq!(closed.unwrap_err().kind(), ErrorKind::ConnectionReset);

    let outcome = session.stop("--now");
    let inbound = &outcome.network.inbound;
    let counted =
        inbound.iter().map(|it| (it.port, it.connections, it.bytes_received, it.bytes_sent));
    let served = (8001..).zip(&sent).map(|(port, sent)| (port, 1, request.len() as u64, *sent));
    assert_eq!(Vec::from_iter(counted), Vec::from_iter(served.chain([(8005, 0, 0, 0)])));
    assert!(inbound[0].error.is_none() && inbound[4].error.is_some(), "{inbound:?}");
    assert_eq!(outcome.usage.egress_bytes, Some(sent.iter().sum()));
    assert!(addresses.into_iter().all(is_free) && session.addresses().is_empty());
}

#[test]
fn a_reply_that_a_job_writes_just_before_it_exits_arrives_whole() {
    let rig = Rig::under(RUNTIME);
    let mut job = rig.publish("-p 0:8000", "nc -l -p 8000 -e head -c 3000000 /dev/zero");
    let mut reply = String::new();
    eventually("the job listens", || ask(job.addresses[0], b"").map(|text| reply = text).is_ok());
    assert_eq!(reply.len(), 3_000_000);
    let outcome = job.outcome();
    assert_eq!(outcome.usage.egress_bytes, Some(3_000_000));
    outcome.ok();
}

#[test]
fn connect_and_forward_carry_both_directions_and_a_half_close() {
    let rig = Rig::under(RUNTIME);
    let session = rig.session("");
    session.serve("nc -ll -p 8000 -e sha256sum & nc -ll -p 8001 -e cat", "8000 8001");
    let data = Vec::from_iter((0..3_000_000u32).map(|n| (n % 251) as u8));
    let expected = format!("{}  -\n", Digest::of(&data).hex());

    let mut forward = session.forward("0:8000 0:8001");
    assert_eq!(ask(forward.addresses[0], &data).unwrap(), expected);
    let mut open = dial(forward.addresses[1]).unwrap();
    assert!(echoes(&mut open));
    forward.signal(Signal::TERM);
    assert_eq!(forward.wait().ok(), "");
    assert!(forward.addresses.iter().copied().all(is_free));
    eventually("the connection is cut", || !echoes(&mut open));

    // The library runs as the test's own user, who may not open another's state folder.
    if RUNTIME == ROOTLESS {
        return;
    }
    let handle = session.handle();
    let mut stream = handle.connect(8000).unwrap();
    stream.write_all(&data).unwrap();
    stream.shutdown(Shutdown::Write).unwrap();
    assert_eq!(std::io::read_to_string(stream).unwrap(), expected);
    assert_eq!(handle.connect(8002).unwrap_err().code, "port-closed");
}
