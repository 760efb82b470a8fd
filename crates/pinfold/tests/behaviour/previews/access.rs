//! Who may open a preview, and what everyone else is told.

use std::io::Read;

use serde_json::{Value, json};

use super::{Preview, configure, start_application};
use crate::rig::{Ran, Rig, eventually};
use crate::server::client::Reply;
use crate::server::harness::text;

const UNKNOWN_ID: &str = "0123456789abcdef0123456789abcdef";

#[test]
fn a_previews_host_never_reaches_the_dashboard_or_the_api() {
    let rig = configure(Rig::new(), "");
    let server = rig.serve();
    let ada = server.client("ada");
    let ask = |host: &str, path: &str| {
        Reply::of(
            ada.curl("GET", path)
                .args(["-H", &format!("Host: {}", host.replace("ID", UNKNOWN_ID))]),
        )
    };
    for path in ["/", "/dashboard/main.js", "/healthz", "/v1/jobs", "/mcp", "/sandboxes"] {
        ask("8000-ID.localhost", path).error(404, "session-not-found");
        ask("8000-work.LOCALHOST.:7420", path).error(404, "session-not-found");
        ask("8000-ID.other.test", path).error(421, "route-not-found");
        ask("49983-ID.localhost", path).error(422, "unsupported");
    }
    ask("10-0-0-1.other.test", "/v1/jobs").json(200);

    let preview = format!("8000-{UNKNOWN_ID}.localhost");
    for start in [
        format!("GET http://{preview}/healthz HTTP/1.1\r\nHost: test"),
        format!("GET /healthz HTTP/1.1\r\nHost: test\r\nHost: {preview}"),
    ] {
        let stream = server.connect(&format!("{start}\r\nConnection: close\r\n\r\n"));
        Reply::read(stream).error(404, "session-not-found");
    }
    let mut http2 = ada.curl("GET", "/healthz");
    http2.args(["--http2-prior-knowledge", "-H", &format!("Host: {preview}")]);
    assert_eq!(http2.output().unwrap().stdout, b"");
}

#[test]
fn e2bs_daemon_answers_on_its_own_port_of_a_sandbox() {
    let rig = configure(Rig::new(), "");
    let server = rig.serve();
    let ada = server.client("ada");
    let mut create = ada.curl("POST", "/sandboxes");
    create.args(["-H", &format!("X-Api-Key: {}", ada.key), "-d", r#"{"templateID": "host"}"#]);
    let sandbox = Reply::of(&mut create).json(201);
    let (id, token) = (text(&sandbox["sandboxID"]), text(&sandbox["envdAccessToken"]));
    for (token, status) in [(token.as_str(), 204), ("wrong", 401)] {
        let mut health = ada.curl("GET", "/health");
        health.args(["-H", &format!("Host: 49983-{id}.any.test")]);
        health.args(["-H", &format!("E2b-Sandbox-Id: {id}")]);
        Reply::of(health.args(["-H", &format!("X-Access-Token: {token}")])).text(status);
    }
}

#[test]
fn a_token_opens_only_its_own_port_and_is_never_logged() {
    let rig = configure(Rig::new(), "");
    let server = rig.serve_by(&mut rig.pinfold("--verbose serve --listen 127.0.0.1:0"));
    let ada = server.client("ada");
    let session = start_application(&ada);
    let preview = Preview::of(&ada, &session, 8000);
    assert_eq!(preview.get("/").json(200)["port"], 8000);
    assert_eq!(Preview::of(&ada, &session, 8000).link, preview.link);

    preview.get_as_stranger("/").error(401, "unauthorized");
    let others = [Preview::of(&ada, &session, 8001), Preview::of(&ada, &ada.session(), 8000)];
    for token in others.map(|other| other.token).into_iter().chain([ada.key.clone()]) {
        Preview { token, ..preview.clone() }.get("/").error(403, "auth-failed");
    }
    server.client_with(&preview.token).get("/v1/sessions").error(401, "unauthorized");

    preview.get_as_stranger(&format!("/?pinfold_token={}", preview.token)).text(303);
    server.stop();
    assert!(!rig.holds("server.log", &preview.token));
    let is_logged = |line: &Value| line["route"] == "preview" && line["agent"] == "ada";
    assert!(rig.logged("request").iter().any(is_logged));
}

#[test]
fn a_link_becomes_a_cookie_and_leads_nowhere_else() {
    let rig = configure(Rig::new(), "");
    let server = rig.serve();
    let ada = server.client("ada");
    let preview = Preview::of(&ada, &start_application(&ada), 8000);
    let token = &preview.token;

    let redirect =
        preview.get_as_stranger(&format!("//other.test/a?b=%20&pinfold_token={token}&c"));
    assert_eq!(redirect.text(303), "");
    let clean_url = format!("{}//other.test/a?b=%20&c", preview.origin);
    assert_eq!(redirect.header("location"), Some(&*clean_url));
    let cookie = format!("pinfold-preview={token}; Path=/; HttpOnly; SameSite=Lax");
    assert_eq!(redirect.header("set-cookie"), Some(&*cookie));

    let mut follow = preview.stranger(&format!("/?pinfold_token={token}"));
    let seen = follow.args(["--location", "--cookie", ""]).ok();
    assert!(seen.contains("GET / HTTP/1.1") && !seen.contains(token), "{seen}");
    let mut post = preview.stranger(&format!("/?a&pinfold_token={token}"));
    assert_eq!(Reply::of(post.args(["-d", "body"])).json(200)["line"], "POST /?a HTTP/1.1");

    let wrong = preview.get_as_stranger("/?pinfold_token=wrong");
    wrong.error(403, "auth-failed");
    assert_eq!(wrong.header("set-cookie"), None);
}

#[test]
fn each_failure_has_its_own_error_and_a_stranger_learns_none_of_them() {
    let rig = configure(Rig::new(), "");
    let server = rig.serve();
    let ada = server.client("ada");
    let session = start_application(&ada);
    let (open, closed) = (Preview::of(&ada, &session, 8000), Preview::of(&ada, &session, 9000));
    let check = |preview: &Preview, status, code| {
        preview.get("/").error(status, code);
        let page = Reply::of(preview.curl("/").args(["-H", "Accept: text/html,*/*"])).text(status);
        assert!(page.contains("<h1>") && page.contains(code), "{page}");
        preview.get_as_stranger("/").error(401, "unauthorized");
    };
    check(&closed, 502, "port-closed");
    open.get("/garbage").error(502, "io");
    ada.post(&format!("{session}/pause"), json!({})).json(200);
    check(&open, 409, "session-paused");
    ada.post(&format!("{session}/resume"), json!({})).json(200);
    open.get("/").json(200);
    ada.post(&format!("{session}/stop?now=true"), json!({})).json(200);
    check(&open, 410, "session-ended");
    ada.post(&format!("{session}/previews/8000"), json!({})).error(409, "session-ended");

    ada.send("DELETE", &session, "").text(204);
    open.get("/").error(404, "session-not-found");
    server.stop();
    let _server = rig.serve();
    eventually("the tokens are deleted", || {
        rig.path("home/server/previews").read_dir().unwrap().next().is_none()
    });
}

#[test]
fn a_public_port_needs_the_power_and_can_be_made_private_again() {
    let rig = configure(Rig::new(), "");
    let server = rig.serve();
    let (ada, bob) = (server.client("ada"), server.client("bob"));
    let refused = bob.post(&format!("{}/previews/8000", bob.session()), json!({"public": true}));
    assert!(refused.error(403, "policy-denied").contains("publish"));

    let session = start_application(&ada);
    let set_public = |public: bool| {
        let shared = ada.post(&format!("{session}/previews/8000"), json!({"public": public}));
        assert_eq!(shared.json(200)["public"], public);
    };
    let (preview, other) = (Preview::of(&ada, &session, 8000), Preview::of(&ada, &session, 8001));
    set_public(true);
    preview.get_as_stranger("/").json(200);
    other.get_as_stranger("/").error(401, "unauthorized");
    let listed = |preview: &Preview, port, public| json!({"port": port, "url": format!("{}/", preview.origin), "public": public});
    assert_eq!(
        ada.get(&format!("{session}/previews")).json(200),
        json!([listed(&preview, 8000, true), listed(&other, 8001, false)])
    );

    let mut strangers_socket = preview.without_token().socket(&server);
    set_public(false);
    preview.get_as_stranger("/").error(401, "unauthorized");
    assert_eq!(strangers_socket.read(&mut [0]).unwrap(), 0);

    // The token outlasts a restart, and being public does not outlast the power.
    set_public(true);
    server.stop();
    rig.write("home/config.toml", "agents.ada.powers = ['host_image']");
    let server = rig.serve();
    let (name, _) = preview.origin.rsplit_once(':').unwrap();
    let (_, port) = server.address.rsplit_once(':').unwrap();
    let preview = Preview { origin: format!("{name}:{port}"), ..preview };
    preview.get("/").json(200);
    preview.get_as_stranger("/").error(401, "unauthorized");
}

#[test]
fn revoking_a_token_or_its_key_closes_what_it_opened() {
    let rig = configure(Rig::new(), "");
    let server = rig.serve();
    let ada = server.client("ada");
    let session = start_application(&ada);
    let first = Preview::of(&ada, &session, 8000);
    let mut socket = first.socket(&server);
    ada.send("DELETE", &format!("{session}/previews/8000"), "").text(204);
    first.get("/").error(403, "auth-failed");
    assert_eq!(socket.read(&mut [0]).unwrap(), 0);

    let second = Preview::of(&ada, &session, 8000);
    let mut socket = second.socket(&server);
    first.get("/").error(403, "auth-failed");
    ada.post(&format!("{session}/previews/8000"), json!({"public": true})).json(200);
    rig.pinfold("key revoke ada").ok();
    second.get("/").error(403, "auth-failed");
    assert_eq!(socket.read(&mut [0]).unwrap(), 0);
}

#[test]
fn only_a_sessions_owner_gets_its_links() {
    let rig = configure(Rig::new(), "");
    let server = rig.serve();
    let session = server.client("ada").session();
    let operator_key = rig.pinfold("key create boss --operator").ok();
    for other in [server.client("bob"), server.client_with(operator_key.trim_end())] {
        for (method, path) in [("POST", "/8000"), ("DELETE", "/8000"), ("GET", "")] {
            let reply = other.send(method, &format!("{session}/previews{path}"), "");
            reply.error(404, "session-not-found");
        }
    }
}

#[test]
fn bad_requests_and_settings_are_refused() {
    let rig = configure(Rig::new(), "");
    let server = rig.serve();
    let ada = server.client("ada");
    let session = ada.session();
    let share = |port: &str| ada.post(&format!("{session}/previews/{port}"), json!({}));
    for port in ["0", "65536", "http", "49983"] {
        share(port).error(400, "invalid-request");
    }
    for port in 1..=64 {
        share(&port.to_string()).json(200);
    }
    share("65").error(400, "invalid-request");
    share("64").json(200);
    server.stop();

    for domain in ["https://p.test", "*.p.test", "10.0.0.1", "p.test:0"] {
        let rig = configure(Rig::new(), &format!("preview_domain = '{domain}'"));
        assert!(rig.pinfold("session new").error("invalid-config").contains("preview_domain"));
    }
}

#[test]
fn the_operator_shares_and_revokes_from_the_command_line() {
    let rig = configure(Rig::new(), "");
    let server = rig.serve();
    let session = start_application(&server.client("bob"));
    let id = session.rsplit('/').next().unwrap();
    let command = |words: &str| rig.pinfold(&format!("session preview {id} {words}"));
    let preview =
        Preview::from_json(&rig, &serde_json::from_str(&command("8000 --json").ok()).unwrap());
    assert_eq!(command("8000").ok().trim_end(), preview.link);
    preview.get("/").json(200);

    assert_eq!(command("8000 --public").ok(), format!("{}/\n", preview.origin));
    preview.get_as_stranger("/").json(200);
    assert!(command("").ok().contains("public"));
    command("8000 --private").ok();
    preview.get_as_stranger("/").error(401, "unauthorized");
    command("8000 --revoke").ok();
    preview.get("/").error(403, "auth-failed");

    drop(server);
    assert!(command("8000").error("unsupported").contains("pinfold serve"));
}
