//! Megabytes of text in the wrong place get a short refusal from every frontend.

use serde_json::{Value, json};

use super::client::{Client, Reply, sh, with};
use super::harness::{ServerRig, text};
use crate::rig::with_input;

/// The answer's body, whatever its status.
fn post(client: &Client, path: &str, headers: &[String], body: &Value) -> String {
    let mut curl = client.curl("POST", path);
    curl.args(headers.iter().flat_map(|header| ["-H", header])).args(["--data-binary", "@-"]);
    String::from_utf8(with_input(&mut curl, body.to_string().as_bytes()).stdout).unwrap()
}

#[track_caller]
fn assert_short_refusal(answer: &str) {
    let start = &answer[..answer.floor_char_boundary(300)];
    assert!(answer.len() < 16 << 10, "{} bytes: {start}", answer.len());
    assert!(answer.contains(r#""message":"#) || answer.contains(r#""isError":true"#), "{start}");
}

fn long() -> String {
    "k".repeat(3_900_000)
}

#[test]
fn rest_does_not_echo_it() {
    let rig = ServerRig::new("");
    let server = rig.serve();
    let ada = server.client("ada");
    let commands = format!("{}/commands", ada.session());
    for (path, body) in [
        ("/v1/jobs", json!({long(): 1})),
        ("/v1/jobs", json!({"resources": {long(): 1}})),
        ("/v1/jobs", json!({"resources": {"memory_mib": long()}})),
        ("/v1/jobs", json!({"image": long()})),
        ("/v1/jobs?wait=true", with(sh("true"), json!({"provider": long()}))),
        ("/v1/jobs?wait=true", with(sh("true"), json!({"user": long()}))),
        ("/v1/sessions", json!({"volume_attachments": [long()]})),
        (&*commands, json!({long(): 1})),
        ("/v1/volumes", json!({"name": long()})),
        ("/v1/images", json!({"image": long()})),
        ("/v1/delegate", json!({"command": "true", "args": long()})),
    ] {
        assert_short_refusal(&post(&ada, path, &[], &body));
    }
}

#[test]
fn mcp_does_not_echo_it() {
    let rig = ServerRig::new("");
    let server = rig.serve();
    let ada = server.client("ada");
    let request = |id: Value, params| json!({"jsonrpc": "2.0", "id": id, "method": "tools/call", "params": params});
    let call =
        |tool: &str, arguments| request(json!(1), json!({"name": tool, "arguments": arguments}));
    let revision = json!({"_meta": {"io.modelcontextprotocol/protocolVersion": long()}});
    for message in [
        call("run", json!({long(): 1})),
        call("run", json!({"command": "true", "timeout_sec": long()})),
        call("read", json!({"path": long()})),
        call("glob", json!({"pattern": format!("[{}", long())})),
        call("grep", json!({"pattern": format!("({}", long())})),
        call(&long(), json!({})),
        request(json!(long()), json!({})),
        request(json!(1), revision),
    ] {
        assert_short_refusal(&post(&ada, "/mcp/named", &[], &message));
    }
}

#[test]
fn e2b_does_not_echo_it() {
    let rig = ServerRig::new("");
    let server = rig.serve();
    let ada = server.client("ada");
    let key = [format!("X-API-Key: {}", ada.key)];
    for body in [
        json!({"templateID": "host", long(): 1}),
        json!({"templateID": long()}),
        json!({"templateID": "host", "timeout": long()}),
        json!({"templateID": "host", "network": {"allowOut": [long()]}}),
    ] {
        assert_short_refusal(&post(&ada, "/sandboxes", &key, &body));
    }
    let mut create = ada.curl("POST", "/sandboxes");
    let sandbox =
        Reply::of(create.args(["-H", &key[0], "-d", r#"{"templateID": "host"}"#])).json(201);
    let access = [
        format!("E2b-Sandbox-Id: {}", text(&sandbox["sandboxID"])),
        format!("X-Access-Token: {}", text(&sandbox["envdAccessToken"])),
    ];
    for (call, body) in [
        ("filesystem.Filesystem/Stat", json!({"path": long()})),
        ("filesystem.Filesystem/ListDir", json!({"path": "/", "depth": long()})),
        ("process.Process/SendSignal", json!({"process": {"pid": 1}, "signal": long()})),
    ] {
        assert_short_refusal(&post(&ada, &format!("/{call}"), &access, &body));
    }
}
