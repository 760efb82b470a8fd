//! The way into a sandbox: `--publish`, `session forward` and `Session::connect`. See also `cases/ports.rs`.

mod connections;
mod forward;
mod publish;

/// An echo server on port 8000.
const ECHO: &str = "nc -ll -p 8000 -e cat";
