//! The lifecycle of every sandbox, whichever provider runs it.
//!
//! ```text
//! created → running ⇄ paused → stopped → removed        a kept session also goes stopped → running
//! ```
//!
//! | Module | Holds |
//! |---|---|
//! | `lifecycle` | The state machine: time limits, escalation, idle timeout, deadlines, metering, cancels, final status |
//! | `driver` | The [`Driver`] trait beneath it, which a provider implements |
//! | `job` | [`run_job`]: the state machine with one command, in the calling process and with no record |
//! | `supervisor` | [`supervise`]: the state machine in a process of its own, with logs and clients |
//! | `record` | What a run leaves on disk: [`RunFolder`], and a session's record in one |
//! | `protocol` | What clients ask and how it is framed, and [`serve`], which answers for any `Session` |
//! | `client` | [`SessionClient`], which is the one implementation of `Session` |
//! | `waiting` | Awaiting output, outcomes, input and watches under tokio |
//! | `large_outcome` | Sending a large outcome from the record, and not from memory |
//! | `store` | [`SessionStore`], which starts, finds, lists and expires one provider's sessions |

mod client;
mod driver;
mod error;
mod event_queue;
mod job;
mod large_outcome;
mod lifecycle;
mod listening;
mod poll;
mod protocol;
mod record;
mod store;
mod supervisor;
mod waiting;

pub use client::{
    Access, AccessHold, Connector, DirectSession, DriverClient, PortStream, SessionClient,
};
pub use driver::{
    AccessGrant, AccessKind, CommandNumber, CommandStreams, Completion, Driver, DriverEvent,
    OperationId, SignalTarget, exit_report, failure_status,
};
pub use error::SessionError;
pub use event_queue::EventQueue;
pub use job::{FinishedJob, run_job};
pub use large_outcome::{LARGE_OUTCOME_BYTES, PendingOutcome, is_large_outcome};
pub use lifecycle::{GRACE, RunLimits, millis_rounded_up};
pub use listening::Listening;
pub use poll::Wakeup;
pub use protocol::port::CarriedSocket;
pub use protocol::{
    FileRequest, PROTOCOL_VERSION, ServeLimits, ServePermit, ServeRules, SessionRequest, ShortCut,
    UPGRADE_PROTOCOL, WirePath, bridge, serve,
};
pub use record::{Retention, RunFolder, RunLayout, SessionDescription};
pub use store::SessionStore;
pub use supervisor::{LaunchContext, LaunchedSandbox, SessionPlan, spawn_helper, supervise};
pub use waiting::{AsyncInput, AsyncOutput, AsyncWatch, wait_for_outcome};
