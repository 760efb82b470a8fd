//! Agents are isolated from each other: another agent's job, session or image looks like one that does not exist.

use serde_json::{Value, json};

use super::client::{Client, sh, with};
use super::harness::{ServerRig, text};
use super::images::archive;
use crate::rig::Ran;

/// Asks about a real thing and a missing one, and gets the same 404 for both.
#[track_caller]
fn assert_hidden(client: &Client, method: &str, path: &str, id: &str, body: &Value) {
    let missing = "0".repeat(id.len());
    let ask = |path: &str| client.send(method, path, body.to_string()).text(404);
    assert_eq!(
        ask(path).replace(id, &missing),
        ask(&path.replace(id, &missing)),
        "{method} {path}"
    );
}

#[test]
fn jobs_and_outcomes() {
    let rig = ServerRig::new("");
    let server = rig.serve();
    let (ada, bob) = (server.client("ada"), server.client("bob"));
    let (ended, running) = (ada.run(sh("echo a")).id, ada.submit(sh("sleep 100")));
    for id in [&*ended, running.trim_start_matches("/v1/jobs/")] {
        for (method, path) in [
            ("GET", "jobs/ID"),
            ("GET", "jobs/ID/output"),
            ("POST", "jobs/ID/cancel"),
            ("GET", "outcomes/ID"),
        ] {
            assert_hidden(&bob, method, &format!("/v1/{}", path.replace("ID", id)), id, &json!({}));
        }
    }
    for path in ["/v1/jobs", "/v1/outcomes"] {
        assert_eq!(bob.get(path).json(200), json!([]));
    }
    assert_eq!(server.client("ada").get(&running).json(200)["status"], "running");
    server.stop();
}

#[test]
fn sessions_with_their_commands_and_files_on_every_route() {
    let rig = ServerRig::new("");
    let server = rig.serve();
    let (ada, bob) = (server.client("ada"), server.client("bob"));
    let session = ada.session();
    let command =
        ada.start(&session, with(sh("sleep 100"), json!({"terminal": {"rows": 9, "columns": 9}})));
    ada.send("PUT", &format!("{session}/files?path=f"), "hers").json(200);
    let last = |path: &str| path.rsplit('/').next().unwrap().to_owned();
    let operators = rig.pinfold("session new").ok().trim_end().to_owned();

    let document = bob.get("/v1/openapi.json").json(200);
    let routes = document["paths"].as_object().unwrap().iter();
    for (route, item) in routes.filter(|(route, _)| route.starts_with("/v1/sessions/")) {
        let route = &route.replace("{port}", "8000");
        let (query, body) = match &*last(route) {
            "move" => ("?from=f&to=g", json!({})),
            _ if route.contains("/files") => ("?path=f", json!({})),
            "commands" => ("", sh("true")),
            "signal" => ("", json!({"signal": 9})),
            "resize" => ("", json!({"rows": 1, "columns": 1})),
            _ => ("", json!({})),
        };
        for method in item.as_object().unwrap().keys() {
            for id in [&last(&session), &operators] {
                let path = route.replace("{id}", id).replace("{command}", &last(&command)) + query;
                assert_hidden(&bob, &method.to_uppercase(), &path, id, &body);
            }
        }
    }
    assert_eq!(bob.get("/v1/sessions").json(200), json!([]));
    assert_eq!(ada.get("/v1/sessions").json(200).as_array().unwrap().len(), 1);
    assert_eq!(ada.get(&command).json(200)["status"], json!(null));
    assert_eq!(ada.exec(&session, "cat f").ok(), "hers");

    rig.pinfold(&format!("session stop {}", last(&session))).ok();
    assert_hidden(
        &bob,
        "GET",
        &session.replace("sessions", "outcomes"),
        &last(&session),
        &json!({}),
    );
}

#[test]
fn images() {
    let rig = ServerRig::new("");
    let server = rig.serve();
    let (ada, bob) = (server.client("ada"), server.client("bob"));
    let digest = text(&ada.send("POST", "/v1/images/archive", archive(&rig)).json(201)["digest"]);
    for (method, path) in [("GET", "/v1/images/archive"), ("DELETE", "/v1/images")] {
        assert_hidden(&bob, method, &format!("{path}?name={digest}"), &digest[7..], &json!({}));
    }
    assert_eq!(bob.get("/v1/images").json(200), json!([]));
    let job = with(sh("true"), json!({"image": digest}));
    bob.run(job.clone()).error("image-not-found");
    ada.run(job).ok();
}
