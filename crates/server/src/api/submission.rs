//! A request for a job or a session: a [`Job`]'s own fields, with others beside them.

use std::sync::LazyLock;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine as _};
use ipnet::IpNet;
use pinfold_engine::{RunOptions, SessionSpec};
use pinfold_model::{
    Credentials, EgressRule, Error, Job, Quantity, Result, amount, code, document, units,
};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer};
use serde_json::{Map, Value, json};
use utoipa::openapi::{RefOr, Schema};
use utoipa::{PartialSchema, ToSchema};

use super::document::schema;
use super::extract::Object;
use crate::agent::Agent;
use crate::failure::invalid;

const MAX_PROVIDER_BYTES: usize = 256;

pub(super) struct JobRequest {
    pub(super) job: Job,
    pub(super) options: RunOptions,
    pub(super) stdin: Option<Vec<u8>>,
}

pub(super) struct SessionRequest(pub(super) SessionSpec);

#[derive(Deserialize, ToSchema)]
pub(super) struct Choices {
    /// Without one, the router chooses.
    provider: Option<String>,
    /// Needs the `runtime` power.
    runtime: Option<String>,
    /// Address ranges, such as `10.1.0.0/16`. Needs the `allow_private` power.
    #[schema(value_type = Option<Vec<String>>)]
    allow_private: Option<Vec<IpNet>>,
    /// A model server's `HOST:PORT`. Needs the `inference` power.
    inference: Option<EgressRule>,
    registry_login: Option<Login>,
}

/// Used for this request, and never stored.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Login {
    username: String,
    password: String,
}

#[derive(Deserialize, ToSchema)]
struct ForJob {
    /// All of the job's input, as text.
    stdin: Option<String>,
    /// In place of `stdin`, for any bytes.
    stdin_base64: Option<String>,
}

#[derive(Deserialize, ToSchema)]
struct ForSession {
    #[serde(default, rename = "idle_timeout_sec", deserialize_with = "millis")]
    #[schema(value_type = Option<Quantity>)]
    idle_timeout_ms: Option<u64>,
}

impl JobRequest {
    pub(super) fn read(agent: &Agent, body: Object) -> Result<Self> {
        static BESIDE: LazyLock<Vec<String>> = LazyLock::new(names::<ForJob>);
        let (job, options, ForJob { stdin, stdin_base64 }) = split(agent, body, &BESIDE)?;
        let hint = "give text as `stdin`, or padded standard base64 as `stdin_base64`";
        let stdin = match (stdin, stdin_base64.map(|text| BASE64_STANDARD.decode(text))) {
            (text, None) => text.map(String::into_bytes),
            (None, Some(Ok(bytes))) => Some(bytes),
            (None, Some(Err(_))) => return Err(invalid("`stdin_base64` is not base64", hint)),
            (Some(_), Some(_)) => return Err(invalid("the job has two inputs", hint)),
        };
        Ok(Self { job, options, stdin })
    }
}

impl SessionRequest {
    pub(super) fn read(agent: &Agent, body: Object) -> Result<Self> {
        static BESIDE: LazyLock<Vec<String>> = LazyLock::new(names::<ForSession>);
        let (job, options, ForSession { idle_timeout_ms }) = split(agent, body, &BESIDE)?;
        Ok(Self(SessionSpec {
            job,
            options,
            idle_timeout: idle_timeout_ms.map(Duration::from_millis),
        }))
    }
}

impl From<Login> for Credentials {
    fn from(Login { username, password }: Login) -> Self {
        Self { username, password }
    }
}

/// serde's `flatten` would let unknown keys through, so the fields are parted by name.
fn split<Own: DeserializeOwned>(
    agent: &Agent,
    Object(mut fields): Object,
    names: &[String],
) -> Result<(Job, RunOptions, Own)> {
    let beside = Value::from_iter(names.iter().filter_map(|name| fields.remove_entry(name)));
    let job = document::from_value(fields.into(), names, code::INVALID_JOB)?;
    let choices: Choices = document::from_value(beside.clone(), &[], code::INVALID_JOB)?;
    // Even a refusal's outcome names the provider that was asked for.
    if choices.provider.as_ref().is_some_and(|id| id.len() > MAX_PROVIDER_BYTES) {
        let message = format!("`provider` is longer than {MAX_PROVIDER_BYTES} bytes");
        return Err(Error::new(code::INVALID_JOB, message, "use an id from /v1/providers"));
    }
    let options = RunOptions {
        provider: choices.provider,
        runtime: choices.runtime,
        allow_private: choices.allow_private.unwrap_or_default(),
        inference: choices.inference,
        credentials: choices.registry_login.map(Into::into),
        ..agent.options()
    };
    Ok((job, options, document::from_value(beside, &[], code::INVALID_JOB)?))
}

fn millis<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<u64>, D::Error> {
    amount(deserializer, units::parse_millis)
}

fn properties<T: PartialSchema>() -> Map<String, Value> {
    json!(T::schema())["properties"].as_object().cloned().unwrap_or_default()
}

fn names<Own: PartialSchema>() -> Vec<String> {
    properties::<Choices>().into_iter().chain(properties::<Own>()).map(|(name, _)| name).collect()
}

fn merged<Own: PartialSchema>(description: &str) -> RefOr<Schema> {
    let parts = [properties::<Job>(), properties::<Choices>(), properties::<Own>()];
    schema(json!({
        "type": "object",
        "description": description,
        "properties": Map::from_iter(parts.into_iter().flatten()),
        "additionalProperties": false,
    }))
}

impl ToSchema for JobRequest {}

impl PartialSchema for JobRequest {
    fn schema() -> RefOr<Schema> {
        merged::<ForJob>("A job, with its input and where to run it.")
    }
}

impl ToSchema for SessionRequest {}

impl PartialSchema for SessionRequest {
    fn schema() -> RefOr<Schema> {
        merged::<ForSession>(
            "A job whose time limit is the session's lifetime, and whose command is its first.",
        )
    }
}
