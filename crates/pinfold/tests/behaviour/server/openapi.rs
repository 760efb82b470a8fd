//! The OpenAPI document is current, and true.

use std::collections::BTreeSet;
use std::{env, fs};

use serde_json::Value;

use super::harness::{HERE, REPOSITORY, ServerRig, text};
use super::images::archive;
use crate::rig::{Ran, binary};

#[test]
fn the_published_document_is_the_served_one() {
    let (rig, path) = (ServerRig::new(""), format!("{REPOSITORY}/docs/openapi.json"));
    let served = rig.serve().client_with("").get("/v1/openapi.json").text(200);
    if env::var_os("PINFOLD_UPDATE_DOCS").is_some() {
        fs::write(&path, &served).unwrap();
    }
    assert!(
        fs::read_to_string(path).unwrap() == served,
        "run this test with PINFOLD_UPDATE_DOCS=1"
    );
}

#[test]
fn schemathesis_finds_no_5xx_and_no_answer_outside_the_schema() {
    let rig = ServerRig::new("[images]\npull_timeout = '100ms'");
    archive(&rig);
    // Only the fuzzer's own requests, made with the first key, count below.
    let key = rig.key("fuzzer");
    let listed: Value = serde_json::from_str(&rig.pinfold("key ls --json").ok()).unwrap();
    let mut fuzz = rig.host("unshare");
    fuzz.args(["--net", &format!("{HERE}/fuzz/run"), &ServerRig::python_with_clients()])
        .arg(binary());
    let output = fuzz.env("KEY", key).env("HOOK_KEY", rig.key("fuzzer")).output().unwrap();
    let report = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert!(output.status.success(), "{report}");
    println!("{report}");

    let mut reached = BTreeSet::new();
    for request in rig.logged("request") {
        let status = request["status"].as_u64().unwrap();
        assert!(status < 500, "{request}");
        if status < 300 && request["key_id"] == listed[0]["id"] {
            reached.insert((text(&request["route"]), text(&request["method"]).to_lowercase()));
        }
    }
    let document = fs::read(format!("{REPOSITORY}/docs/openapi.json")).unwrap();
    let document: Value = serde_json::from_slice(&document).unwrap();
    let mut missed = Vec::new();
    for (route, item) in document["paths"].as_object().unwrap() {
        let methods = item.as_object().unwrap().keys();
        missed.extend(
            methods
                .filter(|method| !reached.contains(&(route.clone(), method.to_string())))
                .map(|_| route),
        );
    }
    // These need no key, or what a fuzzer cannot make up: an operator's key, a login, an artifact,
    // a repository, an upgraded connection.
    assert_eq!(
        missed,
        [
            "/containers/auth/nostr",
            "/containers/auth/token",
            "/healthz",
            "/v1/approvals/{id}/approve",
            "/v1/approvals/{id}/deny",
            "/v1/auth/challenge",
            "/v1/auth/token",
            "/v1/jobs/{id}/artifacts",
            "/v1/openapi.json",
            "/v1/sessions/{id}/commands/{command}/terminal",
            "/v1/sessions/{id}/patch",
            "/v1/sessions/{id}/protocol"
        ]
    );
}
