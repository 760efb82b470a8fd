//! A request's body, on its way from the job to the server.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use hyper::body::{Body, Frame, Incoming, SizeHint};
use hyper::{Request, StatusCode, header};
use tokio::sync::Notify;
use tokio::time::timeout;

use crate::state::slots::SlotStatus;
use crate::transport::unbuffered_body::UnbufferedBody;

/// As long as clients themselves wait for a server that ignores `Expect`.
const CONTINUE_TIMEOUT: Duration = Duration::from_secs(1);

type Signal = Pin<Box<dyn Future<Output = ()> + Send>>;

/// Dropping it tells the connection's slot that the job has nothing more to send for this request.
pub(crate) struct Upload {
    body: UnbufferedBody<Incoming>,
    /// Reading the body makes hyper send the job `100 Continue`, so that waits until the server has sent its own.
    server_ready: Option<Signal>,
    status: Arc<SlotStatus>,
}

impl Upload {
    pub(crate) fn wrap(mut request: Request<Incoming>, status: Arc<SlotStatus>) -> Request<Self> {
        let expects_continue = request.headers().contains_key(header::EXPECT);
        let server_ready = expects_continue.then(|| until_server_continues(&mut request));
        request.map(|body| Self { body: UnbufferedBody::new(body), server_ready, status })
    }
}

fn until_server_continues(request: &mut Request<Incoming>) -> Signal {
    let continued = Arc::new(Notify::new());
    let notifier = continued.clone();
    hyper::ext::on_informational(request, move |reply| {
        if reply.status() == StatusCode::CONTINUE {
            notifier.notify_one();
        }
    });
    Box::pin(async move {
        // After the timeout the body is sent anyway.
        let _ = timeout(CONTINUE_TIMEOUT, continued.notified()).await;
    })
}

impl Body for Upload {
    type Data = Bytes;
    type Error = hyper::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<hyper::Result<Frame<Bytes>>>> {
        if let Some(server_ready) = &mut self.server_ready {
            ready!(server_ready.as_mut().poll(cx));
            self.server_ready = None;
        }
        Pin::new(&mut self.body).poll_frame(cx)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

impl Drop for Upload {
    fn drop(&mut self) {
        self.status.unread.store(false, Relaxed);
    }
}
