//! A pool of connections to Nostr relays, with calls that block.
//!
//! Relays are not trusted. Only events with a valid signature come out, each once, and a relay that sends
//! faster than the caller reads is made to wait.

use std::collections::{HashMap, HashSet, VecDeque};
use std::io::{self, Write};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{mem, thread};

use nostr::message::MachineReadablePrefix;
use nostr::{ClientMessage, Event, EventId, Filter, JsonUtil, SubscriptionId};
use parking_lot::{Condvar, Mutex, MutexGuard};
use pinfold_model::{Error, Result, code};
use pinfold_net::{is_loopback, root_cause};
use url::Url;

use super::events::memory_size;
use super::relay_connection::RelayConnection;
use crate::context::ProviderContext;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(20);
/// How long to wait for the relays to answer one message.
const REPLY_TIMEOUT: Duration = Duration::from_secs(10);
/// How long an event is sent again while relays are silent, or limit its rate.
const PUBLISH_TIMEOUT: Duration = Duration::from_secs(70);
/// Reading from the relays pauses at this many unread events.
const MAX_UNREAD_EVENTS: usize = 256;
/// Reading cannot pause while an acknowledgement is awaited, so events beyond this are dropped.
const MAX_UNREAD_BYTES: usize = 64 << 20;
const MAX_SEEN_IDS: usize = 100_000;
const SUBSCRIPTION_ID: &str = "pinfold";

#[derive(Debug, thiserror::Error)]
enum RelayError {
    #[error("no relay answers. {}", root_cause(&**.0))]
    Unreachable(#[source] Arc<io::Error>),
    #[error("no relay answers")]
    ConnectTimedOut,
    /// Holds each relay's reason.
    #[error("no relay took an event. {}", .0.join(". "))]
    Rejected(Vec<String>),
}

/// Each relay has a thread, which ends when the pool is dropped.
pub(super) struct RelayPool {
    context: ProviderContext,
    shared: Arc<SharedPool>,
}

/// What the pool shares with its connections' threads.
#[derive(Default)]
pub(super) struct SharedPool {
    pub(super) state: Mutex<PoolState>,
    pub(super) changed: Condvar,
}

#[derive(Default)]
pub(super) struct PoolState {
    relays: Vec<RelayState>,
    /// The current `REQ` message. It is sent again after a reconnection, which fetches what was missed.
    subscription: Option<String>,
    unread: VecDeque<Event>,
    unread_bytes: usize,
    seen: HashSet<EventId>,
    /// The relays' answers to each event that is being published.
    acknowledgements: HashMap<EventId, Vec<Acknowledgement>>,
}

struct RelayState {
    status: RelayStatus,
    outbox: Vec<String>,
    /// A byte written here wakes the connection's thread.
    waker: UnixStream,
    /// Whether the relay has sent every stored event that matches the subscription.
    is_caught_up: bool,
}

enum RelayStatus {
    Connecting,
    Connected,
    Failed(Arc<io::Error>),
}

/// A relay's `OK` message.
pub(super) struct Acknowledgement {
    pub(super) is_accepted: bool,
    pub(super) reason: String,
}

impl Acknowledgement {
    fn is_stored(&self) -> bool {
        self.is_accepted || self.has_prefix(MachineReadablePrefix::Duplicate)
    }

    fn has_prefix(&self, prefix: MachineReadablePrefix) -> bool {
        self.reason.starts_with(prefix.as_str())
    }
}

impl RelayPool {
    /// Returns as soon as any one relay is connected.
    #[tracing::instrument(name = "connect_to_relays", level = "debug", skip_all, fields(count = urls.len()))]
    pub(super) fn connect(context: &ProviderContext, urls: &[String]) -> Result<Self> {
        let pool = Self { context: context.clone(), shared: Arc::default() };
        for url in urls {
            let url = parse_relay_url(url)?;
            pool.add_relay(url).map_err(|error| Error::io("open", "a socket", error))?;
        }
        let state = pool.wait_until(CONNECT_TIMEOUT, |state| {
            let has_failed = |relay: &RelayState| matches!(relay.status, RelayStatus::Failed(_));
            state.connected().next().is_some() || state.relays.iter().all(has_failed)
        });
        if state.connected().next().is_none() {
            let failure = state.relays.iter().find_map(|relay| match &relay.status {
                RelayStatus::Failed(error) => Some(RelayError::Unreachable(error.clone())),
                _ => None,
            });
            return Err(context.unavailable_from(failure.unwrap_or(RelayError::ConnectTimedOut)));
        }
        drop(state);
        Ok(pool)
    }

    /// Replaces the subscription, and waits until the relays have sent the stored events that match it.
    pub(super) fn subscribe(&self, filters: Vec<Filter>) {
        let request = ClientMessage::req(SubscriptionId::new(SUBSCRIPTION_ID), filters).as_json();
        let mut state = self.shared.state.lock();
        for relay in &mut state.relays {
            relay.is_caught_up = false;
        }
        state.broadcast(&request);
        state.subscription = Some(request);
        drop(state);
        drop(self.wait_until(REPLY_TIMEOUT, |state| {
            state.unread.len() >= MAX_UNREAD_EVENTS
                || state.connected().all(|relay| relay.is_caught_up)
        }));
    }

    /// The stored events that match `filter`. It replaces the subscription.
    pub(super) fn fetch(&self, filter: Filter) -> Vec<Event> {
        self.subscribe(vec![filter]);
        std::iter::from_fn(|| self.next_event(Duration::ZERO)).collect()
    }

    pub(super) fn next_event(&self, timeout: Duration) -> Option<Event> {
        let mut state = self.wait_until(timeout, |state| !state.unread.is_empty());
        let event = state.unread.pop_front()?;
        state.unread_bytes -= memory_size(&event);
        Some(event)
    }

    /// Returns as soon as any one relay has stored the event. Relays ignore a repeat, so it can be retried.
    #[tracing::instrument(name = "publish_event", level = "debug", skip_all, fields(kind = event.kind.as_u16()))]
    pub(super) fn publish(&self, event: &Event) -> Result<()> {
        let message = ClientMessage::event(event.clone()).as_json();
        let deadline = Instant::now() + PUBLISH_TIMEOUT;
        let mut delay = Duration::from_millis(250);
        loop {
            let answers = self.send_and_await_answers(event.id, &message);
            if answers.iter().any(Acknowledgement::is_stored) {
                return Ok(());
            }
            let is_transient = answers.is_empty()
                || answers.iter().any(|it| it.has_prefix(MachineReadablePrefix::RateLimited));
            if !is_transient || Instant::now() > deadline {
                let reasons = answers.into_iter().map(|answer| answer.reason).collect();
                return Err(self.context.unavailable_from(RelayError::Rejected(reasons)));
            }
            thread::sleep(delay);
            delay = (delay * 2).min(REPLY_TIMEOUT);
        }
    }

    fn send_and_await_answers(&self, id: EventId, message: &str) -> Vec<Acknowledgement> {
        let mut state = self.shared.state.lock();
        state.acknowledgements.insert(id, Vec::new());
        state.broadcast(message);
        drop(state);
        let mut state = self.wait_until(REPLY_TIMEOUT, |state| {
            state.acknowledgements.get(&id).is_none_or(|answers| {
                answers.iter().any(Acknowledgement::is_stored)
                    || answers.len() >= state.connected().count()
            })
        });
        state.acknowledgements.remove(&id).unwrap_or_default()
    }

    fn add_relay(&self, url: Url) -> io::Result<()> {
        let (waker, wake_ups) = UnixStream::pair()?;
        waker.set_nonblocking(true)?;
        let mut state = self.shared.state.lock();
        let index = state.relays.len();
        state.relays.push(RelayState {
            status: RelayStatus::Connecting,
            outbox: Vec::new(),
            waker,
            is_caught_up: false,
        });
        let connection =
            RelayConnection { pool: Arc::downgrade(&self.shared), index, url, wake_ups };
        thread::spawn(move || connection.run());
        Ok(())
    }

    /// Returns the locked state once `is_ready` holds, or the time is up.
    fn wait_until(
        &self,
        timeout: Duration,
        is_ready: impl Fn(&PoolState) -> bool,
    ) -> MutexGuard<'_, PoolState> {
        let mut state = self.shared.state.lock();
        self.shared.changed.wait_while_for(&mut state, |state| !is_ready(state), timeout);
        state
    }
}

impl PoolState {
    pub(super) fn on_connected(&mut self, index: usize) {
        let relay = &mut self.relays[index];
        // On a first connection, any subscription is in the outbox already.
        if matches!(relay.status, RelayStatus::Failed(_)) {
            relay.outbox.extend(self.subscription.clone());
        }
        relay.status = RelayStatus::Connected;
    }

    pub(super) fn on_failed(&mut self, index: usize, error: io::Error) {
        self.relays[index].status = RelayStatus::Failed(error.into());
    }

    pub(super) fn on_caught_up(&mut self, index: usize) {
        self.relays[index].is_caught_up = true;
    }

    /// Queues an event whose signature has been verified.
    pub(super) fn on_event(&mut self, event: Event) {
        if self.seen.len() > MAX_SEEN_IDS {
            self.seen.clear();
        }
        if self.unread_bytes < MAX_UNREAD_BYTES && self.seen.insert(event.id) {
            self.unread_bytes += memory_size(&event);
            self.unread.push_back(event);
        }
    }

    pub(super) fn on_acknowledgement(&mut self, id: EventId, acknowledgement: Acknowledgement) {
        if let Some(answers) = self.acknowledgements.get_mut(&id) {
            answers.push(acknowledgement);
        }
    }

    pub(super) fn take_outbox(&mut self, index: usize) -> Vec<String> {
        mem::take(&mut self.relays[index].outbox)
    }

    /// Acknowledgements arrive behind any events, so reading goes on while one is awaited.
    pub(super) fn wants_messages(&self) -> bool {
        self.unread.len() < MAX_UNREAD_EVENTS || !self.acknowledgements.is_empty()
    }

    fn connected(&self) -> impl Iterator<Item = &RelayState> {
        self.relays.iter().filter(|relay| matches!(relay.status, RelayStatus::Connected))
    }

    fn broadcast(&mut self, message: &str) {
        for relay in &mut self.relays {
            if !matches!(relay.status, RelayStatus::Failed(_)) {
                relay.outbox.push(message.to_owned());
                // If the socket is full, the thread has a wake-up waiting already.
                let _ = relay.waker.write(&[0]);
            }
        }
    }
}

fn parse_relay_url(text: &str) -> Result<Url> {
    let invalid = || {
        let message = "a relay is neither wss:// nor ws:// on loopback";
        Error::new(code::INVALID_CONFIG, message, "correct its URL")
    };
    let url = Url::parse(text).map_err(|error| invalid().with_source(error))?;
    let is_safe = url.scheme() == "wss" || (url.scheme() == "ws" && is_loopback(&url));
    if is_safe { Ok(url) } else { Err(invalid()) }
}
