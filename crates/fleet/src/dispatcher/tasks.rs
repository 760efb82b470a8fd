//! The dispatcher's record of a task and its attempts, and the checks on a submitted task.

use pinfold_model::{
    AccessMode, Error, FleetAttempt, FleetReport, MAX_LIMITS, MAX_RUNNERS, MAX_VOLUME_BYTES,
    Result, check_volume_name, code,
};
use serde::{Deserialize, Serialize};

use super::billing::{Fee, FeeRates};
use super::{
    ClassDefinition, Eligibility, Governance, Requirements, ResourceShare, SkipReason, TaskResult,
    TaskSpec,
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
    /// The position in the log of its submission, which is also its place in the queue.
    pub(super) position: u64,
    pub timeout_block: u64,
    /// The amount taken from the submitter's balance until the task settles.
    pub locked: u64,
    pub attempts: Vec<Attempt>,
    pub(super) attempts_made: u64,
    /// The block since which no live runner could take the task.
    pub(super) stranded_at: Option<u64>,
    /// Once this is set, the task gets no more runners, and those that it has must stop.
    #[serde(rename = "ending")]
    pub stop: Option<StopRequest>,
    /// The block at which the task settles. It is set when the task closes: nothing runs, and nothing more will.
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
    /// The runner's X25519 key at the time when it was selected.
    pub seal_key: Address,
    #[serde(rename = "fate")]
    pub state: AttemptState,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum AttemptState {
    Running,
    /// The runner had no room. It may be asked again at the next block.
    Full,
    Skipped(SkipReason),
    /// The runner died. Nothing that it sends for this attempt counts any more.
    Lost,
    Done(Box<AcceptedResult>),
}

#[derive(Clone, Serialize, Deserialize)]
pub struct AcceptedResult {
    pub result: TaskResult,
    /// The TEE key that signed the result, if one did.
    pub tee_key: Option<Address>,
    /// The submitter's bond, if the result is disputed.
    pub bond: Option<u64>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct StopRequest {
    pub error: Error,
    /// The block at which the stop was requested.
    pub since: u64,
    pub kill: bool,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct Settlement {
    pub paid: u64,
    pub burned: u64,
    /// What went back to the submitter, not counting bonds.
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
        for (name, value, min, max) in limits {
            check_range(name, value, min, max)?;
        }
        Ok(())
    }

    pub(super) fn seconds(&self) -> u64 {
        self.max_duration_ms.div_ceil(1000)
    }

    pub(super) fn share(&self) -> ResourceShare {
        ResourceShare {
            cpu_millicores: self.cpu_millicores,
            memory_mib: self.memory_mib,
            scratch_mib: self.scratch_disk_mib,
            gpus: self.gpus,
        }
    }
}

impl TaskSpec {
    /// The task's limits: those that it states, and otherwise its class's. With no class it must state them all.
    pub fn size(&self, governance: &Governance) -> Result<TaskLimits> {
        let class = match &self.resource_class {
            None => TaskLimits::default(),
            Some(name) => TaskLimits::of(&governance.registry.class(name).ok_or_else(|| {
                let message = "the fleet has no such class";
                Error::new(code::INVALID_JOB, message, "see `pinfold fleet status`")
            })?),
        };
        let size = TaskLimits {
            cpu_millicores: self.cpu_millicores.unwrap_or(class.cpu_millicores),
            memory_mib: self.memory_mib.unwrap_or(class.memory_mib),
            scratch_disk_mib: self.scratch_disk_mib.unwrap_or(class.scratch_disk_mib),
            max_duration_ms: self.max_duration_ms.unwrap_or(class.max_duration_ms),
            gpus: self.gpu.as_ref().map_or(class.gpus, |gpu| gpu.count),
            min_vram_mib: self.gpu.as_ref().map_or(class.min_vram_mib, |gpu| gpu.min_vram_mib),
        };
        size.check()?;
        Ok(size)
    }

    pub(super) fn check(&self) -> Result<()> {
        check_range("num_runners", self.num_runners, 1, MAX_RUNNERS)?;
        check_range("timeout_blocks", self.timeout_blocks, 1, MAX_TIMEOUT_BLOCKS)?;
        self.result_schema.check()?;
        if let Some(gpu) = &self.gpu {
            gpu.terms()?;
        }
        if !(is_id(&self.id)
            && self.volume_attachments.iter().all(|volume| is_id(&volume.volume_id)))
        {
            return Err(Error::new(
                code::INVALID_JOB,
                "an id is not 32 hex digits",
                "make one that is",
            ));
        }
        for volume in &self.volume_attachments {
            check_volume_name(&volume.volume_name)?;
            check_range("max_bytes", volume.max_bytes, 0, MAX_VOLUME_BYTES)?;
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
            AttemptState::Done(accepted) => Some((attempt, &**accepted)),
            _ => None,
        })
    }

    /// The fee for a result. If it is disputed, its compute is charged at the maximum.
    pub fn fee(&self, accepted: &AcceptedResult) -> Fee {
        let attested = self.fee_rates.attested_fee(&self.size, &accepted.result);
        match accepted.bond {
            None => attested,
            Some(_) => Fee { compute: self.fee_rates.max_fee(&self.size).compute, ..attested },
        }
    }

    /// The money that the task holds outside any balance: its locked amount, and any bonds.
    pub fn escrowed(&self) -> u64 {
        let bonds = self.results().filter_map(|(_, accepted)| accepted.bond);
        if self.settlement.is_some() { 0 } else { self.locked + bonds.sum::<u64>() }
    }

    pub fn report(&self) -> FleetReport {
        let digests =
            Vec::from_iter(self.results().map(|(_, accepted)| accepted.result.evidence_digest));
        let is_comparable = digests.len() > 1 && digests.len() as u64 == self.spec.num_runners;
        let describe = |attempt: &Attempt| {
            let (fate, error, accepted) = match &attempt.state {
                AttemptState::Running => ("running", None, None),
                AttemptState::Full => (
                    "skipped",
                    Some(Error::new(code::CAPACITY_EXCEEDED, "it was full", "wait")),
                    None,
                ),
                AttemptState::Skipped(reason) => ("skipped", Some(reason.public_error()), None),
                AttemptState::Lost => ("lost", None, None),
                AttemptState::Done(accepted) => ("done", None, Some(accepted)),
            };
            FleetAttempt {
                runner: attempt.runner.to_string(),
                fate: fate.to_owned(),
                error,
                evidence_digest: accepted.map(|accepted| accepted.result.evidence_digest),
                fee: accepted.map_or(0, |accepted| self.fee(accepted).total()),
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

    pub(super) fn needs_another_runner(&self) -> bool {
        let useful_attempts = self.running().count() + self.results().count();
        self.stop.is_none() && (useful_attempts as u64) < self.spec.num_runners
    }

    pub(super) fn skip_reasons(&self) -> impl Iterator<Item = &SkipReason> {
        self.attempts.iter().filter_map(|attempt| match &attempt.state {
            AttemptState::Skipped(reason) => Some(reason),
            _ => None,
        })
    }

    pub(super) fn requirements(&self) -> Requirements {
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

    /// Whether a runner may be given this task. One that lost it may have it again, once it is back.
    pub(super) fn eligibility_of(&self, runner: Address) -> Eligibility {
        let latest = self.attempts.iter().rfind(|attempt| attempt.runner == runner);
        match latest.map(|attempt| &attempt.state) {
            None | Some(AttemptState::Lost) => Eligibility::Yes,
            Some(AttemptState::Full) => Eligibility::Later,
            Some(_) => Eligibility::Never,
        }
    }
}

fn is_id(text: &str) -> bool {
    text.len() == 32 && text.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'))
}

fn check_range(name: &str, value: u64, min: u64, max: u64) -> Result<()> {
    if (min..=max).contains(&value) {
        return Ok(());
    }
    let hint = format!("give between {min} and {max}");
    Err(Error::new(
        code::LIMIT_OUT_OF_RANGE,
        format!("{name} of {value} is missing or out of range"),
        hint,
    ))
}
