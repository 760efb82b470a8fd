//! Headless Chromium, in a closed network. A launch is slow, so each script makes many checks.

use crate::rig::image::{Image, fixtures};
use crate::rig::{Ran, Rig, binary};
use crate::server::harness::ServerRig;

const HERE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/behaviour/dashboard");

fn drive(rig: &ServerRig, script: &str) {
    let modules = format!("{}/sdks/node_modules", fixtures());
    assert!(std::fs::exists(&modules).unwrap(), "run scripts/fixtures first");
    let chromium = rig.host("sh").args(["-c", "command -v chromium"]).output().unwrap();
    assert!(chromium.status.success(), "install chromium, and put it on PATH");
    let server = rig.serve();
    let mut node = rig.host(format!("{modules}/node/bin/node"));
    node.arg(format!("{HERE}/{script}"))
        .envs([("NODE_PATH", &modules), ("SERVER", &server.url)])
        .env("CHROMIUM", chromium.ok().trim_end())
        .env("PINFOLD", binary())
        .env("OPERATOR_KEY", rig.operator_key())
        .envs([("ADA_KEY", rig.key("ada")), ("BOB_KEY", rig.key("bob"))]);
    let ran = node.output().unwrap();
    server.stop();
    assert!(ran.status.success(), "{}", String::from_utf8_lossy(&ran.stderr));
}

#[test]
fn a_new_server_is_helpful_by_keyboard_and_in_the_dark() {
    drive(&ServerRig(Rig::new().online()), "empty.mjs");
}

#[test]
fn a_busy_server_is_watched_approved_and_stopped() {
    let rig = ServerRig::priced(Rig::new().online());
    // An image from a folder is named by its path, which can be HTML.
    rig.pinfold(&format!("image pull {}", Image::busybox().save(&rig.path("<b>named")))).ok();
    let _fleet = rig.dev_fleet("--runners 2");
    drive(&rig, "busy.mjs");
}
