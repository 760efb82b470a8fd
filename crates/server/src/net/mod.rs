//! Connections: accepting them, counting them and ending them.

mod links;
mod listener;
mod socket;
mod tls;
mod unread;

pub(crate) use self::unread::close_if_unread;
pub(crate) use links::{Link, Links};
pub(crate) use listener::Listener;
pub use tls::TlsFiles;
