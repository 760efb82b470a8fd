//! `--verbose` and `PINFOLD_LOG`.

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::json;

use crate::registry::{LOGIN, Registry};
use crate::rig::{Ran, Rig, image, with_input};
use crate::server::harness::ServerRig;

/// Runs a command that must succeed, and gives its standard output and its standard error.
#[track_caller]
fn streams(command: &mut Command) -> (String, String) {
    let output = command.output().unwrap();
    let stderr = String::from_utf8(output.stderr.clone()).unwrap();
    (output.ok(), stderr)
}

/// Whether the log has a step of this crate, with its time.
fn has_step(log: &str, crate_name: &str) -> bool {
    log.lines()
        .any(|line| line.contains(&format!(" {crate_name}::")) && line.contains("time.busy="))
}

#[track_caller]
fn assert_hidden(log: &str, secrets: &[&str]) {
    for secret in secrets {
        assert!(!log.contains(secret), "{secret} is in the log:\n{log}");
    }
}

#[test]
fn verbose_shows_the_steps_down_to_the_launcher_before_or_after_the_subcommand() {
    let rig = Rig::new();
    for words in ["--verbose run -- echo hello", "run --verbose echo hello"] {
        let (stdout, log) = streams(&mut rig.pinfold(words));
        assert_eq!(stdout, "hello\n");
        assert!(has_step(&log, "pinfold") && has_step(&log, "pinfold_sandbox"), "{log}");
    }
    assert!(has_step(&streams(&mut rig.pinfold("secret ls --verbose")).1, "pinfold"));
}

#[test]
fn a_commands_own_verbose_flag_reaches_it() {
    let rig = Rig::new();
    let session = rig.session("");
    for mut command in [
        rig.pinfold("run echo a --verbose"),
        rig.pinfold("run -- echo a --verbose"),
        session.cli("exec @ echo a --verbose"),
    ] {
        assert_eq!(streams(&mut command), ("a --verbose\n".into(), String::new()));
    }
}

#[test]
fn verbose_leaves_the_exit_status_of_a_mistake_as_it_is() {
    let rig = Rig::new();
    for words in ["--verbose run --no-such-flag", "session --verbose exec missing true"] {
        assert_eq!(rig.pinfold(words).output().unwrap().status.code(), Some(125), "{words}");
    }
}

#[test]
fn a_filter_picks_crates() {
    let rig = Rig::new();
    let (_, log) = streams(rig.pinfold("run true").env("PINFOLD_LOG", "pinfold_sandbox=debug"));
    assert!(has_step(&log, "pinfold_sandbox") && !has_step(&log, "pinfold"), "{log}");
}

#[test]
fn a_bad_filter_is_refused_with_the_cure() {
    let output = Rig::new().pinfold("run echo ran").env("PINFOLD_LOG", "debgu").output().unwrap();
    assert_eq!((output.status.code(), output.stdout.len()), (Some(125), 0));
    let text = output.error("invalid-config");
    assert!(text.contains("PINFOLD_LOG: \"debgu\"") && text.contains("give a level"), "{text}");
}

#[test]
fn a_wait_for_a_lock_is_shown_as_a_warning_without_any_flag() {
    let rig = Rig::new();
    rig.write("home/config.toml", "[capacity]\novercommit = false");
    rig.pinfold("run true").ok();
    let lock = File::open(rig.path("home/jobs")).unwrap();
    lock.lock().unwrap();
    let mut waiting = rig.pinfold("run true").stderr(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(waiting.stderr.take().unwrap()).lines();
    let line = lines.next().unwrap().unwrap();
    drop(lock);
    assert!(waiting.wait().unwrap().success());
    assert!(line.starts_with("pinfold: warning: waiting for "), "{line}");
}

#[test]
fn a_secret_a_variable_and_an_argument_never_appear_at_trace() {
    let rig = Rig::new().online();
    let traced = |words: &str| {
        let mut command = rig.pinfold(words);
        command.env("PINFOLD_LOG", "trace").env("FROM_SHELL", "shell-value");
        command
    };
    let stored = with_input(&mut traced("secret set key"), b"stored-value");
    let mut log = String::from_utf8(stored.stderr.clone()).unwrap();
    stored.ok();

    let flags = format!(
        "--image {} --secret KEY=key@api.test -e A=flag-value -e FROM_SHELL",
        image::python()
    );
    let script = "import os, urllib.request as http
request = http.Request('https://api.test/?query-value', headers={'Authorization': os.environ['KEY']})
print(http.urlopen(request).status, 'output-value')";
    let command = ["--", "python3", "-c", script, "argument-value"];
    let (stdout, run_log) = streams(traced(&format!("run {flags}")).args(command));
    assert_eq!(stdout, "200 output-value\n");
    assert!(has_step(&run_log, "pinfold_sandbox"), "{run_log}");
    log += &run_log;

    let (id, start_log) = streams(&mut traced(&format!("session new {flags}")));
    let id = id.trim_end();
    let executed = traced(&format!("session exec {id} -e B=exec-value")).args(command).output();
    // The supervisor's diagnostics are the file in the session's folder whose lines have times.
    let mut search = rig.host("sh");
    search.args(["-c", "grep -rlZ time.busy= home | xargs -0r cat"]);
    let supervisor_log = search.output();
    rig.pinfold(&format!("session rm {id}")).ok();
    let executed = executed.unwrap();
    log += &start_log;
    log += str::from_utf8(&executed.stderr).unwrap();
    log += &supervisor_log.unwrap().ok();
    assert_eq!(executed.ok(), "200 output-value\n");

    let values = ["stored", "flag", "shell", "exec", "query", "argument", "output"];
    assert_hidden(&log, &values.map(|kind| format!("{kind}-value")).each_ref().map(String::as_str));
}

#[test]
fn a_registry_password_never_appears_at_trace() {
    let rig = Rig::new();
    let registry = Registry::start(&rig, true);
    let image = registry.push(&rig, rig.busybox(), "private");
    rig.write("login", LOGIN);
    let mut run = rig.command(&format!("--image {image} --registry-auth login"), &["true"]);
    let (_, log) = streams(run.env("PINFOLD_LOG", "trace"));
    assert!(has_step(&log, "pinfold_sandbox"), "{log}");
    let (_, password) = LOGIN.split_once(':').unwrap();
    assert_hidden(&log, &[password, &BASE64_STANDARD.encode(LOGIN), "hyper", "rustls"]);
}

#[test]
fn an_api_key_never_appears_at_trace() {
    let server_rig = ServerRig::new("");
    let (key, mut log) = streams(server_rig.pinfold("key create ada").env("PINFOLD_LOG", "trace"));
    let key = key.trim_end();
    let mut serve = server_rig.pinfold("serve --listen 127.0.0.1:0");
    let server = server_rig.serve_by(serve.env("PINFOLD_LOG", "trace"));
    let job = json!({"command": ["echo", "argument-value"], "env": {"A": "variable-value"}});
    server.client_with(key).run(job).ok();
    server.stop();
    assert!(!server_rig.logged("request").is_empty());
    log += &server_rig.read("server.log");
    assert_hidden(&log, &[key, "argument-value", "variable-value"]);
}
