//! One test for each direction that needs no root and no tool but busybox, so that `scripts/guest` runs it too.

use super::denials;
use crate::rig::{Ran, Rig};

const SERVE: &str = "echo inside >index.html && httpd -p 8000 && ready; cat";

#[test]
fn the_internet_is_reached() {
    let rig = Rig::new().online_with_one_server();
    let ran = rig.sh("--internet", "wget -qO- ok.test && wget -qO- 11.0.0.1 && ! nc 11.0.0.2 80");
    assert_eq!(denials(&ran), ["11.0.0.2:80 PrivateAddress --allow-private 11.0.0.2/32"]);
    assert_eq!(ran.ok(), "hello\nhello\n");
}

#[test]
fn a_sessions_rules_are_changed() {
    let rig = Rig::new().online_with_one_server();
    let session = rig.session("");
    for (flags, expected) in [("--internet", "hello\n"), ("--deny ok.test", "")] {
        session.cli(&format!("network @ {flags}")).ok();
        assert_eq!(session.sh("", "wget -qO- ok.test; true").ok(), expected);
    }
}

#[test]
fn a_port_is_published() {
    let rig = Rig::new().online_with_one_server();
    let _server = rig.start("--publish 8080:8000", SERVE);
    let fetch = ["wget", "-qO-", "-Y", "off", "127.0.0.1:8080"];
    assert_eq!(rig.host("busybox").args(fetch).ok(), "inside\n");
}

#[test]
fn a_network_is_shared() {
    let rig = Rig::new().online_with_one_server();
    let _server = rig.start("--network shared --name web", SERVE);
    assert_eq!(rig.sh("--network shared", "wget -qO- web:8000").ok(), "inside\n");
}
