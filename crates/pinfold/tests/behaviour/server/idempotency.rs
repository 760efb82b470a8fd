//! Idempotency keys for forks and starts, and closing a key.

use serde_json::{Value, json};

use super::client::{Client, PendingRequest, Reply, sh, with};
use super::harness::{ServerRig, text};
use crate::rig::eventually;

fn close(client: &Client, key: &str) -> Value {
    client.post("/v1/idempotency-keys/close", json!({"idempotency_key": key})).json(200)
}

fn post_with_key(client: &Client, path: &str, key: &str) -> Reply {
    Reply::of(client.curl("POST", path).args(["-H", &format!("Idempotency-Key: {key}")]))
}

#[test]
fn a_closed_key_gives_its_own_agents_request_or_refuses_a_late_one() {
    let rig = ServerRig::new("");
    let server = rig.serve();
    let (ada, bob) = (server.client("ada"), server.client("bob"));
    let job = with(sh("true"), json!({"idempotency_key": "one"}));
    let ran = ada.run(job.clone());
    assert_eq!(close(&ada, "one"), json!({"id": ran.id, "starting": false}));
    assert_eq!(ada.run(job.clone()).id, ran.id);

    for _ in 0..2 {
        assert_eq!(close(&bob, "one"), json!({"id": null, "starting": false}));
    }
    assert!(bob.post("/v1/jobs", job).error(409, "idempotency-conflict").contains("closed"));
    bob.post("/v1/idempotency-keys/close", json!({"idempotency_key": ""}))
        .error(400, "invalid-job");
}

#[test]
fn a_closed_key_says_that_its_session_is_still_starting() {
    let rig =
        ServerRig::new("[prices]\nper_start = 70\n[agents.ada.budget]\napproval_threshold_usd = 1");
    let server = rig.serve();
    let ada = server.client("ada");
    let body = json!({"idempotency_key": "one"}).to_string();
    let waiting = PendingRequest::of(ada.curl("POST", "/v1/sessions").args(["-d", &body]));
    eventually("it waits for approval", || ada.get("/v1/approvals").json(200) != json!([]));
    assert_eq!(close(&ada, "one")["starting"], true);
    drop(waiting);
    eventually("it is withdrawn", || close(&ada, "one")["id"].is_null());
}

#[test]
fn a_fork_or_a_start_with_a_key_happens_once() {
    let rig = ServerRig::new("");
    let server = rig.serve();
    let ada = server.client("ada");
    let kept = ada.post("/v1/sessions", json!({"keep": true})).json(201);
    let session = format!("/v1/sessions/{}", text(&kept["id"]));
    let fork = || post_with_key(&ada, &format!("{session}/fork"), "fork").json(201)["id"].take();
    let first = fork();
    assert_eq!(fork(), first);
    let of_another = format!("/v1/sessions/{}/fork", text(&first));
    post_with_key(&ada, &of_another, "fork").error(409, "idempotency-conflict");

    ada.send("POST", &format!("{session}/stop"), "").text(200);
    let start = |key| post_with_key(&ada, &format!("{session}/start"), key);
    for _ in 0..2 {
        assert_eq!(start("start").json(200)["state"], "running");
    }
    start("another").error(409, "session-running");
    let run = ada.send("POST", &format!("{session}/stop"), "").outcome();
    assert_eq!(close(&ada, "start")["id"], run.id);
    assert_eq!(start("start").json(200)["state"], "ended");
    ada.send("DELETE", &session, "").text(204);
}
