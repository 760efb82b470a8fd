//! The user's terminal: its size, raw mode, and reading a password from it.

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
    match sizes.into_iter().flatten().find(|size| size.ws_row > 0) {
        Some(size) => TerminalSize { rows: size.ws_row, columns: size.ws_col },
        None => TerminalSize { rows: 24, columns: 80 },
    }
}

/// Keeps the terminal in raw mode until it is dropped, which leaves echo, line editing and Ctrl-C to the
/// job's own terminal.
pub(super) struct RawMode {
    /// `None` if standard input is not a terminal.
    saved_modes: Option<Termios>,
}

impl RawMode {
    pub(super) fn enter() -> Self {
        let saved_modes = tcgetattr(io::stdin()).ok();
        if let Some(mut modes) = saved_modes.clone() {
            modes.make_raw();
            set_modes(&modes);
        }
        Self { saved_modes }
    }
}

impl Drop for RawMode {
    fn drop(&mut self) {
        if let Some(modes) = &self.saved_modes {
            set_modes(modes);
        }
    }
}

fn set_modes(modes: &Termios) {
    if let Err(error) = tcsetattr(io::stdin(), OptionalActions::Now, modes) {
        tracing::debug!(%error, "cannot set the terminal's modes");
    }
}

/// Reads a line without showing it. In raw mode it may be of any length, and Ctrl-C arrives as a key,
/// so the terminal is always restored.
pub(super) fn read_password(prompt: &str) -> io::Result<String> {
    let _raw_mode = RawMode::enter();
    let mut line = Vec::new();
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
