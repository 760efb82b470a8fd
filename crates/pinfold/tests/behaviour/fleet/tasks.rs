//! What a task can ask, who gets it, and what others can see of it.

use pinfold::Status;
use serde_json::{Value, json};

use super::cluster::{Cluster, RUNNERS};
use super::fates;
use crate::registry::{LOGIN, Registry};
use crate::rig::{Ran, Rig, eventually, outcome};
use crate::server::client::{sh, with};
use crate::server::harness::ServerRig;

#[test]
fn a_runner_that_cannot_pull_mount_or_fit_a_task_skips_it() {
    let mut cluster =
        Cluster::start("", |_| "[capacity]\novercommit = false\nmemory = '1G'".into());
    let image = format!("--image {}", cluster.image);
    let hold = |home| {
        cluster.on(home, &format!("session new {image} --memory 900M --cpus 0.1 --disk 1M")).ok()
    };
    let sessions = RUNNERS.map(hold);
    let full = cluster.task(&format!("{image} --timeout-blocks 15"), "true");
    assert!(full.status == Status::Refused && full.error("timed-out").contains("15 blocks"));
    cluster.on("r2", &format!("session rm {}", sessions[2])).ok();
    let ran = cluster.task(&image, "true");
    for (home, session) in RUNNERS.iter().zip(&sessions).take(2) {
        cluster.on(home, &format!("session rm {session}")).ok();
    }
    assert_eq!(ran.provenance.ran_by.as_ref(), Some(&cluster.addresses[2]), "{ran:?}");
    assert!(RUNNERS.iter().all(|home| cluster.has(&format!("{home}.log"), "capacity-exceeded")));

    cluster.pinfold("volume create notes").ok();
    assert!(
        cluster
            .task(&format!("{image} --volume notes"), "true")
            .error("policy-denied")
            .contains("[fleet]")
    );
    let absent = cluster.task(
        &format!("--image {}/absent@sha256:{}", cluster.registry.address, "0".repeat(64)),
        "true",
    );
    let task = cluster.fleet(&format!("status {}", absent.id));
    assert_eq!(
        (absent.status, absent.error("image-not-found").is_empty()),
        (Status::Refused, false)
    );
    assert_eq!(
        (task["attempts"].as_array().unwrap().len(), &task["settlement"]["refunded"]),
        (3, &task["locked"])
    );
    for flags in ["--memory 2G", "--gpus 1", "--runners 4", "--tee-required"] {
        assert!(
            cluster
                .task(&format!("{image} {flags}"), "true")
                .error("no-capable-runners")
                .contains("NO_CAPABLE_RUNNERS")
        );
    }

    // A drained runner exits, and only it or a governor can drain it.
    cluster.on("r0", "fleet drain").ok();
    assert!(cluster.runners[0].as_mut().unwrap().0.wait().unwrap().success());
    cluster.task(&format!("{image} --runners 3"), "true").error("no-capable-runners");
    cluster
        .on("r1", &format!("fleet drain {}", cluster.addresses[2]))
        .error("transaction-rejected");
    cluster.on("r1", "fleet join").error("invalid-config");

    // A failure to join never shows the password.
    let flags = cluster.connection();
    cluster.write("wrong", "fleet:wrong-3c");
    for (flags, code) in [
        (flags.replace("--credentials login", "--credentials wrong"), "runtime-unavailable"),
        (flags.replace("--tls-ca ca.crt", ""), "runtime-unavailable"),
        (format!("{flags} --name other"), "delegation-target-missing"),
        (format!("{flags} --id sha256:{}", "0".repeat(64)), "invalid-config"),
        ("--url nats://me:wrong-3c@127.0.0.1:9".into(), "invalid-config"),
    ] {
        assert!(
            !cluster
                .on("new", &format!("fleet join --client {flags}"))
                .error(code)
                .contains("wrong-3c")
        );
    }
    assert!(
        cluster
            .on("new", &format!("fleet init {flags}"))
            .error("invalid-config")
            .contains("already")
    );
}

#[test]
fn nothing_private_is_stored_and_one_submitters_login_is_no_use_to_another() {
    let rig = ServerRig(Rig::new());
    let registry = Registry::start(&rig, true);
    let image = format!("--image {}", registry.push(&rig, rig.busybox(), "private"));
    let _dev = rig.dev_fleet("--runners 1");
    rig.write("auth", LOGIN);
    rig.set_secret("token", "hidden-secret");
    rig.pinfold("volume create notes").ok();
    let flags = format!(
        "{image} --registry-auth auth --secret K=token@api.test -e V=hidden-variable --volume notes"
    );
    let ran = rig.task(&flags, "echo $V hidden-word; echo $K >/mnt/volumes/notes/k; echo $COWBOY_TASK_ID $COWBOY_ACCOUNT_ADDRESS");
    let expected = format!("hidden-variable hidden-word\n{} {}\n", ran.id, rig.address("home"));
    assert_eq!(ran.ok(), expected);
    assert!(rig.pinfold("volume get notes k").ok().starts_with("pinfold-secret-"));
    assert!(
        rig.task(&format!("{image} -u hidden-user"), "true")
            .error("unknown-user")
            .contains("hidden-user")
    );
    rig.write("home/config.toml", "[providers.fleet]");
    rig.task(&format!("{image} --agent bob"), "true").error("registry-auth");
    let key: Value = serde_json::from_str(&rig.pinfold("volume export notes").ok()).unwrap();
    for words in ["hidden-", "correct-horse", key["key"].as_str().unwrap()] {
        assert!(!rig.holds("home/fleet", words) && !rig.has("dev.log", words), "{words}");
    }
    assert!(
        rig.holds("home/fleet/dev/nats-1", key["id"].as_str().unwrap()),
        "the search above covered the fleet's log"
    );

    rig.write("other/fleet/member.json", rig.read("home/fleet/member.json"));
    let others =
        || outcome(&mut rig.on("other", &format!("run --json --provider fleet {image} -- true")));
    assert!(others().error("insufficient-funds").contains(&rig.address("other")));
    rig.pinfold(&format!("fleet pay {} 100000000000", rig.address("other"))).ok();
    others().error("registry-auth");
    rig.task(&format!("{image} --allow-private 10.0.0.0/8"), "true").error("policy-denied");
}

#[test]
fn several_runners_are_compared_a_schema_holds_and_the_server_can_submit() {
    let rig = ServerRig::new("");
    let digest = rig.pinfold(&format!("image pull {}", rig.busybox())).ok().trim().to_owned();
    let image = format!("--image {digest}");
    rig.task(&image, "true").error("delegation-target-missing");
    rig.sh("--runners 2", "true").error("unsupported");
    let dev = rig.dev_fleet("");
    rig.pinfold("fleet dev").error("invalid-config");
    assert!(rig.task("--image busybox:1", "true").error("unsupported").contains("digest"));

    let same = rig.sh(&format!("{image} --runners 3"), "echo same");
    assert_eq!(
        (fates(&same), same.fleet.as_ref().unwrap().evidence_agrees),
        (vec!["done"; 3], Some(true))
    );
    assert_eq!(same.ok(), "same\n");
    let differ = rig.task(&format!("{image} --runners 2"), "echo $COWBOY_RUNNER_ADDRESS");
    assert_eq!(
        (differ.exit_status(), differ.fleet.as_ref().unwrap().evidence_agrees),
        (125, Some(false))
    );
    differ.error("evidence-disagrees");
    let late = rig.task(&format!("{image} --timeout-blocks 25"), "sleep 60");
    assert_eq!(
        (late.status, fates(&late)),
        (Status::TimedOut, vec!["done"]),
        "its time is still paid for"
    );

    rig.write("home/config.toml", rig.read("home/config.toml") + "\n[providers.fleet]");
    let server = rig.serve();
    let ada = server.client("ada");
    let run = |script: &str, more: Value| {
        ada.run(with(sh(script), with(json!({"image": digest, "provider": "fleet"}), more)))
    };
    let as_json = json!({"result_schema": {"data_format": "json"}});
    assert_eq!(run("cat", with(json!({"stdin": "[1]"}), as_json.clone())).ok(), "[1]");
    run("echo '[1'", as_json).error("result-invalid");
    let long = run("echo 0123456789", json!({"result_schema": {"max_return_bytes": 4}}));
    assert_eq!(
        (&*long.stdout, &*long.evidence[2], long.status),
        ("0123", "unattested:stdout", Status::Failed)
    );
    run("true", json!({"platform": "linux/riscv64"})).error("no-capable-runners");
    let steps =
        ada.run(json!({"image": digest, "provider": "fleet", "commands": ["echo a >f", "cat f"]}));
    assert_eq!((steps.command_results.len(), steps.ok()), (2, "a\n".into()));

    let before = rig.fleet("status --json");
    drop(dev);
    rig.pinfold("fleet status").error("delegation-target-missing");
    let _dev = rig.dev_fleet("");
    assert_eq!(
        (run("echo back", json!({})).ok(), &rig.fleet("status --json")["fleet"]),
        ("back\n".into(), &before["fleet"])
    );
    eventually("the audit passes", || rig.pinfold("fleet audit").ok().contains("3 agreed"));
}
