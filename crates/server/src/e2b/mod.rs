//! The frontend for E2B's SDKs. Each E2B sandbox is a local Pinfold session with the same id.
//!
//! `control` serves E2B's API, and takes an API key. `envd` stands in for the daemon that E2B runs inside each
//! sandbox, and takes that sandbox's token. Their paths collide neither with each other nor with `/v1`.

mod control;
mod envd;
mod errors;
mod sandboxes;

use std::collections::BTreeMap;
use std::ops::Range;
use std::thread;

use axum::Router;
use axum::extract::{MatchedPath, Request, State};
use axum::middleware::{Next, from_fn};
use axum::response::{IntoResponse, Response};
use chrono::{DateTime, SecondsFormat};
use pinfold_model::{Error, Result, code};
use serde::Deserialize;
use serde_json::Value;

use self::errors::ErrorFormat;
use self::sandboxes::SandboxTable;
use crate::failure::{ApiError, internal_error_from};
use crate::service::Service;

/// The version of E2B's daemon that is reported. The SDKs turn features on by it.
const ENVD_VERSION: &str = "0.6.4";
/// The port of E2B's daemon. A request for any other is meant for a program in the sandbox.
pub(crate) const ENVD_PORT: &str = "49983";
const API_KEY_HEADER: &str = "x-api-key";
const SANDBOX_ID_HEADER: &str = "e2b-sandbox-id";
/// How much of an unknown field's name an error repeats.
const MAX_QUOTED_NAME_BYTES: usize = 64;

type E2bRouter = Router<&'static SandboxTable>;
type SandboxesState = State<&'static SandboxTable>;

pub(crate) struct E2bRouters {
    pub(crate) with_other_frontends: Router,
    /// For a `Host` that names a sandbox's [`ENVD_PORT`].
    pub(crate) envd_alone: Router,
}

pub(crate) fn routers(other_frontends: Router, service: &'static Service) -> Result<E2bRouters> {
    let sandboxes: &SandboxTable = Box::leak(Box::new(SandboxTable::open(service)?));
    thread::Builder::new().spawn(|| sandboxes.monitor()).map_err(internal_error_from)?;
    let finish = |routes: E2bRouter| -> Router {
        routes
            .method_not_allowed_fallback(async || unknown_call())
            .route_layer(from_fn(errors::translate_errors))
            .with_state(sandboxes)
    };
    let e2b_routes = finish(control::routes(sandboxes).merge(envd::routes(sandboxes)));
    let envd_routes = finish(envd::routes(sandboxes)).fallback(async || unknown_call());
    Ok(E2bRouters {
        with_other_frontends: other_frontends
            .merge(e2b_routes)
            .layer(from_fn(refuse_unknown_calls)),
        envd_alone: envd_routes.layer(from_fn(refuse_unknown_calls)),
    })
}

/// An SDK's request for an unknown path would otherwise reach the REST API, and be told that it has no key.
async fn refuse_unknown_calls(request: Request, next: Next) -> Response {
    let headers = request.headers();
    let is_from_sdk =
        headers.contains_key(API_KEY_HEADER) || headers.contains_key(SANDBOX_ID_HEADER);
    if is_from_sdk && request.extensions().get::<MatchedPath>().is_none() {
        return ErrorFormat::of(&request).translate(unknown_call().into_response());
    }
    next.run(request).await
}

fn unknown_call() -> ApiError {
    let hint = "build templates with `pinfold image build`, and see docs/e2b.md for the rest";
    unsupported("this call of E2B's", hint).into()
}

fn unsupported(what: &str, hint: &str) -> Error {
    Error::new(code::UNSUPPORTED, format!("Pinfold does not support {what}"), hint)
}

/// The fields of a request that Pinfold does not know.
#[derive(Default, Deserialize)]
struct UnknownFields(BTreeMap<String, Value>);

impl UnknownFields {
    /// A later SDK may send new fields, which are harmless as long as they ask for nothing.
    fn refuse_if_set(&self) -> Result<()> {
        for (name, value) in &self.0 {
            let is_set = match value {
                Value::Null | Value::Bool(false) => false,
                Value::Array(items) => !items.is_empty(),
                Value::Object(fields) => !fields.is_empty(),
                _ => true,
            };
            if is_set {
                let name = &name[..name.floor_char_boundary(MAX_QUOTED_NAME_BYTES)];
                return Err(unsupported(&format!("E2B's option `{name}`"), "leave it out"));
            }
        }
        Ok(())
    }
}

/// A time in RFC 3339, or `None` if a Protocol Buffers timestamp cannot hold it.
fn timestamp(unix_ms: i64) -> Option<String> {
    const YEARS_1_TO_9999: Range<i64> = -62_135_596_800_000..253_402_300_800_000;
    if !YEARS_1_TO_9999.contains(&unix_ms) {
        return None;
    }
    Some(DateTime::from_timestamp_millis(unix_ms)?.to_rfc3339_opts(SecondsFormat::Millis, true))
}

/// E2B's times are signed.
fn now_ms() -> i64 {
    pinfold_state::now_ms() as i64
}
