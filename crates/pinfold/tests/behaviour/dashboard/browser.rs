//! Headless Chromium, in a closed network. A launch is slow, so each script makes many checks.

use std::process::Command;

use crate::rig::image::{Image, fixtures};
use crate::rig::{Ran, Rig, binary};
use crate::server::harness::{Server, ServerRig};

const TESTS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/behaviour");

/// Node.js, about to run a script that drives Chromium against `server`.
pub(crate) fn browser_script(rig: &Rig, server: &Server, script: &str) -> Command {
    let modules = format!("{}/sdks/node_modules", fixtures());
    assert!(std::fs::exists(&modules).unwrap(), "run scripts/fixtures first");
    let chromium = rig.host("sh").args(["-c", "command -v chromium"]).output().unwrap();
    assert!(chromium.status.success(), "install chromium, and put it on PATH");
    let mut node = rig.host(format!("{modules}/node/bin/node"));
    node.arg(format!("{TESTS}/{script}"))
        .envs([("NODE_PATH", &modules), ("SERVER", &server.url)])
        .env("CHROMIUM", chromium.ok().trim_end())
        .env("PINFOLD", binary());
    node
}

#[track_caller]
pub(crate) fn run_script(node: &mut Command) {
    let ran = node.output().unwrap();
    assert!(ran.status.success(), "{}", String::from_utf8_lossy(&ran.stderr));
}

fn drive(rig: &ServerRig, script: &str) {
    let server = rig.serve();
    let mut node = browser_script(rig, &server, &format!("dashboard/{script}"));
    node.env("OPERATOR_KEY", rig.operator_key());
    run_script(node.envs([("ADA_KEY", rig.key("ada")), ("BOB_KEY", rig.key("bob"))]));
    server.stop();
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
