//! Changing where a session may connect while it runs.

use std::process::Stdio;

use pinfold::{OutboundRules, Outcome, Session as _};
use pinfold_model::NetworkAccess;
use rustix::process::Signal;
use serde_json::{Value, json};

use super::online_rig;
use crate::agents::agents_rig;
use crate::rig::peers::client_script;
use crate::rig::session::Session;
use crate::rig::{Ran, Rig, eventually, with_input};
use crate::server::harness::{ServerRig, text};
use crate::server::protocol::Upgrader;

/// Which of three hosts answer.
fn reached(session: &Session) -> String {
    let script = "for host in ok other a.wild; do curl -sm 20 https://$host.test >/dev/null && echo $host; done; true";
    session.sh("", script).ok().split_whitespace().collect::<Vec<_>>().join(" ")
}

fn rules(json: Value) -> OutboundRules {
    serde_json::from_value(json).unwrap()
}

fn rules_of(session: &Session) -> OutboundRules {
    serde_json::from_str(&session.cli("network @ --json").ok()).unwrap()
}

fn widened(outcome: Outcome) -> Option<OutboundRules> {
    outcome.provenance.widened_rules.map(|rules| *rules)
}

#[test]
fn a_session_with_no_network_is_widened_and_narrowed() {
    let rig = online_rig();
    let session = rig.session("--image host");
    for (flags, shown, expected) in [
        ("", "no network", ""),
        ("--allow ok.test", "allow ok.test", "ok"),
        ("--allow *.wild.test --remove ok.test:443", "allow *.wild.test", "a.wild"),
        (
            "--internet --deny other.test --remove *.wild.test",
            "internet any public address deny other.test",
            "ok a.wild",
        ),
        ("--remove other.test", "internet any public address", "ok other a.wild"),
        ("--no-internet", "no network", ""),
    ] {
        let table = session.cli(&format!("network @ {flags}")).ok();
        assert_eq!(table.split_whitespace().collect::<Vec<_>>().join(" "), shown);
        assert_eq!(reached(&session), expected, "{flags}");
    }
}

#[test]
fn ending_the_internet_cuts_web_connections_whose_names_were_not_checked() {
    let rig = online_rig();
    let session = rig.session("--image host --internet --allow ok.test:80 --allow ok.test:7000");
    let script = r"
import os, socket, sys, time
web, other = [socket.create_connection(('ok.test', port), 60) for port in [80, 7000]]
web.sendall(b'GET / HTTP/1.1\r\nHost: other.test\r\n'); print('ready', file=sys.stderr)
while not os.path.exists('go'): time.sleep(0.05)
try: web.sendall(b'\r\n'); sys.exit(web.recv(99).decode())
except ConnectionError: pass
other.sendall(b'abc'); other.shutdown(socket.SHUT_WR); assert other.recv(9) == b'3'";
    let command = session.start("", &format!("python3 - <<'END'{script}\nEND"));
    session.cli("network @ --no-internet").ok();
    session.sh("", "touch go").ok();
    session.wait(&command).ok();
}

#[test]
fn a_change_that_is_refused_changes_nothing() {
    let rig = online_rig();
    with_input(&mut rig.pinfold("secret set key"), b"hunter2-value").ok();
    let session = rig.session("--image host --allow other.test --secret KEY=key@ok.test");
    for (flags, code) in [
        ("--remove ok.test", "invalid-job"),
        ("--deny ok.test", "invalid-job"),
        ("--allow https://api.test", "invalid-job"),
        ("--allow 10.0.0.1", "egress-refused"),
    ] {
        session.cli(&format!("network @ --allow a.wild.test {flags}")).error(code);
    }
    assert_eq!(reached(&session), "ok other");
    // A secret's host stays when every rule has gone.
    session.cli("network @ --remove other.test").ok();
    assert_eq!((reached(&session), rules_of(&session)), ("ok".into(), OutboundRules::default()));
    assert_eq!(widened(session.stop("--now")), None);
    session.cli("network @ --internet").error("session-ended");
}

#[test]
fn changes_at_the_same_time_are_all_kept() {
    let rig = online_rig();
    let session = rig.session("");
    let change = |port| {
        let mut command = session.cli(&format!("network @ --allow ok.test:{port}"));
        command.stdout(Stdio::null()).spawn().unwrap()
    };
    for mut child in Vec::from_iter((7000..7012).map(change)) {
        assert!(child.wait().unwrap().success());
    }
    assert_eq!(rules_of(&session).egress_rules.len(), 12);
}

#[test]
fn forks_and_later_runs_have_the_changed_rules() {
    let rig = online_rig();
    let session = rig.session("--image host --keep --allow ok.test");
    session.cli("network @ --allow other.test --remove ok.test").ok();
    assert_eq!(reached(&session.fork()), "other");
    session.stop("--now");
    session.cli("start @").ok();
    assert_eq!(reached(&session), "other");
    assert_eq!(widened(session.stop("--now")), None);
}

#[test]
fn outcomes_show_the_most_that_a_session_could_reach() {
    let rig = online_rig();
    let [stopped, killed] = [(); 2].map(|()| rig.session("--allow ok.test"));
    let command = stopped.start("", "ready; until [ -e go ]; do sleep 0.05; done");
    for session in [&stopped, &killed] {
        session.cli("network @ --internet --allow other.test --remove ok.test").ok();
        session.cli("network @ --no-internet --remove other.test").ok();
    }
    stopped.sh("", "touch go").ok();
    killed.signal_supervisor(Signal::KILL);
    let widest = rules(json!({"egress_rules": ["ok.test", "other.test"], "internet": true}));
    for outcome in [stopped.wait(&command), stopped.stop("--now"), killed.stop("--now")] {
        pinfold::verify(&json!(outcome).to_string()).unwrap();
        assert_eq!(outcome.provenance.network, Some(NetworkAccess::Internet));
        assert_eq!(widened(outcome).as_ref(), Some(&widest));
    }
}

#[test]
fn a_peer_is_cut_off_and_let_in_again_which_the_outcome_shows() {
    let rig = Rig::new();
    let _db = rig.peer("--network app --name db");
    let session = rig.session("--image host --network app --deny db");
    session.cli("network @ --remove db").ok();
    let script = "
peer = socket.create_connection(('db', 80), 60)
print('ready', file=sys.stderr)
try: peer.recv(1)
except ConnectionResetError: print('cut', addresses('db'))";
    let connected = session.start("", &client_script(script));
    session.cli("network @ --deny db").ok();
    assert_eq!(session.wait(&connected).ok(), "cut []\n");
    assert_eq!(widened(session.stop("--now")), Some(OutboundRules::default()));
}

#[test]
fn deny_rules_that_came_with_a_sessions_first_network_are_in_its_outcome() {
    let rig = online_rig();
    let session = rig.session("--deny ok.test");
    session.cli("network @ --remove ok.test").ok();
    session.cli("network @ --internet --deny other.test").ok();
    let expected = rules(json!({"internet": true, "deny": ["other.test"]}));
    assert_eq!(widened(session.stop("--now")), Some(expected));
}

#[test]
fn the_internet_is_no_way_to_name_a_host_that_policy_does_not_list() {
    let rig = online_rig();
    let agent = "powers = ['host_image', 'internet']\npolicy.allowed_hosts = ['ok.test']";
    rig.write("home/config.toml", format!("[agents.ada]\n{agent}"));
    let session = rig.session("--image host --agent ada --internet");
    let refused = session.cli("network @ --allow db.internal").error("policy-denied");
    assert!(refused.contains("allowed_hosts"), "{refused}");
    session.cli("network @ --no-internet --allow ok.test").ok();
}

/// No command runs, so this needs no closed network.
#[test]
fn every_frontend_holds_a_change_to_the_owners_policy() {
    let rig = agents_rig("policy.allowed_hosts = ['*.a.test']");
    let server = rig.serve();
    let ada = server.client("ada");
    let session = ada.session();
    let (route, id) = (format!("{session}/network"), session.rsplit('/').next().unwrap());
    let upgraded = Upgrader::new(&server, &ada, &session).session();
    for (wider, flags) in [
        (json!({"internet": true}), "--internet"),
        (json!({"egress_rules": ["b.test"]}), "--allow b.test"),
    ] {
        ada.send("PUT", &route, wider.to_string()).error(403, "policy-denied");
        assert_eq!(upgraded.set_network_rules(&rules(wider)).unwrap_err().code, "policy-denied");
        rig.pinfold(&format!("session network {id} {flags}")).error("policy-denied");
    }
    assert_eq!(rules(ada.get(&route).json(200)), OutboundRules::default());

    let allowed = json!({"egress_rules": ["*.a.test"], "deny": ["b.a.test"]});
    let answer = ada.send("PUT", &route, allowed.to_string()).json(200);
    assert_eq!(ada.get(&route).json(200), answer);
    assert_eq!(rules(answer), rules(allowed));
    for method in ["GET", "PUT"] {
        server.client("bob").send(method, &route, "").error(404, "session-not-found");
    }

    // Under a policy that has become stricter, it can still be narrowed.
    rig.configure("policy.allow_network = false");
    rig.pinfold(&format!("session network {id} --remove *.a.test --allow c.a.test")).ok();
    rig.pinfold(&format!("session network {id} --allow d.a.test")).error("policy-denied");
}

#[test]
fn only_the_operator_widens_a_session_past_what_was_approved() {
    let rig = agents_rig("budget.approval_threshold_usd = 100");
    let flags = "--image host --agent ada --max-cost 101 --allow a.test";
    let mut new = rig.pinfold(&format!("session new {flags}"));
    let starting = new.stdout(Stdio::null()).stderr(Stdio::null()).spawn();
    let id = approve_the_waiting_request(&rig);
    assert!(starting.unwrap().wait().unwrap().success());

    let server = rig.serve();
    let put = |hosts: &[&str]| {
        let body = json!({"egress_rules": hosts}).to_string();
        server.client("ada").send("PUT", &format!("/v1/sessions/{id}/network"), body)
    };
    put(&[]).json(200);
    put(&["a.test"]).json(200);
    assert!(put(&["b.test"]).error(403, "policy-denied").contains("approved"));
    rig.pinfold(&format!("session network {id} --allow b.test")).ok();
}

fn approve_the_waiting_request(rig: &ServerRig) -> String {
    let waiting = || serde_json::from_str::<Value>(&rig.pinfold("approve --json").ok()).unwrap();
    eventually("a request waits", || !waiting()[0].is_null());
    let id = text(&waiting()[0]["id"]);
    rig.pinfold(&format!("approve {id}")).ok();
    id
}

#[test]
fn traffic_is_paid_for_by_a_session_that_began_with_no_network() {
    let rig = Rig::new().online();
    // A micro-dollar for each 1000 bytes.
    rig.write("home/config.toml", "prices.network_per_gb = 1000000");
    rig.session("").cli("network @ --allow ok.test:7000").error("cost-limit");

    let session = rig.session("--max-cost 500");
    session.cli("network @ --allow ok.test:7000").ok();
    session.sh("", "head -c 100000 /dev/zero | nc ok.test 7000").ok();
    assert_eq!(session.stop("--now").cost.unwrap().cost_usd, 100);

    let session = rig.session("--max-cost 500");
    session.cli("network @ --allow ok.test:7000").ok();
    session.command("-d", "head -c 600000 /dev/zero | nc ok.test 7000").ok();
    eventually("its money runs out", || session.info().outcome.is_some());
    session.info().outcome.unwrap().error("cost-limit");
}
