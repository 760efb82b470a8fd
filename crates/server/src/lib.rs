//! The frontends that listen.
//!
//! `api` is the door under `/v1`. Every other module is for any door to use: a door takes an
//! [`Agent`](agent::Agent), which a key has opened and whose limits are counted, and calls the engine.

mod agent;
mod api;
mod body;
mod dashboard;
mod e2b;
mod failure;
mod follow;
mod history;
mod jobs;
mod lifecycle;
mod logs;
mod mcp;
mod metrics;
mod net;
mod quota;
mod runs;
mod service;
mod sessions;
mod starters;
mod turn;
mod viewer;

use pinfold_engine::{lock, now_unix};

pub use lifecycle::{Options, serve};
pub use mcp::McpStdio;
pub use net::TlsFiles;
