//! The tools. Each is a struct of its arguments, whose doc comments are what the model reads.

mod cut;
mod edit;
pub(super) mod handles;
mod pattern;
mod read;
mod run;
mod search;
mod source;

use std::time::Duration;

use pinfold_model::{Error, Job, Outcome, Result, code, document};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use utoipa::{PartialSchema, ToSchema};

use super::sandbox::Bench;

/// About the most of a file, of a command's output or of a search that one reply holds.
const REPLY_BYTES: usize = 30_000;

static TOOLS: [Tool; 7] = [
    Tool::of::<run::Run>("run", Effect::Any),
    Tool::of::<read::Read>("read", Effect::Reads),
    Tool::of::<edit::Write>("write", Effect::Changes),
    Tool::of::<edit::Edit>("edit", Effect::Changes),
    Tool::of::<search::Glob>("glob", Effect::Reads),
    Tool::of::<search::Grep>("grep", Effect::Reads),
    Tool::of::<Reset>("reset", Effect::Changes),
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
    schema: fn() -> Value,
    work: fn(&Bench, Value) -> Result<Reply>,
}

#[derive(PartialEq)]
enum Effect {
    Reads,
    Changes,
    /// It may reach the network too.
    Any,
}

pub(super) struct Reply {
    pub(super) text: String,
    pub(super) is_error: bool,
}

trait Work: DeserializeOwned + PartialSchema {
    fn work(self, bench: &Bench) -> Result<Reply>;
}

/// Throw the sandbox away and start a fresh one with the same settings. Every process is killed and
/// every file is lost, except in volumes and in folders shared from the host.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct Reset {}

impl Work for Reset {
    fn work(self, bench: &Bench) -> Result<Reply> {
        let mut text = String::from("A fresh sandbox is ready.");
        remark_on_volumes(&mut text, bench.reset()?);
        Ok(text.into())
    }
}

impl Tool {
    const fn of<T: Work>(name: &'static str, effect: Effect) -> Self {
        let work = |bench: &Bench, given| arguments::<T>(given)?.work(bench);
        Self { name, effect, schema: || json!(T::schema()), work }
    }

    /// Blocks. `censor` takes from an error what the caller may not know.
    pub(super) fn call(&self, bench: &Bench, given: Value, censor: fn(Error) -> Error) -> Reply {
        let mut reply = (self.work)(bench, given).unwrap_or_else(|error| censor(error).into());
        // Nobody reads the reply to a cancelled call.
        if !bench.ticket.is_cancelled()
            && let Some(cause) = bench.sandbox.take_loss()
        {
            reply.text = format!(
                "[The earlier sandbox has ended: {}. Its files and processes are gone, except for \
                 volumes and shared folders. Calls now go to a fresh one.]\n{}",
                censor(cause),
                reply.text
            );
        }
        reply
    }

    fn describe(&self) -> Value {
        let mut schema = (self.schema)();
        let description = unwrapped(&schema["description"]);
        let mut properties = schema["properties"].as_object().cloned().unwrap_or_default();
        for property in properties.values_mut() {
            // Some models' APIs refuse a `format`, a list of types or an empty `required`.
            let kind = property["type"].get(0).unwrap_or(&property["type"]);
            *property = json!({"type": kind, "description": unwrapped(&property["description"])});
        }
        schema["properties"] = properties.into();
        schema.as_object_mut().map(|schema| schema.remove("description"));
        json!({
            "name": self.name,
            "description": description,
            "inputSchema": schema,
            "annotations": {
                "readOnlyHint": self.effect == Effect::Reads,
                "openWorldHint": self.effect == Effect::Any,
            },
        })
    }
}

impl PartialEq for Tool {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name
    }
}

impl From<String> for Reply {
    fn from(text: String) -> Self {
        Self { text, is_error: false }
    }
}

impl From<Error> for Reply {
    fn from(Error { code, message, hint, .. }: Error) -> Self {
        Self { text: format!("error[{code}]: {message}\nhint: {hint}"), is_error: true }
    }
}

pub(super) fn find(name: &str, addressing: Addressing) -> Result<&'static Tool, String> {
    offered(addressing).find(|tool| tool.name == name).ok_or_else(|| {
        let names: Vec<_> = offered(addressing).map(|tool| tool.name).collect();
        format!("there is no such tool; use one of: {}", names.join(", "))
    })
}

pub(super) fn describe(addressing: Addressing) -> Vec<Value> {
    let describe = |tool: &Tool| match addressing {
        Addressing::Implicit => tool.describe(),
        Addressing::Handle { idle_timeout } => handles::describe(tool, idle_timeout),
    };
    offered(addressing).map(describe).collect()
}

fn offered(addressing: Addressing) -> impl Iterator<Item = &'static Tool> {
    let for_handles = [&handles::CREATE, &handles::DELETE].into_iter();
    TOOLS.iter().chain(for_handles.filter(move |_| addressing != Addressing::Implicit))
}

/// What a model should know of the sandbox before its first call.
pub(super) fn instructions(job: &Job, addressing: Addressing) -> String {
    let opening = match addressing {
        Addressing::Implicit => "These tools all work in one Linux sandbox",
        Addressing::Handle { .. } => {
            "Call create_sandbox once, and give its sandbox_id to the other tools. They then all work \
             in one Linux sandbox"
        }
    };
    let list = |items: Vec<String>| if items.is_empty() { "none".into() } else { items.join(", ") };
    let hosts = job.network.egress_rules.iter().map(ToString::to_string);
    let hosts = hosts.chain(job.secrets.values().map(|secret| secret.destination.to_string()));
    let volumes = job.volume_attachments.iter();
    format!(
        "{opening}, whose files and background processes last from \
         call to call. Relative paths start at its working folder. The operator has fixed its image, \
         limits, hosts and volumes: no tool can change them, and a hint that names a flag or a \
         setting is for the operator. Hosts that it can reach: {}. Volumes, which outlast it: {}. \
         Folders shared from the host: {}.",
        list(hosts.collect()),
        list(volumes.map(|volume| format!("/mnt/volumes/{}", volume.volume_name)).collect()),
        list(job.binds.iter().map(|bind| bind.target.display().to_string()).collect()),
    )
}

fn arguments<T: DeserializeOwned>(given: Value) -> Result<T> {
    let given = if given.is_null() { json!({}) } else { given };
    if !given.is_object() {
        return Err(crate::failure::invalid(
            "the arguments are not an object",
            "give each by name",
        ));
    }
    document::from_value(given, &[], code::INVALID_REQUEST).map_err(|error| {
        let hint = match error.message.contains("unknown field `") {
            true if error.hint.starts_with("did you") => error.hint,
            true => {
                "leave it out; only the operator sets the image, limits, hosts and volumes".into()
            }
            false => "give the arguments as the tool's schema describes them".into(),
        };
        let message = error.message[..error.message.floor_char_boundary(500)].to_owned();
        Error { message, hint, ..error }
    })
}

fn unwrapped(comment: &Value) -> String {
    comment.as_str().unwrap_or_default().replace('\n', " ")
}

fn remark_on_volumes(text: &mut String, ended: Option<Outcome>) {
    if ended.iter().flat_map(|ended| &ended.volumes).any(|volume| volume.error.is_some()) {
        remark(text, "The last changes to a volume could not be saved.");
    }
}

/// Adds our own words, in brackets on a line of their own, so that they stand apart from the sandbox's.
fn remark(text: &mut String, words: &str) {
    if !text.is_empty() && !text.ends_with('\n') {
        text.push('\n');
    }
    text.extend(["[", words, "]\n"]);
}
