//! JSON-RPC messages, and the answers that need no sandbox. No I/O.
//!
//! Revisions up to 2025 open with `initialize`. Later ones have no handshake, and each request names
//! its revision in `_meta`. Either kind of request is answered at any time.

use pinfold_model::Job;
use serde_json::{Map, Value, json};

use super::tools::{self, Addressing, Reply, Tool};

/// Newest first.
pub(super) const HANDSHAKE_REVISIONS: [&str; 4] =
    ["2025-11-25", "2025-06-18", "2025-03-26", "2024-11-05"];
pub(super) const STATELESS_REVISION: &str = "2026-07-28";

pub(super) const PARSE_ERROR: i32 = -32700;
pub(super) const INVALID_REQUEST: i32 = -32600;
pub(super) const METHOD_NOT_FOUND: i32 = -32601;
pub(super) const INVALID_PARAMS: i32 = -32602;
pub(super) const HEADER_MISMATCH: i32 = -32020;
const UNSUPPORTED_REVISION: i32 = -32022;

/// The most of a client's text that an answer repeats. It bounds an id, which must come back whole.
const MAX_ECHO_BYTES: usize = 1024;

const REVISION_KEY: &str = "io.modelcontextprotocol/protocolVersion";
const CAPABILITIES_KEY: &str = "io.modelcontextprotocol/clientCapabilities";
const SERVER_KEY: &str = "io.modelcontextprotocol/serverInfo";

pub(super) enum Message {
    Request(Request),
    /// The client no longer wants the request with this id.
    Cancel(Value),
    /// A notification or a response that asks nothing of us.
    Other,
}

pub(super) struct Request {
    pub(super) id: Value,
    pub(super) method: String,
    /// An object, or null.
    pub(super) params: Value,
}

pub(super) enum Step {
    Answer(Value),
    /// Call it with these arguments, and give its reply to [`Request::reply`].
    Call(&'static Tool, Value),
}

pub(super) struct Fault {
    pub(super) code: i32,
    pub(super) answer: Value,
}

impl Fault {
    pub(super) fn new(id: &Value, code: i32, message: &str) -> Self {
        let error = json!({"code": code, "message": message});
        Self { code, answer: json!({"jsonrpc": "2.0", "id": id, "error": error}) }
    }

    pub(super) fn revision(id: &Value, requested: &str) -> Self {
        let requested = &requested[..requested.floor_char_boundary(MAX_ECHO_BYTES)];
        let mut fault = Self::new(id, UNSUPPORTED_REVISION, "that protocol revision is unknown");
        fault.answer["error"]["data"] = json!({"supported": revisions(), "requested": requested});
        fault
    }
}

impl Message {
    pub(super) fn parse(bytes: &[u8]) -> Result<Self, Fault> {
        let mut fields: Map<_, _> = match serde_json::from_slice(bytes) {
            Ok(Value::Object(fields)) => fields,
            Ok(_) => {
                let message = "a message is one JSON object; batches are not taken";
                return Err(Fault::new(&Value::Null, INVALID_REQUEST, message));
            }
            Err(error) => {
                let message = format!("the message is not JSON: {error}");
                return Err(Fault::new(&Value::Null, PARSE_ERROR, &message));
            }
        };
        let is_response = fields.contains_key("result") || fields.contains_key("error");
        let params = fields.remove("params").unwrap_or_default();
        let is_sound = fields.get("jsonrpc").is_some_and(|version| version == "2.0")
            && (params.is_object() || params.is_null());
        let is_id =
            |id: &Value| id.as_str().is_some_and(|id| id.len() <= MAX_ECHO_BYTES) || id.is_number();
        match (fields.remove("method"), fields.remove("id")) {
            (None, _) if is_response => Ok(Self::Other),
            (Some(Value::String(method)), None) if is_sound => Ok(match &*method {
                "notifications/cancelled" => Self::Cancel(params["requestId"].clone()),
                _ => Self::Other,
            }),
            (Some(Value::String(method)), Some(id)) if is_sound && is_id(&id) => {
                Ok(Self::Request(Request { id, method, params }))
            }
            (_, id) => {
                let message = "a request needs `jsonrpc` \"2.0\", an `id` of up to 1 KiB, a `method`, and any `params` as an object";
                Err(Fault::new(&id.filter(is_id).unwrap_or_default(), INVALID_REQUEST, message))
            }
        }
    }
}

impl Request {
    /// `None` in the revisions that have a handshake.
    pub(super) fn revision(&self) -> Option<&str> {
        self.params["_meta"][REVISION_KEY].as_str()
    }

    /// `sandbox` is what the operator has fixed.
    pub(super) fn step(&mut self, sandbox: &Job, addressing: Addressing) -> Result<Step, Fault> {
        let is_stateless = self.check_envelope()?;
        let mut result = match (&*self.method, is_stateless) {
            ("initialize", false) => {
                let asked = &self.params["protocolVersion"];
                let known = HANDSHAKE_REVISIONS.into_iter().find(|known| asked == known);
                json!({
                    "protocolVersion": known.unwrap_or(HANDSHAKE_REVISIONS[0]),
                    "serverInfo": server(),
                    "capabilities": {"tools": {}},
                    "instructions": tools::instructions(sandbox, addressing),
                })
            }
            ("server/discover", true) => json!({
                "supportedVersions": revisions(),
                "capabilities": {"tools": {}},
                "instructions": tools::instructions(sandbox, addressing),
            }),
            ("ping", false) => json!({}),
            ("tools/list", _) => json!({"tools": tools::describe(addressing)}),
            ("tools/call", _) => {
                let tool =
                    tools::find(self.params["name"].as_str().unwrap_or_default(), addressing)
                        .map_err(|message| Fault::new(&self.id, INVALID_PARAMS, &message))?;
                return Ok(Step::Call(tool, self.params["arguments"].take()));
            }
            _ => {
                let message = "this server has only tools, and no such method";
                return Err(Fault::new(&self.id, METHOD_NOT_FOUND, message));
            }
        };
        if is_stateless {
            (result["ttlMs"], result["cacheScope"]) = (0.into(), "private".into());
        }
        Ok(Step::Answer(self.answer(result)))
    }

    pub(super) fn reply(&self, Reply { text, is_error }: Reply) -> Value {
        self.answer(json!({"content": [{"type": "text", "text": text}], "isError": is_error}))
    }

    fn answer(&self, mut result: Value) -> Value {
        if self.revision().is_some() {
            result["resultType"] = "complete".into();
            result["_meta"] = json!({SERVER_KEY: server()});
        }
        json!({"jsonrpc": "2.0", "id": self.id, "result": result})
    }

    /// Says whether the request is of the stateless kind.
    fn check_envelope(&self) -> Result<bool, Fault> {
        match self.revision() {
            None => Ok(false),
            Some(STATELESS_REVISION) if self.params["_meta"][CAPABILITIES_KEY].is_object() => {
                Ok(true)
            }
            Some(STATELESS_REVISION) => {
                let message = format!("`_meta` lacks {CAPABILITIES_KEY}");
                Err(Fault::new(&self.id, INVALID_PARAMS, &message))
            }
            Some(other) => Err(Fault::revision(&self.id, other)),
        }
    }
}

fn revisions() -> Vec<&'static str> {
    [STATELESS_REVISION].into_iter().chain(HANDSHAKE_REVISIONS).collect()
}

fn server() -> Value {
    json!({"name": "pinfold", "version": env!("CARGO_PKG_VERSION")})
}
