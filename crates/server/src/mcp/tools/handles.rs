//! Sandboxes that a model names by a handle, since revision 2026-07-28 has no sessions (SEP-2567).
//!
//! No tool lists the handles: one conversation would find another's with it.

use std::time::Duration;

use pinfold_model::Result;
use pinfold_model::units::format_millis;
use serde::Deserialize;
use serde_json::{Value, json};
use utoipa::ToSchema;

use super::{Effect, Reply, Tool, Work, remark_on_volumes};
use crate::failure::invalid;
use crate::mcp::sandbox::Bench;

/// The name of the argument that takes a handle.
pub(in crate::mcp) const HANDLE: &str = "sandbox_id";

pub(in crate::mcp) static CREATE: Tool = Tool::of::<Create>("create_sandbox", Effect::Changes);
pub(in crate::mcp) static DELETE: Tool = Tool::of::<Delete>("delete_sandbox", Effect::Changes);

/// Start a sandbox for this conversation, and get the sandbox_id that every other tool takes. Call it
/// once, and keep using that id: each sandbox has its own files and processes.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct Create {}

/// End a sandbox that is no longer needed. Every process is killed and every file is lost, except in
/// volumes and in folders shared from the host. Its sandbox_id then stops working.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct Delete {}

impl Work for Create {
    fn work(self, bench: &Bench) -> Result<Reply> {
        bench.begin(|_| Ok(())).map(|_| String::from("The sandbox is ready.").into())
    }
}

impl Work for Delete {
    fn work(self, bench: &Bench) -> Result<Reply> {
        let mut text = String::from("The sandbox is deleted.");
        remark_on_volumes(&mut text, bench.sandbox.close(bench.keeper)?);
        Ok(text.into())
    }
}

/// The tool's description for a model that must name its sandbox.
pub(super) fn describe(tool: &Tool, idle_timeout: Duration) -> Value {
    let mut described = tool.describe();
    if *tool == CREATE {
        let description = described["description"].as_str().unwrap_or_default();
        let idle = format_millis(idle_timeout.as_millis() as u64);
        described["description"] =
            format!("{description} Those are lost once it has gone unused for {idle}.").into();
        return described;
    }
    let schema = &mut described["inputSchema"];
    schema["properties"][HANDLE] =
        json!({"type": "string", "description": "The id that create_sandbox gave."});
    let required = schema["required"].as_array().into_iter().flatten().cloned();
    schema["required"] = [HANDLE.into()].into_iter().chain(required).collect();
    described
}

/// Takes the handle out of a call's arguments, which leaves the tool's own.
pub(in crate::mcp) fn take(arguments: &mut Value) -> Result<String> {
    match arguments.as_object_mut().and_then(|fields| fields.remove(HANDLE)) {
        Some(Value::String(handle)) => Ok(handle),
        _ => Err(invalid(
            format!("the call has no `{HANDLE}`"),
            "give the one that create_sandbox returned, and call that first if you have none; \
             or the operator can connect the client to /mcp/NAME, which has one shared sandbox",
        )),
    }
}
