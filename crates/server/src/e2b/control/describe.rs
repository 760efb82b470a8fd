//! Describes sandboxes as E2B's API does, one at a time or in a listing.

use std::collections::BTreeMap;
use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use chrono::DateTime;
use percent_encoding::percent_decode_str;
use pinfold_engine::{AtDeadline, Session};
use pinfold_model::{Result, SessionInfo, SessionState};
use pinfold_state::new_id;
use serde::Deserialize;
use serde_json::{Value, json};

use super::ApiKeyId;
use super::paging::{Paging, page_token};
use crate::agent::Agent;
use crate::api::extract::{PathParams, Query, parse_query};
use crate::e2b::sandboxes::{E2bSandbox, SandboxDetails};
use crate::e2b::{ENVD_VERSION, SandboxesState, timestamp};
use crate::failure::{ApiResult, invalid_request};

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct ListQuery {
    /// A query of its own, with the names and values to match.
    metadata: Option<String>,
    /// A list with commas.
    state: Option<String>,
    template: Option<String>,
    started_after: Option<String>,
}

/// A [`ListQuery`], parsed.
struct SandboxFilter {
    metadata: Vec<(String, String)>,
    states: Vec<SessionState>,
    template: Option<String>,
    started_after_ms: Option<i64>,
}

/// The sandbox's description, with the access token of `key`. A key that has no token yet gets one.
pub(super) fn connection_info(
    details: &mut SandboxDetails,
    session: &dyn Session,
    key: &ApiKeyId,
) -> Result<Value> {
    let mut description = describe(details, &session.info()?);
    let token = details.tokens.entry(key.0.clone()).or_insert_with(new_id);
    description["envdAccessToken"] = json!(token);
    Ok(description)
}

pub(super) async fn info(
    State(sandboxes): SandboxesState,
    agent: Agent,
    PathParams(id): PathParams<String>,
) -> ApiResult<Json<Value>> {
    let read = move |agent: &Agent| {
        let (sandbox, session) = sandboxes.find(agent, &id)?;
        Ok(Json(describe(&sandbox.details(), &session.info()?)))
    };
    Ok(agent.call_quick(read).await?)
}

pub(super) async fn list(
    State(sandboxes): SandboxesState,
    agent: Agent,
    Query(query): Query<ListQuery>,
    Query(paging): Query<Paging>,
) -> ApiResult {
    let filter = SandboxFilter::parse(query)?;
    let list = move |agent: &Agent| {
        let mut candidates = Vec::new();
        for sandbox in sandboxes.all() {
            let details = sandbox.details();
            if sandbox.agent == agent.name && filter.matches(&details) {
                candidates.push((page_token(details.started_ms, &sandbox.id), sandbox));
            }
        }
        // Only a sandbox's session knows its state.
        let describe_if_wanted = |sandbox: Arc<E2bSandbox>| {
            let info = agent.session(&sandbox.id).ok()?.info().ok()?;
            filter.states.contains(&info.state).then(|| describe(&sandbox.details(), &info))
        };
        Ok(paging.respond(candidates, describe_if_wanted))
    };
    Ok(agent.call_slow(list).await?)
}

impl SandboxFilter {
    fn parse(query: ListQuery) -> Result<Self> {
        // The SDKs percent-encode each name and value once more than a query needs.
        let decode = |text: &str| percent_decode_str(text).decode_utf8_lossy().into_owned();
        let encoded: BTreeMap<String, String> = parse_query(&query.metadata.unwrap_or_default())?;
        let metadata = encoded.iter().map(|(name, value)| (decode(name), decode(value))).collect();

        let state_names = query.state.as_deref().unwrap_or("running,paused").split(',');
        let states = state_names.filter_map(|name| match name {
            "running" => Some(SessionState::Running),
            "paused" => Some(SessionState::Paused),
            _ => None,
        });

        let started_after = query.started_after.as_deref().map(DateTime::parse_from_rfc3339);
        let started_after = started_after.transpose().map_err(|_| {
            invalid_request("`startedAfter` is not a time", "write it as RFC 3339 does")
        })?;
        Ok(Self {
            metadata,
            states: states.collect(),
            template: query.template,
            started_after_ms: started_after.map(|time| time.timestamp_millis()),
        })
    }

    /// Checks everything but the state.
    fn matches(&self, details: &SandboxDetails) -> bool {
        self.metadata.iter().all(|(name, value)| details.metadata.get(name) == Some(value))
            && self.template.as_ref().is_none_or(|template| *template == details.template)
            && self.started_after_ms.is_none_or(|earliest| details.started_ms >= earliest)
    }
}

fn describe(details: &SandboxDetails, info: &SessionInfo) -> Value {
    let on_timeout = if details.on_timeout == AtDeadline::Pause { "pause" } else { "kill" };
    // A paused sandbox's timeout stands still, but its lifetime runs on.
    let expires_at = match info.state {
        SessionState::Paused => timestamp(info.expires_unix as i64 * 1000),
        _ => None,
    };
    json!({
        "sandboxID": info.id,
        "templateID": details.template,
        "alias": details.template,
        "clientID": "pinfold",
        "envdVersion": ENVD_VERSION,
        "state": info.state,
        "startedAt": timestamp(details.started_ms),
        "endAt": timestamp(details.end_ms),
        "expiresAt": expires_at,
        "pausedRetentionSeconds": null,
        "cpuCount": info.limits.cpu_millicores.div_ceil(1000),
        "memoryMB": info.limits.memory_mib,
        "diskSizeMB": info.limits.scratch_disk_mib,
        "metadata": details.metadata,
        "volumeMounts": details.volume_mounts,
        "lifecycle": {"onTimeout": on_timeout, "autoResume": details.auto_resume},
        "allowInternetAccess": details.network.allow_internet_access,
        "network": {
            "allowOut": details.network.allow_out,
            "denyOut": details.network.deny_out,
            "allowPublicTraffic": false,
        },
    })
}
