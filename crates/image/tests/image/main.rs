//! The crate through its public interface. Needs root, and sends traffic to loopback only.

#![allow(clippy::unwrap_used)]

mod archives;
mod cache;
mod escapes;
mod kit;
mod layers;
mod limits;
mod logins;
mod manifests;
mod model;
mod processes;
mod real_registry;
mod stack;
mod tar_formats;
mod transport;
