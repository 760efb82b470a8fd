//! `commands` and `artifacts`

use pinfold::{Outcome, Status};
use pinfold_model::Digest;
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::agents::agents_rig;
use crate::rig::{Ran, Rig, eventually, outcome, with_input};

fn run(rig: &Rig, flags: &str, job: Value) -> Outcome {
    rig.write("job.json", job.to_string());
    outcome(&mut rig.pinfold(&format!("run --json -f job.json --image {} {flags}", rig.busybox())))
}

fn sessions_on_disk(rig: &Rig) -> usize {
    rig.path("home/sessions")
        .read_dir()
        .unwrap()
        .flatten()
        .filter(|entry| entry.path().is_dir())
        .count()
}

#[test]
fn commands_share_a_sandbox_and_stop_at_the_first_failure() {
    let rig = Rig::new();
    let lines = [
        "echo a | tee f; sleep 99 &",
        "cat f; pidof sleep >/dev/null && echo b >&2; exit 3",
        "echo never",
    ];
    let ran = run(&rig, "", json!({"commands": lines}));
    let results: Vec<_> = ran
        .command_results
        .iter()
        .map(|result| (&*result.command, result.exit_code, &*result.stdout, &*result.stderr))
        .collect();
    assert_eq!(results, [(lines[0], 0, "a\n", ""), (lines[1], 3, "a\n", "b\n")]);
    assert_eq!((ran.status, ran.exit_code), (Status::Failed, Some(3)));
    assert_eq!(ran.evidence[2], format!("stdoutSha256:{}", Digest::of("a\na\n")));
    pinfold::verify(&json!(ran).to_string()).unwrap();

    let late =
        run(&rig, "--timeout 1s", json!({"commands": ["sleep 0.7", "sleep 0.7", "echo never"]}));
    assert_eq!(
        (late.status, late.provenance.limits.unwrap().max_duration_ms),
        (Status::TimedOut, 1000)
    );
    assert!(late.error("timed-out").contains("job ran past its time limit of 1 s"));
    assert_eq!(sessions_on_disk(&rig), 0);
}

#[test]
fn a_job_in_steps_is_no_session_and_ends_with_its_caller() {
    let rig = Rig::new();
    let mut job = rig.start("--artifact x", "ready; sleep 99");
    rig.pinfold(&format!("session exec {} -- true", job.id)).error("session-not-found");
    assert_eq!(rig.pinfold("session ls --json").ok(), "[]\n");
    job.signal(Signal::TERM);
    assert_eq!(job.outcome().status, Status::Cancelled);

    let job = rig.start("--artifact x", "ready; sleep 99");
    job.signal(Signal::KILL);
    eventually("nothing is left", || job.cgroups().is_empty() && sessions_on_disk(&rig) == 0);
}

#[test]
fn a_slow_reader_of_a_job_in_steps_loses_nothing() {
    let rig = Rig::new();
    rig.write("home/config.toml", "[sessions]\nlog_size = '1M'");
    let counted = rig.shell(
        "set -o pipefail; run --artifact x -- head -c 8000000 /dev/zero | { sleep 1; wc -c; }",
    );
    assert_eq!(counted.ok(), "8000000\n");
    assert_eq!(with_input(&mut rig.command("-i --artifact x", &["cat"]), b"input").ok(), "input");
}

#[test]
fn a_sessions_commands_set_it_up_or_it_does_not_start() {
    let server_rig = agents_rig("");
    let start = |lines: Value| {
        server_rig.write("job.json", json!({"commands": lines}).to_string());
        server_rig.pinfold("session new -f job.json").output().unwrap()
    };
    assert!(
        start(json!(["echo no >&2; false"])).error("command-failed").contains("exited with 1: no")
    );
    assert_eq!(sessions_on_disk(&server_rig), 0);
    let id = start(json!(["echo set | tee f"])).ok();
    assert_eq!(server_rig.pinfold(&format!("session exec {id} -- cat f")).ok(), "set\n");
}

#[test]
fn artifacts_come_back_whole_and_only_from_inside() {
    let server_rig = agents_rig("");
    server_rig.write("elsewhere/keep", "mine");
    server_rig
        .shell("mkdir out && ln -s ../elsewhere/keep out/a.txt && ln -s ../elsewhere out/trap")
        .ok();
    let make = "echo a >a.txt; mkdir -p d/e trap; seq 300000 >d/e/big; chmod +x d/e/big; echo no >d/no.txt
                ln -s /etc/passwd link.txt; ln -s /etc d/e/etc; mkfifo pipe.txt; echo x >trap/keep; exit 1";
    let ran = server_rig.sh("--artifact *.txt --artifact d/e --out out", make);
    let listed: Vec<_> = ran
        .artifacts
        .iter()
        .map(|file| (&*file.path, file.size_bytes, file.sha256.clone()))
        .collect();
    let described = |path| {
        let text = server_rig.read(&format!("out/{path}"));
        (path, text.len() as u64, Digest::of(text).hex())
    };
    assert_eq!(listed, ["a.txt", "d/e/big"].map(described));
    server_rig.shell("seq 300000 | cmp - out/d/e/big && test -x out/d/e/big").ok();
    server_rig.sh("--artifact trap --out out", make).error("artifacts-failed");
    assert_eq!(server_rig.read("elsewhere/keep"), "mine");
    let sparse = server_rig.sh("--disk 8M --artifact big", "truncate -s 9M big");
    assert_eq!((sparse.status, sparse.exit_status()), (Status::Failed, 125));

    let server = server_rig.serve();
    let ada = server.client("ada");
    let job =
        format!("/v1/jobs/{}", ada.run(json!({"commands": ["echo a >a"], "artifacts": ["*"]})).id);
    assert_eq!(ada.get(&format!("{job}/artifacts?path=a")).text(200), "a\n");
    ada.get(&format!("{job}/artifacts?path=outcome.json")).error(404, "file-not-found");
    server.client("bob").get(&format!("{job}/artifacts?path=a")).error(404, "job-not-found");
}

#[test]
fn a_cancel_stops_the_patch_and_the_artifacts() {
    let rig = Rig::new().with_repos();
    let script = "mkdir many; cd many; seq 9000 | xargs touch; ready";
    let cancel_once = |flags: &str, has_begun: &dyn Fn() -> bool| {
        let mut job = rig.start(flags, script);
        eventually("the copy begins", has_begun);
        job.signal(Signal::TERM);
        let ended = job.outcome();
        assert_eq!((ended.status, ended.exit_status()), (Status::Cancelled, 125));
        ended
    };
    let ended = cancel_once("--repo work --patch changes", &|| sessions_on_disk(&rig) == 2);
    assert_eq!(ended.repo.unwrap().patch, None);
    let ended = cancel_once("--artifact many --out out", &|| rig.path("out/many").exists());
    assert!(ended.artifacts.len() < 9000);
}

#[test]
fn an_unreadable_folder_fails_only_the_artifacts_that_name_it() {
    let rig = Rig::new();
    let script = "mkdir a shut z; touch a/1.xml z/2.xml; chmod 000 shut";
    let ran = rig.command("--artifact **/*.xml --out out", &["sh", "-c", script]).output().unwrap();
    assert!(String::from_utf8_lossy(&ran.stderr).contains("\"shut\" cannot be read"), "{ran:?}");
    ran.ok();
    assert!(rig.path("out/a/1.xml").exists() && rig.path("out/z/2.xml").exists());
    rig.sh("--artifact shut", script).error("artifacts-failed");
}
