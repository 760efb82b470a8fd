//! A device's memory is cleared between jobs and after a crash. A device that cannot be cleared is held back.

use std::fs;

use rustix::process::Signal;

use super::{A100, T4};
use crate::rig::{Ran, Rig, eventually};

/// Kills Pinfold while its job has a device.
fn crash_a_job(rig: &Rig) {
    drop(rig.start("--gpus 1", "ready; cat"));
}

#[test]
fn a_device_is_cleared_after_each_job_however_it_ends() {
    let rig = Rig::with_cards(&[T4]);
    let jobs = [("", "true"), ("", "false"), ("--timeout 0.2s", "sleep 9")];
    for (index, (flags, script)) in jobs.iter().enumerate() {
        rig.sh(&format!("--gpus 1 {flags}"), script);
        assert_eq!(rig.resets(), vec!["--gpu-reset -i GPU-0"; index + 1]);
    }
    // This job claims the device, but no sandbox gets it, so it needs no reset.
    rig.sh("--gpus 1 --bind missing:/in", "true").error("io");
    assert_eq!(rig.resets().len(), 3);
    assert_eq!(rig.gpu_states()[0], "free");
}

#[test]
fn after_a_crash_a_device_is_free_and_is_cleared_before_the_next_job() {
    let rig = Rig::with_cards(&[T4]);
    crash_a_job(&rig);
    assert_eq!(rig.resets().len(), 0);
    assert_eq!(rig.gpu_states()[0], "uncleared");
    let _next = rig.start("--gpus 1", "ready; cat");
    assert_eq!(rig.resets(), ["--gpu-reset -i GPU-0"]);
}

#[test]
fn a_crashed_sessions_frozen_processes_go_before_its_device_is_cleared() {
    let rig = Rig::with_cards(&[T4]);
    rig.configure_gpus("clear = ['sh', '-c', 'echo reset beside [$(ls @home/jobs)] >>@calls']");
    let session = rig.session("--gpus 1");
    // The library is opened before the crash, as a server's is, so that only the release can sweep.
    let pinfold = rig.library();
    session.start("", "exec 3</dev/nvidia0; ready; sleep 99");
    session.cli("pause @").ok();
    session.signal_supervisor(Signal::KILL);
    let gpus = pinfold.local().gpus();
    eventually("the lock is free", || gpus.list().unwrap().0[0].sandbox.is_none());
    gpus.release("GPU-0", false).unwrap();
    assert_eq!(rig.resets(), ["reset beside []"]);
    assert!(session.cgroups().is_empty());
}

#[test]
fn a_device_that_fails_to_clear_is_held_back_until_it_is_released() {
    let rig = Rig::with_cards(&[T4, A100]);
    rig.write("broken-GPU-0", "");
    assert_eq!(rig.cards_seen("--gpus 1"), "nvidia0");
    rig.pinfold("gpu release GPU-0").error("gpu-failed");
    fs::remove_file(rig.path("broken-GPU-0")).unwrap();
    assert_eq!(rig.cards_seen("--gpus 1"), "nvidia1");
    let refusal = rig.sh("--gpus 2", "true").error("gpu-unavailable");
    for message in [refusal, rig.pinfold("gpu ls").ok(), rig.pinfold("doctor").ok()] {
        assert!(
            message.contains("held-back") && message.contains("GPU-0 is in use by"),
            "{message}"
        );
    }
    rig.pinfold("gpu release GPU-9").error("gpu-unavailable");
    rig.pinfold("gpu release GPU-0").ok();
    assert_eq!(rig.cards_seen("--gpus 2"), "nvidia0 nvidia1");
}

#[test]
fn a_job_passes_over_a_crashed_device_that_fails_to_clear() {
    let rig = Rig::with_cards(&[T4, A100]);
    crash_a_job(&rig);
    rig.write("broken-GPU-0", "");
    assert_eq!(rig.cards_seen("--gpus 1"), "nvidia1");
    assert_eq!(rig.gpu_states(), ["held-back", "free"]);
    rig.pinfold("gpu release --force GPU-0").ok();
    assert_eq!(rig.resets().len(), 2);
    assert_eq!(rig.gpu_states()[0], "free");
}

#[test]
fn a_clear_that_hangs_is_a_failure() {
    let rig = Rig::with_cards(&[T4]);
    rig.configure_gpus("clear = ['sleep', '99']\ntool_timeout = '3s'");
    rig.sh("--gpus 1", "true").ok();
    assert!(rig.sh("--gpus 1", "true").error("gpu-unavailable").contains("did not finish in 3 s"));
}

#[test]
fn a_query_of_our_own_does_not_spoil_a_reset() {
    let rig = Rig::with_cards(&[T4]);
    let id = rig.pinfold("session new --gpus 1").ok();
    rig.write("slow", "");
    std::thread::scope(|scope| {
        scope.spawn(|| rig.gpus());
        eventually("the query runs", || rig.path("querying").exists());
        rig.pinfold(&format!("session rm {id}")).ok();
    });
    assert_eq!(rig.gpu_states(), ["free"]);
}
