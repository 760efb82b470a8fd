//! What clients ask of a keeper: one request on each connection, and one `Result` in reply.
//!
//! A message is its length, as four big-endian bytes, and then JSON.

use std::io::{self, ErrorKind, Read, Write};

use pinfold_model::{Exec, TerminalSize};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

const MAX_MESSAGE_BYTES: u32 = 16 << 20;

#[derive(Serialize, Deserialize)]
pub(super) enum Ask {
    /// For a short while, or until the connection closes, the command then waits as after `Follow`.
    Start(Exec),
    /// The command waits for its starter, who reads from this cursor, until the connection closes.
    Follow(String, u64),
    /// Gives the log's end and whether the command has ended, once that is past `cursor` or it has.
    Await {
        command: String,
        cursor: u64,
        timeout_ms: u64,
        #[serde(default)]
        is_starter: bool,
    },
    /// The rest of the connection is the command's input.
    Input(String),
    CloseInput(String),
    Signal(String, i32),
    Cancel(String, i32),
    Resize(String, TerminalSize),
    /// The session is not idle until the connection closes.
    Use,
    Keep,
    Pause(bool),
    Stop {
        now: bool,
    },
}

pub(super) fn send(to: &mut impl Write, message: &impl Serialize) -> io::Result<()> {
    let bytes = serde_json::to_vec(message)?;
    to.write_all(&[&(bytes.len() as u32).to_be_bytes(), &bytes[..]].concat())
}

pub(super) fn receive<T: DeserializeOwned>(from: &mut dyn Read) -> io::Result<T> {
    let mut length = [0; 4];
    from.read_exact(&mut length)?;
    let length = Some(u32::from_be_bytes(length)).filter(|length| *length <= MAX_MESSAGE_BYTES);
    let mut bytes = vec![0; length.ok_or(ErrorKind::InvalidData)? as usize];
    from.read_exact(&mut bytes)?;
    Ok(serde_json::from_slice(&bytes)?)
}
