//! Runs a tool call that came over HTTP, in the sandbox that its request or its arguments name.

use std::sync::Arc;

use pinfold_model::{Error, Result, code};
use pinfold_state::new_id;
use rmcp::model::RequestId;
use serde_json::json;

use super::registry::{SandboxKey, SandboxRegistry};
use crate::agent::Agent;
use crate::logs;
use crate::mcp::handler::{ToolCall, ToolRunner};
use crate::mcp::sandbox::Sandbox;
use crate::mcp::tools::Reply;
use crate::mcp::tools::handles::{CREATE_SANDBOX, DELETE_SANDBOX, HANDLE_ARGUMENT, take_handle};
use crate::quota::Quota;

pub(super) struct HttpToolRunner {
    pub(super) registry: &'static SandboxRegistry,
    pub(super) agent: Agent,
    /// The sandbox that the URL or the MCP session names. Without one, the call must bring a handle.
    pub(super) key: Option<SandboxKey>,
    /// The request's `Mcp-Session-Id`.
    pub(super) mcp_session: Option<String>,
}

/// What a cancellation finds a call by. Clients that share a named sandbox may use the same request ids.
pub(super) fn call_key(mcp_session: Option<&str>, request_id: &RequestId) -> String {
    json!([mcp_session, request_id]).to_string()
}

impl ToolRunner for HttpToolRunner {
    /// A failure is a tool's error rather than an HTTP one, so that the model reads it.
    async fn run(&self, call: ToolCall) -> Reply {
        tokio::select! {
            reply = self.run_in_sandbox(call) => reply.unwrap_or_else(Reply::from),
            error = self.agent.service.shutdown_deadline() => Reply::from(error),
        }
    }
}

impl HttpToolRunner {
    async fn run_in_sandbox(&self, mut call: ToolCall) -> Result<Reply> {
        // A call uses at most one thread at a time, and this permit stands for that thread.
        let _permit = self.agent.acquire(Quota::SlowCall)?;
        let (key, sandbox) = self.choose_sandbox(&mut call).await?;
        let context = sandbox.begin_call(
            self.registry.host(&self.agent, &key),
            call_key(self.mcp_session.as_deref(), &call.request_id),
            call.cancellation,
        );
        let mut reply = call.tool.call(&context, call.arguments).await;

        let SandboxKey::Handle(handle) = &key else { return Ok(reply) };
        let is_create = *call.tool == CREATE_SANDBOX;
        let is_deleted = *call.tool == DELETE_SANDBOX && !reply.is_error;
        if is_deleted || (is_create && reply.is_error) {
            logs::log_error(self.registry.remove(&self.agent, &key).await);
        } else if is_create {
            // The text is for the model, and the structured content for a program.
            reply.text += &format!(" Its {HANDLE_ARGUMENT} is {handle}");
            reply.structured_content = Some(json!({HANDLE_ARGUMENT: handle}));
        }
        Ok(reply)
    }

    /// Any name makes a sandbox, and so does `create_sandbox`. Any other key must have been given out before.
    async fn choose_sandbox(&self, call: &mut ToolCall) -> Result<(SandboxKey, Arc<Sandbox>)> {
        let (key, may_be_new) = match &self.key {
            Some(key) => (key.clone(), matches!(key, SandboxKey::Named(_))),
            None if *call.tool == CREATE_SANDBOX => (SandboxKey::Handle(new_handle()), true),
            None => (SandboxKey::Handle(take_handle(&mut call.arguments)?), false),
        };
        let sandbox = if may_be_new {
            self.registry.find_or_add(&self.agent, &key).await
        } else {
            self.registry.find(&self.agent, &key).ok_or_else(|| unknown_key(&key))?
        };
        Ok((key, sandbox))
    }
}

fn new_handle() -> String {
    // guard: mcp-handles-are-unique
    format!("sbx_{}", new_id())
}

pub(super) fn unknown_key(key: &SandboxKey) -> Error {
    if let SandboxKey::Handle(_) = key {
        let message =
            format!("no sandbox has that `{HANDLE_ARGUMENT}`; it may have expired or been deleted");
        let hint = "check it, or call create_sandbox for a new one";
        return Error::new(code::SESSION_NOT_FOUND, message, hint);
    }
    Error::new(code::SESSION_NOT_FOUND, "there is no such MCP session", "send `initialize` again")
}
