//! What an agent typically does, each through the API and through the mount.
//!
//! `node`, `npm` and `cargo` are shell scripts here. The test runs itself again inside the closed
//! namespace that has the Git server.

use std::env;
use std::process::Command;

use pinfold::Pinfold;
use pinfold_model::Digest;
use serde_json::json;

use super::{Mount, Tree, joined};
use crate::agents::Identity;
use crate::rig::image::{Image, Layer};
use crate::rig::{Ran, Rig, binary};
use crate::server::harness::{ServerRig, text};

const CARGO: &str = "#!/bin/sh\ncase $1 in
    build) wget -qO- ok.test | cat src/main.rs - >$CYNODE_ARTIFACTS_DIR/app ;;
    test) echo running >&2; sleep 0.2; echo \"ok: $(cat src/main.rs)\" ;;
esac";

fn one_off(tree: &dyn Tree) {
    let request = json!({
        "kind": "ephemeral", "image": "node:20", "commands": ["node --version", "npm --version"],
        "limits": {"max_time_secs": 60, "max_memory_mb": 512}, "max_cost_usd": 100_000, "idempotency_key": "versions",
    });
    let session = tree.submit(request.clone());
    tree.await_status(&session, "complete");
    let result = tree.json(&format!("{session}/result"));
    assert_eq!((&result["exit_code"], &result["stdout"]), (&json!(0), &json!("v20\n10\n")));
    assert_eq!(result["command_results"][1]["stdout"], "10\n");
    assert_eq!(
        (&result["reserved_usd"], &result["cost_usd"]),
        (&json!(100_000), &result["usage"]["cpu_time_ms"])
    );
    assert_eq!(tree.submit(request), session);
    assert_eq!(tree.json("/containers/usage")["tick"]["spent_usd"], result["cost_usd"]);
}

fn build_from_a_private_repository(tree: &dyn Tree) {
    let session = tree.submit(json!({
        "kind": "build", "image": "rust:1.75", "commands": ["cargo build --release", "cargo test"],
        "repo": {"url": "https://api.test/git/private", "git_ref": "main", "auth": {"type": "token", "secret_path": "/secrets/git_token"}},
        "limits": {"max_time_secs": 600, "max_memory_mb": 1024, "max_disk_mb": 2048, "max_cpu_cores": 2.0, "allow_network": true},
        "max_cost_usd": 5_000_000, "idempotency_key": "build",
    }));
    assert_eq!(joined(&tree.watch(&format!("{session}/output")), "stdout"), "ok: two\n");
    let artifact = json!({"path": "artifacts/app", "size_bytes": 10, "sha256": Digest::of("two\nhello\n").hex()});
    assert_eq!(tree.json(&format!("{session}/result"))["artifacts"], json!([artifact]));
    assert_eq!(
        tree.json(&format!("{session}/result"))["command_results"][1]["command"],
        "cargo test"
    );
    assert_eq!(tree.read(&format!("{session}/files/artifacts%2Fapp")).unwrap(), b"two\nhello\n");
}

fn interactive_work(tree: &dyn Tree) {
    let session = tree.submit(json!({
        "kind": "interactive", "image": "rust:1.75", "repo": {"url": "https://api.test/git/public", "git_ref": "main"},
        "limits": {"max_time_secs": 3600, "allow_network": true}, "max_cost_usd": 10_000_000,
    }));
    tree.await_status(&session, "running");
    let file = format!("{session}/files/src%2Fmain.rs");
    assert_eq!(tree.read(&file).unwrap(), b"two\n");
    tree.write(&file, b"three\n").unwrap();
    let exec = tree.call(&format!("{session}/exec/new"), b"cargo test --no-fail-fast").unwrap();
    let chunks = tree.watch(&format!("{session}/exec/{}/output", text(&exec["exec_id"])));
    assert_eq!(
        [joined(&chunks, "stdout"), joined(&chunks, "stderr")],
        ["ok: three\n", "running\n"]
    );
    assert_eq!(tree.json(&text(&exec["result_path"]))["command"], "cargo test --no-fail-fast");
    assert!(tree.read(&format!("{session}/patch")).unwrap().ends_with(b"-two\n+three\n"));
    tree.write(&format!("{session}/ctl"), b"stop").unwrap();
    tree.await_status(&session, "complete");
    assert_eq!(tree.json("/containers/usage")["day"]["reserved_usd"], 0);
}

fn log_in_and_see_credits(tree: &dyn Tree, identity: &Identity) {
    assert_eq!(tree.json("/containers/auth/status")["authenticated"], false);
    let answer = identity.answer(&text(&tree.json("/containers/auth/challenge")["challenge"]));
    tree.write("/containers/auth/challenge", answer.to_string().as_bytes()).unwrap();
    assert_eq!(tree.json("/containers/auth/status")["authenticated"], true);
    assert_eq!(tree.json("/containers/auth/credits")["credits_usd"], 20_000_000);
}

fn ask_what_a_provider_can_do(tree: &dyn Tree) {
    let info = tree.json("/containers/providers/local/info");
    assert!(
        info["capabilities"]["file_access"] == true && info["capabilities"]["interactive"] == true
    );
    assert_eq!(
        (&info["pricing"]["per_second_usd"], &info["status"]),
        (&json!(1000), &json!("Available"))
    );
    assert_eq!(tree.json("/containers/providers/local/health"), json!({"status": "available"}));
    assert_eq!(tree.read("/containers/providers/other/info").unwrap_err(), "provider-not-found");
}

fn prepare() -> ServerRig {
    let rig = ServerRig(Rig::new().with_repos().online());
    let script = |layer: Layer, (name, text): (&str, &str)| layer.owned(name, text, 0o755, (0, 0));
    let tools = [
        ("bin/node", "#!/bin/sh\necho v20"),
        ("bin/npm", "#!/bin/sh\necho 10"),
        ("bin/cargo", CARGO),
    ];
    let layout = Image::busybox()
        .layer(tools.into_iter().fold(Layer::new(), script))
        .save(&rig.path("tools"));
    rig.host("skopeo")
        .args([
            "copy",
            "-q",
            "--additional-tag=rust:1.75",
            &layout,
            "docker-archive:tools.tar:node:20",
        ])
        .ok();
    rig.pinfold("image load tools.tar").ok();
    rig.set_secret("git_token", "the-true-token");
    let agent = |(name, seed)| {
        format!(
            "[agents.{name}]\nsecrets = ['git_token@api.test']\nauth = {{ pubkey = '{}', credits_usd = 20000000 }}
             [agents.{name}.policy]\nallowed_images = ['node:*', 'rust:*']\nallowed_hosts = ['api.test', 'ok.test:80']
             max_execution_time_secs = 3600\nrequire_api_auth = true\n",
            Identity::new(seed).pubkey()
        )
    };
    let agents = [("ada", 1), ("bob", 2)].map(agent).concat();
    rig.write(
        "home/config.toml",
        agents + "[prices]\ncpu_per_core_sec = 1000\n[ledger]\ntick = '1000000h'",
    );
    rig
}

#[test]
fn the_usual_uses_work_through_the_api_and_the_mount() {
    if env::var_os("PINFOLD_TEST_INSIDE").is_none() {
        let rig = prepare();
        let mut again = rig.host(env::current_exe().unwrap());
        let report =
            again.args(["the_usual_uses_work", "--nocapture"]).env("PINFOLD_TEST_INSIDE", "1").ok();
        return assert!(report.contains("1 passed"));
    }
    pinfold::set_supervisor_program(&binary());
    let api = Pinfold::open_default().unwrap().containers(Some("ada")).unwrap();
    let mut command = Command::new(binary());
    command.args(["mount", "--agent", "bob"]);
    let mount = Mount::new(command, "containers".into());
    for (tree, seed) in [(&api as &dyn Tree, 1), (&mount, 2)] {
        ask_what_a_provider_can_do(tree);
        log_in_and_see_credits(tree, &Identity::new(seed));
        one_off(tree);
        build_from_a_private_repository(tree);
        interactive_work(tree);
    }
}
