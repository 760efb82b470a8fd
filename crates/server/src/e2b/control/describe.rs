//! Sandboxes as E2B's API shows them, one at a time or in pages.

use std::collections::BTreeMap;

use axum::Json;
use axum::extract::State;
use axum::response::{IntoResponse, Response};
use chrono::DateTime;
use percent_encoding::percent_decode_str;
use pinfold_engine::{AtDeadline, Session, new_id};
use pinfold_model::{Result, SessionInfo, SessionState};
use serde::Deserialize;
use serde_json::{Value, json};

use super::{Door, KeyId};
use crate::agent::Agent;
use crate::api::extract::{Ids, Query, read_query};
use crate::e2b::sandboxes::Record;
use crate::e2b::{ENVD_VERSION, timestamp};
use crate::failure::{Answer, invalid};

const MAX_PAGE: usize = 100;

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Filter {
    metadata: Option<String>,
    state: Option<String>,
    template: Option<String>,
    started_after: Option<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Paging {
    #[serde(default)]
    order: Order,
    limit: Option<usize>,
    next_token: Option<String>,
}

#[derive(Default, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Order {
    Asc,
    #[default]
    Desc,
}

/// What a client needs to use the sandbox. It gives the key a token, if it has none.
pub(super) fn handle(record: &mut Record, session: &dyn Session, key: &KeyId) -> Result<Value> {
    let mut handle = describe(record, &session.info()?);
    handle["envdAccessToken"] = json!(record.tokens.entry(key.0.clone()).or_insert_with(new_id));
    Ok(handle)
}

pub(super) async fn info(
    State(sandboxes): Door,
    agent: Agent,
    Ids(id): Ids<String>,
) -> Answer<Json<Value>> {
    let work = move |agent: &Agent| {
        let (sandbox, session) = sandboxes.find(agent, &id)?;
        Ok(Json(describe(&sandbox.record(), &session.info()?)))
    };
    Ok(agent.call(work).await?)
}

pub(super) async fn list(
    State(sandboxes): Door,
    agent: Agent,
    Query(filter): Query<Filter>,
    Query(paging): Query<Paging>,
) -> Answer {
    // The SDKs quote each name and value once more than a query needs.
    let unquote = |text: String| percent_decode_str(&text).decode_utf8_lossy().into_owned();
    let metadata: BTreeMap<String, String> = read_query(&filter.metadata.unwrap_or_default())?;
    let metadata: Vec<_> =
        metadata.into_iter().map(|(name, value)| (unquote(name), unquote(value))).collect();
    let since = filter.started_after.map(|time| DateTime::parse_from_rfc3339(&time)).transpose();
    let since =
        since.map_err(|_| invalid("`startedAfter` is not a time", "write it as RFC 3339 does"))?;
    let wanted = move |record: &Record| {
        metadata.iter().all(|(name, value)| record.metadata.get(name) == Some(value))
            && filter.template.as_ref().is_none_or(|template| *template == record.template)
            && since.is_none_or(|since| record.started_ms >= since.timestamp_millis())
    };
    let work = move |agent: &Agent| {
        let records = sandboxes.all().into_iter().map(|sandbox| sandbox.record());
        let records = records.filter(|record| record.agent == *agent.name && wanted(record));
        let found = records.map(|record| ((record.started_ms, record.id.clone()), record));
        Ok(paging.page(found.collect(), |record| {
            let info = agent.session(&record.id).and_then(|session| session.info()).ok()?;
            let (shown, states) =
                (describe(&record, &info), filter.state.as_deref().unwrap_or("running,paused"));
            states
                .split(',')
                .any(|state| shown["state"] == state && state != "ended")
                .then_some(shown)
        }))
    };
    Ok(agent.call(work).await?)
}

impl Paging {
    /// Items come with their time and id. `show` may pass over one, and is asked about no more than it must be.
    pub(super) fn page<T>(
        self,
        items: Vec<((i64, String), T)>,
        show: impl Fn(T) -> Option<Value>,
    ) -> Response {
        let place = |(time, id): (i64, String)| format!("{time:016}-{id}");
        let mut items: Vec<_> = items.into_iter().map(|(key, item)| (place(key), item)).collect();
        let compare =
            |a: &String, b: &String| if self.order == Order::Asc { a.cmp(b) } else { b.cmp(a) };
        items.retain(|(own, _)| {
            self.next_token.as_ref().is_none_or(|next| compare(own, next).is_ge())
        });
        items.sort_by(|a, b| compare(&a.0, &b.0));
        let mut shown = items.into_iter().filter_map(|(place, item)| Some((place, show(item)?)));
        let limit = self.limit.unwrap_or(MAX_PAGE).clamp(1, MAX_PAGE);
        let page: Vec<_> = shown.by_ref().take(limit).map(|(_, value)| value).collect();
        (shown.next().map(|(place, _)| [("x-next-token", place)]), Json(page)).into_response()
    }
}

fn describe(record: &Record, info: &SessionInfo) -> Value {
    let on_timeout = if record.on_timeout == AtDeadline::Pause { "pause" } else { "kill" };
    let expiry = (info.state == SessionState::Paused).then_some(info.expires_unix as i64 * 1000);
    json!({
        "sandboxID": record.id,
        "templateID": record.template,
        "alias": record.template,
        "clientID": "pinfold",
        "envdVersion": ENVD_VERSION,
        "state": info.state,
        "startedAt": timestamp(record.started_ms),
        "endAt": timestamp(record.end_ms),
        "expiresAt": expiry.and_then(timestamp),
        "pausedRetentionSeconds": null,
        "cpuCount": info.limits.cpu_millicores.div_ceil(1000),
        "memoryMB": info.limits.memory_mib,
        "diskSizeMB": info.limits.scratch_disk_mib,
        "metadata": record.metadata,
        "volumeMounts": record.volume_mounts,
        "lifecycle": {"onTimeout": on_timeout, "autoResume": record.auto_resume},
        "allowInternetAccess": record.network.allow_internet_access,
        "network": {
            "allowOut": record.network.allow_out,
            "denyOut": record.network.deny_out,
            "allowPublicTraffic": false,
        },
    })
}
