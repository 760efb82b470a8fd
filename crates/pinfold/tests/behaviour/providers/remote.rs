//! `remote`, `ci` and `/v1/delegate`.

use std::fs;
use std::process::Stdio;

use pinfold::{Outcome, Status};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};

use super::far::ProviderRig;
use super::refused;
use crate::rig::{Ran, eventually, outcome};
use crate::server::client::Client;
use crate::server::delegate::delegate_key;
use crate::server::harness::ServerRig;

#[test]
fn another_pinfolds_refusal_limits_and_signature_come_through() {
    let far = ProviderRig::new("remote");
    let ran = far.run("--memory 32M", "tail /dev/zero");
    assert_eq!((ran.status, ran.provenance.image.as_ref()), (Status::FailedOom, Some(&far.image)));
    assert_eq!(ran.provenance.ran_by, Some(far.far.library().engine().address()));
    assert!(
        refused(far.run("--memory 5G", "true"), "policy-denied").contains("remote: the agent ada")
    );

    let id = far.pinfold(&format!("session new {}", far.flags)).ok();
    assert!(far.pinfold(&format!("session exec {id} -t -- tty")).ok().starts_with("/dev/pts/"));
    far.add_settings(&format!("signer = '{}'", "0".repeat(64)));
    assert!(refused(far.run("", "true"), "delegation-failed").contains("`signer`"));
    far.pinfold(&format!("session rm {id}")).ok();
    far.set_secret("remote", "wrong-5d");
    assert!(!refused(far.run("", "true"), "runtime-unavailable").contains("wrong-5d"));
    far.assert_clean();
}

/// The job that `handle` names at the far server, whose route for the provider is `path`.
fn job_at(far: &ProviderRig, handle: &str, path: &str) -> Outcome {
    let (endpoint, id) = handle.split_once('#').unwrap();
    let url = far.far.logged("listening")[0]["url"].as_str().unwrap().to_owned();
    assert_eq!(endpoint, format!("{url}{path}"));
    Client { rig: &far.far, url, key: far.far.key("ada") }
        .get(&format!("/v1/outcomes/{id}"))
        .outcome()
}

#[test]
fn a_remote_handle_is_the_endpoint_and_the_jobs_id_there() {
    let far = ProviderRig::new("remote");
    let ran = far.run("", "echo hello");
    assert_eq!(job_at(&far, ran.provenance.handle.as_ref().unwrap(), "").evidence, ran.evidence);
    let attestation = json!(ran.provenance.attestation);
    assert_eq!(
        (&attestation["status"], &attestation["enforced"]),
        (&json!("attested"), &json!([]))
    );

    let id = far.pinfold(&format!("session new {}", far.flags)).ok();
    let listed: Value = far.pinfold("session ls --json").ok().parse().unwrap();
    assert_eq!(listed[0]["image"], *far.image);
    job_at(&far, &far.stop(id.trim()).provenance.handle.unwrap(), "");
}

#[test]
fn a_ci_job_has_its_clients_time_limit_at_a_pinfold() {
    let far = ProviderRig::new("ci");
    let ran = far.run("--timeout 20s", "echo hello");
    let there = job_at(&far, &ran.provenance.handle.unwrap(), "/v1/delegate");
    // The client's limit, and its grace period.
    assert_eq!(there.provenance.limits.unwrap().max_duration_ms, 30_000);
}

#[test]
fn a_job_whose_server_dies_is_charged_and_never_run_again() {
    let mut far = ProviderRig::new("remote");
    far.add_settings("prices.per_start = 70");
    let mut job = far.job("--idempotency-key once --result r.json", "echo up; sleep 60");
    let mut child = job
        .stdout(fs::File::create(far.path("out")).unwrap())
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    eventually("it runs", || far.read("out") == "up\n");
    far.crash();
    assert_eq!(child.wait().unwrap().code(), Some(125));
    let lost: Outcome = serde_json::from_str(&far.read("r.json")).unwrap();
    assert_eq!(lost.cost.map(|cost| cost.cost_usd), Some(70));
    assert_eq!(far.run("--idempotency-key once", "echo up; sleep 60"), lost);
    assert!(refused(lost, "delegation-failed").contains("may have run"));
}

#[test]
fn a_sandbox_goes_when_its_supervisor_is_killed_even_with_its_reaper() {
    let far = ProviderRig::new("remote");
    for kills_reaper in [false, true] {
        let id = far.pinfold(&format!("session new {}", far.flags)).ok().trim().to_owned();
        let reaper = format!("pinfold\0--reap-delegated\0{}\0{id}\0", far.path("home").display());
        let supervisor = format!("pinfold\0--supervise-delegated-session\0{id}\0");
        for line in kills_reaper.then_some(reaper).into_iter().chain([supervisor]) {
            let is_it = |pid: &i32| {
                fs::read(format!("/proc/{pid}/cmdline")).is_ok_and(|own| own == line.as_bytes())
            };
            let mut all = fs::read_dir("/proc")
                .unwrap()
                .flat_map(|entry| entry.unwrap().file_name().to_str()?.parse().ok());
            let pid = all.find(is_it).unwrap();
            kill_process(Pid::from_raw(pid).unwrap(), Signal::KILL).unwrap();
            eventually("it is dead", || !is_it(&pid));
        }
        eventually("a sweep finds it", || {
            !far.pinfold("image ls").ok().is_empty() && far.sandboxes() == 0
        });
        assert_eq!(far.stop(&id).evidence, ["lost:session-lost"]);
    }
    far.assert_clean();
}

#[test]
fn a_slow_or_broken_runner_never_passes_for_a_result() {
    let mut far = ProviderRig::bare("ci");
    let url = far.script("runner", "");
    let mut run = |path: &str, flags: &str| {
        far.set_table(&format!("url = '{url}/{path}?token=hidden-4e'"));
        let ran = outcome(
            &mut far.pinfold(&format!("run --json --provider ci {flags} -e A=1 -- echo hello")),
        );
        assert!(!json!(ran).to_string().contains("hidden-4e"));
        ran
    };
    assert!(refused(run("at-once", ""), "limit-unenforceable").contains("--best-effort"));
    let hello =
        "stdoutSha256:sha256:5891b5b522d5df086d0ff0b110fbd9d21bb4fc7163af34d08286a2e846f6be03";
    for (path, status, line) in [
        ("at-once", Status::Failed, hello),
        ("flaky", Status::Completed, hello),
        ("silent", Status::Completed, "unattested:stdout"),
        ("lossy", Status::Completed, "unattested:stdout"),
    ] {
        let ran = run(path, "--best-effort");
        assert_eq!((ran.status, &*ran.evidence[2]), (status, line), "{path}");
        assert_eq!(ran.provenance.enforced, []);
        let job_id = if path == "at-once" { "" } else { "#7" };
        assert_eq!(ran.provenance.handle, Some(format!("{url}/{path}{job_id}")));
        assert_eq!(json!(ran.provenance.attestation)["status"], "unenforced");
    }
    for path in ["never", "error", "hang-up", "garbage", "no-code", "forgetful"] {
        refused(run(path, "--best-effort --timeout 2s"), "delegation-failed");
    }
    let post = r#"{"args": ["hello"], "command": "echo", "env": {"A": "1"}, "sandboxProfileId": "readonly"}"#;
    assert_eq!(far.noted("posts"), format!("{post}\n").repeat(10), "each is posted once");
    far.assert_clean();
}

#[test]
fn the_server_answers_a_client_that_has_only_a_url() {
    let server_rig = ServerRig::new("");
    let (key, server) = (delegate_key(&server_rig, "ada"), server_rig.serve());
    let call = |query: &str, body: Option<Value>| {
        let mut curl = server_rig.host("curl");
        curl.args(["-s", "--noproxy", "*", &format!("{}/v1/{query}", server.url)]);
        body.inspect(|body| _ = curl.args(["-d", &body.to_string()]));
        serde_json::from_str::<Value>(&curl.ok()).unwrap()
    };
    let asked = |profile| {
        let env = json!({"PATH": "/nowhere", "WORD": "hi"});
        Some(
            json!({"command": "sh", "args": ["-c", "echo $WORD; exit 3"], "env": env, "sandboxProfileId": profile, "jobId": "nightly"}),
        )
    };
    let endpoint = format!("delegate?token={key}");
    let mut reply = call(&endpoint, asked("default"));
    eventually("it is done", || {
        reply = call(&format!("{endpoint}&jobId={}", reply["jobId"].as_str().unwrap()), None);
        reply["done"] == true
    });
    assert_eq!((&reply["exitCode"], &reply["stdout"]), (&json!(3), &json!("hi\n")));

    assert_eq!(call(&endpoint, asked("locked-down"))["code"], "policy-denied");
    assert_eq!(call("delegate", asked("default"))["code"], "unauthorized");
    assert_eq!(call(&format!("jobs?token={key}"), None)["code"], "unauthorized");
    let others = format!(
        "delegate?token={}&jobId={}",
        delegate_key(&server_rig, "bob"),
        reply["jobId"].as_str().unwrap()
    );
    assert_eq!(call(&others, None)["code"], "job-not-found");
    assert!(!server_rig.read("server.log").contains(&key));
}
