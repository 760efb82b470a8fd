//! The Model Context Protocol (MCP) frontend: one set of tools, over stdio and over streamable HTTP.
//!
//! The `rmcp` crate speaks the protocol. A transport (`stdio` or `http`) reads each `message` and gives it to
//! `rmcp`, which calls our `handler`. That runs one of the `tools` in a `sandbox`. The two transports differ
//! in how a call finds its sandbox, and in who owns the sandbox's sessions.

mod handler;
mod http;
mod message;
mod sandbox;
mod stdio;
mod tools;

pub(crate) use self::http::router;
pub use self::stdio::McpStdio;
