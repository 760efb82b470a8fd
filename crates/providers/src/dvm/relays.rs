//! Connections to Nostr relays, a thread for each. Only events with a true signature come out, and each once.

use std::collections::{HashMap, HashSet, VecDeque};
use std::io::{self, ErrorKind, Read, Write};
use std::net::TcpStream;
use std::os::unix::net::UnixStream;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError, Weak};
use std::thread;
use std::time::{Duration, Instant};

use nostr::{Event, EventId, Filter};
use pinfold_model::{Error, Result, code};
use pinfold_net::{is_loopback, root_cause};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use serde_json::{Value, json};
use tungstenite::protocol::WebSocketConfig;
use tungstenite::{Message, WebSocket};
use url::Url;

use crate::link::Link;
use crate::lock;

const TIMEOUT: Duration = Duration::from_secs(10);
const MAX_MESSAGE_BYTES: usize = 1 << 20;
/// Past this many unread events, the relays are left to wait.
const MAX_UNREAD: usize = 256;
/// Reading goes on while an answer is awaited, so past this, events are dropped.
const MAX_UNREAD_BYTES: usize = 64 << 20;
const MAX_REMEMBERED: usize = 100_000;
const SUBSCRIPTION: &str = "pinfold";

#[derive(Clone)]
pub(super) struct Relays(Arc<Hub>);

struct Hub {
    link: Link,
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    lines: Vec<Line>,
    /// Sent again after a lost connection, which brings what was missed.
    subscription: Option<String>,
    /// With their sizes.
    events: VecDeque<(usize, Event)>,
    seen: HashSet<EventId>,
    /// Each relay's answer to an event that is being published.
    answers: HashMap<EventId, Vec<Result<(), String>>>,
}

struct Line {
    /// `None` until the first try has ended.
    health: Option<Result<(), String>>,
    outbox: Vec<String>,
    waker: UnixStream,
    /// It has sent what it had stored.
    is_caught_up: bool,
}

trait Duplex: Read + Write {}
impl<T: Read + Write> Duplex for T {}

impl Relays {
    /// Returns once any one of them answers.
    pub(super) fn connect(link: &Link, urls: &[String]) -> Result<Self> {
        let relays = Self(Arc::new(Hub {
            link: link.clone(),
            state: Mutex::default(),
            changed: Condvar::new(),
        }));
        for (index, url) in urls.iter().enumerate() {
            let is_safe =
                |url: &Url| url.scheme() == "wss" || url.scheme() == "ws" && is_loopback(url);
            let url = Url::parse(url).ok().filter(is_safe).ok_or_else(|| {
                Error::new(
                    code::INVALID_CONFIG,
                    "a relay is neither wss:// nor ws:// on loopback",
                    "correct its URL",
                )
            })?;
            let pair = UnixStream::pair()
                .and_then(|(ours, theirs)| ours.set_nonblocking(true).map(|()| (ours, theirs)));
            let (waker, woken) = pair.map_err(|error| Error::io("open", "a socket", error))?;
            lock(&relays.0.state).lines.push(Line {
                health: None,
                outbox: Vec::new(),
                waker,
                is_caught_up: false,
            });
            let hub = Arc::downgrade(&relays.0);
            thread::spawn(move || tend(&hub, index, &url, &woken));
        }
        let state = relays.wait(2 * TIMEOUT, |state| {
            state.up().count() > 0 || state.lines.iter().all(|line| line.health.is_some())
        });
        if state.up().count() == 0 {
            let cause =
                state.lines.iter().find_map(|line| line.health.clone()?.err()).unwrap_or_default();
            return Err(link.unavailable(&format!("no relay answers. {cause}")));
        }
        drop(state);
        Ok(relays)
    }

    /// In place of any earlier subscription. It is in force when this returns.
    pub(super) fn subscribe(&self, filters: &[Filter]) {
        let words = [json!("REQ"), json!(SUBSCRIPTION)]
            .into_iter()
            .chain(filters.iter().map(|filter| json!(filter)));
        let (request, mut state) = (Value::from_iter(words).to_string(), lock(&self.0.state));
        state.lines.iter_mut().for_each(|line| line.is_caught_up = false);
        state.send(&request);
        state.subscription = Some(request);
        drop(state);
        drop(self.wait(TIMEOUT, |state| {
            state.events.len() >= MAX_UNREAD || state.up().all(|line| line.is_caught_up)
        }));
    }

    /// What the relays have stored.
    pub(super) fn fetch(&self, filter: Filter) -> Result<Vec<Event>> {
        self.subscribe(&[filter]);
        Ok(std::iter::from_fn(|| self.next(Duration::ZERO)).collect())
    }

    pub(super) fn next(&self, timeout: Duration) -> Option<Event> {
        self.wait(timeout, |state| !state.events.is_empty())
            .events
            .pop_front()
            .map(|(_, event)| event)
    }

    /// Returns once any one relay has taken it. Sending an event again does no harm.
    pub(super) fn publish(&self, event: &Event) -> Result<()> {
        let (message, start, mut pause) =
            (json!(["EVENT", event]).to_string(), Instant::now(), Duration::from_millis(250));
        loop {
            let mut state = lock(&self.0.state);
            state.answers.insert(event.id, Vec::new());
            state.send(&message);
            drop(state);
            let is_settled = |state: &State| {
                state.answers.get(&event.id).is_none_or(|all| {
                    all.iter().any(Result::is_ok) || all.len() >= state.up().count()
                })
            };
            let answers =
                self.wait(TIMEOUT, is_settled).answers.remove(&event.id).unwrap_or_default();
            let Some(reasons) = answers.into_iter().map(Result::err).collect::<Option<Vec<_>>>()
            else {
                return Ok(());
            };
            let is_passing = reasons.is_empty()
                || reasons.iter().any(|reason| reason.starts_with("rate-limited"));
            if !is_passing || start.elapsed() > 7 * TIMEOUT {
                return Err(self
                    .0
                    .link
                    .unavailable(&format!("no relay took an event. {}", reasons.join(". "))));
            }
            thread::sleep(pause);
            pause = (pause * 2).min(TIMEOUT);
        }
    }

    fn wait(&self, timeout: Duration, is_ready: impl Fn(&State) -> bool) -> MutexGuard<'_, State> {
        let waited = self
            .0
            .changed
            .wait_timeout_while(lock(&self.0.state), timeout, |state| !is_ready(state));
        waited.unwrap_or_else(PoisonError::into_inner).0
    }
}

impl State {
    fn up(&self) -> impl Iterator<Item = &Line> {
        self.lines.iter().filter(|line| line.health == Some(Ok(())))
    }

    fn send(&mut self, message: &str) {
        for line in self.lines.iter_mut().filter(|line| !matches!(line.health, Some(Err(_)))) {
            line.outbox.push(message.to_owned());
            let _ = line.waker.write(&[0]);
        }
    }

    fn hear(&mut self, index: usize, message: &Value, event: Option<Event>) {
        if self.seen.len() > MAX_REMEMBERED {
            self.seen.clear();
        }
        let unread: usize = self.events.iter().map(|(bytes, _)| bytes).sum();
        let event = event.filter(|event| unread < MAX_UNREAD_BYTES && self.seen.insert(event.id));
        self.events.extend(event.map(|event| (weight(&event), event)));
        match message[0].as_str().unwrap_or_default() {
            "EOSE" | "CLOSED" => self.lines[index].is_caught_up = true,
            "OK" => {
                let id = message[1].as_str().and_then(|id| EventId::from_hex(id).ok());
                let words = message[3].as_str().unwrap_or_default();
                let answer = if message[2] == true || words.starts_with("duplicate") {
                    Ok(())
                } else {
                    Err(words.to_owned())
                };
                id.and_then(|id| self.answers.get_mut(&id))
                    .into_iter()
                    .for_each(|all| all.push(answer.clone()));
            }
            _ => {}
        }
    }
}

/// About how much memory it takes.
pub(super) fn weight(event: &Event) -> usize {
    let tags = event.tags.iter().map(|tag| {
        size_of_val(tag) + tag.as_slice().iter().map(|text| 32 + text.len()).sum::<usize>()
    });
    4096 + event.content.len() + tags.sum::<usize>()
}

/// `None` once nobody needs the relays.
fn change<T>(hub: &Weak<Hub>, change: impl FnOnce(&mut State) -> T) -> Option<T> {
    hub.upgrade().map(|hub| (change(&mut lock(&hub.state)), hub.changed.notify_all()).0)
}

fn tend(hub: &Weak<Hub>, index: usize, url: &Url, woken: &UnixStream) {
    let mut pause = Duration::from_millis(250);
    while let Err(error) =
        open(url).and_then(|(socket, stream)| carry(hub, index, socket, &stream, woken))
    {
        if change(hub, |state| state.lines[index].health = Some(Err(root_cause(&error)))).is_none()
        {
            break;
        }
        thread::sleep(pause);
        pause = (pause * 2).min(TIMEOUT);
    }
}

fn open(url: &Url) -> io::Result<(WebSocket<Box<dyn Duplex>>, TcpStream)> {
    let mut tries = url
        .socket_addrs(|| None)?
        .into_iter()
        .map(|address| TcpStream::connect_timeout(&address, TIMEOUT));
    let first = tries.next().ok_or(ErrorKind::NotFound)?;
    let stream = first.or_else(|error| tries.find_map(Result::ok).ok_or(error))?;
    stream.set_read_timeout(Some(TIMEOUT)).and(stream.set_nodelay(true))?;
    rustix::net::sockopt::set_socket_keepalive(&stream, true)?;
    let duplex: Box<dyn Duplex> = match url.scheme() {
        "ws" => Box::new(stream.try_clone()?),
        _ => {
            let name = url.host_str().unwrap_or_default().trim_matches(['[', ']']).to_owned();
            let config = pinfold_net::tls_client(pinfold_net::machine_roots()).into();
            let session =
                rustls::ClientConnection::new(config, name.try_into().map_err(io::Error::other)?);
            Box::new(rustls::StreamOwned::new(
                session.map_err(io::Error::other)?,
                stream.try_clone()?,
            ))
        }
    };
    let config = WebSocketConfig::default()
        .max_message_size(Some(MAX_MESSAGE_BYTES))
        .max_frame_size(Some(MAX_MESSAGE_BYTES));
    let opened = tungstenite::client::client_with_config(url.as_str(), duplex, Some(config));
    let (socket, _) = opened.map_err(|error| io::Error::other(error.to_string()))?;
    stream.set_nonblocking(true).map(|()| (socket, stream))
}

fn carry(
    hub: &Weak<Hub>,
    index: usize,
    mut socket: WebSocket<Box<dyn Duplex>>,
    stream: &TcpStream,
    mut woken: &UnixStream,
) -> io::Result<()> {
    /// `None` if it would have had to wait.
    fn now<T>(result: tungstenite::Result<T>) -> io::Result<Option<T>> {
        match result {
            Err(tungstenite::Error::Io(error)) if error.kind() == ErrorKind::WouldBlock => Ok(None),
            other => other.map(Some).map_err(io::Error::other),
        }
    }
    change(hub, |state| {
        let (line, again) = (&mut state.lines[index], state.subscription.clone());
        line.outbox.extend(again.filter(|_| line.health.is_some()));
        line.health = Some(Ok(()));
    });
    // Answers to what is being published come behind any events, so reading goes on for them.
    let take = |state: &mut State| {
        (
            std::mem::take(&mut state.lines[index].outbox),
            state.events.len() < MAX_UNREAD || !state.answers.is_empty(),
        )
    };
    while let Some((outbox, has_room)) = change(hub, take) {
        outbox.into_iter().try_for_each(|text| now(socket.write(Message::text(text))).map(drop))?;
        let is_flushed = now(socket.flush())?.is_some();
        if let Some(message) = has_room.then(|| now(socket.read())).transpose()?.flatten() {
            let message: Value = serde_json::from_slice(&message.into_data()).unwrap_or_default();
            let event = serde_json::from_value::<Event>(message[2].clone()).ok();
            let event = event.filter(|event| message[0] == "EVENT" && event.verify().is_ok());
            change(hub, |state| state.hear(index, &message, event));
            continue;
        }
        let mut wanted = if has_room { PollFlags::IN } else { PollFlags::empty() };
        wanted.set(PollFlags::OUT, !is_flushed);
        let mut sockets = [PollFd::new(stream, wanted), PollFd::new(woken, PollFlags::IN)];
        let _ =
            poll(&mut sockets, (!has_room).then_some(&Timespec { tv_sec: 0, tv_nsec: 20_000_000 }));
        if !sockets[1].revents().is_empty() {
            let _ = woken.read(&mut [0; 64]);
        }
    }
    Ok(())
}
