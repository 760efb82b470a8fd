//! API keys: making, listing and revoking them, and the routes that need one.

use std::fs;

use serde_json::Value;

use super::client::{Reply, sh};
use super::harness::{ServerRig, text};
use crate::rig::Ran;

fn listed(rig: &ServerRig) -> Vec<Value> {
    serde_json::from_str(&rig.pinfold("key ls --json").ok()).unwrap()
}

#[test]
fn a_key_is_printed_once_and_stored_only_as_a_hash() {
    let rig = ServerRig::new("");
    let printed = rig.pinfold("key create ada").ok();
    assert_eq!((printed.lines().count(), printed.len()), (1, "pinfold_\n".len() + 64));
    assert!(!rig.holds("home", &printed[20..50]));
    assert!(rig.pinfold("key ls").ok().contains(&text(&listed(&rig)[0]["id"])));
    rig.pinfold("key create ../ada").error("invalid-agent");
    assert!(
        !rig.pinfold(&format!("key revoke {printed}"))
            .error("key-not-found")
            .contains(&printed[20..50])
    );

    rig.write("home/keys/0123456789abcdef.json", r#"{"version": 2}"#);
    assert!(rig.pinfold("key ls").error("state-unreadable").contains("upgrade"));
    rig.pinfold("key revoke ada").ok();
}

#[test]
fn an_e2b_key_comes_as_lines_that_are_safe_for_eval() {
    let rig = ServerRig::new("");
    let create = |url: &str| {
        let mut command = rig.pinfold("key create ada --e2b --url");
        command.arg(url);
        command
    };
    for bad in ["http://a/v1", "ftp://a", "a:1", "http://a?b", "http://u:p@a", "http://a$(b);c"] {
        create(bad).error("invalid-request");
    }
    assert!(listed(&rig).is_empty());

    let show = r#"eval "$1"; echo "$E2B_API_KEY $E2B_API_URL $E2B_SANDBOX_URL $E2B_DOMAIN""#;
    let server = rig.serve();
    for (mut command, url) in [
        (rig.pinfold("key create ada --e2b"), "http://127.0.0.1:7420"),
        (create("https://[::1]:8443/"), "https://[::1]:8443"),
    ] {
        let lines = command.ok();
        let shown = rig.host("sh").args(["-c", show, "-", &lines]).ok();
        let (key, rest) = shown.split_once(' ').unwrap();
        assert_eq!((lines.lines().count(), rest), (4, &*format!("{url} {url} localhost\n")));
        let digits = key.strip_prefix("e2b_").unwrap();
        assert!(
            digits.len() == 64 && digits.chars().all(|digit| "0123456789abcdef".contains(digit))
        );
        server.client_with(key).get("/v1/jobs").json(200);
    }
}

#[test]
fn only_health_and_the_document_are_open() {
    let rig = ServerRig::new("");
    let server = rig.serve();
    let (real, stranger) = (rig.key("ada"), server.client_with(""));
    stranger.get("/healthz").json(200);
    let document = stranger.get("/v1/openapi.json").json(200);
    let mut open = Vec::new();
    for (path, item) in document["paths"].as_object().unwrap() {
        for method in item.as_object().unwrap().keys() {
            let reply = stranger.send(&method.to_uppercase(), &path.replace(['{', '}'], ""), "{}");
            open.extend((reply.status != 401).then_some(path));
        }
    }
    assert_eq!(
        open,
        ["/containers/auth/nostr", "/containers/auth/token", "/healthz", "/v1/openapi.json"]
    );

    let id = text(&listed(&rig)[0]["id"]);
    for wrong in [&real[..real.len() - 1], &format!("{real}0"), &id, "../machine-key"] {
        let reply = server.client_with(wrong).get("/v1/jobs");
        reply.error(401, "unauthorized");
        assert_eq!(reply.header("www-authenticate"), Some("Bearer"));
    }
    let bare = "GET /metrics HTTP/1.1\r\nConnection: close\r\n\r\n";
    Reply::read(server.connect(bare)).error(401, "unauthorized");
    server.client_with(&real).get("/v1/jobs").json(200);

    // The id is only the start of the hash, and all of it must match.
    let file = rig.path(&format!("home/keys/{id}.json"));
    let mut stored: Value = serde_json::from_slice(&fs::read(&file).unwrap()).unwrap();
    stored["hash"] = format!("sha256:{id:0<64}").into();
    fs::write(file, stored.to_string()).unwrap();
    server.client_with(&real).get("/v1/jobs").error(401, "unauthorized");
}

#[test]
fn revoking_stops_a_key_at_once_and_cuts_its_streams() {
    let rig = ServerRig::new("");
    let server = rig.serve();
    let first = server.client("ada");
    let id = text(&listed(&rig)[0]["id"]);
    let (second, third, bob) = (server.client("ada"), server.client("ada"), server.client("bob"));
    let job = first.submit(sh("echo ready; sleep 100"));
    let (doomed, spared) = (first.ready(&job), second.ready(&job));

    assert_eq!(rig.pinfold(&format!("key revoke {id}")).ok().trim_end(), id);
    first.get(&job).error(401, "unauthorized");
    doomed.cut();
    assert_eq!(second.get(&job).json(200)["status"], "running");
    second.send("POST", &format!("{job}/cancel"), "").text(204);
    spared.finish();

    assert_eq!(rig.pinfold("key revoke ada").ok().lines().count(), 2);
    third.get(&job).error(401, "unauthorized");
    bob.get("/v1/jobs").json(200);
}
