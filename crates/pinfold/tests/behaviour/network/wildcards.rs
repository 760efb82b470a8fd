//! `--allow '*.NAME'` is matched when the job looks a name up.

use super::{allowed, denials, online_rig};
use crate::rig::Ran;

#[test]
fn a_wildcard_matches_every_depth_but_not_its_parent() {
    let rig = online_rig();
    let script = "print(*map(reach, ['a.wild.test', 'C.B.wild.test.', 'wild.test', 'notwild.test', '11.0.0.1']))";
    let ran = rig.python_with_sockets("--allow *.wild.test:7005", script);
    assert_eq!(allowed(&ran), ["a.wild.test:7005/Tcp 1 0 8", "c.b.wild.test:7005/Tcp 1 0 8"]);
    assert_eq!(ran.ok(), "11.0.0.1 11.0.0.1 unknown unknown refused\n");
    let log = rig.read("dns.log");
    assert!(!log.contains("notwild.test") && !log.contains(" wild.test"), "{log}");
}

#[test]
fn a_wildcard_opens_only_its_own_port_and_protocol() {
    let script = "
print(reach('a.wild.test'), reach('a.wild.test', 7001), reach_udp('a.wild.test'), reach('a.wild.test', 7000))";
    let flags = "--allow *.wild.test:7005 --allow *.wild.test:7000/udp";
    let ran = online_rig().python_with_sockets(flags, script);
    let expected = [
        "a.wild.test:7000 NotListed --allow a.wild.test:7000",
        "a.wild.test:7001 NotListed --allow a.wild.test:7001",
    ];
    assert_eq!(denials(&ran), expected);
    assert_eq!(ran.ok(), "11.0.0.1 refused UDP refused\n");
}

#[test]
fn a_matched_host_is_inspected_as_a_listed_one_is() {
    let script = "
for name in ['a.wild.test', 'other.test']: print(get('a.wild.test', name), handshake('a.wild.test', name))";
    let flags = "--allow *.wild.test --allow *.wild.test:80";
    let ran = online_rig().python_with_sockets(flags, script);
    let expected = ["a.wild.test:80 WrongHostHeader -", "a.wild.test:443 WrongServerName -"];
    assert_eq!(denials(&ran), expected);
    assert_eq!(ran.ok(), "200 tls\n403 failed\n");
}

#[test]
fn a_matched_name_with_a_private_address_needs_the_operators_word() {
    let rig = online_rig();
    let script = "print(reach('private.wild.test'), reach('own.wild.test'))";
    let flags = "--allow *.wild.test:7005";
    assert_eq!(rig.python_with_sockets(flags, script).ok(), "unknown unknown\n");
    let flags = format!("{flags} --allow-private 10.0.0.1");
    assert_eq!(rig.python_with_sockets(&flags, script).ok(), "10.0.0.1 unknown\n");
}

#[test]
fn a_matched_name_that_does_not_exist_does_not_resolve() {
    let ran = online_rig()
        .python_with_sockets("--allow *.wild.test", "print(reach('no.wild.test', 443))");
    assert_eq!(denials(&ran), [""; 0]);
    assert_eq!(ran.ok(), "unknown\n");
}

#[test]
fn hundreds_of_rules_work() {
    let flags: String = (0..300).map(|n| format!("--allow n{n}.many.test:7005 ")).collect();
    let script = "print({reach(f'n{n}.many.test') for n in range(300)}, reach('n300.many.test'))";
    assert_eq!(online_rig().python_with_sockets(&flags, script).ok(), "{'11.0.0.1'} unknown\n");
}
