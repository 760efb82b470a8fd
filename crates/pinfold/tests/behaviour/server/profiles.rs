//! The dev profile and its users, over HTTP.

use pinfold::Profile;
use serde_json::json;

use super::client::{sh, with};
use super::harness::{ServerRig, text};
use crate::rig::Ran;

#[test]
fn every_file_route_and_a_command_act_as_the_chosen_user() {
    let rig = ServerRig::new("");
    let server = rig.serve();
    let ada = server.client("ada");
    let created = ada.post("/v1/sessions", json!({"profile": "dev"})).json(201);
    assert_eq!(created["profile"], "dev");
    assert_eq!(ada.get("/v1/sessions").json(200)[0]["profile"], "dev");
    let session = format!("/v1/sessions/{}", text(&created["id"]));
    ada.exec(&session, "mkdir -m 700 /private && touch /private/a").ok();

    for (method, route) in [
        ("GET", "?path=/private/a"),
        ("PUT", "?path=/private/b"),
        ("GET", "/list?path=/private"),
        ("GET", "/stat?path=/private/a"),
        ("POST", "/mkdir?path=/private/c"),
        ("POST", "/move?from=/private/a&to=/private/d"),
        ("DELETE", "?path=/private/d"),
    ] {
        let send = |user| ada.send(method, &format!("{session}/files{route}&user={user}"), "");
        assert_eq!(
            serde_json::from_slice::<serde_json::Value>(&send("500").body).unwrap()["code"],
            "file-denied"
        );
        assert!(send("root").status < 300, "{method} {route}");
    }
    let written =
        ada.send("PUT", &format!("{session}/files?path=/tmp/f&user=500:7"), "a").json(200);
    assert_eq!([&written["uid"], &written["gid"]], [500, 7]);
    let exec = with(sh("id -u"), json!({"user": "500"}));
    assert_eq!(ada.post(&format!("{session}/commands?wait=true"), exec).outcome().ok(), "500\n");
}

#[test]
fn a_volumes_files_take_no_user() {
    let rig = ServerRig::new("");
    rig.pinfold("volume create notes --agent ada").ok();
    let server = rig.serve();
    let reply = server.client("ada").send("PUT", "/v1/volumes/notes/files?path=f&user=root", "a");
    reply.error(400, "invalid-request");
}

#[test]
fn a_job_that_is_lost_with_its_server_keeps_its_profile() {
    let rig = ServerRig::new("");
    let server = rig.serve();
    let ada = server.client("ada");
    let job = ada.submit(with(sh("sleep 100"), json!({"profile": "dev"})));
    drop(server);
    let server = rig.serve();
    let lost = server.client_with(&ada.key).get(&job).outcome();
    assert_eq!(lost.profile, Some(Profile::Dev));
    lost.error("job-lost");
}
