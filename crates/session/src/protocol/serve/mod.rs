//! The serving side of the protocol, for any `Session` and any byte stream.

mod files;

use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::sync::Arc;

use pinfold_engine::{Output, Session};
use pinfold_model::{Error, Result, code};
use serde::Serialize;
use serde_json::{Value, json};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, copy_bidirectional};
use tokio::runtime::Handle;

use super::frame::{self, Frame, MAX_REQUEST_BYTES};
use super::{OutputEvent, SessionRequest, WireChange, parse_request, parse_snapshot_name};
use crate::waiting::{AsyncInput, AsyncOutput, AsyncWatch, run_blocking};

/// Answers one client's requests until it closes `stream`. It holds no thread while it waits for the client,
/// for output, for room in a command's input or for changes. Other calls use tokio's blocking threads.
///
/// `authorize` sees each request first, and its error is the reply. To bound what `Files` may do, wrap the
/// session. Give each stream a handle of its own: a command waits for a reader on the handle that started it.
pub async fn serve(
    session: Arc<dyn Session>,
    stream: impl AsyncRead + AsyncWrite + Unpin,
    mut authorize: impl FnMut(&SessionRequest) -> Result<()>,
) -> io::Result<()> {
    let mut client = FramedStream { stream, inbox: Vec::new() };
    while let Some(frame) = client.receive().await? {
        let request =
            parse_request(&frame).and_then(|request| authorize(&request).map(|()| request));
        let session = session.clone();
        match request {
            Err(error) => client.send(&Result::<()>::Err(error)).await?,
            Ok(SessionRequest::Output { command, cursor, until }) => {
                let open = move || session.output(&command, cursor, until);
                if let Some(reader) = client.open(open).await? {
                    return serve_output(client, AsyncOutput::new(reader)).await;
                }
            }
            Ok(SessionRequest::Input { command }) => {
                if let Some(input) = client.open(move || session.input(&command)).await? {
                    return serve_input(client, AsyncInput::new(input)).await;
                }
            }
            Ok(SessionRequest::Files) => {
                if let Some(files) = client.open(move || session.files()).await? {
                    return files::serve_files(client, files).await;
                }
            }
            Ok(SessionRequest::Watch { folder, recursive }) => {
                let open = move || session.watch(&folder.into_path(), recursive);
                if let Some(watch) = client.open(open).await? {
                    return serve_watch(client, AsyncWatch::new(watch)).await;
                }
            }
            Ok(request) => {
                let reply = run_blocking(move || answer(&*session, request)).await;
                client.send(&reply).await?;
            }
        }
    }
    Ok(())
}

/// Turns a stream that has no descriptor, such as one over TLS or HTTP, into a socket for a
/// [`Connector`](crate::Connector) to give. A task on `runtime` copies between the two until either ends.
pub fn bridge(
    runtime: &Handle,
    mut stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
) -> io::Result<OwnedFd> {
    let (for_client, for_task) = UnixStream::pair()?;
    for_task.set_nonblocking(true)?;
    runtime.spawn(async move {
        let mut socket = tokio::net::UnixStream::from_std(for_task)?;
        copy_bidirectional(&mut socket, &mut stream).await
    });
    Ok(for_client.into())
}

/// Answers a request that has one reply.
fn answer(session: &dyn Session, request: SessionRequest) -> Result<Value> {
    Ok(match request {
        SessionRequest::Info => json!(session.info()?),
        SessionRequest::Spec => json!(session.spec()?),
        SessionRequest::Vitals => json!(session.vitals()?),
        SessionRequest::Start(exec) => json!(session.start(&exec)?),
        SessionRequest::Processes => json!(session.processes()?),
        SessionRequest::Commands => json!(session.commands()?),
        SessionRequest::Command { command } => json!(session.command(&command)?),
        SessionRequest::Outcome { command } => json!(session.outcome(&command)?),
        SessionRequest::CloseInput { command } => json!(session.close_input(&command)?),
        SessionRequest::Signal { command, signal } => json!(session.signal(&command, signal)?),
        SessionRequest::Cancel { command, signal } => json!(session.cancel(&command, signal)?),
        SessionRequest::Resize { command, size } => json!(session.resize(&command, size)?),
        SessionRequest::SetDeadline { after, action } => {
            json!(session.set_deadline(after, action)?)
        }
        SessionRequest::AllowOnly(rules) => json!(session.allow_only(&rules)?),
        SessionRequest::DetachFromOwner => json!(session.detach_from_owner()?),
        SessionRequest::Pause => json!(session.pause()?),
        SessionRequest::Resume => json!(session.resume()?),
        SessionRequest::Snapshot { name } => {
            json!(session.snapshot(parse_snapshot_name(name.as_deref())?.as_ref())?)
        }
        SessionRequest::Stop { now } => json!(session.stop(now)?),
        SessionRequest::Remove => json!(session.remove()?),
        // `serve` has taken the first four, which leaves the short cuts.
        SessionRequest::Output { .. }
        | SessionRequest::Input { .. }
        | SessionRequest::Files
        | SessionRequest::Watch { .. }
        | SessionRequest::ShortCut(_) => {
            let message = "that request works only on a supervisor's own socket";
            return Err(Error::new(code::UNSUPPORTED, message, "use the portable request"));
        }
    })
}

async fn serve_output<S: AsyncRead + AsyncWrite + Unpin>(
    mut client: FramedStream<S>,
    mut output: AsyncOutput,
) -> io::Result<()> {
    loop {
        let next = tokio::select! {
            next = output.next() => next,
            // The client sends nothing here, so this means that it has left.
            _ = client.receive() => return Ok(()),
        };
        match next {
            Ok(Output::Data { stream, bytes, cursor }) => {
                client.send_ok(OutputEvent::Data { stream, cursor }).await?;
                client.send_data(&bytes).await?;
            }
            Ok(Output::Gap { lost_bytes, cursor }) => {
                client.send_ok(OutputEvent::Gap { lost_bytes, cursor }).await?;
            }
            Ok(Output::End(outcome)) => return client.send_ok(OutputEvent::End(outcome)).await,
            Err(error) => return client.send(&Result::<()>::Err(error)).await,
        }
    }
}

async fn serve_input<S: AsyncRead + AsyncWrite + Unpin>(
    mut client: FramedStream<S>,
    mut input: AsyncInput,
) -> io::Result<()> {
    // A client that leaves has been told that its last frame was taken, so that is still delivered.
    while let Some(frame) = client.receive().await? {
        let written = input.write_all(&frame.into_data()?).await;
        client.send(&written).await?;
    }
    Ok(())
}

async fn serve_watch<S: AsyncRead + AsyncWrite + Unpin>(
    mut client: FramedStream<S>,
    mut watch: AsyncWatch,
) -> io::Result<()> {
    loop {
        let changes = tokio::select! {
            changes = watch.next() => changes,
            _ = client.receive() => return Ok(()),
        };
        match changes {
            Ok(changes) => {
                client.send_ok(Vec::from_iter(changes.into_iter().map(WireChange::from))).await?;
            }
            Err(error) => return client.send(&Result::<()>::Err(error)).await,
        }
    }
}

struct FramedStream<S> {
    stream: S,
    inbox: Vec<u8>,
}

impl<S: AsyncRead + AsyncWrite + Unpin> FramedStream<S> {
    /// `None` once the client has closed the stream. It is safe to cancel.
    async fn receive(&mut self) -> io::Result<Option<Frame>> {
        loop {
            if let Some(frame) = frame::take(&mut self.inbox, MAX_REQUEST_BYTES)? {
                return Ok(Some(frame));
            }
            self.inbox.reserve(4096);
            if self.stream.read_buf(&mut self.inbox).await? == 0 {
                return Ok(None);
            }
        }
    }

    async fn send(&mut self, message: &impl Serialize) -> io::Result<()> {
        let frame = frame::encode_message(message)?;
        self.write(&frame).await
    }

    async fn send_ok(&mut self, value: impl Serialize) -> io::Result<()> {
        self.send(&Result::<_>::Ok(value)).await
    }

    async fn send_data(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.write(&frame::encode_data(bytes)).await
    }

    /// Opens what a conversation is about, and tells the client whether that worked.
    async fn open<T: Send + 'static>(
        &mut self,
        open: impl FnOnce() -> Result<T> + Send + 'static,
    ) -> io::Result<Option<T>> {
        let opened = run_blocking(open).await;
        let reply: Result<()> = opened.as_ref().map(drop).map_err(Error::clone);
        self.send(&reply).await?;
        Ok(opened.ok())
    }

    async fn write(&mut self, frame: &[u8]) -> io::Result<()> {
        self.stream.write_all(frame).await?;
        self.stream.flush().await
    }
}
