//! Writes to a process's input or terminal.

use std::io::Read;

use axum::Json;
use axum::body::Body;
use base64::prelude::{BASE64_STANDARD, Engine as _};
use pinfold_model::Result;
use serde::Deserialize;
use serde_json::{Value, json};

use super::process::{Chosen, Selector};
use super::{Visit, connect};
use crate::agent::Agent;
use crate::api::extract::Fields;
use crate::body::upload;
use crate::failure::{Answer, invalid};
use crate::follow::Presence;

#[derive(Deserialize)]
pub(super) struct Sending {
    process: Selector,
    input: Data,
}

#[derive(Deserialize)]
#[serde(rename_all = "lowercase")]
enum Data {
    Stdin(String),
    Pty(String),
}

#[derive(Deserialize)]
#[serde(rename_all = "lowercase")]
enum Event {
    Start { process: Selector },
    Data { input: Data },
    Keepalive {},
}

pub(super) async fn send(
    visit: Visit,
    Fields(Sending { process, input }): Fields<Sending>,
) -> Answer<Json<Value>> {
    let (bytes, presence) = (input.bytes()?, Presence::default());
    let waiter = presence.waiter(&visit.agent);
    process
        .act(&visit, move |session, command| {
            waiter.write_all(&mut *session.input(command)?, &bytes, 0)
        })
        .await
}

pub(super) async fn stream(visit: Visit, body: Body) -> Answer {
    let (agent, presence) = (visit.agent.clone(), Presence::default());
    let waiter = presence.waiter(&agent);
    let work = move |agent: &Agent, from: &mut dyn Read| {
        let (session, mut chosen, mut total) = (visit.session()?, None, 0);
        while let Some(event) = connect::read(from, agent.service.settings.max_body)? {
            match event {
                Event::Start { process } => {
                    chosen = Some(session.input(&process.find(&*session)?.command)?)
                }
                Event::Data { input } => {
                    let to = chosen
                        .as_mut()
                        .ok_or_else(|| invalid("no process was chosen", "send `start` first"))?;
                    let bytes = input.bytes()?;
                    waiter.write_all(&mut **to, &bytes, total)?;
                    total += bytes.len();
                }
                Event::Keepalive {} => {}
            }
        }
        Ok(())
    };
    upload(&agent, body, work).await?;
    Ok(connect::whole(Some(json!({})), Ok(())))
}

pub(super) async fn close(
    visit: Visit,
    Fields(Chosen { process }): Fields<Chosen>,
) -> Answer<Json<Value>> {
    process.act(&visit, |session, command| session.close_input(command)).await
}

impl Data {
    fn bytes(&self) -> Result<Vec<u8>> {
        let (Self::Stdin(text) | Self::Pty(text)) = self;
        BASE64_STANDARD
            .decode(text)
            .map_err(|_| invalid("the input is not base64", "use the padded, standard form"))
    }
}
