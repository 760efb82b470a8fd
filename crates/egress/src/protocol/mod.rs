//! A server for each kind of socket, which applies `policy` to what the job sends.

pub(crate) mod absolute_form;
pub(crate) mod dns;
pub(crate) mod dns_records;
pub(crate) mod fetch;
pub(crate) mod handshake;
pub(crate) mod http;
pub(crate) mod http2;
pub(crate) mod http2_stream;
pub(crate) mod inbound;
pub(crate) mod peer_names;
pub(crate) mod peers;
pub(crate) mod request;
pub(crate) mod tcp;
pub(crate) mod tls;
pub(crate) mod udp;
pub(crate) mod unlisted;
pub(crate) mod websocket;
