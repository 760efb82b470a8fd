//! Terminals, through the `websockets` library. `terminal.py` holds the cases.

use super::harness::{HERE, ServerRig};
use crate::rig::binary;

fn check(case: &str) {
    let rig = ServerRig::new("");
    let server = rig.serve();
    let ada = server.client("ada");
    let mut python = rig.host(ServerRig::python_with_clients());
    python.args(["-B", &format!("{HERE}/terminal.py"), case, &ada.url, &ada.session()]);
    let output = python.env("KEY", &ada.key).env("PINFOLD", binary()).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
}

#[test]
fn it_has_its_size_from_the_start() {
    check("size_at_start");
}

#[test]
fn it_takes_keys_and_resizes_and_is_reattached_by_cursor() {
    check("shell");
}

#[test]
fn it_carries_every_byte_both_ways_at_once() {
    check("bulk");
}

#[test]
fn mistakes_and_a_revoked_key_end_the_socket_and_not_the_command() {
    check("mistakes");
}
