//! The operator's powers reach a request only where policy grants them.

use serde_json::json;

use super::client::{sh, with};
use super::harness::ServerRig;
use crate::rig::{Ran, Rig, with_input};

#[test]
fn each_power_is_denied_until_it_is_granted() {
    let rig = ServerRig(Rig::new().online());
    rig.write("shown/note", "hello\n");
    with_input(&mut rig.pinfold("secret set token"), b"hidden-value").ok();
    let shown = format!("{}:/shown", rig.path("shown").display());
    let private =
        json!({"allow_private": ["10.0.0.0/24"], "network": {"egress_rules": ["10.0.0.1:8080"]}});
    let cases = [
        ("host_image", json!({}), "echo hello"),
        ("local_images", json!({"image": rig.busybox()}), "echo hello"),
        ("bind", json!({"binds": [shown]}), "cat /shown/note"),
        ("allow_private", private, "curl -sS 10.0.0.1:8080"),
        ("inference", json!({"inference": "127.0.0.1:8080"}), "curl -sS localhost:11434"),
        ("runtime", json!({"runtime": "runc"}), "echo hello"),
        (
            "secrets",
            json!({"secrets": {"T": "token@api.test"}}),
            "[ $T != hidden-value ] && echo hello",
        ),
    ];
    // `with-P` has the power P and the `host` image; `without-P` has every other power.
    let mut config = String::new();
    for (power, ..) in &cases {
        let others = cases.iter().map(|case| case.0).filter(|other| other != power).collect();
        for (agent, mut powers) in [("with", vec!["host_image", power]), ("without", others)] {
            let secrets = if powers.contains(&"secrets") { "api.test" } else { "other.test" };
            powers.retain(|power| *power != "secrets");
            config += &format!(
                "[agents.{agent}-{power}]\npowers = {powers:?}\nsecrets = ['token@{secrets}']\n"
            );
        }
    }
    rig.write("home/config.toml", config);

    let server = rig.serve();
    for (power, fields, line) in cases {
        let [granted, denied] =
            ["with", "without"].map(|agent| server.client(&format!("{agent}-{power}")));
        let job = with(sh(line), fields);
        assert!(denied.run(job.clone()).error("policy-denied").contains(power));
        denied.post("/v1/sessions", job.clone()).error(403, "policy-denied");
        assert_eq!(granted.run(job).ok(), "hello\n", "{power}");
    }
    let pull = json!({"image": rig.busybox()});
    server
        .client("without-local_images")
        .post("/v1/images", pull.clone())
        .error(403, "policy-denied");
    server.client("with-local_images").post("/v1/images", pull).json(200);
    server.client("unlisted").run(sh("true")).error("policy-denied");
}

#[test]
fn a_wrong_path_on_the_host_is_the_requests_mistake() {
    let rig = ServerRig::new("[agents.eve]\npowers = ['host_image', 'bind', 'local_images']");
    let server = rig.serve();
    let eve = server.client("eve");
    let folder = json!({"image": "oci-archive:home"});
    eve.post("/v1/sessions", json!({"binds": ["missing:/a"]})).error(400, "invalid-job");
    eve.post("/v1/sessions", folder.clone()).error(400, "invalid-job");
    eve.post("/v1/images", folder).error(400, "invalid-job");
}

#[test]
fn a_fork_is_held_to_the_policy_of_its_own_time() {
    let rig = ServerRig::new("");
    let server = rig.serve();
    let ada = server.client("ada");
    let session = ada.session();
    server.stop();
    rig.write("home/config.toml", "");
    let server = rig.serve();
    server
        .client_with(&ada.key)
        .send("POST", &format!("{session}/fork"), "")
        .error(403, "policy-denied");
}
