//! Jobs, and their output.

use std::time::Duration;

use pinfold::Status;
use serde_json::{Value, json};

use super::client::{PendingRequest, sh, with};
use super::harness::{ServerRig, text};
use crate::rig::{Ran, eventually};

#[test]
fn a_job_gives_the_same_signed_outcome_everywhere() {
    let rig = ServerRig::new("");
    let server = rig.serve();
    let ada = server.client("ada");
    let job = with(sh("cat; echo $A >&2; exit 3"), json!({"stdin": "hé", "env": {"A": "b"}}));
    let ran = ada.run(job);
    assert_eq!(
        (ran.status, ran.exit_code, &*ran.stdout, &*ran.stderr),
        (Status::Failed, Some(3), "hé", "b\n")
    );
    assert_eq!(ran.provenance.unenforced, []);
    for listing in ["jobs", "outcomes"] {
        assert_eq!(ada.get(&format!("/v1/{listing}/{}", ran.id)).outcome(), ran);
    }
    let job = ada.submit(json!({"command": ["od", "-An", "-tx1"], "stdin_base64": "AP8="}));
    assert_eq!(ada.get(&format!("{job}?wait=true")).outcome().ok(), " 00 ff\n");
}

#[test]
fn an_outcome_attests_what_confined_the_job() {
    let rig = ServerRig::new("");
    let server = rig.serve();
    let ada = server.client("ada");
    let attestation = |job| json!(ada.run(job))["provenance"]["attestation"].take();
    let all = ["read", "write", "network", "env"];
    let expected = json!({
        "schemaVersion": 1, "backendId": "local", "kind": "local", "status": "enforced",
        "required": all, "enforced": all, "attested": [], "unenforceable": [],
    });
    assert_eq!(attestation(sh("true")), expected);
    let refused = attestation(with(sh("true"), json!({"user": "0"})));
    assert_eq!((&refused["status"], &refused["enforced"]), (&json!("refused"), &json!([])));
}

#[test]
fn a_refused_job_has_a_signed_outcome_with_or_without_waiting() {
    let rig = ServerRig::new("");
    let server = rig.serve();
    let ada = server.client("ada");
    for (fields, status, code) in [
        (json!({"resources": {"memory_mib": "1T"}}), 422, "limit-out-of-range"),
        (json!({"provider": "none"}), 422, "provider-not-found"),
        (json!({"runtime": "runc"}), 403, "policy-denied"),
    ] {
        let job = with(sh("true"), fields);
        assert_eq!(ada.run(job.clone()).evidence, [format!("refused:{code}")]);
        let reply = ada.post("/v1/jobs", job);
        reply.error(status, code);
        ada.get(reply.header("location").unwrap()).outcome().error(code);
    }
    let job = ada.submit(with(sh("true"), json!({"user": "0"})));
    ada.get(&format!("{job}?wait=true")).outcome().error("root-not-allowed");
}

#[test]
fn a_limit_that_cannot_be_enforced_refuses_the_job() {
    let rig = ServerRig::new("");
    rig.host("chown").args(["-R", "54321", "home"]).ok();
    let key = rig.pinfold_as_user("key create ada").ok();
    let server = rig.serve_by(&mut rig.pinfold_as_user("serve --listen 127.0.0.1:0"));
    let message = server.client_with(key.trim_end()).run(sh("true")).error("limit-unenforceable");
    assert!(message.contains("as root") && !message.contains("--best-effort"), "{message}");
}

#[test]
fn every_mistake_is_answered_with_a_code_a_message_and_a_hint() {
    let rig = ServerRig::new("");
    let server = rig.serve();
    let ada = server.client("ada");
    let deep = format!("{{\"env\":{}", "[".repeat(5000));
    for (path, body, code, words) in [
        ("/v1/jobs", r#"{"comand": []}"#, "invalid-job", "did you mean `command`"),
        ("/v1/jobs", r#"{"stdinn": ""}"#, "invalid-job", "did you mean `stdin`"),
        ("/v1/jobs", r#"{"resources": {"pid": 1}}"#, "invalid-job", "did you mean `pids`"),
        ("/v1/jobs", r#"{"idle_timeout_sec": 1}"#, "invalid-job", "unknown field"),
        ("/v1/jobs", r#"{"agent": "bob"}"#, "invalid-job", "unknown field"),
        ("/v1/jobs", r#"{"allow_private": ["x"]}"#, "invalid-job", "allow_private[0]"),
        ("/v1/jobs", r#"{"stdin_base64": "!"}"#, "invalid-request", "base64"),
        ("/v1/jobs", "[]", "invalid-request", "not a JSON object"),
        ("/v1/jobs", &deep, "invalid-request", "not a JSON object"),
        ("/v1/jobs?wait=yes", "{}", "invalid-request", "`true`"),
        ("/v1/jobs?wiat=true", "{}", "invalid-request", "`wait`"),
        ("/v1/jobs/%ff/cancel", "", "invalid-request", "not text"),
        ("/v1/sessions", r#"{"idle_timeout": 1}"#, "invalid-job", "`idle_timeout_sec`?"),
        ("/v1/sessions/x/commands", r#"{"timeout": 1}"#, "invalid-request", "`timeout_sec`?"),
    ] {
        let message = ada.send("POST", path, body).error(400, code);
        assert!(message.contains(words), "{message}");
    }
    ada.get("/v1/nothing").error(404, "route-not-found");
    ada.get("/v1/jobs/..%2F..").error(404, "job-not-found");
    for path in ["/v1/jobs", "/healthz"] {
        let reply = ada.send("PATCH", path, "");
        reply.error(405, "method-not-allowed");
        assert!(reply.header("allow").unwrap().contains("GET"));
    }
    assert_eq!(ada.get("/v1/jobs").json(200), json!([]));
}

#[test]
fn a_job_outlives_its_client_and_every_timeout_until_it_is_cancelled() {
    let rig = ServerRig::new("read_timeout = '1s'");
    let server = rig.serve();
    let ada = server.client("ada");
    let job = sh("trap 'exit 7' TERM; echo ready; sleep 100 & wait").to_string();
    let waiting = PendingRequest::of(ada.curl("POST", "/v1/jobs?wait=true").args(["-d", &job]));
    eventually("it is accepted", || ada.get("/v1/jobs").json(200) != json!([]));
    let job = format!("/v1/jobs/{}", text(&ada.get("/v1/jobs").json(200)[0]["id"]));
    drop((waiting, ada.ready(&job)));
    let follower = ada.ready(&job);
    std::thread::sleep(Duration::from_secs(2));

    assert_eq!(ada.get(&job).json(200)["status"], "running");
    ada.get(&job.replace("jobs", "outcomes")).error(404, "outcome-not-found");
    let so_far: Vec<_> =
        ada.events(&format!("{job}/output?until=now")).map(|event| event.name).collect();
    assert_eq!(so_far, ["stdout", "caught_up"]);
    ada.send("POST", &format!("{job}/cancel"), "").text(204);
    let (_, outcome) = follower.finish();
    assert_eq!((outcome.status, outcome.exit_code), (Status::Cancelled, Some(7)));
    ada.send("POST", &format!("{job}/cancel"), "").text(204);
}

#[test]
fn output_is_exact_and_resumes_from_any_cursor() {
    let rig = ServerRig::new("");
    let server = rig.serve();
    let ada = server.client("ada");
    let script = "import sys; sys.stdout.buffer.write(('€' * 100000).encode() + bytes(range(256)))";
    let written: Vec<_> = "€".repeat(100_000).bytes().chain(0..=255).collect();
    let output = format!("{}/output", ada.submit(json!({"command": ["python3", "-c", script]})));
    assert!(ada.events(&output).finish().0 == written);
    assert!(ada.events(&format!("{output}?cursor=7")).finish().0 == written[7..]);
    let mut resumed = ada.curl("GET", &format!("{output}?cursor=7"));
    assert!(
        PendingRequest::of(resumed.args(["-H", "Last-Event-ID: 300001"])).finish().0
            == written[300_001..]
    );
    assert_eq!(ada.events(&format!("{output}?cursor=300256")).finish().0, b"");
    ada.get(&format!("{output}?cursor=300257")).error(400, "invalid-request");
}

#[test]
fn what_a_log_has_dropped_is_an_explicit_gap() {
    let rig = ServerRig::new("log_size = '256K'");
    let server = rig.serve();
    let ada = server.client("ada");
    let ran = ada.run(sh("seq 200000"));
    let mut events = ada.events(&format!("/v1/jobs/{}/output", ran.id));
    let gap = events.next().unwrap();
    assert_eq!((&*gap.name, gap.data["lost_bytes"].as_u64()), ("gap", gap.id));
    assert!(events.finish().0 == ran.stdout.as_bytes()[gap.id.unwrap() as usize..]);
}

#[test]
fn a_quiet_stream_is_kept_alive() {
    let rig = ServerRig::new("");
    let server = rig.serve();
    let ada = server.client("ada");
    let job = ada.submit(sh("sleep 17"));
    assert!(ada.get(&format!("{job}/output")).text(200).contains("\n:\n\nevent: end\n"));
}

#[test]
fn listings_come_in_pages_newest_first() {
    let rig = ServerRig::new("");
    let server = rig.serve();
    let ada = server.client("ada");
    let ids: Vec<_> = (0..3).map(|_| ada.run(sh("true")).id).collect();
    for listing in ["jobs", "outcomes"] {
        let page = |query: &str| -> Vec<String> {
            let Value::Array(records) = ada.get(&format!("/v1/{listing}?{query}")).json(200) else {
                panic!()
            };
            records.iter().map(|record| text(&record["id"])).collect()
        };
        assert_eq!(page("limit=2"), [&*ids[2], &*ids[1]]);
        assert_eq!(page(&format!("before={}", ids[1])), [&*ids[0]]);
    }
}

#[test]
fn a_page_before_an_unknown_or_anothers_record_is_refused() {
    let rig = ServerRig::new("");
    let server = rig.serve();
    let (ada, bobs) = (server.client("ada"), server.client("bob").run(sh("true")).id);
    for list in ["jobs", "outcomes"] {
        let message =
            |id| ada.get(&format!("/v1/{list}?before={id}")).error(400, "invalid-request");
        assert_eq!(message("unknown"), message(&bobs));
    }
}
