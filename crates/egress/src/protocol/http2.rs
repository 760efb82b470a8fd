//! Passes on HTTP/2 between a job and a secret's host. Each of the job's connections has one to the server, and the
//! two end together.
//!
//! One task polls both connections and all their streams, so after each turn it knows exactly what is still to be sent.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use h2::client::SendRequest;
use pinfold_model::DenialReason;
use rustix::net::{Shutdown, shutdown};
use tokio::net::TcpStream;
use tokio::time::{Instant, sleep, timeout};

use crate::protocol::http2_stream::Streams;
use crate::protocol::request::MAX_HEAD_BYTES;
use crate::state::budget::Charge;
use crate::state::connection::{Connection, ConnectionReset, HANDSHAKE_TIMEOUT};
use crate::transport::outside::OutsideStream;
use crate::transport::stream::Stream;
use crate::transport::turns::{ReadInTurns, Turns};

const MAX_STREAMS: u32 = 256;
/// The job is near, so small windows do not slow it. The connection's window grows by what its streams have queued,
/// while the budget lasts, so that a stalled upload leaves room for the others.
const UPLOAD_STREAM_WINDOW: u32 = 128 << 10;
const UPLOAD_WINDOW: u32 = 256 << 10;
/// The server may be far away, and needs large windows. If the budget runs out, the gate stops reading its socket.
const DOWNLOAD_STREAM_WINDOW: u32 = 2 << 20;
const DOWNLOAD_WINDOW: u32 = MAX_STREAMS * DOWNLOAD_STREAM_WINDOW;
/// Once a connection has queued this much for the job, its streams share one window. Otherwise a few that the job
/// means to read later would spend the budget, and stop the one that it is waiting for.
const BACKLOG_BYTES: usize = 4 << 20;
const SHARED_DOWNLOAD_WINDOW: u32 = 8 << 20;
/// How often a connection that waits for the budget looks whether others have given some back.
const BUDGET_POLL_INTERVAL: Duration = Duration::from_millis(100);
/// h2 closes a connection that has queued too many small frames. This allows for a whole turn of the smallest.
const SMALL_FRAME_BUDGET: usize = 2 << 20;
/// Once the job has closed its connection, how long its requests may stand still before they are given up.
const STALL_TIMEOUT: Duration = Duration::from_secs(30);
/// How long the server then has to read them and close. Closing first could reset the connection, and lose them.
const CLOSE_TIMEOUT: Duration = Duration::from_millis(500);

/// Both connections, each until it has ended, and the streams between them.
struct Proxy<'a, J, S> {
    streams: &'a Streams<'a>,
    job: Option<h2::server::Connection<ReadInTurns<'a, J>, Bytes>>,
    job_turns: &'a Turns,
    upload_window: u32,
    server: Option<h2::client::Connection<ReadInTurns<'a, S>, Bytes>>,
    server_turns: &'a Turns,
    download_stream_window: u32,
    /// Shows whether the server takes new streams. `None` once the job has been told that it does not.
    server_probe: Option<SendRequest<Bytes>>,
    open: FuturesUnordered<BoxFuture<'a, Charge<'a>>>,
    /// The charges of finished streams, whose last frames may still be queued in h2.
    unflushed: Vec<Charge<'a>>,
}

/// Serves HTTP/2 on `job` until it closes.
pub(crate) async fn serve(
    connection: &Connection,
    job: impl Stream,
    server: OutsideStream,
) -> Result<(), ConnectionReset> {
    let OutsideStream { stream: server, socket: outside, .. } = server;
    let (job_turns, server_turns) = (&Turns::default(), &Turns::default());
    let accepting = h2::server::Builder::new()
        .max_concurrent_streams(MAX_STREAMS)
        .max_header_list_size(MAX_HEAD_BYTES as u32)
        .initial_window_size(UPLOAD_STREAM_WINDOW)
        .initial_connection_window_size(UPLOAD_WINDOW)
        .data_frame_budget(SMALL_FRAME_BUDGET)
        // A client may cancel all its calls at once. A turn is too short for this to cost much.
        .max_pending_accept_reset_streams(usize::MAX)
        .handshake(ReadInTurns { stream: job, turns: job_turns });
    let job = match timeout(HANDSHAKE_TIMEOUT, accepting).await {
        Ok(Ok(job)) => job,
        Ok(Err(error)) if !error.is_io() => {
            connection.deny(DenialReason::Malformed);
            return Err(ConnectionReset);
        }
        Ok(Err(_)) | Err(_) => return Ok(()),
    };
    job_turns.hide_end();
    let connecting = h2::client::Builder::new()
        .enable_push(false)
        // Until the server names its own limit, only one stream is sure to be within it.
        .initial_max_send_streams(1)
        .max_header_list_size(MAX_HEAD_BYTES as u32)
        .initial_window_size(DOWNLOAD_STREAM_WINDOW)
        .initial_connection_window_size(DOWNLOAD_WINDOW)
        .handshake(ReadInTurns { stream: server, turns: server_turns });
    let (sender, server) = connecting.await.map_err(|_| ConnectionReset)?;

    let streams = &Streams::new(connection, sender.clone());
    let proxy = Proxy {
        streams,
        job: Some(job),
        job_turns,
        upload_window: UPLOAD_WINDOW,
        server: Some(server),
        server_turns,
        download_stream_window: DOWNLOAD_STREAM_WINDOW,
        server_probe: Some(sender),
        open: FuturesUnordered::new(),
        unflushed: Vec::new(),
    };
    proxy.run(&outside).await
}

impl<J: Stream, S: Stream> Proxy<'_, J, S> {
    async fn run(mut self, outside: &TcpStream) -> Result<(), ConnectionReset> {
        let route = &self.streams.connection.route;
        self.until(|proxy| proxy.job.is_none()).await;
        loop {
            let sent_before = route.stats.sent.load(Relaxed);
            let delivered = self.until(|proxy| proxy.server.is_none() || !proxy.is_sending());
            if timeout(STALL_TIMEOUT, delivered).await.is_ok() {
                break;
            }
            if route.stats.sent.load(Relaxed) == sent_before {
                route.stats.record_error("the server stopped reading the job's last requests");
                return Err(ConnectionReset);
            }
        }
        if !self.open.is_empty() {
            let _ = shutdown(outside, Shutdown::Write);
            let _ = timeout(CLOSE_TIMEOUT, self.until(|proxy| proxy.server.is_none())).await;
        }
        Ok(())
    }

    /// Takes turns until `is_done`.
    async fn until(&mut self, is_done: impl Fn(&Self) -> bool) {
        let mut next_look = pin!(sleep(Duration::ZERO));
        poll_fn(|cx| {
            self.poll_job(cx);
            while let Poll::Ready(Some(charge)) = self.open.poll_next_unpin(cx) {
                self.unflushed.push(charge);
            }
            self.fit_download_windows();
            self.poll_server(cx);
            self.settle();
            let Streams { uploads, downloads, .. } = self.streams;
            let waits_for_budget = !uploads.has_room() || !downloads.has_room();
            while waits_for_budget && next_look.as_mut().poll(cx).is_ready() {
                next_look.as_mut().reset(Instant::now() + BUDGET_POLL_INTERVAL);
            }
            if is_done(self) { Poll::Ready(()) } else { Poll::Pending }
        })
        .await;
    }

    fn poll_job(&mut self, cx: &mut Context<'_>) {
        let Some(job) = &mut self.job else { return };
        // Even a refusal takes memory until it is written, so a job that reads nothing must wait.
        let may_read = self.streams.heads.has_room() || !self.job_turns.is_write_blocked();
        self.job_turns.start(may_read);
        let has_left = loop {
            match job.poll_accept(cx) {
                Poll::Ready(Some(Ok((request, respond)))) => {
                    self.open.extend(self.streams.accept(request, respond));
                }
                Poll::Ready(Some(Err(error))) if error.is_library() => {
                    self.streams.connection.deny(DenialReason::Malformed);
                    break true;
                }
                Poll::Ready(_) => break true,
                Poll::Pending => break self.job_turns.has_ended(),
            }
        };
        if has_left {
            self.streams.job_has_left.store(true, Relaxed);
            self.streams.connection.slot.status.unread.store(true, Relaxed);
            self.job = None;
        } else if !may_read && !self.job_turns.is_write_blocked() {
            cx.waker().wake_by_ref();
        }
    }

    fn fit_download_windows(&mut self) {
        let Some(server) = &mut self.server else { return };
        let mut window = DOWNLOAD_STREAM_WINDOW;
        if self.streams.downloads.used() >= BACKLOG_BYTES {
            // Rounding keeps the window from changing with every stream.
            window =
                window.min(SHARED_DOWNLOAD_WINDOW / self.open.len().next_power_of_two() as u32);
        }
        // This fails until the server has acknowledged the last change.
        if window != self.download_stream_window && server.set_initial_window_size(window).is_ok() {
            self.download_stream_window = window;
        }
    }

    fn poll_server(&mut self, cx: &mut Context<'_>) {
        let Some(server) = &mut self.server else { return };
        self.server_turns.start(self.streams.downloads.has_room());
        if let Poll::Ready(result) = Pin::new(server).poll(cx) {
            if let Err(error) = result
                && !self.open.is_empty()
                && self.job.is_some()
            {
                self.streams.record_failure(&error);
            }
            self.server = None;
            self.streams.connection.slot.status.unwritten.store(false, Relaxed);
        }
        // The job learns of the server's GOAWAY before any stream is refused, so it retries on a new connection.
        let is_refusing =
            |probe: &mut SendRequest<Bytes>| matches!(probe.poll_ready(cx), Poll::Ready(Err(_)));
        if self.server_probe.take_if(is_refusing).is_some()
            && let Some(job) = &mut self.job
        {
            job.graceful_shutdown();
            cx.waker().wake_by_ref();
        }
    }

    /// Brings the budgets, the job's window and the slot's status up to date with the last turn.
    fn settle(&mut self) {
        let status = &self.streams.connection.slot.status;
        if !self.job_turns.is_write_blocked() && !status.unwritten.load(Relaxed) {
            self.unflushed.clear();
        }
        let Some(job) = &mut self.job else { return };
        let uploads = &self.streams.uploads;
        let window = UPLOAD_WINDOW + if uploads.has_room() { uploads.used() as u32 } else { 0 };
        if std::mem::replace(&mut self.upload_window, window) != window {
            job.set_target_window_size(window);
        }
        // A request that has no reply yet may still be in the socket to the server.
        status.unread.store(!self.open.is_empty(), Relaxed);
    }

    fn is_sending(&self) -> bool {
        let status = &self.streams.connection.slot.status;
        self.streams.has_unfinished_request() || status.unwritten.load(Relaxed)
    }
}
