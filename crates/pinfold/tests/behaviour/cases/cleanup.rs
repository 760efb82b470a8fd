//! Nothing of a job remains on the host, however it ends.

use std::fs;
use std::os::unix::process::CommandExt;
use std::process::Stdio;

use rustix::process::{Pid, Signal, WaitId, WaitIdOptions, kill_process, waitid};

use super::RUNTIME;
use crate::rig::live::Live;
use crate::rig::{Ran, Rig, eventually, is_root};

/// Leaves a daemon and a file behind, so that there is something to clean up.
const LEAVE_TRACES: &str = "setsid sleep 100 & echo data >file; ready;";

/// The job's processes, once it is certain that there is something to clean up.
fn running_processes(rig: &Rig, job: &Live) -> Vec<String> {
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
    let mounts = fs::read_to_string("/proc/self/mountinfo").unwrap();
    assert!(!mounts.contains(rig.path("").to_str().unwrap()));
    eventually("the loop device is freed", || rig.loop_devices() == 0);
}

/// The cgroups that the allocation files name. A file that a kill has cut short names none.
fn recorded_cgroups(rig: &Rig) -> Vec<String> {
    let mut cgroups = Vec::new();
    for entry in fs::read_dir(rig.path("home/jobs")).unwrap().flatten() {
        let bytes = fs::read(entry.path()).unwrap_or_default();
        if let Ok(allocation) = serde_json::from_slice::<serde_json::Value>(&bytes) {
            let paths = allocation["cgroups"].as_array().unwrap();
            cgroups.extend(paths.iter().map(|path| path.as_str().unwrap().to_owned()));
        }
    }
    cgroups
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
        let mut job = rig.start(flags, &format!("{LEAVE_TRACES} {rest}"));
        let pids = running_processes(&rig, &job);
        if let Some(signal) = signal {
            job.signal(signal);
        }
        job.outcome();
        assert!(!pids.iter().any(|pid| fs::exists(format!("/proc/{pid}")).unwrap()), "{rest}");
        assert_nothing_remains(&rig, &job);
    }
}

#[test]
fn after_kill_9_the_job_dies_and_the_next_command_sweeps() {
    let rig = Rig::under(RUNTIME);
    let mut job = rig.start("", &format!("trap '' HUP TERM PIPE; {LEAVE_TRACES} sleep 100"));
    let pids = running_processes(&rig, &job);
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
        cgroups.extend(recorded_cgroups(&rig));
    }
    eventually("the allocation files are swept", || {
        rig.pinfold("image ls").ok();
        fs::read_dir(rig.path("home/jobs")).unwrap().count() == 0
    });
    assert!(!cgroups.iter().any(|path| fs::exists(path).unwrap()));
    eventually("the loop devices are freed", || rig.loop_devices() == 0);
}

#[test]
fn ctrl_z_during_the_start_stops_pinfold_and_the_job_goes_on_after() {
    let rig = Rig::under(RUNTIME);
    let has_clone = |pid: u32| {
        let threads = fs::read_dir(format!("/proc/{pid}/task")).unwrap().flatten();
        let mut lists = threads.filter_map(|thread| fs::read(thread.path().join("children")).ok());
        lists.any(|children| !children.is_empty())
    };
    let mut command = rig.command("-i", &["cat"]);
    let mut child = command.stdin(Stdio::piped()).process_group(0).spawn().unwrap();
    let pid = Pid::from_child(&child);
    while !has_clone(child.id()) {
        assert!(child.try_wait().unwrap().is_none());
    }
    kill_process(pid, Signal::TSTP).unwrap();
    // A parent is told of a stop only once every thread has stopped.
    let stopped = || waitid(WaitId::Pid(pid), WaitIdOptions::STOPPED | WaitIdOptions::NOHANG);
    // The process must be continued even if the wait fails.
    let has_stopped =
        std::panic::catch_unwind(|| eventually("it stops", || stopped().unwrap().is_some()));
    kill_process(pid, Signal::CONT).unwrap();
    assert!(child.wait().unwrap().success());
    assert!(has_stopped.is_ok());
}
