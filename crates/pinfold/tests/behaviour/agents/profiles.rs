//! The dev profile under an agent's policy and budget.

use pinfold::Profile;
use serde_json::json;

use super::{PRICED, agents_rig};
use crate::rig::{Ran, eventually};
use crate::server::client::{sh, with};
use crate::server::harness::text;

const DEV: &str = "--image host --agent ada --profile dev";

#[test]
fn dev_needs_allow_root_which_an_agent_has_by_default() {
    let rig = agents_rig("policy.max_concurrent = 9");
    assert_eq!(rig.as_ada("--profile dev", "id -u").ok(), "0\n");
    for (policy, rule) in [
        ("policy = { allow_root = false, allow_writable_root = true }", "`allow_root`"),
        ("policy.allow_writable_root = false", "`allow_writable_root`"),
    ] {
        rig.configure(policy);
        // An ordinary user of a dev sandbox can still become root.
        let refusal = rig.as_ada("--profile dev -u 1000", "true");
        assert_eq!(refusal.profile, Some(Profile::Dev));
        let error = refusal.error("policy-denied");
        assert!(error.contains(rule) && error.contains("strict profile"), "{error}");
        rig.pinfold(&format!("session new {DEV}")).error("policy-denied");
    }
}

#[test]
fn choosing_a_user_does_not_get_around_allow_root() {
    let rig = agents_rig("policy.allow_root = false");
    let server = rig.serve();
    let ada = server.client("ada");
    ada.post("/v1/sessions", json!({"profile": "dev"})).error(403, "policy-denied");
    let session = ada.session();
    for user in ["root", "0", "1000:0"] {
        let exec = with(sh("id -u"), json!({"user": user}));
        ada.post(&format!("{session}/commands?wait=true"), exec).error(422, "unsupported");
        ada.get(&format!("{session}/files?path=/etc/passwd&user={user}")).error(422, "unsupported");
    }
}

#[test]
fn a_dev_session_is_neither_forked_nor_started_again_once_root_is_forbidden() {
    let rig = agents_rig("");
    let session = rig.session(&format!("{DEV} --keep --disk 64M"));
    rig.configure("policy.allow_root = false");
    session.cli("fork @").error("policy-denied");
    session.stop("--now");
    session.cli("start @").error("policy-denied");
}

#[test]
fn the_defaults_of_dev_are_lowered_to_the_policy() {
    let rig = agents_rig(
        "policy = { max_cpus = 0.5, max_memory_mb = 300, max_disk_mb = 200, max_pids = 50, max_execution_time_secs = 7200 }",
    );
    let limits = json!(rig.session(DEV).info().limits);
    let expected = json!({
        "cpu_millicores": 500, "memory_mib": 300, "scratch_disk_mib": 200,
        "max_duration_ms": 7_200_000, "pids": 50, "gpus": 0,
    });
    assert_eq!(limits, expected);
    let error = rig.as_ada("--profile dev --timeout 3h", "true").error("policy-denied");
    assert!(error.contains("max_execution_time_secs"), "{error}");
}

#[test]
fn an_all_day_session_reserves_at_most_half_of_the_budget_that_is_left() {
    // Its two cores cost 7.2 dollars an hour.
    for (budget, reserved_usd) in [
        ("", 24 * 7_200_000),
        ("budget.per_day_usd = '40usd'", 20_000_000),
        ("budget.per_day_usd = '10usd'", 7_200_000),
    ] {
        let rig = agents_rig(&format!("{budget}\n{PRICED}"));
        let session = rig.session(DEV);
        assert_eq!(session.info().limits.max_duration_ms, 86_400_000);
        assert_eq!(session.stop("--now").cost.unwrap().reserved_usd, reserved_usd, "{budget}");
    }
}

#[test]
fn an_approver_sees_the_profile_and_the_user() {
    let rig = agents_rig("budget.approval_threshold_usd = 100");
    let server = rig.serve();
    let ada = server.client("ada");
    ada.submit(with(sh("true"), json!({"profile": "dev", "user": "app", "max_cost_usd": 101})));
    let shown = text(&ada.get("/v1/approvals").json(200)[0]["summary"]);
    assert!(shown.contains("\nprofile: dev, ") && shown.contains("\nuser: app\n"), "{shown}");
}

#[test]
fn a_lost_job_keeps_its_profile_in_the_ledger() {
    let rig = agents_rig("");
    let flags = "--profile dev --idempotency-key once";
    let mut first = rig.spawn_as_ada(flags, "sleep 100");
    eventually("it is recorded", || rig.rows("usage --jobs").len() == 1);
    first.kill().unwrap();
    first.wait().unwrap();
    let lost = rig.as_ada(flags, "sleep 100");
    assert_eq!(lost.profile, Some(Profile::Dev));
    lost.error("job-lost");
}
