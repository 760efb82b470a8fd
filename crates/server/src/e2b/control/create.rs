//! Creates sandboxes, from a template or by forking another sandbox.

use std::collections::BTreeMap;
use std::path::Path;

use axum::extract::State;
use axum::http::{HeaderMap, StatusCode};
use axum::{Extension, Json};
use pinfold_config::DEFAULT_PROVIDER;
use pinfold_engine::{AtDeadline, RunOptions, Session, SessionSpec};
use pinfold_model::{
    Digest, Error, FileKind, Job, Network, Profile, Resources, Result, VolumeAttachment, code,
    document,
};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::describe::connection_info;
use super::network::NetworkRequest;
use super::{ApiKeyId, DEFAULT_TIMEOUT_SEC};
use crate::agent::Agent;
use crate::api::extract::{JsonBody, JsonObject, PathParams};
use crate::e2b::envd::SANDBOX_USER;
use crate::e2b::errors::api_error;
use crate::e2b::sandboxes::{DETAILS_VERSION, SandboxDetails, SandboxTable};
use crate::e2b::{SandboxesState, UnknownFields, now_ms, unsupported};
use crate::failure::{ApiResult, http_status, invalid_request, redact_store_details};
use crate::sessions::CancelOnDrop;

const DEFAULT_TEMPLATE: &str = "base";
const HOME_FOLDER: &str = "/home/user";
const MAX_METADATA_BYTES: usize = 64 << 10;
const MAX_FORKS: u32 = 100;
const FREE_LIFETIME_MS: u64 = 24 * 3_600_000;
/// A session reserves the cost of its whole lifetime, so the default lifetime is shorter where time has a price.
const PRICED_LIFETIME_MS: u64 = 3_600_000;

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct CreateRequest {
    #[serde(rename = "templateID")]
    template: Option<String>,
    timeout: Option<u64>,
    cpu_count: Option<u64>,
    #[serde(rename = "memoryMB")]
    memory_mb: Option<u64>,
    env_vars: Option<BTreeMap<String, String>>,
    metadata: Option<BTreeMap<String, String>>,
    #[serde(rename = "allow_internet_access")]
    allow_internet_access: Option<bool>,
    network: Option<NetworkRequest>,
    volume_mounts: Option<Vec<VolumeMount>>,
    auto_pause: Option<bool>,
    auto_pause_memory: Option<bool>,
    auto_resume: Option<AutoResume>,
    /// Ignored, since every sandbox here requires its token.
    #[serde(rename = "secure")]
    _secure: Option<bool>,
    #[serde(flatten)]
    unknown: UnknownFields,
}

#[derive(Deserialize)]
struct AutoResume {
    enabled: bool,
}

#[derive(Clone, Serialize, Deserialize)]
pub(in crate::e2b) struct VolumeMount {
    name: String,
    path: String,
}

#[derive(Deserialize)]
pub(super) struct ForkRequest {
    timeout: Option<u64>,
    count: Option<u32>,
    #[serde(flatten)]
    unknown: UnknownFields,
}

#[tracing::instrument(level = "debug", name = "create_e2b_sandbox", skip_all)]
pub(super) async fn create(
    State(sandboxes): SandboxesState,
    Extension(key): Extension<ApiKeyId>,
    agent: Agent,
    headers: HeaderMap,
    JsonObject(fields): JsonObject,
) -> ApiResult<(StatusCode, Json<Value>)> {
    let cancel_on_drop = CancelOnDrop::default();
    let control = cancel_on_drop.control();
    let create = move |agent: &Agent| {
        let body = Value::from(fields);
        let body_digest = Digest::of(body.to_string());
        let request: CreateRequest = document::from_value(body, &[], code::INVALID_REQUEST)?;
        let (details, mut spec) = request.plan(agent)?;
        if let Some(key) = headers.get("idempotency-key") {
            spec.job.idempotency_key = Some(String::from_utf8_lossy(key.as_bytes()).into());
        }
        // A repeat must match in the fields that are no part of the job too, such as the metadata.
        spec.options.context = Some(body_digest);
        let created = agent.create_session(&spec, control);
        let id = created.map_err(|error| suggest_strict(agent, &spec, error))?.id;
        set_up_sandbox(sandboxes, agent, &key, &id, details)
    };
    Ok((StatusCode::CREATED, Json(agent.call_slow(create).await?)))
}

/// A client cannot choose a profile. So if this machine has refused the sandbox for being `dev`, the error says how the
/// operator can do without.
fn suggest_strict(agent: &Agent, spec: &SessionSpec, error: Error) -> Error {
    let is_refused_alike = |profile| {
        let mut job = Job { profile, ..spec.job.clone() };
        // The router is asked about a job, which may not last as long as a session.
        job.resources.max_duration_ms = None;
        let candidates = agent.service.engine.candidates(&job, &spec.options).unwrap_or_default();
        candidates.iter().flat_map(|local| &local.passed_over).any(|other| other.code == error.code)
    };
    if spec.job.profile != Profile::Dev
        || !is_refused_alike(Profile::Dev)
        || is_refused_alike(Profile::Strict)
    {
        return error;
    }
    let hint = format!(
        "{}; or the operator can set `profile = \"strict\"` under [e2b] in config.toml, for sandboxes with no root",
        error.hint
    );
    error.with_hint(hint)
}

/// Each of the forks succeeds or fails by itself.
#[tracing::instrument(level = "debug", name = "fork_e2b_sandbox", skip_all)]
pub(super) async fn fork(
    State(sandboxes): SandboxesState,
    Extension(key): Extension<ApiKeyId>,
    agent: Agent,
    PathParams(id): PathParams<String>,
    JsonBody(request): JsonBody<ForkRequest>,
) -> ApiResult<(StatusCode, Json<Vec<Value>>)> {
    request.unknown.refuse_if_set()?;
    let count = request.count.unwrap_or(1);
    if !(1..=MAX_FORKS).contains(&count) {
        let hint = format!("use 1 to {MAX_FORKS}");
        return Err(invalid_request("`count` is out of range", &hint).into());
    }
    let cancel_on_drop = CancelOnDrop::default();
    let control = cancel_on_drop.control();
    let fork_all = move |agent: &Agent| {
        let (parent, parent_session) = sandboxes.find(agent, &id)?;
        let fork_one = || {
            let fork = agent.fork_session(&*parent_session, None, control.clone())?;
            let mut details = SandboxDetails::clone(&parent.details());
            details.timeout_sec = request.timeout.unwrap_or(DEFAULT_TIMEOUT_SEC);
            details.tokens.clear();
            set_up_sandbox(sandboxes, agent, &key, &fork.id, details)
        };
        let results = (0..count).map(|_| match fork_one().map_err(redact_store_details) {
            Ok(sandbox) => json!({"sandbox": sandbox}),
            Err(error) => json!({"error": api_error(http_status(&error.code), &error)}),
        });
        Ok(results.collect())
    };
    Ok((StatusCode::CREATED, Json(agent.call_slow(fork_all).await?)))
}

/// Makes a sandbox of a new session, and gives what a client needs to use it. If that fails, the session is stopped.
fn set_up_sandbox(
    sandboxes: &SandboxTable,
    agent: &Agent,
    key: &ApiKeyId,
    session_id: &str,
    mut details: SandboxDetails,
) -> Result<Value> {
    let session = agent.session(session_id)?;
    details.started_ms = now_ms();
    let sandbox = sandboxes.add(&*session, details);
    // A sandbox has a token once it is set up. A repeated request finds one, and must leave the sandbox as it is.
    let is_new = sandbox.details().tokens.is_empty();
    let result = sandbox.update(|details| {
        if details.tokens.is_empty() {
            for mount in &details.volume_mounts {
                mount.link_in(&*session)?;
            }
            details.set_timeout(&*session, details.timeout_sec)?;
        }
        connection_info(details, &*session, key)
    });
    if result.is_err() && is_new {
        if let Err(error) = agent.stop_session(&*session, true) {
            tracing::debug!(code = error.code, "cannot stop a sandbox whose set-up failed");
        }
        sandboxes.remove(session_id);
    }
    result
}

impl VolumeMount {
    /// A session has its volumes in `/mnt/volumes`, so any other path becomes a link to there.
    fn link_in(&self, session: &dyn Session) -> Result<()> {
        let path = Path::new(&self.path);
        let mount_point = Path::new("/mnt/volumes").join(&self.name);
        if path == mount_point {
            return Ok(());
        }
        let mut files = session.files()?;
        if files.stat(path, false).is_ok_and(|found| found.kind == FileKind::Folder) {
            // Only an empty folder is removed. With any other in the way, making the link reports the failure.
            let _ = files.remove(path, false);
        }
        let hint = "mount the volume at a new path or an empty folder, where the user may write";
        files.make_link(path, &mount_point).map_err(|error| error.with_hint(hint))
    }
}

impl CreateRequest {
    /// The details' times and tokens are filled in once the session has started.
    fn plan(self, agent: &Agent) -> Result<(SandboxDetails, SessionSpec)> {
        self.unknown.refuse_if_set()?;
        if self.auto_pause_memory == Some(false) {
            return Err(unsupported("a pause that drops memory", "leave out that option"));
        }
        let metadata = self.metadata.unwrap_or_default();
        if json!(metadata).to_string().len() > MAX_METADATA_BYTES {
            return Err(invalid_request("the metadata is over 64 KiB", "keep long text in a file"));
        }
        let details = SandboxDetails {
            version: DETAILS_VERSION,
            template: self.template.unwrap_or_else(|| DEFAULT_TEMPLATE.to_owned()),
            metadata,
            started_ms: 0,
            end_ms: 0,
            timeout_sec: self.timeout.unwrap_or(DEFAULT_TIMEOUT_SEC),
            on_timeout: match self.auto_pause {
                Some(true) => AtDeadline::Pause,
                _ => AtDeadline::Stop,
            },
            auto_resume: self.auto_resume.is_some_and(|resume| resume.enabled),
            network: self.network.unwrap_or_default().into_rules(self.allow_internet_access)?,
            volume_mounts: self.volume_mounts.unwrap_or_default(),
            tokens: BTreeMap::new(),
        };

        let mut env = default_environment(&details.template);
        env.extend(self.env_vars.unwrap_or_default());
        let first_timeout_ms = details.timeout_sec.saturating_mul(1000);
        let volumes = details.volume_mounts.iter().map(|mount| VolumeAttachment::new(&mount.name));
        let settings = &agent.service.engine.settings().e2b;
        let profile = if agent.caller()?.allows_dev() {
            settings.profile.unwrap_or(Profile::Dev)
        } else {
            Profile::Strict
        };
        let job = Job {
            image: details.template.parse()?,
            profile,
            resource_class: settings.class,
            resources: Resources {
                cpu_millicores: self.cpu_count.map(|count| count.saturating_mul(1000)),
                memory_mib: self.memory_mb,
                max_duration_ms: Some(default_lifetime_ms(agent, profile)?.max(first_timeout_ms)),
                ..Resources::default()
            },
            network: Network {
                egress_rules: details.network.allowlist(agent.caller()?)?,
                ..Network::default()
            },
            working_dir: env.get("HOME").cloned(),
            env,
            writable_root: true,
            volume_attachments: volumes.collect(),
            ..Job::default()
        };
        let options = RunOptions {
            provider: Some(DEFAULT_PROVIDER.into()),
            user_owns_top: true,
            ordinary_user: Some(SANDBOX_USER.into()),
            ..agent.run_options()
        };
        Ok((details, SessionSpec { job, options, ..SessionSpec::default() }))
    }
}

fn default_environment(template: &str) -> BTreeMap<String, String> {
    let variables = [
        ("HOME", HOME_FOLDER),
        ("USER", SANDBOX_USER),
        ("E2B_SANDBOX", "true"),
        ("E2B_TEMPLATE_ID", template),
    ];
    variables.into_iter().map(|(name, value)| (name.to_owned(), value.to_owned())).collect()
}

/// A sandbox's timeout can be extended, but only within its session's lifetime. So that is as long as is reasonable.
fn default_lifetime_ms(agent: &Agent, profile: Profile) -> Result<u64> {
    let settings = agent.service.engine.settings();
    let default_ms = if settings.prices.is_free() { FREE_LIFETIME_MS } else { PRICED_LIFETIME_MS };
    let allowed_ms = agent.caller()?.rules().policy.max_execution_time_secs.saturating_mul(1000);
    Ok(settings
        .e2b
        .lifetime_ms
        .unwrap_or(default_ms)
        .min(allowed_ms)
        .min(profile.longest_session_ms()))
}
