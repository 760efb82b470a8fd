//! The crate through its public interface. Needs root, and sends traffic to loopback only.

#![allow(clippy::unwrap_used)]

mod agents;
mod archives;
mod built;
mod cache;
mod commits;
mod configuration;
mod escapes;
mod kit;
mod layers;
mod limits;
mod logins;
mod manifests;
mod model;
mod owners;
mod private;
mod processes;
mod real_registry;
mod repair;
mod saving;
mod stack;
mod step_eviction;
mod steps;
mod tar_formats;
mod transport;
mod upgrade;
