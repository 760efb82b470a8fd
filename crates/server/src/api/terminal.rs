//! A command's terminal over a WebSocket.

use std::time::Duration;

use axum::body::Bytes;
use axum::extract::ws::rejection::WebSocketUpgradeRejection;
use axum::extract::ws::{CloseFrame, Message, WebSocket, WebSocketUpgrade, close_code};
use futures_util::stream::{SplitSink, SplitStream};
use futures_util::{SinkExt, StreamExt};
use pinfold_engine::{Output, Until};
use pinfold_model::{Error, Result, TerminalSize, code};
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::time::timeout;
use utoipa::IntoParams;

use super::extract::{CommandId, Ids, Query};
use crate::agent::Agent;
use crate::failure::{Answer, invalid};
use crate::follow::{Feed, Presence, resume};

const MAX_MESSAGE_BYTES: usize = 1 << 20;
const PING: Duration = Duration::from_secs(15);
const GOODBYE: Duration = Duration::from_secs(2);

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(super) struct Start {
    /// The bytes already received, with those lost in gaps.
    #[serde(default)]
    cursor: u64,
}

#[derive(Deserialize)]
#[serde(tag = "type", rename_all = "snake_case")]
enum Order {
    Resize(TerminalSize),
}

/// Attach to a command's terminal by WebSocket
///
/// Binary frames carry its bytes both ways. The client may send the text
/// `{"type": "resize", "rows": 40, "columns": 120}`. The server's text frames have the type `gap`, with
/// `lost_bytes` and `cursor`; and last, `end` with `outcome` or `error` with `error`.
#[utoipa::path(get, path = "/v1/sessions/{id}/commands/{command}/terminal", params(CommandId, Start), responses((status = 101)))]
pub(super) async fn attach_terminal(
    agent: Agent,
    Ids(target): Ids<CommandId>,
    Query(Start { cursor }): Query<Start>,
    upgrade: Result<WebSocketUpgrade, WebSocketUpgradeRejection>,
) -> Answer {
    let CommandId { id, command } = target.clone();
    let feed = Feed::open(&agent, move |agent| {
        let session = agent.take_starter(&id, &command).map_or_else(|| agent.session(&id), Ok)?;
        if !session.command(&command)?.terminal {
            let hint = "start it with `terminal`, or follow its /output";
            return Err(Error::new(code::NO_TERMINAL, "the command has no terminal", hint));
        }
        resume(|cursor, until| session.output(&command, cursor, until), cursor, Until::Ended)
    })
    .await?;
    let upgrade =
        upgrade.map_err(|why| invalid(why.body_text(), "connect with a WebSocket client"))?;
    let upgrade = upgrade.max_message_size(MAX_MESSAGE_BYTES).max_frame_size(MAX_MESSAGE_BYTES);
    Ok(upgrade.read_buffer_size(16 << 10).on_upgrade(async move |socket| {
        tokio::select! {
            () = converse(&agent, &target, socket, feed) => {}
            () = agent.link.until_cut() => {}
        }
    }))
}

/// The directions run apart: a command may read no input until its output has been taken.
async fn converse(agent: &Agent, target: &CommandId, socket: WebSocket, feed: Feed) {
    let (mut sink, mut messages) = socket.split();
    let last = tokio::select! {
        last = send_output(&mut sink, feed) => last,
        last = take_input(agent, target, &mut messages) => last.map(|()| None),
    };
    let (last, code) = match last {
        Ok(last) => (last, close_code::NORMAL),
        Err(error) => {
            let too_large = error.code == code::BODY_TOO_LARGE;
            let code = if too_large { close_code::SIZE } else { close_code::ERROR };
            (Some(json!({"type": "error", "error": error})), code)
        }
    };
    if let Some(last) = last {
        let _ = sink.send(last.to_string().into()).await;
        let _ = sink.send(Message::Close(Some(CloseFrame { code, reason: "".into() }))).await;
    }
    let _ = timeout(GOODBYE, async { while let Some(Ok(_)) = messages.next().await {} }).await;
}

/// Gives the last message, or `None` if the client has gone.
async fn send_output(
    sink: &mut SplitSink<WebSocket, Message>,
    mut feed: Feed,
) -> Result<Option<Value>> {
    loop {
        let message = match timeout(PING, feed.next()).await.ok().transpose()? {
            None => Message::Ping(Bytes::new()),
            Some(Output::Data { bytes, .. }) => bytes.into(),
            Some(Output::Gap { lost_bytes, cursor }) => {
                json!({"type": "gap", "lost_bytes": lost_bytes, "cursor": cursor})
                    .to_string()
                    .into()
            }
            Some(Output::End(outcome)) => {
                return Ok(Some(json!({"type": "end", "outcome": outcome})));
            }
        };
        if sink.send(message).await.is_err() {
            return Ok(None);
        }
    }
}

async fn take_input(
    agent: &Agent,
    target: &CommandId,
    messages: &mut SplitStream<WebSocket>,
) -> Result<()> {
    let presence = Presence::default();
    while let Some(message) = messages.next().await {
        let message = match message.map_err(|error| error.into_inner().downcast()) {
            Ok(message) => message,
            Err(Ok(error)) if matches!(*error, tungstenite::Error::Capacity(_)) => {
                let (message, hint) = ("a message is larger than 1 MiB", "send it in pieces");
                return Err(Error::new(code::BODY_TOO_LARGE, message, hint));
            }
            Err(_) => break,
        };
        let (CommandId { id, command }, waiter) = (target.clone(), presence.waiter(agent));
        let done = match message {
            Message::Binary(bytes) => {
                agent
                    .in_session(id, move |session| {
                        // Pings find out a client that has gone.
                        waiter
                            .write(&mut *session.input(&command)?, &bytes, Duration::MAX)
                            .map(drop)
                    })
                    .await
            }
            Message::Text(text) => {
                let Order::Resize(size) = serde_json::from_str(&text).map_err(|error| {
                    let hint = "send input in binary frames, and only a resize as text";
                    invalid(format!("cannot read a text frame: {error}"), hint)
                })?;
                agent.in_session(id, move |session| session.resize(&command, size)).await
            }
            _ => Ok(()),
        };
        // Typing at a command that has ended must not cost the client the rest of its output.
        let too_late = [code::COMMAND_ENDED, code::INPUT_CLOSED, code::SESSION_ENDED];
        done.or_else(
            |error| if too_late.contains(&error.code.as_str()) { Ok(()) } else { Err(error) },
        )?;
    }
    Ok(())
}
