//! How a job sees what it may not or cannot reach: at once, and from the call that it expects.

use super::{denials, online_rig};
use crate::rig::Ran;

#[test]
fn with_no_network_every_attempt_fails_and_is_recorded_with_its_flag() {
    let rig = online_rig();
    let script = "
print(reach('ok.test'), reach('11.0.0.1'), reach('2a00::1'), reach_udp('11.0.0.5'), reach('127.0.0.1'))";
    let ran = rig.python_with_sockets("", script);
    let expected = [
        "ok.test NotListed --allow ok.test",
        "11.0.0.1:7005 NotListed --allow 11.0.0.1:7005",
        "11.0.0.5:7000 NotListed --allow 11.0.0.5:7000/udp",
    ];
    assert_eq!(denials(&ran), expected);
    assert_eq!(ran.ok(), "unknown unreachable unreachable refused refused\n");
    assert!(!rig.read("dns.log").contains("query["));
}

#[test]
fn a_job_that_exits_as_it_sends_still_has_the_denial_recorded() {
    let script =
        "socket.socket(type=socket.SOCK_DGRAM).sendto(b'x', ('11.0.0.1', 7000)); os._exit(0)";
    let ran = online_rig().python_with_sockets("", script);
    assert_eq!(denials(&ran), ["11.0.0.1:7000 NotListed --allow 11.0.0.1:7000/udp"]);
}

#[test]
fn a_session_with_no_network_records_its_denials() {
    let rig = online_rig();
    let session = rig.session("");
    session.sh("", "! nc 11.0.0.1 7005").ok();
    assert_eq!(denials(&session.stop("")), ["11.0.0.1:7005 NotListed --allow 11.0.0.1:7005"]);
}

#[test]
fn connect_is_refused_for_what_is_not_listed_and_for_a_closed_port() {
    let script = "
print(reach('ok.test', 7001), reach('11.0.0.1'), reach('2a00::1'), reach('ok.test', 1), reach('ok.test'))";
    let ran = online_rig().python_with_sockets("--allow ok.test:7005 --allow ok.test:1", script);
    assert_eq!(denials(&ran)[2], "2a00::1:7005 NotListed --allow [2a00::1]:7005");
    assert_eq!(ran.ok(), "refused refused refused refused 11.0.0.1\n");
}

#[test]
fn ping_reaches_loopback_and_fails_at_once_elsewhere() {
    let rig = online_rig();
    let script = "
def ping(host):
    family, protocol, kind = (socket.AF_INET6, 58, 128) if ':' in host else (socket.AF_INET, 1, 8)
    try:
        peer = socket.socket(family, socket.SOCK_DGRAM, protocol); peer.settimeout(20)
        peer.connect((host, 0)); peer.send(bytes([kind] + [0] * 7)); peer.recv(8)
        return 'up'
    except TimeoutError: return 'timeout'
    except OSError: return 'down'
print(*map(ping, ['127.0.0.1', '::1', '11.0.0.1', '11.0.9.9', '2a00::1']))";
    for flags in ["", "--allow ok.test", "--internet"] {
        let ran = rig.python_with_sockets(&format!("--profile dev {flags}"), script);
        assert_eq!(ran.ok(), "up up down down down\n", "{flags}");
    }
}
