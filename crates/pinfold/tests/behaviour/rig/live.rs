//! A job that is still running, and its traces on the host.

use std::fs;
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Child, ChildStdout, Stdio};

use pinfold::Outcome;
use rustix::process::{Pid, Signal, kill_process};

use super::Rig;

/// Dropping it kills Pinfold, and sweeps.
pub(crate) struct Live<'a> {
    rig: &'a Rig,
    pub(crate) child: Child,
    stdout: BufReader<ChildStdout>,
    pub(crate) id: String,
}

impl Rig {
    /// Returns once the script calls `ready`.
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

    /// The loop devices whose file is in this rig.
    pub(crate) fn loop_devices(&self) -> usize {
        let devices = fs::read_dir("/sys/block").unwrap().flatten();
        let files = devices
            .filter_map(|device| fs::read_to_string(device.path().join("loop/backing_file")).ok());
        files.filter(|file| Path::new(file).starts_with(self.path(""))).count()
    }
}

impl Live<'_> {
    pub(crate) fn line(&mut self) -> String {
        let mut line = String::new();
        self.stdout.read_line(&mut line).unwrap();
        line.trim_end().to_owned()
    }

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
        let lists = self
            .cgroups()
            .into_iter()
            .filter_map(|cgroup| fs::read_to_string(cgroup.join("cgroup.procs")).ok());
        let mut pids: Vec<_> = lists.collect::<String>().lines().map(str::to_owned).collect();
        pids.sort();
        pids.dedup();
        pids
    }
}

impl Drop for Live<'_> {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        let _ = self.rig.pinfold("image ls").output();
    }
}

pub(crate) fn cgroups(id: &str) -> Vec<PathBuf> {
    let (name, mut found, mut queue) =
        (format!("pinfold-{id}"), Vec::new(), vec![PathBuf::from("/sys/fs/cgroup")]);
    while let Some(folder) = queue.pop() {
        let entries = fs::read_dir(&folder).into_iter().flatten().flatten();
        queue.extend(
            entries
                .filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_dir()))
                .map(|entry| entry.path()),
        );
        found.extend(folder.iter().any(|part| *part == *name).then_some(folder));
    }
    found
}
