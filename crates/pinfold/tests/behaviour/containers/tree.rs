//! The tree's corners, which must be the same through the Rust API and the mount.

use std::fs;

use serde_json::{Value, json};

use super::{Mount, Tree, joined};
use crate::agents::agents_rig;
use crate::rig::{Ran, Rig, eventually};
use crate::server::harness::text;

fn through_api_and_mount(rig: &Rig, test: impl Fn(&dyn Tree)) {
    test(&rig.library().containers(Some("ada")).unwrap());
    test(&Mount::of(rig, "--agent ada"));
}

fn ephemeral(line: &str) -> Value {
    json!({"kind": "ephemeral", "commands": [line]})
}

#[test]
fn files_come_whole_in_ranges_or_in_chunks() {
    let server_rig = agents_rig("policy.max_file_size_bytes = 2000000");
    through_api_and_mount(&server_rig, |tree| {
        let session = tree.submit(
            json!({"kind": "interactive", "workdir": "w", "commands": ["seq 400000 >big"]}),
        );
        tree.await_status(&session, "running");
        let path = |rest: &str| format!("{session}/files/{rest}");
        let big: String = (1..=400_000).map(|number| format!("{number}\n")).collect();
        assert_eq!(
            tree.json(&path("big/meta")),
            json!({"size_bytes": big.len(), "chunk_bytes": 1 << 20, "chunks": 3})
        );
        let chunks =
            [0, 1, 2].map(|number| tree.read(&path(&format!("big/chunks/{number}"))).unwrap());
        assert_eq!(chunks.concat(), big.as_bytes());
        assert!(tree.read(&path("big")).is_err() && tree.read(&path("big/chunks/3")).is_err());
        assert_eq!(tree.read(&path("big?offset=2&len=3")).unwrap(), b"2\n3");
        assert_eq!(tree.read(&path("big?offset=0")).unwrap_err(), "policy-denied");

        let name = "a%20b%2F%C3%A9..%25";
        tree.write(&path(name), b"\0\xFFbytes").unwrap();
        tree.write(&path(&format!("{name}?offset=2")), b"BY").unwrap();
        assert_eq!(tree.write(&path(name), big.as_bytes()).unwrap_err(), "policy-denied");
        tree.write(&path(name), b"\0\xFFBYtes").unwrap();
        assert_eq!(tree.json(&path(&format!("{name}%2F/meta")))["size_bytes"], 7);
        let exec = tree
            .call(&format!("{session}/exec/new"), "tail -c 5 '/workspace/w/a b/é..%'".as_bytes())
            .unwrap();
        assert_eq!(joined(&tree.watch(&text(&exec["output_path"])), "stdout"), "BYtes");
        for name in ["..%2Fx", "%2Fetc%2Fpasswd", "a%2F..%2F..%2Fx"] {
            assert_eq!(tree.read(&path(name)).unwrap_err(), "invalid-path");
        }
        assert_eq!(tree.read(&path("missing")).unwrap_err(), "file-not-found");
    });
}

#[test]
fn a_small_file_has_its_meta_and_chunks_too() {
    through_api_and_mount(&agents_rig(""), |tree| {
        let session = tree.submit(json!({"kind": "interactive"}));
        tree.await_status(&session, "running");
        let file = format!("{session}/files/src%2Fmain.rs");
        tree.write(&file, b"small").unwrap();
        let meta = json!({"size_bytes": 5, "chunk_bytes": 1 << 20, "chunks": 1});
        assert_eq!(tree.json(&format!("{file}/meta")), meta);
        assert_eq!(tree.read(&format!("{file}/chunks/0")).unwrap(), b"small");
        tree.write(&format!("{file}/chunks/0"), b"S").unwrap();
        assert_eq!(tree.read(&file).unwrap(), b"Small");
        tree.write(&format!("{session}/ctl"), b"stop").unwrap();
        tree.await_status(&session, "complete");
    });
}

#[test]
fn a_request_for_the_network_that_would_reach_no_host_is_refused() {
    let request =
        json!({"kind": "ephemeral", "commands": ["true"], "limits": {"allow_network": true}});
    for policy in ["", "policy.allowed_hosts = ['*.example.test']"] {
        let server_rig = agents_rig(policy);
        let tree = server_rig.library().containers(Some("ada")).unwrap();
        let error = tree.call("new", request.to_string().as_bytes()).unwrap_err();
        assert_eq!(error.code, "invalid-job");
        assert!(error.message.contains("`allowed_hosts`") && error.hint.contains("egress_rules"));
    }
}

#[test]
fn a_request_names_its_own_hosts_within_the_policy() {
    let server_rig = agents_rig("policy.allowed_hosts = ['*.example.test', 'listed.test']");
    // Nothing looks a name up until the job asks for it, and this one asks only for an unlisted one.
    let request = |host: &str, allow_network: Value| {
        json!({
            "kind": "ephemeral", "commands": ["echo $COWBOY_NETWORK_POLICY; ! getent hosts listed.test"],
            "network": {"egress_rules": [host]}, "limits": {"allow_network": allow_network},
        })
    };
    through_api_and_mount(&server_rig, |tree| {
        for allow_network in [json!(true), Value::Null] {
            let session = tree.submit(request("a.example.test", allow_network));
            tree.await_status(&session, "complete");
            let outcome = tree.json(&format!("{session}/outcome"));
            assert_eq!(outcome["stdout"], "allowlist\n");
            assert_eq!(outcome["network"]["denied"][0]["host"], "listed.test");
        }
        for (refused, code) in [
            (request("other.test", json!(true)), "policy-denied"),
            (request("a.example.test", json!(false)), "invalid-job"),
        ] {
            assert_eq!(tree.call("new", refused.to_string().as_bytes()).unwrap_err(), code);
        }
    });
}

#[test]
fn a_request_that_does_not_end_well_says_why() {
    let server_rig = agents_rig("");
    through_api_and_mount(&server_rig, |tree| {
        for (request, code) in [
            (json!({"kind": "ephemeral"}), "no-command"),
            (json!({"kind": "ephemeral", "comands": []}), "invalid-job"),
            (json!({"kind": "interactive", "limits": {"max_cpu_cores": -1}}), "limit-out-of-range"),
            (json!({"kind": "interactive", "provider": "other"}), "provider-not-found"),
        ] {
            assert_eq!(
                tree.call("/containers/new", request.to_string().as_bytes()).unwrap_err(),
                code
            );
        }
        let failed =
            tree.submit(json!({"kind": {"custom": "lint"}, "commands": ["exit 4", "echo never"]}));
        assert_eq!(tree.await_status(&failed, "failed")["error"], "command failed");
        assert_eq!(tree.json(&format!("{failed}/result"))["exit_code"], 4);
        pinfold::verify(&tree.json(&format!("{failed}/outcome")).to_string()).unwrap();
        assert_eq!(tree.call(&format!("{failed}/exec/new"), b"true").unwrap_err(), "unsupported");

        let stopped = tree.submit(ephemeral("sleep 99"));
        tree.await_status(&stopped, "running");
        assert_eq!(tree.read(&format!("{stopped}/result")).unwrap_err(), "not-ready");
        assert_eq!(tree.write(&format!("{stopped}/ctl"), b"pause").unwrap_err(), "invalid-request");
        tree.write(&format!("{stopped}/ctl"), b"stop\n").unwrap();
        assert_eq!(tree.await_status(&stopped, "failed")["code"], "cancelled");

        let expired = tree.submit(json!({"kind": "interactive", "timeout_ms": 300}));
        assert_eq!(joined(&tree.watch(&format!("{expired}/output")), "stdout"), "");
        tree.await_status(&expired, "expired");
    });
}

#[test]
fn a_result_says_whether_its_output_was_cut() {
    let server_rig = agents_rig("");
    let tree = server_rig.library().containers(Some("ada")).unwrap();
    let session = tree.submit(ephemeral("yes | head -c 11M; echo short >&2"));
    tree.await_status(&session, "complete");
    let result = tree.json(&format!("{session}/result"));
    assert_eq!(result["truncated"], json!({"stdout": true, "stderr": false}));
}

#[test]
fn a_session_that_is_not_set_up_has_a_result() {
    through_api_and_mount(&agents_rig(""), |tree| {
        let failed = tree.submit(json!({"kind": "interactive", "commands": ["echo hi", "exit 3"]}));
        assert_eq!(tree.await_status(&failed, "failed")["code"], "command-failed");
        let result = tree.json(&format!("{failed}/result"));
        assert_eq!((&result["exit_code"], &result["stdout"]), (&json!(3), &json!("hi\n")));
        assert!(tree.json(&format!("{failed}/usage"))["duration_ms"].is_u64());
        pinfold::verify(&tree.json(&format!("{failed}/outcome")).to_string()).unwrap();

        let slow = tree
            .submit(json!({"kind": "interactive", "commands": ["sleep 99"], "timeout_ms": 1000}));
        assert_eq!(tree.await_status(&slow, "expired")["hint"], "raise limits.max_time_secs");
        pinfold::verify(&tree.json(&format!("{slow}/outcome")).to_string()).unwrap();
    });
}

#[test]
fn new_returns_while_the_request_waits() {
    let server_rig = agents_rig("budget.approval_threshold_usd = 0");
    through_api_and_mount(&server_rig, |tree| {
        let session = tree.submit(json!({"kind": "ephemeral", "commands": ["seq 20000 | tr '\\n' ' ' | sed 's/ /☃/g'"], "max_cost_usd": 1}));
        let status = tree.json(&format!("{session}/status"));
        assert_eq!(
            status,
            json!({"status": "provisioning", "error": null, "awaiting_approval": true})
        );
        assert_eq!(tree.json(&format!("{session}/usage"))["reserved_usd"], 1);
        server_rig.pinfold(&format!("approve {}", session.rsplit('/').next().unwrap())).ok();
        let expected: String = (1..=20_000).map(|number| format!("{number}☃")).collect();
        assert!(joined(&tree.watch(&format!("{session}/output")), "stdout") == expected);
    });
}

#[test]
fn requests_outlast_their_mount_and_are_their_agents_alone() {
    let server_rig = agents_rig("");
    let mut mount = Mount::of(&server_rig, "--agent ada");
    let keyed =
        json!({"kind": "ephemeral", "commands": ["echo $COWBOY_TASK_ID"], "idempotency_key": "k"});
    let [done, cut, live] = [keyed.clone(), ephemeral("sleep 99"), json!({"kind": "interactive"})]
        .map(|request| mount.submit(request));
    for (session, status) in [(&done, "complete"), (&cut, "running"), (&live, "running")] {
        mount.await_status(session, status);
    }
    let result = mount.json(&format!("{done}/result"));
    mount.child.kill().and_then(|()| mount.child.wait()).unwrap();

    let mount = Mount::of(&server_rig, "--agent ada");
    assert_eq!(
        (mount.submit(keyed.clone()), mount.json(&format!("{done}/result"))),
        (done.clone(), result.clone())
    );
    assert_eq!(mount.await_status(&cut, "failed")["code"], "job-lost");
    let exec = mount.call(&format!("{live}/exec/new"), b"sleep 99").unwrap();
    mount
        .write(&format!("{live}/ctl"), format!("cancel {}", text(&exec["exec_id"])).as_bytes())
        .unwrap();
    mount.await_status(&format!("{live}/exec/1"), "failed");

    // The ledger still has a job whose record has gone.
    fs::remove_dir_all(
        server_rig.path("home/containers/ada").join(done.rsplit('/').next().unwrap()),
    )
    .unwrap();
    assert_eq!(mount.submit(keyed), done);
    mount.await_status(&done, "complete");
    assert_eq!(mount.json(&format!("{done}/result")), result);

    let bob = server_rig.library().containers(Some("bob")).unwrap();
    assert_eq!(bob.list("sessions").unwrap(), [] as [String; 0]);
    for path in [format!("{live}/status"), "sessions/..%2Fada/status".into()] {
        assert_eq!(Tree::read(&bob, &path).unwrap_err(), "session-not-found");
    }
    assert_eq!(
        Tree::write(&bob, &format!("{live}/ctl"), b"stop").unwrap_err(),
        "session-not-found"
    );

    server_rig.configure("[server]\nkeep_output = '1ms'");
    std::thread::sleep(std::time::Duration::from_secs(1));
    let ada = server_rig.library().containers(Some("ada")).unwrap();
    ada.submit(ephemeral("true"));
    eventually("old records go", || Tree::read(&ada, &format!("{done}/status")).is_err());
    ada.await_status(&live, "running");
}

#[test]
fn a_dev_session_is_reached_as_any_of_its_users() {
    through_api_and_mount(&agents_rig(""), |tree| {
        let session = tree.submit(json!({"kind": "interactive", "profile": "dev", "user": "500"}));
        tree.await_status(&session, "running");
        let as_root = session.replace("/sessions/", "/sessions/root@");
        let run = |session: &str, line: &str| {
            let exec = tree.call(&format!("{session}/exec/new"), line.as_bytes()).unwrap();
            joined(&tree.watch(&text(&exec["output_path"])), "stdout")
        };
        tree.write(&format!("{session}/files/own"), b"a").unwrap();
        tree.write(&format!("{as_root}/files/roots"), b"b").unwrap();
        assert_eq!(run(&session, "id -u; stat -c %u own roots"), "500\n500\n0\n");
        assert_eq!(run(&as_root, "chmod 600 roots && id -u"), "0\n");
        assert_eq!(tree.read(&format!("{session}/files/roots")).unwrap_err(), "file-denied");
        assert_eq!(tree.read(&format!("{as_root}/files/roots")).unwrap(), b"b");

        let strict = tree.submit(json!({"kind": "interactive"}));
        tree.await_status(&strict, "running");
        let exec = format!("{}/exec/new", strict.replace("/sessions/", "/sessions/root@"));
        assert_eq!(tree.call(&exec, b"id -u").unwrap_err(), "unsupported");
    });
}

#[test]
fn the_default_disk_and_cpu_are_lowered_to_the_policy() {
    let rig = agents_rig("policy = { max_cpus = 0.5, max_disk_mb = 100 }");
    let tree: &dyn Tree = &rig.library().containers(Some("ada")).unwrap();
    tree.await_status(&tree.submit(ephemeral("true")), "complete");
}
