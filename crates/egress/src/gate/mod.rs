//! A gate's life: planned, opened on a sandbox's network, and closed.

pub(crate) mod download;
pub(crate) mod open;
pub(crate) mod plan;
pub(crate) mod sockets;
pub(crate) mod worker;
