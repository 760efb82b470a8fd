//! The unmodified E2B packages against `pinfold serve`, with only the variables that `key create` prints.

mod threads;

use std::fs;
use std::process::Command;

use pinfold::Status;
use serde_json::json;

use crate::rig::image::fixtures;
use crate::rig::packages::Mirror;
use crate::rig::{Ran, Rig, binary, eventually};
use crate::server::harness::{Server, ServerRig};

const HERE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/behaviour/e2b");

impl ServerRig {
    /// A command that runs one of the fixture's programs, with the variables for a new key of the agent's.
    fn sdk(&self, server: &Server, agent: &str, program: &str) -> Command {
        let program = format!("{}/sdks/{program}", fixtures());
        assert!(fs::exists(&program).unwrap(), "run scripts/fixtures first");
        let script = r#"eval "$("$PINFOLD" key create "$1" --e2b --url "$2")" && exec "${@:3}""#;
        let mut command = self.host("bash");
        command.args(["-c", script, "bash", agent, &server.url, &program]);
        command.env("PINFOLD", binary()).env("SDKS", format!("{}/sdks", fixtures()));
        command.env("no_proxy", "*").env("NO_PROXY", "*").env("PYTHONPATH", HERE);
        command
    }

    #[track_caller]
    fn unittest(&self, server: &Server, agent: &str, names: &[&str]) {
        let mut python = self.sdk(server, agent, "bin/python");
        assert_passes(python.args(["-B", "-m", "unittest"]).args(names));
    }

    fn configure(&self, settings: &str) {
        self.write(
            "home/config.toml",
            format!("[agents.ada]\npowers = ['host_image']\n{settings}"),
        );
    }
}

#[track_caller]
fn assert_passes(command: &mut Command) {
    let output = command.output().unwrap();
    let [stdout, stderr] =
        [&output.stdout, &output.stderr].map(|text| String::from_utf8_lossy(text));
    assert!(output.status.success(), "{stdout}{stderr}");
}

#[test]
fn both_sdks_work_with_the_base_template() {
    let rig = ServerRig::new("");
    let server = rig.serve();
    rig.unittest(&server, "eve", &["limits.NoBase"]);
    let mirror = Mirror::serve(&rig);
    rig.write("home/config.toml", rig.read("home/config.toml") + &mirror.settings());
    rig.build_small_base();
    rig.unittest(&server, "eve", &["processes", "files", "sandboxes"]);
    let mut node = rig.sdk(&server, "eve", "node_modules/node/bin/node");
    assert_passes(node.arg(format!("{HERE}/sdk.mjs")));
}

#[test]
fn keys_tokens_and_signatures_open_only_their_own_sandbox() {
    let rig = ServerRig::new("");
    rig.unittest(&rig.serve(), "ada", &["access"]);
}

#[test]
fn commands_and_files_work_as_any_user() {
    let rig = ServerRig::new("");
    rig.unittest(&rig.serve(), "ada", &["users.Dev"]);
}

#[test]
fn a_sandbox_is_strict_where_the_policy_or_the_operator_says_so() {
    for settings in
        ["policy = { allow_root = false, allow_writable_root = true }", "[e2b]\nprofile = 'strict'"]
    {
        let rig = ServerRig::new("");
        rig.configure(settings);
        rig.unittest(&rig.serve(), "ada", &["users.Strict"]);
    }
}

#[test]
fn a_server_that_cannot_run_dev_names_the_setting_that_does_without() {
    let rig = ServerRig::new("");
    let mut create_key = rig.pinfold_as_user("key create ada");
    rig.host("chown").args(["-R", "--reference=.", "home"]).ok();
    let key = create_key.ok();
    let server = rig.serve_by(&mut rig.pinfold_as_user("serve --listen 127.0.0.1:0"));
    let mut create = server.client_with("").curl("POST", "/sandboxes");
    create.args(["-H", &format!("X-API-Key: {}", key.trim()), "-d", r#"{"templateID": "host"}"#]);
    let reply = create.ok();
    assert!(reply.contains("subuid") && reply.contains("under [e2b]"), "{reply}");
}

#[test]
fn policy_and_budget_hold() {
    let rig = ServerRig::new("");
    rig.configure(
        "[agents.ada.policy]\nmax_execution_time_secs = 100\nmax_memory_mb = 256\nmax_file_size_bytes = 1000\n\
         [agents.ada.budget]\nper_day_usd = 250\n[prices]\nper_start = 100",
    );
    rig.unittest(&rig.serve(), "ada", &["limits.Policy"]);
}

#[test]
fn network_rules_become_an_allowlist_that_can_change() {
    let rig = ServerRig(Rig::new().online());
    rig.configure("[agents.ada.policy]\nallowed_hosts = ['ok.test', 'ok.test:80', '*.cdn.test:80', 'other.test']");
    rig.unittest(&rig.serve(), "ada", &["limits.Network"]);
}

#[test]
fn a_sandbox_outlives_its_server_and_its_timeout_needs_none() {
    let rig = ServerRig::new("");
    let run = |server: &Server, script: &str| {
        let script = format!("from e2b import *\n{script}");
        rig.sdk(server, "ada", "bin/python").args(["-c", &script]).ok()
    };
    let printed = run(
        &rig.serve(),
        "kept = Sandbox.create('host', metadata={'a': 'b'})
kept.files.write('note', 'kept')
print(kept.download_url('note').split('/', 3)[3], Sandbox.create('host', timeout=3).sandbox_id)",
    );
    let (url, short_lived) = printed.trim().split_once(' ').unwrap();
    let pinfold = pinfold::Pinfold::open(&rig.path("home")).unwrap();
    let outcome = || pinfold.engine().session(short_lived, None).unwrap().info().unwrap().outcome;
    eventually("the timeout ends it", || outcome().is_some());
    assert_eq!(outcome().unwrap().status, Status::TimedOut);

    let server = rig.serve();
    let script = "[info] = Sandbox.list().next_items()
print(info.metadata, Sandbox.connect(info.sandbox_id).files.read('note'))";
    assert_eq!(run(&server, script), "{'a': 'b'} kept\n");
    assert_eq!(
        rig.host("curl").args(["-sf", "--noproxy", "*", &format!("{}/{url}", server.url)]).ok(),
        "kept"
    );
    eventually("the ended one is forgotten", || {
        !rig.path(&format!("home/server/e2b/{short_lived}.json")).exists()
    });
}

#[test]
fn details_in_the_first_format_still_open() {
    let rig = ServerRig::new("");
    let run = |agent: &str, server: &Server, script: &str| {
        let script = format!("from e2b import *\n{script}");
        rig.sdk(server, agent, "bin/python").args(["-c", &script]).ok()
    };
    let id = run("ada", &rig.serve(), "print(Sandbox.create('host').sandbox_id, end='')");
    let old = json!({
        "version": 1, "id": id, "agent": "ada", "template": "host", "metadata": {"a": "b"},
        "started_ms": 1, "end_ms": 2, "timeout_sec": 300, "on_timeout": "stop", "auto_resume": false,
        "network": {"allow_out": [], "deny_out": [], "allow_internet_access": null},
        "volume_mounts": [], "tokens": {},
    });
    rig.write(&format!("home/server/e2b/{id}.json"), old.to_string());

    let server = rig.serve();
    let script = "for info in Sandbox.list().next_items():
    print(info.metadata, Sandbox.connect(info.sandbox_id).commands.run('printf ran').stdout)";
    assert_eq!(run("ada", &server, script), "{'a': 'b'} ran\n");
    assert_eq!(run("bob", &server, script), "");
}
