//! Makes sandboxes, from a template or from another sandbox.

use std::collections::BTreeMap;
use std::path::Path;

use axum::extract::State;
use axum::http::{HeaderMap, StatusCode};
use axum::{Extension, Json};
use pinfold_engine::{AtDeadline, DEFAULT_PROVIDER, RunOptions, Session, SessionSpec};
use pinfold_model::{
    Digest, Error, FileKind, Job, MAX_LIMITS, Network, Resources, Result, VolumeAttachment, code,
    document,
};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::network::Options;
use super::{DEFAULT_TIMEOUT_SEC, Door, KeyId, describe};
use crate::agent::Agent;
use crate::api::extract::{Fields, Ids, Object};
use crate::e2b::envd::USER;
use crate::e2b::failure::words;
use crate::e2b::sandboxes::{Record, Sandboxes, VERSION};
use crate::e2b::{Others, now_ms, unsupported};
use crate::failure::{Answer, invalid, status};
use crate::sessions::WaitingClient;

const HOME: &str = "/home/user";
const MAX_METADATA_BYTES: usize = 64 << 10;
const MAX_FORKS: u32 = 100;
/// A session reserves the cost of its whole lifetime, so where time has a price that is shorter.
const PRICED_LIFETIME_MS: u64 = 3_600_000;

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct NewSandbox {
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
    network: Option<Options>,
    volume_mounts: Option<Vec<Mount>>,
    auto_pause: Option<bool>,
    auto_pause_memory: Option<bool>,
    auto_resume: Option<AutoResume>,
    /// Every sandbox is.
    #[serde(rename = "secure")]
    _secure: Option<bool>,
    #[serde(flatten)]
    others: Others,
}

#[derive(Deserialize)]
struct AutoResume {
    enabled: bool,
}

#[derive(Clone, Serialize, Deserialize)]
pub(in crate::e2b) struct Mount {
    name: String,
    path: String,
}

#[derive(Deserialize)]
pub(super) struct Fork {
    timeout: Option<u64>,
    count: Option<u32>,
    #[serde(flatten)]
    others: Others,
}

pub(super) async fn create(
    State(sandboxes): Door,
    Extension(key): Extension<KeyId>,
    agent: Agent,
    headers: HeaderMap,
    Object(fields): Object,
) -> Answer<(StatusCode, Json<Value>)> {
    let client = WaitingClient::default();
    let (control, body) = (client.control(), Value::from(fields));
    let start = move |agent: &Agent| {
        let context = Digest::of(body.to_string());
        let asked: NewSandbox = document::from_value(body, &[], code::INVALID_REQUEST)?;
        let (record, mut spec) = asked.plan(agent)?;
        let sent =
            headers.get("idempotency-key").map(|key| String::from_utf8_lossy(key.as_bytes()));
        (spec.job.idempotency_key, spec.options.context) = (sent.map(Into::into), Some(context));
        let id = agent.create_session(&spec, control)?.id;
        set_up(sandboxes, agent, &key, Record { id, ..record })
    };
    Ok((StatusCode::CREATED, Json(agent.call(start).await?)))
}

/// Each fork succeeds or fails alone.
pub(super) async fn fork(
    State(sandboxes): Door,
    Extension(key): Extension<KeyId>,
    agent: Agent,
    Ids(id): Ids<String>,
    Fields(Fork { timeout, count, others }): Fields<Fork>,
) -> Answer<(StatusCode, Json<Vec<Value>>)> {
    others.refuse()?;
    let count = Some(count.unwrap_or(1)).filter(|count| (1..=MAX_FORKS).contains(count));
    let count = count
        .ok_or_else(|| invalid("`count` is out of range", &format!("use 1 to {MAX_FORKS}")))?;
    let client = WaitingClient::default();
    let control = client.control();
    let work = move |agent: &Agent| {
        let (parent, session) = sandboxes.find(agent, &id)?;
        let timeout_sec = timeout.unwrap_or(DEFAULT_TIMEOUT_SEC);
        let one = |_| {
            let forked = agent.fork_session(&*session, control.clone());
            let (tokens, inherited) = (BTreeMap::new(), Record::clone(&parent.record()));
            let record = |id| Record { id, timeout_sec, tokens, ..inherited };
            match forked.and_then(|info| set_up(sandboxes, agent, &key, record(info.id))) {
                Ok(sandbox) => json!({"sandbox": sandbox}),
                Err(error) => {
                    json!({"error": {"code": status(&error.code).as_u16(), "message": words(&error)}})
                }
            }
        };
        Ok((0..count).map(one).collect())
    };
    Ok((StatusCode::CREATED, Json(agent.call(work).await?)))
}

/// Makes a sandbox of a new session, or else removes that.
fn set_up(sandboxes: &Sandboxes, agent: &Agent, key: &KeyId, record: Record) -> Result<Value> {
    let session = agent.session(&record.id)?;
    let sandbox = sandboxes.add(Record { started_ms: now_ms(), ..record });
    let is_new = sandbox.record().tokens.is_empty();
    let ready = sandbox.change(|record| {
        if record.tokens.is_empty() {
            link_volumes(&*session, &record.volume_mounts)?;
            record.set_timeout(&*session, record.timeout_sec)?;
        }
        describe::handle(record, &*session, key)
    });
    ready.inspect_err(|_| {
        if is_new {
            let _ = agent.stop_session(&*session, true);
            sandboxes.forget(session.id());
        }
    })
}

fn link_volumes(session: &dyn Session, mounts: &[Mount]) -> Result<()> {
    mounts.iter().try_for_each(|Mount { name, path }| {
        let (path, volume) = (Path::new(path), Path::new("/mnt/volumes").join(name));
        if path == volume {
            return Ok(());
        }
        let mut files = session.files()?;
        // An empty folder gives way.
        if files.stat(path, false).is_ok_and(|found| found.kind == FileKind::Folder) {
            let _ = files.remove(path, false);
        }
        files.make_link(path, &volume).map_err(|error| {
            let hint =
                "mount the volume at a new path or an empty folder, where the user may write";
            Error { hint: hint.into(), ..error }
        })
    })
}

impl NewSandbox {
    /// The record has no id yet.
    fn plan(self, agent: &Agent) -> Result<(Record, SessionSpec)> {
        self.others.refuse()?;
        if self.auto_pause_memory == Some(false) {
            return Err(unsupported("a pause that drops memory", "leave out that option"));
        }
        let metadata = self.metadata.unwrap_or_default();
        if json!(metadata).to_string().len() > MAX_METADATA_BYTES {
            return Err(invalid("the metadata is over 64 KiB", "keep long text in a file"));
        }
        let template = self.template.unwrap_or("base".into());
        let timeout_sec = self.timeout.unwrap_or(DEFAULT_TIMEOUT_SEC);
        let volume_mounts = self.volume_mounts.unwrap_or_default();
        let network = self.network.unwrap_or_default().rules(self.allow_internet_access)?;
        let usual = [
            ("HOME", HOME),
            ("USER", USER),
            ("E2B_SANDBOX", "true"),
            ("E2B_TEMPLATE_ID", &template),
        ];
        let mut env =
            BTreeMap::from(usual.map(|(name, value)| (name.to_owned(), value.to_owned())));
        env.extend(self.env_vars.unwrap_or_default());
        let job = Job {
            image: template.parse()?,
            resource_class: agent.service.engine.settings().e2b.class,
            resources: Resources {
                cpu_millicores: self.cpu_count.map(|count| count.saturating_mul(1000)),
                memory_mib: self.memory_mb,
                max_duration_ms: Some(lifetime_ms(agent)?.max(timeout_sec.saturating_mul(1000))),
                ..Resources::default()
            },
            network: Network {
                egress_rules: network.allowlist(agent.caller()?)?,
                ..Network::default()
            },
            working_dir: env.get("HOME").cloned(),
            env,
            writable_root: true,
            volume_attachments: volume_mounts
                .iter()
                .map(|own| VolumeAttachment::new(&own.name))
                .collect(),
            ..Job::default()
        };
        let options = RunOptions {
            provider: Some(DEFAULT_PROVIDER.into()),
            user_owns_top: true,
            ..agent.options()
        };
        let record = Record {
            version: VERSION,
            id: String::new(),
            agent: agent.name.to_string(),
            template,
            metadata,
            started_ms: 0,
            end_ms: 0,
            timeout_sec,
            on_timeout: if self.auto_pause == Some(true) {
                AtDeadline::Pause
            } else {
                AtDeadline::Stop
            },
            auto_resume: self.auto_resume.is_some_and(|resume| resume.enabled),
            network,
            volume_mounts,
            tokens: BTreeMap::new(),
        };
        Ok((record, SessionSpec { job, options, idle_timeout: None }))
    }
}

/// A timeout can be put off and a lifetime cannot, so the session gets as long a one as is reasonable.
fn lifetime_ms(agent: &Agent) -> Result<u64> {
    let settings = agent.service.engine.settings();
    let usual =
        if settings.prices.is_free() { MAX_LIMITS.max_duration_ms } else { PRICED_LIFETIME_MS };
    let allowed = agent.caller()?.rules().policy.max_execution_time_secs.saturating_mul(1000);
    Ok(settings.e2b.lifetime_ms.unwrap_or(usual).min(allowed))
}
