//! A server for each kind of socket, which applies `policy` to what the job sends.

pub(crate) mod dns;
pub(crate) mod dns_records;
pub(crate) mod handshake;
pub(crate) mod http;
pub(crate) mod inbound;
pub(crate) mod peer_names;
pub(crate) mod peers;
pub(crate) mod tcp;
pub(crate) mod udp;
pub(crate) mod unlisted;
pub(crate) mod websocket;
