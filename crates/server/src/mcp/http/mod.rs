//! The streamable HTTP transport, at `/mcp` and `/mcp/{name}`.

mod answer;
mod origin;
mod places;

use std::sync::Arc;

use axum::body::Body;
use axum::extract::State;
use axum::http::{HeaderMap, Method, StatusCode, Uri, header};
use axum::middleware::from_fn_with_state;
use axum::response::{IntoResponse, Response};
use axum::routing::any;
use axum::{Json, Router};
use pinfold_engine::new_id;
use pinfold_model::{Error, Result, code};
use serde_json::{Value, json};

use self::places::{Place, Places};
use super::protocol::{
    Fault, HANDSHAKE_REVISIONS, HEADER_MISMATCH, METHOD_NOT_FOUND, Message, Request,
    STATELESS_REVISION, Step,
};
use super::sandbox::{Bench, Sandbox, Ticket};
use super::tools::handles::{self, CREATE, DELETE, HANDLE};
use super::tools::{Addressing, Reply, Tool};
use crate::agent::{Agent, authenticate};
use crate::api::extract::check_values;
use crate::body::Incoming;
use crate::failure::{Answer, Failure, invalid, without_stores};
use crate::logs;
use crate::service::Service;

const SESSION_HEADER: &str = "mcp-session-id";
const REVISION_HEADER: &str = "mcp-protocol-version";
const MAX_NAME_BYTES: usize = 64;

/// One HTTP request.
struct Visit {
    places: &'static Places,
    agent: Agent,
    headers: HeaderMap,
    /// From the URL.
    name: Option<String>,
}

/// In the stateless revision, a client cancels a call by leaving.
struct CancelOnDrop(Arc<Ticket>);

impl Drop for CancelOnDrop {
    fn drop(&mut self) {
        self.0.cancel();
    }
}

pub(crate) fn router(service: &'static Service) -> Result<Router> {
    let places: &Places = Box::leak(Box::new(Places::open(service)?));
    Ok(Router::new()
        .route("/mcp", any(handle))
        .route("/mcp/", any(handle))
        .route("/mcp/{name}", any(handle))
        .route_layer(from_fn_with_state(service, authenticate))
        .route_layer(from_fn_with_state(&service.engine.settings().mcp, origin::check))
        .with_state(places))
}

async fn handle(
    State(places): State<&'static Places>,
    agent: Agent,
    method: Method,
    uri: Uri,
    headers: HeaderMap,
    body: Body,
) -> Answer {
    let visit = Visit { places, agent, headers, name: name(&uri)? };
    match method {
        Method::POST => visit.post(body).await,
        Method::DELETE => visit.delete().await,
        _ => {
            let message = "this server has nothing to say unasked";
            let error = Error::new(code::METHOD_NOT_ALLOWED, message, "use POST or DELETE");
            Ok(([(header::ALLOW, "POST, DELETE")], Failure(error)).into_response())
        }
    }
}

fn name(uri: &Uri) -> Result<Option<String>> {
    let Some(name) = uri.path().strip_prefix("/mcp/").filter(|name| !name.is_empty()) else {
        return Ok(None);
    };
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"._-".contains(&byte);
    if name.len() > MAX_NAME_BYTES || !name.bytes().all(is_plain) {
        let hint =
            format!("use up to {MAX_NAME_BYTES} letters, digits, dots, dashes and underscores");
        return Err(invalid("that is not a name for a sandbox", &hint));
    }
    Ok(Some(name.to_owned()))
}

impl Visit {
    async fn post(self, body: Body) -> Answer {
        let service = self.agent.service;
        let bytes = Incoming::whole(service, body, service.settings.max_body).await?;
        check_values(&bytes)?;
        let mut request = match Message::parse(&bytes) {
            Ok(Message::Request(request)) => request,
            Ok(notification) => {
                let sandbox = self.find(self.place().as_ref())?;
                if let (Message::Cancel(id), Some(sandbox)) = (notification, sandbox) {
                    sandbox.cancel(&self.call_name(&id));
                }
                return Ok(StatusCode::ACCEPTED.into_response());
            }
            Err(fault) => return Ok(refuse(fault)),
        };
        if let Err(fault) = self.check_headers(&request) {
            return Ok(refuse(fault));
        }
        let is_stateless = request.revision().is_some();
        let is_handshake = request.method == "initialize";
        let place = if is_stateless { self.named() } else { self.place() };
        let settings = &service.engine.settings().mcp;
        // With no name and no MCP session, only a handle tells one conversation from another.
        let addressing = match place.is_none() && !is_handshake {
            true => Addressing::Handle { idle_timeout: settings.idle_timeout() },
            false => Addressing::Implicit,
        };
        match request.step(&settings.sandbox, addressing) {
            Ok(Step::Answer(answer)) if is_handshake => self.greet(answer).await,
            Ok(Step::Answer(answer)) => {
                self.find(place.as_ref()).map(|_| Json(answer).into_response())
            }
            Ok(Step::Call(tool, mut arguments)) => {
                let target = match (self.find(place.as_ref())?, place) {
                    (Some(sandbox), Some(place)) => (place, sandbox),
                    (None, Some(place)) => (place.clone(), self.make(place).await?),
                    (_, None) => match self.by_handle(tool, &mut arguments).await {
                        Ok(target) => target,
                        // As a tool's error, so that the model reads it.
                        Err(error) => return Ok(Json(request.reply(error.into())).into_response()),
                    },
                };
                self.call(target, request, tool, arguments).await
            }
            Err(fault) if is_stateless => Ok(refuse(fault)),
            // To these clients, a 404 means that their session is gone.
            Err(fault) => Ok(Json(fault.answer).into_response()),
        }
    }

    /// A named sandbox outlasts the clients that come and go.
    async fn delete(self) -> Answer {
        let unnamed = || {
            let hint = "send its Mcp-Session-Id, use /mcp/NAME, or call delete_sandbox";
            invalid("the request does not say which sandbox to end", hint)
        };
        let (places, place) = (self.places, self.place().ok_or_else(unnamed)?);
        self.find(Some(&place))?;
        if self.name.is_none() || self.header(SESSION_HEADER).is_none() {
            self.agent.call(move |agent| places.close(agent, &place)).await?;
        }
        Ok(StatusCode::NO_CONTENT.into_response())
    }

    async fn greet(self, answer: Value) -> Answer {
        let id = new_id();
        if self.name.is_none() {
            self.make(Place::Handshake(id.clone())).await?;
        }
        Ok(([(SESSION_HEADER, id)], Json(answer)).into_response())
    }

    /// Finds the sandbox that a call names, or makes an empty one for `create_sandbox`.
    async fn by_handle(&self, tool: &Tool, arguments: &mut Value) -> Result<(Place, Arc<Sandbox>)> {
        if *tool == CREATE {
            let place = Place::Handle(format!("sbx_{}", new_id()));
            return Ok((place.clone(), self.make(place).await?));
        }
        let place = Place::Handle(handles::take(arguments)?);
        let sandbox = self.places.find(&self.agent, &place).ok_or_else(|| {
            let message =
                format!("no sandbox has that `{HANDLE}`; it may have expired or been deleted");
            Error::new(
                code::SESSION_NOT_FOUND,
                message,
                "check it, or call create_sandbox for a new one",
            )
        })?;
        Ok((place, sandbox))
    }

    async fn call(
        self,
        (place, sandbox): (Place, Arc<Sandbox>),
        request: Request,
        tool: &'static Tool,
        arguments: Value,
    ) -> Answer {
        let new_handle = match &place {
            Place::Handle(handle) if *tool == CREATE => Some(handle.clone()),
            _ => None,
        };
        let ticket = sandbox.ticket(self.call_name(&request.id));
        let presence = request.revision().map(|_| CancelOnDrop(ticket.clone()));
        let takes_events =
            self.header("accept").is_some_and(|kinds| kinds.contains("text/event-stream"));
        let Self { places, agent, .. } = self;
        let work = move |agent: &Agent| {
            let bench =
                Bench { sandbox: &sandbox, keeper: &places.tenant(agent, &place), ticket: &ticket };
            let reply = tool.call(&bench, arguments, without_stores);
            // Nobody can use the handle after either of these.
            if *tool == DELETE && !reply.is_error || *tool == CREATE && reply.is_error {
                logs::trouble(places.close(agent, &place));
            }
            Ok(reply)
        };
        let answer = async move {
            let _presence = presence;
            let reply = tokio::select! {
                reply = agent.call(work) => reply,
                error = agent.service.last_call() => Err(error),
            };
            let reply = reply.unwrap_or_else(Reply::from);
            match new_handle.filter(|_| !reply.is_error) {
                Some(handle) => reply_with_handle(&request, &reply, &handle),
                None => request.reply(reply),
            }
        };
        Ok(answer::when_ready(answer, takes_events).await)
    }

    fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name).map(|value| value.to_str().unwrap_or_default())
    }

    fn named(&self) -> Option<Place> {
        self.name.clone().map(Place::Named)
    }

    /// The sandbox that the URL names, or else that of the request's MCP session.
    fn place(&self) -> Option<Place> {
        self.named().or_else(|| self.header(SESSION_HEADER).map(|id| Place::Handshake(id.into())))
    }

    /// Clients that share a sandbox number their requests alike.
    fn call_name(&self, id: &Value) -> String {
        format!("{} {id}", self.header(SESSION_HEADER).unwrap_or_default())
    }

    /// Any name may be used, but only a session id that this agent was given.
    fn find(&self, place: Option<&Place>) -> Answer<Option<Arc<Sandbox>>> {
        let Some(place) = place else { return Ok(None) };
        match (self.places.find(&self.agent, place), place) {
            (None, Place::Handshake(_)) => {
                let (message, hint) = ("there is no such MCP session", "send `initialize` again");
                Err(Error::new(code::SESSION_NOT_FOUND, message, hint).into())
            }
            (found, _) => Ok(found),
        }
    }

    async fn make(&self, place: Place) -> Result<Arc<Sandbox>> {
        let places = self.places;
        self.agent.call(move |agent| Ok(places.make(agent, &place))).await
    }

    /// A proxy may judge a stateless request by its headers, so they must agree with its body.
    fn check_headers(&self, request: &Request) -> Result<(), Fault> {
        let said = self.header(REVISION_HEADER);
        if request.revision().is_none() && said != Some(STATELESS_REVISION) {
            let unknown = said.filter(|said| !HANDSHAKE_REVISIONS.contains(said));
            return unknown.map_or(Ok(()), |said| Err(Fault::revision(&request.id, said)));
        }
        let tool = request.params["name"].as_str().filter(|_| request.method == "tools/call");
        let mirrored = [
            (REVISION_HEADER, request.revision()),
            ("mcp-method", Some(&*request.method)),
            ("mcp-name", tool.or(self.header("mcp-name"))),
        ];
        let differs = |(name, value): &(&str, Option<&str>)| {
            self.header(name) != *value || self.headers.get_all(*name).iter().count() > 1
        };
        mirrored.into_iter().find(differs).map_or(Ok(()), |(name, _)| {
            let message = format!("the header {name} does not agree with the body");
            Err(Fault::new(&request.id, HEADER_MISMATCH, &message))
        })
    }
}

/// The handle is in the text for the model, and in `structuredContent` for a program.
fn reply_with_handle(request: &Request, reply: &Reply, handle: &str) -> Value {
    let mut answer = request.reply(format!("{} Its {HANDLE} is {handle}", reply.text).into());
    answer["result"]["structuredContent"] = json!({HANDLE: handle});
    answer
}

fn refuse(fault: Fault) -> Response {
    let status = match fault.code {
        METHOD_NOT_FOUND => StatusCode::NOT_FOUND,
        _ => StatusCode::BAD_REQUEST,
    };
    (status, Json(fault.answer)).into_response()
}
