//! The front doors that listen.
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
mod viewer;

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::UNIX_EPOCH;

pub use lifecycle::{Options, serve};
pub use mcp::McpStdio;
pub use net::TlsFiles;

/// A panic in one request must not take a lock away from the others.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

fn now_unix() -> u64 {
    UNIX_EPOCH.elapsed().map_or(0, |now| now.as_secs())
}
