//! The fleet's options in a job, and the fleet's report in an outcome.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::units::{GIB, MIB, format_size};
use crate::{Digest, Error, Job, Result, code};

pub const MAX_RUNNERS: u64 = 16;

/// What a task may send back.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct ResultSchema {
    /// The limit on standard output and standard error together.
    pub max_return_bytes: u64,
    pub data_format: DataFormat,
}

/// What standard output must be.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum DataFormat {
    #[default]
    Bytes,
    Text,
    Json,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct FleetReport {
    /// Whether every runner gave the same evidence. `null` unless several were asked, and all answered.
    pub evidence_agrees: Option<bool>,
    /// The amount of the fleet's own money that is locked until the task settles.
    pub locked: u64,
    /// Results can be disputed until this block.
    pub settles_at_block: u64,
    /// One for each runner that was selected, in order.
    pub attempts: Vec<FleetAttempt>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct FleetAttempt {
    pub runner: String,
    /// `running`, `done`, `skipped` or `lost`.
    pub fate: String,
    /// Why the runner skipped the task.
    pub error: Option<Error>,
    #[schema(value_type = Option<String>)]
    pub evidence_digest: Option<Digest>,
    /// What the attempt will cost, unless it is disputed later.
    pub fee: u64,
}

/// A machine that takes a fleet's tasks.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, ToSchema)]
pub struct FleetRunner {
    pub address: String,
    /// `active`, `draining`, `drained`, `dead` or `expelled`.
    pub state: String,
    /// How many tasks the runner has now.
    pub tasks: u64,
    pub tasks_completed: u64,
    pub tasks_failed: u64,
    pub cpu_millicores: u64,
    pub memory_mib: u64,
    pub gpus: u64,
    /// The chance, in percent, that the runner is accepted when selection reaches it.
    pub reputation: u64,
}

impl Default for ResultSchema {
    fn default() -> Self {
        Self { max_return_bytes: 64 * MIB, data_format: DataFormat::Bytes }
    }
}

impl ResultSchema {
    pub fn check(&self) -> Result<()> {
        if self.max_return_bytes <= GIB {
            return Ok(());
        }
        let message = format!("a task returns at most {}", format_size(GIB));
        Err(Error::new(
            code::LIMIT_OUT_OF_RANGE,
            message,
            "lower max_return_bytes, and write to a volume",
        ))
    }
}

impl Job {
    /// Whether the job asks for something that only a fleet can provide.
    pub fn needs_fleet(&self) -> bool {
        self.timeout_blocks.is_some()
            || self.result_schema.is_some()
            || self.platform.is_some()
            || self.tee_required
            || self.num_runners.is_some_and(|count| count != 1)
    }
}
