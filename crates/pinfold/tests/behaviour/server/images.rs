//! Pulling, uploading, downloading and removing images over HTTP.

use std::fs;

use serde_json::json;

use super::client::{sh, with};
use super::harness::{ServerRig, text};
use crate::registry::{LOGIN, Registry};
use crate::rig::{Ran, Rig};

/// The busybox image as an OCI archive, which is also `busybox.tar` in the rig.
pub(super) fn archive(rig: &Rig) -> Vec<u8> {
    rig.busybox();
    rig.host("tar").args(["-C", "busybox", "-cf", "busybox.tar", "."]).ok();
    fs::read(rig.path("busybox.tar")).unwrap()
}

#[test]
fn an_image_is_uploaded_run_downloaded_and_removed_with_no_powers() {
    let rig = ServerRig::new("");
    let server = rig.serve();
    let eve = server.client("eve");
    let digest = text(&eve.send("POST", "/v1/images/archive", archive(&rig)).json(201)["digest"]);
    assert_eq!(eve.get("/v1/images").json(200)[0]["digest"], digest);
    assert_eq!(eve.run(with(sh("echo in"), json!({"image": digest}))).ok(), "in\n");
    eve.curl("GET", &format!("/v1/images/archive?name={digest}")).args(["-fo", "saved.tar"]).ok();
    rig.host("skopeo").args(["copy", "oci-archive:saved.tar", "dir:copied"]).ok();

    eve.send("DELETE", &format!("/v1/images?name={digest}"), "").json(200);
    eve.get(&format!("/v1/images/archive?name={digest}")).error(404, "image-not-found");
    let message = eve.send("POST", "/v1/images/archive", "not a tar").error(422, "image-invalid");
    assert!(!message.contains("uploads"), "{message}");
    assert_eq!(rig.path("home/server/uploads").read_dir().unwrap().count(), 0);
}

#[test]
fn a_requests_login_is_used_and_never_stored_or_logged() {
    let rig = ServerRig::new("[images]\nprivate_registries = ['127.0.0.1:*']");
    let registry = Registry::start(&rig, true);
    let image = registry.push(&rig, rig.busybox(), "private");
    let server = rig.serve();
    let (username, password) = LOGIN.split_once(':').unwrap();
    let request =
        json!({"image": image, "registry_login": {"username": username, "password": password}});
    let (ada, bob, eve) = (server.client("ada"), server.client("bob"), server.client("eve"));
    ada.post("/v1/images", json!({"image": image})).error(424, "registry-auth");
    ada.post("/v1/images", request.clone()).json(200);
    bob.run(with(sh("true"), json!({"image": image}))).error("registry-auth");
    bob.run(with(sh("true"), request.clone())).ok();
    eve.post("/v1/sessions", request).json(201);
    assert!(!rig.holds("home", password) && !rig.holds("server.log", password));
}

#[test]
fn uploads_and_snapshots_are_refused_past_an_agents_share() {
    let rig = ServerRig::new("[images]\nagent_size = '100K'");
    let server = rig.serve();
    let ada = server.client("ada");
    let message =
        ada.send("POST", "/v1/images/archive", archive(&rig)).error(422, "image-too-large");
    assert!(message.contains("agent_size"), "{message}");
    let session = ada.session();
    ada.exec(&session, "seq 100000 >f").ok();
    ada.send("POST", &format!("{session}/snapshot"), "").error(422, "image-too-large");
    ada.send("POST", &format!("{session}/fork"), "").json(201);
}
