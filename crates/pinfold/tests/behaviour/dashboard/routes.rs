//! What an agent's key and an operator's key may see and do.

use serde_json::{Value, json};

use crate::rig::{Ran, Rig, eventually};
use crate::server::client::{Client, sh, with};
use crate::server::harness::{ServerRig, text};

/// One field of each item in a list, sorted.
fn field_values(list: &Value, field: &str) -> Vec<String> {
    let mut all = Vec::from_iter(list.as_array().unwrap().iter().map(|item| text(&item[field])));
    all.sort();
    all
}

/// Submits a job that needs approval, and gives the job's path and the approval's.
fn submit_for_approval(client: &Client) -> (String, String) {
    let job = client.submit(with(sh("echo ran"), json!({"max_cost_usd": 2_000_000})));
    (job.clone(), job.replace("jobs", "approvals"))
}

#[test]
fn the_page_needs_no_key_and_may_load_nothing_from_elsewhere() {
    let rig = ServerRig::new("");
    let server = rig.serve();
    let stranger = server.client_with("");
    let page = stranger.get("/");
    assert!(page.text(200).contains("dashboard/main.js"));
    let policy = page.header("content-security-policy").unwrap();
    for rule in ["default-src 'none';", "script-src 'self';", "frame-ancestors 'none';"] {
        assert!(policy.contains(rule), "{policy}");
    }
    stranger.send("POST", "/", "").error(405, "method-not-allowed");
    stranger.get("/dashboard/mod.rs").error(401, "unauthorized");
}

#[test]
fn only_an_operator_approves_and_never_its_own_request() {
    let rig = ServerRig::priced(Rig::new());
    let server = rig.serve();
    let (ada, bob) = (server.client("ada"), server.client("bob"));
    let boss = server.client_with(&rig.operator_key());
    let ((job, approval), (own_job, own_approval)) =
        (submit_for_approval(&ada), submit_for_approval(&boss));
    let waiting =
        |client: &Client| field_values(&client.get("/v1/approvals").json(200), "agent").join(" ");
    assert_eq!([&ada, &bob, &boss].map(waiting), ["ada", "", "ada boss"]);

    // The role is the key's, and not the name's.
    for agent in [&ada, &bob, &server.client("boss")] {
        for verb in ["approve", "deny"] {
            agent.send("POST", &format!("{approval}/{verb}"), "").error(403, "policy-denied");
        }
    }
    let message =
        boss.send("POST", &format!("{own_approval}/approve"), "").error(403, "policy-denied");
    assert!(message.contains("its own"), "{message}");
    let start = &approval[..approval.len() - 1];
    boss.send("POST", &format!("{start}/approve"), "").error(404, "approval-not-found");
    assert_eq!(waiting(&boss), "ada boss");

    boss.send("POST", &format!("{approval}/approve"), "").json(200);
    assert_eq!(ada.get(&format!("{job}?wait=true")).outcome().ok(), "ran\n");
    boss.send("POST", &format!("{approval}/deny"), "").error(404, "approval-not-found");
    boss.send("POST", &format!("{own_approval}/deny"), "").json(200);
    boss.get(&format!("{own_job}?wait=true")).outcome().error("approval-denied");
    eventually("both are logged", || rig.logged("request decided").len() == 2);

    let keys: Value = serde_json::from_str(&rig.pinfold("key ls --json").ok()).unwrap();
    let operators = keys.as_array().unwrap().iter().filter(|key| key["operator"] == true);
    assert_eq!(operators.count(), 1);
}

#[test]
fn an_agent_watches_only_its_own_and_an_operator_changes_nothing_inside() {
    let rig = ServerRig::priced(Rig::new());
    let server = rig.serve();
    let (ada, bob) = (server.client("ada"), server.client("bob"));
    let boss = server.client_with(&rig.operator_key());
    ada.run(sh("echo done")).ok();
    let job = ada.submit(with(sh("echo ready; sleep 100"), json!({"env": {"A": "private"}})));
    let session = ada.session();
    let command = ada.start(&session, sh("true"));
    ada.post("/v1/volumes", json!({"name": "notes"})).json(201);
    rig.pinfold(&format!("image pull {}", rig.busybox())).ok();

    let seen = |client: &Client| {
        let (activity, inventory) = (client.get("/v1/activity"), client.get("/v1/inventory"));
        assert!(!activity.text(200).contains("private"));
        let (runs, inventory) = (&activity.json(200)["runs"], inventory.json(200));
        [
            field_values(runs, "status").join(" "),
            field_values(&client.get("/v1/spending").json(200), "agent").join(" "),
            field_values(&inventory["volumes"], "name").join(" "),
            field_values(&inventory["images"], "digest").len().to_string(),
        ]
    };
    assert_eq!(seen(&ada), ["completed running running", "ada", "notes", "0"]);
    assert_eq!(seen(&bob), ["", "bob", "", "0"]);
    assert_eq!(seen(&boss), ["completed running running", "ada bob boss", "notes", "1"]);
    assert_eq!(boss.get("/v1/activity").json(200)["runs"][2]["command"], "sh -c echo done");

    for (path, code) in [(&job, "job-not-found"), (&session, "session-not-found")] {
        bob.get(&format!("{path}/vitals")).error(404, code);
        boss.get(&format!("{path}/vitals")).json(200);
        boss.get(path).json(200);
    }
    for (method, path) in [
        ("GET", format!("{session}/files/list?path=.")),
        ("POST", format!("{command}/stdin")),
        ("POST", format!("{session}/fork")),
        ("DELETE", session.clone()),
    ] {
        boss.send(method, &path, "").error(404, "session-not-found");
    }
    boss.post(&format!("{session}/commands"), sh("id")).error(404, "session-not-found");
    boss.get("/v1/volumes/notes/files/list?path=.").error(404, "volume-not-found");
    boss.post("/v1/jobs", with(sh("id"), json!({"runtime": "runc"}))).error(403, "policy-denied");
    server.stop();
}

#[test]
fn vitals_are_read_while_it_runs_and_are_null_afterwards() {
    let rig = ServerRig::new("");
    let server = rig.serve();
    let ada = server.client("ada");
    let hold = "head -c 20M /dev/zero >/dev/shm/held; sleep 100";
    let hosts = json!({"network": {"mode": "ALLOWLIST", "egress_rules": ["ok.test:80"]}});
    let session = ada.post("/v1/sessions", with(sh(hold), hosts.clone())).json(201);
    for (path, stop) in [
        (ada.submit(with(sh(hold), hosts.clone())), "cancel"),
        (ada.submit(with(json!({"commands": [hold]}), hosts)), "cancel"),
        (format!("/v1/sessions/{}", text(&session["id"])), "stop"),
    ] {
        let read = || ada.get(&format!("{path}/vitals")).json(200);
        eventually("its memory shows", || {
            read()["vitals"]["memory_bytes"].as_u64() > Some(20 << 20)
        });
        let usage = read();
        assert_eq!(usage["allowed_hosts"], json!(["ok.test:80"]));
        assert_eq!(usage["limits"]["memory_mib"], 512);
        assert!(ada.send("POST", &format!("{path}/{stop}"), "").status < 300);
        let nothing = json!({"limits": null, "allowed_hosts": null, "vitals": null});
        eventually("it has ended", || read() == nothing);
    }
}
