//! The one path that every job takes: admit, route, run, settle.

mod attachment;
mod capture;
mod engine;
mod grant;
mod key;
mod provider;
mod secrets;
mod settings;
mod state;

pub use attachment::{Attachment, Control, Notice, Order, TerminalSize};
pub use engine::{Engine, new_job_id};
pub use grant::{GrantedSecret, NetworkGrant};
pub use provider::{Execution, Leniency, Provider, Request, RunOptions};
pub use secrets::{MAX_SECRET_BYTES, SecretInfo, Secrets};
pub use settings::{ImageSettings, Settings};
pub use state::State;
