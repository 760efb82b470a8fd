//! Limits how much of the server each agent uses at once. What a sandbox may use is decided by the engine.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;
use pinfold_config::ServerSettings;
use pinfold_model::{Error, Result, code};
use tokio::sync::Semaphore;

use crate::blocking::QUICK_THREADS_PER_AGENT;

/// How many outcomes one agent's responses may hold in memory. As JSON, a command's outcome can take 12 MiB.
const OUTCOMES_IN_MEMORY_PER_AGENT: usize = 4;

/// Something of which an agent may have only so many at once.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Quota {
    Connection,
    /// A thread in a [slow call](crate::blocking). It outlives a client that leaves, so connections do not bound it.
    SlowCall,
    Job,
    Session,
    Stream,
    ImageTask,
    VolumeTask,
    /// A connection to a preview, which has shown a token.
    PrivatePreview,
    /// A connection to a preview, which has not.
    PublicPreview,
}

pub(crate) struct Quotas {
    settings: &'static ServerSettings,
    /// Only a valid key or a session's owner adds an entry, so a stranger cannot make this grow.
    agents: Mutex<HashMap<Arc<str>, AgentUsage>>,
}

struct AgentUsage {
    in_use: HashMap<Quota, usize>,
    /// A leaky bucket: the requests that had not yet drained from it at `last_request`.
    recent_requests: f64,
    last_request: Instant,
    outcomes_in_memory: Arc<Semaphore>,
    quick_threads: Arc<Semaphore>,
}

/// One unit of a [`Quota`], which is given back when this is dropped.
pub(crate) struct QuotaPermit {
    quotas: &'static Quotas,
    agent: Arc<str>,
    quota: Quota,
}

impl Quotas {
    pub(crate) fn new(settings: &'static ServerSettings) -> Self {
        Self { settings, agents: Mutex::default() }
    }

    /// Counts a request against the agent's rate limit. One second's worth may come at once.
    pub(crate) fn count_request(&self, agent: &Arc<str>) -> Result<()> {
        let limit = self.settings.requests_per_sec;
        let rate = f64::from(limit);
        let mut agents = self.agents.lock();
        let usage = agents.entry(agent.clone()).or_default();

        let now = Instant::now();
        let drained = (now - usage.last_request).as_secs_f64() * rate;
        let recent_requests = (usage.recent_requests - drained).max(0.0) + 1.0;
        // guard: request-rate-is-limited
        if recent_requests > rate {
            let limit = limit as usize;
            return Err(over_limit("this agent", limit, "requests a second", "requests_per_sec"));
        }
        usage.recent_requests = recent_requests;
        usage.last_request = now;
        Ok(())
    }

    /// Takes one unit of a quota, or fails with `too-many-requests`.
    pub(crate) fn acquire(&'static self, agent: &Arc<str>, quota: Quota) -> Result<QuotaPermit> {
        let mut agents = self.agents.lock();
        let server_limit = self.settings.max_total_slow_requests;
        // guard: total-slow-calls-are-limited
        if quota == Quota::SlowCall && total(&agents, quota) >= server_limit {
            let setting = "max_total_slow_requests";
            return Err(over_limit("the server", server_limit, "slow requests", setting));
        }

        let server_limit = self.settings.max_total_preview_connections;
        let is_preview = matches!(quota, Quota::PrivatePreview | Quota::PublicPreview);
        // guard: total-preview-connections-are-limited
        if is_preview && total(&agents, quota) >= server_limit {
            let setting = "max_total_preview_connections";
            return Err(over_limit("the server", server_limit, "preview connections", setting));
        }

        let in_use = agents.entry(agent.clone()).or_default().in_use.entry(quota).or_default();
        let limit = quota.limit(self.settings);
        if *in_use >= limit {
            let (things, setting) = quota.describe();
            return Err(over_limit("this agent", limit, things, setting));
        }
        *in_use += 1;
        Ok(QuotaPermit { quotas: self, agent: agent.clone(), quota })
    }

    /// Counts something that exists already, even if that takes the agent past its limit.
    pub(crate) fn acquire_unchecked(&'static self, agent: &Arc<str>, quota: Quota) -> QuotaPermit {
        let mut agents = self.agents.lock();
        *agents.entry(agent.clone()).or_default().in_use.entry(quota).or_default() += 1;
        QuotaPermit { quotas: self, agent: agent.clone(), quota }
    }

    pub(crate) fn outcomes_in_memory(&self, agent: &Arc<str>) -> Arc<Semaphore> {
        self.agents.lock().entry(agent.clone()).or_default().outcomes_in_memory.clone()
    }

    pub(crate) fn quick_threads(&self, agent: &Arc<str>) -> Arc<Semaphore> {
        self.agents.lock().entry(agent.clone()).or_default().quick_threads.clone()
    }

    /// How many units all agents hold together.
    pub(crate) fn total_in_use(&self, quota: Quota) -> usize {
        total(&self.agents.lock(), quota)
    }
}

fn total(agents: &HashMap<Arc<str>, AgentUsage>, quota: Quota) -> usize {
    agents.values().filter_map(|usage| usage.in_use.get(&quota)).sum()
}

impl Quota {
    /// How many one agent may have.
    fn limit(self, settings: &ServerSettings) -> usize {
        match self {
            // guard: connections-per-agent-are-limited
            Self::Connection => settings.max_connections,
            // guard: slow-calls-per-agent-are-limited
            Self::SlowCall => settings.max_slow_requests,
            // guard: jobs-per-agent-are-limited
            Self::Job => settings.max_jobs,
            // guard: sessions-per-agent-are-limited
            Self::Session => settings.max_sessions,
            // guard: streams-per-agent-are-limited
            Self::Stream => settings.max_streams,
            // guard: image-tasks-per-agent-are-limited
            Self::ImageTask => settings.max_image_tasks,
            // guard: volume-tasks-per-agent-are-limited
            Self::VolumeTask => settings.max_volume_tasks,
            // guard: preview-connections-per-agent-are-limited
            Self::PrivatePreview | Self::PublicPreview => settings.max_preview_connections,
        }
    }

    /// What an error calls the things that are counted, and the setting that limits them.
    fn describe(self) -> (&'static str, &'static str) {
        match self {
            Self::Connection => ("connections", "max_connections"),
            Self::SlowCall => ("slow requests", "max_slow_requests"),
            Self::Job => ("running jobs", "max_jobs"),
            Self::Session => ("live sessions", "max_sessions"),
            Self::Stream => ("open streams", "max_streams"),
            Self::ImageTask => ("image tasks", "max_image_tasks"),
            Self::VolumeTask => ("volume tasks", "max_volume_tasks"),
            Self::PrivatePreview | Self::PublicPreview => {
                ("preview connections", "max_preview_connections")
            }
        }
    }
}

impl Default for AgentUsage {
    fn default() -> Self {
        Self {
            in_use: HashMap::new(),
            recent_requests: 0.0,
            last_request: Instant::now(),
            outcomes_in_memory: Arc::new(Semaphore::new(OUTCOMES_IN_MEMORY_PER_AGENT)),
            quick_threads: Arc::new(Semaphore::new(QUICK_THREADS_PER_AGENT)),
        }
    }
}

impl QuotaPermit {
    pub(crate) fn agent(&self) -> &str {
        &self.agent
    }
}

impl Drop for QuotaPermit {
    fn drop(&mut self) {
        if let Some(usage) = self.quotas.agents.lock().get_mut(&self.agent)
            && let Some(in_use) = usage.in_use.get_mut(&self.quota)
        {
            *in_use -= 1;
        }
    }
}

/// The error for `who` being at a limit of the server's.
pub(crate) fn over_limit(who: &str, limit: usize, things: &str, setting: &str) -> Error {
    let message = format!("{who} is at its limit of {limit} {things}");
    let hint = format!(
        "try again later; or the operator can raise `{setting}` under [server] in config.toml"
    );
    Error::new(code::TOO_MANY_REQUESTS, message, hint)
}
