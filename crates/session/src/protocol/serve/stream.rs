//! A client's stream as the serving side sees it: frames in and out, within the server's rules.

use std::io::{self, ErrorKind};
use std::sync::Arc;

use pinfold_model::units::format_size;
use pinfold_model::{Error, Result, code};
use serde::Serialize;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::time::timeout;

use super::rules::{ServeLimits, ServeRules};
use crate::protocol::frame::{self, DATA_CHUNK_BYTES, Frame};
use crate::protocol::port::{self, CarriedSocket};
use crate::waiting::run_blocking;

pub(super) struct FramedStream<S> {
    stream: S,
    inbox: Vec<u8>,
    pub(super) rules: Arc<dyn ServeRules>,
    pub(super) limits: ServeLimits,
}

impl<S: AsyncRead + AsyncWrite + Unpin> FramedStream<S> {
    pub(super) fn new(stream: S, rules: Arc<dyn ServeRules>) -> Self {
        Self { stream, inbox: Vec::new(), limits: rules.limits(), rules }
    }

    /// Waits for any time until the client sends something, and gives `false` if it has closed the stream
    /// instead. It is safe to cancel.
    pub(super) async fn has_more(&mut self) -> io::Result<bool> {
        Ok(!self.inbox.is_empty() || self.read_some().await?)
    }

    /// The next frame, which must come within the read timeout. `None` once the client has closed the stream.
    pub(super) async fn receive(&mut self) -> io::Result<Option<Frame>> {
        // guard: protocol-frame-has-a-deadline
        let time_allowed = self.limits.read_timeout;
        let received = timeout(time_allowed, self.read_frame()).await;
        let received = received.unwrap_or_else(|_| Err(ErrorKind::TimedOut.into()));
        if let Err(cause) = &received
            && let Some(refusal) = self.explain(cause.kind())
        {
            self.send_error(refusal).await?;
        }
        received
    }

    pub(super) async fn reply(&mut self, result: Result<impl Serialize>) -> io::Result<()> {
        let result = result.map_err(|error| self.rules.redact(error));
        let frame = frame::encode_message(&result)?;
        drop(result);
        self.write(&frame).await
    }

    pub(super) async fn send_error(&mut self, error: Error) -> io::Result<()> {
        self.reply(Result::<()>::Err(error)).await
    }

    pub(super) async fn send_data(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.write(&frame::encode_data(bytes)).await
    }

    /// Starts `work` at once on a blocking thread, if the rules give one. Otherwise it drops `work`.
    pub(super) fn start<T, F>(&self, work: F) -> impl Future<Output = Result<T>> + use<S, T, F>
    where
        T: Send + 'static,
        F: FnOnce() -> Result<T> + Send + 'static,
    {
        let started = self.rules.reserve_thread().map(|permit| {
            run_blocking(move || {
                let _permit = permit;
                work()
            })
        });
        async move { started?.await }
    }

    /// Opens what a conversation is about, and tells the client whether that worked.
    pub(super) async fn open<T: Send + 'static>(
        &mut self,
        open: impl FnOnce() -> Result<T> + Send + 'static,
    ) -> io::Result<Option<T>> {
        let opened = self.start(open).await;
        let reply = opened.as_ref().map(drop).map_err(Error::clone);
        self.reply(reply).await?;
        Ok(opened.ok())
    }

    /// Gives the rest of the stream to a connection to one of the session's ports.
    pub(super) async fn carry(self, socket: CarriedSocket) -> io::Result<()> {
        port::carry(self.stream, self.inbox, socket).await
    }

    async fn read_frame(&mut self) -> io::Result<Option<Frame>> {
        loop {
            let mut max_bytes = self.limits.max_message_bytes;
            if frame::starts_with_data(&self.inbox) {
                max_bytes = max_bytes.max(DATA_CHUNK_BYTES);
            }
            if let Some(frame) = frame::take(&mut self.inbox, max_bytes)? {
                return Ok(Some(frame));
            }
            if !self.read_some().await? {
                return Ok(None);
            }
        }
    }

    async fn read_some(&mut self) -> io::Result<bool> {
        self.inbox.reserve(4096);
        Ok(self.stream.read_buf(&mut self.inbox).await? > 0)
    }

    /// What to tell a client whose stream is closed because it broke a limit.
    fn explain(&self, kind: ErrorKind) -> Option<Error> {
        match kind {
            ErrorKind::TimedOut => {
                let message = "the request did not arrive in time";
                Some(Error::new(code::REQUEST_TIMED_OUT, message, "send it without pausing"))
            }
            ErrorKind::FileTooLarge => {
                Some(too_large("request", self.limits.max_message_bytes as u64))
            }
            _ => None,
        }
    }

    /// Sends a frame, or a piece of one.
    pub(super) async fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.stream.write_all(bytes).await?;
        self.stream.flush().await
    }
}

pub(super) fn too_large(what: &str, max_bytes: u64) -> Error {
    let message = format!("the {what} is larger than {}", format_size(max_bytes));
    Error::new(code::BODY_TOO_LARGE, message, "send less, or ask the server's operator for more")
}
