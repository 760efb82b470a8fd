//! Connects a WebSocket to a command's terminal.

use std::sync::Arc;
use std::time::Duration;

use axum::body::Bytes;
use axum::extract::ws::rejection::WebSocketUpgradeRejection;
use axum::extract::ws::{CloseFrame, Message, WebSocket, WebSocketUpgrade, close_code};
use futures_util::stream::{SplitSink, SplitStream};
use futures_util::{SinkExt, StreamExt};
use pinfold_engine::{Output, Session, Until};
use pinfold_model::{Error, Outcome, Result, TerminalSize, code};
use pinfold_session::{PendingOutcome, is_large_outcome};
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::time::timeout;
use utoipa::IntoParams;

use super::extract::{CommandPath, PathParams, Query};
use crate::agent::Agent;
use crate::failure::{ApiResult, internal_error, invalid_request};
use crate::follow::{CommandInput, OutputStream, open_output_at, unless_stopping};
use crate::outcome_response::OutcomePermit;

const MAX_MESSAGE_BYTES: usize = 1 << 20;
const READ_BUFFER_BYTES: usize = 16 << 10;
const PING_INTERVAL: Duration = Duration::from_secs(15);
/// How long the client has to answer the server's close frame.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(super) struct TerminalQuery {
    /// How many bytes the client has received already, counting those that were lost in gaps.
    #[serde(default)]
    cursor: u64,
}

/// What a client may send in a text frame.
#[derive(Deserialize)]
#[serde(tag = "type", rename_all = "snake_case")]
enum ControlMessage {
    Resize(TerminalSize),
}

struct AttachedTerminal {
    agent: Agent,
    session: Arc<dyn Session>,
    command: String,
}

/// Attach to a command's terminal by WebSocket
///
/// Binary frames carry its bytes both ways. The client may send the text
/// `{"type": "resize", "rows": 40, "columns": 120}`. The server's text frames have the type `gap`, with
/// `lost_bytes` and `cursor`; and last, `end` with `outcome` or `error` with `error`.
#[utoipa::path(get, path = "/v1/sessions/{id}/commands/{command}/terminal", params(CommandPath, TerminalQuery), responses((status = 101)))]
pub(super) async fn attach_terminal(
    agent: Agent,
    PathParams(CommandPath { id, command }): PathParams<CommandPath>,
    Query(TerminalQuery { cursor }): Query<TerminalQuery>,
    upgrade: Result<WebSocketUpgrade, WebSocketUpgradeRejection>,
) -> ApiResult {
    let session = agent.open_session(id).await?;
    let terminal = AttachedTerminal { agent, session, command };
    let outputs = terminal.open_output(cursor).await?;

    // This is checked last, so that a plain GET is told first if the command is missing or has no terminal.
    let upgrade = upgrade.map_err(|source| {
        invalid_request(source.body_text(), "connect with a WebSocket client").with_source(source)
    })?;
    let upgrade = upgrade
        .max_message_size(MAX_MESSAGE_BYTES)
        .max_frame_size(MAX_MESSAGE_BYTES)
        .read_buffer_size(READ_BUFFER_BYTES);
    Ok(upgrade.on_upgrade(async move |socket| {
        let close_requested = async {
            // guard: revoked-key-ends-a-terminal
            terminal.agent.connection.close_requested().await;
        };
        tokio::select! {
            () = terminal.serve(socket, outputs) => {}
            () = close_requested => {}
        }
    }))
}

impl AttachedTerminal {
    async fn open_output(&self, cursor: u64) -> Result<OutputStream> {
        let session = self.session.clone();
        let command = self.command.clone();
        let open = move |agent: &Agent| {
            let session =
                agent.take_start_handle(session.id(), &command).map_or(session, Arc::from);
            if !session.command(&command)?.terminal {
                let hint = "start it with `terminal`, or follow its /output";
                return Err(Error::new(code::NO_TERMINAL, "the command has no terminal", hint));
            }
            open_output_at(&*session, &command, cursor, Until::Ended)
        };
        OutputStream::open(&self.agent, open).await
    }

    async fn serve(&self, socket: WebSocket, outputs: OutputStream) {
        // The two directions run concurrently, since a command may read no input until its output has been taken.
        let (mut sink, mut messages) = socket.split();
        // The socket's buffer keeps the size of its largest message, so the permit lasts as long as the socket.
        let mut permit = None;
        let follow = async {
            let Some(outcome) = send_output(&mut sink, outputs).await? else { return Ok(None) };
            self.end_message(outcome, &mut permit).await.map(Some)
        };
        let result = tokio::select! {
            result = follow => result,
            result = self.receive_input(&mut messages) => result.map(|()| None),
        };
        match result {
            Ok(Some(end)) => send_last(&mut sink, end, close_code::NORMAL).await,
            Ok(None) => {}
            Err(error) => {
                let is_too_large = error.code == code::BODY_TOO_LARGE;
                let code = if is_too_large { close_code::SIZE } else { close_code::ERROR };
                send_last(&mut sink, json!({"type": "error", "error": error}), code).await;
            }
        }
        let drain = async { while let Some(Ok(_)) = messages.next().await {} };
        let _ = timeout(CLOSE_TIMEOUT, drain).await;
    }

    /// A WebSocket's message must be in memory whole. So a large outcome waits in its file for a permit.
    async fn end_message(
        &self,
        mut outcome: Box<Outcome>,
        permit: &mut Option<OutcomePermit>,
    ) -> Result<Value> {
        // guard: terminal-takes-a-permit-for-a-large-outcome
        let is_large = is_large_outcome(&outcome);
        if is_large {
            let Self { agent, session, command } = self;
            let pending = PendingOutcome::new(session.clone(), command, outcome).await;
            *permit = Some(unless_stopping(agent.service, OutcomePermit::acquire(agent)).await?);
            outcome = pending.load().await?;
        }
        Ok(json!({"type": "end", "outcome": outcome}))
    }

    /// Returns `Ok` when the client has gone.
    async fn receive_input(&self, messages: &mut SplitStream<WebSocket>) -> Result<()> {
        while let Some(message) = messages.next().await {
            let result = match message {
                Ok(Message::Binary(bytes)) => self.write(&bytes).await,
                Ok(Message::Text(text)) => self.resize(&text).await,
                Ok(_) => Ok(()),
                Err(error) if is_message_too_large(&error) => {
                    let message = "a message is larger than 1 MiB";
                    Err(Error::new(code::BODY_TOO_LARGE, message, "send it in pieces"))
                }
                Err(_) => break,
            };
            // Typing at a command that has ended must not cost the client the rest of its output.
            let too_late = [code::COMMAND_ENDED, code::INPUT_CLOSED, code::SESSION_ENDED];
            if let Err(error) = result
                && !too_late.contains(&error.code.as_str())
            {
                return Err(error);
            }
        }
        Ok(())
    }

    async fn write(&self, bytes: &[u8]) -> Result<()> {
        let mut input =
            CommandInput::open(&self.agent, self.session.clone(), &self.command).await?;
        // No timeout is needed, since the pings detect a client that has gone.
        input.write_all_without_timeout(bytes).await
    }

    async fn resize(&self, message: &str) -> Result<()> {
        let ControlMessage::Resize(size) = serde_json::from_str(message).map_err(|source| {
            let hint = "send input in binary frames, and only a resize as text";
            invalid_request(format!("cannot read a text frame: {source}"), hint).with_source(source)
        })?;
        let session = self.session.clone();
        let command = self.command.clone();
        self.agent.call_quick(move |_| session.resize(&command, size)).await
    }
}

/// Forwards output until it ends, and gives the outcome. It gives `None` if the client has gone.
async fn send_output(
    sink: &mut SplitSink<WebSocket, Message>,
    mut outputs: OutputStream,
) -> Result<Option<Box<Outcome>>> {
    loop {
        let message = match timeout(PING_INTERVAL, outputs.next()).await {
            Err(_) => Message::Ping(Bytes::new()),
            Ok(output) => match output? {
                Output::Data { bytes, .. } => Message::binary(bytes),
                Output::Gap { lost_bytes, cursor } => {
                    let gap = json!({"type": "gap", "lost_bytes": lost_bytes, "cursor": cursor});
                    Message::text(gap.to_string())
                }
                Output::End(outcome) => return outcome.ok_or_else(internal_error).map(Some),
            },
        };
        if sink.send(message).await.is_err() {
            return Ok(None);
        }
    }
}

/// Sends a last message and a close frame. If that fails, the client has gone and there is nobody to tell.
async fn send_last(sink: &mut SplitSink<WebSocket, Message>, message: Value, code: u16) {
    let _ = sink.send(Message::text(message.to_string())).await;
    let _ = sink.send(Message::Close(Some(CloseFrame { code, reason: "".into() }))).await;
}

fn is_message_too_large(error: &axum::Error) -> bool {
    let source = std::error::Error::source(error).and_then(|source| source.downcast_ref());
    matches!(source, Some(tungstenite::Error::Capacity(_)))
}
