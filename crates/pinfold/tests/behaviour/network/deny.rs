//! `--deny` takes names and ranges out of whatever else is allowed.

use super::{denials, online_rig};
use crate::rig::Ran;

#[test]
fn a_denied_name_is_exact() {
    let script = "print(*map(reach, ['apart.test', 'APART.test.', 'below.apart.test', 'ok.test']))";
    let ran = online_rig().python_with_sockets("--internet --deny apart.test", script);
    assert_eq!(denials(&ran), ["apart.test DenyRule -"]);
    assert_eq!(ran.ok(), "unknown unknown 11.0.0.6 11.0.0.1\n");
}

#[test]
fn a_denied_wildcard_covers_what_is_below_it() {
    let script =
        "print(*map(reach, ['a.wild.test', 'c.b.wild.test', 'wild.test', 'notwild.test']))";
    let ran = online_rig().python_with_sockets("--internet --deny *.wild.test", script);
    assert_eq!(ran.ok(), "unknown unknown 11.0.0.1 11.0.0.1\n");
}

#[test]
fn a_denied_range_covers_every_form_of_its_addresses() {
    let script = "
for host in ['11.0.0.5', '::ffff:11.0.0.5', '64:ff9b::11.0.0.5', '2a00::5', '11.0.0.1', '2a00::1']:
    print(reach(host), reach_udp(host))";
    let flags = "--internet --deny 11.0.0.4/30 --deny 2a00::4/126";
    let ran = online_rig().python_with_sockets(flags, script);
    let denied = denials(&ran);
    assert_eq!(denied.len(), 6, "{denied:?}");
    assert!(denied.iter().all(|denial| denial.ends_with(" DenyRule -")), "{denied:?}");
    assert_eq!(ran.ok(), format!("{}11.0.0.1 UDP\n2a00::1 UDP\n", "refused refused\n".repeat(4)));
}

#[test]
fn a_denied_range_covers_names_that_resolve_into_it() {
    let rig = online_rig();
    let script = "print(reach('apart.test'), reach_udp('apart.test'), reach('ok.test'))";
    // `apart.test` has two addresses, and keeps whichever is not denied.
    for (ranges, expected) in [
        ("11.0.0.5", "2a00::5 UDP"),
        ("::/0", "11.0.0.5 UDP"),
        ("::ffff:11.0.0.4/126 --deny 2a00::5", "unknown unknown"),
    ] {
        let ran = rig.python_with_sockets(&format!("--internet --deny {ranges}"), script);
        assert_eq!(ran.ok(), format!("{expected} 11.0.0.1\n"), "{ranges}");
    }
}

#[test]
fn deny_wins_over_every_way_to_allow() {
    let rig = online_rig();
    let allow = "--allow ok.test:7005 --allow *.wild.test:7005 --allow 11.0.0.5:7005 --allow 11.0.0.6:7005 --internet --allow-private 10.0.0.0/8";
    let deny =
        "--deny ok.test --deny a.wild.test --deny 11.0.0.5 --deny below.apart.test --deny 10.0.0.1";
    let script = "print(*map(reach, ['ok.test', 'a.wild.test', '11.0.0.5', '11.0.0.6', '10.0.0.1', 'b.wild.test']))";
    let ran = rig.python_with_sockets(&format!("{allow} {deny}"), script);
    assert_eq!(ran.ok(), "unknown unknown refused refused refused 11.0.0.1\n");
}

#[test]
fn deny_wins_over_a_secrets_host() {
    let rig = online_rig();
    rig.set_secret("key", "a-long-value");
    let script = r#"! curl -s -H "X-Api-Key: $KEY" https://api.test/echo"#;
    rig.sh_with_tools("--secret KEY=key@api.test --deny api.test", script).error("invalid-job");
    rig.sh_with_tools("--secret KEY=key@api.test --deny 11.0.0.1", script).ok();
    assert_eq!(rig.read("web.log"), "");
}

#[test]
fn a_denied_name_covers_aliases_that_lead_through_it() {
    let rig = online_rig();
    let script = "print(*map(reach, ['alias.test', 'hop.scripted.test', 'other.cdn.test']))";
    // The first two are in the middle of a chain, and the others at its end.
    for deny in ["a.cdn.test --deny next.scripted.test", "b.cdn.test --deny last.scripted.test"] {
        let ran = rig.python_with_sockets(&format!("--internet --deny {deny}"), script);
        assert_eq!(ran.ok(), "unknown unknown 11.0.0.1\n", "{deny}");
    }
}

#[test]
fn a_denied_name_covers_its_addresses_though_the_job_never_looks_it_up() {
    let script = "
for host in ['11.0.0.5', '::ffff:11.0.0.5', '2a00::5', '11.0.0.1']: print(reach(host), reach_udp(host))";
    let ran = online_rig().python_with_sockets("--internet --deny apart.test", script);
    assert_eq!(ran.ok(), format!("{}11.0.0.1 UDP\n", "refused refused\n".repeat(3)));
}

#[test]
fn a_denied_name_is_not_reached_through_another_on_its_server() {
    let rig = online_rig();
    let script = r"
import re
for name in ['other.test', 'OTHER.test.', 'a.wild.test', 'ok.test']:
    print(get('ok.test', name), handshake('ok.test', name))
request = b'GET / HTTP/1.1\r\nHost: %s\r\n\r\n'
print(*re.findall(r'HTTP/1.. (\d+)', exchange('ok.test', 80, request % b'ok.test' + request % b'other.test:80')))
print(exchange('ok.test', 80, b'GET http://other.test/ HTTP/1.1\r\nHost: ok.test\r\n\r\n')[9:12])
for name in ['a.wild.test', 'ok.test']: print(get('11.0.0.5', name), handshake('11.0.0.5', name))";
    let ran = rig.python_with_sockets("--internet --deny other.test --deny *.wild.test", script);
    let expected = "403 failed\n".repeat(3) + "200 tls\n200 403\n403\n403 failed\n200 tls\n";
    assert_eq!(ran.ok(), expected);
    let log = rig.read("web.log");
    assert!(!log.contains("other.test") && !log.contains("wild.test"), "{log}");
}

#[test]
fn deny_alone_opens_nothing() {
    let script = "print(reach('ok.test'), reach('11.0.0.1'))";
    let ran = online_rig().python_with_sockets("--deny apart.test", script);
    assert_eq!(ran.ok(), "unknown unreachable\n");
}
