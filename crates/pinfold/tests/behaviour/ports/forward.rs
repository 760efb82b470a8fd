//! `pinfold session forward`.

use rustix::process::Signal;

use super::ECHO;
use crate::rig::ports::{ask, is_free};
use crate::rig::{Ran, Rig, eventually};

#[test]
fn it_ends_with_its_session() {
    let rig = Rig::new();
    let session = rig.session("");
    let mut forward = session.forward("127.0.20.4:0:8000");
    session.cli(&format!("forward @ {}:8001", forward.addresses[0])).error("port-taken");
    session.cli("forward @ 8000").error("invalid-job");
    session.stop("--now");
    assert!(is_free(forward.addresses[0]));
    forward.wait().error("session-ended");
    session.cli("forward @ 0:8000").error("session-ended");
}

#[test]
fn a_killed_client_leaves_no_port_open() {
    let rig = Rig::new();
    let session = rig.session("");
    session.serve(ECHO, "8000");
    let forward = session.forward("127.0.20.5:0:8000");
    assert_eq!(ask(forward.addresses[0], b"hello").unwrap(), "hello");
    forward.signal(Signal::KILL);
    eventually("the port is closed", || is_free(forward.addresses[0]));
    session.sh("", "true").ok();
}

#[test]
fn an_agent_needs_the_publish_power_and_a_session_of_its_own() {
    let rig = Rig::new();
    let agents = "ada.powers = ['local_images']\nbob.powers = ['local_images', 'publish']";
    rig.write("home/config.toml", format!("[agents]\n{agents}"));
    let adas = rig.session("--agent ada");
    // Without the check, this would be refused for its address.
    let refusal = adas.cli("forward @ --agent ada 192.0.2.77:0:8000").error("policy-denied");
    assert!(refusal.contains("\"publish\""), "{refusal}");
    adas.cli("forward @ --agent bob 0:8000").error("session-not-found");

    let bobs = rig.session("--agent bob");
    bobs.serve(ECHO, "8000");
    let forward = bobs.forward("--agent bob 0:8000");
    assert_eq!(ask(forward.addresses[0], b"hello").unwrap(), "hello");
}
