//! The way out, in brief. `network/` has the rest, under the built-in launcher.

use super::RUNTIME;
use crate::rig::{Ran, Rig};

#[test]
fn public_hosts_are_reached_but_not_denied_or_private_ones() {
    let rig = Rig::under(RUNTIME).online();
    let script = "
own = [socket.create_server(('', 7005)), socket.socket(type=socket.SOCK_DGRAM)]; own[1].bind(('', 7000))
for host in ['ok.test', '2a00::1', '11.0.0.5', '10.0.0.1', '11.0.1.1']: print(reach(host), reach_udp(host))";
    for profile in ["strict", "dev"] {
        let flags = format!("--profile {profile} --internet --deny apart.test");
        let expected = format!("11.0.0.1 UDP\n2a00::1 UDP\n{}", "refused refused\n".repeat(3));
        assert_eq!(rig.python_with_sockets(&flags, script).ok(), expected, "{profile}");
    }
}

#[test]
fn a_wildcard_matches_at_lookup() {
    let script = "print(handshake('a.wild.test', 'a.wild.test'), reach('ok.test', 443))";
    let ran = Rig::under(RUNTIME).online().python_with_sockets("--allow *.wild.test", script);
    assert_eq!(ran.ok(), "tls unknown\n");
}

#[test]
fn with_no_network_attempts_fail_and_are_recorded() {
    let script = "print(reach('ok.test'), reach('11.0.0.1'))";
    let ran = Rig::under(RUNTIME).online().python_with_sockets("", script);
    let hosts: Vec<_> = ran.network.denied.iter().map(|denied| denied.host.to_string()).collect();
    assert_eq!(hosts, ["ok.test", "11.0.0.1"]);
    assert_eq!(ran.ok(), "unknown unreachable\n");
}
