//! The calls of E2B's `Process` service that write to a process's input or terminal.

use std::sync::Arc;

use axum::Json;
use axum::body::Body;
use base64::prelude::{BASE64_STANDARD, Engine as _};
use pinfold_model::Result;
use serde::Deserialize;
use serde_json::{Value, json};

use super::SandboxAccess;
use super::connect::{FrameDecoder, single_message_stream};
use super::process::{ProcessRequest, ProcessSelector};
use crate::agent::Agent;
use crate::api::extract::JsonBody;
use crate::body::RequestBody;
use crate::failure::{ApiResult, invalid_request};
use crate::follow::CommandInput;
use crate::quota::Quota;

#[derive(Deserialize)]
pub(super) struct SendInputRequest {
    process: ProcessSelector,
    input: EncodedInput,
}

/// Bytes in base64. A process has either a pipe or a terminal, so both kinds are written in the same way.
#[derive(Deserialize)]
#[serde(rename_all = "lowercase")]
enum EncodedInput {
    Stdin(String),
    Pty(String),
}

/// A message of `StreamInput`.
#[derive(Deserialize)]
#[serde(rename_all = "lowercase")]
enum InputEvent {
    /// Chooses the process that later data goes to.
    Start {
        process: ProcessSelector,
    },
    Data {
        input: EncodedInput,
    },
    Keepalive {},
}

pub(super) async fn send(
    access: SandboxAccess,
    JsonBody(request): JsonBody<SendInputRequest>,
) -> ApiResult<Json<Value>> {
    let bytes = request.input.decode()?;
    open_input(&access, request.process).await?.write_all(&bytes).await?;
    Ok(Json(json!({})))
}

pub(super) async fn stream(access: SandboxAccess, body: Body) -> ApiResult {
    let mut body = RequestBody::for_upload(&access.agent, body)?;
    let _permit = access.agent.acquire(Quota::Stream)?;
    // A sandbox that is not running is reported at once, not at the stream's first message.
    access.call_quick(|_, _| Ok(())).await?;

    let mut decoder = FrameDecoder::new(access.agent.service.settings.max_body);
    let mut writer = None;
    while let Some(chunk) = body.next_chunk().await? {
        decoder.push(&chunk);
        while let Some(event) = decoder.next_message()? {
            match event {
                InputEvent::Start { process } => writer = Some(open_input(&access, process).await?),
                InputEvent::Data { input } => {
                    let not_chosen =
                        || invalid_request("no process was chosen", "send `start` first");
                    writer.as_mut().ok_or_else(not_chosen)?.write_all(&input.decode()?).await?;
                }
                InputEvent::Keepalive {} => {}
            }
        }
    }
    decoder.finish()?;
    Ok(single_message_stream(&json!({})))
}

pub(super) async fn close(
    access: SandboxAccess,
    JsonBody(request): JsonBody<ProcessRequest>,
) -> ApiResult<Json<Value>> {
    request.process.call(&access, |session, command| session.close_input(command)).await?;
    Ok(Json(json!({})))
}

async fn open_input(access: &SandboxAccess, process: ProcessSelector) -> Result<CommandInput> {
    let sandbox_access = access.clone();
    let find = move |_: &Agent| {
        let session = sandbox_access.running_session()?;
        let command = process.find(&*session)?.command;
        Ok((Arc::from(session), command))
    };
    let (session, command) = access.agent.call_quick(find).await?;
    CommandInput::open(&access.agent, session, &command).await
}

impl EncodedInput {
    fn decode(&self) -> Result<Vec<u8>> {
        let (Self::Stdin(text) | Self::Pty(text)) = self;
        BASE64_STANDARD.decode(text).map_err(|source| {
            invalid_request("the input is not base64", "use the padded, standard form")
                .with_source(source)
        })
    }
}
