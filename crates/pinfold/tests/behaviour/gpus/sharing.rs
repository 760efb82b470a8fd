//! One sandbox at a time for each device and each slice.

use std::collections::BTreeSet;
use std::thread;

use serde_json::json;

use super::{A100, T4, ZERO};
use crate::rig::{Ran, Rig};

const CLEAR_SETTING: &str =
    "clear = ['sh', '-c', 'echo reset $PINFOLD_GPU_ID of $PINFOLD_GPU_PARENT >>@calls']";

/// Splits card 0 into these profiles, of which the first has the least memory.
fn split_into_slices(rig: &Rig, profiles: &[&str]) {
    let mut listing = rig.read("listing");
    let mut report = String::new();
    for (index, profile) in profiles.iter().enumerate() {
        listing += &format!("  MIG {profile}      Device  {index}: (UUID: MIG-{index})\n");
        let memory = format!("<total>{} MiB</total>", 4864 * (index + 1));
        report += &format!(
            "<mig_device><index>{index}</index><fb_memory_usage>{memory}</fb_memory_usage></mig_device>"
        );
        let nodes = ["nvidia0".to_owned(), format!("nvidia-caps/nvidia-cap{index}")];
        let edits = json!({"deviceNodes": nodes.map(|name| rig.node(&name, ZERO))});
        let entry = json!({"name": format!("0:{index}"), "containerEdits": edits});
        rig.edit_spec(|spec| spec["devices"].as_array_mut().unwrap().push(entry));
    }
    rig.write("listing", listing);
    rig.write("report", format!("<gpu><mig_devices>{report}</mig_devices></gpu>"));
}

#[test]
fn jobs_and_sessions_never_have_one_device_together() {
    let rig = Rig::with_cards(&[T4, A100]);
    let session = rig.session("--gpus 1");
    assert_eq!(session.sh("", "echo /dev/nvidia[0-9] $CARD0").ok(), "/dev/nvidia0 yes\n");
    let message = rig.sh("--gpus 2", "true").error("gpu-busy");
    assert!(message.contains("7.5), busy") && !message.contains(&session.id), "{message}");
    assert_eq!(rig.gpus()[0]["sandbox"], *session.id);
    rig.pinfold("gpu release --force GPU-0").error("gpu-busy");

    let mut job = rig.start("--gpus 1", "test -c /dev/nvidia1 && ready; cat");
    rig.pinfold("session new --gpus 1").error("gpu-busy");
    session.cli("fork @").error("gpu-busy");
    job.outcome().ok();
    assert!(session.stop("").receipt.unwrap().attestation.gpu_seconds > 0);
    assert_eq!(rig.resets(), ["--gpu-reset -i GPU-1", "--gpu-reset -i GPU-0"]);
    assert_eq!(rig.cards_seen("--gpus 2"), "nvidia0 nvidia1");
}

#[test]
fn racing_processes_get_one_device_each() {
    let rig = Rig::with_cards(&[T4, T4, T4]);
    rig.busybox();
    let sessions = thread::scope(|scope| {
        let threads = [(); 3].map(|()| scope.spawn(|| rig.session("--gpus 1")));
        threads.map(|thread| thread.join().unwrap())
    });
    let seen = sessions.iter().map(|session| session.sh("", "echo /dev/nvidia[0-9]").ok());
    assert_eq!(seen.collect::<BTreeSet<_>>().len(), 3);
}

#[test]
fn slices_go_out_one_by_one_and_their_parent_not_at_all() {
    let rig = Rig::with_cards(&[A100]);
    split_into_slices(&rig, &["1g.5gb", "2g.10gb", "1c.3g.20gb"]);
    assert!(rig.sh("--gpus 1", "true").error("gpu-unavailable").contains("no `clear` command"));
    rig.configure_gpus(CLEAR_SETTING);
    assert_eq!(rig.gpu_states(), ["unusable", "free", "free", "unusable"]);
    assert!(rig.sh("--gpu-memory 20G", "true").error("gpu-unavailable").contains("split into"));

    let caps = "head -c1 /dev/nvidia-caps/* >/dev/null && ls /dev/nvidia-caps";
    assert_eq!(rig.sh("--gpu-memory 5G", caps).ok(), "nvidia-cap1\n");
    assert_eq!(rig.resets(), ["reset MIG-1 of GPU-0"]);
    let session = rig.session("--gpus 1");
    assert_eq!(session.sh("", caps).ok(), "nvidia-cap0\n");
    assert_eq!(rig.sh("--gpus 1", caps).ok(), "nvidia-cap1\n");
}

#[test]
fn a_parent_and_its_slices_exclude_each_other_when_the_card_is_split_anew() {
    let rig = Rig::with_cards(&[A100]);
    rig.configure_gpus(CLEAR_SETTING);
    let mut whole = rig.start("--gpus 1", "ready; cat");
    split_into_slices(&rig, &["1g.5gb"]);
    rig.sh("--gpus 1", "true").error("gpu-busy");
    whole.outcome().ok();

    let slice = rig.start("--gpus 1", "ready; cat");
    rig.set_cards(&[A100]);
    rig.sh("--gpus 1", "true").error("gpu-busy");
    // The slice's job is killed, so the whole card must be cleared before its next use.
    drop(slice);
    assert_eq!(rig.gpu_states(), ["uncleared"]);
    rig.sh("--gpus 1", "true").ok();
    assert_eq!(rig.resets().len(), 3);
    assert_eq!(rig.gpu_states()[0], "free");
}
