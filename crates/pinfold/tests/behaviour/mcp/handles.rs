//! Revision 2026-07-28 at `/mcp`, where each conversation names its sandbox by a handle.

use serde_json::{Value, json};

use super::http::{DONE, post, sessions};
use super::{call, reply_text, stateless};
use crate::server::client::Client;
use crate::server::harness::{ServerRig, text};

fn call_at(client: &Client, path: &str, tool: &str, arguments: Value) -> Value {
    let name = format!("Mcp-Name: {tool}");
    let headers = ["MCP-Protocol-Version: 2026-07-28", "Mcp-Method: tools/call", &name];
    post(client, path, &headers, stateless(call(1, tool, arguments))).json(200)
}

fn create(client: &Client) -> String {
    let answer = call_at(client, "/mcp", "create_sandbox", json!({}));
    let handle = text(&answer["result"]["structuredContent"]["sandbox_id"]);
    assert!(reply_text(&answer).ends_with(&handle));
    handle
}

fn sh(client: &Client, handle: &str, command: &str) -> String {
    reply_text(&call_at(client, "/mcp", "run", json!({"sandbox_id": handle, "command": command})))
}

#[test]
fn two_conversations_with_one_key_share_no_file_and_no_process() {
    let rig = ServerRig::new("");
    let server = rig.serve();
    let ada = server.client("ada");
    let (first, second) = (create(&ada), create(&ada));
    assert_eq!(sh(&ada, &first, "touch mine; sleep 600 >/dev/null 2>&1 &"), DONE);
    let look = "ls; pgrep -c sleep || true";
    assert_eq!(sh(&ada, &second, look), format!("0\n{DONE}"));
    assert_eq!(sh(&ada, &first, look), format!("mine\n1\n{DONE}"));
}

#[test]
fn a_call_without_a_handle_runs_nothing_and_says_how_to_get_one() {
    let rig = ServerRig::new("");
    let server = rig.serve();
    let ada = server.client("ada");
    let text = reply_text(&call_at(&ada, "/mcp", "run", json!({"command": "true"})));
    assert!(
        text.starts_with("error[invalid-request]") && text.contains("create_sandbox"),
        "{text}"
    );
    assert_eq!(sessions(&ada), 0);
}

#[test]
fn only_the_agent_that_was_given_a_handle_can_use_it() {
    let rig = ServerRig::new("");
    let server = rig.serve();
    let (ada, bob) = (server.client("ada"), server.client("bob"));
    let hers = create(&ada);
    for (client, handle) in [(&bob, &*hers), (&ada, "default"), (&ada, "sbx_made_up")] {
        assert!(sh(client, handle, "true").starts_with("error[session-not-found]"));
    }
    assert_eq!((sessions(&ada), sessions(&bob)), (1, 0));
}

#[test]
fn a_handle_outlasts_the_server_and_ends_when_it_is_deleted() {
    let rig = ServerRig::new("");
    let (key, first) = (rig.key("ada"), rig.serve());
    let handle = create(&first.client_with(&key));
    sh(&first.client_with(&key), &handle, "echo kept >file");
    drop(first);
    let second = rig.serve();
    let ada = second.client_with(&key);
    assert_eq!(sh(&ada, &handle, "cat file"), format!("kept\n{DONE}"));
    call_at(&ada, "/mcp", "delete_sandbox", json!({"sandbox_id": handle}));
    assert_eq!(sessions(&ada), 0);
    assert!(sh(&ada, &handle, "true").starts_with("error[session-not-found]"));
}

#[test]
fn a_sandbox_that_policy_refuses_has_no_handle() {
    let rig = ServerRig::new("");
    let answer = call_at(&rig.serve().client("eve"), "/mcp", "create_sandbox", json!({}));
    assert!(reply_text(&answer).starts_with("error[policy-denied]"));
    assert_eq!(answer["result"]["structuredContent"], Value::Null);
}

#[test]
fn a_call_with_no_revision_and_no_mcp_session_needs_a_handle_too() {
    let rig = ServerRig::new("");
    let server = rig.serve();
    let ada = server.client("ada");
    let bare = |path, tool, arguments| ada.post(path, call(1, tool, arguments)).json(200);
    bare("/mcp/default", "run", json!({"command": "touch named"}));
    let text = reply_text(&bare("/mcp", "run", json!({"command": "ls"})));
    assert!(text.starts_with("error[invalid-request]") && text.contains("/mcp/NAME"), "{text}");
    let created = bare("/mcp", "create_sandbox", json!({}));
    let handle = &created["result"]["structuredContent"]["sandbox_id"];
    assert_eq!(
        reply_text(&bare("/mcp", "run", json!({"sandbox_id": handle, "command": "ls"}))),
        DONE
    );
    ada.send("DELETE", "/mcp", "").error(400, "invalid-request");
    assert_eq!(sessions(&ada), 2);
}
