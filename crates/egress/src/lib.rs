//! The gate: the only way out of a sandbox.
//!
//! A sandbox's network namespace has nothing but loopback. [`Gate::sockets`] are made inside it and
//! served from outside by one thread, which answers DNS and carries connections to the listed hosts.
//! Without that thread the job has no network at all.

mod addresses;
mod authority;
mod config;
mod connection;
mod context;
mod dns;
#[cfg(test)]
mod fuzz;
mod gate;
mod git;
mod hello;
mod http;
mod lockstep;
mod meter;
mod pins;
mod rationed;
mod redact;
mod relay;
mod routes;
mod secrets;
mod slots;
mod udp;
mod upload;
mod watch;
mod websocket;
mod wire;

pub use config::{Config, Secret};
pub use gate::{Gate, OpenGate, Traffic};
