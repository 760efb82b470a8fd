//! A sandbox's recent use of CPU, memory and disk. The samples are only in memory.

use std::collections::VecDeque;

use axum::Json;
use axum::extract::State;
use pinfold_engine::Session;
use pinfold_model::units::MIB;
use pinfold_model::{Result, Vitals};
use serde::Deserialize;
use serde_json::{Value, json};

use super::Door;
use crate::agent::Agent;
use crate::api::extract::{Ids, Query};
use crate::e2b::sandboxes::Sandbox;
use crate::e2b::{now_ms, timestamp};
use crate::failure::Answer;
use crate::lock;

/// An hour's worth.
const MAX_SAMPLES: usize = 720;
const MIN_GAP_MS: u64 = 1000;

#[derive(Default)]
pub(in crate::e2b) struct Samples(VecDeque<Sample>);

struct Sample {
    unix_ms: i64,
    age_ms: u64,
    cpu_ms: u64,
    /// How many cores it kept busy since the sample before.
    load: f64,
    memory: u64,
    cache: u64,
    disk: u64,
}

/// In seconds.
#[derive(Deserialize)]
pub(super) struct Span {
    start: Option<i64>,
    end: Option<i64>,
}

pub(super) async fn read(
    State(sandboxes): Door,
    agent: Agent,
    Ids(id): Ids<String>,
    Query(Span { start, end }): Query<Span>,
) -> Answer<Json<Vec<Value>>> {
    let span = start.unwrap_or(i64::MIN)..=end.unwrap_or(i64::MAX);
    let work = move |agent: &Agent| {
        let (sandbox, session) = sandboxes.find(agent, &id)?;
        sandbox.sample(&*session)?;
        let (limits, samples) = (session.info()?.limits, lock(&sandbox.samples));
        let show = |sample: &Sample| {
            json!({
                "timestamp": timestamp(sample.unix_ms),
                "timestampUnix": sample.unix_ms / 1000,
                "cpuCount": limits.cpu_millicores.div_ceil(1000),
                "cpuUsedPct": (sample.load * 100_000.0 / limits.cpu_millicores as f64).min(100.0),
                "memUsed": sample.memory.saturating_sub(sample.cache),
                "memCache": sample.cache,
                "memTotal": limits.memory_mib * MIB,
                "diskUsed": sample.disk,
                "diskTotal": limits.scratch_disk_mib * MIB,
            })
        };
        Ok(samples
            .0
            .iter()
            .filter(|sample| span.contains(&(sample.unix_ms / 1000)))
            .map(show)
            .collect())
    };
    Ok(Json(agent.call(work).await?))
}

impl Sandbox {
    /// Blocks.
    pub(in crate::e2b) fn sample(&self, session: &dyn Session) -> Result<()> {
        let vitals = session.vitals()?;
        lock(&self.samples).add(&vitals);
        Ok(())
    }
}

impl Samples {
    /// E2B's samples have no way to say that a figure is unknown, so one that lacks any is left out.
    fn add(&mut self, vitals: &Vitals) -> Option<()> {
        let (age_ms, cpu_ms) = (vitals.age_ms, vitals.cpu_ms?);
        let (last_age, last_cpu) = match self.0.back() {
            Some(last) if age_ms < last.age_ms + MIN_GAP_MS => return None,
            last => last.map_or((0, 0), |last| (last.age_ms, last.cpu_ms)),
        };
        self.0.push_back(Sample {
            unix_ms: now_ms(),
            age_ms,
            cpu_ms,
            load: cpu_ms.saturating_sub(last_cpu) as f64 / (age_ms - last_age).max(1) as f64,
            memory: vitals.memory_bytes?,
            cache: vitals.cache_bytes?,
            disk: vitals.disk_used_bytes?,
        });
        self.0.drain(..self.0.len().saturating_sub(MAX_SAMPLES));
        Some(())
    }
}
