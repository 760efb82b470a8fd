//! Parses a request for a job or a session. Its JSON object has the fields of a [`Job`], of [`RunChoices`], and of
//! [`JobInput`] or [`SessionFields`], side by side.

use std::sync::LazyLock;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine as _};
use ipnet::IpNet;
use pinfold_engine::{RunOptions, SessionSpec};
use pinfold_model::{
    Credentials, EgressRule, Error, Job, Quantity, Result, amount, code, document, units,
};
use serde::de::{DeserializeOwned, IgnoredAny};
use serde::{Deserialize, Deserializer};
use serde_json::{Map, Value, json};
use utoipa::openapi::{RefOr, Schema};
use utoipa::{PartialSchema, ToSchema};

use super::extract::JsonObject;
use super::openapi::schema;
use crate::agent::Agent;
use crate::failure::invalid_request;

const MAX_PROVIDER_BYTES: usize = 256;

pub(super) struct JobRequest {
    pub(super) job: Job,
    pub(super) options: RunOptions,
    pub(super) stdin: Option<Vec<u8>>,
}

pub(super) struct SessionRequest(pub(super) SessionSpec);

/// The fields that say where and how a job or a session runs.
#[derive(Deserialize, ToSchema)]
pub(super) struct RunChoices {
    /// The provider's id. Without one, the router chooses.
    provider: Option<String>,
    /// The OCI runtime. Needs the `runtime` power.
    runtime: Option<String>,
    /// Private address ranges that it may reach, such as `10.1.0.0/16`. Needs the `allow_private` power.
    #[schema(value_type = Option<Vec<String>>)]
    allow_private: Option<Vec<IpNet>>,
    /// A model server's `HOST:PORT`. Needs the `inference` power.
    inference: Option<EgressRule>,
    registry_login: Option<RegistryLogin>,
}

/// A registry's login, which is used for this request and never stored.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(as = Login)]
pub(super) struct RegistryLogin {
    username: String,
    password: String,
}

#[derive(Deserialize, ToSchema)]
struct JobInput {
    /// All of the job's input, as text.
    stdin: Option<String>,
    /// All of the job's input, in base64, in place of `stdin`.
    stdin_base64: Option<String>,
}

#[derive(Deserialize, ToSchema)]
struct SessionFields {
    #[serde(default, rename = "idle_timeout_sec", deserialize_with = "deserialize_millis")]
    #[schema(value_type = Option<Quantity>)]
    idle_timeout_ms: Option<u64>,
    /// Keep the session's files when it stops, so that it can be started again.
    keep: Option<bool>,
}

impl JobRequest {
    pub(super) fn parse(agent: &Agent, body: JsonObject) -> Result<Self> {
        static EXTRA_NAMES: LazyLock<Vec<String>> = LazyLock::new(extra_field_names::<JobInput>);
        let (job, options, JobInput { stdin, stdin_base64 }) =
            split_request(agent, body, &EXTRA_NAMES)?;
        let hint = "give text as `stdin`, or padded standard base64 as `stdin_base64`";
        let stdin = match (stdin, stdin_base64.map(|text| BASE64_STANDARD.decode(text))) {
            (text, None) => text.map(String::into_bytes),
            (None, Some(Ok(bytes))) => Some(bytes),
            (None, Some(Err(source))) => {
                return Err(
                    invalid_request("`stdin_base64` is not base64", hint).with_source(source)
                );
            }
            (Some(_), Some(_)) => return Err(invalid_request("the job has two inputs", hint)),
        };
        Ok(Self { job, options, stdin })
    }
}

impl SessionRequest {
    pub(super) fn parse(agent: &Agent, body: JsonObject) -> Result<Self> {
        static EXTRA_NAMES: LazyLock<Vec<String>> =
            LazyLock::new(extra_field_names::<SessionFields>);
        let (job, options, SessionFields { idle_timeout_ms, keep }) =
            split_request(agent, body, &EXTRA_NAMES)?;
        Ok(Self(SessionSpec {
            job,
            options,
            idle_timeout: idle_timeout_ms.map(Duration::from_millis),
            keep: keep.unwrap_or(false),
        }))
    }
}

/// For a request that has no fields of its own beside a job's.
pub(super) fn parse_job_and_options(
    agent: &Agent,
    fields: JsonObject,
) -> Result<(Job, RunOptions)> {
    let names: Vec<_> = properties::<RunChoices>().into_iter().map(|(name, _)| name).collect();
    let (job, options, IgnoredAny) = split_request(agent, fields, &names)?;
    Ok((job, options))
}

impl From<RegistryLogin> for Credentials {
    fn from(RegistryLogin { username, password }: RegistryLogin) -> Self {
        Self { username, password }
    }
}

/// Separates a request into its three parts by the fields' names. serde's `flatten` would let unknown keys through.
fn split_request<Extra: DeserializeOwned>(
    agent: &Agent,
    JsonObject(mut fields): JsonObject,
    extra_names: &[String],
) -> Result<(Job, RunOptions, Extra)> {
    let extra = Value::from_iter(extra_names.iter().filter_map(|name| fields.remove_entry(name)));
    let job = document::from_value(fields.into(), extra_names, code::INVALID_JOB)?;
    let choices: RunChoices = document::from_value(extra.clone(), &[], code::INVALID_JOB)?;
    // Even a refusal's outcome names the provider that was asked for, so its length must be bounded here.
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
        ..agent.run_options()
    };
    Ok((job, options, document::from_value(extra, &[], code::INVALID_JOB)?))
}

fn deserialize_millis<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<u64>, D::Error> {
    amount(deserializer, units::parse_millis)
}

fn properties<T: PartialSchema>() -> Map<String, Value> {
    json!(T::schema())["properties"].as_object().cloned().unwrap_or_default()
}

/// The names of a request's fields that are not a [`Job`]'s.
fn extra_field_names<Extra: PartialSchema>() -> Vec<String> {
    properties::<RunChoices>()
        .into_iter()
        .chain(properties::<Extra>())
        .map(|(name, _)| name)
        .collect()
}

fn request_schema<Extra: PartialSchema>(description: &str) -> RefOr<Schema> {
    let parts = [properties::<Job>(), properties::<RunChoices>(), properties::<Extra>()];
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
        request_schema::<JobInput>("A job, with its input and where to run it.")
    }
}

impl ToSchema for SessionRequest {}

impl PartialSchema for SessionRequest {
    fn schema() -> RefOr<Schema> {
        request_schema::<SessionFields>(
            "A job whose time limit is the session's lifetime, and whose command is its first.",
        )
    }
}
