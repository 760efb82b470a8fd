//! The gate, which is the egress proxy: the only way out of a sandbox, or into it.
//!
//! A sandbox's network namespace has nothing but loopback. The gate's sockets are made inside it and served from
//! outside by one thread, which answers DNS and carries the connections that the job's rules allow. Without that
//! thread the job has no network at all.
//!
//! The code is in layers. Each uses only those below it, and no files import each other in a circle. The tests in
//! `layers.rs` check both.
//!
//! | Layer | What it does |
//! |---|---|
//! | `gate` | Plans, opens and closes a gate, or downloads one file under its rules |
//! | `protocol` | Serves DNS, TCP, HTTP, WebSockets, UDP and inbound connections |
//! | `transport` | Moves bytes between sockets, counted and paced |
//! | `state` | Holds one gate's names, routes, limits, record and certificates |
//! | `policy` | Decides on destinations, addresses, Git and secrets |

#[cfg(test)]
mod fuzz;
mod gate;
#[cfg(test)]
mod layers;
mod policy;
mod protocol;
mod state;
mod transport;

pub use gate::download::DownloadRequest;
pub use gate::open::OpenGate;
pub use gate::plan::Gate;
pub use policy::config::{GateConfig, Secret};
pub use policy::redact::Redactor;
pub use policy::upstream::UpstreamProxy;
pub use protocol::inbound::CleanEnds;
pub use state::members::SharedNetwork;
pub use state::record::Traffic;
