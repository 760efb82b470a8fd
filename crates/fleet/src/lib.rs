//! A fleet: members that each replay one ordered log of signed transactions to the same [`Dispatcher`].
//!
//! NATS JetStream orders, replicates and delivers. For a fleet called `NAME`:
//!
//! ```text
//! pinfold.NAME.log.votes, .rest   the log, which is kept for good
//! pinfold.NAME.snapshot.*         recent states, to join by
//! pinfold.NAME.output.TASK.N      one attempt's output and outcome, sealed to its submitter, for an hour
//! pinfold.NAME.parcel.TASK        where a selected runner asks the submitter for the job; never stored
//! ```

mod audit;
mod dev;
pub mod dispatcher;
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

use pinfold_engine::lock;

pub use self::audit::{Audit, audit};
pub use self::dev::DevServers;
pub use self::dispatcher::Dispatcher;
pub use self::identity::{Address, Identity};
pub use self::member::Member;
pub use self::membership::{Membership, NatsConfig};
pub use self::payload::TaskPayload;
pub use self::runner::{Hardware, Runner, RunnerEvent};
pub use self::seal::SealKey;
pub use self::submission::{ClosedTask, OutputEvent, RunnerOutcome, Submission};

/// In the state folder.
const FOLDER: &str = "fleet";
/// Of every file there, and of snapshots and parcels.
const VERSION: u32 = 1;

fn to_json(value: &impl serde::Serialize) -> Vec<u8> {
    serde_json::to_vec(value).expect("every map's keys are text")
}
