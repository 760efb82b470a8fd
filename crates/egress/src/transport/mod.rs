//! Moves bytes between sockets, within the limits of `state`.

pub(crate) mod client_hello;
pub(crate) mod outside;
pub(crate) mod packets;
pub(crate) mod pipe;
pub(crate) mod read_limit;
pub(crate) mod redacted_body;
pub(crate) mod relay;
pub(crate) mod socket;
pub(crate) mod stream;
pub(crate) mod stream_queue;
pub(crate) mod turns;
pub(crate) mod unbuffered_body;
pub(crate) mod upload;
