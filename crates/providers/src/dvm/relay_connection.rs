//! The thread that keeps one relay's WebSocket open, and moves messages between it and the pool.

use std::io::{self, ErrorKind, Read, Write};
use std::net::TcpStream;
use std::os::unix::net::UnixStream;
use std::sync::Weak;
use std::thread;
use std::time::Duration;

use nostr::{JsonUtil, RelayMessage};
use pinfold_net::root_cause;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use tungstenite::protocol::WebSocketConfig;
use tungstenite::{Message, WebSocket};
use url::Url;

use super::relays::{Acknowledgement, PoolState, SharedPool};

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_RECONNECT_DELAY: Duration = Duration::from_secs(10);
const MAX_MESSAGE_BYTES: usize = 1 << 20;
/// While reading is paused, the thread checks this often whether the pool has room again.
const PAUSED_POLL_INTERVAL: Timespec = Timespec { tv_sec: 0, tv_nsec: 20_000_000 };

/// A TCP stream, with or without TLS.
trait Transport: Read + Write {}
impl<T: Read + Write> Transport for T {}

pub(super) struct RelayConnection {
    pub(super) pool: Weak<SharedPool>,
    /// The relay's place in the pool.
    pub(super) index: usize,
    pub(super) url: Url,
    /// Becomes readable when the pool has something to send, or has been dropped.
    pub(super) wake_ups: UnixStream,
}

impl RelayConnection {
    /// Connects and reconnects until the pool is dropped.
    pub(super) fn run(self) {
        let mut delay = Duration::from_millis(250);
        while let Err(error) = self.connect_and_exchange() {
            let host = self.url.host_str();
            tracing::debug!(host, cause = root_cause(&error), "a relay's connection failed");
            if self.update_pool(|pool| pool.on_failed(self.index, error)).is_none() {
                return;
            }
            thread::sleep(delay);
            delay = (delay * 2).min(MAX_RECONNECT_DELAY);
        }
    }

    /// Returns `Ok` only when the pool has been dropped.
    fn connect_and_exchange(&self) -> io::Result<()> {
        let stream = connect_tcp(&self.url)?;
        let mut socket = handshake(&self.url, stream.try_clone()?)?;
        stream.set_nonblocking(true)?;
        self.update_pool(|pool| pool.on_connected(self.index));

        while let Some((outbox, may_read)) =
            self.update_pool(|pool| (pool.take_outbox(self.index), pool.wants_messages()))
        {
            for text in outbox {
                // A write that would block is buffered, and goes out with a later flush.
                unless_blocked(socket.write(Message::text(text)))?;
            }
            let is_flushed = unless_blocked(socket.flush())?.is_some();
            if may_read && let Some(message) = unless_blocked(socket.read())? {
                self.receive(&message.into_data());
            } else {
                self.wait_for_activity(&stream, may_read, !is_flushed);
            }
        }
        Ok(())
    }

    fn receive(&self, json: &[u8]) {
        match RelayMessage::from_json(json) {
            Ok(RelayMessage::Event { event, .. }) => {
                // guard: relay-events-are-verified
                if event.verify().is_ok() {
                    self.update_pool(|pool| pool.on_event(event.into_owned()));
                }
            }
            Ok(RelayMessage::EndOfStoredEvents(_) | RelayMessage::Closed { .. }) => {
                self.update_pool(|pool| pool.on_caught_up(self.index));
            }
            Ok(RelayMessage::Ok { event_id, status, message }) => {
                let answer = Acknowledgement { is_accepted: status, reason: message.into_owned() };
                self.update_pool(|pool| pool.on_acknowledgement(event_id, answer));
            }
            // Notices, challenges, WebSocket control frames and malformed messages need no action.
            Ok(_) | Err(_) => {}
        }
    }

    fn wait_for_activity(&self, stream: &TcpStream, may_read: bool, must_write: bool) {
        let mut interest = PollFlags::empty();
        interest.set(PollFlags::IN, may_read);
        interest.set(PollFlags::OUT, must_write);
        let mut descriptors =
            [PollFd::new(stream, interest), PollFd::new(&self.wake_ups, PollFlags::IN)];
        let timeout = if may_read { None } else { Some(&PAUSED_POLL_INTERVAL) };
        // If either call is interrupted, the caller's loop simply comes round again.
        let _ = poll(&mut descriptors, timeout);
        if !descriptors[1].revents().is_empty() {
            let _ = (&self.wake_ups).read(&mut [0; 64]);
        }
    }

    /// Changes the pool's state and wakes its waiters. Returns `None` if the pool has been dropped.
    fn update_pool<T>(&self, update: impl FnOnce(&mut PoolState) -> T) -> Option<T> {
        let pool = self.pool.upgrade()?;
        let result = update(&mut pool.state.lock());
        pool.changed.notify_all();
        Some(result)
    }
}

fn connect_tcp(url: &Url) -> io::Result<TcpStream> {
    let mut first_error = None;
    for address in url.socket_addrs(|| None)? {
        match TcpStream::connect_timeout(&address, HANDSHAKE_TIMEOUT) {
            Ok(stream) => {
                stream.set_read_timeout(Some(HANDSHAKE_TIMEOUT))?;
                stream.set_nodelay(true)?;
                rustix::net::sockopt::set_socket_keepalive(&stream, true)?;
                return Ok(stream);
            }
            Err(error) => first_error = first_error.or(Some(error)),
        }
    }
    Err(first_error.unwrap_or(ErrorKind::NotFound.into()))
}

fn handshake(url: &Url, stream: TcpStream) -> io::Result<WebSocket<Box<dyn Transport>>> {
    let transport: Box<dyn Transport> = if url.scheme() == "ws" {
        Box::new(stream)
    } else {
        let host = url.host_str().unwrap_or_default().trim_matches(['[', ']']).to_owned();
        let server_name = host.try_into().map_err(io::Error::other)?;
        let config = pinfold_net::tls_client(pinfold_net::machine_roots());
        let session =
            rustls::ClientConnection::new(config.into(), server_name).map_err(io::Error::other)?;
        Box::new(rustls::StreamOwned::new(session, stream))
    };
    let config = WebSocketConfig::default()
        .max_message_size(Some(MAX_MESSAGE_BYTES))
        .max_frame_size(Some(MAX_MESSAGE_BYTES));
    match tungstenite::client::client_with_config(url.as_str(), transport, Some(config)) {
        Ok((socket, _response)) => Ok(socket),
        Err(tungstenite::HandshakeError::Failure(error)) => Err(io::Error::other(error)),
        // The socket blocks at this point, so an interruption means that its read timed out.
        Err(tungstenite::HandshakeError::Interrupted(_)) => Err(ErrorKind::TimedOut.into()),
    }
}

/// Gives `None` for an operation that would have blocked.
fn unless_blocked<T>(result: tungstenite::Result<T>) -> io::Result<Option<T>> {
    match result {
        Ok(value) => Ok(Some(value)),
        Err(tungstenite::Error::Io(error)) if error.kind() == ErrorKind::WouldBlock => Ok(None),
        Err(error) => Err(io::Error::other(error)),
    }
}
