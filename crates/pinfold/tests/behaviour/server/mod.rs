//! Tests `pinfold serve` through curl, a WebSocket library and schemathesis.

pub(crate) mod client;
pub(crate) mod delegate;
pub(crate) mod harness;

mod artifacts;
mod commands;
mod files;
mod full_disk;
mod history;
mod idempotency;
mod images;
mod jobs;
mod keys;
mod labels;
mod limits;
mod long_input;
mod memory;
mod openapi;
mod operation;
mod powers;
mod profiles;
pub(crate) mod protocol;
mod sessions;
mod tenants;
mod terminal;
mod threads;
mod unread_outcomes;
mod volumes;
