//! What a job may reach and see. Nothing here does any I/O on a connection, or keeps state about one.

pub(crate) mod addresses;
pub(crate) mod config;
pub(crate) mod dns;
pub(crate) mod git;
pub(crate) mod grpc;
pub(crate) mod redact;
pub(crate) mod rules;
pub(crate) mod secrets;
pub(crate) mod upstream;
