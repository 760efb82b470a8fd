//! Daytona and Cloudflare: their limits, retries and errors.

use std::fs::File;
use std::io::Write;
use std::process::Stdio;

use pinfold::{Outcome, Status};
use serde_json::{Value, json};

use super::far::Far;
use super::refused;
use crate::rig::{Ran, eventually, outcome};

/// An agent needs both to use a paid provider.
const ADA_MAY_PAY: &str = "require_login = false\n[agents.ada.budget]\nper_day_usd = 100_000_000";

#[test]
fn daytona_is_asked_once_for_what_it_can_hold_and_is_checked() {
    let far = Far::new("daytona");
    far.add_settings(ADA_MAY_PAY);
    for flags in ["--memory 1500M", "--cpus 0.5", "--pids 9", "--allow example.com"] {
        refused(far.run(flags, "true"), "limit-unenforceable");
    }
    refused(far.run("--agent ada", "true"), "limit-unenforceable");
    refused(far.run("--memory 9G", "true"), "limit-out-of-range");
    assert_eq!(far.noted("calls"), "", "it is not asked about what it cannot do");

    for fault in ["busy", "create", "launch"] {
        far.far.write(&format!("fault-{fault}"), "");
    }
    let ran = far.run("--memory 2G --cpus 2", "echo once >>count; sleep 0.5; cat count");
    assert_eq!(
        json!(ran.provenance.enforced),
        json!(["cpu", "memory", "disk", "timeout", "network"])
    );
    assert!(
        ran.cost.is_some_and(|cost| cost.cost_usd > 500) && !far.far.path("fault-launch").exists()
    );
    assert_eq!(ran.ok(), "once\n");
    let wish: Value = serde_json::from_str(&far.noted("wishes")).unwrap();
    assert_eq!(json!([wish["cpu"], wish["memory"], wish["networkBlockAll"]]), json!([2, 2, true]));
    assert_eq!(wish["autoStopInterval"], wish["ttlMinutes"], "idleness must not stop it early");

    far.far.write("fault-slow", "");
    let bulk = far.run("--timeout 5s --max-cost 99999", "head -c 8500000 /dev/zero");
    assert!(!far.far.path("fault-slow").exists());
    assert_eq!(bulk.status, Status::Completed, "fetching its output is not the job's time");

    far.far.write("fault-tier", "");
    assert!(refused(far.run("", "true"), "limit-unenforceable").contains("networkBlockAll"));
    let costly = far.run("--max-cost 550", "sleep 60");
    assert_eq!((costly.status, costly.error("cost-limit").is_empty()), (Status::Cancelled, false));

    let commit = "git -c user.name=a -c user.email=a@example.com commit -qm a";
    let head = far.far.shell(&format!(
        "git init -q origin; cd origin; echo hi >f; git add f; {commit}; git rev-parse HEAD"
    ));
    let cloned =
        far.run("--best-effort --allow git.test --repo https://git.test/a.git#main", "cat f");
    assert_eq!(
        cloned.repo.as_ref().map(|repo| &*repo.commit),
        Some(head.ok().trim()),
        "{cloned:?}"
    );
    assert_eq!(
        (cloned.ok(), far.noted("clones")),
        ("hi\n".into(), "https://git.test/a.git main\n".into())
    );
    let images = far.library().containers(None).unwrap().read("providers/daytona/images").unwrap();
    assert_eq!(images, b"[\"page-1:1\",\"page-2:1\"]\n");
    far.assert_clean();
}

#[test]
fn cloudflare_takes_only_a_job_that_can_do_without_its_guards() {
    let far = Far::new("cloudflare");
    let run = |flags: &str| {
        outcome(&mut far.pinfold(&format!("run --json --provider cloudflare {flags} -- echo hi")))
    };
    assert!(refused(run(""), "limit-unenforceable").contains("network"));
    assert!(
        refused(run(&format!("--best-effort --image {}", far.image)), "unsupported")
            .contains("digest")
    );
    let waived = "image = 'tools:1'\nwaive = ['cpu', 'memory', 'disk', 'pids', 'network', 'filesystem', 'syscalls']";
    far.add_settings(&format!("{waived}\n{ADA_MAY_PAY}"));
    for flags in ["--memory 1G", "--allow example.com"] {
        refused(run(&format!("--agent ada --image tools:1 {flags}")), "limit-unenforceable");
    }
    refused(run("--image tools:2"), "unsupported");
    assert_eq!(far.noted("calls"), "");

    far.far.write("fault-busy", "");
    let ran = run("--agent ada --image tools:1");
    assert_eq!(
        json!([ran.provenance.enforced, ran.provenance.unattested]),
        json!([["timeout"], ["image"]])
    );
    assert_eq!(ran.ok(), "hi\n");

    let mut job = far.job("--result r.json", "echo up; sleep 60");
    let mut child =
        job.stdout(File::create(far.path("out")).unwrap()).stderr(Stdio::null()).spawn().unwrap();
    eventually("it runs", || far.read("out") == "up\n");
    far.far.write("fault-restart", "");
    child.wait().unwrap();
    refused(serde_json::from_str(&far.read("r.json")).unwrap(), "delegation-failed");
    far.assert_clean();
}

fn new_session(far: &Far) -> String {
    far.pinfold(&format!("session new {}", far.flags)).ok().trim().to_owned()
}

fn exec(far: &Far, session: &str, script: &str) -> Outcome {
    outcome(far.pinfold(&format!("session exec {session} --json -- sh -c")).arg(script))
}

fn set_clock(far: &Far, seconds: u64) {
    let mut options = File::options();
    let clock = options.create(true).append(true).open(far.far.path("clock"));
    clock.unwrap().set_len(seconds).unwrap();
}

/// Moves the bridge's clock on by 15 minutes, in steps between which it must be used.
fn let_time_pass(far: &Far) {
    for seconds in [300, 600, 900] {
        set_clock(far, seconds);
        eventually("the container is used", || {
            far.noted("uses").ends_with(&format!("{seconds}\n"))
        });
    }
}

#[test]
fn an_idle_cloudflare_session_is_kept_awake() {
    let far = Far::new("cloudflare");
    far.add_settings("keep_awake_ms = 300");
    let session = new_session(&far);
    exec(&far, &session, "echo kept >file").ok();
    let_time_pass(&far);
    assert_eq!(exec(&far, &session, "cat file").ok(), "kept\n");
    assert_eq!(far.stop(&session).status, Status::Completed);
    far.assert_clean();
}

#[test]
fn a_cloudflare_job_that_waits_for_its_input_is_kept_awake() {
    let far = Far::new("cloudflare");
    far.add_settings("keep_awake_ms = 300");
    let mut job = far.job("-i", "cat");
    let mut child = job.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    eventually("the container starts", || !far.noted("uses").is_empty());
    let_time_pass(&far);
    child.stdin.take().unwrap().write_all(b"late\n").unwrap();
    assert_eq!(child.wait_with_output().unwrap().ok(), "late\n");
    far.assert_clean();
}

#[test]
fn no_command_runs_in_the_container_that_replaces_a_cloudflare_sessions() {
    let far = Far::new("cloudflare");
    let session = new_session(&far);
    set_clock(&far, 600);
    let ran = exec(&far, &session, "echo ran");
    assert_eq!(ran.stdout, "");
    assert!(ran.error("sandbox-failed").contains("replaced"));
    far.stop(&session).error("sandbox-failed");
    far.assert_clean();
}

#[test]
fn a_cloudflare_session_outlasts_a_command_that_cleans_up_tmp() {
    let far = Far::new("cloudflare");
    let session = new_session(&far);
    exec(&far, &session, "echo kept >file; find /tmp -maxdepth 1 -type f -exec rm {} +").ok();
    assert_eq!(exec(&far, &session, "cat file").ok(), "kept\n");
    assert_eq!(far.stop(&session).status, Status::Completed);
    far.assert_clean();
}

#[test]
fn a_session_whose_sandbox_was_lost_does_not_end_as_completed() {
    for (provider, fault) in [("cloudflare", "fault-restart"), ("daytona", "fault-lifespan")] {
        let far = Far::new(provider);
        let session = new_session(&far);
        far.far.write(fault, "");
        let ended = far.stop(&session);
        assert_eq!(ended.status, Status::Failed, "{provider}");
        ended.error("sandbox-failed");
        far.assert_clean();
    }
}
