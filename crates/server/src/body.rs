//! Bodies in both directions, between the connection and the engine's blocking calls.

use std::io::{self, ErrorKind, Read, Write};
use std::time::Duration;

use axum::body::{Body, BodyDataStream, Bytes, HttpBody};
use futures_util::{Stream, StreamExt, stream};
use pinfold_model::units::{format_millis, format_size};
use pinfold_model::{Error, Result, code};
use tokio::runtime::Handle;
use tokio::sync::mpsc;
use tokio::task::spawn_blocking;

use crate::agent::Agent;
use crate::failure::{internal, invalid};
use crate::history::OutcomeFile;
use crate::quota::Use;
use crate::service::Service;

const CHUNK_BYTES: usize = 128 << 10;

/// A request's body, held to a size and to a time between its pieces.
pub(crate) struct Incoming {
    pieces: BodyDataStream,
    received: u64,
    limit: u64,
    setting: &'static str,
    timeout: Duration,
}

impl Incoming {
    /// All of a small body, which must arrive within the read timeout as a whole.
    pub(crate) async fn whole(service: &Service, body: Body, limit: u64) -> Result<Vec<u8>> {
        let mut incoming = Self::new(service, body, limit, "max_body")?;
        let (timeout, mut bytes) = (incoming.timeout, Vec::new());
        let gather = async {
            while let Some(piece) = incoming.next().await? {
                bytes.extend_from_slice(&piece);
            }
            Ok(bytes)
        };
        tokio::time::timeout(timeout, gather).await.map_err(|_| too_slow(timeout))?
    }

    fn new(service: &Service, body: Body, limit: u64, setting: &'static str) -> Result<Self> {
        let (declared, timeout) = (body.size_hint().lower(), service.settings.read_timeout);
        let incoming =
            Self { pieces: body.into_data_stream(), received: 0, limit, setting, timeout };
        incoming.check_size(declared).map(|()| incoming)
    }

    async fn next(&mut self) -> Result<Option<Bytes>> {
        let piece = tokio::time::timeout(self.timeout, self.pieces.next()).await;
        let piece = piece.map_err(|_| too_slow(self.timeout))?.transpose();
        let piece =
            piece.map_err(|_| invalid("the request's body was cut short", "send it again"))?;
        self.received += piece.as_ref().map_or(0, Bytes::len) as u64;
        self.check_size(self.received).map(|()| piece)
    }

    fn check_size(&self, size: u64) -> Result<()> {
        if size <= self.limit {
            return Ok(());
        }
        Err(Error::new(
            code::BODY_TOO_LARGE,
            format!("the request's body is larger than {}", format_size(self.limit)),
            format!(
                "send less; or the operator can raise `{}` under [server] in config.toml",
                self.setting
            ),
        ))
    }
}

fn too_slow(timeout: Duration) -> Error {
    let message = format!(
        "the request's body did not arrive within {}",
        format_millis(timeout.as_millis() as u64)
    );
    Error::new(code::REQUEST_TIMED_OUT, message, "send it without pausing")
}

/// Has `work` read a large body on a thread. If the body fails, that is the error.
pub(crate) async fn upload<T: Send + 'static>(
    agent: &Agent,
    body: Body,
    work: impl FnOnce(&Agent, &mut dyn Read) -> Result<T> + Send + 'static,
) -> Result<T> {
    let incoming =
        Incoming::new(agent.service, body, agent.service.settings.max_upload, "max_upload")?;
    let slot = agent.take(Use::Stream)?;
    let mut reader =
        Reader { incoming, runtime: Handle::current(), unread: Bytes::new(), failure: None };
    agent
        .call(move |agent| {
            let _slot = slot;
            let result = work(agent, &mut reader);
            reader.failure.map_or(result, Err)
        })
        .await
}

struct Reader {
    incoming: Incoming,
    runtime: Handle,
    unread: Bytes,
    failure: Option<Error>,
}

impl Read for Reader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.unread.is_empty() && self.failure.is_none() {
            match self.runtime.block_on(self.incoming.next()) {
                Ok(Some(piece)) => self.unread = piece,
                Ok(None) => return Ok(0),
                Err(error) => self.failure = Some(error),
            }
        }
        if let Some(error) = &self.failure {
            return Err(io::Error::other(error.clone()));
        }
        let piece = self.unread.split_to(buffer.len().min(self.unread.len()));
        buffer[..piece.len()].copy_from_slice(&piece);
        Ok(piece.len())
    }
}

/// A body that `work` writes on a thread. A failure before the first bytes is an ordinary error. A
/// later one breaks the connection before the body is complete, so it cannot pass for the end.
pub(crate) async fn download(
    agent: &Agent,
    work: impl FnOnce(&Agent, &mut dyn Write) -> Result<()> + Send + 'static,
) -> Result<Body> {
    let (slot, agent, (sender, mut pieces)) =
        (agent.take(Use::Stream)?, agent.clone(), mpsc::channel(2));
    let thread = spawn_blocking(move || {
        let (_slot, mut writer) = (slot, Writer { sender, held: Vec::new() });
        work(&agent, &mut writer).map(|()| Bytes::from(writer.held))
    });
    let last = async { thread.await.map_err(internal)? };
    let Some(first) = pieces.recv().await else { return last.await.map(Body::from) };
    let middle =
        stream::iter([first]).chain(stream::poll_fn(move |context| pieces.poll_recv(context)));
    Ok(Body::from_stream(middle.map(Ok).chain(stream::once(last))))
}

/// Reads each piece only once the client has taken the last, and holds no thread meanwhile.
pub(crate) fn pieces_of(file: OutcomeFile) -> impl Stream<Item = Result<Bytes>> {
    stream::iter((0..file.length).step_by(CHUNK_BYTES)).then(move |offset| {
        let file = file.clone();
        async move {
            let piece =
                spawn_blocking(move || file.read(offset, CHUNK_BYTES)).await.map_err(internal)?;
            piece.map(Bytes::from).map_err(|error| Error::io("read", "the outcome", error))
        }
    })
}

/// Always holds the latest bytes back, for the work's success to release.
struct Writer {
    sender: mpsc::Sender<Bytes>,
    held: Vec<u8>,
}

impl Write for Writer {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.held.len() >= CHUNK_BYTES && !bytes.is_empty() {
            let piece = std::mem::take(&mut self.held).into();
            self.sender.blocking_send(piece).map_err(|_| ErrorKind::BrokenPipe)?;
        }
        self.held.write(&bytes[..bytes.len().min(CHUNK_BYTES)])
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
