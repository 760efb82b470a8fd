//! Carries a job's standard streams. The job only ever holds pipes, or a terminal of its own, and
//! never one of the caller's descriptors.

use std::fs::File;
use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::thread;

use pinfold_engine::TerminalSize;
use pinfold_model::{Error, Result, code};
use pinfold_sandbox::{Command, ExecReport, Sandbox, Started, Stdio, Tree};
use rustix::fs::{Mode, fchmod};
use rustix::termios::{Winsize, tcsetwinsize};

use crate::ending::no_process_error;

pub(crate) const END_OF_FILE: u8 = 4;

/// The supervisor's ends.
pub(crate) struct Streams {
    pub(crate) pid: u32,
    pub(crate) input: File,
    pub(crate) stdout: File,
    pub(crate) stderr: Option<File>,
    pub(crate) terminal: Option<File>,
}

/// Starts a process for `command`, with fresh streams. Its report says whether the program then runs.
pub(crate) fn spawn(
    sandbox: &mut Sandbox,
    command: &Command,
    terminal: Option<TerminalSize>,
    tree: Tree,
) -> Result<(Streams, ExecReport)> {
    let mut spawn = |stdio| sandbox.spawn(command, stdio, tree)?.map_err(no_process_error);
    if let Some(TerminalSize { rows, columns }) = terminal {
        let Started { pid, terminal, exec } = spawn(Stdio::Terminal { rows, columns })?;
        let master = File::from(terminal.ok_or_else(|| failed(ErrorKind::NotFound.into()))?);
        let copy = || master.try_clone().map_err(failed);
        let (input, stdout) = (copy()?, copy()?);
        return Ok((Streams { pid, input, stdout, stderr: None, terminal: Some(master) }, exec));
    }
    let ((stdin, input), (stdout, out), (stderr, err)) = (pipe()?, pipe()?, pipe()?);
    let Started { pid, exec, .. } =
        spawn(Stdio::Descriptors([stdin.as_fd(), out.as_fd(), err.as_fd()]))?;
    Ok((Streams { pid, input, stdout, stderr: Some(stderr), terminal: None }, exec))
}

fn pipe() -> Result<(File, File)> {
    let (reader, writer) = io::pipe().map_err(failed)?;
    // Opening `/dev/stdout` checks the pipe's mode, and the job's user is not its owner.
    fchmod(&reader, Mode::from_raw_mode(0o666)).map_err(|errno| failed(errno.into()))?;
    Ok((OwnedFd::from(reader).into(), OwnedFd::from(writer).into()))
}

pub(crate) fn failed(cause: io::Error) -> Error {
    Error::new(
        code::SANDBOX_FAILED,
        format!("cannot connect the job's streams: {cause}"),
        "raise `ulimit -n`",
    )
}

impl Streams {
    /// Feeds `source` to the job, and gives back the output side. The feeding thread is never joined,
    /// since `source` may block for ever.
    pub(crate) fn feed(
        self,
        source: Option<Box<dyn Read + Send>>,
    ) -> (File, Option<File>, Option<File>) {
        let Self { mut input, stdout, stderr, terminal, .. } = self;
        let is_terminal = terminal.is_some();
        // A terminal has no write end to close, so even no input must be ended.
        match source.or_else(|| is_terminal.then(|| Box::new(io::empty()) as _)) {
            Some(source) => drop(thread::spawn(move || {
                let last = pump(source, &mut input);
                if is_terminal {
                    // After an unfinished line, the first end-of-file only sends that line.
                    let count = if last.is_none_or(|last| last == b'\n') { 1 } else { 2 };
                    let _ = input.write_all(&[END_OF_FILE; 2][..count]);
                }
            })),
            None => drop(input),
        }
        (stdout, stderr, terminal)
    }
}

/// Copies until either side ends, and gives the last byte. Closing `from` passes a failure of `to`
/// on to the job, as SIGPIPE.
pub(crate) fn pump(mut from: impl Read, mut to: impl Write) -> Option<u8> {
    let (mut buffer, mut last) = (vec![0; 64 << 10], None);
    loop {
        match from.read(&mut buffer) {
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            // A terminal ends with EIO.
            Ok(0) | Err(_) => return last,
            Ok(count) => {
                last = Some(buffer[count - 1]);
                if to.write_all(&buffer[..count]).and_then(|()| to.flush()).is_err() {
                    return last;
                }
            }
        }
    }
}

pub(crate) fn resize(terminal: &File, size: TerminalSize) {
    let _ = tcsetwinsize(
        terminal,
        Winsize { ws_row: size.rows, ws_col: size.columns, ws_xpixel: 0, ws_ypixel: 0 },
    );
}
