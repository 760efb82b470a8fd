//! MCP over both transports: through the official Python client, and by hand for what it never sends.

mod client;
mod handles;
mod http;
mod stdio;

use serde_json::{Value, json};

fn request(id: u32, method: &str, params: Value) -> Value {
    json!({"jsonrpc": "2.0", "id": id, "method": method, "params": params})
}

fn call(id: u32, tool: &str, arguments: Value) -> Value {
    request(id, "tools/call", json!({"name": tool, "arguments": arguments}))
}

fn run(id: u32, command: &str) -> Value {
    call(id, "run", json!({"command": command}))
}

/// The message as revision 2026-07-28 sends it.
fn stateless(mut message: Value) -> Value {
    message["params"]["_meta"] = json!({
        "io.modelcontextprotocol/protocolVersion": "2026-07-28",
        "io.modelcontextprotocol/clientCapabilities": {},
    });
    message
}

/// The text of a tool's reply.
#[track_caller]
fn reply_text(answer: &Value) -> String {
    crate::server::harness::text(&answer["result"]["content"][0]["text"])
}
