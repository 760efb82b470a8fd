//! The door for E2B's SDKs. A sandbox of theirs is a local session of ours.
//!
//! `control` answers for E2B's API, and takes a key. `envd` answers for the daemon that E2B runs in each
//! sandbox, and takes that sandbox's token. Their paths do not collide with each other, or with `/v1`.

mod control;
mod envd;
mod failure;
mod sandboxes;

use std::collections::BTreeMap;
use std::thread;

use axum::Router;
use axum::extract::{MatchedPath, Request};
use axum::middleware::{Next, from_fn};
use axum::response::{IntoResponse, Response};
use chrono::{DateTime, SecondsFormat};
use pinfold_model::{Error, Result, code};
use serde::Deserialize;
use serde_json::Value;

use self::sandboxes::Sandboxes;
use crate::failure::{Failure, internal};
use crate::service::Service;

/// The SDKs turn features on by it.
const ENVD_VERSION: &str = "0.6.4";
const API_KEY: &str = "x-api-key";
const SANDBOX_ID: &str = "e2b-sandbox-id";

type Routes = Router<&'static Sandboxes>;

pub(crate) fn add_to(doors: Router, service: &'static Service) -> Result<Router> {
    let sandboxes: &Sandboxes = Box::leak(Box::new(Sandboxes::open(service)?));
    thread::Builder::new().spawn(|| sandboxes.keep_house()).map_err(internal)?;
    let own = control::routes(sandboxes)
        .merge(envd::routes(sandboxes))
        .method_not_allowed_fallback(async || unknown_call())
        .route_layer(from_fn(failure::translate))
        .with_state(sandboxes);
    Ok(doors.merge(own).layer(from_fn(refuse_other_calls)))
}

/// Otherwise an SDK would be told that it had sent no key.
async fn refuse_other_calls(request: Request, next: Next) -> Response {
    let is_from_sdk =
        [API_KEY, SANDBOX_ID].iter().any(|name| request.headers().contains_key(*name));
    match is_from_sdk && request.extensions().get::<MatchedPath>().is_none() {
        true => failure::Form::of(&request).restate(unknown_call().into_response()),
        false => next.run(request).await,
    }
}

fn unknown_call() -> Failure {
    let hint = "build templates with `pinfold image build`, and see docs/e2b.md for the rest";
    unsupported("this call of E2B's", hint).into()
}

fn unsupported(what: &str, hint: &str) -> Error {
    Error::new(code::UNSUPPORTED, format!("Pinfold does not support {what}"), hint)
}

/// A request's remaining fields. A later SDK may send new ones, which are harmless while they ask for nothing.
#[derive(Default, Deserialize)]
struct Others(BTreeMap<String, Value>);

impl Others {
    fn refuse(&self) -> Result<()> {
        let asks = |value: &Value| match value {
            Value::Null | Value::Bool(false) => false,
            Value::Array(items) => !items.is_empty(),
            Value::Object(fields) => !fields.is_empty(),
            _ => true,
        };
        self.0.iter().find(|(_, value)| asks(value)).map_or(Ok(()), |(name, _)| {
            let option = format!("E2B's option `{}`", &name[..name.floor_char_boundary(64)]);
            Err(unsupported(&option, "leave it out"))
        })
    }
}

fn timestamp(unix_ms: i64) -> Option<String> {
    // Protocol Buffers have no other years.
    const YEARS_1_TO_9999: std::ops::Range<i64> = -62_135_596_800_000..253_402_300_800_000;
    let time =
        DateTime::from_timestamp_millis(unix_ms).filter(|_| YEARS_1_TO_9999.contains(&unix_ms));
    time.map(|time| time.to_rfc3339_opts(SecondsFormat::Millis, true))
}

fn now_ms() -> i64 {
    std::time::UNIX_EPOCH.elapsed().map_or(0, |now| now.as_millis() as i64)
}
