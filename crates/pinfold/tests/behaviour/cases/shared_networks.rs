//! Sandboxes on one network, under each runtime. `network/peers.rs` has the rest.

use super::RUNTIME;
use crate::rig::{Ran, Rig};

#[test]
fn a_strict_job_and_a_dev_session_reach_each_other() {
    let rig = Rig::under(RUNTIME);
    let dev = rig.peer("--profile dev --network app --name db --network-alias store");
    let script = "print(tcp('db'), udp('db'), tcp('store'), udp('store'), tcp('db', 81), sep=', ')";
    let answers = "198.19.0.3 hello, ".repeat(4);
    assert_eq!(
        rig.call_peers("--network app", script).ok(),
        format!("{answers}ConnectionRefusedError\n")
    );

    let _strict = rig.peer("--network app --name web");
    let called_back = dev.call_peers("print(tcp('web'), udp('web'))");
    assert_eq!(called_back.ok(), "198.19.0.2 hello 198.19.0.2 hello\n");
}
