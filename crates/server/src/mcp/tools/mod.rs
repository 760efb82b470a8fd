//! The tools that a model can call. Each is a struct of its arguments, whose doc comments the model reads.

mod edit;
pub(super) mod handles;
mod line_ends;
mod pattern;
mod read;
mod run;
mod search;
mod text_reader;
mod truncate;

use std::time::Duration;

use futures_util::future::BoxFuture;
use pinfold_model::{Error, Job, Outcome, Profile, Result, code, document};
use rmcp::ErrorData;
use rmcp::model::{JsonObject, ToolAnnotations};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use utoipa::{PartialSchema, ToSchema};

use super::sandbox::ToolContext;
use crate::failure::invalid_request;

/// Roughly the most of a file, of a command's output or of a search that one reply holds.
const MAX_REPLY_BYTES: usize = 30_000;
/// How much of an unknown argument's name an error repeats.
const MAX_QUOTED_NAME_BYTES: usize = 100;
/// Every tool that works inside the sandbox takes this argument too.
const USER_ARGUMENT: &str = "user";

static SANDBOX_TOOLS: [Tool; 7] = [
    Tool::new::<run::RunCommand>("run", Effect::OpenWorld),
    Tool::new::<read::ReadFile>("read", Effect::ReadOnly),
    Tool::new::<edit::WriteFile>("write", Effect::ChangesSandbox),
    Tool::new::<edit::EditFile>("edit", Effect::ChangesSandbox),
    Tool::new::<search::Glob>("glob", Effect::ReadOnly),
    Tool::new::<search::Grep>("grep", Effect::ReadOnly),
    Tool::new::<ResetSandbox>("reset", Effect::StartsOrEndsSandbox),
];

/// How a call says which sandbox it is for.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Addressing {
    /// By the process, the URL or the MCP session that it comes through.
    Implicit,
    /// By a handle among its arguments.
    Handle { idle_timeout: Duration },
}

pub(super) struct Tool {
    name: &'static str,
    effect: Effect,
    /// The JSON Schema of its arguments, as `utoipa` derives it.
    schema: fn() -> Value,
    execute: fn(ToolContext, JsonObject) -> BoxFuture<'static, Result<Reply>>,
}

/// What a tool can do. Clients use it to decide when to ask their user first.
#[derive(PartialEq)]
enum Effect {
    ReadOnly,
    ChangesSandbox,
    StartsOrEndsSandbox,
    /// It can also reach the network.
    OpenWorld,
}

/// What the model gets back from a tool.
pub(super) struct Reply {
    pub(super) text: String,
    pub(super) is_error: bool,
    pub(super) structured_content: Option<Value>,
}

/// A tool's arguments, and what the tool does with them.
trait ToolArguments: DeserializeOwned + PartialSchema + Send + 'static {
    fn execute(self, context: &ToolContext) -> impl Future<Output = Result<Reply>> + Send;
}

/// Throw the sandbox away and start a fresh one with the same settings. Every process is killed and
/// every file is lost, except in volumes and in folders shared from the host.
#[derive(Deserialize, ToSchema)]
struct ResetSandbox {}

impl ToolArguments for ResetSandbox {
    async fn execute(self, context: &ToolContext) -> Result<Reply> {
        let mut text = String::from("A fresh sandbox is ready.");
        note_unsaved_volumes(&mut text, context.reset().await?);
        Ok(text.into())
    }
}

impl Tool {
    const fn new<T: ToolArguments>(name: &'static str, effect: Effect) -> Self {
        Self { name, effect, schema: || json!(T::schema()), execute: parse_and_execute::<T> }
    }

    #[tracing::instrument(level = "debug", name = "tool_call", skip_all, fields(tool = self.name))]
    pub(super) async fn call(&self, context: &ToolContext, arguments: JsonObject) -> Reply {
        let mut reply = match self.check_and_execute(context, arguments).await {
            Ok(reply) => reply,
            Err(error) => Reply::from(context.host.redact(error)),
        };
        // Nobody reads the reply to a cancelled call, so the notice of an ended sandbox waits for the next one.
        if !context.cancellation().is_cancelled()
            && let Some(cause) = context.sandbox.take_unreported_end()
        {
            reply.text = format!(
                "[The earlier sandbox has ended: {}. Its files and processes are gone, except for \
                 volumes and shared folders. Calls now go to a fresh one.]\n{}",
                context.host.redact(cause),
                reply.text
            );
        }
        reply
    }

    async fn check_and_execute(
        &self,
        context: &ToolContext,
        mut arguments: JsonObject,
    ) -> Result<Reply> {
        let mut context = context.clone();
        if self.takes_user() {
            context.user = take_user(&mut arguments)?;
        }
        // guard: mcp-refuses-unknown-arguments
        self.check_argument_names(&arguments)?;
        (self.execute)(context, arguments).await
    }

    fn takes_user(&self) -> bool {
        self.effect != Effect::StartsOrEndsSandbox
    }

    /// Ignoring an argument such as `network` would let the model believe that it had taken effect.
    fn check_argument_names(&self, arguments: &JsonObject) -> Result<()> {
        let known = self.argument_schemas();
        let Some(unknown) = arguments.keys().find(|name| !known.contains_key(*name)) else {
            return Ok(());
        };
        let unknown = &unknown[..unknown.floor_char_boundary(MAX_QUOTED_NAME_BYTES)];
        let hint = format!(
            "use only this tool's arguments ({}); only the operator sets the image, limits, hosts and volumes",
            list_or_none(known.keys().cloned())
        );
        Err(invalid_request(format!("unknown field `{unknown}`"), &hint))
    }

    /// Each argument's type and description, and no more: some models' APIs refuse a `format` or a list of types.
    fn argument_schemas(&self) -> JsonObject {
        let schema = (self.schema)();
        let mut simplified = JsonObject::new();
        for (name, property) in schema["properties"].as_object().into_iter().flatten() {
            // An optional argument's type is a list, with "null" second.
            let kind = property["type"].get(0).unwrap_or(&property["type"]);
            let description = join_lines(&property["description"]);
            simplified.insert(name.clone(), json!({"type": kind, "description": description}));
        }
        simplified
    }

    /// The tool as `tools/list` shows it.
    fn definition(&self, addressing: Addressing, profile: Profile) -> rmcp::model::Tool {
        let schema = (self.schema)();
        let mut description = join_lines(&schema["description"]);
        let mut properties = self.argument_schemas();
        let mut required = schema["required"].as_array().cloned().unwrap_or_default();
        // A strict sandbox has only one user, and refuses any other.
        if self.takes_user() && profile == Profile::Dev {
            let description = "Act as this user, such as root. The sandbox's own user by default.";
            properties.insert(
                USER_ARGUMENT.into(),
                json!({"type": "string", "description": description}),
            );
        }
        match addressing {
            Addressing::Implicit => {}
            Addressing::Handle { idle_timeout } if *self == handles::CREATE_SANDBOX => {
                description += &handles::expiry_warning(idle_timeout);
            }
            Addressing::Handle { .. } => {
                properties.insert(handles::HANDLE_ARGUMENT.into(), handles::handle_schema());
                required.insert(0, handles::HANDLE_ARGUMENT.into());
            }
        }

        let mut input_schema = JsonObject::new();
        input_schema.insert("type".into(), "object".into());
        input_schema.insert("properties".into(), properties.into());
        input_schema.insert("additionalProperties".into(), false.into());
        // Some models' APIs refuse an empty `required`.
        if !required.is_empty() {
            input_schema.insert("required".into(), required.into());
        }
        let annotations = ToolAnnotations::new()
            .read_only(self.effect == Effect::ReadOnly)
            .open_world(self.effect == Effect::OpenWorld);
        rmcp::model::Tool::new(self.name, description, input_schema).with_annotations(annotations)
    }
}

impl PartialEq for Tool {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name
    }
}

impl From<String> for Reply {
    fn from(text: String) -> Self {
        Self { text, is_error: false, structured_content: None }
    }
}

impl From<Error> for Reply {
    fn from(error: Error) -> Self {
        let text = format!("error[{}]: {}\nhint: {}", error.code, error.message, error.hint);
        Self { text, is_error: true, structured_content: None }
    }
}

pub(super) fn find(name: &str, addressing: Addressing) -> Result<&'static Tool, ErrorData> {
    let tools = offered_tools(addressing);
    tools.iter().copied().find(|tool| tool.name == name).ok_or_else(|| {
        let names: Vec<_> = tools.iter().map(|tool| tool.name).collect();
        let message = format!("there is no such tool; use one of: {}", names.join(", "));
        ErrorData::invalid_params(message, None)
    })
}

pub(super) fn definitions(addressing: Addressing, profile: Profile) -> Vec<rmcp::model::Tool> {
    offered_tools(addressing).iter().map(|tool| tool.definition(addressing, profile)).collect()
}

fn offered_tools(addressing: Addressing) -> Vec<&'static Tool> {
    let mut tools = Vec::from_iter(&SANDBOX_TOOLS);
    if addressing != Addressing::Implicit {
        tools.extend([&handles::CREATE_SANDBOX, &handles::DELETE_SANDBOX]);
    }
    tools
}

/// What a model should know of the sandbox before its first call. `job` is what the operator has fixed.
pub(super) fn instructions(job: &Job, addressing: Addressing) -> String {
    let opening = match addressing {
        Addressing::Implicit => "These tools all work in one Linux sandbox",
        Addressing::Handle { .. } => {
            "Call create_sandbox once, and give its sandbox_id to the other tools. They then all work \
             in one Linux sandbox"
        }
    };
    let volumes =
        job.volume_attachments.iter().map(|volume| format!("/mnt/volumes/{}", volume.volume_name));
    let binds = job.binds.iter().map(|bind| bind.target.display().to_string());
    let users = match job.profile {
        Profile::Strict => "",
        Profile::Dev => " Its root user can install packages, add users and start services.",
    };
    format!(
        "{opening}, whose files and background processes last from \
         call to call. Relative paths start at its working folder.{users} The operator has fixed its image, \
         limits, hosts and volumes: no tool can change them, and a hint that names a flag or a \
         setting is for the operator. Hosts that it can reach: {}. Volumes, which outlast it: {}. \
         Folders shared from the host: {}.",
        reachable_hosts(job),
        list_or_none(volumes),
        list_or_none(binds),
    )
}

fn reachable_hosts(job: &Job) -> String {
    let network = &job.network;
    let internet = network.internet.then(|| "the whole public internet".to_owned());
    let peers = network.name.iter().map(|name| format!("the sandboxes on the network {name}"));
    let listed = job.egress_rules().into_iter().map(|rule| rule.to_string());
    let mut text = list_or_none(internet.into_iter().chain(listed).chain(peers));
    if !network.deny.is_empty() {
        text +=
            &format!(", but never {}", list_or_none(network.deny.iter().map(ToString::to_string)));
    }
    text
}

/// Takes the user out of a call's arguments, which leaves those of the tool itself.
fn take_user(arguments: &mut JsonObject) -> Result<Option<String>> {
    match arguments.remove(USER_ARGUMENT) {
        None | Some(Value::Null) => Ok(None),
        Some(Value::String(user)) => Ok(Some(user)),
        Some(_) => Err(invalid_request("`user` is not text", "give a name, such as \"root\"")),
    }
}

fn parse_and_execute<T: ToolArguments>(
    context: ToolContext,
    arguments: JsonObject,
) -> BoxFuture<'static, Result<Reply>> {
    Box::pin(async move {
        let hint = "give the arguments as the tool's schema describes them";
        let arguments: T = document::from_value(arguments.into(), &[], code::INVALID_REQUEST)
            .map_err(|error| error.with_hint(hint))?;
        arguments.execute(&context).await
    })
}

fn list_or_none(items: impl Iterator<Item = String>) -> String {
    let items: Vec<_> = items.collect();
    if items.is_empty() { "none".into() } else { items.join(", ") }
}

/// Undoes the wrapping of a doc comment.
fn join_lines(comment: &Value) -> String {
    comment.as_str().unwrap_or_default().replace('\n', " ")
}

fn note_unsaved_volumes(text: &mut String, ended_session: Option<Outcome>) {
    let volumes = ended_session.map(|outcome| outcome.volumes).unwrap_or_default();
    if volumes.iter().any(|volume| volume.error.is_some()) {
        append_note(text, "The last changes to a volume could not be saved.");
    }
}

/// Adds Pinfold's own words to a reply, in brackets on a line of their own, to set them apart from the sandbox's.
fn append_note(text: &mut String, note: &str) {
    if !text.is_empty() && !text.ends_with('\n') {
        text.push('\n');
    }
    text.extend(["[", note, "]\n"]);
}
