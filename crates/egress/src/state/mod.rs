//! What one gate keeps while it runs: its routes, limits, counters and certificates.

pub(crate) mod authority;
pub(crate) mod budget;
pub(crate) mod connection;
pub(crate) mod denied_addresses;
pub(crate) mod dial;
pub(crate) mod dns_sockets;
pub(crate) mod inbound;
pub(crate) mod inside;
pub(crate) mod local_dns;
pub(crate) mod lookups;
pub(crate) mod members;
pub(crate) mod meter;
pub(crate) mod name_servers;
pub(crate) mod names;
pub(crate) mod peer_calls;
pub(crate) mod peer_routes;
pub(crate) mod peers;
pub(crate) mod pins;
pub(crate) mod record;
pub(crate) mod resolver;
pub(crate) mod routes;
pub(crate) mod shared;
pub(crate) mod shutdown;
pub(crate) mod slots;
pub(crate) mod tunnel;
pub(crate) mod upstream;
