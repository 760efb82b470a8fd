//! The Model Context Protocol: one set of tools, over stdio and over streamable HTTP.
//!
//! A transport gives each message to `protocol`, which answers all but tool calls. Those go to
//! `tools`, which work in a `sandbox`. The transports differ only in how they come by its sessions.
//!
//! The protocol is written here because a server of tools needs so little of it: five methods.

mod http;
mod protocol;
mod sandbox;
mod stdio;
mod tools;

pub(crate) use self::http::router;
pub use self::stdio::McpStdio;
