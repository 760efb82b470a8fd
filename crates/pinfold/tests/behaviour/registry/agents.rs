//! Where an agent's pull may go, and which of the operator's images it may run.

use std::io::ErrorKind;
use std::net::TcpListener;

use pinfold::Outcome;
use serde_json::{Value, json};

use super::{LOGIN, Registry};
use crate::rig::image::{Image, Layer};
use crate::rig::{Ran, Rig};
use crate::server::harness::ServerRig;

fn run_as(rig: &Rig, agent: &str, image: &str) -> Outcome {
    rig.sh(&format!("--agent {agent} --image {image}"), "true")
}

/// Has the operator pull `private:latest` with a login, and gives that name and its digest.
fn pull_private(rig: &Rig, registry: &Registry) -> (String, String) {
    let source = Image::busybox().layer(Layer::new().file("key", "")).save(&rig.path("private"));
    registry.push(rig, &source, "private");
    let name = format!("{}/private:latest", registry.address);
    rig.write("login", LOGIN);
    let digest = rig.pinfold(&format!("image pull {name} --registry-auth login")).ok();
    (name, digest.trim().to_owned())
}

#[test]
fn an_agent_sends_nothing_to_a_private_registry_that_was_not_named() {
    let server_rig = ServerRig::new("");
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = listener.local_addr().unwrap().port();
    // Neither `*` nor another port names this server.
    server_rig
        .configure("policy.allowed_images = ['*', '127.0.0.1:1/*']\n[images]\npull_timeout = '2s'");
    for host in ["127.0.0.1", "localhost", "127.1", "[::ffff:127.0.0.1]"] {
        let said = run_as(&server_rig, "ada", &format!("{host}:{port}/x")).error("policy-denied");
        assert!(said.contains("`private_registries` under [images]"), "{said}");
    }
    let (server, request) = (server_rig.serve(), json!({"image": format!("127.0.0.1:{port}/x")}));
    for route in ["/v1/images", "/v1/sessions"] {
        server.client("eve").post(route, request.clone()).error(403, "policy-denied");
    }
    listener.set_nonblocking(true).unwrap();
    assert_eq!(listener.accept().unwrap_err().kind(), ErrorKind::WouldBlock);
}

#[test]
fn policy_or_the_settings_can_name_a_private_registry() {
    let rig = Rig::new();
    let registry = Registry::start(&rig, false);
    let image = registry.push(&rig, rig.busybox(), "box");
    rig.configure(&format!("policy.allowed_images = ['{}/b*']", registry.address));
    run_as(&rig, "ada", &image).ok();
    run_as(&rig, "bob", &image).error("policy-denied");
    rig.configure(&format!("[images]\nprivate_registries = ['{}']", registry.address));
    run_as(&rig, "bob", &image).ok();
    rig.configure("[images]\nprivate_registries = ['https://a.test/v2']");
    assert!(rig.pinfold("image ls").error("invalid-config").contains("HOST[:PORT]"));
}

#[test]
fn a_registrys_name_is_judged_by_its_addresses() {
    let rig = Rig::new().online();
    for host in ["private.test", "loopback.test", "mapped.test", "mixed.test", "11.0.1.1"] {
        run_as(&rig, "eve", &format!("{host}/x")).error("policy-denied");
    }
    assert_eq!(rig.read("web.log"), "");
    run_as(&rig, "eve", "ok.test/x").error("image-not-found");
    assert!(rig.read("web.log").contains("ok.test /v2/x/"));
}

#[test]
fn a_pull_connects_to_the_address_that_was_checked() {
    let rig = Rig::new().online();
    // A second lookup of this name would give a private address. The server has no certificate for it.
    let said = run_as(&rig, "eve", "rebind.scripted.test/x").error("registry-unavailable");
    assert!(said.contains("certificate"), "{said}");
    assert_eq!(rig.read("dns.log").matches("query[A] rebind.scripted.test").count(), 1);
}

#[test]
fn an_image_pulled_with_a_login_is_only_for_agents_whose_policy_names_it() {
    let rig = Rig::new();
    let registry = Registry::start(&rig, true);
    let (name, digest) = pull_private(&rig, &registry);
    let by_digest = format!("{}/private@{digest}", registry.address);
    let allow = |pattern: &str| {
        let named = format!("[images]\nprivate_registries = ['{}']", registry.address);
        rig.configure(&format!("policy.allowed_images = [{pattern}]\n{named}"));
    };
    for pattern in [format!("'{}/priv*'", registry.address), format!("'*', '{digest}'")] {
        allow(&pattern);
        for image in [&name, &by_digest, &digest] {
            run_as(&rig, "ada", image).ok();
        }
    }
    rig.pinfold(&format!("image catalogue runner-base {digest}")).ok();
    for pattern in ["", "'*'"] {
        allow(pattern);
        assert!(run_as(&rig, "ada", &name).error("registry-auth").contains("allowed_images"));
        run_as(&rig, "ada", &by_digest).error("registry-auth");
        run_as(&rig, "ada", &digest).error("image-not-found");
        run_as(&rig, "ada", "runner-base").error("policy-denied");
    }
    run_as(&rig, "ada", &format!("{name} --registry-auth login")).ok();
}

#[test]
fn an_agent_is_shown_the_images_that_it_can_run() {
    let server_rig = ServerRig(Rig::new());
    let registry = Registry::start(&server_rig, true);
    let (private, _) = pull_private(&server_rig, &registry);
    let loaded =
        server_rig.pinfold(&format!("image load {}", server_rig.busybox())).ok().trim().to_owned();
    server_rig.session("--image host").cli("snapshot @ operators:v1").ok();
    server_rig.configure(&format!(
        "policy.allowed_images = ['{private}']\n[agents.cy.policy]\nblocked_images = ['{loaded}']"
    ));
    let (server, pinfold) = (server_rig.serve(), server_rig.library());
    for (agent, expected) in [
        ("ada", json!([private])),
        ("bob", json!([loaded, "host"])),
        ("cy", json!([])),
        ("eve", json!([loaded])),
    ] {
        let file = pinfold.containers(Some(agent)).unwrap().read("providers/local/images").unwrap();
        assert_eq!(serde_json::from_slice::<Value>(&file).unwrap(), expected, "{agent}");
        let providers = server.client(agent).get("/v1/providers").json(200);
        assert_eq!(providers[0]["available_images"], expected, "{agent}");
        for image in expected.as_array().unwrap() {
            run_as(&server_rig, agent, image.as_str().unwrap()).ok();
        }
    }
}
