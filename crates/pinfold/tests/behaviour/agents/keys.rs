//! Idempotency keys.

use std::thread;

use serde_json::json;

use super::{PRICED, agents_rig, ended};
use crate::rig::{Ran, outcome};
use crate::server::client::{sh, with};

const RANDOM: &str = "sleep 0.3; head -c 8 /dev/urandom | od -An -x";

#[test]
fn repeats_from_any_frontend_and_after_a_restart_get_the_first_job() {
    let rig = agents_rig(PRICED);
    let (job, server) = (with(sh(RANDOM), json!({"idempotency_key": "k"})), rig.serve());
    let ada = server.client("ada");
    let processes: Vec<_> =
        (0..5).map(|_| rig.spawn_as_ada("--idempotency-key k", RANDOM)).collect();
    let mut all: Vec<_> = thread::scope(|scope| {
        let threads: Vec<_> = (0..5).map(|_| scope.spawn(|| ada.run(job.clone()))).collect();
        threads.into_iter().map(|thread| thread.join().unwrap()).collect()
    });
    all.extend(processes.into_iter().map(ended));
    server.stop();
    let server = rig.serve();
    let ada = server.client("ada");
    all.push(ada.run(job.clone()));
    assert!(all.iter().all(|outcome| *outcome == all[0]), "{all:?}");
    assert_eq!(ada.submit(job.clone()), format!("/v1/jobs/{}", all[0].id));
    let streamed =
        rig.command("--image host --agent ada --idempotency-key k", &["sh", "-c", RANDOM]).ok();
    assert_eq!(streamed, all[0].clone().ok());
    assert_eq!(rig.rows("usage --jobs").len(), 1);

    assert_ne!(server.client("bob").run(job.clone()).ok(), streamed);
    for other in [json!({"env": {"A": "1"}}), json!({"stdin": "input"})] {
        ada.post("/v1/jobs", with(job.clone(), other)).error(409, "idempotency-conflict");
    }
    ada.post("/v1/sessions", job).error(409, "idempotency-conflict");
}

#[test]
fn a_key_is_free_again_after_a_refusal_or_its_time() {
    let rig = agents_rig("");
    rig.write(
        "job.toml",
        "idempotency_key = 'k'\ncommand = ['cat', '/note']\nbinds = ['note:/note']",
    );
    let run = || outcome(&mut rig.pinfold("run --json -f job.toml"));
    run().error("io");
    rig.write("note", "first");
    assert_eq!(run().ok(), "first");
    rig.write("note", "second");
    assert_eq!(run().ok(), "first");
    rig.configure("[ledger]\nkeep_keys = '1ms'");
    assert_eq!(run().ok(), "second");
}

#[test]
fn a_repeated_session_is_the_first_and_its_fork_is_not() {
    let rig = agents_rig("policy.require_idempotency = true");
    let start = || rig.pinfold("session new --agent ada --idempotency-key k -- true").ok();
    let id = start();
    assert_eq!(start(), id);
    assert_eq!(rig.rows(&format!("session ls {id}")).len(), 1);
    assert_ne!(rig.pinfold(&format!("session fork {id}")).ok(), id);
}

#[test]
fn a_repeat_outlives_what_the_first_job_needed() {
    let rig = agents_rig("");
    let first = rig.as_ada("--idempotency-key k", RANDOM).ok();
    rig.configure("policy.blocked_images = ['host']");
    assert_eq!(rig.as_ada("--idempotency-key k", RANDOM).ok(), first);
}

#[test]
fn a_repeat_fails_rather_than_give_other_bytes_than_the_first_job_did() {
    let rig = agents_rig("");
    let run = |flags: &str, script: &str| {
        rig.command(&format!("--image host {flags}"), &["sh", "-c", script]).output().unwrap()
    };
    assert_eq!(run("--idempotency-key binary", r"printf '\377'").stdout, [255]);
    let repeat = run("--idempotency-key binary", r"printf '\377'");
    assert_eq!(repeat.stdout, b"");
    repeat.error("output-lost");
    run("--idempotency-key binary --json", r"printf '\377'").ok();

    run("--idempotency-key files --artifact a --out first", "echo a >a").ok();
    run("--idempotency-key files --artifact a --out second", "echo a >a").error("output-lost");
}

#[test]
fn a_repeat_warns_if_the_first_jobs_standard_error_was_cut_or_was_not_text() {
    let rig = agents_rig("");
    for (key, script, expects_warning) in [
        ("text", "echo plain >&2", false),
        ("binary", r"printf '\377' >&2", true),
        ("long", "yes | head -c 11M >&2", true),
    ] {
        let warns = || {
            let flags = format!("--image host --idempotency-key {key}");
            let output = rig.command(&flags, &["sh", "-c", script]).output().unwrap();
            assert!(output.status.success(), "{key}");
            String::from_utf8_lossy(&output.stderr).contains("first job's exact standard error")
        };
        assert!(!warns(), "{key}");
        assert_eq!(warns(), expects_warning, "{key}");
    }
}

#[test]
fn a_server_that_only_waits_for_a_job_neither_cancels_nor_loses_it() {
    let rig = agents_rig("");
    let mut first = rig.start("--agent ada --image host --idempotency-key k", "ready; cat");
    let script = "ready() { echo $COWBOY_TASK_ID; }; ready; cat";
    let job = with(sh(script), json!({"idempotency_key": "k"}));
    let server = rig.serve();
    let path = server.client("ada").submit(job.clone());
    let refused = server.client("ada").send("POST", &format!("{path}/cancel"), "").text(409);
    assert!(refused.contains("another process"));
    server.stop();
    let server = rig.serve();
    assert_eq!(server.client("ada").submit(job.clone()), path);
    drop(server);
    let server = rig.serve();
    let outcome = first.outcome();
    assert_eq!(server.client("ada").run(job), outcome);
}
