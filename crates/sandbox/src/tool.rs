//! Runs one of the operator's programs on the host, with a time limit.

use std::fs::File;
use std::io::{self, Read, Seek};
use std::os::fd::AsFd;
use std::os::unix::process::CommandExt;
use std::process::{Command, ExitStatus};
use std::time::Duration;

use pinfold_model::units::{MIB, format_millis};
use rustix::fs::{MemfdFlags, memfd_create};
use rustix::process::{Pid, PidfdFlags, Signal, kill_process_group, pidfd_open};

use crate::wait::is_readable_within;

const MAX_OUTPUT_BYTES: u64 = 4 * MIB;
/// How much of a failed tool's output is quoted, counted from its end.
const QUOTED_WORDS: usize = 60;

#[derive(Debug, thiserror::Error)]
#[error("{program}: {source}")]
pub struct ToolError {
    pub program: String,
    pub source: ToolFailure,
}

#[derive(Debug, thiserror::Error)]
pub enum ToolFailure {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("did not finish in {}", format_millis(.0.as_millis() as u64))]
    TimedOut(Duration),
    #[error("{}", format!("{last_output} ({status})").trim_start())]
    Failed { status: ExitStatus, last_output: String },
}

/// Gives the tool's standard output.
pub fn run_tool(command: &mut Command, timeout: Duration) -> Result<String, ToolError> {
    let program = command.get_program().to_string_lossy().into_owned();
    let _span = tracing::debug_span!("tool", program).entered();
    run(command, timeout).map_err(|source| ToolError { program, source })
}

fn run(command: &mut Command, timeout: Duration) -> Result<String, ToolFailure> {
    // Files, unlike pipes, neither fill up nor wait for a process that the tool left behind.
    let stdout = memory_file()?;
    let stderr = memory_file()?;
    command.stdout(stdout.try_clone()?).stderr(stderr.try_clone()?);
    let mut child = command.current_dir("/").process_group(0).spawn()?;
    let pid = Pid::from_child(&child);
    let pidfd = pidfd_open(pid, PidfdFlags::empty());
    let exits_within = |time| pidfd.as_ref().is_ok_and(|fd| is_readable_within(fd.as_fd(), time));
    if !exits_within(timeout) {
        let _ = kill_process_group(pid, Signal::KILL);
        // A tool that is stuck in a driver does not die, so the wait for its death is bounded too.
        exits_within(Duration::from_secs(1));
        let _ = child.try_wait();
        return Err(ToolFailure::TimedOut(timeout));
    }

    let status = child.wait()?;
    let stdout = read_output(stdout)?;
    if status.success() {
        return Ok(stdout);
    }
    let stderr = read_output(stderr)?;
    let output = if stderr.trim().is_empty() { stdout } else { stderr };
    let words: Vec<_> = output.split_whitespace().collect();
    let last_output = words[words.len().saturating_sub(QUOTED_WORDS)..].join(" ");
    Err(ToolFailure::Failed { status, last_output })
}

pub(crate) fn memory_file() -> io::Result<File> {
    Ok(memfd_create(c"pinfold-tool", MemfdFlags::CLOEXEC)?.into())
}

fn read_output(mut file: File) -> io::Result<String> {
    let mut bytes = Vec::new();
    file.rewind()?;
    file.take(MAX_OUTPUT_BYTES).read_to_end(&mut bytes)?;
    Ok(String::from_utf8_lossy(&bytes).into_owned())
}
