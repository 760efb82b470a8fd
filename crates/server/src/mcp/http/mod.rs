//! The streamable HTTP transport, at `/mcp` and `/mcp/{name}`.
//!
//! `rmcp` answers each request by itself, and the state that lasts between requests is in the `registry`.
//! `rmcp`'s own HTTP service is not used. Its sessions belong to no agent, and without them it ignores
//! cancellations. It also sends nothing, not even a keep-alive, until a stateless call has ended.

mod headers;
mod origin;
mod registry;
mod response;
mod runner;

use axum::Router;
use axum::body::Body;
use axum::extract::State;
use axum::http::{HeaderMap, Method, StatusCode, Uri, header};
use axum::middleware::from_fn_with_state;
use axum::response::IntoResponse;
use axum::routing::any;
use pinfold_model::{Error, Result, code};
use pinfold_state::new_id;
use rmcp::model::{
    ClientJsonRpcMessage, ClientNotification, ClientRequest, GetMeta, JsonRpcError, JsonRpcRequest,
    ServerJsonRpcMessage,
};
use rmcp::service::serve_directly;
use rmcp::transport::OneshotTransport;
use rmcp::{ErrorData, RoleServer};

use self::headers::{SESSION_HEADER, check_headers, header_text};
use self::registry::{SandboxKey, SandboxRegistry};
use self::response::{EVENT_STREAM_TYPE, PendingAnswer, ResponseFormat, error_response};
use self::runner::{HttpToolRunner, call_key, unknown_key};
use super::handler::ToolServer;
use super::message::parse_message;
use super::tools::{self, Addressing};
use crate::agent::{Agent, authenticate};
use crate::api::extract::check_json_value_count;
use crate::body::RequestBody;
use crate::failure::{ApiError, ApiResult, invalid_request};
use crate::quota::Quota;
use crate::service::Service;

const MAX_NAME_BYTES: usize = 64;

/// An authenticated HTTP request to `/mcp`, without its body.
struct McpRequest {
    registry: &'static SandboxRegistry,
    agent: Agent,
    headers: HeaderMap,
    /// The sandbox's name, if the URL has one.
    name: Option<String>,
}

pub(crate) fn router(service: &'static Service) -> Result<Router> {
    if service.engine.settings().mcp.sandbox.name.is_some() {
        let message =
            "config.toml, [mcp]: `sandbox` has a `name`, which only one session at a time can have";
        return Err(Error::new(code::INVALID_CONFIG, message, "use `labels` instead"));
    }
    let registry: &SandboxRegistry = Box::leak(Box::new(SandboxRegistry::open(service)?));
    Ok(Router::new()
        .route("/mcp", any(handle))
        .route("/mcp/", any(handle))
        .route("/mcp/{name}", any(handle))
        .route_layer(from_fn_with_state(service, authenticate))
        .route_layer(from_fn_with_state(&service.engine.settings().mcp, origin::check_origin))
        .with_state(registry))
}

async fn handle(
    State(registry): State<&'static SandboxRegistry>,
    agent: Agent,
    method: Method,
    uri: Uri,
    headers: HeaderMap,
    body: Body,
) -> ApiResult {
    let request = McpRequest { registry, agent, headers, name: sandbox_name(&uri)? };
    match method {
        Method::POST => request.post(body).await,
        Method::DELETE => request.delete().await,
        _ => {
            let message = "this server sends messages only in answer to a request";
            let error = Error::new(code::METHOD_NOT_ALLOWED, message, "use POST or DELETE");
            Ok(([(header::ALLOW, "POST, DELETE")], ApiError(error)).into_response())
        }
    }
}

fn sandbox_name(uri: &Uri) -> Result<Option<String>> {
    let Some(name) = uri.path().strip_prefix("/mcp/").filter(|name| !name.is_empty()) else {
        return Ok(None);
    };
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"._-".contains(&byte);
    if name.len() > MAX_NAME_BYTES || !name.bytes().all(is_allowed) {
        let hint =
            format!("use up to {MAX_NAME_BYTES} letters, digits, dots, dashes and underscores");
        return Err(invalid_request("that is not a name for a sandbox", &hint));
    }
    Ok(Some(name.to_owned()))
}

impl McpRequest {
    async fn post(self, body: Body) -> ApiResult {
        let service = self.agent.service;
        let bytes = RequestBody::read_all(service, body, service.settings.max_body).await?;
        check_json_value_count(&bytes)?;
        match parse_message(&bytes) {
            Ok(ClientJsonRpcMessage::Request(request)) => self.answer(request).await,
            Ok(message) => self.accept(message),
            Err(error) => Ok(error_response(error)),
        }
    }

    /// Ends the sandbox of a name or an MCP session.
    async fn delete(self) -> ApiResult {
        let Some(key) = self.sandbox_key() else {
            let hint = "send its Mcp-Session-Id, use /mcp/NAME, or call delete_sandbox";
            return Err(
                invalid_request("the request does not say which sandbox to end", hint).into()
            );
        };
        self.check_session_exists(Some(&key))?;
        // A named sandbox outlasts the clients that come and go.
        let is_one_client_leaving = self.name.is_some() && self.mcp_session().is_some();
        if !is_one_client_leaving {
            let _permit = self.agent.acquire(Quota::SlowCall)?;
            self.registry.remove(&self.agent, &key).await?;
        }
        Ok(StatusCode::NO_CONTENT.into_response())
    }

    /// Takes a notification or a response. Only a cancellation asks anything of this server.
    fn accept(self, message: ClientJsonRpcMessage) -> ApiResult {
        let key = self.sandbox_key();
        self.check_session_exists(key.as_ref())?;
        if let ClientJsonRpcMessage::Notification(message) = message
            && let ClientNotification::CancelledNotification(cancelled) = message.notification
            && let Some(request_id) = cancelled.params.request_id
            && let Some(sandbox) = key.and_then(|key| self.registry.find(&self.agent, &key))
        {
            sandbox.cancel_call(&call_key(self.mcp_session(), &request_id));
        }
        Ok(StatusCode::ACCEPTED.into_response())
    }

    async fn answer(self, request: JsonRpcRequest<ClientRequest>) -> ApiResult {
        if let Err(error) = check_headers(&self.headers, &request.request) {
            return Ok(error_response(JsonRpcError::new(Some(request.id), error)));
        }
        let is_stateless = request.request.get_meta().protocol_version().is_some();
        let is_handshake = matches!(request.request, ClientRequest::InitializeRequest(_));
        let new_session = is_handshake.then(new_id);
        let key = match &new_session {
            Some(id) => Some(self.open_mcp_session(id).await),
            None if is_stateless => self.named_key(),
            None => self.sandbox_key(),
        };
        self.check_session_exists(key.as_ref())?;

        let accept = header_text(&self.headers, header::ACCEPT.as_str()).unwrap_or_default();
        let format =
            ResponseFormat { is_stateless, accepts_events: accept.contains(EVENT_STREAM_TYPE) };
        let answer = dispatch(self.tool_server(key), request, is_stateless);
        let session_header = new_session.map(|id| [(SESSION_HEADER, id)]);
        Ok((session_header, format.respond(answer).await).into_response())
    }

    /// Gives the key of the sandbox that the new MCP session will use.
    async fn open_mcp_session(&self, id: &str) -> SandboxKey {
        if let Some(name) = &self.name {
            return SandboxKey::Named(name.clone());
        }
        let key = SandboxKey::Handshake(id.to_owned());
        self.registry.find_or_add(&self.agent, &key).await;
        key
    }

    fn tool_server(&self, key: Option<SandboxKey>) -> ToolServer<HttpToolRunner> {
        let settings = &self.agent.service.engine.settings().mcp;
        // With no name and no MCP session, only a handle tells one conversation from another.
        let addressing = match key {
            Some(_) => Addressing::Implicit,
            None => Addressing::Handle { idle_timeout: settings.idle_timeout() },
        };
        let runner = HttpToolRunner {
            registry: self.registry,
            agent: self.agent.clone(),
            key,
            mcp_session: self.mcp_session().map(str::to_owned),
        };
        let instructions = tools::instructions(&settings.sandbox, addressing);
        ToolServer { instructions, addressing, profile: settings.sandbox.profile, runner }
    }

    fn mcp_session(&self) -> Option<&str> {
        header_text(&self.headers, SESSION_HEADER)
    }

    fn named_key(&self) -> Option<SandboxKey> {
        // guard: mcp-has-no-default-sandbox
        self.name.clone().map(SandboxKey::Named)
    }

    /// The sandbox that the URL names, or else that of the request's MCP session.
    fn sandbox_key(&self) -> Option<SandboxKey> {
        let session_key = self.mcp_session().map(|id| SandboxKey::Handshake(id.to_owned()));
        self.named_key().or(session_key)
    }

    /// An agent may use any name, but only the MCP sessions that it was given.
    fn check_session_exists(&self, key: Option<&SandboxKey>) -> Result<()> {
        if let Some(key @ SandboxKey::Handshake(_)) = key
            && self.registry.find(&self.agent, key).is_none()
        {
            return Err(unknown_key(key));
        }
        Ok(())
    }
}

/// Has `rmcp` answer one request.
///
/// A stateless client cancels a call by disconnecting, which drops the pending answer. In the earlier revisions a
/// lost connection must not cancel anything, so there a task of its own keeps the call going.
fn dispatch(
    server: ToolServer<HttpToolRunner>,
    request: JsonRpcRequest<ClientRequest>,
    is_stateless: bool,
) -> PendingAnswer {
    let failure = ErrorData::internal_error("the server failed because of a bug", None);
    let failure = ServerJsonRpcMessage::error(failure, Some(request.id.clone()));
    let (transport, mut answers) =
        OneshotTransport::<RoleServer>::new(ClientJsonRpcMessage::Request(request));
    let service = serve_directly(server, transport, None);
    let exchange = async move {
        let _cancels_when_dropped = service;
        answers.recv().await
    };
    if is_stateless {
        return Box::pin(async move { exchange.await.unwrap_or(failure) });
    }
    let task = tokio::spawn(exchange);
    Box::pin(async move { task.await.ok().flatten().unwrap_or(failure) })
}
