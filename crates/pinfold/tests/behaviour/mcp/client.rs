//! The scenarios in `scenarios.py`, which uses the official client.

use std::fs;

use crate::rig::image::{Image, Layer, fixtures};
use crate::rig::{Ran, Rig, binary};
use crate::server::site::Site;

const SCENARIOS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/behaviour/mcp/scenarios.py");

/// `pinfold mcp` gets `flags`, and the server gets the site's settings.
fn play(site: &Site, scenario: &str, flags: &str) {
    let python = format!("{}/sdks/bin/python", fixtures());
    assert!(fs::exists(&python).unwrap(), "run scripts/fixtures first");
    let (key, server) = (site.key("ada"), site.serve());
    let mut client = site.host(python);
    client.args(["-B", SCENARIOS, scenario]).arg(binary()).args(flags.split_whitespace());
    let output = client.env("URL", &server.url).env("KEY", key).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
}

#[test]
fn the_tools_work_in_both_revisions_on_both_transports() {
    play(&Site::new(""), "everywhere", "");
}

#[test]
fn files_are_read_edited_and_searched_in_an_image_with_no_programs() {
    let site = Site::new("");
    let image = Image::default().layer(Layer::new().file("etc/motd", "hello\n"));
    play(&site, "no_programs", &format!("--image {}", image.save(&site.path("bare"))));
}

#[test]
fn long_output_and_awkward_files_can_be_read_to_the_end() {
    play(&Site::new("[sessions]\nlog_size = '2M'"), "long_and_awkward", "");
}

#[test]
fn the_model_cannot_widen_what_the_operator_fixed() {
    let site = Site(Rig::new().online());
    site.write(
        "home/config.toml",
        "agents.ada.powers = ['host_image']
        [mcp.sandbox]
        resources.memory_mib = 64
        network.egress_rules = ['ok.test:80']
        volume_attachments = ['notes']",
    );
    site.pinfold("volume create notes --agent ada").ok();
    play(&site, "confined", "--agent ada --memory 64M --allow ok.test:80 --volume notes");
}

#[test]
fn an_idle_sandbox_ends_and_the_model_is_told_of_its_replacement() {
    play(&Site::new("[mcp]\nidle_timeout = 1"), "expiry", "--idle-timeout 1");
}
