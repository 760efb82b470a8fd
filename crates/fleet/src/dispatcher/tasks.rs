//! What the dispatcher knows of a task.

use pinfold_model::{
    AccessMode, Error, FleetAttempt, FleetReport, MAX_LIMITS, MAX_RUNNERS, MAX_VOLUME_BYTES,
    Result, check_volume_name, code,
};
use serde::{Deserialize, Serialize};

use super::billing::{Fee, FeeRates};
use super::{
    ClassDefinition, Eligibility, Governance, Requirements, SkipReason, TaskResult, TaskSpec,
};
use crate::Address;

const MAX_DURATION_MS: u64 = 7_200_000;
const MAX_TIMEOUT_BLOCKS: u64 = 10_000_000;

#[derive(Clone, Serialize, Deserialize)]
pub struct Task {
    pub submitter: Address,
    pub spec: TaskSpec,
    pub size: TaskLimits,
    #[serde(rename = "tariff")]
    pub(super) fee_rates: FeeRates,
    pub(super) is_base_image: bool,
    /// Of its entry, which is its place in the queue.
    pub(super) position: u64,
    pub timeout_block: u64,
    pub locked: u64,
    pub attempts: Vec<Attempt>,
    pub(super) attempts_made: u64,
    /// Since when no live runner could take it.
    pub(super) stranded_at: Option<u64>,
    /// Why it gets no more runners, and those that it has must stop.
    #[serde(rename = "ending")]
    pub stop: Option<StopRequest>,
    /// Set once nothing runs and nothing more will.
    pub settles_at: Option<u64>,
    pub settlement: Option<Settlement>,
}

/// A task's limits, with its class filled in.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct TaskLimits {
    pub cpu_millicores: u64,
    pub memory_mib: u64,
    pub scratch_disk_mib: u64,
    pub max_duration_ms: u64,
    pub gpus: u64,
    pub min_vram_mib: u64,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Attempt {
    pub number: u64,
    pub runner: Address,
    /// The runner's, when it was selected.
    pub seal_key: Address,
    #[serde(rename = "fate")]
    pub state: AttemptState,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum AttemptState {
    Running,
    /// It may be asked again at the next block.
    Full,
    Skipped(SkipReason),
    /// Its runner died. Nothing that it sends counts any more.
    Lost,
    Done(Box<AcceptedResult>),
}

#[derive(Clone, Serialize, Deserialize)]
pub struct AcceptedResult {
    pub result: TaskResult,
    /// That which signed it.
    pub tee_key: Option<Address>,
    /// Held while a dispute stands.
    pub bond: Option<u64>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct StopRequest {
    pub error: Error,
    pub since: u64,
    pub kill: bool,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct Settlement {
    pub paid: u64,
    pub burned: u64,
    /// Without bonds.
    pub refunded: u64,
}

impl TaskLimits {
    pub(super) fn of(class: &ClassDefinition) -> Self {
        Self {
            cpu_millicores: class.cpu_millicores.into(),
            memory_mib: class.memory_mib.into(),
            scratch_disk_mib: class.scratch_disk_mib.into(),
            max_duration_ms: u64::from(class.max_duration_sec) * 1000,
            gpus: class.gpu_count.into(),
            min_vram_mib: class.gpu_min_vram_mib.into(),
        }
    }

    pub(super) fn check(&self) -> Result<()> {
        let limits = [
            ("cpu_millicores", self.cpu_millicores, 10, MAX_LIMITS.cpu_millicores),
            ("memory_mib", self.memory_mib, 4, MAX_LIMITS.memory_mib),
            ("scratch_disk_mib", self.scratch_disk_mib, 1, MAX_LIMITS.scratch_disk_mib),
            ("max_duration_ms", self.max_duration_ms, 1, MAX_DURATION_MS),
            ("a GPU count", self.gpus, 0, MAX_LIMITS.gpus),
        ];
        limits
            .into_iter()
            .try_for_each(|(name, value, least, most)| within(name, value, least, most))
    }

    pub(super) fn seconds(&self) -> u64 {
        self.max_duration_ms.div_ceil(1000)
    }

    pub(super) fn share(&self) -> [u64; 4] {
        [self.cpu_millicores, self.memory_mib, self.scratch_disk_mib, self.gpus]
    }
}

impl TaskSpec {
    /// With no class, it must state every limit.
    pub fn size(&self, governance: &Governance) -> Result<TaskLimits> {
        let class = self.resource_class.as_ref().map(|name| {
            let unknown = || {
                Error::new(
                    code::INVALID_JOB,
                    "the fleet has no such class",
                    "see `pinfold fleet status`",
                )
            };
            governance.registry.class(name).map(|class| TaskLimits::of(&class)).ok_or_else(unknown)
        });
        let class = class.transpose()?.unwrap_or_default();
        let size = TaskLimits {
            cpu_millicores: self.cpu_millicores.unwrap_or(class.cpu_millicores),
            memory_mib: self.memory_mib.unwrap_or(class.memory_mib),
            scratch_disk_mib: self.scratch_disk_mib.unwrap_or(class.scratch_disk_mib),
            max_duration_ms: self.max_duration_ms.unwrap_or(class.max_duration_ms),
            gpus: self.gpu.as_ref().map_or(class.gpus, |gpu| gpu.count),
            min_vram_mib: self.gpu.as_ref().map_or(class.min_vram_mib, |gpu| gpu.min_vram_mib),
        };
        size.check().map(|()| size)
    }

    pub(super) fn check(&self) -> Result<()> {
        within("num_runners", self.num_runners, 1, MAX_RUNNERS)?;
        within("timeout_blocks", self.timeout_blocks, 1, MAX_TIMEOUT_BLOCKS)?;
        self.result_schema.check()?;
        self.gpu.iter().try_for_each(|gpu| gpu.terms().map(drop))?;
        if !(is_id(&self.id) && self.volume_attachments.iter().all(|own| is_id(&own.volume_id))) {
            return Err(Error::new(
                code::INVALID_JOB,
                "an id is not 32 hex digits",
                "make one that is",
            ));
        }
        for volume in &self.volume_attachments {
            check_volume_name(&volume.volume_name)?;
            within("max_bytes", volume.max_bytes, 0, MAX_VOLUME_BYTES)?;
            if self.num_runners > 1 && volume.access_mode != AccessMode::ReadOnly {
                let message = "several runners cannot write the same part of a volume";
                return Err(Error::new(
                    code::INVALID_JOB,
                    message,
                    "attach it read-only, or ask for one runner",
                ));
            }
        }
        Ok(())
    }
}

impl Task {
    pub fn attempt(&self, number: u64) -> Option<&Attempt> {
        self.attempts.iter().find(|attempt| attempt.number == number)
    }

    pub fn running(&self) -> impl Iterator<Item = &Attempt> {
        self.attempts.iter().filter(|attempt| matches!(attempt.state, AttemptState::Running))
    }

    pub fn results(&self) -> impl Iterator<Item = (&Attempt, &AcceptedResult)> {
        self.attempts.iter().filter_map(|attempt| match &attempt.state {
            AttemptState::Done(done) => Some((attempt, &**done)),
            _ => None,
        })
    }

    /// A dispute falls back to the most that its compute could have cost.
    pub fn fee(&self, done: &AcceptedResult) -> Fee {
        let attested = self.fee_rates.attested(&self.size, &done.result);
        done.bond.map_or(attested, |_| Fee {
            compute: self.fee_rates.most(&self.size).compute,
            ..attested
        })
    }

    /// All that it keeps out of anyone's balance.
    pub fn held(&self) -> u64 {
        let bonds = self.results().filter_map(|(_, done)| done.bond);
        if self.settlement.is_some() { 0 } else { self.locked + bonds.sum::<u64>() }
    }

    pub fn report(&self) -> FleetReport {
        let digests = Vec::from_iter(self.results().map(|(_, done)| done.result.evidence_digest));
        let is_comparable = digests.len() > 1 && digests.len() as u64 == self.spec.num_runners;
        let describe = |attempt: &Attempt| {
            let (fate, error, done) = match &attempt.state {
                AttemptState::Running => ("running", None, None),
                AttemptState::Full => (
                    "skipped",
                    Some(Error::new(code::CAPACITY_EXCEEDED, "it was full", "wait")),
                    None,
                ),
                AttemptState::Skipped(reason) => ("skipped", Some(reason.public_error()), None),
                AttemptState::Lost => ("lost", None, None),
                AttemptState::Done(done) => ("done", None, Some(done)),
            };
            FleetAttempt {
                runner: attempt.runner.to_string(),
                fate: fate.to_owned(),
                error,
                evidence_digest: done.map(|done| done.result.evidence_digest),
                fee: done.map_or(0, |done| self.fee(done).total()),
            }
        };
        FleetReport {
            evidence_agrees: is_comparable
                .then(|| digests.iter().all(|digest| *digest == digests[0])),
            locked: self.locked,
            settles_at_block: self.settles_at.unwrap_or(0),
            attempts: self.attempts.iter().map(describe).collect(),
        }
    }

    pub(super) fn needs(&self) -> Requirements {
        let gpu = self.spec.gpu.as_ref();
        Requirements {
            share: self.size.share(),
            min_vram_mib: self.size.min_vram_mib,
            compute_cap: gpu.and_then(|gpu| gpu.compute_cap.clone()),
            driver: gpu.and_then(|gpu| gpu.driver.clone()),
            platform: self.spec.platform.clone(),
            cached_image: None,
            tee_required: self.spec.tee_required,
        }
    }

    /// One that lost it may have it again, if it has come back.
    pub(super) fn eligible(&self, runner: Address) -> Eligibility {
        let own = self.attempts.iter().rfind(|attempt| attempt.runner == runner);
        match own.map(|attempt| &attempt.state) {
            None | Some(AttemptState::Lost) => Eligibility::Yes,
            Some(AttemptState::Full) => Eligibility::Later,
            Some(_) => Eligibility::Never,
        }
    }
}

fn is_id(text: &str) -> bool {
    text.len() == 32 && text.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'))
}

fn within(name: &str, value: u64, least: u64, most: u64) -> Result<()> {
    if (least..=most).contains(&value) {
        return Ok(());
    }
    let hint = format!("give between {least} and {most}");
    Err(Error::new(
        code::LIMIT_OUT_OF_RANGE,
        format!("{name} of {value} is missing or out of range"),
        hint,
    ))
}
