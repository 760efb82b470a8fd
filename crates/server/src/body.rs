//! Request and response bodies: size and time limits, and adapters for the engine's blocking `Read` and `Write`.

use std::fs::File;
use std::io::{self, ErrorKind, Read, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use axum::body::{Body, BodyDataStream, Bytes, HttpBody};
use futures_util::{Stream, StreamExt, stream};
use hyper::body::{Frame, SizeHint};
use pinfold_model::units::{format_millis, format_size};
use pinfold_model::{Error, Result, code};
use tokio::runtime::Handle;
use tokio::sync::mpsc;
use tokio::time::timeout;

use crate::agent::Agent;
use crate::failure::invalid_request;
use crate::quota::Quota;
use crate::service::Service;

const CHUNK_BYTES: usize = 128 << 10;

/// A request's body, with a limit on its size and on the pause between its chunks.
pub(crate) struct RequestBody {
    chunks: BodyDataStream,
    received_bytes: u64,
    max_bytes: u64,
    /// The setting that `max_bytes` comes from, for the error's hint.
    setting: &'static str,
    read_timeout: Duration,
}

impl RequestBody {
    /// Reads all of a small body. The read timeout applies to the whole of it, so a client cannot trickle it.
    pub(crate) async fn read_all(service: &Service, body: Body, max_bytes: u64) -> Result<Vec<u8>> {
        let mut body = Self::new(service, body, max_bytes, "max_body")?;
        let read_timeout = body.read_timeout;
        let read = async {
            let mut bytes = Vec::new();
            while let Some(chunk) = body.next_chunk().await? {
                bytes.extend_from_slice(&chunk);
            }
            Ok(bytes)
        };
        // guard: small-body-has-a-deadline
        let time_allowed = read_timeout;
        timeout(time_allowed, read).await.map_err(|_| body_timed_out(read_timeout))?
    }

    /// For a large body, such as a file. The caller should hold a [`Quota::Stream`] while it reads.
    pub(crate) fn for_upload(agent: &Agent, body: Body) -> Result<Self> {
        Self::new(agent.service, body, agent.service.settings.max_upload, "max_upload")
    }

    fn new(service: &Service, body: Body, max_bytes: u64, setting: &'static str) -> Result<Self> {
        let declared_bytes = body.size_hint().lower();
        let body = Self {
            chunks: body.into_data_stream(),
            received_bytes: 0,
            max_bytes,
            setting,
            read_timeout: service.settings.read_timeout,
        };
        // guard: declared-body-size-is-checked
        body.check_size(declared_bytes)?;
        Ok(body)
    }

    /// Gives `None` at the end of the body.
    pub(crate) async fn next_chunk(&mut self) -> Result<Option<Bytes>> {
        // guard: upload-pause-has-a-deadline
        let time_allowed = self.read_timeout;
        let chunk = match timeout(time_allowed, self.chunks.next()).await {
            Ok(Some(Ok(chunk))) => chunk,
            Ok(None) => return Ok(None),
            Ok(Some(Err(source))) => {
                let error = invalid_request("the request's body was cut short", "send it again");
                return Err(error.with_source(source));
            }
            Err(_) => return Err(body_timed_out(self.read_timeout)),
        };
        self.received_bytes += chunk.len() as u64;
        // guard: received-body-size-is-checked
        self.check_size(self.received_bytes)?;
        Ok(Some(chunk))
    }

    fn check_size(&self, bytes: u64) -> Result<()> {
        if bytes <= self.max_bytes {
            return Ok(());
        }
        let message = format!("the request's body is larger than {}", format_size(self.max_bytes));
        let setting = self.setting;
        let hint = format!(
            "send less; or the operator can raise `{setting}` under [server] in config.toml"
        );
        Err(Error::new(code::BODY_TOO_LARGE, message, hint))
    }
}

fn body_timed_out(timeout: Duration) -> Error {
    let timeout = format_millis(timeout.as_millis() as u64);
    let message = format!("the request's body did not arrive within {timeout}");
    Error::new(code::REQUEST_TIMED_OUT, message, "send it without pausing")
}

/// Lets `work` read a large body in a slow call. If the body fails, its error replaces whatever `work` made of it.
pub(crate) async fn upload<T: Send + 'static>(
    agent: &Agent,
    body: Body,
    work: impl FnOnce(&Agent, &mut dyn Read) -> Result<T> + Send + 'static,
) -> Result<T> {
    let body = RequestBody::for_upload(agent, body)?;
    let permit = agent.acquire(Quota::Stream)?;
    let mut reader =
        BlockingBodyReader { body, runtime: Handle::current(), unread: Bytes::new(), error: None };
    let read = move |agent: &Agent| {
        let _permit = permit;
        let result = work(agent, &mut reader);
        match reader.error {
            Some(error) => Err(error),
            None => result,
        }
    };
    agent.call_slow(read).await
}

struct BlockingBodyReader {
    body: RequestBody,
    runtime: Handle,
    unread: Bytes,
    error: Option<Error>,
}

impl Read for BlockingBodyReader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.unread.is_empty() && self.error.is_none() {
            match self.runtime.block_on(self.body.next_chunk()) {
                Ok(Some(chunk)) => self.unread = chunk,
                Ok(None) => return Ok(0),
                Err(error) => self.error = Some(error),
            }
        }
        if let Some(error) = &self.error {
            return Err(io::Error::other(error.clone()));
        }
        let chunk = self.unread.split_to(buffer.len().min(self.unread.len()));
        buffer[..chunk.len()].copy_from_slice(&chunk);
        Ok(chunk.len())
    }
}

/// Gives a body that `work` writes in a slow call.
///
/// A failure before the first chunk is returned as an ordinary error. A later one breaks the connection before the
/// body is complete, so that the client cannot mistake it for the end.
pub(crate) async fn download(
    agent: &Agent,
    work: impl FnOnce(&Agent, &mut dyn Write) -> Result<()> + Send + 'static,
) -> Result<Body> {
    let permit = agent.acquire(Quota::Stream)?;
    let (sender, mut receiver) = mpsc::channel(2);
    let last_chunk = agent.spawn_slow(move |agent| {
        let _permit = permit;
        let mut writer = BlockingBodyWriter { sender, unsent: Vec::new() };
        work(agent, &mut writer)?;
        Ok(Bytes::from(writer.unsent))
    })?;

    let Some(first_chunk) = receiver.recv().await else {
        return last_chunk.await.map(Body::from);
    };
    let middle_chunks = stream::poll_fn(move |context| receiver.poll_recv(context));
    let chunks = stream::iter([first_chunk]).chain(middle_chunks).map(Ok);
    Ok(Body::from_stream(chunks.chain(stream::once(last_chunk))))
}

/// Always holds back the latest chunk, which [`download`] sends only if the work has succeeded.
struct BlockingBodyWriter {
    sender: mpsc::Sender<Bytes>,
    unsent: Vec<u8>,
}

impl Write for BlockingBodyWriter {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.unsent.len() >= CHUNK_BYTES && !bytes.is_empty() {
            let chunk = std::mem::take(&mut self.unsent).into();
            self.sender.blocking_send(chunk).map_err(|_| ErrorKind::BrokenPipe)?;
        }
        self.unsent.write(&bytes[..bytes.len().min(CHUNK_BYTES)])
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Streams part of one of the server's own files. Each chunk is read only once the client has taken the one before,
/// and no thread is held in between.
pub(crate) fn file_chunks(
    agent: &Agent,
    file: Arc<File>,
    range: Range<u64>,
) -> impl Stream<Item = Result<Bytes>> + use<> {
    let agent = agent.clone();
    let end = range.end;
    stream::iter(range.step_by(CHUNK_BYTES)).then(move |offset| {
        let agent = agent.clone();
        let file = file.clone();
        let read = move |_: &Agent| {
            let mut chunk = vec![0; (end - offset).min(CHUNK_BYTES as u64) as usize];
            file.read_exact_at(&mut chunk, offset)
                .map_err(|error| Error::io("read", "stored output", error))?;
            Ok(Bytes::from(chunk))
        };
        async move { agent.call_quick(read).await }
    })
}

/// Wraps a body of `length` bytes, and calls `on_sent` when the connection takes the last of them.
///
/// It is not called if the body is dropped first, as it is for a `HEAD` request or when the client leaves. An empty body
/// is never read at all, so for that it is called at once.
pub(crate) fn notify_when_sent(
    body: Body,
    length: u64,
    on_sent: impl FnOnce() + Send + 'static,
) -> Body {
    if length == 0 {
        on_sent();
        return body;
    }
    Body::new(CountedBody { body, remaining_bytes: length, on_sent: Some(Box::new(on_sent)) })
}

struct CountedBody {
    body: Body,
    /// Bytes are counted because hyper stops polling a body at its `Content-Length`, and so never sees its end.
    remaining_bytes: u64,
    on_sent: Option<Box<dyn FnOnce() + Send>>,
}

impl HttpBody for CountedBody {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context,
    ) -> Poll<Option<Result<Frame<Bytes>, Self::Error>>> {
        let frame = ready!(Pin::new(&mut self.body).poll_frame(context));
        if let Some(Ok(frame)) = &frame {
            let length = frame.data_ref().map_or(0, Bytes::len);
            self.remaining_bytes = self.remaining_bytes.saturating_sub(length as u64);
            // guard: only-the-last-byte-completes-a-download
            let is_sent = self.remaining_bytes == 0;
            if is_sent && let Some(on_sent) = self.on_sent.take() {
                on_sent();
            }
        }
        Poll::Ready(frame)
    }

    fn size_hint(&self) -> SizeHint {
        SizeHint::with_exact(self.remaining_bytes)
    }
}
