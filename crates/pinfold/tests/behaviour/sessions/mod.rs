//! Sessions, where the runtime makes no difference. See also `cases/session_*.rs`.

mod capacity;
mod command_line;
mod elsewhere;
mod ended;
pub(crate) mod full_disk;
mod output;
mod starting;
mod terminal;
