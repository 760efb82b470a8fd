//! Starts a process with fresh streams. It only ever holds pipes, or a terminal of its own, and never one of
//! the caller's descriptors.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, OwnedFd};

use pinfold_model::{Result, TerminalSize};
use pinfold_sandbox::{ExecReport, ProcessTree, Sandbox, SandboxCommand, SpawnedCommand, Stdio};
use pinfold_session::{CommandStreams, SessionError};
use rustix::fs::{Mode, fchmod};
use rustix::termios::{Winsize, tcsetwinsize};

use super::failures::no_process_error;

pub(super) struct SpawnedProcess {
    pub(super) streams: CommandStreams,
    /// The master side.
    pub(super) terminal: Option<File>,
    /// Says whether the process goes on to execute its program.
    pub(super) exec_report: ExecReport,
}

pub(super) fn spawn(
    sandbox: &mut Sandbox,
    command: &SandboxCommand,
    terminal: Option<TerminalSize>,
    tree: ProcessTree,
) -> Result<SpawnedProcess> {
    let mut spawn = |stdio| sandbox.spawn(command, stdio, tree)?.map_err(no_process_error);
    if let Some(TerminalSize { rows, columns }) = terminal {
        let SpawnedCommand { pid, terminal, exec } = spawn(Stdio::Terminal { rows, columns })?;
        let master = File::from(terminal.ok_or(SessionError::Streams(ErrorKind::NotFound.into()))?);
        let copy = || master.try_clone().map_err(SessionError::Streams);
        let streams = CommandStreams {
            pid: Some(pid),
            input: Some(copy()?),
            input_is_terminal: true,
            stdout: copy()?,
            stderr: None,
        };
        return Ok(SpawnedProcess { streams, terminal: Some(master), exec_report: exec });
    }
    let (their_stdin, input) = pipe().map_err(SessionError::Streams)?;
    let (stdout, their_stdout) = pipe().map_err(SessionError::Streams)?;
    let (stderr, their_stderr) = pipe().map_err(SessionError::Streams)?;
    let theirs = [their_stdin.as_fd(), their_stdout.as_fd(), their_stderr.as_fd()];
    let SpawnedCommand { pid, exec, .. } = spawn(Stdio::Descriptors(theirs))?;
    let streams = CommandStreams {
        pid: Some(pid),
        input: Some(input),
        input_is_terminal: false,
        stdout,
        stderr: Some(stderr),
    };
    Ok(SpawnedProcess { streams, terminal: None, exec_report: exec })
}

pub(super) fn resize(terminal: &File, size: TerminalSize) {
    let size = Winsize { ws_row: size.rows, ws_col: size.columns, ws_xpixel: 0, ws_ypixel: 0 };
    let _ = tcsetwinsize(terminal, size);
}

/// Gives the reading end, and then the writing end.
fn pipe() -> io::Result<(File, File)> {
    let (reader, writer) = io::pipe()?;
    // Opening `/dev/stdout` checks the pipe's mode, and the job's user is not its owner.
    fchmod(&reader, Mode::from_raw_mode(0o666))?;
    Ok((OwnedFd::from(reader).into(), OwnedFd::from(writer).into()))
}
