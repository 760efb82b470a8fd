//! Where the kernel lacks nftables, exact lists work and the rest is refused with the cure.

use std::process::Command;

use serde_json::Value;

use super::{denials, online_rig};
use crate::rig::{Ran, Rig, binary, outcome};

/// `pinfold`, with `words` split at spaces, under a seccomp filter that hides nftables.
fn pinfold(rig: &Rig, words: &str) -> Command {
    let mut command = rig.host("/usr/bin/python3");
    command.args(["-c", include_str!("../rig/internet/without_nftables.py")]);
    command.arg(binary()).args(words.split_whitespace());
    command
}

fn python(rig: &Rig, flags: &str, script: &str) -> pinfold::Outcome {
    let script = format!("{}\n{script}", include_str!("../rig/internet/client.py"));
    outcome(pinfold(rig, &format!("run --json --image host {flags} -- python3 -c")).arg(script))
}

#[test]
fn listed_hosts_are_reached_and_no_others() {
    let flags = "--allow ok.test:7005 --allow ok.test:7000/udp --allow 11.0.0.5:7005 --allow [2a00::1]:7005";
    let script = "
print(reach('ok.test'), reach_udp('ok.test'), reach('11.0.0.5'), reach('2a00::1'))
print(reach('other.test'), reach('ok.test', 7001), reach('11.0.0.1'))";
    let ran = python(&online_rig(), flags, script);
    let expected = [
        "ok.test:7001 NotListed --allow ok.test:7001",
        "other.test NotListed --allow other.test",
        "11.0.0.1:7005 NotListed --allow 11.0.0.1:7005",
    ];
    assert_eq!(denials(&ran), expected);
    assert_eq!(ran.ok(), "11.0.0.1 UDP 11.0.0.5 2a00::1\nunknown refused refused\n");
}

#[test]
fn listed_hosts_are_inspected_and_get_their_secrets() {
    let rig = online_rig();
    rig.set_secret("key", "a-long-value");
    let script = "
import urllib.request as web
print(get('ok.test', 'ok.test'), get('ok.test', 'other.test'))
web.urlopen(web.Request('https://api.test', headers={'X-Api-Key': os.environ['KEY']}))";
    let ran = python(&rig, "--allow ok.test:80 --secret KEY=key@api.test", script);
    assert_eq!(ran.ok(), "200 403\n");
    assert!(rig.read("web.log").contains("a-long-value"));
}

#[test]
fn deny_still_wins() {
    let flags = "--allow ok.test:7005 --allow apart.test:7005 --allow 11.0.0.6:7005 --deny ok.test --deny 11.0.0.4/30 --deny 2a00::5";
    let script = "print(*[exchange(host, 7005) for host in ['ok.test', 'apart.test', '11.0.0.6']])";
    assert_eq!(python(&online_rig(), flags, script).ok(), "failed failed failed\n");
}

#[test]
fn a_job_with_no_network_still_has_none() {
    let ran = python(&online_rig(), "", "print(reach('ok.test'), reach('11.0.0.1'))");
    assert_eq!(ran.ok(), "unknown unreachable\n");
}

#[test]
fn what_needs_any_destination_caught_is_refused_with_the_cure() {
    let rig = online_rig();
    for flags in ["--internet", "--allow *.wild.test", "--network shared"] {
        let refused = python(&rig, flags, "print('ran')");
        assert_eq!((refused.exit_status(), &*refused.stdout), (125, ""), "{flags}");
        let refusal = refused.error("unsupported");
        assert!(refusal.contains("nft_tproxy"), "{refusal}");
        pinfold(&rig, &format!("session new {flags}")).error("unsupported");
    }
}

#[test]
fn doctor_says_whether_any_destination_can_be_caught() {
    let rig = online_rig();
    let check = |mut doctor: Command| {
        let report: Value = serde_json::from_str(&doctor.ok()).unwrap();
        let mut checks = report["checks"].as_array().unwrap().iter();
        checks.find(|check| check["name"] == "network").unwrap().clone()
    };
    assert_eq!(check(rig.pinfold("doctor --json"))["verdict"], "ok");
    let without = check(pinfold(&rig, "doctor --json"));
    assert_eq!(without["verdict"], "missing");
    assert!(without["hint"].as_str().unwrap().contains("nft_tproxy"), "{without}");
}
