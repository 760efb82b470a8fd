//! `pinfold serve`, through curl, a WebSocket library and schemathesis.

pub(crate) mod client;
pub(crate) mod site;

mod commands;
mod files;
mod full_disk;
mod history;
mod images;
mod jobs;
mod keys;
mod limits;
mod openapi;
mod operation;
mod powers;
mod sessions;
mod tenants;
mod terminal;
mod volumes;
