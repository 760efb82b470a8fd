//! The path that every job takes, whichever frontend it comes from:
//!
//! 1. **Admit** (`admission`): check the job against its caller's `policy`, and reserve its cost in
//!    the `ledger`. A large reservation waits for `approval`.
//! 2. **Route** (`router`): choose a [`Provider`].
//! 3. **Run**: hand the provider a [`ProviderRequest`]. A job with several `steps` runs in a session.
//! 4. **Settle**: sign the outcome (`signer`), and book its cost. If the process dies first,
//!    `recovery` does that.

mod admission;
mod approval;
mod attachment;
mod builds;
mod capture;
mod command_results;
mod engine;
mod grant;
mod images;
mod launch;
mod ledger;
mod log;
mod policy;
mod port_connection;
mod ports;
mod provider;
mod recovery;
mod repeat;
mod repositories;
mod request;
mod reservation;
mod router;
mod session;
mod signer;
mod spool;
mod steps;
mod supervisor;
mod task_credentials;
mod volumes;

pub use admission::Admission;
pub use attachment::{Attachment, Control, Notice, Order, cancelled};
pub use builds::{
    BuildChoices, BuildContext, BuildEvent, BuildObserver, BuildRequest, BuildSecret, BuildStep,
    DockerfileSource, ImageBuilder, StepRunner,
};
pub use capture::{Capture, Captured};
pub use command_results::CommandResults;
pub use engine::{Engine, KEPT_OUTPUT_BYTES, UnsignedJob, lacks};
pub use grant::{GrantedSecret, NetworkGrant};
pub use images::Images;
pub use ledger::{
    AgentCost, FirstRequest, KeyHolder, Ledger, LedgerEntry, Period, Spending, UsageQuery,
};
pub use log::{LogReader, LogWriter};
pub use policy::{Caller, CallerRules, ImageFacts, ImageVetting, ProcessShare};
pub use port_connection::{EndMarker, PortConnection};
pub use ports::{HostPort, HostPorts};
pub use provider::{
    Execution, JobProducts, Leniency, Provider, ProviderRequest, RoutingInfo, RunOptions,
};
pub use repositories::{ClonedRepo, Repositories};
pub use reservation::Reservation;
pub use router::{Candidate, lower_default_limits};
pub use session::{
    AtDeadline, ChangeKind, CommandProcess, EndedSession, Files, FolderChange, FolderWatch,
    Forwarding, Input, JsonInFile, Output, OutputReader, Readiness, STARTER_GRACE, Session,
    SessionProvider, SessionSpec, SessionStart, Until, Writing, already_running,
    check_commands_kept, split_run_id,
};
pub use signer::{JobIdentity, Signer};
pub use steps::{
    ArtifactSink, ArtifactStore, DraftFile, OutputFolder, OwnerBoundSession, feed, stderr_tail,
    walk, walk_past,
};
pub use supervisor::{configured_supervisor_program, set_supervisor_program, supervisor_program};
pub use task_credentials::{AdmitCommit, TaskAssignment, TaskCredentials, VolumeKey};
pub use volumes::{GrantedVolume, Volume, Volumes};
