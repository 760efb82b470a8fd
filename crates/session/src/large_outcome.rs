//! Lets a server pass a command's outcome on without holding it in memory.
//!
//! As JSON an outcome can take 12 MiB, and a client can take minutes over it. So a server drops a large one as soon
//! as it has seen its size, and sends the copy in the session's record, a piece at a time.

use std::io::{self, ErrorKind, Write};
use std::sync::Arc;

use pinfold_engine::{JsonInFile, Session};
use pinfold_model::{Outcome, Result};

use crate::waiting::read_record;

/// JSON up to this size is no more than a connection's own buffers hold.
pub const LARGE_OUTCOME_BYTES: usize = 128 << 10;

pub fn is_large_outcome(outcome: &Outcome) -> bool {
    serde_json::to_writer(LimitedSink { room: LARGE_OUTCOME_BYTES }, outcome).is_err()
}

/// Opens the stored outcome of a command that has ended. `None` if it is in no file, as when the disk was full.
pub async fn open_outcome_json(
    session: Arc<dyn Session>,
    command: &str,
) -> Result<Option<JsonInFile>> {
    let command = command.to_owned();
    read_record(move || session.outcome_json(&command)).await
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
