//! The scenarios in `scenarios.py`, which uses the official client.

use std::fs;

use crate::rig::image::{Image, Layer, fixtures};
use crate::rig::{Ran, Rig, binary};
use crate::server::harness::ServerRig;

const SCENARIOS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/behaviour/mcp/scenarios.py");

/// `pinfold mcp` gets `flags`, and the server gets the rig's settings.
fn run_scenario(rig: &ServerRig, scenario: &str, flags: &str) {
    let python = format!("{}/sdks/bin/python", fixtures());
    assert!(fs::exists(&python).unwrap(), "run scripts/fixtures first");
    let (key, server) = (rig.key("ada"), rig.serve());
    let mut client = rig.host(python);
    client.args(["-B", SCENARIOS, scenario]).arg(binary()).args(flags.split_whitespace());
    let output = client.env("URL", &server.url).env("KEY", key).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
}

#[test]
fn the_tools_work_in_both_revisions_on_both_transports() {
    run_scenario(&ServerRig::new(""), "everywhere", "");
}

#[test]
fn files_are_read_edited_and_searched_in_an_image_with_no_programs() {
    let rig = ServerRig::new("");
    let image = Image::default().layer(Layer::new().file("etc/motd", "hello\n"));
    run_scenario(&rig, "no_programs", &format!("--image {}", image.save(&rig.path("bare"))));
}

#[test]
fn long_output_and_awkward_files_can_be_read_to_the_end() {
    run_scenario(&ServerRig::new("[sessions]\nlog_size = '2M'"), "long_and_awkward", "");
}

#[test]
fn the_model_cannot_widen_what_the_operator_fixed() {
    let rig = ServerRig(Rig::new().online());
    rig.write(
        "home/config.toml",
        "agents.ada.powers = ['host_image']
        [mcp.sandbox]
        resources.memory_mib = 64
        network.egress_rules = ['ok.test:80']
        volume_attachments = ['notes']",
    );
    rig.pinfold("volume create notes --agent ada").ok();
    run_scenario(&rig, "confined", "--agent ada --memory 64M --allow ok.test:80 --volume notes");
}

#[test]
fn an_idle_sandbox_ends_and_the_model_is_told_of_its_replacement() {
    run_scenario(&ServerRig::new("[mcp]\nidle_timeout = 1"), "expiry", "--idle-timeout 1");
}
