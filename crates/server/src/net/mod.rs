//! Accepts, counts and closes clients' connections.

mod connections;
mod listener;
mod socket;
mod tls;
mod unread;

pub(crate) use self::connections::{ClientConnection, ConnectionTable};
pub(crate) use self::listener::Listener;
pub use self::tls::TlsFiles;
pub(crate) use self::unread::close_if_body_unread;
