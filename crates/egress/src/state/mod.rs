//! What one gate keeps while it runs: its routes, limits, counters and certificates.

pub(crate) mod authority;
pub(crate) mod connection;
pub(crate) mod meter;
pub(crate) mod resolver;
pub(crate) mod routes;
pub(crate) mod shared;
pub(crate) mod shutdown;
pub(crate) mod slots;
