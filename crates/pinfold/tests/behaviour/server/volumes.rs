//! Volumes and their files over HTTP.

use std::time::Duration;
use std::{fs, thread};

use pinfold::Status;
use rustix::process::Signal;
use serde_json::{Value, json};

use super::client::{Client, Reply, sh, with};
use super::harness::{ServerRig, text};
use crate::rig::volume::{MOUNT, files_below};
use crate::rig::{Ran, eventually};

const VOLUME: &str = "/v1/volumes/v";

fn create(client: &Client) -> Value {
    client.post("/v1/volumes", json!({"name": "v"})).json(201)
}

fn ask(client: &Client, method: &str, rest: &str) -> Reply {
    client.send(method, &format!("{VOLUME}{rest}"), "")
}

fn put(client: &Client, path: &str, contents: &str) -> Reply {
    client.send("PUT", &format!("{VOLUME}/files?path={path}"), contents)
}

fn attached(attachment: &str, line: &str) -> Value {
    with(sh(&format!("cd {MOUNT}; {line}")), json!({"volume_attachments": [attachment]}))
}

/// With the stores `hush0` and `hush1`.
fn rig_with_stores() -> ServerRig {
    let rig = ServerRig::new("");
    let stores = json!([rig.path("hush0"), rig.path("hush1")]);
    rig.write(
        "home/config.toml",
        rig.read("home/config.toml") + &format!("[volumes]\nstores = {stores}"),
    );
    rig
}

#[test]
fn a_volume_is_made_described_and_deleted() {
    let rig = ServerRig::new("");
    let server = rig.serve();
    let eve = server.client("eve");
    let made = create(&eve);
    assert_eq!(
        (eve.get("/v1/volumes").json(200), eve.get(VOLUME).json(200)),
        (json!([made]), made)
    );
    eve.post("/v1/volumes", json!({"name": "v"})).error(409, "volume-exists");
    eve.post("/v1/volumes", json!({"name": "../v"})).error(400, "invalid-volume");
    eve.get("/v1/volumes/..%2Fada%2Fv").error(400, "invalid-volume");
    eve.post("/v1/volumes", json!({"name": "w", "stores": ["s"]})).error(400, "invalid-request");
    ask(&eve, "DELETE", "?forget=true").error(400, "invalid-request");
    ask(&eve, "DELETE", "").text(204);
    eve.get(VOLUME).error(404, "volume-not-found");
}

#[test]
fn each_change_is_one_commit_and_earlier_ones_are_read_and_restored() {
    let rig = ServerRig::new("");
    let server = rig.serve();
    let ada = server.client("ada");
    create(&ada);
    let (ask, long) = (|method, rest: &str| ask(&ada, method, rest), "0123456789".repeat(200_000));
    let commits = [
        put(&ada, "d/f&mode=750", &long),
        put(&ada, "d/f&offset=2", "ab"),
        ask("POST", "/files/mkdir?path=d/e"),
        ask("POST", "/files/move?from=d/f&to=/d/./e/g"),
        ask("DELETE", "/files?path=d&recursive=true"),
    ];
    for ((commit, scope), number) in commits.iter().zip(["d/f", "d/f", "d/e", "d", "d"]).zip(1..) {
        let commit = commit.json(200);
        assert_eq!((&commit["number"], &commit["path"]), (&json!(number), &json!(scope)));
    }
    assert_eq!(ask("GET", "/log?limit=1").json(200), json!([commits[4].json(200)]));
    ask("GET", "/files?path=d/f").error(404, "file-not-found");
    ask("GET", "/files?path=d/f&commit=9").error(404, "commit-not-found");
    ask("GET", "/files?path=d&commit=1").error(409, "file-conflict");
    ask("POST", "/files/mkdir?path=d&commit=1").error(400, "invalid-request");
    put(&ada, "../f", "").error(400, "invalid-path");
    assert!(ask("GET", "/files?commit=1&path=d/f").text(200) == long);
    assert_eq!(ask("GET", "/files/stat?path=d/f&commit=2").json(200)["mode"], 0o750);
    let root = text(&commits[3].json(200)["root"]);
    assert_eq!(
        ask("GET", &format!("/files/list?path=d/e&commit={root}")).json(200)[0]["name"],
        "g"
    );

    ask("POST", "/restore?commit=2").json(200);
    ask("POST", "/gc?keep=soon").error(400, "invalid-request");
    assert_eq!(ask("POST", "/gc").json(200)["commits"], 0);
    assert_eq!(ask("POST", "/gc?keep=0").json(200)["commits"], 6);
    let ranged =
        |range| Reply::of(ada.curl("GET", &format!("{VOLUME}/files?path=d/f")).args(["-r", range]));
    assert_eq!(ranged("1-4").text(206), "1ab4");
    ranged("2000000-").error(416, "invalid-range");
    put(&ada, "d&offset=0", "").error(409, "file-conflict");
}

#[test]
fn jobs_and_sessions_attach_it_and_bar_only_their_own_prefix() {
    let rig = ServerRig::new("");
    let server = rig.serve();
    let ada = server.client("ada");
    create(&ada);
    put(&ada, "a/f", "one").json(200);
    let ran = ada.run(attached("v:rw:a", "tr a-z A-Z <f >g"));
    assert_eq!(ask(&ada, "GET", "/log").json(200)[0]["root"], ran.volumes[0].root);
    assert_eq!(ask(&ada, "GET", "/files?path=a/g").text(200), "ONE");

    let request = json!({"volume_attachments": ["v:rw:a"]});
    let session = format!(
        "/v1/sessions/{}",
        text(&ada.post("/v1/sessions", request.clone()).json(201)["id"])
    );
    ada.exec(&session, &format!("cd {MOUNT}; cat g g >h")).ok();
    ada.post("/v1/sessions", request).error(409, "volume-busy");
    put(&ada, "a/f", "two").error(409, "volume-busy");
    ask(&ada, "DELETE", "").error(409, "volume-busy");
    put(&ada, "b/f", "two").json(200);
    ask(&ada, "POST", "/files/move?from=b/f&to=b/g").json(200);
    ada.post(&format!("{session}/stop"), json!({})).outcome();
    assert_eq!(ask(&ada, "GET", "/files?path=a/h").text(200), "ONEONE");
    assert_eq!(ask(&ada, "GET", "/files?path=b/g").text(200), "two");
}

#[test]
fn anothers_or_the_operators_volume_answers_like_a_missing_one() {
    let rig = ServerRig::new("");
    let server = rig.serve();
    let (ada, bob) = (server.client("ada"), server.client("bob"));
    let answers = || {
        let routes = "GET |DELETE |GET /log|POST /restore?commit=0|POST /verify|POST /repair|POST /gc\
            |GET /files?path=f|PUT /files?path=f|DELETE /files?path=f|GET /files/list?path=/\
            |GET /files/stat?path=f|POST /files/mkdir?path=d|POST /files/move?from=f&to=g";
        let routes = routes.split('|').filter_map(|route| route.split_once(' '));
        let mut replies: Vec<_> = routes.map(|(method, rest)| ask(&bob, method, rest)).collect();
        replies.push(bob.post("/v1/sessions", attached("v", "true")));
        let mut message: Vec<_> =
            replies.iter().map(|reply| reply.error(404, "volume-not-found")).collect();
        message.push(bob.run(attached("v:ro", "true")).error("volume-not-found"));
        (message, bob.get("/v1/volumes").json(200))
    };
    let missing = answers();
    create(&ada);
    rig.volume("create v").ok();
    assert_eq!(answers(), missing);
    assert_ne!(create(&bob)["id"], ada.get(VOLUME).json(200)["id"]);
}

#[test]
fn stores_are_verified_repaired_and_never_named() {
    let rig = rig_with_stores();
    let server = rig.serve();
    let ada = server.client("ada");
    assert_eq!(create(&ada)["parity_shards"], 1);
    put(&ada, "f", "kept").json(200);
    let corrupt = |store| {
        files_below(&rig.path(store)).iter().for_each(|file| fs::write(file, [7; 4096]).unwrap())
    };
    corrupt("hush0");
    assert_ne!(ask(&ada, "POST", "/verify").json(200)["bad_pieces"][0], 0);
    assert_eq!(ask(&ada, "POST", "/repair").json(200)["bad_pieces"], json!([0, 0]));

    rig.unplug(&["hush0"]);
    for reply in [
        put(&ada, "f", "lost"),
        ada.post("/v1/volumes", json!({"name": "w"})),
        ada.post("/v1/sessions", attached("v", "true")),
    ] {
        assert!(!reply.error(503, "store-unavailable").contains("hush"));
    }
    let outcome = ada.post("/v1/jobs?wait=true", attached("v", "true")).text(200);
    assert!(outcome.contains("store-unavailable") && !outcome.contains("hush"), "{outcome}");
    eventually("the operator is told", || rig.holds("server.log", "store 1: "));
    assert_eq!(ask(&ada, "GET", "/files?path=f").text(200), "kept");
    rig.plug_in(&["hush0"]);
    ["hush0", "hush1"].into_iter().for_each(corrupt);
    ask(&ada, "GET", "/files?path=f").error(500, "volume-damaged");

    drop(server);
    rig.write("home/config.toml", "[volumes]\nstores = ['hush', 'hush']");
    let reply = rig.serve().client("ada").post("/v1/volumes", json!({"name": "w"}));
    assert!(!reply.error(503, "store-unavailable").contains("hush"));
}

#[test]
fn volume_tasks_are_limited_and_a_broken_upload_commits_nothing() {
    let rig = ServerRig::new("max_volume_tasks = 1");
    let server = rig.serve();
    let ada = server.client("ada");
    create(&ada);
    let upload = server.connect(
        &(ada.head("PUT", &format!("{VOLUME}/files?path=f"), "Content-Length: 9") + "half"),
    );
    eventually("it starts", || !files_below(&rig.path("home/volumes/ada/v/leases")).is_empty());
    for (method, rest) in [("POST", "/verify"), ("GET", "/files?path=f"), ("PUT", "/files?path=g")]
    {
        assert!(
            ask(&ada, method, rest).error(429, "too-many-requests").contains("max_volume_tasks")
        );
    }
    create(&server.client("bob"));
    drop(upload);
    eventually("its permit is freed", || ask(&ada, "GET", "/log").status == 200);
    assert_eq!(ask(&ada, "GET", "/log").json(200)[0]["number"], 0);
}

#[test]
fn sigterm_waits_for_a_slow_final_sync() {
    let rig = rig_with_stores();
    let server = rig.serve();
    let ada = server.client("ada");
    create(&ada);
    let line = "trap 'echo last >f; exit' TERM; echo ready; sleep 100 & wait";
    let stream = ada.ready(&ada.submit(attached("v", line)));
    rig.unplug(&["hush0"]);
    server.signal(Signal::TERM);
    // Longer than a job without volumes is given.
    thread::sleep(Duration::from_secs(16));
    rig.plug_in(&["hush0"]);
    let outcome = stream.finish().1;
    assert_eq!((outcome.status, &outcome.volumes[0].error), (Status::Cancelled, &None));
    assert_eq!(rig.volume("get v f --agent ada").ok(), "last\n");
}

#[test]
fn an_agents_space_is_bounded_with_its_history_and_the_refusal_names_the_setting() {
    let rig = ServerRig::new("");
    rig.write("home/config.toml", rig.read("home/config.toml") + "[volumes]\nagent_size = '2M'");
    let server = rig.serve();
    let (ada, bob) = (server.client("ada"), server.client("bob"));
    let rewrite = |client, digit: &str| put(client, "f", &digit.repeat(500_000));
    [&ada, &bob].into_iter().for_each(|client| drop(create(client)));
    ["1", "2", "3"].into_iter().for_each(|digit| drop(rewrite(&ada, digit).json(200)));
    assert!(rewrite(&ada, "4").error(409, "disk-full").contains("agent_size"));
    let job = ada.run(attached("v", "head -c 500000 /dev/urandom >g || true"));
    assert!(job.error("disk-full").contains("agent_size"));
    rewrite(&bob, "4").json(200);
    ask(&ada, "POST", "/gc?keep=0").json(200);
    rewrite(&ada, "4").json(200);
}

#[test]
fn what_a_job_had_synced_is_served_after_the_server_is_killed() {
    let rig = ServerRig::new("");
    let server = rig.serve();
    let ada = server.client("ada");
    create(&ada);
    let _stream =
        ada.ready(&ada.submit(attached("v", "echo kept >f; sync f; echo ready; sleep 100")));
    server.signal(Signal::KILL);
    drop(server);
    assert_eq!(ask(&rig.serve().client("ada"), "GET", "/files?path=f").text(200), "kept\n");
}
