//! Sends a command's outcome to a client that may be slow to read it.

use std::io;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use pinfold_engine::{JsonInFile, Session};
use pinfold_model::{Error, Outcome};
use tokio::io::{AsyncRead, AsyncWrite};

use super::stream::FramedStream;
use crate::large_outcome::{PendingOutcome, is_large_outcome};
use crate::protocol::OutputEvent;
use crate::protocol::frame::{self, DATA_CHUNK_BYTES};
use crate::waiting::read_record;

/// The message that carries an outcome.
#[derive(Clone, Copy)]
pub(super) enum OutcomeMessage {
    /// The reply to an `Outcome` request.
    Reply,
    /// The last event of an `Output` conversation.
    End,
}

impl OutcomeMessage {
    /// The message's JSON before and after the outcome's.
    fn envelope(self) -> (&'static [u8], &'static [u8]) {
        match self {
            Self::Reply => (br#"{"Ok":"#, b"}"),
            Self::End => (br#"{"Ok":{"end":"#, b"}}"),
        }
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> FramedStream<S> {
    pub(super) async fn send_outcome(
        &mut self,
        message: OutcomeMessage,
        session: Arc<dyn Session>,
        command: &str,
        outcome: Box<Outcome>,
    ) -> io::Result<()> {
        // guard: protocol-sends-a-large-outcome-from-its-file
        let is_large = is_large_outcome(&outcome);
        if !is_large {
            return self.send_from_memory(message, outcome).await;
        }
        match PendingOutcome::new(session, command, outcome).await {
            PendingOutcome::InFile(json) => self.send_from_file(message, json).await,
            PendingOutcome::InMemory(outcome) => self.send_with_permit(message, outcome).await,
        }
    }

    async fn send_from_memory(
        &mut self,
        message: OutcomeMessage,
        outcome: Box<Outcome>,
    ) -> io::Result<()> {
        match message {
            OutcomeMessage::Reply => self.reply(Ok(outcome)).await,
            OutcomeMessage::End => self.reply(Ok(OutputEvent::End(Some(outcome)))).await,
        }
    }

    /// Waits until the outcome's JSON may be in memory.
    async fn send_with_permit(
        &mut self,
        message: OutcomeMessage,
        outcome: Box<Outcome>,
    ) -> io::Result<()> {
        let _permit = match self.rules.outcome_permits() {
            Some(permits) => Some(permits.acquire_owned().await.map_err(io::Error::other)?),
            None => None,
        };
        self.send_from_memory(message, outcome).await
    }

    async fn send_from_file(
        &mut self,
        message: OutcomeMessage,
        json: JsonInFile,
    ) -> io::Result<()> {
        let JsonInFile { file, range } = json;
        let (before, after) = message.envelope();
        let length = before.len() + (range.end - range.start) as usize + after.len();
        self.write(&[&frame::message_header(length), before].concat()).await?;
        for offset in range.clone().step_by(DATA_CHUNK_BYTES) {
            let file = file.clone();
            let mut chunk = vec![0; DATA_CHUNK_BYTES.min((range.end - offset) as usize)];
            let read = move || match file.read_exact_at(&mut chunk, offset) {
                Ok(()) => Ok(chunk),
                Err(error) => Err(Error::io("read", "a command's outcome", error)),
            };
            // The frame has begun, so a failure can only break the stream.
            let chunk = read_record(read).await.map_err(io::Error::other)?;
            self.write(&chunk).await?;
        }
        self.write(after).await
    }
}
