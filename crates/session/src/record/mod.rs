//! What a run leaves on disk: the folder that any kind of run has, and a session's record in one.

mod commands;
mod delegated_v1;
mod run_folder;
mod session;

pub(crate) use self::commands::{CommandEntry, CommandStart, HeldEntry};
pub use self::run_folder::{Retention, RunFolder, RunLayout};
pub use self::session::SessionDescription;
pub(crate) use self::session::{
    KEPT_SCRATCH, RECORD_VERSION, RecordFormat, SessionFolder, SessionRecord,
};
