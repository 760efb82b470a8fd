//! Nothing of a job remains on the host, however it ends.

use std::fs;
use std::os::unix::process::CommandExt;
use std::process::Stdio;

use rustix::process::{Pid, Signal, WaitId, WaitIdOptions, kill_process, waitid};

use super::RUNTIME;
use crate::rig::live::Live;
use crate::rig::{Ran, Rig, eventually, is_root};

const DAEMON: &str = "setsid sleep 100 & echo data >file; ready;";

/// The job's processes, once it is certain that there is something to clean up.
fn traces(rig: &Rig, job: &Live) -> Vec<String> {
    assert!(job.processes().len() >= 3);
    assert_eq!(rig.loop_devices(), usize::from(is_root()));
    job.processes()
}

fn is_alive(pid: &String) -> bool {
    fs::read_to_string(format!("/proc/{pid}/stat")).is_ok_and(|stat| !stat.contains(") Z "))
}

fn assert_nothing_remains(rig: &Rig, job: &Live) {
    assert!(job.cgroups().is_empty());
    assert_eq!(fs::read_dir(rig.path("home/jobs")).unwrap().count(), 0);
    assert!(
        !fs::read_to_string("/proc/self/mountinfo")
            .unwrap()
            .contains(rig.path("").to_str().unwrap())
    );
    eventually("the loop device is freed", || rig.loop_devices() == 0);
}

#[test]
fn after_an_exit_a_timeout_an_oom_or_a_cancel() {
    let rig = Rig::under(RUNTIME);
    for (flags, rest, signal) in [
        ("", "cat", None),
        ("--timeout 4s", "sleep 100", None),
        ("--memory 64M", "cat; dd if=/dev/zero of=/dev/null bs=256M count=1", None),
        ("", "sleep 100", Some(Signal::TERM)),
    ] {
        let mut job = rig.start(flags, &format!("{DAEMON} {rest}"));
        let pids = traces(&rig, &job);
        signal.into_iter().for_each(|signal| job.signal(signal));
        job.outcome();
        assert!(!pids.iter().any(|pid| fs::exists(format!("/proc/{pid}")).unwrap()), "{rest}");
        assert_nothing_remains(&rig, &job);
    }
}

#[test]
fn after_kill_9_the_job_dies_and_the_next_command_sweeps() {
    let rig = Rig::under(RUNTIME);
    let mut job = rig.start("", &format!("trap '' HUP TERM PIPE; {DAEMON} sleep 100"));
    let pids = traces(&rig, &job);
    rig.pinfold("image ls").ok();
    assert!(pids.iter().all(is_alive), "a live job was swept");

    job.signal(Signal::KILL);
    job.child.wait().unwrap();
    eventually("the job dies", || !pids.iter().any(is_alive));
    assert!(!job.cgroups().is_empty());
    rig.pinfold("image ls").ok();
    assert_nothing_remains(&rig, &job);
}

#[test]
fn after_kill_9_at_any_moment_of_the_start() {
    let rig = Rig::under(RUNTIME);
    rig.sh("", "true").ok();
    let mut cgroups = Vec::new();
    for delay in 0..40 {
        let mut child = rig.command("", &["sleep", "100"]).spawn().unwrap();
        std::thread::sleep(std::time::Duration::from_micros(delay * delay * 40));
        child.kill().unwrap();
        child.wait().unwrap();
        let notes = fs::read_dir(rig.path("home/jobs")).unwrap().flatten();
        let notes = notes.filter_map(|note| {
            serde_json::from_slice::<serde_json::Value>(&fs::read(note.path()).ok()?).ok()
        });
        cgroups.extend(notes.flat_map(|note| note["cgroups"].as_array().unwrap().clone()));
    }
    eventually("the notes are swept", || {
        rig.pinfold("image ls").ok();
        fs::read_dir(rig.path("home/jobs")).unwrap().count() == 0
    });
    assert!(!cgroups.iter().any(|path| fs::exists(path.as_str().unwrap()).unwrap()));
    eventually("the loop devices are freed", || rig.loop_devices() == 0);
}

#[test]
fn ctrl_z_during_the_start_stops_pinfold_and_the_job_goes_on_after() {
    let rig = Rig::under(RUNTIME);
    let has_clone = |pid: u32| {
        let threads = fs::read_dir(format!("/proc/{pid}/task")).unwrap().flatten();
        threads.filter_map(|own| fs::read(own.path().join("children")).ok()).any(|all| all != b"")
    };
    let mut command = rig.command("-i", &["cat"]);
    let mut child = command.stdin(Stdio::piped()).process_group(0).spawn().unwrap();
    let pid = Pid::from_child(&child);
    while !has_clone(child.id()) {
        assert!(child.try_wait().unwrap().is_none());
    }
    kill_process(pid, Signal::TSTP).unwrap();
    // A shell hears of it only once every thread has stopped.
    let stopped = || waitid(WaitId::Pid(pid), WaitIdOptions::STOPPED | WaitIdOptions::NOHANG);
    let heard =
        std::panic::catch_unwind(|| eventually("it stops", || stopped().unwrap().is_some()));
    kill_process(pid, Signal::CONT).unwrap();
    assert!(child.wait().unwrap().success() && heard.is_ok());
}
