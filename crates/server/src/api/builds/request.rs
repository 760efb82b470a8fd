//! Reads what to build from a request's query, and what must stay out of a URL from its headers.

use std::collections::BTreeMap;

use axum::extract::FromRequestParts;
use axum::http::HeaderMap;
use axum::http::request::Parts;
use base64::prelude::{BASE64_STANDARD, Engine as _};
use pinfold_engine::{
    BuildChoices, BuildContext, BuildRequest, BuildSecret, DockerfileSource, RunOptions,
};
use pinfold_model::{Error, ImageRef, Job, RegistryRef, Result, code};
use serde::Deserialize;
use serde_json::{Map, Value};
use utoipa::IntoParams;

use crate::agent::Agent;
use crate::api::extract::{JsonObject, QueryPairs};
use crate::api::submission::parse_job_and_options;
use crate::failure::{ApiError, ApiResult, invalid_request};

const SANDBOX_HEADER: &str = "Pinfold-Sandbox";
const SECRET_HEADER: &str = "Pinfold-Build-Secret";
/// The fields of `network` that say how far a sandbox may reach.
const REACH_FIELDS: [&str; 3] = ["mode", "egress_rules", "internet"];

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(super) struct BuildQuery {
    /// A name for the image, such as `tools:v1`. It may be repeated.
    #[serde(default)]
    tag: Vec<String>,
    /// The Dockerfile's path in the context. By default it is `Dockerfile`, or else `Containerfile`.
    dockerfile: Option<String>,
    /// The stage to build, in place of the last.
    target: Option<String>,
    /// `NAME=VALUE`, for an `ARG`. It may be repeated.
    #[serde(default)]
    build_arg: Vec<String>,
    /// `KEY=VALUE`, for the image. It may be repeated.
    #[serde(default)]
    label: Vec<String>,
    /// Run every step, even if it is cached.
    #[serde(default)]
    no_cache: bool,
    /// Ask the registry about each base image, even if it is cached.
    #[serde(default)]
    pull: bool,
}

/// Describes the headers for OpenAPI. [`BuildOptions`] reads them.
#[derive(IntoParams)]
#[into_params(parameter_in = Header)]
pub(super) struct BuildHeaders {
    /// A JSON object with these fields of a job's request, for every `RUN`: `network`, `secrets`, `resource_class`,
    /// `resources`, `labels`, `task_id`, `allow_private`, `runtime` and `registry_login`; and `max_cost_usd`, for the
    /// whole build. Unless `network` has `mode`, `egress_rules` or `internet`, it is the widest that the policy grants.
    #[param(rename = "Pinfold-Sandbox", nullable = false)]
    _sandbox: Option<String>,
    /// `ID=BASE64`, for `RUN --mount=type=secret,id=ID`. It may be repeated, or list several with commas.
    #[param(rename = "Pinfold-Build-Secret", nullable = false)]
    _secret: Option<String>,
}

/// All of a request but its context. It is checked before the body is read.
pub(super) struct BuildOptions {
    dockerfile: DockerfileSource,
    choices: BuildChoices,
    secrets: BTreeMap<String, BuildSecret>,
    sandbox: Job,
    has_default_network: bool,
    options: RunOptions,
}

impl BuildOptions {
    pub(super) fn into_request(self, context: BuildContext) -> BuildRequest {
        let Self { dockerfile, choices, secrets, sandbox, has_default_network, options } = self;
        BuildRequest {
            context,
            dockerfile,
            choices,
            secrets,
            sandbox,
            has_default_network,
            options,
        }
    }
}

impl<S: Sync> FromRequestParts<S> for BuildOptions {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> ApiResult<Self> {
        let agent = Agent::from_request_parts(parts, state).await?;
        let query = read_query(parts)?;
        let choices = BuildChoices {
            tags: query.tag.iter().map(|tag| image_name(tag)).collect::<Result<_>>()?,
            build_args: assignments("build_arg", &query.build_arg)?,
            labels: assignments("label", &query.label)?,
            target: query.target.filter(|stage| !stage.is_empty()),
            no_cache: query.no_cache,
            pull: query.pull,
        };
        let fields = sandbox_fields(&parts.headers)?;
        if fields.get("profile").is_some_and(|profile| profile != "dev") {
            let message = "a build's steps always have the dev profile";
            return Err(invalid_request(message, "leave out `profile`").into());
        }
        // `"internet": false` and an empty list of rules parse as a job's defaults, and must not open anything.
        let is_given = |name| fields.get("network").and_then(|network| network.get(name)).is_some();
        // guard: stated-build-network-is-not-widened
        let has_default_network = !REACH_FIELDS.into_iter().any(is_given);
        let (sandbox, options) = parse_job_and_options(&agent, JsonObject(fields))
            .map_err(|error| error.context(SANDBOX_HEADER))?;
        Ok(Self {
            dockerfile: DockerfileSource::InContext(query.dockerfile.map(Into::into)),
            choices,
            secrets: build_secrets(&parts.headers)?,
            sandbox,
            has_default_network,
            options,
        })
    }
}

fn read_query(parts: &Parts) -> Result<BuildQuery> {
    let mut pairs = QueryPairs::parse(parts)?;
    let [tag, build_arg, label] = ["tag", "build_arg", "label"].map(|key| pairs.take_values(key));
    Ok(BuildQuery { tag, build_arg, label, ..pairs.deserialize()? })
}

fn image_name(text: &str) -> Result<RegistryRef> {
    match text.parse()? {
        ImageRef::Registry(name) if name.digest.is_none() => Ok(name),
        _ => {
            let message = format!("{text:?} cannot be an image's name");
            Err(Error::new(code::INVALID_REFERENCE, message, "write NAME[:TAG]"))
        }
    }
}

fn assignments(parameter: &str, texts: &[String]) -> Result<BTreeMap<String, String>> {
    let parse = |text: &String| match text.split_once('=') {
        Some((name, value)) if !name.is_empty() => Ok((name.to_owned(), value.to_owned())),
        _ => {
            let message = format!("a `{parameter}` is not NAME=VALUE");
            Err(invalid_request(message, "write NAME= for an empty value"))
        }
    };
    texts.iter().map(parse).collect()
}

/// The header may hold a password, so no error quotes it.
fn sandbox_fields(headers: &HeaderMap) -> Result<Map<String, Value>> {
    let invalid = || {
        let message = format!("{SANDBOX_HEADER} is not one JSON object");
        invalid_request(message, "send it once, on one line")
    };
    match headers.get_all(SANDBOX_HEADER).iter().collect::<Vec<_>>()[..] {
        [] => Ok(Map::new()),
        [value] => serde_json::from_slice(value.as_bytes()).map_err(|_| invalid()),
        _ => Err(invalid()),
    }
}

fn build_secrets(headers: &HeaderMap) -> Result<BTreeMap<String, BuildSecret>> {
    let parse = |item: &[u8]| {
        let (id, encoded) = str::from_utf8(item.trim_ascii()).ok()?.split_once('=')?;
        let value = BASE64_STANDARD.decode(encoded).ok()?;
        (!id.is_empty()).then(|| (id.to_owned(), BuildSecret(value)))
    };
    let values = headers.get_all(SECRET_HEADER).iter();
    let items = values.flat_map(|value| value.as_bytes().split(|byte| *byte == b','));
    items.map(parse).collect::<Option<_>>().ok_or_else(|| {
        let message = format!("{SECRET_HEADER} is not ID=BASE64");
        invalid_request(message, "encode the value as padded standard base64, on one line")
    })
}
