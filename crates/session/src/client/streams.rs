//! The client's side of the `Output`, `Input` and `Watch` conversations.

use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use pinfold_engine::{FolderChange, FolderWatch, Input, Output, OutputReader, Readiness};
use pinfold_model::{Outcome, Result, Stream, check_path};

use super::Connector;
use crate::protocol::frame::DATA_CHUNK_BYTES;
use crate::protocol::{Connection, OutputEvent, WireChange};

pub(super) struct StreamOutput {
    connector: Arc<dyn Connector>,
    connection: Connection,
    /// The stream and the cursor of a data frame that has been announced, and has yet to come.
    announced: Option<(Stream, u64)>,
    end: Option<Option<Box<Outcome>>>,
}

impl StreamOutput {
    pub(super) fn new(connector: Arc<dyn Connector>, connection: Connection) -> Self {
        Self { connector, connection, announced: None, end: None }
    }
}

impl OutputReader for StreamOutput {
    fn next(&mut self, timeout: Duration) -> Result<Option<Output>> {
        let started = Instant::now();
        let broken = |cause| self.connector.explain(cause);
        loop {
            if let Some(outcome) = &self.end {
                return Ok(Some(Output::End(outcome.clone())));
            }
            let left = timeout.saturating_sub(started.elapsed());
            let Some(frame) = self.connection.receive_frame(left).map_err(broken)? else {
                return Ok(None);
            };
            if let Some((stream, cursor)) = self.announced.take() {
                let bytes = frame.into_data().map_err(broken)?;
                return Ok(Some(Output::Data { stream, bytes, cursor }));
            }
            match frame.parse::<Result<OutputEvent>>().map_err(broken)?? {
                OutputEvent::Data { stream, cursor } => self.announced = Some((stream, cursor)),
                OutputEvent::Gap { lost_bytes, cursor } => {
                    return Ok(Some(Output::Gap { lost_bytes, cursor }));
                }
                OutputEvent::End(outcome) => self.end = Some(outcome),
            }
        }
    }

    fn readiness(&self) -> Option<Readiness<'_>> {
        Some(Readiness::Readable(self.connection.as_fd()))
    }
}

/// Has at most one frame on its way, so that a command that does not read stalls the writer, as a pipe would.
pub(super) struct StreamInput {
    connector: Arc<dyn Connector>,
    connection: Connection,
    is_awaiting_ack: bool,
}

impl StreamInput {
    pub(super) fn new(connector: Arc<dyn Connector>, connection: Connection) -> Self {
        Self { connector, connection, is_awaiting_ack: false }
    }

    /// Says whether the command has taken all that was sent, within `timeout`.
    fn await_ack(&mut self, timeout: Duration) -> Result<bool> {
        if self.is_awaiting_ack {
            let ack = self.connection.receive::<Result<()>>(timeout);
            let ack = ack.map_err(|cause| self.connector.explain(cause))?;
            self.is_awaiting_ack = ack.is_none();
            ack.transpose()?;
        }
        Ok(!self.is_awaiting_ack)
    }
}

impl Input for StreamInput {
    fn write(&mut self, bytes: &[u8], timeout: Duration) -> Result<usize> {
        let started = Instant::now();
        if !self.await_ack(timeout)? {
            return Ok(0);
        }
        let chunk = &bytes[..bytes.len().min(DATA_CHUNK_BYTES)];
        self.connection.send_data(chunk).map_err(|cause| self.connector.explain(cause))?;
        self.is_awaiting_ack = true;
        // Waiting here keeps a terminal's end-of-file, which goes on another stream, from overtaking the data.
        self.await_ack(timeout.saturating_sub(started.elapsed()))?;
        Ok(chunk.len())
    }

    fn readiness(&self) -> Option<Readiness<'_>> {
        Some(Readiness::Readable(self.connection.as_fd()))
    }
}

pub(super) struct StreamWatch {
    connector: Arc<dyn Connector>,
    connection: Connection,
}

impl StreamWatch {
    pub(super) fn new(connector: Arc<dyn Connector>, connection: Connection) -> Self {
        Self { connector, connection }
    }
}

impl FolderWatch for StreamWatch {
    fn next(&mut self, timeout: Duration) -> Result<Vec<FolderChange>> {
        let batch = self.connection.receive::<Result<Vec<WireChange>>>(timeout);
        let batch = batch.map_err(|cause| self.connector.explain(cause))?.transpose()?;
        let changes = batch.into_iter().flatten().map(FolderChange::from);
        // The other side is not trusted to name only paths below the watched folder.
        let is_below =
            |change: &FolderChange| change.path.is_relative() && check_path(&change.path).is_ok();
        Ok(changes.filter(is_below).collect())
    }

    fn readiness(&self) -> Option<Readiness<'_>> {
        Some(Readiness::Readable(self.connection.as_fd()))
    }
}
