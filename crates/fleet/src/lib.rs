//! A fleet: members that each replay one ordered log of signed transactions to the same [`Dispatcher`].
//!
//! NATS JetStream orders, replicates and delivers. For a fleet called `NAME`:
//!
//! ```text
//! pinfold.NAME.log.votes, .rest   the log, which is kept for good
//! pinfold.NAME.snapshot.*         recent states, from which a new member starts
//! pinfold.NAME.output.TASK.N      one attempt's output and outcome, sealed to its submitter, kept for an hour
//! pinfold.NAME.parcel.TASK        where a selected runner requests the sealed payload; never stored
//! ```
//!
//! A [`Member`] is one machine's connection. A [`Submission`] uses it to submit a task, and a [`Runner`] to
//! run the tasks that the dispatcher assigns to this machine.

mod audit;
mod dev;
pub mod dispatcher;
mod error;
mod identity;
mod member;
mod membership;
mod nats;
mod payload;
mod replica;
mod runner;
mod seal;
mod snapshot;
mod submission;

use std::fs::File;
use std::path::Path;

use pinfold_model::{Error, Result};
use pinfold_state::{FileLock, LockMode};

pub use self::audit::{AuditReport, audit};
pub use self::dev::DevServers;
pub use self::dispatcher::Dispatcher;
pub use self::identity::{Address, Identity};
pub use self::member::Member;
pub use self::membership::{Membership, NatsConfig};
pub use self::payload::TaskPayload;
pub use self::runner::{Hardware, Runner, RunnerEvent};
pub use self::seal::SealKey;
pub use self::submission::{ClosedTask, OutputEvent, RunnerOutcome, Submission};

/// The fleet's folder within the state folder.
const FOLDER: &str = "fleet";
/// The format version of every file in that folder, and of snapshots and payloads.
const VERSION: u32 = 1;

fn payload_subject(task_id: &str) -> String {
    format!("parcel.{task_id}")
}

fn output_subject(task_id: &str, attempt: u64) -> String {
    format!("output.{task_id}.{attempt}")
}

fn to_json(value: &impl serde::Serialize) -> Vec<u8> {
    serde_json::to_vec(value).expect("every map's keys are text")
}

/// Creates and locks `path`, or returns `None` if another process holds it.
fn try_lock_file(path: &Path) -> Result<Option<FileLock>> {
    let file = File::create(path).map_err(|error| Error::io("create", path, error))?;
    Ok(FileLock::try_acquire_open(file, path, LockMode::Exclusive)?)
}
