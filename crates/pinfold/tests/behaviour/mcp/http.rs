//! `/mcp`, through curl: who may use it, whose sandbox they get, and under which limits.

use std::fs;
use std::net::TcpStream;

use serde_json::{Value, json};

use super::{call, reply_text, request, run, stateless};
use crate::rig::{Ran, eventually};
use crate::server::client::{Client, Reply};
use crate::server::harness::{Server, ServerRig};

pub(super) const DONE: &str = "[exit code 0]\n";

pub(super) fn post(client: &Client, path: &str, headers: &[&str], message: Value) -> Reply {
    let mut curl = client.curl("POST", path);
    curl.args(headers.iter().flat_map(|header| ["-H", header]));
    Reply::of(curl.args(["-d", &message.to_string()]))
}

fn sh(client: &Client, path: &str, headers: &[&str], command: &str) -> String {
    reply_text(&post(client, path, headers, run(1, command)).json(200))
}

/// Opens an MCP session, and gives the header that names it.
fn initialize(client: &Client) -> String {
    let hello = request(0, "initialize", json!({"protocolVersion": "2025-06-18"}));
    format!("Mcp-Session-Id: {}", client.post("/mcp", hello).header("mcp-session-id").unwrap())
}

pub(super) fn sessions(client: &Client) -> usize {
    client.get("/v1/sessions").json(200).as_array().unwrap().len()
}

#[test]
fn only_a_key_from_an_allowed_origin_gets_in() {
    let rig = ServerRig::new("[mcp]\norigins = ['HTTPS://App.test:443/']");
    let server = rig.serve();
    let (ada, nobody) = (server.client("ada"), server.client_with("wrong"));
    for path in ["/mcp", "/mcp/named"] {
        nobody.post(path, run(1, "true")).error(401, "unauthorized");
        for origin in
            ["null", "http://app.test", "https://app.test.other.test", "http://localhost.test"]
        {
            let origin = format!("Origin: {origin}");
            post(&ada, path, &[&origin], run(1, "true")).error(403, "policy-denied");
        }
    }
    let rebound = ["Origin: http://other.test:7420", "Host: other.test:7420"];
    post(&ada, "/mcp", &rebound, run(1, "true")).error(403, "policy-denied");
    assert_eq!(sessions(&ada), 0);
    for origin in ["https://app.test", "http://localhost:6274", "http://[::1]", &server.url] {
        let header = format!("Origin: {origin}");
        let reply = post(&ada, "/mcp", &[&header], request(1, "ping", json!({})));
        assert_eq!(reply.json(200)["result"], json!({}));
        assert_eq!(reply.header("access-control-allow-origin"), Some(origin));
        assert_eq!(Reply::of(nobody.curl("OPTIONS", "/mcp").args(["-H", &header])).status, 204);
    }
    ada.get("/mcp").error(405, "method-not-allowed");
}

#[test]
fn one_agent_never_reaches_anothers_sandbox() {
    let rig = ServerRig::new("");
    let server = rig.serve();
    let (ada, bob) = (server.client("ada"), server.client("bob"));
    let hers = initialize(&ada);
    let sandboxes = [("/mcp", &[&*hers][..]), ("/mcp/default", &[]), ("/mcp/work", &[])];
    for (path, headers) in sandboxes {
        assert_eq!(sh(&ada, path, headers, "ls; echo private > mine"), DONE);
    }
    post(&bob, "/mcp", &[&hers], run(1, "cat mine")).error(404, "session-not-found");
    Reply::of(bob.curl("DELETE", "/mcp").args(["-H", &hers])).error(404, "session-not-found");
    for path in ["/mcp/default", "/mcp/work"] {
        assert_eq!(sh(&bob, path, &[], "ls"), DONE);
        bob.send("DELETE", path, "").text(204);
    }
    for (path, headers) in sandboxes {
        assert_eq!(sh(&ada, path, headers, "cat mine"), format!("private\n{DONE}"));
    }
    assert_eq!((sessions(&ada), sessions(&bob)), (3, 0));
}

#[test]
fn a_sandbox_outlasts_the_server_and_ends_with_its_mcp_session() {
    let rig = ServerRig::new("");
    let (key, first) = (rig.key("ada"), rig.serve());
    let session = initialize(&first.client_with(&key));
    sh(&first.client_with(&key), "/mcp", &[&session], "echo kept > file");
    drop(first);
    let second = rig.serve();
    let ada = second.client_with(&key);
    assert_eq!(sh(&ada, "/mcp", &[&session], "cat file"), format!("kept\n{DONE}"));

    let listed = ada.get("/v1/sessions").json(200);
    assert_eq!(listed[0]["idle_timeout_ms"], 900_000);
    ada.send("DELETE", &format!("/v1/sessions/{}", listed[0]["id"].as_str().unwrap()), "");
    let read = call(1, "read", json!({"path": "file"}));
    let text = reply_text(&post(&ada, "/mcp", &[&session], read).json(200));
    assert!(text.contains("are gone") && text.contains("file-not-found"), "{text}");

    Reply::of(ada.curl("DELETE", "/mcp").args(["-H", &session])).text(204);
    assert_eq!(sessions(&ada), 0);
    post(&ada, "/mcp", &[&session], run(1, "true")).error(404, "session-not-found");
}

#[test]
fn endless_handshakes_push_out_only_those_with_no_sandbox() {
    let rig = ServerRig::new("max_sessions = 1\nrequests_per_sec = 100000");
    let server = rig.serve();
    let ada = server.client("ada");
    let (used, unused) = (initialize(&ada), initialize(&ada));
    sh(&ada, "/mcp", &[&used], "touch file");
    let hello = request(0, "initialize", json!({})).to_string();
    ada.curl("POST", "/mcp").args(["-d", &hello]).args(vec![format!("{}/mcp", ada.url); 1000]).ok();
    post(&ada, "/mcp", &[&unused], run(1, "true")).error(404, "session-not-found");
    assert_eq!(sh(&ada, "/mcp", &[&used], "ls"), format!("file\n{DONE}"));
}

#[test]
fn policy_budget_and_quotas_hold() {
    let rig = ServerRig::new(
        "max_sessions = 1\nmax_body = '1K'
        [prices]\nper_start = 10
        [agents.ada.policy]\nmax_file_size_bytes = 4
        [agents.bob.budget]\nper_day_usd = 5",
    );
    let server = rig.serve();
    let [ada, bob, eve] = ["ada", "bob", "eve"].map(|agent| server.client(agent));
    assert!(sh(&eve, "/mcp/first", &[], "true").starts_with("error[policy-denied]"));
    assert!(sh(&bob, "/mcp/first", &[], "true").starts_with("error[budget-exceeded]"));
    assert_eq!(sh(&ada, "/mcp/first", &[], "echo 12345 > file"), DONE);
    assert!(sh(&ada, "/mcp/second", &[], "true").contains("max_sessions"));
    for message in [
        call(1, "read", json!({"path": "file"})),
        call(1, "write", json!({"path": "file", "content": "12345"})),
    ] {
        assert!(
            reply_text(&ada.post("/mcp/first", message).json(200)).contains("max_file_size_bytes")
        );
    }
    ada.post("/mcp", run(1, &"x".repeat(2000))).error(413, "body-too-large");
}

#[test]
fn a_stateless_requests_headers_must_agree_with_its_body() {
    let rig = ServerRig::new("");
    let server = rig.serve();
    let (ada, message) = (server.client("ada"), stateless(run(1, "sleep 2.2; echo slow")));
    let (revision, method) = ("MCP-Protocol-Version: 2026-07-28", "Mcp-Method: tools/call");
    for headers in [&[][..], &[revision, method, "Mcp-Name: read"]] {
        assert_eq!(
            post(&ada, "/mcp/named", headers, message.clone()).json(400)["error"]["code"],
            -32020
        );
    }
    let headers = [revision, method, "Mcp-Name: run", "Accept: text/event-stream"];
    let events = post(&ada, "/mcp/named", &headers, message).text(200);
    let answer = events.split_once("event: message\ndata: ").unwrap().1;
    assert_eq!(reply_text(&answer.parse().unwrap()), format!("slow\n{DONE}"));
}

#[test]
fn a_mistake_in_the_settings_is_named() {
    for (settings, expected) in [
        ("origins = ['app.test']", "is not an origin"),
        ("origins = ['https://*.test']", "is not an origin"),
        ("idle_timeout = '2h'\n[sessions]\nidle_timeout = '1h'", "out of range"),
        ("sandbox.command = ['sleep', '9']", "go in `commands`"),
        ("sandbox.name = 'only'", "use `labels` instead"),
        ("sandbox.imag = 'host'", "did you mean `image`"),
    ] {
        let rig = ServerRig::new(&format!("[mcp]\n{settings}"));
        let error = rig.pinfold("serve --listen 127.0.0.1:0").error("invalid-config");
        assert!(error.contains(expected), "{error}");
    }
}

/// Sends a request on a connection of its own, and does not wait for the answer.
fn send_raw(server: &Server, client: &Client, headers: &[&str], message: Value) -> TcpStream {
    let body = message.to_string();
    let length = format!("Content-Length: {}", body.len());
    let headers = [headers, &["Connection: close", &length]].concat().join("\r\n");
    server.connect(&(client.head("POST", "/mcp/named", &headers) + &body))
}

#[test]
fn disconnecting_cancels_a_call_only_in_the_stateless_revision() {
    let rig = ServerRig::new("");
    let server = rig.serve();
    let ada = server.client("ada");
    let sleepers = || sh(&ada, "/mcp/named", &[], "pgrep -ax sleep | cut -d' ' -f3 | sort | xargs");
    let stateless_headers =
        ["MCP-Protocol-Version: 2026-07-28", "Mcp-Method: tools/call", "Mcp-Name: run"];
    let connections = [
        send_raw(&server, &ada, &[], run(7, "sleep 601")),
        send_raw(&server, &ada, &stateless_headers, stateless(run(8, "sleep 602"))),
    ];
    eventually("both run", || sleepers() == format!("601 602\n{DONE}"));
    drop(connections);
    eventually("the stateless call ends", || sleepers() == format!("601\n{DONE}"));

    let cancel =
        json!({"jsonrpc": "2.0", "method": "notifications/cancelled", "params": {"requestId": 7}});
    ada.post("/mcp/named", cancel).text(202);
    eventually("the other ends too", || sleepers() == format!("\n{DONE}"));
}

#[test]
fn a_link_to_a_session_in_the_first_format_still_finds_it() {
    let rig = ServerRig::new("");
    let key = rig.key("ada");
    let first = rig.serve();
    sh(&first.client_with(&key), "/mcp/named", &[], "echo kept >file");
    let session = first.client_with(&key).get("/v1/sessions").json(200)[0]["id"].clone();
    drop(first);
    let link = fs::read_dir(rig.path("home/server/mcp")).unwrap().next().unwrap().unwrap().path();
    let old =
        json!({"version": 1, "agent": "ada", "place": {"named": "named"}, "session": session});
    fs::write(link, old.to_string()).unwrap();

    let second = rig.serve();
    assert_eq!(
        sh(&second.client_with(&key), "/mcp/named", &[], "cat file"),
        format!("kept\n{DONE}")
    );
    assert_eq!(sh(&second.client("bob"), "/mcp/named", &[], "ls"), DONE);
}

#[test]
fn a_later_releases_link_is_left_alone_and_a_truncated_one_is_removed() {
    let rig = ServerRig::new("");
    drop(rig.serve());
    let later = rig.path("home/server/mcp/later");
    let truncated = rig.path("home/server/mcp/truncated");
    fs::write(&later, r#"{"version": 99, "sessions": []}"#).unwrap();
    fs::write(&truncated, r#"{"version": 2, "pla"#).unwrap();

    let _server = rig.serve();
    assert!(fs::exists(later).unwrap());
    assert!(!fs::exists(truncated).unwrap());
}

#[test]
fn calls_that_wait_for_their_commands_hold_no_threads() {
    const CALLS: u32 = 60;
    const SPARE_THREADS: usize = 20;
    let rig = ServerRig::new("");
    let server = rig.serve();
    let ada = server.client("ada");
    sh(&ada, "/mcp/named", &[], "true");
    let threads_before = server.thread_count();

    let script = "trap 'echo woken; exit' USR1; sleep 600 & wait";
    let calls: Vec<_> =
        (0..CALLS).map(|id| send_raw(&server, &ada, &[], run(id, script))).collect();
    eventually("they all wait", || {
        sh(&ada, "/mcp/named", &[], "pgrep -cx sleep; true") == format!("{CALLS}\n{DONE}")
    });
    eventually("they hold no threads", || server.thread_count() <= threads_before + SPARE_THREADS);

    sh(&ada, "/mcp/named", &[], "kill -USR1 $(ps -C sleep -o ppid=)");
    for call in calls {
        assert!(reply_text(&Reply::read(call).json(200)).starts_with("woken\n"));
    }
}
