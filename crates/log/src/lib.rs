//! Pinfold's diagnostics. The other crates record `tracing` spans and events, and each kind of process
//! chooses where they go: the command line to standard error, a supervisor to a file, and the server to
//! its JSON log. All three decide what to show with a [`LogFilter`].

mod filter;
mod text;
mod warnings;

pub use filter::{LOG_VARIABLE, LogFilter, LogFilterError};
pub use text::{escape_control_characters, text_subscriber};
pub use tracing_subscriber::fmt::time::{SystemTime, Uptime};
pub use warnings::WarningsOnly;
