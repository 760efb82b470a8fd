//! The machine's capacity, across processes.

use std::process::Stdio;

use rustix::process::Signal;

use crate::rig::{Ran, Rig, eventually};

#[test]
fn without_overcommit_what_does_not_fit_is_refused_until_room_is_made() {
    let rig = Rig::new();
    rig.write("home/config.toml", "[capacity]\novercommit = false\ncpus = 8\nmemory = '1G'\n");
    let (session, mut job) = (rig.session(""), rig.start("--memory 400M", "ready; cat"));
    let refusal = rig.sh("--memory 200M", "true").error("capacity-exceeded");
    assert!(refusal.contains("needs 200 MiB of memory, and this machine has 112 MiB"), "{refusal}");
    session.cli("fork @").error("capacity-exceeded");
    rig.sh("--memory 112M", "true").ok();
    rig.sh("--memory 64M --cpus 7", "true").error("capacity-exceeded");

    job.outcome();
    rig.sh("", "true").ok();
    session.signal_supervisor(Signal::KILL);
    eventually("a dead supervisor holds nothing", || rig.sh("--memory 1G", "true").error.is_none());
}

#[test]
fn of_many_that_start_together_exactly_those_that_fit_do() {
    let rig = Rig::new();
    rig.write("home/config.toml", "[capacity]\novercommit = false\ncpus = 3\n");
    rig.sh("", "true").ok();
    let start = || {
        rig.pinfold(&format!("session new --image {}", rig.busybox()))
            .stdout(Stdio::piped())
            .stderr(Stdio::null())
            .spawn()
            .unwrap()
    };
    let starts: Vec<_> = (0..12).map(|_| start()).collect();
    let ids: Vec<_> =
        starts.into_iter().flat_map(|child| child.wait_with_output().unwrap().stdout).collect();
    let ids = String::from_utf8(ids).unwrap();
    rig.pinfold(&format!("session rm {ids}")).ok();
    assert_eq!(ids.lines().count(), 3);
}

#[test]
fn with_overcommit_only_what_could_never_fit_is_refused() {
    let rig = Rig::new();
    rig.write("home/config.toml", "[capacity]\nmemory = '1G'\n");
    let _sessions = [(); 3].map(|()| rig.session("--memory 1G --cpus 16"));
    rig.sh("--memory 1025M", "true").error("capacity-exceeded");
}
