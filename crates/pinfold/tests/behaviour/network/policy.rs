//! Which network a caller may ask for, and what is refused whoever asks.

use pinfold::Outcome;
use pinfold_model::NetworkAccess;
use serde_json::json;

use super::{denials, online_rig};
use crate::rig::{Ran, Rig, eventually};
use crate::server::client::{sh, with};
use crate::server::harness::{ServerRig, text};

/// Runs `true` as an agent whose table has `host_image`, these other powers, and this policy.
fn run_under(rig: &Rig, powers: &str, policy: &str, flags: &str) -> Outcome {
    let table = format!("[agents.ada]\npowers = ['host_image', {powers}]\npolicy = {{ {policy} }}");
    rig.write("home/config.toml", table);
    rig.sh(&format!("--image host --agent ada {flags}"), "true")
}

#[test]
fn the_internet_wildcards_and_ports_each_need_a_power() {
    let rig = online_rig();
    for (flags, power, other) in [
        ("--internet", "internet", "publish"),
        ("--allow *.wild.test", "internet", "publish"),
        ("-p 0:80", "publish", "internet"),
    ] {
        let refused = run_under(&rig, &format!("'{other}'"), "", flags).error("policy-denied");
        assert!(refused.contains(&format!("add \"{power}\" to `powers`")), "{refused}");
        run_under(&rig, &format!("'{power}'"), "", flags).ok();
    }
    run_under(&rig, "", "", "--network app --allow ok.test --deny other.test").ok();
}

#[test]
fn a_wildcard_needs_no_power_within_allowed_hosts() {
    let rig = online_rig();
    let run = |flags| run_under(&rig, "", "allowed_hosts = ['*.wild.test']", flags);
    run("--allow *.wild.test --allow *.b.wild.test").ok();
    for flags in ["--allow *.test", "--allow *.wild.test:80", "--allow wild.test"] {
        run(flags).error("policy-denied");
    }
}

#[test]
fn only_an_agent_that_was_granted_the_internet_goes_beyond_allowed_hosts() {
    let rig = online_rig();
    let policy = "allowed_hosts = ['ok.test']";
    for flags in ["--internet", "--allow *.wild.test"] {
        run_under(&rig, "'internet'", policy, flags).ok();
        run_under(&rig, "", policy, flags).error("policy-denied");
        rig.write("home/config.toml", format!("[operator.policy]\n{policy}"));
        assert!(rig.sh(flags, "true").error("policy-denied").contains("(`allowed_hosts`)"));
    }
}

#[test]
fn no_power_leads_past_a_ban_or_lets_an_unlisted_host_be_named() {
    let rig = online_rig();
    for (policy, flags) in [
        ("allowed_hosts = ['ok.test']", "--allow other.test"),
        ("allow_network = false", "--internet"),
        ("allow_network = false", "--allow *.wild.test"),
        ("allow_network = false", "-p 0:80"),
        ("allow_network = false", "--network app"),
        ("allow_shared_networks = false", "--network app"),
    ] {
        let rule = format!("(`{}`)", policy.split(' ').next().unwrap());
        let agents = run_under(&rig, "'internet', 'publish'", policy, flags);
        rig.write("home/config.toml", format!("[operator.policy]\n{policy}"));
        for outcome in [agents, rig.sh(flags, "true")] {
            assert!(outcome.error("policy-denied").contains(&rule), "{policy} {flags}");
        }
    }
}

#[test]
fn a_job_and_its_outcome_say_how_far_it_reaches() {
    let rig = online_rig();
    for (flags, access) in [
        ("--network none --deny ok.test", NetworkAccess::None),
        ("--network app", NetworkAccess::Shared),
        ("--allow *.wild.test", NetworkAccess::Allowlist),
        ("--internet --allow ok.test", NetworkAccess::Internet),
    ] {
        let ran = rig.sh(flags, "printf $COWBOY_NETWORK_POLICY");
        assert_eq!(ran.provenance.network, Some(access), "{flags}");
        assert_eq!(json!(ran.ok()), json!(access), "{flags}");
    }
}

#[test]
fn dockers_own_networks_are_not_taken_for_shared_ones() {
    let rig = online_rig();
    for (flags, words) in [
        ("--network host", "--publish"),
        ("--network bridge", "--internet"),
        ("--network none --internet", "--network none"),
        ("--network-alias db", "--network NAME"),
    ] {
        assert!(rig.sh(flags, "true").error("invalid-job").contains(words), "{flags}");
    }
}

#[test]
fn a_model_server_is_one_host() {
    let rig = ServerRig(online_rig());
    rig.sh("--inference *.wild.test:80", "true").error("invalid-job");
    rig.write("home/config.toml", "agents.ada.powers = ['host_image', 'inference']");
    let server = rig.serve();
    let job = with(sh("true"), json!({"inference": "*.wild.test:80"}));
    let refused = server.client("ada").post("/v1/jobs", job).error(400, "invalid-job");
    assert!(refused.contains("wildcard"), "{refused}");
}

#[test]
fn the_internet_reserves_traffic_and_an_approver_sees_all_of_the_network() {
    let rig = ServerRig(online_rig());
    rig.write(
        "home/config.toml",
        "prices.network_per_gb = 5000
        [agents.ada]
        powers = ['host_image', 'internet', 'publish']
        budget.approval_threshold_usd = 100",
    );
    let server = rig.serve();
    let ada = server.client("ada");
    let network = json!({
        "internet": true, "deny": ["other.test"], "name": "app", "aliases": ["db"], "publish": ["0:80"],
    });
    ada.submit(with(sh("true"), json!({"network": network})));
    let waiting = || ada.get("/v1/approvals").json(200)[0].take();
    eventually("the job waits", || !waiting().is_null());
    assert_eq!(waiting()["reserved_usd"], 5000);
    let shown = text(&waiting()["summary"]);
    for part in ["internet: any", "except: other.test", "network: app", "\"db\"", "127.0.0.1:0:80"]
    {
        assert!(shown.contains(part), "{part} is not in {shown}");
    }
}

#[test]
fn an_agents_denials_do_not_say_where_a_private_name_leads() {
    let rig = online_rig();
    rig.write("home/config.toml", "[agents.ada]\npowers = ['host_image', 'internet']");
    for (caller, flag) in [("--agent ada", "-"), ("", "--allow-private 10.0.0.1/32")] {
        let ran = rig.sh_with_tools(&format!("{caller} --internet"), "getent hosts private.test");
        assert_eq!(denials(&ran), [format!("private.test PrivateAddress {flag}")]);
    }
}
