//! The fleet's NATS client. It wraps the async client in calls that block, and retries across leader elections.

use std::sync::LazyLock;
use std::thread;
use std::time::{Duration, Instant};

use async_nats::jetstream::consumer::DeliverPolicy;
use async_nats::jetstream::consumer::push::{Ordered, OrderedConfig};
use async_nats::jetstream::context::{GetStreamError, GetStreamErrorKind, PublishErrorKind};
use async_nats::jetstream::message::PublishMessage;
use async_nats::jetstream::{self, ErrorCode, stream};
use async_nats::{Client, ConnectOptions, Request, Subscriber};
use futures_util::StreamExt as _;
use pinfold_model::Digest;
use pinfold_model::units::{GIB, KIB, MIB};
use tokio::runtime::{Builder, Runtime};

use crate::NatsConfig;
use crate::dispatcher::LogEntry;
use crate::error::FleetError;

/// How long an operation is retried, which is long enough for a cluster to elect new leaders.
pub(crate) const RETRY_TIMEOUT: Duration = Duration::from_secs(30);
const ATTEMPT_TIMEOUT: Duration = Duration::from_secs(2);
const RETRY_DELAY: Duration = Duration::from_millis(100);
pub(crate) const MAX_ENTRY_BYTES: u64 = 64 * KIB;
/// The most data that one message carries, which is under NATS's default limit of 1 MiB.
pub(crate) const CHUNK_BYTES: usize = 256 << 10;
/// The genesis entry and votes have a subject of their own, so that governance can be replayed alone.
pub(crate) const VOTES_SUBJECT: &str = "log.votes";
/// The subject of every other entry in the log.
pub(crate) const TRANSACTIONS_SUBJECT: &str = "log.rest";

/// The runtime starts at its first use, so a process that uses no fleet pays nothing for it.
static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| {
    Builder::new_multi_thread()
        .worker_threads(1)
        .thread_name("nats")
        .enable_all()
        .build()
        .expect("the system has a thread and an epoll instance to spare")
});

/// Its methods take subjects without the fleet's prefix, `pinfold.NAME.`.
#[derive(Clone)]
pub(crate) struct NatsClient {
    client: Client,
    jetstream: jetstream::Context,
    fleet_name: String,
}

/// Reads the stored messages of some subjects, in order.
pub(crate) struct StreamReader {
    nats: NatsClient,
    subject: String,
    /// The sequence number at which a new consumer would start.
    next_position: u64,
    consumer: Option<Ordered>,
    /// How many messages remained to be read, when the server last said.
    pub(crate) pending: Option<u64>,
}

/// Answers requests on one subject.
pub(crate) struct RequestListener {
    nats: NatsClient,
    /// This is `None` only while the listener is being dropped.
    requests: Option<Subscriber>,
}

impl NatsClient {
    #[tracing::instrument(name = "connect_to_nats", level = "debug", skip_all, fields(fleet = config.name))]
    pub(crate) fn connect(config: &NatsConfig) -> pinfold_model::Result<Self> {
        let mut options = ConnectOptions::new()
            .require_tls(config.needs_tls()?)
            .ignore_discovered_servers()
            .connection_timeout(ATTEMPT_TIMEOUT)
            .ping_interval(ATTEMPT_TIMEOUT)
            .reconnect_delay_callback(|tries| RETRY_DELAY * tries.saturating_sub(1).min(10) as u32);
        if let Some(credentials) = &config.credentials {
            options = with_credentials(options, credentials.trim())?;
        }
        if let Some(authority) = &config.tls_ca {
            options = options.add_root_certificates(authority.clone());
        }
        if let Some((certificate, key)) = &config.tls_client {
            options = options.add_client_certificate(certificate.clone(), key.clone());
        }
        RUNTIME.block_on(async {
            let client = options.connect(&config.urls).await.map_err(FleetError::Connect)?;
            let jetstream = jetstream::ContextBuilder::new()
                .timeout(ATTEMPT_TIMEOUT)
                .ack_timeout(ATTEMPT_TIMEOUT)
                .build(client.clone());
            Ok(Self { client, jetstream, fleet_name: config.name.clone() })
        })
    }

    #[tracing::instrument(level = "debug", skip(self))]
    pub(crate) fn create_streams(&self, replicas: usize) -> Result<(), FleetError> {
        let defaults = |kind: &str| stream::Config {
            name: self.stream_name(kind),
            subjects: vec![self.full_subject(&format!("{kind}.>"))],
            num_replicas: replicas,
            ..Default::default()
        };
        let log = stream::Config {
            // A message's headers count towards its size.
            max_message_size: MAX_ENTRY_BYTES as i32 + 1024,
            deny_delete: true,
            deny_purge: true,
            ..defaults("log")
        };
        let snapshots = stream::Config { max_bytes: 256 * MIB as i64, ..defaults("snapshot") };
        let output = stream::Config {
            max_bytes: 2 * GIB as i64,
            max_age: Duration::from_secs(3600),
            ..defaults("output")
        };
        for config in [log, snapshots, output] {
            retry("make the streams", async || {
                self.jetstream.get_or_create_stream(config.clone()).await.map(drop)
            })?;
        }
        Ok(())
    }

    /// Writes the log's first entry, unless it has one. If two founders race, only one entry is stored,
    /// so the caller must read back whose it is.
    pub(crate) fn publish_genesis(&self, bytes: &[u8]) -> Result<(), FleetError> {
        let message =
            PublishMessage::build().payload(bytes.to_vec().into()).expected_last_sequence(0);
        retry("write the first entry", async || {
            let subject = self.full_subject(VOTES_SUBJECT);
            let acknowledgement = self.jetstream.send_publish(subject, message.clone()).await?;
            match acknowledgement.await {
                Err(error) if error.kind() != PublishErrorKind::WrongLastSequence => Err(error),
                _ => Ok(()),
            }
        })
    }

    /// The position of the log's last entry, or 0 if the log is empty.
    pub(crate) fn last_position(&self) -> Result<u64, FleetError> {
        let position = retry("read the log", async || {
            match self.jetstream.get_stream(self.stream_name("log")).await {
                Ok(stream) => Ok(Some(stream.cached_info().state.last_sequence)),
                Err(error) if is_stream_missing(&error) => Ok(None),
                Err(error) => Err(error),
            }
        })?;
        position.ok_or_else(|| FleetError::NoSuchFleet(self.fleet_name.clone()))
    }

    /// Stores a message, and returns its sequence number. The stream drops repeats for two minutes, so
    /// retries store it only once.
    pub(crate) fn publish(
        &self,
        subject: &str,
        bytes: &[u8],
        keep_trying: &dyn Fn() -> bool,
    ) -> Result<u64, FleetError> {
        let message = PublishMessage::build()
            .payload(bytes.to_vec().into())
            .message_id(Digest::of(bytes).hex());
        retry_while("write", keep_trying, async || {
            let acknowledgement =
                self.jetstream.send_publish(self.full_subject(subject), message.clone()).await?;
            acknowledgement.await.map(|stored| stored.sequence)
        })
    }

    /// Sends a message once, without waiting to hear that it is stored. This suits a heartbeat or a block,
    /// which is no more use late than lost.
    pub(crate) fn publish_best_effort(&self, subject: &str, bytes: Vec<u8>) {
        if self.is_connected() {
            block_on(RETRY_DELAY, self.client.publish(self.full_subject(subject), bytes.into()));
        }
    }

    pub(crate) fn is_connected(&self) -> bool {
        self.client.connection_state() == async_nats::connection::State::Connected
    }

    pub(crate) fn last_message(&self, subject: &str) -> Option<Vec<u8>> {
        let fetch = async {
            let stream = self.jetstream.get_stream_no_info(self.stream_name(subject)).await.ok()?;
            stream.get_last_raw_message_by_subject(&self.full_subject(subject)).await.ok()
        };
        let message = block_on(ATTEMPT_TIMEOUT, fetch)??;
        Some(message.payload.to_vec())
    }

    pub(crate) fn read_log_from(&self, position: u64) -> StreamReader {
        let mut reader = self.read_subject("log.>");
        reader.next_position = position;
        reader
    }

    pub(crate) fn read_subject(&self, subject: &str) -> StreamReader {
        StreamReader {
            nats: self.clone(),
            subject: subject.to_owned(),
            next_position: 1,
            consumer: None,
            pending: None,
        }
    }

    pub(crate) fn listen(&self, subject: &str) -> Result<RequestListener, FleetError> {
        let requests =
            retry("listen", async || self.client.subscribe(self.full_subject(subject)).await)?;
        Ok(RequestListener { nats: self.clone(), requests: Some(requests) })
    }

    /// Sends one request, and returns the reply if it comes in time.
    pub(crate) fn request(&self, subject: &str, body: String) -> Option<Vec<u8>> {
        let request = Request::new().payload(body.into());
        let reply = self.client.send_request(self.full_subject(subject), request);
        Some(block_on(ATTEMPT_TIMEOUT, reply)?.ok()?.payload.to_vec())
    }

    fn full_subject(&self, subject: &str) -> String {
        format!("pinfold.{}.{subject}", self.fleet_name)
    }

    /// The stream that stores `subject`, which is named for the subject's first token.
    fn stream_name(&self, subject: &str) -> String {
        format!("pinfold_{}_{}", self.fleet_name, subject.split('.').next().unwrap_or_default())
    }
}

impl StreamReader {
    /// The next message, if one comes in time. Creating the consumer can take a little longer than `timeout`.
    pub(crate) fn next(&mut self, timeout: Duration) -> Option<LogEntry> {
        if self.consumer.is_none() {
            self.consumer = block_on(ATTEMPT_TIMEOUT, self.create_consumer()).flatten();
        }
        let Some(consumer) = &mut self.consumer else {
            thread::sleep(RETRY_DELAY);
            return None;
        };
        let received = block_on(timeout, consumer.next())?;
        if let Some(Ok(message)) = &received
            && let Ok(info) = message.info()
        {
            self.next_position = info.stream_sequence + 1;
            self.pending = Some(info.pending);
            return Some(LogEntry {
                position: info.stream_sequence,
                time_ms: (info.published.unix_timestamp_nanos() / 1_000_000) as u64,
                is_vote: message.subject.ends_with(".log.votes"),
                bytes: message.payload.to_vec(),
            });
        }
        tracing::debug!(subject = self.subject, "replacing a consumer that failed");
        self.reset_consumer();
        None
    }

    /// Reads a message that is known to be stored. A consumer that stays silent is replaced.
    pub(crate) fn next_stored(&mut self, timeout: Duration) -> Option<LogEntry> {
        let deadline = Instant::now() + timeout;
        while Instant::now() < deadline {
            if let Some(entry) = self.next(ATTEMPT_TIMEOUT) {
                return Some(entry);
            }
            self.reset_consumer();
        }
        None
    }

    /// Reads the log's next entry, which must be at `position`.
    pub(crate) fn expect_entry(&mut self, position: u64) -> Result<LogEntry, FleetError> {
        let entry = self.next_stored(RETRY_TIMEOUT).ok_or(FleetError::LogUnreadable)?;
        if entry.position == position { Ok(entry) } else { Err(FleetError::LogChanged(position)) }
    }

    /// Makes the next read start at `position`, with a new consumer.
    pub(crate) fn seek(&mut self, position: u64) {
        self.next_position = position;
        self.reset_consumer();
    }

    pub(crate) fn reset_consumer(&mut self) {
        // Dropping a subscription spawns a task, which needs the runtime.
        let _runtime = RUNTIME.enter();
        self.consumer = None;
    }

    async fn create_consumer(&mut self) -> Option<Ordered> {
        let config = OrderedConfig {
            deliver_subject: self.nats.client.new_inbox(),
            filter_subject: self.nats.full_subject(&self.subject),
            deliver_policy: DeliverPolicy::ByStartSequence { start_sequence: self.next_position },
            ..Default::default()
        };
        let stream = self.nats.stream_name(&self.subject);
        let consumer = self.nats.jetstream.create_consumer_on_stream(config, stream).await;
        let consumer = consumer
            .inspect_err(|error| tracing::debug!(%error, "cannot create a consumer"))
            .ok()?;
        self.pending = Some(consumer.cached_info().num_pending);
        consumer.messages().await.ok()
    }
}

impl Drop for StreamReader {
    fn drop(&mut self) {
        self.reset_consumer();
    }
}

impl RequestListener {
    /// Waits briefly for one request, and replies with what `answer` returns, if anything.
    pub(crate) fn answer_one(&mut self, answer: impl FnOnce(&str) -> Option<Vec<u8>>) {
        let Some(requests) = &mut self.requests else { return };
        if let Some(Some(request)) = block_on(RETRY_DELAY, requests.next())
            && let Ok(body) = str::from_utf8(&request.payload)
            && let Some(reply) = answer(body)
            && let Some(reply_subject) = request.reply
        {
            block_on(ATTEMPT_TIMEOUT, self.nats.client.publish(reply_subject, reply.into()));
        }
    }
}

impl Drop for RequestListener {
    fn drop(&mut self) {
        // Dropping a subscription spawns a task, which needs the runtime.
        let _runtime = RUNTIME.enter();
        self.requests = None;
    }
}

/// Tells the forms of [`NatsConfig::credentials`] apart by their shape.
fn with_credentials(options: ConnectOptions, text: &str) -> Result<ConnectOptions, FleetError> {
    let is_nkey_seed = text.starts_with("SU") && text.len() == 58;
    if text.contains("-----BEGIN") {
        options.credentials(text).map_err(FleetError::MalformedCredentials)
    } else if is_nkey_seed {
        Ok(options.nkey(text.to_owned()))
    } else if let Some((user, password)) = text.split_once(':') {
        Ok(options.user_and_password(user.to_owned(), password.to_owned()))
    } else {
        Ok(options.token(text.to_owned()))
    }
}

fn is_stream_missing(error: &GetStreamError) -> bool {
    matches!(error.kind(), GetStreamErrorKind::JetStream(cause) if cause.error_code() == ErrorCode::STREAM_NOT_FOUND)
}

/// Runs `future` to its end, or returns `None` if that takes longer than `timeout`.
fn block_on<T>(timeout: Duration, future: impl Future<Output = T>) -> Option<T> {
    RUNTIME.block_on(async { tokio::time::timeout(timeout, future).await.ok() })
}

fn retry<T, E: std::error::Error + Send + Sync + 'static>(
    action: &'static str,
    attempt: impl AsyncFn() -> Result<T, E>,
) -> Result<T, FleetError> {
    let deadline = Instant::now() + RETRY_TIMEOUT;
    retry_while(action, &|| Instant::now() < deadline, attempt)
}

/// `action` completes "cannot", in the error.
fn retry_while<T, E: std::error::Error + Send + Sync + 'static>(
    action: &'static str,
    keep_trying: &dyn Fn() -> bool,
    attempt: impl AsyncFn() -> Result<T, E>,
) -> Result<T, FleetError> {
    loop {
        let error = match block_on(ATTEMPT_TIMEOUT + RETRY_DELAY, attempt()) {
            Some(Ok(value)) => return Ok(value),
            Some(Err(source)) => FleetError::Nats { action, source: source.into() },
            None => FleetError::NatsTimedOut { action },
        };
        tracing::debug!(%error, "a request to NATS failed");
        thread::sleep(RETRY_DELAY);
        if !keep_trying() {
            return Err(error);
        }
    }
}
