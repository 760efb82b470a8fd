//! A `RUN` that is under way, and the checks that nothing is left of it.

use std::fs;

use serde_json::Value;

use crate::rig::live::cgroups;
use crate::rig::{Ran, Rig, eventually};

/// A Dockerfile whose `RUN` starts a daemon, prints `ready`, and then does `rest`.
pub(super) fn endless_dockerfile(rig: &Rig, rest: &str) -> String {
    let daemon = format!("setsid sh -c 'sleep 1000; :' {} >/dev/null 2>&1", marker(rig));
    format!(
        "FROM busybox\nRUN trap '' HUP INT TERM; {daemon} & echo data >/file; echo ready; {rest}\n"
    )
}

/// A word that is in the arguments of this rig's step alone.
fn marker(rig: &Rig) -> String {
    format!("marker{}", rig.path("").file_name().unwrap().display())
}

fn marked_processes(rig: &Rig) -> Vec<String> {
    let pids = fs::read_dir("/proc")
        .unwrap()
        .flatten()
        .filter_map(|entry| entry.file_name().into_string().ok());
    let marker = marker(rig);
    let is_marked = |pid: &String| {
        fs::read_to_string(format!("/proc/{pid}/cmdline")).is_ok_and(|line| line.contains(&marker))
    };
    pids.filter(is_marked).collect()
}

pub(super) struct RunningStep<'a> {
    rig: &'a Rig,
    /// The sandbox's id, if it has a cgroup.
    id: Option<String>,
}

impl<'a> RunningStep<'a> {
    /// Waits for the step of [`endless_dockerfile`].
    pub(super) fn find(rig: &'a Rig) -> Self {
        let mut memberships = None;
        eventually("the step runs", || {
            let read = |pid| fs::read_to_string(format!("/proc/{pid}/cgroup")).ok();
            memberships = marked_processes(rig).into_iter().find_map(read);
            memberships.is_some()
        });
        let memberships = memberships.unwrap();
        let id = memberships.rsplit_once("/pinfold-").and_then(|(_, rest)| rest.get(..32));
        Self { rig, id: id.map(str::to_owned) }
    }

    #[track_caller]
    pub(super) fn assert_nothing_remains(&self) {
        assert_eq!(marked_processes(self.rig), [""; 0]);
        assert!(self.id.iter().all(|id| cgroups(id).is_empty()));
        assert_nothing_was_made(self.rig);
    }
}

/// Files are looked for first, since any later command would sweep them away.
#[track_caller]
pub(super) fn assert_nothing_was_made(rig: &Rig) {
    for folder in ["home/jobs", "home/images/tmp"] {
        let left: Vec<_> = fs::read_dir(rig.path(folder)).into_iter().flatten().collect();
        assert!(left.is_empty(), "{left:?}");
    }
    let mounts = rig.host("cat").arg("/proc/self/mountinfo").ok();
    assert!(!mounts.contains(rig.path("home").to_str().unwrap()));
    eventually("the loop device is freed", || rig.loop_devices() == 0);
    let images: Vec<Value> = serde_json::from_str(&rig.pinfold("image ls --json").ok()).unwrap();
    assert_eq!(images.len(), 1, "only busybox: {images:?}");
}
