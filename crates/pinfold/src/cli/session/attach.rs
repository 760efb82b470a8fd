//! Connects this process's streams, signals and terminal to a command in a session.

use std::io::{self, IsTerminal, Write};
use std::sync::Arc;
use std::time::Duration;

use pinfold::{
    CommandInfo, Control, Error, Order, Outcome, Output, Result, Session, SessionState, Until,
};
use pinfold_model::code;
use rustix::stdio;
use signal_hook::consts::SIGPIPE;

use crate::cli::stream::Streams;
use crate::cli::terminal::RawMode;

/// How long a signal or a resize may wait to be passed on.
const ORDER_LATENCY: Duration = Duration::from_millis(50);

pub(super) struct AttachedCommand<'a> {
    pub(super) session: Arc<dyn Session>,
    pub(super) command: CommandInfo,
    pub(super) control: Control,
    pub(super) streams: &'a Streams,
    /// This process started the command, so a terminal with no input is ended, and so is a command
    /// whose output has no reader any more.
    pub(super) is_starter: bool,
}

impl AttachedCommand<'_> {
    /// Prints the output from `cursor`, if there is one, and gives the outcome.
    pub(super) fn follow(&self, interactive: bool, cursor: Option<u64>) -> Result<Outcome> {
        let (session, id) = (&self.session, &self.command.id);
        let has_keyboard = self.command.terminal && io::stdin().is_terminal();
        let _raw_mode = has_keyboard.then(RawMode::enter);
        if interactive || has_keyboard {
            let source = self.streams.open(stdio::stdin(), "read", "standard input");
            pinfold_engine::feed(session.clone(), self.command.clone(), source);
        } else if self.command.terminal && self.is_starter {
            let _ = session.close_input(id);
        }
        let mut reader = session.output(id, cursor.unwrap_or(u64::MAX), Until::Ended)?;
        let mut sinks = self.streams.outputs().map(Some);
        loop {
            while let Some(order) = self.control.next_order() {
                match order {
                    Order::Cancel(signal) => self.cancel(signal)?,
                    Order::Resize(size) => drop(session.resize(id, size)),
                    _ => {}
                }
            }
            match reader.next(ORDER_LATENCY)? {
                Some(Output::Data { stream, bytes, .. }) => {
                    let failed =
                        sinks[stream as usize].take_if(|sink| sink.write_all(&bytes).is_err());
                    match failed {
                        Some(_) if self.is_starter => drop(session.cancel(id, SIGPIPE)),
                        Some(_) => return Err(reader_left()),
                        None => {}
                    }
                }
                Some(Output::Gap { lost_bytes, cursor }) => {
                    self.streams.fail(output_lost(lost_bytes, cursor))
                }
                Some(Output::End(Some(outcome))) => return Ok(*outcome),
                Some(Output::End(None)) | None => {}
            }
        }
    }

    fn cancel(&self, signal: i32) -> Result<()> {
        self.session.cancel(&self.command.id, signal).or_else(unless_ending)?;
        if self.session.info()?.state != SessionState::Paused {
            return Ok(());
        }
        let message = "the command is cancelled, but the session is paused";
        Err(Error::new(code::SESSION_PAUSED, message, "it will end when the session is resumed"))
    }
}

/// A session that is ending gives the command an outcome anyway.
fn unless_ending(error: Error) -> Result<()> {
    if error.code == code::SESSION_ENDED { Ok(()) } else { Err(error) }
}

fn reader_left() -> Error {
    Error::new(
        code::IO,
        "the output's reader has left; the command goes on",
        "attach again with --cursor",
    )
}

pub(super) fn output_lost(lost_bytes: u64, cursor: u64) -> Error {
    let message = format!(
        "{lost_bytes} bytes of output before cursor {cursor} had left the log before they were read"
    );
    let hint = "read it with the `exec` that starts it, or raise log_size or ended_size under [sessions] in config.toml";
    Error::new(code::OUTPUT_LOST, message, hint)
}
