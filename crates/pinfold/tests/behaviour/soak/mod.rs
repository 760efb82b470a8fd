//! Mixed work under faults. `SOAK_JOBS` and `SOAK_SEED` make a longer or another run.

use crate::rig::{Rig, binary};

#[test]
fn kills_and_outages_leave_nothing_behind_and_lose_no_synced_write_or_cost() {
    let mut rig = Rig::new();
    if std::env::var_os("SOAK_JOBS").is_some() {
        rig.lift_time_limit();
    }
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/behaviour/soak/soak.py");
    let mut soak = rig.host("unshare");
    soak.args([
        "--net",
        "--mount",
        "--pid",
        "--fork",
        "--mount-proc",
        "/usr/bin/python3",
        "-B",
        script,
    ]);
    assert!(soak.arg(binary()).arg(rig.busybox()).status().unwrap().success());
}
