//! A session's lifecycle over HTTP.

use serde_json::json;

use super::client::{PendingRequest, sh, signed, with};
use super::harness::{ServerRig, text};
use crate::rig::{Ran, eventually};

#[test]
fn a_session_is_paused_resumed_and_stopped() {
    let rig = ServerRig::new("");
    let server = rig.serve();
    let ada = server.client("ada");
    let session = ada.session();
    let post = |action: &str| ada.send("POST", &format!("{session}/{action}"), "");
    ada.exec(&session, "echo kept >f").ok();
    assert_eq!(post("pause").json(200)["state"], "paused");
    ada.post(&format!("{session}/commands"), sh("true")).error(409, "session-paused");
    assert_eq!(post("resume").json(200)["state"], "running");
    assert_eq!(ada.exec(&session, "cat f").ok(), "kept\n");

    let stream = ada.ready(&ada.start(&session, sh("echo ready; sleep 100")));
    post("pause").json(200);
    let outcome = post("stop").outcome();
    assert_ne!(stream.finish().1.exit_code, Some(0));
    assert_eq!(signed(ada.get(&session).json(200)["outcome"].clone()), outcome);
    assert_eq!(post("stop?now=true").outcome(), outcome);
    ada.post(&format!("{session}/commands"), sh("true")).error(409, "session-ended");
}

#[test]
fn a_session_takes_a_first_command_and_an_idle_timeout() {
    let rig = ServerRig::new("");
    let server = rig.serve();
    let ada = server.client("ada");
    let request = with(sh("echo $A"), json!({"env": {"A": "first"}, "idle_timeout_sec": "1s"}));
    let made = ada.post("/v1/sessions", request).json(201);
    assert_eq!((&made["agent"], &made["idle_timeout_ms"]), (&json!("ada"), &json!(1000)));
    let session = format!("/v1/sessions/{}", text(&made["id"]));
    eventually("it ends", || ada.get(&session).json(200)["state"] == "ended");
    let first = text(&ada.get(&format!("{session}/commands")).json(200)[0]["id"]);
    assert_eq!(ada.wait(&format!("{session}/commands/{first}")).ok(), "first\n");
}

#[test]
fn a_fork_and_a_snapshot_have_the_files_and_go_their_own_way() {
    let rig = ServerRig::new("");
    let server = rig.serve();
    let ada = server.client("ada");
    let session = ada.session();
    ada.exec(&session, "echo before >f").ok();
    let fork = ada.send("POST", &format!("{session}/fork"), "").json(201);
    let image = ada.post(&format!("{session}/snapshot"), json!({"name": "work:v1"})).json(201);
    ada.exec(&session, "echo after >f").ok();
    assert!(session.ends_with(&text(&fork["forked_from"])));
    assert_eq!(ada.exec(&format!("/v1/sessions/{}", text(&fork["id"])), "cat f").ok(), "before\n");
    assert_eq!(ada.run(with(sh("cat f"), json!({"image": image["digest"]}))).ok(), "before\n");
    assert!(ada.get("/v1/images").text(200).contains("work:v1"));
    ada.post(&format!("{session}/snapshot"), json!({"name": "A B"}))
        .error(400, "invalid-reference");
}

#[test]
fn a_fork_that_waits_for_approval_is_withdrawn_when_its_client_leaves() {
    let rig =
        ServerRig::new("[prices]\nper_start = 9\n[agents.ada.budget]\napproval_threshold_usd = 1");
    let server = rig.serve();
    let ada = server.client("ada");
    let waiting = || ada.get("/v1/approvals").json(200).as_array().unwrap().clone();
    let creating = PendingRequest::of(&mut ada.curl("POST", "/v1/sessions"));
    eventually("the session waits", || waiting().len() == 1);
    rig.pinfold(&format!("approve {}", text(&waiting()[0]["id"]))).ok();
    let fork = format!("/v1/sessions/{}/fork", text(&creating.body()["id"]));
    let forking = server.connect(&ada.head("POST", &fork, "Content-Length: 0"));
    eventually("the fork waits", || waiting().len() == 1);
    drop(forking);
    eventually("it is withdrawn", || waiting().is_empty());
}

#[test]
fn a_sessions_name_works_in_place_of_its_id_for_its_own_agent_only() {
    let rig = ServerRig::new("");
    let server = rig.serve();
    let (ada, bob) = (server.client("ada"), server.client("bob"));
    let operator = server.client_with(rig.pinfold("key create boss --operator").ok().trim_end());
    let id = text(&ada.post("/v1/sessions", json!({"name": "work"})).json(201)["id"]);
    let by_name = "/v1/sessions/work";
    ada.post("/v1/sessions", json!({"name": "work"})).error(409, "name-in-use");
    for other in [&bob, &operator] {
        other.get(by_name).error(404, "session-not-found");
    }

    assert_eq!(ada.get(by_name).json(200)["id"], id);
    ada.send("PUT", &format!("{by_name}/files?path=f"), "hello").json(200);
    let started = ada.post(&format!("{by_name}/commands?wait=true"), sh("cat f"));
    assert_eq!(started.outcome().ok(), "hello");
    assert!(started.header("location").unwrap().starts_with(&format!("/v1/sessions/{id}/")));

    ada.send("POST", &format!("{by_name}/stop"), "").outcome();
    assert_eq!(ada.get("/v1/outcomes/work").outcome().id, id);
    ada.send("DELETE", by_name, "").text(204);
    ada.get(by_name).error(404, "session-not-found");
    assert_eq!(ada.get(&format!("/v1/outcomes/{id}")).outcome().name.as_deref(), Some("work"));
}

#[test]
fn the_first_reader_misses_nothing_when_it_uses_the_sessions_name() {
    let rig = ServerRig::new("[sessions]\nlog_size = '256K'");
    let server = rig.serve();
    let ada = server.client("ada");
    ada.post("/v1/sessions", json!({"name": "work"})).json(201);
    let command = ada.start("/v1/sessions/work", sh("seq 500000"));
    std::thread::sleep(std::time::Duration::from_millis(500));
    assert_eq!(ada.events(&format!("{command}/output")).finish().0.len(), 3_388_895);
}

#[test]
fn a_kept_session_starts_again_with_its_files_and_each_run_has_an_outcome() {
    let rig = ServerRig::new("");
    let server = rig.serve();
    let ada = server.client("ada");
    let created = ada.post("/v1/sessions", json!({"name": "work", "keep": true})).json(201);
    assert_eq!(created["keep"], true);
    let session = "/v1/sessions/work";
    let post = |action: &str| ada.send("POST", &format!("{session}/{action}"), "");
    ada.exec(session, "echo kept >f").ok();
    post("start").error(409, "session-running");

    // The server does not hear of this stop.
    rig.pinfold(&format!("session stop {}", text(&created["id"]))).ok();
    let started = post("start").json(200);
    assert_eq!((&started["id"], &started["state"]), (&created["id"], &json!("running")));
    assert_eq!(ada.exec(session, "cat f").ok(), "kept\n");
    let second = post("stop").outcome();

    let outcomes = ada.get("/v1/outcomes?name=work").json(200);
    let ids = Vec::from_iter(outcomes.as_array().unwrap().iter().map(|record| text(&record["id"])));
    assert_eq!(ids, [second.id.clone(), text(&created["id"])]);
    assert_eq!(ada.get(&format!("/v1/outcomes/{}", second.id)).outcome(), second);
}

#[test]
fn a_kept_sessions_outcomes_expire_although_the_session_stays() {
    let rig = ServerRig::new("keep_history = '4s'");
    let server = rig.serve();
    let ada = server.client("ada");
    ada.post("/v1/sessions", json!({"name": "work", "keep": true})).json(201);
    let post = |action: &str| ada.send("POST", &format!("/v1/sessions/work/{action}"), "");
    post("stop").outcome();
    post("start").json(200);
    post("stop").outcome();

    eventually("both outcomes have expired", || ada.get("/v1/outcomes").json(200) == json!([]));
    assert_eq!(ada.get("/v1/sessions/work").json(200)["keep"], true);
}

#[test]
fn only_a_kept_session_starts_again_and_only_within_max_sessions() {
    let rig = ServerRig::new("max_sessions = 1");
    let server = rig.serve();
    let ada = server.client("ada");
    let post = |session: &str, action: &str| ada.send("POST", &format!("{session}/{action}"), "");
    let kept = "/v1/sessions/kept";
    ada.post("/v1/sessions", json!({"name": "kept", "keep": true})).json(201);
    post(kept, "stop").outcome();

    let ordinary = ada.session();
    assert!(post(kept, "start").error(429, "too-many-requests").contains("max_sessions"));
    post(&ordinary, "stop").outcome();
    post(&ordinary, "start").error(409, "session-ended");
    post(kept, "start").json(200);
    ada.post("/v1/sessions", json!({})).error(429, "too-many-requests");
}
