//! Runs one of the operator's programs on the host, for a bounded time.

use std::fs::File;
use std::io::{self, Read, Seek};
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::time::{Duration, Instant};

use pinfold_model::units::{MIB, format_millis};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::{MemfdFlags, memfd_create};
use rustix::io::retry_on_intr;
use rustix::process::{Pid, PidfdFlags, Signal, kill_process_group, pidfd_open};

/// Gives its standard output. The error names it, and has its last words.
pub fn run_tool(command: &mut Command, limit: Duration) -> io::Result<String> {
    let name = command.get_program().to_string_lossy().into_owned();
    run(command, limit).map_err(|cause| io::Error::new(cause.kind(), format!("{name}: {cause}")))
}

fn run(command: &mut Command, limit: Duration) -> io::Result<String> {
    // Files, unlike pipes, neither fill up nor wait for a process that the tool left behind.
    let (stdout, stderr) = (memory_file()?, memory_file()?);
    command.stdout(stdout.try_clone()?).stderr(stderr.try_clone()?);
    let mut child = command.current_dir("/").process_group(0).spawn()?;
    let (pid, deadline) = (Pid::from_child(&child), Instant::now() + limit);
    let ends_by = |deadline: Instant| {
        let pidfd = pidfd_open(pid, PidfdFlags::empty())?;
        retry_on_intr(|| {
            let left = Timespec::try_from(deadline.saturating_duration_since(Instant::now())).ok();
            poll(&mut [PollFd::new(&pidfd, PollFlags::IN)], left.as_ref())
        })
    };
    if ends_by(deadline) != Ok(1) {
        let _ = kill_process_group(pid, Signal::KILL);
        // One that is stuck in a driver does not die, and must not take its caller with it.
        let _ = ends_by(Instant::now() + Duration::from_secs(1));
        let _ = child.try_wait();
        let limit = format_millis(limit.as_millis() as u64);
        return Err(io::Error::other(format!("did not finish in {limit}")));
    }
    let (status, stdout, stderr) = (child.wait()?, text(stdout)?, text(stderr)?);
    if status.success() {
        return Ok(stdout);
    }
    let said = if stderr.trim().is_empty() { stdout } else { stderr };
    let words: Vec<_> = said.split_whitespace().collect();
    let last = words[words.len().saturating_sub(60)..].join(" ");
    Err(io::Error::other(format!("{last} ({status})").trim_start().to_owned()))
}

pub(crate) fn memory_file() -> io::Result<File> {
    Ok(memfd_create(c"pinfold-tool", MemfdFlags::CLOEXEC)?.into())
}

fn text(mut file: File) -> io::Result<String> {
    let mut bytes = Vec::new();
    file.rewind()?;
    file.take(4 * MIB).read_to_end(&mut bytes)?;
    Ok(String::from_utf8_lossy(&bytes).into_owned())
}
