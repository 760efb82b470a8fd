//! `pinfold mcp` as a process: its streams, its bill, and what it leaves behind.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::process::Stdio;

use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};

use super::{call, reply_text, request, run};
use crate::rig::live::cgroups;
use crate::rig::{Ran, Rig, eventually, with_input};

/// The names of the sessions' folders, hidden sessions' too.
fn sessions(rig: &Rig) -> Vec<String> {
    let entries = fs::read_dir(rig.path("home/sessions")).into_iter().flatten().flatten();
    let folders = entries.filter(|entry| entry.path().is_dir());
    folders.map(|entry| entry.file_name().into_string().unwrap()).collect()
}

#[test]
fn a_mistake_in_the_flags_ends_it_before_any_protocol() {
    let rig = Rig::new();
    for (flags, code) in [
        ("--memory lots", "invalid-job"),
        ("--idempotency-key once", "invalid-job"),
        ("--image oci:missing", "image-not-found"),
        ("--volume missing", "volume-not-found"),
        ("--agent ada", "policy-denied"),
    ] {
        let output = rig.pinfold(&format!("mcp {flags}")).output().unwrap();
        assert_eq!(output.stdout, b"");
        output.error(code);
    }
    assert!(sessions(&rig).is_empty());
}

#[test]
fn bad_messages_get_errors_and_the_next_is_still_answered() {
    let future = json!({"_meta": {"io.modelcontextprotocol/protocolVersion": "2999-01-01"}});
    let lines = [
        "{".to_owned(),
        "[]".to_owned(),
        " \r".to_owned(),
        "x".repeat(33 << 20),
        json!({"id": 1, "method": "ping"}).to_string(),
        json!({"jsonrpc": "2.0", "method": "notifications/cancelled"}).to_string(),
        request(2, "resources/list", json!({})).to_string(),
        request(3, "tools/call", Value::Null).to_string(),
        request(4, "tools/list", future).to_string(),
        request(5, "initialize", json!({"protocolVersion": "2024-11-05"})).to_string(),
    ];
    let printed = with_input(&mut Rig::new().pinfold("mcp"), lines.join("\n").as_bytes()).ok();
    let mut answers: Vec<Value> = printed.lines().map(|line| line.parse().unwrap()).collect();
    assert_eq!(answers.pop().unwrap()["result"]["protocolVersion"], "2024-11-05");
    let codes: Vec<_> = answers.iter().map(|answer| answer["error"]["code"].clone()).collect();
    assert_eq!(codes, [-32700, -32600, -32600, -32600, -32601, -32602, -32022]);
}

#[test]
fn however_it_ends_its_sandbox_goes_and_is_paid_for() {
    for signal in [None, Some(Signal::TERM), Some(Signal::KILL)] {
        let rig = Rig::new();
        rig.write(
            "home/config.toml",
            "prices.per_start = 7
            agents.ada = { powers = ['host_image'], policy.max_file_size_bytes = 4 }",
        );
        let mut command = rig.pinfold("mcp --agent ada");
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let mut answers = BufReader::new(child.stdout.take().unwrap()).lines();
        let mut input = child.stdin.take();
        let send = |message: Value| writeln!(input.as_ref().unwrap(), "{message}").unwrap();
        let mut ask = |message| {
            send(message);
            reply_text(&answers.next().unwrap().unwrap().parse().unwrap())
        };
        let large = json!({"path": "file", "content": "12345"});
        assert!(ask(call(1, "write", large)).contains("max_file_size_bytes"));
        ask(call(2, "reset", json!({})));
        ask(run(3, "sleep 600 >/dev/null 2>&1 &"));
        send(run(4, "trap '' TERM; sleep 600"));
        let [id] = sessions(&rig).try_into().unwrap();
        assert!(!cgroups(&id).is_empty());

        match signal {
            Some(signal) => kill_process(Pid::from_child(&child), signal).unwrap(),
            None => drop(input.take()),
        }
        assert_eq!(child.wait().unwrap().success(), signal != Some(Signal::KILL));
        eventually("the sandbox goes", || sessions(&rig).is_empty() && cgroups(&id).is_empty());
        let usage: Value = rig.pinfold("usage --jobs --json").ok().parse().unwrap();
        let costs: Vec<_> = usage.as_array().unwrap().iter().map(|job| &job["cost_usd"]).collect();
        assert_eq!(costs, [7, 7], "{usage}");
    }
}

#[test]
fn the_name_and_labels_reach_the_session_and_the_one_that_replaces_it() {
    let rig = Rig::new();
    let mut command = rig.pinfold("mcp --name helper --label team=docs");
    let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    let mut answers = BufReader::new(child.stdout.take().unwrap()).lines();
    let mut seen = Vec::new();
    for message in [run(1, "true"), call(2, "reset", json!({}))] {
        writeln!(child.stdin.as_ref().unwrap(), "{message}").unwrap();
        let answer: Value = answers.next().unwrap().unwrap().parse().unwrap();
        assert_eq!(answer["result"]["isError"], false, "{answer}");
        // No listing shows a session that is bound to its process.
        let [id] = sessions(&rig).try_into().unwrap();
        let record: Value = rig.read(&format!("home/sessions/{id}/session.json")).parse().unwrap();
        assert_eq!(record["info"]["name"], "helper");
        assert_eq!(record["info"]["labels"], json!({"team": "docs"}));
        seen.push(id);
    }
    assert_ne!(seen[0], seen[1]);
    drop(child.stdin.take());
    assert!(child.wait().unwrap().success());
}

#[test]
fn the_tools_take_a_user_only_in_a_dev_sandbox() {
    /// Sends a message, and gives its answer.
    type Ask<'a> = &'a mut dyn FnMut(Value) -> Value;
    let rig = Rig::new();
    let converse = |flags: &str, talk: &dyn Fn(Ask)| {
        let mut command = rig.pinfold(&format!("mcp {flags}"));
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let mut answers = BufReader::new(child.stdout.take().unwrap()).lines();
        talk(&mut |message| {
            writeln!(child.stdin.as_ref().unwrap(), "{message}").unwrap();
            answers.next().unwrap().unwrap().parse().unwrap()
        });
        assert!(child.wait().unwrap().success());
    };
    let with_user = |listing: Value| {
        let tools = listing["result"]["tools"].as_array().unwrap().iter();
        let tools = tools.filter(|tool| tool["inputSchema"]["properties"]["user"].is_object());
        tools.map(|tool| tool["name"].as_str().unwrap()).collect::<Vec<_>>().join(" ")
    };
    converse("--profile dev", &|ask| {
        assert_eq!(
            with_user(ask(request(1, "tools/list", json!({})))),
            "run read write edit glob grep"
        );
        ask(call(2, "write", json!({"path": "/tmp/own", "content": "a", "user": "500"})));
        ask(run(3, "mkdir -m 700 /private && echo a >/private/f"));
        let ran =
            ask(call(4, "run", json!({"command": "id -u; stat -c %u /tmp/own", "user": "500"})));
        assert_eq!(reply_text(&ran), "500\n500\n[exit code 0]\n");
        for (tool, mut arguments) in [
            ("read", json!({"path": "/private/f"})),
            ("grep", json!({"path": "/private/f", "pattern": "a"})),
            ("edit", json!({"path": "/private/f", "old_string": "a", "new_string": "b"})),
        ] {
            assert_eq!(ask(call(5, tool, arguments.clone()))["result"]["isError"], false);
            arguments["user"] = json!("500");
            assert!(reply_text(&ask(call(6, tool, arguments))).contains("file-denied"), "{tool}");
        }
    });
    converse("", &|ask| {
        assert_eq!(with_user(ask(request(1, "tools/list", json!({})))), "");
        let ran = ask(call(2, "run", json!({"command": "id -u", "user": "root"})));
        assert!(reply_text(&ran).starts_with("error[unsupported]"));
    });
}
