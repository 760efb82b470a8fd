//! What a session through `remote` offers beyond the shared cases, which `main.rs` runs through it too.

use std::collections::BTreeMap;
use std::path::Path;
use std::thread;
use std::time::Duration;

use pinfold::{
    Exec, ImageInfo, Output, Session, SessionInfo, SessionState, Status, TerminalSize, Until,
};
use pinfold_engine::{AtDeadline, ChangeKind};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};

use super::far::ProviderRig;
use super::relay::Relay;
use crate::rig::tmux::Tmux;
use crate::rig::{Ran, binary, eventually, outcome};
use crate::server::client::Reply;
use crate::server::harness::ServerRig;

const TIMEOUT: Duration = Duration::from_secs(30);
const AGENTS: &str =
    "[agents.ada.policy]\nallowed_images = ['*']\n[agents.bob.policy]\nallowed_images = ['*']";

pub(super) fn new_session(rig: &ProviderRig, flags: &str) -> Box<dyn Session> {
    let id = rig.pinfold(&format!("session new {} {flags}", rig.flags)).ok();
    rig.library().session(id.trim()).unwrap()
}

#[track_caller]
pub(super) fn sh(session: &dyn Session, script: &str) -> String {
    session.run(&Exec::shell(script)).unwrap().ok()
}

pub(super) fn sessions_there(rig: &ProviderRig) -> Vec<SessionInfo> {
    rig.far.library().engine().sessions(None).unwrap()
}

fn write_input(session: &dyn Session, command: &str, line: &str) {
    assert_eq!(session.input(command).unwrap().write(line.as_bytes(), TIMEOUT), Ok(line.len()));
}

fn await_output(session: &dyn Session, command: &str, wanted: &str) {
    let mut reader = session.output(command, 0, Until::Closed).unwrap();
    let mut seen = String::new();
    while !seen.contains(wanted) {
        match reader.next(TIMEOUT).unwrap() {
            Some(Output::Data { bytes, .. }) => seen += &String::from_utf8_lossy(&bytes),
            other => panic!("{other:?} came after {seen:?}"),
        }
    }
}

#[test]
fn a_terminal_resizes_and_takes_input_after_an_end_of_file() {
    let rig = ProviderRig::new("remote");
    let session = new_session(&rig, "");
    let terminal = Some(TerminalSize { rows: 10, columns: 20 });
    let exec =
        Exec { terminal, ..Exec::shell("stty size; cat; read word; stty size; echo got $word") };
    let command = session.start(&exec).unwrap().id;
    await_output(&*session, &command, "10 20");
    session.resize(&command, TerminalSize { rows: 30, columns: 40 }).unwrap();
    session.close_input(&command).unwrap();
    write_input(&*session, &command, "more\n");
    await_output(&*session, &command, "30 40\r\ngot more");
    let ended = session.wait(&command, TIMEOUT).unwrap().unwrap();
    assert_eq!(ended.provenance.ran_by, Some(rig.far.library().engine().address()));
}

#[test]
fn vitals_processes_watches_attributes_and_deadlines_work() {
    let rig = ProviderRig::new("remote");
    let session = new_session(&rig, "--name work --label team=red");
    let there = &sessions_there(&rig)[0];
    assert!(there.name.is_none() && there.labels.is_empty());

    let sleeper = session.start(&Exec::shell("echo pid $$.; exec sleep 99")).unwrap();
    await_output(&*session, &sleeper.id, &format!("pid {}.", sleeper.pid.unwrap()));
    assert_eq!(Some(session.processes().unwrap()[0].pid), sleeper.pid);
    assert!(session.vitals().unwrap().memory_bytes.unwrap() > 0);

    let mut watch = session.watch("/workspace".as_ref(), true).unwrap();
    sh(&*session, "touch made");
    let change = watch.next(TIMEOUT).unwrap().remove(0);
    assert_eq!((&*change.path, change.kind), (Path::new("made"), ChangeKind::Created));

    session.set_deadline(Duration::ZERO, AtDeadline::Pause).unwrap();
    eventually("it pauses", || session.info().unwrap().state == SessionState::Paused);
    assert_eq!(sessions_there(&rig)[0].state, SessionState::Paused);
    let mut files = session.files().unwrap();
    files.set_attribute("made".as_ref(), "user.test.colour", "red").unwrap();
    assert_eq!(files.attributes("made".as_ref(), "user.test.").unwrap()["colour"], "red");
    session.set_deadline(Duration::from_millis(100), AtDeadline::Stop).unwrap();
    session.resume().unwrap();
    rig.assert_clean();
    assert_eq!(session.stop(true).unwrap().status, Status::TimedOut);
}

#[test]
fn a_stop_gives_background_processes_their_grace_period() {
    let rig = ProviderRig::new("remote");
    let session = new_session(&rig, "--keep");
    let daemon = "(trap 'sleep 0.3; echo saved >file; exit' TERM; echo ready; while :; do sleep 0.1; done) &";
    sh(&*session, daemon);
    await_output(&*session, "1", "ready");
    assert_eq!(session.stop(false).unwrap().status, Status::Completed);
    rig.pinfold("session start").arg(session.id()).ok();
    assert_eq!(sh(&*session, "cat file"), "saved\n");
}

#[test]
fn a_kept_session_stays_there_until_it_is_removed() {
    let rig = ProviderRig::new("remote");
    let session = new_session(&rig, "--keep --disk 32M");
    let id = session.id();
    sh(&*session, "echo one >file");
    let first = session.stop(false).unwrap();
    rig.assert_clean();
    let swept = [
        "-d",
        "-2 minutes",
        &format!("home/delegated/kept/{id}.json"),
        "home/delegated/sessions/swept",
    ];
    rig.host("touch").args(swept).ok();
    rig.pinfold("session ls").ok();
    assert!(rig.path(&format!("home/delegated/kept/{id}.json")).exists());

    rig.pinfold(&format!("session start {id}")).ok();
    rig.pinfold(&format!("session start {id}")).error("session-running");
    sh(&*session, "echo two >>file");
    let record: Value =
        rig.read(&format!("home/delegated/sessions/{id}/session.json")).parse().unwrap();
    let supervisor = Pid::from_raw(record["supervisor"].as_i64().unwrap() as i32).unwrap();
    kill_process(supervisor, Signal::KILL).unwrap();
    rig.assert_clean();

    rig.pinfold(&format!("session start {id}")).ok();
    assert_eq!(sh(&*session, "cat file"), "one\ntwo\n");
    assert_ne!(session.stop(false).unwrap().id, first.id);
    assert_eq!(sessions_there(&rig).len(), 1);
    session.remove().unwrap();
    assert_eq!(sessions_there(&rig), []);
    rig.assert_clean();
}

#[test]
fn a_fork_is_admitted_and_billed_here_and_outlives_its_parent() {
    let rig = ProviderRig::new("remote");
    let settings = |policy: &str| {
        rig.add_settings(&format!(
            "prices.per_start = 70\n[agents.ada.policy]\nallowed_images = ['*']\n{policy}"
        ));
    };
    settings("");
    let parent = new_session(&rig, "--agent ada");
    sh(&*parent, "echo one >file");
    let fork = || rig.pinfold(&format!("session fork {}", parent.id()));
    settings("max_concurrent = 1");
    assert!(fork().error("concurrency-exceeded").contains("max_concurrent"));
    settings("max_memory_mb = 64");
    fork().error("unsupported");
    assert_eq!(rig.sandboxes(), 1);

    settings("");
    let fork = rig.library().session(fork().ok().trim()).unwrap();
    parent.remove().unwrap();
    assert_eq!(sh(&*fork, "cat file"), "one\n");
    assert_eq!(fork.stop(false).unwrap().cost.map(|cost| cost.cost_usd), Some(70));
    rig.assert_clean();
}

#[test]
fn a_session_lasts_no_longer_here_than_there() {
    let rig = ProviderRig::new("remote");
    for profile in ["strict", "dev"] {
        let session = new_session(&rig, &format!("--profile {profile}"));
        // That is the most that the other server's policy allows.
        assert_eq!(session.info().unwrap().limits.max_duration_ms, 600_000);
        session.remove().unwrap();
    }
}

#[test]
fn a_session_that_has_ended_there_ends_here() {
    let rig = ProviderRig::new("remote");
    let session = new_session(&rig, "");
    rig.far.pinfold(&format!("session stop --now {}", sessions_there(&rig)[0].id)).ok();
    rig.pinfold(&format!("session exec {} -- true", session.id())).error("session-ended");
    eventually("it ends here", || session.info().unwrap().outcome.is_some());
    assert!(rig.stop(session.id()).error("sandbox-failed").contains("ended at remote"));
    rig.assert_clean();
}

#[test]
fn closing_the_key_of_a_fork_or_a_start_finds_it() {
    let rig = ProviderRig::new("remote");
    rig.add_settings(AGENTS);
    let session = new_session(&rig, "--agent ada --keep --disk 16M");
    session.stop(false).unwrap();
    let server = ServerRig::serve(&rig);
    let ada = server.client("ada");
    for (verb, status) in [("start", 200), ("fork", 201)] {
        let mut post = ada.curl("POST", &format!("/v1/sessions/{}/{verb}", session.id()));
        let started =
            Reply::of(post.args(["-H", &format!("Idempotency-Key: {verb}")])).json(status);
        let closed =
            ada.post("/v1/idempotency-keys/close", json!({"idempotency_key": verb})).json(200);
        // The id of a later run begins with its session's.
        let id = started["id"].as_str().unwrap();
        assert!(closed["id"].as_str().is_some_and(|run| run.starts_with(id)), "{closed}");
    }
}

#[test]
fn a_snapshot_is_only_its_owners() {
    let rig = ProviderRig::new("remote");
    rig.add_settings(AGENTS);
    // A name on loopback keeps the other server's look for it, where it is nobody's, on this machine.
    let repository = rig.image.split_once('@').unwrap().0;
    let name = format!("{repository}:work");
    let snapshot = |owner: &str, word: &str, name: &str| {
        let session = new_session(&rig, owner);
        sh(&*session, &format!("echo {word} >file"));
        let digest = rig.pinfold(&format!("session snapshot {} {name}", session.id())).ok();
        session.remove().unwrap();
        digest.trim().to_owned()
    };
    let read =
        |owner: &str, image: &str| {
            outcome(&mut rig.pinfold(&format!(
                "run --json --provider remote {owner} --image {image} -- cat file"
            )))
        };
    let adas = snapshot("--agent ada", "ada", &name);
    let operators = snapshot("", "operator", &name);
    read("--agent bob", &name).error("image-not-found");
    for digest in [&adas, &operators] {
        read("--agent bob", digest).error("unsupported");
        read("--agent bob", &format!("{repository}@{digest}")).error("image-not-found");
    }
    snapshot("--agent bob", "bob", &name);
    assert_eq!(read("--agent bob", &name).ok(), "bob\n");
    assert_eq!(read("--agent ada", &name).ok(), "ada\n");
    assert_eq!(read("--agent ada", &adas).ok(), "ada\n");
    assert_eq!(read("", &name).ok(), "operator\n");
    assert!(!rig.far.pinfold("image ls").ok().contains(":work"));

    // Naming a snapshot after an allowed image does not make it one.
    rig.add_settings(&format!("[agents.ada.policy]\nallowed_images = ['{name}']"));
    read("--agent ada", &name).error("policy-denied");
}

#[test]
fn a_snapshot_starts_a_session_and_can_be_saved_here() {
    let rig = ProviderRig::new("remote");
    let session = new_session(&rig, "");
    sh(&*session, "echo one >file");
    let name = format!("{}:work", rig.image.split_once('@').unwrap().0);
    rig.pinfold(&format!("session snapshot {} {name} -o work.tar", session.id())).ok();
    let next = rig.pinfold(&format!("session new --provider remote --image {name}")).ok();
    assert_eq!(rig.pinfold(&format!("session exec {next} -- cat file")).ok(), "one\n");
    let here = "run --provider local --image oci-archive:work.tar -- cat file";
    assert_eq!(rig.pinfold(here).ok(), "one\n");
}

#[test]
fn snapshots_are_listed_and_removed_from_here() {
    let rig = ProviderRig::new("remote");
    let session = new_session(&rig, "");
    let name = format!("{}:work", rig.image.split_once('@').unwrap().0);
    let snapshot = |word: &str| {
        sh(&*session, &format!("echo {word} >file"));
        rig.pinfold(&format!("session snapshot {} {name}", session.id())).ok().trim().to_owned()
    };
    let (first, second) = (snapshot("one"), snapshot("two"));
    let listed = || {
        let json = rig.pinfold("image ls --provider remote --json").ok();
        let images: Vec<ImageInfo> = serde_json::from_str(&json).unwrap();
        BTreeMap::from_iter(images.into_iter().map(|image| (image.digest.to_string(), image.names)))
    };
    assert_eq!(listed(), [(first.clone(), vec![]), (second.clone(), vec![name.clone()])].into());

    let remove = |image: &str| rig.pinfold(&format!("image rm --provider remote {image}"));
    let user = rig.pinfold(&format!("session new --provider remote --image {name}")).ok();
    remove(&name).error("image-in-use");
    rig.pinfold(&format!("session rm {user}")).ok();
    assert_eq!(remove(&name).ok().trim(), second);
    assert_eq!(remove(&first["sha256:".len()..][..12]).ok().trim(), first);
    remove(&name).error("image-not-found");
    // What that server has pulled is no snapshot.
    remove(&rig.image).error("image-not-found");
    assert_eq!(listed(), [].into());
    let there = rig.far.pinfold("image ls --json").ok();
    assert!(!there.contains(&first) && !there.contains(&second), "{there}");
    rig.pinfold("image ls --provider docker").error("unsupported");
}

#[test]
fn an_agent_lists_and_removes_only_its_own_snapshots() {
    let rig = ProviderRig::new("remote");
    rig.add_settings(AGENTS);
    let digest = new_session(&rig, "--agent ada").snapshot(None).unwrap().digest.to_string();
    let server = ServerRig::serve(&rig);
    let (ada, bob) = (server.client("ada"), server.client("bob"));
    let listing = "/v1/images?provider=remote";
    let removal = format!("{listing}&name={digest}");
    assert_eq!(bob.get(listing).json(200), json!([]));
    bob.send("DELETE", &removal, "").error(404, "image-not-found");
    assert_eq!(ada.get(listing).json(200)[0]["digest"], digest);
    assert_eq!(ada.send("DELETE", &removal, "").json(200)["digest"], digest);
    assert_eq!(ada.get(listing).json(200), json!([]));
}

#[test]
fn a_job_has_a_terminal_that_takes_keys_and_resizes() {
    let rig = ProviderRig::new("remote");
    let tmux = Tmux::open(&rig);
    let run = format!("{} run {} -it", binary().display(), rig.flags);
    tmux.enter(&format!("{run} -e PS1=inside: -- sh -c 'stty size; tty; exec sh'"));
    tmux.wait_for("40 120\n/dev/pts/0");
    tmux.wait_for("\ninside:");
    tmux.enter("sh -c 'trap \"stty size; exit\" WINCH; echo waiting-$((1+1)); while sleep 0.1; do :; done'; exit 9");
    tmux.wait_for("waiting-2");
    tmux.command().args(["resize-window", "-x", "100", "-y", "30"]).ok();
    tmux.wait_for("30 100\n#");
    tmux.enter("echo status-$?");
    tmux.wait_for("status-9");
    rig.assert_clean();
}

#[test]
fn a_job_on_a_terminal_has_its_time_limit_and_must_name_its_command() {
    let rig = ProviderRig::new("remote");
    let ran = rig.run("-t --timeout 2s", "tty; sleep 99");
    assert_eq!((ran.status, &*ran.stdout), (Status::TimedOut, "/dev/pts/0\r\n"));
    assert_eq!(ran.provenance.ran_by, Some(rig.far.library().engine().address()));
    rig.pinfold(&format!("run -t {}", rig.flags)).error("no-command");
    rig.assert_clean();
}

#[test]
fn output_and_input_go_on_after_their_connections_break() {
    let mut rig = ProviderRig::new("remote");
    let relay = Relay::insert(&mut rig);
    let session = new_session(&rig, "");
    let script = "while read line; do echo $line; seq 20000; echo done $line; done";
    let command = session.start(&Exec { stdin: true, ..Exec::shell(script) }).unwrap().id;
    let numbers: String = (1..=20_000).map(|number| format!("{number}\n")).collect();
    let mut expected = String::new();
    for word in ["one", "two", "three"] {
        write_input(&*session, &command, &format!("{word}\n"));
        await_output(&*session, &command, &format!("done {word}\n"));
        relay.cut_connections();
        expected += &format!("{word}\n{numbers}done {word}\n");
        thread::sleep(Duration::from_millis(500));
    }
    session.close_input(&command).unwrap();
    assert!(session.wait(&command, TIMEOUT).unwrap().unwrap().ok() == expected);
    session.remove().unwrap();
}

#[test]
fn a_commands_outcome_must_have_the_expected_signer() {
    let rig = ProviderRig::new("remote");
    rig.add_settings(&format!("signer = '{}'", "0".repeat(64)));
    let refused = new_session(&rig, "").run(&Exec::shell("true")).unwrap();
    assert!(refused.error("delegation-failed").contains("`signer`"));
}

#[test]
fn a_server_without_the_protocol_is_refused_a_session_but_takes_jobs() {
    let mut rig = ProviderRig::new("remote");
    let relay = Relay::insert(&mut rig);
    relay.hide_protocol();
    let refusal = rig.pinfold(&format!("session new {}", rig.flags)).error("unsupported");
    assert!(refusal.contains("upgrade Pinfold"), "{refusal}");
    assert_eq!(sessions_there(&rig), []);
    assert_eq!(rig.run("", "echo hello").ok(), "hello\n");
}

#[test]
fn a_session_works_over_tls() {
    let mut rig = ProviderRig::bare("remote");
    let certificate = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test \
        -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE -keyout key.pem -out cert.pem";
    rig.far.host("openssl").args(certificate.split_whitespace()).ok();
    let url = rig.serve_with("--tls-cert cert.pem --tls-key key.pem");
    rig.set_table(&format!("url = '{url}'"));
    let pinfold =
        |words: &str| rig.pinfold(words).env("SSL_CERT_FILE", rig.far.path("cert.pem")).ok();
    let id = pinfold(&format!("session new {}", rig.flags));
    let id = id.trim();
    pinfold(&format!("session exec {id} -- cp /bin/busybox copy"));
    pinfold(&format!("session cp {id}:copy back"));
    rig.shell("cmp back /bin/busybox").ok();
    rig.pinfold(&format!("session cp {id}:copy untrusted")).error("runtime-unavailable");
    pinfold(&format!("session rm {id}"));
    rig.assert_clean();
}

#[test]
fn binds_and_volumes_are_refused_with_the_cause() {
    let rig = ProviderRig::new("remote");
    for (flag, cause) in [("--bind .:/here", "bind"), ("--volume data", "volumes")] {
        let refusal =
            rig.pinfold(&format!("session new {} {flag}", rig.flags)).error("unsupported");
        assert!(refusal.contains(cause), "{refusal}");
    }
    assert_eq!(sessions_there(&rig), []);
}
