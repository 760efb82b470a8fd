//! The gate caps bandwidth and connections, counts bytes exactly, and shows how each connection ended.

use std::fs;

use super::{denials, online_rig};
use crate::rig::{Ran, Rig, eventually};

#[test]
fn egress_bytes_are_exact_even_if_the_job_exits_at_once() {
    let rig = online_rig();
    let script = "
print(exchange('ok.test', 7000, bytes(5_000_001)), exchange('ok.test', 7000, b'abc'), flush=True)
udp = socket.socket(type=socket.SOCK_DGRAM); udp.connect(('ok.test', 7000)); udp.send(bytes(700)); udp.recv(999)
dial('ok.test', 7000).sendall(bytes(1_000_000)); udp.send(bytes(70)); os._exit(0)";
    let ran = rig.python_with_sockets(
        "--allow ok.test:7000 --allow ok.test:7000/udp --result r.json",
        script,
    );
    let counts: Vec<_> = ran
        .network
        .allowed
        .iter()
        .map(|allowed| (allowed.connections, allowed.bytes_sent))
        .collect();
    assert_eq!(counts, [(3, 6_000_004), (1, 770)]);
    let billed = ran.receipt.as_ref().unwrap().attestation.bytes_egressed;
    assert_eq!(ran.usage.egress_bytes, Some(6_000_774));
    assert_eq!(billed, Some(6_000_774));
    assert_eq!(ran.ok(), "5000001 3\n");
    eventually("the last bytes arrive", || rig.read("counts.log") == "5000001\n3\n1000000\n");
    rig.pinfold("verify r.json").ok();

    let request = "GET / HTTP/1.1\r\nHost: ok.test\r\nX-Odd-CASE: 1\r\n\r\n";
    let ran = rig.python_with_sockets(
        "--allow ok.test:80",
        &format!("print(len(exchange('ok.test', 80, b{request:?})))"),
    );
    let received = ran.network.allowed[0].bytes_received;
    assert_eq!(ran.usage.egress_bytes, Some(request.len() as u64));
    assert_eq!(ran.ok(), format!("{received}\n"));
}

#[test]
fn bandwidth_is_shared_by_every_connection_and_direction() {
    let script = "curl -sS -r 1-2097152 -o a https://ok.test/large & curl -sS -r 1-2097152 -o b ok.test/large &
        head -c 2097152 /dev/zero | busybox nc ok.test 7000; wait; cat a b | wc -c";
    let ran = online_rig().sh_with_tools(
        "--bandwidth 2M --allow ok.test --allow ok.test:80 --allow ok.test:7000",
        script,
    );
    // Three transfers of 2 MiB take three seconds together.
    assert!(ran.usage.duration_ms.unwrap() > 2800);
    assert_eq!(ran.ok(), concat!("2097152", "4194304\n"));
}

#[test]
fn open_connections_are_capped() {
    let rig = online_rig();
    rig.write("home/config.toml", "[network]\nmax_connections = 5");
    let script = "
def hold():
    try: peer = dial('ok.test', 7001); return peer.recv(4) and peer
    except OSError: return None
peers = [hold() for _ in range(8)]
print(sum(map(bool, peers))); peers[0].close(); print(bool(hold()))";
    let ran = rig.python_with_sockets("--allow ok.test:7001", script);
    assert_eq!(denials(&ran), ["ok.test:7001 TooManyConnections -"]);
    assert_eq!(ran.ok(), "5\nTrue\n");
    assert_eq!(
        rig.python_with_sockets("--allow ok.test:7001 --connections 2", script).ok(),
        "2\nTrue\n"
    );
}

#[test]
fn half_close_works_and_closed_connections_never_use_up_the_cap() {
    let script = "
print(exchange('ok.test', 7000, b'wait'))
for port in [7000, 7001]:
    for _ in range(600): dial('ok.test', port).close(); time.sleep(0.001)
print(exchange('ok.test', 7000, b'601'), exchange('ok.test', 7004, b'x'))";
    let ran = online_rig().python_with_sockets(
        "--allow ok.test:7000 --allow ok.test:7001 --allow ok.test:7004",
        script,
    );
    assert!(denials(&ran).is_empty());
    assert_eq!(ran.ok(), "4\n3 failed\n", "a reset must not look like a clean end");
}

#[test]
fn the_list_of_denials_is_bounded() {
    let ran = online_rig().python_with_sockets(
        "--allow ok.test",
        "for port in range(1, 400): exchange('11.0.0.9', port); exchange(f'n{port}.test', 1)",
    );
    assert_eq!(ran.network.denied.len(), 256);
    assert!(ran.network.truncated);
}

#[test]
fn many_http_connections_share_the_bandwidth_too() {
    let script = r"
peers = [dial('ok.test', 80) for _ in range(100)]
for peer in peers: peer.sendall(b'HEAD / HTTP/1.1\r\nHost: ok.test\r\n\r\n'); peer.recv(999)
time.sleep(0.5); start = time.time()
for peer in peers: peer.sendall(b'HEAD / HTTP/1.1\r\nHost: ok.test\r\nX: ' + b'x' * 4000 + b'\r\n\r\n')
for peer in peers: peer.recv(999)
print(time.time() - start > 1.8)";
    assert_eq!(
        online_rig().python_with_sockets("--bandwidth 200K --allow ok.test:80", script).ok(),
        "True\n"
    );
}

#[test]
fn data_is_delivered_or_its_loss_is_plain_to_both_sides() {
    let rig = online_rig();
    let flags = "--bandwidth 100K --connections 2 --allow ok.test:7000";
    let ran = rig.python_with_sockets(
        flags,
        "for _ in range(20): dial('ok.test', 7000).sendall(bytes(5000))",
    );
    assert!(denials(&ran).is_empty());
    assert_eq!(ran.network.allowed[0].error, None);
    eventually("every connection's data arrives", || rig.read("counts.log") == "5000\n".repeat(20));

    let ran = rig.sh(&format!("{flags} --timeout 1s"), "nc ok.test 7000 </dev/zero");
    assert!(ran.network.allowed[0].error.as_ref().unwrap().contains("could be delivered"));
    eventually("the server sees a reset", || rig.read("counts.log").ends_with("reset\n"));
}

/// Pinfold's peak memory, in KiB, once a job has stalled 256 transfers with `ok.test`.
fn peak_memory_with_slow_transfers(rig: &Rig, flags: &str, port: u16) -> u64 {
    // Each download starts fast, so that any buffer which can grow has done so.
    // What is spliced waits in the kernel, so there the downloads are cut short to spare its memory.
    let last_byte = if port == 8080 { "300000" } else { "" };
    let script = format!(
        r"
import socket, ssl, time
context, peers = ssl.create_default_context(), []
for _ in range(256):
    peer = socket.socket(); peer.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 32768)
    peer.connect(('ok.test', {port}))
    if {port} == 443: peer = context.wrap_socket(peer, server_hostname='ok.test')
    peer.sendall(b'GET /large HTTP/1.1\r\nHost: ok.test\r\nRange: bytes=0-{last_byte}\r\n\r\n'); peers.append(peer.makefile('rb'))
    assert len(peers[-1].read(200_000)) == 200_000
time.sleep(1); print('stalled', flush=True); input()"
    );
    rig.write("client/slow.py", script);
    let flags = format!("--image host --timeout 100s --bind client:/mnt {flags}");
    let mut job = rig.start(&flags, "ready; python3 /mnt/slow.py");
    assert_eq!(job.line(), "stalled");
    let status = fs::read_to_string(format!("/proc/{}/status", job.child.id())).unwrap();
    let (_, peak) = status.split_once("VmHWM:").unwrap();
    peak.split_whitespace().next().unwrap().parse().unwrap()
}

#[test]
fn slow_readers_cost_little_more_memory_where_the_gate_reads_http() {
    let rig = online_rig();
    rig.set_secret("key", "a-long-value");
    // All of the machine's sockets draw on one pool of memory, which other tests need too.
    let limit =
        "for file in /proc/sys/net/ipv4/tcp_[rw]mem; do echo 4096 65536 262144 >$file; done";
    rig.host("sh").args(["-c", limit]).ok();
    rig.outside("sh").args(["-c", limit]).ok();
    let spliced = peak_memory_with_slow_transfers(&rig, "--allow ok.test:8080", 8080);
    let plain = peak_memory_with_slow_transfers(&rig, "--allow ok.test:80", 80);
    let with_secret = peak_memory_with_slow_transfers(&rig, "--secret KEY=key@ok.test", 443);
    assert!(plain < spliced + (20 << 10), "{plain} KiB against {spliced}");
    assert!(with_secret < spliced + (48 << 10), "{with_secret} KiB against {spliced}");
}
