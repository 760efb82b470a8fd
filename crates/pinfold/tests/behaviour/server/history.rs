//! The history: what survives the end of a server, and what expires.

use std::fs;
use std::net::TcpListener;

use pinfold::Status;
use rustix::process::Signal;
use serde_json::json;

use super::client::{PendingRequest, sh, signed, with};
use super::harness::{ServerRig, text};
use crate::rig::{Ran, binary, eventually};

#[test]
fn after_kill_9_every_accepted_job_has_a_signed_outcome() {
    let rig = ServerRig::new("");
    let server = rig.serve();
    let ada = server.client("ada");
    let done = ada.run(sh("echo done"));
    let running =
        ada.submit(with(sh("echo ready; sleep 100"), json!({"env": {"A": "private-value"}})));
    let stream = ada.ready(&running);
    let just_accepted: Vec<_> = (0..5).map(|_| ada.submit(sh("sleep 100"))).collect();
    drop(server);
    stream.cut();
    assert!(!rig.holds("home", "private-value"));

    let server = rig.serve();
    let ada = server.client_with(&ada.key);
    assert_eq!(ada.get(&format!("/v1/jobs/{}", done.id)).outcome(), done);
    for job in just_accepted.iter().chain([&running]) {
        let lost = ada.get(job).outcome();
        assert_eq!((lost.status, &*lost.evidence), (Status::Failed, &["lost:job-lost".into()][..]));
        assert!(lost.truncated.stdout && lost.truncated.stderr);
    }
    assert_eq!(ada.events(&format!("{running}/output")).finish().0, b"ready\n");
}

#[test]
fn after_kill_9_sessions_still_run_and_still_count() {
    let rig = ServerRig::new("max_sessions = 1");
    let server = rig.serve();
    let ada = server.client("ada");
    let session = ada.session();
    let command = ada.start(&session, with(sh("echo ready; cat"), json!({"stdin": true})));
    let stream = ada.ready(&command);
    drop(server);
    stream.cut();

    let server = rig.serve();
    let ada = server.client_with(&ada.key);
    ada.post("/v1/sessions", json!({})).error(429, "too-many-requests");
    ada.send("POST", &format!("{command}/stdin?close=true"), "later").text(204);
    let (rest, outcome) = ada.events(&format!("{command}/output?cursor=6")).finish();
    assert_eq!((&*rest, &*outcome.ok()), (&b"later"[..], "ready\nlater"));
}

#[test]
fn sigterm_cancels_jobs_records_them_and_leaves_sessions_alone() {
    let rig = ServerRig::new("");
    let server = rig.serve();
    let ada = server.client("ada");
    let job = ada.submit(sh("trap 'echo bye; exit 7' TERM; echo ready; sleep 100 & wait"));
    let session = ada.session();
    let command = ada.start(&session, sh("echo ready; sleep 100"));
    let waiting = PendingRequest::of(&mut ada.curl("GET", &format!("{job}?wait=true")));
    let (of_job, of_command) = (ada.ready(&job), ada.ready(&command));
    eventually("all three are in", || ada.get("/metrics").text(200).contains("connections_open 4"));
    server.stop();
    let (rest, outcome) = of_job.finish();
    assert_eq!(
        (&*rest, outcome.status, outcome.exit_code),
        (&b"bye\n"[..], Status::Cancelled, Some(7))
    );
    assert_eq!(signed(waiting.body()), outcome);
    assert_eq!(of_command.cut()[0].data["code"], "server-stopping");

    let server = rig.serve();
    let ada = server.client_with(&ada.key);
    assert_eq!(ada.get(&job).outcome(), outcome);
    assert_eq!(ada.get(&command).json(200)["status"], json!(null));
}

#[test]
fn sigterm_does_not_wait_for_ever_on_a_registry() {
    let rig = ServerRig::new("[images]\nprivate_registries = ['127.0.0.1:*']");
    let (server, silent) = (rig.serve(), TcpListener::bind("127.0.0.1:0").unwrap());
    let ada = server.client("ada");
    let request = |name| json!({"image": format!("{}/{name}", silent.local_addr().unwrap())});
    let [job, session] = ["jobs?wait=true", "sessions"].map(|route| {
        let mut curl = ada.curl("POST", &format!("/v1/{route}"));
        (
            PendingRequest::of(curl.args(["-d", &request(&route[..3]).to_string()])),
            silent.accept().unwrap(),
        )
    });
    server.stop();
    let lost = signed(job.0.body());
    assert_eq!(
        rig.serve().client_with(&ada.key).get(&format!("/v1/jobs/{}", lost.id)).outcome(),
        lost
    );
    lost.error("job-lost");
    assert_eq!(session.0.body()["code"], "server-stopping");
}

#[test]
fn sighup_is_like_sigterm_unless_it_is_ignored() {
    let rig = ServerRig::new("");
    let serve = |flag| {
        let mut env = rig.host("env");
        rig.serve_by(env.arg(flag).arg(binary()).args(["serve", "--listen", "127.0.0.1:0"]))
    };
    let server = serve("--ignore-signal=HUP");
    server.signal(Signal::HUP);
    server.client("ada").run(sh("true")).ok();
    server.stop();

    let server = serve("--default-signal=HUP");
    let ada = server.client("ada");
    let stream = ada.ready(&ada.submit(sh("echo ready; sleep 100")));
    server.signal(Signal::HUP);
    assert_eq!(stream.finish().1.status, Status::Cancelled);
}

#[test]
fn a_state_folder_has_one_server_and_a_newer_history_is_refused() {
    let rig = ServerRig::new("");
    let server = rig.serve();
    let second = || {
        let mut command = rig.host("timeout");
        command.arg("20").arg(binary()).args(["serve", "--listen", "127.0.0.1:0"]);
        command.output().unwrap()
    };
    second().error("server-running");
    server.stop();
    let script = "import sqlite3; db = sqlite3.connect('home/server/history.db')
print(*db.execute('pragma journal_mode').fetchone()); db.execute('pragma user_version = 99')";
    assert_eq!(rig.host("python3").args(["-c", script]).ok(), "wal\n");
    assert!(second().error("state-unreadable").contains("upgrade"));
}

#[test]
fn output_expires_and_leaves_a_signed_outcome_without_it() {
    let rig = ServerRig::new("keep_output = '1s'");
    let server = rig.serve();
    let ada = server.client("ada");
    let ran = ada.run(json!({"command": ["cat"], "stdin": "passing-words"}));
    let job = format!("/v1/jobs/{}", ran.id);
    eventually("it expires", || !rig.path(&format!("home/server/output/{}", ran.id)).exists());
    let left = ada.get(&job).outcome();
    assert_eq!((&*left.stdout, left.truncated.stdout, &left.evidence), ("", true, &ran.evidence));
    assert!(!rig.holds("home", "passing-words"));
    let events: Vec<_> =
        ada.events(&format!("{job}/output")).map(|event| (event.name, event.id)).collect();
    assert_eq!(events, [("gap".into(), Some(13)), ("end".into(), None)]);
}

#[test]
fn records_expire() {
    let rig = ServerRig::new("keep_history = '1s'");
    let server = rig.serve();
    let ada = server.client("ada");
    let job = format!("/v1/jobs/{}", ada.run(sh("echo a")).id);
    eventually("it expires", || ada.get(&job).status == 404);
    assert_eq!(fs::read_dir(rig.path("home/server/output")).unwrap().count(), 0);
}

#[test]
fn an_agent_past_its_share_of_the_disk_loses_only_its_own_oldest() {
    let rig = ServerRig::new("output_size = '1M'\nhistory_size = '8K'");
    let server = rig.serve();
    let (ada, bob) = (server.client("ada"), server.client("bob"));
    let bobs = bob.run(sh("seq 50000"));
    let [old, new] = [(); 2].map(|()| ada.run(sh("seq 50000")));
    let path = |id: &str| format!("/v1/jobs/{id}");
    eventually("the older output goes", || ada.get(&path(&old.id)).outcome().stdout.is_empty());
    assert_eq!(ada.get(&path(&new.id)).outcome(), new);
    (0..8).for_each(|_| drop(ada.run(sh("true"))));
    eventually("the older record goes", || ada.get(&path(&old.id)).status == 404);
    assert_eq!(bob.get(&path(&bobs.id)).outcome(), bobs);
}

#[test]
fn a_sessions_outcome_outlasts_the_session() {
    let rig = ServerRig::new("");
    let server = rig.serve();
    let ada = server.client("ada");
    let deleted = ada.session();
    ada.send("DELETE", &deleted, "").text(204);
    ada.get(&deleted).error(404, "session-not-found");
    ada.get(&deleted.replace("sessions", "outcomes")).outcome();

    let brief = json!({"resources": {"max_duration_sec": 1}});
    let id = text(&ada.post("/v1/sessions", brief).json(201)["id"]);
    server.stop();
    let pinfold = pinfold::Pinfold::open(&rig.path("home")).unwrap();
    let session = pinfold.engine().session(&id, None).unwrap();
    eventually("its lifetime ends", || session.info().unwrap().outcome.is_some());
    let server = rig.serve();
    eventually("housekeeping sees it", || rig.holds("home/server", &id));
    session.remove().unwrap();
    let ada = server.client_with(&ada.key);
    assert_eq!(ada.get(&format!("/v1/outcomes/{id}")).outcome().status, Status::TimedOut);
    assert_eq!(ada.get("/v1/outcomes").json(200)[0]["kind"], "session");
    ada.get(&format!("/v1/jobs/{id}")).error(404, "job-not-found");
}
