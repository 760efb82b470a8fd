//! NATS, as calls that block.

use std::fmt::Display;
use std::sync::LazyLock;
use std::thread;
use std::time::{Duration, Instant};

use async_nats::jetstream::consumer::DeliverPolicy;
use async_nats::jetstream::consumer::push::{Ordered, OrderedConfig};
use async_nats::jetstream::context::GetStreamErrorKind;
use async_nats::jetstream::message::PublishMessage;
use async_nats::jetstream::{self, ErrorCode, stream};
use async_nats::{Client, ConnectOptions, Request, Subscriber};
use futures_util::StreamExt as _;
use pinfold_model::units::{GIB, KIB, MIB};
use pinfold_model::{Digest, Error, Result, code};
use tokio::runtime::{Builder, Runtime};

use crate::NatsConfig;
use crate::dispatcher::LogEntry;

/// Long enough for a cluster to elect new leaders.
pub(crate) const TIMEOUT: Duration = Duration::from_secs(30);
const ONE_TRY: Duration = Duration::from_secs(2);
const PAUSE: Duration = Duration::from_millis(100);
pub(crate) const MAX_ENTRY_BYTES: u64 = 64 * KIB;
/// Of what one message carries, under NATS's default limit of 1 MiB.
pub(crate) const CHUNK_BYTES: usize = 256 << 10;

static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| {
    let mut builder = Builder::new_multi_thread();
    builder
        .worker_threads(1)
        .thread_name("nats")
        .enable_all()
        .build()
        .expect("a thread and a poller")
});

#[derive(Clone)]
pub(crate) struct NatsClient {
    client: Client,
    jetstream: jetstream::Context,
    name: String,
}

/// A stream's messages on some subjects, in order.
pub(crate) struct StreamReader {
    nats: NatsClient,
    subject: String,
    /// Where it starts if it has to be made again.
    from: u64,
    messages: Option<Ordered>,
    /// How many came after the last message, or are there to come, when that was last known.
    pub(crate) pending: Option<u64>,
}

/// Requests on one subject.
pub(crate) struct RequestListener(NatsClient, Option<Subscriber>);

/// `None` if it takes longer.
fn within<T>(timeout: Duration, work: impl Future<Output = T>) -> Option<T> {
    RUNTIME.block_on(async { tokio::time::timeout(timeout, work).await.ok() })
}

impl NatsClient {
    pub(crate) fn connect(connection: &NatsConfig) -> Result<Self> {
        let options =
            ConnectOptions::new().require_tls(connection.check()?).ignore_discovered_servers();
        let options = options.connection_timeout(ONE_TRY).ping_interval(ONE_TRY);
        let mut options = options
            .reconnect_delay_callback(|tries| PAUSE * tries.saturating_sub(1).min(10) as u32);
        options = match connection.credentials.as_deref().map(str::trim) {
            None => options,
            Some(text) if text.contains("-----BEGIN") => {
                options.credentials(text).map_err(|_| {
                    Error::new(
                        code::INVALID_CONFIG,
                        "the NATS credentials file is malformed",
                        "use it as `nsc` wrote it",
                    )
                })?
            }
            Some(seed) if seed.starts_with("SU") && seed.len() == 58 => {
                options.nkey(seed.to_owned())
            }
            Some(text) => match text.split_once(':') {
                Some((user, password)) => {
                    options.user_and_password(user.to_owned(), password.to_owned())
                }
                None => options.token(text.to_owned()),
            },
        };
        options =
            connection.tls_ca.iter().cloned().fold(options, ConnectOptions::add_root_certificates);
        options = connection
            .tls_client
            .iter()
            .cloned()
            .fold(options, |own, (cert, key)| own.add_client_certificate(cert, key));
        RUNTIME.block_on(async {
            let client = options.connect(&connection.urls).await.map_err(|error| Error {
                hint: "check the servers, and the URLs, login and certificates that `pinfold fleet join` was given".into(),
                ..unavailable(&format!("cannot connect to NATS: {error}"))
            })?;
            let jetstream = jetstream::ContextBuilder::new().timeout(ONE_TRY).ack_timeout(ONE_TRY).build(client.clone());
            Ok(Self { client, jetstream, name: connection.name.clone() })
        })
    }

    pub(crate) fn create_streams(&self, replicas: usize) -> Result<()> {
        let config = |kind: &str| stream::Config {
            name: self.stream_of(kind),
            subjects: vec![self.subject(&format!("{kind}.>"))],
            num_replicas: replicas,
            ..Default::default()
        };
        let (max_message_size, max_age) =
            (MAX_ENTRY_BYTES as i32 + 1024, Duration::from_secs(3600));
        [
            stream::Config {
                max_message_size,
                deny_delete: true,
                deny_purge: true,
                ..config("log")
            },
            stream::Config { max_bytes: 256 * MIB as i64, ..config("snapshot") },
            stream::Config { max_bytes: 2 * GIB as i64, max_age, ..config("output") },
        ]
        .into_iter()
        .try_for_each(|config| {
            retry("make the streams", async || {
                self.jetstream.get_or_create_stream(config.clone()).await.map(drop)
            })
        })
    }

    /// Of two founders at once, only one's entry is taken. The caller finds out whose.
    pub(crate) fn begin_log(&self, bytes: &[u8]) -> Result<()> {
        let message =
            PublishMessage::build().payload(bytes.to_vec().into()).expected_last_sequence(0);
        retry("write the first entry", async || {
            let sent = async {
                self.jetstream.send_publish(self.subject("log.votes"), message.clone()).await?.await
            };
            sent.await.map(drop).or_else(|error| match error.kind() {
                jetstream::context::PublishErrorKind::WrongLastSequence => Ok(()),
                _ => Err(error),
            })
        })
    }

    pub(crate) fn last_position(&self) -> Result<u64> {
        let is_missing = |kind| matches!(kind, GetStreamErrorKind::JetStream(own) if own.error_code() == ErrorCode::STREAM_NOT_FOUND);
        let last = retry("read the log", async || {
            match self.jetstream.get_stream(self.stream_of("log")).await {
                Err(error) if is_missing(error.kind()) => Ok(None),
                stream => stream.map(|stream| Some(stream.cached_info().state.last_sequence)),
            }
        })?;
        last.ok_or_else(|| {
            let message = format!("there is no fleet called {} on those servers", self.name);
            Error::new(
                code::DELEGATION_TARGET_MISSING,
                message,
                "make one with `pinfold fleet init`",
            )
        })
    }

    /// Gives its sequence number. It is stored once, however often it is tried within two minutes.
    pub(crate) fn publish(
        &self,
        subject: &str,
        bytes: &[u8],
        keep_trying: &dyn Fn() -> bool,
    ) -> Result<u64> {
        let message = PublishMessage::build()
            .payload(bytes.to_vec().into())
            .message_id(Digest::of(bytes).hex());
        retry_while("write", keep_trying, async || {
            let stored =
                self.jetstream.send_publish(self.subject(subject), message.clone()).await?.await;
            stored.map(|ack| ack.sequence)
        })
    }

    pub(crate) fn is_connected(&self) -> bool {
        self.client.connection_state() == async_nats::connection::State::Connected
    }

    /// For what may as well be lost as be late.
    pub(crate) fn offer(&self, subject: &str, bytes: Vec<u8>) {
        if self.is_connected() {
            within(PAUSE, self.client.publish(self.subject(subject), bytes.into()));
        }
    }

    pub(crate) fn last_on(&self, subject: &str) -> Option<Vec<u8>> {
        let get = async {
            let stream = self.jetstream.get_stream_no_info(self.stream_of(subject)).await.ok()?;
            stream.get_last_raw_message_by_subject(&self.subject(subject)).await.ok()
        };
        within(ONE_TRY, get)?.map(|message| message.payload.to_vec())
    }

    pub(crate) fn log(&self, from: u64) -> StreamReader {
        let mut feed = self.feed("log.>");
        feed.from = from;
        feed
    }

    pub(crate) fn feed(&self, subject: &str) -> StreamReader {
        StreamReader {
            nats: self.clone(),
            subject: subject.to_owned(),
            from: 1,
            messages: None,
            pending: None,
        }
    }

    pub(crate) fn desk(&self, subject: &str) -> Result<RequestListener> {
        retry("listen", async || self.client.subscribe(self.subject(subject)).await)
            .map(|own| RequestListener(self.clone(), Some(own)))
    }

    pub(crate) fn ask(&self, subject: &str, question: String) -> Option<Vec<u8>> {
        let asked = self
            .client
            .send_request(self.subject(subject), Request::new().payload(question.into()));
        Some(within(ONE_TRY, asked)?.ok()?.payload.to_vec())
    }

    fn subject(&self, rest: &str) -> String {
        format!("pinfold.{}.{rest}", self.name)
    }

    fn stream_of(&self, subject: &str) -> String {
        format!("pinfold_{}_{}", self.name, subject.split('.').next().unwrap_or_default())
    }
}

impl StreamReader {
    /// `None` if none comes in time. Making the consumer can take a little longer.
    pub(crate) fn next(&mut self, timeout: Duration) -> Option<LogEntry> {
        if self.messages.is_none() {
            self.messages = within(ONE_TRY, self.open()).flatten();
        }
        let Some(messages) = &mut self.messages else {
            thread::sleep(PAUSE);
            return None;
        };
        let message = within(timeout, messages.next())?.and_then(Result::ok);
        let Some((message, info)) = message.as_ref().and_then(|own| Some((own, own.info().ok()?)))
        else {
            self.reopen(self.from);
            return None;
        };
        (self.from, self.pending) = (info.stream_sequence + 1, Some(info.pending));
        Some(LogEntry {
            position: info.stream_sequence,
            time_ms: (info.published.unix_timestamp_nanos() / 1_000_000) as u64,
            is_vote: message.subject.ends_with(".log.votes"),
            bytes: message.payload.to_vec(),
        })
    }

    /// For a message that is known to be there. A consumer that stays silent is replaced.
    pub(crate) fn insist(&mut self, timeout: Duration) -> Option<LogEntry> {
        let start = Instant::now();
        while start.elapsed() < timeout {
            match self.next(ONE_TRY) {
                None => self.reopen(self.from),
                entry => return entry,
            }
        }
        None
    }

    pub(crate) fn expect(&mut self, position: u64, timeout: Duration) -> Result<LogEntry> {
        let entry = self.insist(timeout).ok_or_else(|| unavailable("the log cannot be read"))?;
        Some(entry).filter(|entry| entry.position == position).ok_or_else(|| missing(position))
    }

    pub(crate) fn reopen(&mut self, from: u64) {
        let _inside = RUNTIME.enter();
        (self.from, self.messages) = (from, None);
    }

    pub(crate) fn renew(&mut self) {
        self.reopen(self.from);
    }

    async fn open(&mut self) -> Option<Ordered> {
        let config = OrderedConfig {
            deliver_subject: self.nats.client.new_inbox(),
            filter_subject: self.nats.subject(&self.subject),
            deliver_policy: DeliverPolicy::ByStartSequence { start_sequence: self.from },
            ..Default::default()
        };
        let consumer = self
            .nats
            .jetstream
            .create_consumer_on_stream(config, self.nats.stream_of(&self.subject))
            .await
            .ok()?;
        self.pending = Some(consumer.cached_info().num_pending);
        consumer.messages().await.ok()
    }
}

impl RequestListener {
    /// Waits a little for one request.
    pub(crate) fn serve(&mut self, answer: impl FnOnce(&str) -> Option<Vec<u8>>) {
        let Self(nats, Some(requests)) = self else { return };
        let Some(request) = within(PAUSE, requests.next()).flatten() else { return };
        if let Some((reply, bytes)) =
            request.reply.zip(str::from_utf8(&request.payload).ok().and_then(answer))
        {
            within(ONE_TRY, nats.client.publish(reply, bytes.into()));
        }
    }
}

/// A subscription says goodbye through the runtime.
impl Drop for StreamReader {
    fn drop(&mut self) {
        self.renew();
    }
}

impl Drop for RequestListener {
    fn drop(&mut self) {
        let _inside = RUNTIME.enter();
        self.1 = None;
    }
}

fn retry<T, E: Display>(what: &str, attempt: impl AsyncFn() -> Result<T, E>) -> Result<T> {
    let start = Instant::now();
    retry_while(what, &|| start.elapsed() < TIMEOUT, attempt)
}

fn retry_while<T, E: Display>(
    what: &str,
    keep_trying: &dyn Fn() -> bool,
    attempt: impl AsyncFn() -> Result<T, E>,
) -> Result<T> {
    loop {
        let cause = match within(ONE_TRY + PAUSE, attempt()) {
            Some(Ok(done)) => return Ok(done),
            Some(Err(error)) => error.to_string(),
            None => "NATS did not answer".to_owned(),
        };
        thread::sleep(PAUSE);
        if !keep_trying() {
            return Err(unavailable(&format!("cannot {what}: {cause}")));
        }
    }
}

pub(crate) fn unavailable(cause: &str) -> Error {
    let hint = "check that most of the NATS servers are up, with JetStream and free disk space";
    Error::new(code::RUNTIME_UNAVAILABLE, cause, hint)
}

pub(crate) fn missing(position: u64) -> Error {
    let message = format!("entry {position} of the fleet's log is missing, or has changed");
    Error::new(
        code::AUDIT_FAILED,
        message,
        "restore the stream from a backup, and start each member again",
    )
}
