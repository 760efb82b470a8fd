//! A manifest gets only the files and hosts that its caller names.

use pinfold::{Attachment, ToolCall};
use serde_json::{Value, json};

use crate::rig::{Ran, Rig, outcome};

const FILES: &str = "run: cat .files/k; echo changed >.files/o
inputsFiles: {k: {path: .ssh/id_test}}
outputsFiles: {o: {path: .bashrc}}";

fn with_dotfiles() -> Rig {
    let rig = Rig::new();
    rig.write(".ssh/id_test", "key");
    rig.write(".bashrc", "mine");
    rig
}

#[test]
fn files_need_a_workspace_that_the_caller_named() {
    let rig = with_dotfiles();
    for manifest in [FILES, "run: echo >.files/.bashrc\nruntime: {fs: {write: [.bashrc]}}"] {
        assert!(rig.tool("", manifest).error("policy-denied").contains("--workspace"));
    }
    assert_eq!(rig.read(".bashrc"), "mine");
    assert_eq!(rig.tool("--workspace .", FILES).ok(), "key");
    assert_eq!(rig.read(".bashrc"), "changed\n");
}

#[test]
fn a_host_needs_a_flag_or_a_policy_that_lists_it() {
    let rig = Rig::new().online();
    let manifest = "run: curl -sS https://ok.test\nnetwork: {egress: [ok.test]}";
    rig.configure("policy.max_concurrent = 1");
    for flags in ["", "--allow other.test", "--allow ok.test:80", "--agent ada"] {
        assert!(rig.tool(flags, manifest).error("policy-denied").contains("--allow ok.test"));
    }
    assert_eq!(rig.read("web.log"), "");
    assert_eq!(rig.tool("--allow ok.test", manifest).ok(), "hello\n");
    rig.configure("policy.allowed_hosts = ['ok.test']");
    assert_eq!(rig.tool("--agent ada", manifest).ok(), "hello\n");
}

#[test]
fn a_wildcard_needs_a_flag_that_covers_all_of_it() {
    let rig = Rig::new().online();
    let manifest = "run: curl -sS https://a.wild.test\nnetwork: {egress: ['*.wild.test']}";
    for flags in ["", "--allow a.wild.test", "--allow *.b.wild.test"] {
        rig.tool(flags, manifest).error("policy-denied");
    }
    assert_eq!(rig.tool("--allow *.test", manifest).ok(), "hello\n");
}

#[test]
fn a_call_from_rust_grants_nothing_by_default() {
    let rig = with_dotfiles();
    rig.write("tool/tool.yaml", format!("{FILES}\nnetwork: {{egress: ['127.0.0.1:9']}}"));
    let pinfold = rig.library();
    let tool = pinfold.load_manifest(&rig.path("tool/tool.yaml"), "workspace").unwrap();
    let run =
        |call: &ToolCall| pinfold.run_tool(&tool, call, Attachment::default(), &mut Vec::new());
    let mut call = ToolCall::default();
    assert!(run(&call).error("policy-denied").contains(".ssh/id_test"));
    call.workspace = Some(rig.path(""));
    call.options.allow_private.push("127.0.0.1/32".parse().unwrap());
    assert!(run(&call).error("policy-denied").contains("127.0.0.1:9"));
    call.allow.push("127.0.0.1:9".parse().unwrap());
    assert_eq!(run(&call).ok(), "key");
}

#[test]
fn a_home_folder_is_not_taken_for_a_tools_code() {
    let rig = with_dotfiles();
    let run = |flags: &str, code: &str| {
        rig.write("tool.yaml", format!("run: cat .ssh/id_test\n{code}"));
        let mut command = rig.pinfold(&format!("manifest run tool.yaml --json {flags}"));
        outcome(command.env("HOME", rig.path("")))
    };
    for code in ["", "code: {sources: [{local: .ssh/id_test}]}"] {
        assert!(run("", code).error("policy-denied").contains("a folder of its own"));
    }
    assert_eq!(
        run("", "code: {sources: [{inline: {path: .ssh/id_test, content: own}}]}").ok(),
        "own"
    );
    assert_eq!(run("--workspace .", "").ok(), "key");
}

#[test]
fn resolve_shows_all_that_a_manifest_asks_for() {
    let rig = Rig::new();
    rig.write(
        "tool/ws/CODE.md",
        "---\nnetwork: {egress: [a.test]}\nsecrets: {K: {vault: key}}\n---",
    );
    rig.write("tool/tool.yaml", format!("{FILES}\ncode: ws\nsecrets: {{MODE: {{value: plain}}}}"));
    let shown: Value =
        serde_json::from_str(&rig.pinfold("manifest resolve tool/tool.yaml").ok()).unwrap();
    for (field, expected) in [
        ("code", json!(["ws"])),
        ("inputsFiles", json!({"k": {"path": ".ssh/id_test"}})),
        ("outputsFiles", json!({"o": {"path": ".bashrc"}})),
        ("network", json!({"egress": ["a.test"]})),
        ("secrets", json!({"K": {"vault": "key"}})),
        ("variables", json!(["MODE"])),
    ] {
        assert_eq!(shown[field], expected, "{field}");
    }
}
