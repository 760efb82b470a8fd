//! Revision 2026-07-28 at `/mcp`, where each conversation names its sandbox by a handle.

use serde_json::{Value, json};

use super::http::{DONE, post, sessions};
use super::{call, said, stateless};
use crate::server::client::Client;
use crate::server::site::{Site, text};

fn call_at(client: &Client, path: &str, tool: &str, arguments: Value) -> Value {
    let name = format!("Mcp-Name: {tool}");
    let headers = ["MCP-Protocol-Version: 2026-07-28", "Mcp-Method: tools/call", &name];
    post(client, path, &headers, stateless(call(1, tool, arguments))).json(200)
}

fn create(client: &Client) -> String {
    let answer = call_at(client, "/mcp", "create_sandbox", json!({}));
    let handle = text(&answer["result"]["structuredContent"]["sandbox_id"]);
    assert!(said(&answer).ends_with(&handle));
    handle
}

fn sh(client: &Client, handle: &str, command: &str) -> String {
    said(&call_at(client, "/mcp", "run", json!({"sandbox_id": handle, "command": command})))
}

#[test]
fn two_conversations_with_one_key_share_no_file_and_no_process() {
    let site = Site::new("");
    let server = site.serve();
    let ada = server.client("ada");
    let (first, second) = (create(&ada), create(&ada));
    assert_eq!(sh(&ada, &first, "touch mine; sleep 600 >/dev/null 2>&1 &"), DONE);
    let look = "ls; pgrep -c sleep || true";
    assert_eq!(sh(&ada, &second, look), format!("0\n{DONE}"));
    assert_eq!(sh(&ada, &first, look), format!("mine\n1\n{DONE}"));
}

#[test]
fn a_call_without_a_handle_runs_nothing_and_says_how_to_get_one() {
    let site = Site::new("");
    let server = site.serve();
    let ada = server.client("ada");
    let told = said(&call_at(&ada, "/mcp", "run", json!({"command": "true"})));
    assert!(
        told.starts_with("error[invalid-request]") && told.contains("create_sandbox"),
        "{told}"
    );
    assert_eq!(sessions(&ada), 0);
}

#[test]
fn only_the_agent_that_was_given_a_handle_can_use_it() {
    let site = Site::new("");
    let server = site.serve();
    let (ada, bob) = (server.client("ada"), server.client("bob"));
    let hers = create(&ada);
    for (client, handle) in [(&bob, &*hers), (&ada, "default"), (&ada, "sbx_made_up")] {
        assert!(sh(client, handle, "true").starts_with("error[session-not-found]"));
    }
    assert_eq!((sessions(&ada), sessions(&bob)), (1, 0));
}

#[test]
fn a_handle_outlasts_the_server_and_ends_when_it_is_deleted() {
    let site = Site::new("");
    let (key, first) = (site.key("ada"), site.serve());
    let handle = create(&first.client_with(&key));
    sh(&first.client_with(&key), &handle, "echo kept >file");
    drop(first);
    let second = site.serve();
    let ada = second.client_with(&key);
    assert_eq!(sh(&ada, &handle, "cat file"), format!("kept\n{DONE}"));
    call_at(&ada, "/mcp", "delete_sandbox", json!({"sandbox_id": handle}));
    assert_eq!(sessions(&ada), 0);
    assert!(sh(&ada, &handle, "true").starts_with("error[session-not-found]"));
}

#[test]
fn a_sandbox_that_policy_refuses_has_no_handle() {
    let site = Site::new("");
    let answer = call_at(&site.serve().client("eve"), "/mcp", "create_sandbox", json!({}));
    assert!(said(&answer).starts_with("error[policy-denied]"));
    assert_eq!(answer["result"]["structuredContent"], Value::Null);
}

#[test]
fn a_call_with_no_revision_and_no_mcp_session_needs_a_handle_too() {
    let site = Site::new("");
    let server = site.serve();
    let ada = server.client("ada");
    let bare = |path, tool, arguments| ada.post(path, call(1, tool, arguments)).json(200);
    bare("/mcp/default", "run", json!({"command": "touch named"}));
    let told = said(&bare("/mcp", "run", json!({"command": "ls"})));
    assert!(told.starts_with("error[invalid-request]") && told.contains("/mcp/NAME"), "{told}");
    let created = bare("/mcp", "create_sandbox", json!({}));
    let handle = &created["result"]["structuredContent"]["sandbox_id"];
    assert_eq!(said(&bare("/mcp", "run", json!({"sandbox_id": handle, "command": "ls"}))), DONE);
    ada.send("DELETE", "/mcp", "").error(400, "invalid-request");
    assert_eq!(sessions(&ada), 2);
}
