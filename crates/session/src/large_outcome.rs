//! Lets a server pass a command's outcome on without holding it in memory.
//!
//! As JSON an outcome can take 12 MiB, and a client can take minutes over it. So a server opens the copy of a large
//! one in the session's record, drops its own, and sends the copy a piece at a time.

use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use pinfold_engine::{JsonInFile, Session};
use pinfold_model::{Error, Outcome, Result};

use crate::waiting::read_record;

/// JSON up to this size is no more than a connection's own buffers hold.
pub const LARGE_OUTCOME_BYTES: usize = 128 << 10;

pub fn is_large_outcome(outcome: &Outcome) -> bool {
    serde_json::to_writer(LimitedSink { room: LARGE_OUTCOME_BYTES }, outcome).is_err()
}

/// A command's outcome that waits for a client. Removing the session does not take it away.
pub enum PendingOutcome {
    InFile(JsonInFile),
    /// It is in no file, as when the disk was full or the session has been removed.
    InMemory(Box<Outcome>),
}

impl PendingOutcome {
    /// Drops `outcome` only once the copy in the session's record is open.
    pub async fn new(session: Arc<dyn Session>, command: &str, outcome: Box<Outcome>) -> Self {
        let command = command.to_owned();
        match read_record(move || session.outcome_json(&command)).await {
            Ok(Some(json)) => return Self::InFile(json),
            Ok(None) => {}
            Err(error) => {
                tracing::debug!(code = error.code, "an outcome's record cannot be opened")
            }
        }
        Self::InMemory(outcome)
    }

    /// Brings it into memory, for a caller that has a permit to hold it there.
    pub async fn load(self) -> Result<Box<Outcome>> {
        match self {
            Self::InMemory(outcome) => Ok(outcome),
            Self::InFile(json) => {
                let failure = |error| Error::io("read", "a command's outcome", error);
                read_record(move || read_outcome(&json).map_err(failure)).await
            }
        }
    }
}

fn read_outcome(JsonInFile { file, range }: &JsonInFile) -> io::Result<Box<Outcome>> {
    let mut json = vec![0; (range.end - range.start) as usize];
    file.read_exact_at(&mut json, range.start)?;
    Ok(serde_json::from_slice(&json)?)
}

/// Discards what it is given, and fails once that is more than it has room for.
struct LimitedSink {
    room: usize,
}

impl Write for LimitedSink {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.room = self.room.checked_sub(bytes.len()).ok_or(ErrorKind::FileTooLarge)?;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
