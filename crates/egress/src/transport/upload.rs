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

pub(crate) struct Upload {
    body: UnbufferedBody<Incoming>,
    /// Reading the body makes hyper send the job `100 Continue`, so that waits until the server has sent its own.
    permission: Option<Pin<Box<dyn Future<Output = ()> + Send>>>,
    status: Arc<SlotStatus>,
}

impl Upload {
    pub(crate) fn wrap(mut request: Request<Incoming>, status: Arc<SlotStatus>) -> Request<Self> {
        let permission = request.headers().contains_key(header::EXPECT).then(|| {
            let continued = Arc::new(Notify::new());
            let notifier = continued.clone();
            hyper::ext::on_informational(&mut request, move |reply| {
                if reply.status() == StatusCode::CONTINUE {
                    notifier.notify_one();
                }
            });
            Box::pin(
                async move { timeout(CONTINUE_TIMEOUT, continued.notified()).await.unwrap_or(()) },
            ) as _
        });
        request.map(|body| Self { body: UnbufferedBody::new(body), permission, status })
    }
}

impl Body for Upload {
    type Data = Bytes;
    type Error = hyper::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<hyper::Result<Frame<Bytes>>>> {
        if let Some(permission) = &mut self.permission {
            ready!(permission.as_mut().poll(cx));
            self.permission = None;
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
