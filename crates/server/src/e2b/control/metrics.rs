//! A sandbox's recent use of CPU, memory and disk. The samples are kept only in memory.

use std::collections::VecDeque;

use axum::Json;
use axum::extract::State;
use pinfold_engine::Session;
use pinfold_model::units::MIB;
use pinfold_model::{Limits, Result, Vitals};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::agent::Agent;
use crate::api::extract::{PathParams, Query};
use crate::e2b::sandboxes::E2bSandbox;
use crate::e2b::{SandboxesState, now_ms, timestamp};
use crate::failure::ApiResult;

/// An hour's worth, at the usual interval.
const MAX_SAMPLES: usize = 720;
/// Each request takes a sample too, and frequent requests must not push the history out.
const MIN_SAMPLE_INTERVAL_MS: u64 = 1000;

/// Oldest first.
#[derive(Default)]
pub(in crate::e2b) struct MetricSamples(VecDeque<MetricSample>);

struct MetricSample {
    unix_ms: i64,
    sandbox_age_ms: u64,
    total_cpu_ms: u64,
    /// How many cores the sandbox has kept busy since the sample before.
    busy_cores: f64,
    memory_bytes: u64,
    cache_bytes: u64,
    disk_bytes: u64,
}

/// In seconds since the Unix epoch.
#[derive(Deserialize)]
pub(super) struct TimeRange {
    start: Option<i64>,
    end: Option<i64>,
}

pub(super) async fn read(
    State(sandboxes): SandboxesState,
    agent: Agent,
    PathParams(id): PathParams<String>,
    Query(range): Query<TimeRange>,
) -> ApiResult<Json<Vec<Value>>> {
    let range = range.start.unwrap_or(i64::MIN)..=range.end.unwrap_or(i64::MAX);
    let read = move |agent: &Agent| {
        let (sandbox, session) = sandboxes.find(agent, &id)?;
        sandbox.take_sample(&*session)?;
        let limits = session.info()?.limits;
        let samples = sandbox.samples.lock();
        let in_range = samples.0.iter().filter(|sample| range.contains(&(sample.unix_ms / 1000)));
        Ok(in_range.map(|sample| sample.describe(&limits)).collect())
    };
    Ok(Json(agent.call_quick(read).await?))
}

impl E2bSandbox {
    /// Blocks.
    pub(in crate::e2b) fn take_sample(&self, session: &dyn Session) -> Result<()> {
        let vitals = session.vitals()?;
        self.samples.lock().add(&vitals);
        Ok(())
    }
}

impl MetricSamples {
    fn add(&mut self, vitals: &Vitals) {
        let previous = self.0.back();
        if previous.is_some_and(|last| vitals.age_ms < last.sandbox_age_ms + MIN_SAMPLE_INTERVAL_MS)
        {
            return;
        }
        let Some(sample) = MetricSample::new(vitals, previous) else { return };
        if self.0.len() == MAX_SAMPLES {
            self.0.pop_front();
        }
        self.0.push_back(sample);
    }
}

impl MetricSample {
    /// Gives `None` if a figure is unknown, since E2B's format has no way to say so.
    fn new(vitals: &Vitals, previous: Option<&Self>) -> Option<Self> {
        let total_cpu_ms = vitals.cpu_ms?;
        let cpu_ms = total_cpu_ms.saturating_sub(previous.map_or(0, |last| last.total_cpu_ms));
        let elapsed_ms = vitals.age_ms - previous.map_or(0, |last| last.sandbox_age_ms);
        Some(Self {
            unix_ms: now_ms(),
            sandbox_age_ms: vitals.age_ms,
            total_cpu_ms,
            busy_cores: cpu_ms as f64 / elapsed_ms.max(1) as f64,
            memory_bytes: vitals.memory_bytes?,
            cache_bytes: vitals.cache_bytes?,
            disk_bytes: vitals.disk_used_bytes?,
        })
    }

    fn describe(&self, limits: &Limits) -> Value {
        let allowed_cores = limits.cpu_millicores as f64 / 1000.0;
        json!({
            "timestamp": timestamp(self.unix_ms),
            "timestampUnix": self.unix_ms / 1000,
            "cpuCount": limits.cpu_millicores.div_ceil(1000),
            "cpuUsedPct": (100.0 * self.busy_cores / allowed_cores).min(100.0),
            "memUsed": self.memory_bytes.saturating_sub(self.cache_bytes),
            "memCache": self.cache_bytes,
            "memTotal": limits.memory_mib * MIB,
            "diskUsed": self.disk_bytes,
            "diskTotal": limits.scratch_disk_mib * MIB,
        })
    }
}
