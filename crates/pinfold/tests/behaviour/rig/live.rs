//! A job that is still running, and its cgroups, processes and loop devices on the host.

use std::fs;
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Child, ChildStdout, Stdio};

use pinfold::Outcome;
use rustix::process::{Pid, Signal, kill_process};

use super::Rig;

/// A running `pinfold run`. Dropping it kills that process, and cleans up after it.
pub(crate) struct Live<'a> {
    rig: &'a Rig,
    pub(crate) child: Child,
    stdout: BufReader<ChildStdout>,
    pub(crate) id: String,
}

impl Rig {
    /// Starts a shell script as a job, and returns once the script has called `ready`.
    pub(crate) fn start(&self, flags: &str, script: &str) -> Live<'_> {
        let script = format!("ready() {{ echo $COWBOY_TASK_ID; }}; {script}");
        let mut command =
            self.command(&format!("-i --result outcome.json {flags}"), &["sh", "-c", &script]);
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let stdout = BufReader::new(child.stdout.take().unwrap());
        let mut live = Live { rig: self, child, stdout, id: String::new() };
        live.id = live.line();
        assert_eq!(live.id.len(), 32, "the job did not start");
        live
    }

    /// Counts the loop devices whose file is in this rig.
    pub(crate) fn loop_devices(&self) -> usize {
        let devices = fs::read_dir("/sys/block").unwrap().flatten();
        let files = devices
            .filter_map(|device| fs::read_to_string(device.path().join("loop/backing_file")).ok());
        files.filter(|file| Path::new(file).starts_with(self.path(""))).count()
    }
}

impl Live<'_> {
    /// Waits for the next line of the job's output.
    pub(crate) fn line(&mut self) -> String {
        let mut line = String::new();
        self.stdout.read_line(&mut line).unwrap();
        line.trim_end().to_owned()
    }

    /// Signals the `pinfold` process, not the job.
    pub(crate) fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    /// Closes the job's input, and waits for its end.
    pub(crate) fn outcome(&mut self) -> Outcome {
        let status = self.child.wait().unwrap();
        let outcome: Outcome = serde_json::from_str(&self.rig.read("outcome.json")).unwrap();
        assert_eq!(status.code(), Some(outcome.exit_status().into()));
        outcome
    }

    pub(crate) fn cgroups(&self) -> Vec<PathBuf> {
        cgroups(&self.id)
    }

    /// The host's ids for the job's processes.
    pub(crate) fn processes(&self) -> Vec<String> {
        let mut pids = Vec::new();
        for cgroup in self.cgroups() {
            let list = fs::read_to_string(cgroup.join("cgroup.procs")).unwrap_or_default();
            pids.extend(list.lines().map(str::to_owned));
        }
        pids.sort();
        pids.dedup();
        pids
    }
}

impl Drop for Live<'_> {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        // Any command that opens the state folder removes what a killed one has left.
        let _ = self.rig.pinfold("image ls").output();
    }
}

/// The cgroups of the sandbox with this id, and those below them, in every hierarchy.
pub(crate) fn cgroups(id: &str) -> Vec<PathBuf> {
    let name = format!("pinfold-{id}");
    let mut found = Vec::new();
    let mut unvisited = vec![PathBuf::from("/sys/fs/cgroup")];
    while let Some(folder) = unvisited.pop() {
        // Other tests' cgroups come and go meanwhile, so errors are ignored.
        for entry in fs::read_dir(&folder).into_iter().flatten().flatten() {
            if entry.file_type().is_ok_and(|kind| kind.is_dir()) {
                unvisited.push(entry.path());
            }
        }
        if folder.iter().any(|component| *component == *name) {
            found.push(folder);
        }
    }
    found
}
