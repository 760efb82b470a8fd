//! The serving side of the protocol, for any `Session` and any byte stream.

mod files;
mod outcome;
mod rules;
mod stream;

use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::sync::Arc;

use pinfold_engine::{Output, Session};
use pinfold_model::{Error, Result, code};
use serde_json::{Value, json};
use tokio::io::{AsyncRead, AsyncWrite, copy_bidirectional};
use tokio::runtime::Handle;
use tokio::time::sleep;

use self::outcome::OutcomeMessage;
pub use self::rules::{ServeLimits, ServePermit, ServeRules};
use self::stream::FramedStream;
use super::{OutputEvent, SessionRequest, WireChange, parse_request, parse_snapshot_name};
use crate::waiting::{AsyncInput, AsyncOutput, AsyncWatch};

/// Answers one client's requests until it closes `stream`. It holds no thread while it waits for the client,
/// for output, for room in a command's input or for changes. Other calls use tokio's blocking threads.
///
/// Give each stream a handle of its own: a command waits for a reader on the handle that started it.
pub async fn serve(
    session: Arc<dyn Session>,
    stream: impl AsyncRead + AsyncWrite + Unpin,
    rules: impl ServeRules,
) -> io::Result<()> {
    let mut client = FramedStream::new(stream, Arc::new(rules));
    while let Some(frame) = client.receive().await? {
        let authorized = parse_request(&frame)
            .and_then(|request| Ok((client.rules.authorize(&request)?, request)));
        drop(frame);
        let (_permit, request) = match authorized {
            Ok(authorized) => authorized,
            Err(error) => {
                client.send_error(error).await?;
                continue;
            }
        };
        let session = session.clone();
        let user = match &request {
            SessionRequest::FilesAs { user } | SessionRequest::WatchAs { user, .. } => {
                Some(user.clone())
            }
            _ => None,
        };
        match request {
            SessionRequest::Output { command, cursor, until } => {
                let (handle, id) = (session.clone(), command.clone());
                if let Some(reader) = client.open(move || handle.output(&id, cursor, until)).await?
                {
                    return serve_output(client, session, &command, AsyncOutput::new(reader)).await;
                }
            }
            SessionRequest::Outcome { command } => {
                let (handle, id) = (session.clone(), command.clone());
                let outcome = client.start(move || handle.outcome(&id)).await;
                match outcome {
                    Ok(Some(outcome)) => {
                        let message = OutcomeMessage::Reply;
                        client.send_outcome(message, session, &command, outcome.into()).await?;
                    }
                    no_outcome => client.reply(no_outcome).await?,
                }
            }
            SessionRequest::Input { command } => {
                if let Some(input) = client.open(move || session.input(&command)).await? {
                    return serve_input(client, AsyncInput::new(input)).await;
                }
            }
            SessionRequest::Files | SessionRequest::FilesAs { .. } => {
                let rules = client.rules.clone();
                let open = move || rules.restrict_files(session.files_as(user.as_deref())?);
                if let Some(files) = client.open(open).await? {
                    return files::serve_files(client, files).await;
                }
            }
            SessionRequest::Watch { folder, recursive }
            | SessionRequest::WatchAs { folder, recursive, .. } => {
                let open =
                    move || session.watch_as(user.as_deref(), &folder.into_path(), recursive);
                if let Some(watch) = client.open(open).await? {
                    return serve_watch(client, AsyncWatch::new(watch)).await;
                }
            }
            SessionRequest::Connect { port } => {
                if let Some(socket) = client.open(move || session.connect(port)).await? {
                    return client.carry(socket.into()).await;
                }
            }
            SessionRequest::SetNetworkRules(network) => {
                let rules = client.rules.clone();
                let reply = client.start(move || rules.set_network_rules(&*session, network)).await;
                client.reply(reply).await?;
            }
            request => {
                let reply = client.start(move || answer(&*session, request)).await;
                client.reply(reply).await?;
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
        SessionRequest::CloseInput { command } => json!(session.close_input(&command)?),
        SessionRequest::Signal { command, signal } => json!(session.signal(&command, signal)?),
        SessionRequest::Cancel { command, signal } => json!(session.cancel(&command, signal)?),
        SessionRequest::Resize { command, size } => json!(session.resize(&command, size)?),
        SessionRequest::SetDeadline { after, action } => {
            json!(session.set_deadline(after, action)?)
        }
        SessionRequest::DetachFromOwner => json!(session.detach_from_owner()?),
        SessionRequest::Pause => json!(session.pause()?),
        SessionRequest::Resume => json!(session.resume()?),
        SessionRequest::Snapshot { name } => {
            json!(session.snapshot(parse_snapshot_name(name.as_deref())?.as_ref())?)
        }
        SessionRequest::Stop { now } => json!(session.stop(now)?),
        SessionRequest::Remove => json!(session.remove()?),
        // `serve` has taken the others, which leaves the short cuts.
        SessionRequest::Output { .. }
        | SessionRequest::Outcome { .. }
        | SessionRequest::Input { .. }
        | SessionRequest::Files
        | SessionRequest::FilesAs { .. }
        | SessionRequest::Watch { .. }
        | SessionRequest::WatchAs { .. }
        | SessionRequest::Connect { .. }
        | SessionRequest::SetNetworkRules(_)
        | SessionRequest::ShortCut(_) => {
            let message = "that request works only on a supervisor's own socket";
            return Err(Error::new(code::UNSUPPORTED, message, "use the portable request"));
        }
    })
}

async fn serve_output<S: AsyncRead + AsyncWrite + Unpin>(
    mut client: FramedStream<S>,
    session: Arc<dyn Session>,
    command: &str,
    mut output: AsyncOutput,
) -> io::Result<()> {
    loop {
        let next = tokio::select! {
            next = output.next() => next,
            // The client sends nothing here, so this means that it has left.
            _ = client.has_more() => return Ok(()),
        };
        match next {
            Ok(Output::Data { stream, bytes, cursor }) => {
                client.reply(Ok(OutputEvent::Data { stream, cursor })).await?;
                client.send_data(&bytes).await?;
            }
            Ok(Output::Gap { lost_bytes, cursor }) => {
                client.reply(Ok(OutputEvent::Gap { lost_bytes, cursor })).await?;
            }
            Ok(Output::End(Some(outcome))) => {
                // The reader has a copy of an outcome that the disk refused.
                drop(output);
                return client.send_outcome(OutcomeMessage::End, session, command, outcome).await;
            }
            Ok(Output::End(None)) => return client.reply(Ok(OutputEvent::End(None))).await,
            Err(error) => return client.send_error(error).await,
        }
    }
}

async fn serve_input<S: AsyncRead + AsyncWrite + Unpin>(
    mut client: FramedStream<S>,
    mut input: AsyncInput,
) -> io::Result<()> {
    while client.has_more().await? {
        let Some(frame) = client.receive().await? else { break };
        let bytes = frame.into_data()?;
        // A client sends nothing until its frame has been taken, so anything more means that it has left. The
        // frame is still delivered, unless the command takes so long that it would tie the stream up.
        let abandoned = async {
            let _ = client.has_more().await;
            sleep(client.limits.read_timeout).await;
        };
        let written = tokio::select! {
            written = input.write_all(&bytes) => written,
            () = abandoned => break,
        };
        client.reply(written).await?;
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
            _ = client.has_more() => return Ok(()),
        };
        match changes {
            Ok(changes) => {
                client.reply(Ok(Vec::from_iter(changes.into_iter().map(WireChange::from)))).await?;
            }
            Err(error) => return client.send_error(error).await,
        }
    }
}
