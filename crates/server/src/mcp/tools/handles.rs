//! The tools for a model that names its sandbox by a handle, since revision 2026-07-28 has no sessions (SEP-2567).
//!
//! No tool lists the handles, because one conversation could then find another's sandbox.

use std::time::Duration;

use pinfold_model::Result;
use pinfold_model::units::format_millis;
use rmcp::model::JsonObject;
use serde::Deserialize;
use serde_json::{Value, json};
use utoipa::ToSchema;

use super::{Effect, Reply, Tool, ToolArguments, note_unsaved_volumes};
use crate::failure::invalid_request;
use crate::mcp::sandbox::ToolContext;

/// The name of the argument that takes a handle.
pub(in crate::mcp) const HANDLE_ARGUMENT: &str = "sandbox_id";

pub(in crate::mcp) static CREATE_SANDBOX: Tool =
    Tool::new::<CreateSandbox>("create_sandbox", Effect::StartsOrEndsSandbox);
pub(in crate::mcp) static DELETE_SANDBOX: Tool =
    Tool::new::<DeleteSandbox>("delete_sandbox", Effect::StartsOrEndsSandbox);

/// Start a sandbox for this conversation, and get the sandbox_id that every other tool takes. Call it
/// once, and keep using that id: each sandbox has its own files and processes.
#[derive(Deserialize, ToSchema)]
struct CreateSandbox {}

/// End a sandbox that is no longer needed. Every process is killed and every file is lost, except in
/// volumes and in folders shared from the host. Its sandbox_id then stops working.
#[derive(Deserialize, ToSchema)]
struct DeleteSandbox {}

impl ToolArguments for CreateSandbox {
    async fn execute(self, context: &ToolContext) -> Result<Reply> {
        context.in_session(|_, _| Ok(())).await?;
        Ok(String::from("The sandbox is ready.").into())
    }
}

impl ToolArguments for DeleteSandbox {
    async fn execute(self, context: &ToolContext) -> Result<Reply> {
        let mut text = String::from("The sandbox is deleted.");
        note_unsaved_volumes(&mut text, context.sandbox.close(&context.host).await?);
        Ok(text.into())
    }
}

/// The sentence that ends the description of `create_sandbox`.
pub(super) fn expiry_warning(idle_timeout: Duration) -> String {
    let idle_timeout = format_millis(idle_timeout.as_millis() as u64);
    format!(" Those are lost once it has gone unused for {idle_timeout}.")
}

pub(super) fn handle_schema() -> Value {
    json!({"type": "string", "description": "The id that create_sandbox gave."})
}

/// Takes the handle out of a call's arguments, which leaves those of the tool itself.
pub(in crate::mcp) fn take_handle(arguments: &mut JsonObject) -> Result<String> {
    match arguments.remove(HANDLE_ARGUMENT) {
        Some(Value::String(handle)) => Ok(handle),
        _ => Err(invalid_request(
            format!("the call has no `{HANDLE_ARGUMENT}`"),
            "give the one that create_sandbox returned, and call that first if you have none; \
             or the operator can connect the client to /mcp/NAME, which has one shared sandbox",
        )),
    }
}
