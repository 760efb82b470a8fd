//! `/v1/delegate`, for a client that has only a URL.

use serde_json::{Value, json};

use super::client::{Reply, sh};
use super::harness::{Server, ServerRig, text};
use crate::rig::{Ran, eventually};

pub(crate) fn delegate_key(rig: &ServerRig, agent: &str) -> String {
    rig.pinfold(&format!("key create {agent} --delegate")).ok().trim_end().to_owned()
}

/// Sends no header. With a shell line it is a POST.
fn call(rig: &ServerRig, server: &Server, query: &str, line: Option<&str>) -> Reply {
    let mut curl = rig.host("curl");
    curl.args(["-s", "--noproxy", "*", &format!("{}/v1/delegate?{query}", server.url)]);
    line.inspect(|line| {
        _ = curl.args(["-d", &json!({"command": "sh", "args": ["-c", line]}).to_string()])
    });
    Reply::of(&mut curl)
}

fn last_reply(rig: &ServerRig, server: &Server, query: &str, line: &str) -> Value {
    let mut reply = call(rig, server, query, Some(line)).json(200);
    let polled = format!("{query}&jobId={}", text(&reply["jobId"]));
    eventually("it is done", || {
        reply = call(rig, server, &polled, None).json(200);
        reply["done"] == true
    });
    reply
}

#[test]
fn only_a_delegate_key_is_taken_in_the_query() {
    let rig = ServerRig::new("");
    let server = rig.serve();
    let ada = server.client("ada");
    let operator = rig.pinfold("key create ada --operator").ok();
    for key in [&ada.key, operator.trim_end()] {
        let query = format!("token={key}");
        let message = call(&rig, &server, &query, Some("true")).error(401, "unauthorized");
        assert!(message.contains("--delegate") && !message.contains(key), "{message}");
        // A good header does not make such a URL work either.
        ada.post(&format!("/v1/delegate?{query}"), json!({"command": "true"}))
            .error(401, "unauthorized");
    }
    assert_eq!(ada.get("/v1/jobs").json(200), json!([]));
}

#[test]
fn a_delegate_key_opens_no_other_route() {
    let rig = ServerRig::new("");
    let server = rig.serve();
    let holder = server.client_with(&delegate_key(&rig, "ada"));
    holder.post("/v1/delegate", json!({"command": "true"})).json(200);
    for path in ["/v1/jobs", "/v1/sessions", "/metrics", "/mcp", "/v1/delegate/"] {
        assert!(holder.get(path).error(401, "unauthorized").contains("/v1/delegate alone"));
    }
    let e2b = format!("X-API-Key: {}", holder.key);
    assert_eq!(Reply::of(holder.curl("GET", "/sandboxes").args(["-H", &e2b])).status, 401);
    holder.post("/containers/auth/token", json!({"token": holder.key})).error(401, "auth-failed");
}

#[test]
fn a_delegate_key_is_listed_and_revoked_like_any_other() {
    let rig = ServerRig::new("");
    let server = rig.serve();
    let query = format!("token={}", delegate_key(&rig, "ada"));
    let listed: Value = rig.pinfold("key ls --json").ok().parse().unwrap();
    assert_eq!((&listed[0]["delegate"], &listed[0]["operator"]), (&json!(true), &json!(false)));
    call(&rig, &server, &query, Some("true")).json(200);
    rig.pinfold(&format!("key revoke {}", text(&listed[0]["id"]))).ok();
    call(&rig, &server, &query, Some("true")).error(401, "unauthorized");
}

#[test]
fn a_delegate_key_cannot_read_or_cancel_its_agents_other_jobs() {
    let rig = ServerRig::new("");
    let server = rig.serve();
    let (ada, holder) = (server.client("ada"), server.client_with(&delegate_key(&rig, "ada")));
    let job = ada.submit(sh("echo ready; sleep 100"));
    for method in ["GET", "DELETE"] {
        let path = job.replace("/v1/jobs/", "/v1/delegate?jobId=");
        holder.send(method, &path, "").error(404, "job-not-found");
    }
}

#[test]
fn a_quick_job_is_done_in_the_reply_to_its_post() {
    let rig = ServerRig::new("");
    let server = rig.serve();
    let (ada, mut reply) = (server.client("ada"), Value::Null);
    let job = json!({"command": "printf", "args": ["a\"\\377"]});
    // On a busy machine, not every job is quick.
    eventually("a POST is answered with the result", || {
        reply = ada.post("/v1/delegate", job.clone()).json(200);
        reply["done"] == true
    });
    let result = ["exitCode", "stdout", "stdoutBase64", "stderr"].map(|name| reply[name].clone());
    assert_eq!(result, [json!(0), json!("a\"\u{FFFD}"), json!("YSL/"), json!("")]);
}

#[test]
fn a_job_ends_at_the_timeout_in_its_url() {
    let rig = ServerRig::new("");
    let server = rig.serve();
    let query = format!("token={}&timeout=1s", delegate_key(&rig, "ada"));
    let reply = last_reply(&rig, &server, &query, "sleep 600");
    // It is cancelled instead if a busy machine was slow to start it.
    assert!(reply["exitCode"] == 124 || reply["exitCode"] == 143, "{reply}");
    call(&rig, &server, &format!("{query}oon"), Some("true")).error(400, "invalid-request");
}

#[test]
fn without_a_timeout_a_job_has_as_long_as_its_client_waits_or_its_policy_allows() {
    let rig = ServerRig::new("[agents.bob.policy]\nmax_execution_time_secs = 60");
    let server = rig.serve();
    for (agent, limit_ms) in [("ada", 120_000), ("bob", 60_000)] {
        let client = server.client(agent);
        let id = text(&client.post("/v1/delegate", json!({"command": "true"})).json(200)["jobId"]);
        let ran = client.get(&format!("/v1/jobs/{id}?wait=true")).outcome();
        assert_eq!(ran.provenance.limits.unwrap().max_duration_ms, limit_ms);
    }
}

#[test]
fn a_job_that_still_waits_for_approval_ends_at_its_timeout() {
    let rig =
        ServerRig::new("[prices]\nper_start = 9\n[agents.ada.budget]\napproval_threshold_usd = 1");
    let server = rig.serve();
    let ada = server.client("ada");
    let reply = ada.post("/v1/delegate?timeout=1s", json!({"command": "true"})).json(200);
    ada.get(&format!("/v1/jobs/{}?wait=true", text(&reply["jobId"]))).outcome().error("cancelled");
    assert_eq!(ada.get("/v1/approvals").json(200), json!([]));
}

#[test]
fn a_job_that_runs_out_of_a_time_that_it_did_not_choose_names_the_setting() {
    let rig = ServerRig::new("[agents.ada.policy]\nmax_execution_time_secs = 1");
    let server = rig.serve();
    let (query, mut reply) = (format!("token={}", delegate_key(&rig, "ada")), Value::Null);
    // It is cancelled instead if a busy machine was slow to start it.
    eventually("a job times out", || {
        reply = last_reply(&rig, &server, &query, "echo own >&2; sleep 600");
        reply["exitCode"] == 124
    });
    let stderr = text(&reply["stderr"]);
    assert!(stderr.starts_with("own\n") && stderr.contains("add `timeout` to the URL"), "{stderr}");
}
