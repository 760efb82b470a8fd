//! Sessions, where the runtime makes no difference. See also `cases/session_*.rs`.

mod capacity;
mod command_line;
mod diagnostics;
mod elsewhere;
mod ended;
mod formats;
pub(crate) mod full_disk;
mod kept;
mod names;
mod output;
mod profiles;
mod protocol;
mod starting;
mod terminal;
