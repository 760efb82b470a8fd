//! Passes on one HTTP/2 stream: its request is checked and given its secrets, and its reply is searched for them.
//! Whatever goes wrong here ends this stream alone.

use std::future::{pending, poll_fn};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::Poll;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use h2::client::{ResponseFuture, SendRequest};
use h2::server::SendResponse;
use h2::{Reason, RecvStream, SendStream};
use hyper::header::{self, HeaderValue};
use hyper::http::uri::{Authority, PathAndQuery};
use hyper::{HeaderMap, Request, Response, StatusCode, Uri};
use pinfold_model::DenialReason;
use tokio::sync::Mutex;

use crate::policy::config::Secret;
use crate::policy::grpc::{self, Status, UnreadableMessage};
use crate::policy::redact::{CutOff, ReplyFilter};
use crate::policy::secrets::{self, InjectedSecrets};
use crate::protocol::request::{self, Refusal, Scheme};
use crate::state::budget::{Account, Charge};
use crate::state::connection::Connection;
use crate::transport::stream_queue::{self, Broken, Piece, StreamQueue};

/// About what a stream and each of its headers take in memory, besides their text.
const STREAM_BYTES: usize = 6 << 10;
const HEADER_BYTES: usize = 128;
/// A reply's filter has each secret in four forms.
const FILTER_BYTES_PER_SECRET_BYTE: usize = 6;
const SERVER_LOST: &str = "pinfold: the connection to the server was lost";

/// What the streams of one connection share.
pub(crate) struct Streams<'a> {
    pub(crate) connection: &'a Connection,
    pub(crate) heads: Account<'a>,
    pub(crate) uploads: Account<'a>,
    pub(crate) downloads: Account<'a>,
    pub(crate) job_has_left: AtomicBool,
    compressed: Account<'a>,
    secrets: Vec<&'a Secret>,
    /// A stream holds this until the server has room for it, so that the others wait here, where they are counted.
    sender: Mutex<SendRequest<Bytes>>,
    /// Each request holds a clone until all of it has been passed on.
    unfinished_requests: Arc<()>,
}

/// A request that has passed the checks.
struct Exchange<'a> {
    streams: &'a Streams<'a>,
    respond: SendResponse<Bytes>,
    injected: InjectedSecrets,
    is_grpc: bool,
}

/// The stream has failed, and the job knows. The server's half is to be cancelled.
struct Cancel;

impl<'a> Streams<'a> {
    pub(crate) fn new(connection: &'a Connection, sender: SendRequest<Bytes>) -> Self {
        let budgets = &connection.gate.http2_budgets;
        Self {
            connection,
            heads: budgets.streams.open_account(),
            uploads: budgets.data.open_account(),
            downloads: budgets.data.open_account(),
            job_has_left: AtomicBool::new(false),
            compressed: budgets.compressed.open_account(),
            secrets: request::host_secrets(connection, Scheme::Tls),
            sender: Mutex::new(sender),
            unfinished_requests: Arc::new(()),
        }
    }

    /// Gives the work of passing on `request`, unless it is refused.
    pub(crate) fn accept(
        &'a self,
        request: Request<RecvStream>,
        mut respond: SendResponse<Bytes>,
    ) -> Option<BoxFuture<'a, Charge<'a>>> {
        let is_grpc = grpc::is_call(request.headers());
        if !self.heads.has_room() {
            self.connection.deny(DenialReason::TooManyConnections);
            respond.send_reset(Reason::REFUSED_STREAM);
            return None;
        }
        if let Err(refusal) = request::check(self.connection, Scheme::Tls, &request) {
            refuse(&mut respond, is_grpc, refusal);
            return None;
        }
        let (mut head, body) = request.into_parts();
        if head.uri.authority().is_none() {
            head.uri = with_host(&head.uri, &head.headers)?;
        }
        // nginx refuses a request that has both.
        head.headers.remove(header::HOST);
        let injected = secrets::inject(&self.secrets, &mut head.headers);
        let head = Request::from_parts(head, ());
        let charge = self.heads.charge(self.memory_for(&head));
        let unfinished = self.unfinished_requests.clone();
        let exchange = Exchange { streams: self, respond, injected, is_grpc };
        Some(Box::pin(async move {
            exchange.run(head, body, unfinished).await;
            charge
        }))
    }

    pub(crate) fn has_unfinished_request(&self) -> bool {
        Arc::strong_count(&self.unfinished_requests) > 1
    }

    /// The error's own text is not used, since it quotes the server, which may quote a secret.
    pub(crate) fn record_failure(&self, error: &h2::Error) {
        let stats = &self.connection.route.stats;
        match (error.reason(), error.get_io()) {
            (Some(reason), _) => stats.record_error(format_args!("HTTP/2 failed: {reason}")),
            (None, Some(cause)) => stats.record_error(cause),
            (None, None) => stats.record_error("HTTP/2 failed"),
        }
    }

    fn memory_for(&self, head: &Request<()>) -> usize {
        let headers = head.headers().iter();
        let headers = headers.map(|(name, value)| HEADER_BYTES + name.as_str().len() + value.len());
        let filter =
            self.secrets.iter().map(|secret| secret.value.len() * FILTER_BYTES_PER_SECRET_BYTE);
        let target = head.uri().path_and_query().map_or(0, |target| target.as_str().len());
        STREAM_BYTES + target + headers.chain(filter).sum::<usize>()
    }

    /// When the job has closed its whole connection, its streams stay open until that to the server closes too. A
    /// reset would discard what they still have queued.
    async fn hold_if_job_has_left(&self, result: Result<(), Cancel>) -> Result<(), Cancel> {
        if result.is_err() && self.job_has_left.load(Relaxed) { pending().await } else { result }
    }
}

impl Exchange<'_> {
    async fn run(mut self, head: Request<()>, body: RecvStream, unfinished: Arc<()>) {
        let streams = self.streams;
        let has_body = !body.is_end_stream();
        let mut queue = StreamQueue::new(body, &streams.uploads);
        let open = async {
            let mut sender = streams.sender.lock().await;
            poll_fn(|cx| sender.poll_ready(cx)).await?;
            sender.send_request(head, !has_body).map(|halves| (sender, halves))
        };
        let Some(opened) = queue.fill_during(unless_reset(&mut self.respond, open)).await else {
            return;
        };
        let Ok((mut sender, (reply, mut to_server))) = opened else {
            return self.respond.send_reset(Reason::REFUSED_STREAM);
        };
        let upload = async {
            // A failure shows in the reply.
            let _ = queue.fill_during(poll_fn(|cx| sender.poll_ready(cx))).await;
            drop(sender);
            let sent = if has_body { send_body(queue, &mut to_server).await } else { Ok(()) };
            drop(unfinished);
            let result = match sent {
                Err(Broken::Sender(_)) => Err(Cancel),
                // A server may stop reading once it has answered.
                Err(Broken::Receiver) | Ok(()) => Ok(()),
            };
            streams.hold_if_job_has_left(result).await
        };
        let download = async { streams.hold_if_job_has_left(self.send_reply(reply).await).await };
        if tokio::try_join!(upload, download).is_err() {
            to_server.send_reset(Reason::CANCEL);
        }
    }

    async fn send_reply(&mut self, reply: ResponseFuture) -> Result<(), Cancel> {
        let Streams { connection, secrets, downloads, .. } = self.streams;
        let reply = self.wait_for_head(reply).await?;
        let has_body = !reply.body().is_end_stream();
        if let Err(refusal) = request::check_reply(reply.headers(), has_body, &self.injected) {
            refuse(&mut self.respond, self.is_grpc, refusal);
            return Err(Cancel);
        }
        let (mut head, body) = reply.into_parts();
        let record = |found| connection.deny(found);
        let filter = ReplyFilter::new(&mut head, secrets, &self.injected, record);
        let head = Response::from_parts(head, ());
        let mut to_job = self.respond.send_response(head, !has_body).map_err(|_| Cancel)?;
        if !has_body {
            return Ok(());
        }
        self.send_reply_body(StreamQueue::new(body, downloads), filter, &mut to_job).await
    }

    async fn wait_for_head(
        &mut self,
        mut reply: ResponseFuture,
    ) -> Result<Response<RecvStream>, Cancel> {
        let respond = &mut self.respond;
        let head = poll_fn(|cx| {
            if let Poll::Ready(Ok(_)) = respond.poll_reset(cx) {
                return Poll::Ready(None);
            }
            while let Poll::Ready(Some(Ok(interim))) = reply.poll_informational(cx) {
                // Its headers are dropped, since they are not searched.
                if interim.status() == StatusCode::CONTINUE {
                    let mut bare = Response::new(());
                    *bare.status_mut() = StatusCode::CONTINUE;
                    let _ = respond.send_informational(bare);
                }
            }
            Pin::new(&mut reply).poll(cx).map(Some)
        });
        head.await.ok_or(Cancel)?.map_err(|error| {
            if self.is_grpc && error.is_io() {
                let trailers = grpc::trailers(Status::Unavailable, SERVER_LOST);
                end_call(&mut self.respond, trailers);
            } else {
                self.respond.send_reset(reason_for_job(&error));
            }
            Cancel
        })
    }

    async fn send_reply_body(
        &self,
        mut queue: StreamQueue<'_>,
        mut filter: ReplyFilter<impl Fn(DenialReason)>,
        to_job: &mut SendStream<Bytes>,
    ) -> Result<(), Cancel> {
        let Streams { connection, compressed, .. } = self.streams;
        let mut held = compressed.charge(0);
        let cut_off = loop {
            let ready = match queue.next(to_job).await {
                Ok(Piece::Data(data)) => filter.push(&data),
                Ok(Piece::End(mut trailers)) => {
                    queue.send(to_job, filter.finish()).await.map_err(|_| Cancel)?;
                    // guard: trailers-are-searched
                    trailers.iter_mut().for_each(|trailers| filter.mask_headers(trailers));
                    return stream_queue::end(to_job, trailers).map_err(|_| Cancel);
                }
                // A client takes a reset for a fault that it must not retry, unlike a lost connection.
                Err(Broken::Sender(error))
                    if error.is_io() && self.is_grpc && filter.is_between_messages() =>
                {
                    let trailers = grpc::trailers(Status::Unavailable, SERVER_LOST);
                    return stream_queue::end(to_job, Some(trailers)).map_err(|_| Cancel);
                }
                Err(Broken::Sender(error)) => {
                    to_job.send_reset(reason_for_job(&error));
                    return Err(Cancel);
                }
                Err(Broken::Receiver) => return Err(Cancel),
            };
            let ready = match ready {
                Ok(ready) => ready,
                Err(cause) => break cause,
            };
            // A message that was held still takes memory until the job has read it.
            held.set(filter.compressed_bytes() + if held.bytes() > 0 { ready.len() } else { 0 });
            if filter.compressed_bytes() > 0 && !compressed.has_room() {
                break UnreadableMessage::TooLarge.into();
            }
            queue.send(to_job, ready).await.map_err(|_| Cancel)?;
            held.set(filter.compressed_bytes());
        };
        if let CutOff::Unreadable(cause) = cut_off {
            connection.route.stats.record_error(cause);
        }
        to_job.send_reset(Reason::INTERNAL_ERROR);
        Err(Cancel)
    }
}

/// Gives `None` if the job cancels the stream first.
async fn unless_reset<T>(
    respond: &mut SendResponse<Bytes>,
    work: impl Future<Output = T>,
) -> Option<T> {
    tokio::select! {
        biased;
        // An error means that the job has closed its connection, and its request is still delivered.
        Ok(_) = poll_fn(|cx| respond.poll_reset(cx)) => None,
        result = work => Some(result),
    }
}

async fn send_body(mut queue: StreamQueue<'_>, to: &mut SendStream<Bytes>) -> Result<(), Broken> {
    loop {
        match queue.next(to).await? {
            Piece::Data(data) => queue.send(to, data).await?,
            Piece::End(mut trailers) => {
                // A server that merges trailers into the headers would take this one for the request's.
                trailers.iter_mut().for_each(|trailers| drop(trailers.remove(header::HOST)));
                return stream_queue::end(to, trailers);
            }
        }
    }
}

/// A request may have a `Host` header in place of `:authority`, but h2 sends none without the latter.
fn with_host(target: &Uri, headers: &HeaderMap) -> Option<Uri> {
    let host = Authority::try_from(headers.get(header::HOST)?.as_bytes()).ok()?;
    let path = target.path_and_query().cloned().unwrap_or(PathAndQuery::from_static("/"));
    Uri::builder().scheme("https").authority(host).path_and_query(path).build().ok()
}

fn reason_for_job(error: &h2::Error) -> Reason {
    match error.reason() {
        // The server's GOAWAY came before this stream, so the job may safely send it again.
        Some(_) if error.is_go_away() && error.is_remote() => Reason::REFUSED_STREAM,
        Some(reason) if error.is_remote() && reason != Reason::NO_ERROR => reason,
        _ => Reason::INTERNAL_ERROR,
    }
}

/// Answers for the server, in the form that the client shows to its user. If the job has gone, nothing is lost.
fn refuse(respond: &mut SendResponse<Bytes>, is_grpc: bool, refusal: Refusal) {
    if is_grpc {
        let is_denial = refusal.status == StatusCode::FORBIDDEN;
        let status = if is_denial { Status::PermissionDenied } else { Status::Unavailable };
        return end_call(respond, grpc::trailers(status, refusal.text.trim_end()));
    }
    let (head, text) = refusal.into_reply().into_parts();
    if let Ok(mut body) = respond.send_response(Response::from_parts(head, ()), false) {
        let _ = body.send_data(text.into(), true);
    }
}

/// Ends a gRPC call that has had no reply.
fn end_call(respond: &mut SendResponse<Bytes>, mut trailers: HeaderMap) {
    trailers.insert(header::CONTENT_TYPE, HeaderValue::from_static(grpc::MEDIA_TYPE));
    let mut reply = Response::new(());
    *reply.headers_mut() = trailers;
    let _ = respond.send_response(reply, true);
}
