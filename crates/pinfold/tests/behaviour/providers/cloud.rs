//! Daytona and Cloudflare: their limits, retries and errors.

use std::fs::File;
use std::io::Write;
use std::process::Stdio;

use pinfold::{Outcome, Status};
use serde_json::{Value, json};

use super::far::ProviderRig;
use super::refused;
use crate::rig::{Ran, eventually, outcome};

/// An agent needs both to use a paid provider.
const ADA_MAY_PAY: &str = "require_login = false\n[agents.ada.budget]\nper_day_usd = 100_000_000";

#[test]
fn daytona_is_asked_once_for_what_it_can_hold_and_is_checked() {
    let rig = ProviderRig::new("daytona");
    rig.add_settings(ADA_MAY_PAY);
    for flags in ["--memory 1500M", "--cpus 0.5", "--pids 9", "--allow example.com"] {
        refused(rig.run(flags, "true"), "limit-unenforceable");
    }
    refused(rig.run("--agent ada", "true"), "limit-unenforceable");
    refused(rig.run("--memory 9G", "true"), "limit-out-of-range");
    assert_eq!(rig.noted("calls"), "", "it is not asked about what it cannot do");

    for fault in ["busy", "create", "launch"] {
        rig.far.write(&format!("fault-{fault}"), "");
    }
    let ran = rig.run("--memory 2G --cpus 2", "echo once >>count; sleep 0.5; cat count");
    assert_eq!(
        json!(ran.provenance.enforced),
        json!(["cpu", "memory", "disk", "timeout", "network"])
    );
    assert!(
        ran.cost.is_some_and(|cost| cost.cost_usd > 500) && !rig.far.path("fault-launch").exists()
    );
    assert_eq!(ran.ok(), "once\n");
    let create_request: Value = serde_json::from_str(&rig.noted("wishes")).unwrap();
    assert_eq!(
        json!([create_request["cpu"], create_request["memory"], create_request["networkBlockAll"]]),
        json!([2, 2, true])
    );
    assert_eq!(
        create_request["autoStopInterval"], create_request["ttlMinutes"],
        "idleness must not stop it early"
    );

    rig.far.write("fault-slow", "");
    let bulk = rig.run("--timeout 5s --max-cost 99999", "head -c 8500000 /dev/zero");
    assert!(!rig.far.path("fault-slow").exists());
    assert_eq!(bulk.status, Status::Completed, "fetching its output is not the job's time");

    rig.far.write("fault-tier", "");
    assert!(refused(rig.run("", "true"), "limit-unenforceable").contains("networkBlockAll"));
    let costly = rig.run("--max-cost 550", "sleep 60");
    assert_eq!((costly.status, costly.error("cost-limit").is_empty()), (Status::Cancelled, false));

    let commit = "git -c user.name=a -c user.email=a@example.com commit -qm a";
    let head = rig.far.shell(&format!(
        "git init -q origin; cd origin; echo hi >f; git add f; {commit}; git rev-parse HEAD"
    ));
    let cloned =
        rig.run("--best-effort --allow git.test --repo https://git.test/a.git#main", "cat f");
    assert_eq!(
        cloned.repo.as_ref().map(|repo| &*repo.commit),
        Some(head.ok().trim()),
        "{cloned:?}"
    );
    assert_eq!(
        (cloned.ok(), rig.noted("clones")),
        ("hi\n".into(), "https://git.test/a.git main\n".into())
    );
    let images = rig.library().containers(None).unwrap().read("providers/daytona/images").unwrap();
    assert_eq!(images, b"[\"page-1:1\",\"page-2:1\"]\n");
    rig.assert_clean();
}

#[test]
fn cloudflare_takes_only_a_job_that_can_do_without_its_guards() {
    let rig = ProviderRig::new("cloudflare");
    let run = |flags: &str| {
        outcome(&mut rig.pinfold(&format!("run --json --provider cloudflare {flags} -- echo hi")))
    };
    assert!(refused(run(""), "limit-unenforceable").contains("network"));
    assert!(
        refused(run(&format!("--best-effort --image {}", rig.image)), "unsupported")
            .contains("digest")
    );
    let waived = "image = 'tools:1'\nwaive = ['cpu', 'memory', 'disk', 'pids', 'network', 'filesystem', 'syscalls']";
    rig.add_settings(&format!("{waived}\n{ADA_MAY_PAY}"));
    for flags in ["--memory 1G", "--allow example.com"] {
        refused(run(&format!("--agent ada --image tools:1 {flags}")), "limit-unenforceable");
    }
    refused(run("--image tools:2"), "unsupported");
    assert_eq!(rig.noted("calls"), "");

    rig.far.write("fault-busy", "");
    let ran = run("--agent ada --image tools:1");
    assert_eq!(
        json!([ran.provenance.enforced, ran.provenance.unattested]),
        json!([["timeout"], ["image"]])
    );
    assert_eq!(ran.ok(), "hi\n");

    let mut job = rig.job("--result r.json", "echo up; sleep 60");
    let mut child =
        job.stdout(File::create(rig.path("out")).unwrap()).stderr(Stdio::null()).spawn().unwrap();
    eventually("it runs", || rig.read("out") == "up\n");
    rig.far.write("fault-restart", "");
    child.wait().unwrap();
    refused(serde_json::from_str(&rig.read("r.json")).unwrap(), "delegation-failed");
    rig.assert_clean();
}

fn new_session(rig: &ProviderRig) -> String {
    rig.pinfold(&format!("session new {}", rig.flags)).ok().trim().to_owned()
}

fn exec(rig: &ProviderRig, session: &str, script: &str) -> Outcome {
    outcome(rig.pinfold(&format!("session exec {session} --json -- sh -c")).arg(script))
}

fn set_clock(rig: &ProviderRig, seconds: u64) {
    let mut options = File::options();
    let clock = options.create(true).append(true).open(rig.far.path("clock"));
    clock.unwrap().set_len(seconds).unwrap();
}

/// Moves the bridge's clock on by 15 minutes, in steps between which it must be used.
fn let_time_pass(rig: &ProviderRig) {
    for seconds in [300, 600, 900] {
        set_clock(rig, seconds);
        eventually("the container is used", || {
            rig.noted("uses").ends_with(&format!("{seconds}\n"))
        });
    }
}

#[test]
fn an_idle_cloudflare_session_is_kept_awake() {
    let rig = ProviderRig::new("cloudflare");
    rig.add_settings("keep_awake_ms = 300");
    let session = new_session(&rig);
    exec(&rig, &session, "echo kept >file").ok();
    let_time_pass(&rig);
    assert_eq!(exec(&rig, &session, "cat file").ok(), "kept\n");
    assert_eq!(rig.stop(&session).status, Status::Completed);
    rig.assert_clean();
}

#[test]
fn a_cloudflare_job_that_waits_for_its_input_is_kept_awake() {
    let rig = ProviderRig::new("cloudflare");
    rig.add_settings("keep_awake_ms = 300");
    let mut job = rig.job("-i", "cat");
    let mut child = job.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    eventually("the container starts", || !rig.noted("uses").is_empty());
    let_time_pass(&rig);
    child.stdin.take().unwrap().write_all(b"late\n").unwrap();
    assert_eq!(child.wait_with_output().unwrap().ok(), "late\n");
    rig.assert_clean();
}

#[test]
fn no_command_runs_in_the_container_that_replaces_a_cloudflare_sessions() {
    let rig = ProviderRig::new("cloudflare");
    let session = new_session(&rig);
    set_clock(&rig, 600);
    let ran = exec(&rig, &session, "echo ran");
    assert_eq!(ran.stdout, "");
    assert!(ran.error("sandbox-failed").contains("replaced"));
    rig.stop(&session).error("sandbox-failed");
    rig.assert_clean();
}

#[test]
fn a_cloudflare_session_outlasts_a_command_that_cleans_up_tmp() {
    let rig = ProviderRig::new("cloudflare");
    let session = new_session(&rig);
    exec(&rig, &session, "echo kept >file; find /tmp -maxdepth 1 -type f -exec rm {} +").ok();
    assert_eq!(exec(&rig, &session, "cat file").ok(), "kept\n");
    assert_eq!(rig.stop(&session).status, Status::Completed);
    rig.assert_clean();
}

#[test]
fn a_session_whose_sandbox_was_lost_does_not_end_as_completed() {
    for (provider, fault) in [("cloudflare", "fault-restart"), ("daytona", "fault-lifespan")] {
        let rig = ProviderRig::new(provider);
        let session = new_session(&rig);
        rig.far.write(fault, "");
        let ended = rig.stop(&session);
        assert_eq!(ended.status, Status::Failed, "{provider}");
        ended.error("sandbox-failed");
        rig.assert_clean();
    }
}
