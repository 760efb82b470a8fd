//! What each agent is using of the server. What a sandbox may use is the engine's to decide.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Instant;

use pinfold_engine::ServerSettings;
use pinfold_model::{Error, Result, code};
use tokio::sync::Semaphore;

use crate::lock;

const TURNS: usize = 4;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Use {
    Connection,
    /// A thread in the engine. It outlives a client that leaves, so connections do not bound it.
    Call,
    Job,
    Session,
    Stream,
    ImageTask,
    VolumeTask,
}

pub(crate) struct Quotas {
    settings: &'static ServerSettings,
    /// Only a valid key adds an entry.
    agents: Mutex<HashMap<Arc<str>, Usage>>,
}

#[derive(Default)]
struct Usage {
    held: HashMap<Use, usize>,
    /// Requests that the rate has not yet paid off, as of this time.
    debt: Option<(f64, Instant)>,
    turns: Option<Arc<Semaphore>>,
}

/// One unit of a [`Use`], given back when dropped.
pub(crate) struct Slot {
    quotas: &'static Quotas,
    agent: Arc<str>,
    what: Use,
}

impl Quotas {
    pub(crate) fn new(settings: &'static ServerSettings) -> Self {
        Self { settings, agents: Mutex::default() }
    }

    /// A second's worth may come at once.
    pub(crate) fn count_request(&self, agent: &Arc<str>) -> Result<()> {
        let mut agents = lock(&self.agents);
        let (usage, now) = (agents.entry(agent.clone()).or_default(), Instant::now());
        let rate = f64::from(self.settings.requests_per_sec);
        let paid = |(debt, at): (f64, Instant)| debt - (now - at).as_secs_f64() * rate;
        let debt = usage.debt.map_or(0.0, paid).max(0.0) + 1.0;
        if debt > rate {
            return Err(too_many(
                "this agent",
                rate as usize,
                "requests a second",
                "requests_per_sec",
            ));
        }
        usage.debt = Some((debt, now));
        Ok(())
    }

    pub(crate) fn take(&'static self, agent: &Arc<str>, what: Use) -> Result<Slot> {
        let limits = self.settings;
        let (limit, things, setting) = match what {
            Use::Connection => (limits.max_connections, "connections", "max_connections"),
            Use::Call => (limits.max_connections, "unfinished requests", "max_connections"),
            Use::Job => (limits.max_jobs, "running jobs", "max_jobs"),
            Use::Session => (limits.max_sessions, "live sessions", "max_sessions"),
            Use::Stream => (limits.max_streams, "open streams", "max_streams"),
            Use::ImageTask => (limits.max_image_tasks, "image tasks", "max_image_tasks"),
            Use::VolumeTask => (limits.max_volume_tasks, "volume tasks", "max_volume_tasks"),
        };
        self.take_within(agent, what, limit)
            .ok_or_else(|| too_many("this agent", limit, things, setting))
    }

    pub(crate) fn take_within(
        &'static self,
        agent: &Arc<str>,
        what: Use,
        limit: usize,
    ) -> Option<Slot> {
        let mut agents = lock(&self.agents);
        let held = agents.entry(agent.clone()).or_default().held.entry(what).or_default();
        if *held >= limit {
            return None;
        }
        *held += 1;
        Some(Slot { quotas: self, agent: agent.clone(), what })
    }

    /// For answers that hold an outcome in memory. As JSON, a command's can take 12 MiB.
    pub(crate) fn turns(&self, agent: &Arc<str>) -> Arc<Semaphore> {
        let mut agents = lock(&self.agents);
        let turns = &mut agents.entry(agent.clone()).or_default().turns;
        turns.get_or_insert_with(|| Semaphore::new(TURNS).into()).clone()
    }

    pub(crate) fn total(&self, what: Use) -> usize {
        lock(&self.agents).values().filter_map(|usage| usage.held.get(&what)).sum()
    }
}

impl Slot {
    pub(crate) fn agent(&self) -> &str {
        &self.agent
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        if let Some(usage) = lock(&self.quotas.agents).get_mut(&self.agent) {
            usage.held.entry(self.what).and_modify(|held| *held -= 1);
        }
    }
}

pub(crate) fn too_many(who: &str, limit: usize, things: &str, setting: &str) -> Error {
    Error::new(
        code::TOO_MANY_REQUESTS,
        format!("{who} is at its limit of {limit} {things}"),
        format!(
            "try again later; or the operator can raise `{setting}` under [server] in config.toml"
        ),
    )
}
