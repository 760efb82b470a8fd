//! Each rule holds at each frontend, and its refusal names it.

use serde_json::{Value, json};

use super::agents_rig;
use crate::registry::Registry;
use crate::rig::image::Image;
use crate::rig::{Ran, Rig, outcome};
use crate::server::client::{sh, with};

const MOUNT_FILE: &str = include_str!("mount.yaml");

#[test]
fn each_rule_refuses_by_name_at_every_frontend() {
    let (network, repo) = (
        json!({"network": {"egress_rules": ["a.test"]}}),
        json!({"repo": {"url": "https://a.test/r"}}),
    );
    let open = json!({"limits": {"allow_network": true}});
    let volume = json!({"volume_attachments": ["notes"]});
    // The rule, a job's fields that break it, and the same for the tree.
    let cases = [
        ("allowed_providers = ['docker']", json!({}), json!({})),
        ("allowed_images = ['node:*']", json!({}), json!({})),
        ("blocked_images = ['host']", json!({}), json!({})),
        ("require_digest = true", json!({}), json!({})),
        ("allow_network = false", network.clone(), open),
        ("allow_network = false", repo.clone(), repo.clone()),
        ("allowed_hosts = ['*.a.test']", network, repo),
        ("allowed_volumes = ['data-*']", volume.clone(), volume),
        (
            "max_execution_time_secs = 5",
            json!({"resources": {"max_duration_sec": 6}}),
            json!({"timeout_ms": 5001}),
        ),
        (
            "max_memory_mb = 64",
            json!({"resource_class": "small"}),
            json!({"limits": {"max_memory_mb": 65}}),
        ),
        ("require_max_cost = true", json!({}), json!({})),
        ("require_idempotency = true", json!({}), json!({})),
    ];
    let agent = |(index, (rule, ..)): (usize, &(&str, Value, Value))| {
        format!("[agents.a{index}]\npowers = ['host_image']\npolicy.{rule}\n")
    };
    let server_rig = agents_rig(&cases.iter().enumerate().map(agent).collect::<String>());
    let (server, pinfold) = (server_rig.serve(), server_rig.library());
    for (index, (rule, fields, request)) in cases.into_iter().enumerate() {
        let (agent, rule) =
            (format!("a{index}"), format!("(`{}`)", rule.split(' ').next().unwrap()));
        let (client, job) = (server.client(&agent), with(sh("true"), fields));
        server_rig.write("job.json", job.to_string());
        let request = with(json!({"kind": "ephemeral", "commands": ["true"]}), request).to_string();
        let refusals = [
            outcome(&mut server_rig.pinfold(&format!("run --json --agent {agent} -f job.json")))
                .error("policy-denied"),
            server_rig
                .pinfold(&format!("session new --agent {agent} -f job.json"))
                .error("policy-denied"),
            client.post("/v1/jobs", job.clone()).error(403, "policy-denied"),
            client.post("/v1/sessions", job).error(403, "policy-denied"),
            pinfold
                .containers(Some(&agent))
                .unwrap()
                .call("new", request.as_bytes())
                .unwrap_err()
                .message,
        ];
        assert!(refusals.iter().all(|text| text.contains(&rule)), "{rule}: {refusals:#?}");
    }
    server.client("a7").post("/v1/volumes", json!({"name": "notes"})).error(403, "policy-denied");
    server.client("a7").post("/v1/volumes", json!({"name": "data-1"})).json(201);

    // What a job leaves to the defaults is lowered, and the operator is held to none of it.
    let limits = |agent| server.client(agent).run(sh("true")).provenance.limits.unwrap();
    assert_eq!((limits("a8").max_duration_ms, limits("a9").memory_mib), (5000, 64));
    server_rig.sh("--timeout 2h --memory 5G", "true").ok();
    assert!(!server_rig.path("home/ledger/holds").read_dir().unwrap().any(|_| true));
    server_rig.configure("[operator.policy]");
    assert!(
        server_rig.sh("--timeout 2h", "true").error("policy-denied").contains("[operator.policy]")
    );
}

#[test]
fn a_free_job_without_a_policy_never_opens_the_ledger() {
    let server_rig = agents_rig("");
    server_rig.as_ada("", "true").ok();
    server_rig.sh("", "true").ok();
    assert!(!server_rig.path("home/ledger").exists());
}

#[test]
fn an_image_is_judged_by_what_it_is() {
    let server_rig = agents_rig("");
    let registry = Registry::start(&server_rig, false);
    let labelled = Image::busybox()
        .config(json!({"Labels": {"io.cynodeai.sandbox.agent-compatible": "true"}}));
    let good = registry.push(&server_rig, &labelled.save(&server_rig.path("labelled")), "good");
    let bad = registry.push(&server_rig, server_rig.busybox(), "bad");
    let ((name, good_digest), (_, digest)) =
        (good.split_once('@').unwrap(), bad.split_once('@').unwrap());
    server_rig.pinfold(&format!("image pull {bad}")).ok();
    let run = |image: &str| server_rig.sh(&format!("--agent ada --image {image}"), "true");

    server_rig.configure(&format!("policy.allowed_images = ['{name}:lat*']"));
    run(&format!("{name}:latest@{good_digest}")).ok();
    let server = server_rig.serve();
    let ada = server.client("ada");
    server_rig
        .host("skopeo")
        .args([
            "copy",
            "-q",
            server_rig.busybox(),
            &format!("docker-archive:fake.tar:{name}:later"),
        ])
        .ok();
    ada.send("POST", "/v1/images/archive", std::fs::read(server_rig.path("fake.tar")).unwrap())
        .json(201);
    assert_ne!(
        ada.post("/v1/images", json!({"image": format!("{name}:latest@{digest}")})).status,
        200
    );
    for disguise in [digest.to_owned(), format!("{name}:latest@{digest}"), format!("{name}:later")]
    {
        assert!(run(&disguise).error("policy-denied").contains("allowed_images"), "{disguise}");
    }

    server_rig.configure("policy.blocked_images = ['*/bad']\npolicy.require_agent_label = true");
    for disguise in
        [digest.to_owned(), format!("{name}@{digest}"), bad.replace("127.0.0.1", "localhost")]
    {
        assert!(run(&disguise).error("policy-denied").contains("blocked_images"), "{disguise}");
    }
    server_rig.pinfold(&format!("session new --agent ada --image {good}")).ok();
    assert!(
        server_rig
            .pinfold("session new --agent ada")
            .error("policy-denied")
            .contains("require_agent_label")
    );
    server_rig.pinfold("run --agent ada --artifact x -- true").ok();
}

#[test]
fn jobs_and_sessions_of_every_process_count_as_concurrent() {
    let server_rig = agents_rig("policy.max_concurrent = 2");
    let session = server_rig.pinfold("session new --agent ada").ok();
    let job = server_rig.start("--agent ada --image host", "ready; cat");
    assert!(server_rig.as_ada("", "true").error("concurrency-exceeded").contains("max_concurrent"));
    server_rig.pinfold(&format!("session fork {session}")).error("concurrency-exceeded");
    server_rig.sh("--agent bob --image host", "true").ok();
    server_rig.pinfold(&format!("session rm {session}")).ok();
    server_rig.as_ada("", "true").ok();
    drop(job);
    assert_eq!(server_rig.rows("usage --jobs"), [] as [Value; 0]);
}

#[test]
fn a_file_past_the_size_limit_moves_only_in_parts() {
    let server_rig = agents_rig("policy.max_file_size_bytes = 4");
    let server = server_rig.serve();
    let ada = server.client("ada");
    let file = format!("{}/files?path=f", ada.session());
    ada.send("PUT", &file, "abcd").json(200);
    assert!(
        ada.send("PUT", &file, "12345").error(403, "policy-denied").contains("max_file_size_bytes")
    );
    ada.send("PUT", &format!("{file}&offset=4"), "ef").json(200);
    ada.get(&file).error(403, "policy-denied");
    assert_eq!(ada.get(&format!("{file}&offset=2")).text(200), "cdef");
}

#[test]
fn a_mount_file_gives_the_policy_which_its_agent_can_only_read() {
    let server_rig = agents_rig("mount = 'ada.yaml'");
    server_rig.write("home/ada.yaml", MOUNT_FILE);
    let policy = server_rig.ada_reads("/containers/policy");
    assert_eq!(policy, server_rig.serve().client("ada").get("/v1/policy").json(200));
    for (pointer, value) in [
        ("/blocked_images", json!(["*:latest"])),
        ("/prefer", json!("cost")),
        ("/max_file_size_bytes", json!(10_485_760)),
        ("/budget/approval_threshold_usd", json!(5_000_000)),
        ("/powers", json!(["host_image"])),
    ] {
        assert_eq!(policy.pointer(pointer), Some(&value));
    }
    assert!(
        server_rig
            .sh("--agent ada --image node", "true")
            .error("policy-denied")
            .contains("blocked_images")
    );
    server_rig.sh("--agent ada --image node:20 --max-cost 1", "true").error("auth-required");
    let tree = server_rig.library().containers(Some("ada")).unwrap();
    assert_eq!(tree.write("policy", b"{}").unwrap_err().code, "file-denied");

    server_rig.write("home/ada.yaml", MOUNT_FILE.replace("budgeted", "read_only"));
    assert!(server_rig.as_ada("", "true").error("policy-denied").contains("`access`"));
    let server = server_rig.serve();
    let ada = server.client("ada");
    assert_eq!(ada.get("/v1/policy").json(200)["read_only"], true);
    ada.post("/v1/volumes", json!({"name": "v"})).error(403, "policy-denied");
    ada.get("/v1/volumes").json(200);
    let tree = server_rig.library().containers(Some("ada")).unwrap();
    assert_eq!(tree.write("sessions/x/ctl", b"stop").unwrap_err().code, "policy-denied");
}

#[test]
fn a_mistake_in_a_policy_stops_everything() {
    let rig = Rig::new();
    rig.write("home/typo.yaml", MOUNT_FILE.replace("blocked_images", "blocked_image"));
    rig.write("home/ada.yaml", MOUNT_FILE);
    for (settings, words) in [
        ("mount = 'typo.yaml'", "did you mean `blocked_images`?"),
        ("mount = 'missing.yaml'", "there is no"),
        ("mount = 'ada.yaml'\npolicy.prefer = 'cost'", "both here"),
        ("policy.blocked_images = ['node: 18']", "not a pattern"),
        ("budget.per_day_usd = 0.5", "line 5"),
        ("auth.pubkey = 'npub1'", "Nostr public key"),
    ] {
        rig.configure(settings);
        assert!(rig.as_ada("", "true").error("invalid-config").contains(words), "{settings}");
    }
}
