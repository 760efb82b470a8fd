//! The frontends that listen on a socket: the REST API (`api`), E2B's API (`e2b`), MCP (`mcp`), the dashboard,
//! and the proxy to sessions' ports (`previews`).
//!
//! The other modules serve all of them. A frontend finds a request's API key and passes it to [`agent::admit`], which
//! applies the agent's quotas. Handlers then reach the engine through the resulting [`Agent`](agent::Agent).
//!
//! Handlers are async. They wait for commands and jobs through [`follow`], which holds no thread, and run the engine's
//! blocking calls through [`blocking`].

mod activity;
mod agent;
mod api;
mod blocking;
mod body;
mod builds;
mod dashboard;
mod e2b;
mod failure;
mod follow;
mod history;
mod host_router;
mod jobs;
mod lifecycle;
mod logs;
mod mcp;
mod metrics;
mod net;
mod outcome_response;
mod previews;
mod quota;
mod service;
mod sessions;
mod start_handles;
mod viewer;

pub use lifecycle::{Options, serve};
pub use mcp::McpStdio;
pub use net::TlsFiles;
pub use previews::{Preview, PreviewLink, PreviewOrigin, Previews};
