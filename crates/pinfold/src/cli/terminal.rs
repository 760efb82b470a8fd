//! The caller's terminal.

use std::io::{self, Read};

use pinfold::TerminalSize;
use rustix::termios::{OptionalActions, Termios, tcgetattr, tcgetwinsize, tcsetattr};

use super::output;

const CTRL_C: u8 = 3;
const CTRL_D: u8 = 4;
const BACKSPACE: u8 = 8;
const DELETE: u8 = 127;

/// The size of the caller's terminal, or 24 by 80 if there is none.
pub(super) fn size() -> TerminalSize {
    let sizes = [tcgetwinsize(io::stdin()), tcgetwinsize(io::stdout()), tcgetwinsize(io::stderr())];
    let size = sizes.into_iter().flatten().find(|size| size.ws_row > 0);
    size.map_or(TerminalSize { rows: 24, columns: 80 }, |size| TerminalSize {
        rows: size.ws_row,
        columns: size.ws_col,
    })
}

/// Leaves echo, editing and Ctrl-C to the job's terminal, until it is dropped.
pub(super) struct RawMode(Option<Termios>);

impl RawMode {
    pub(super) fn enter() -> Self {
        let before = tcgetattr(io::stdin()).ok();
        if let Some(mut raw) = before.clone() {
            raw.make_raw();
            let _ = tcsetattr(io::stdin(), OptionalActions::Now, &raw);
        }
        Self(before)
    }
}

impl Drop for RawMode {
    fn drop(&mut self) {
        if let Some(before) = &self.0 {
            let _ = tcsetattr(io::stdin(), OptionalActions::Now, before);
        }
    }
}

/// Reads a line without showing it. In raw mode it may be of any length, and Ctrl-C arrives as a key,
/// so the terminal is always restored.
pub(super) fn read_unseen(prompt: &str) -> io::Result<String> {
    let (_raw, mut line) = (RawMode::enter(), Vec::new());
    output::prompt(prompt);
    for key in io::stdin().lock().bytes() {
        match key? {
            b'\r' | b'\n' | CTRL_D => break,
            CTRL_C => return Err(io::ErrorKind::Interrupted.into()),
            BACKSPACE | DELETE => line.truncate(line.len().saturating_sub(1)),
            byte => line.push(byte),
        }
    }
    output::prompt("\r\n");
    String::from_utf8(line).map_err(io::Error::other)
}
