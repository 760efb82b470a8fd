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

use crate::lockstep::Lockstep;
use crate::slots::Status;

/// As long as clients themselves wait for a server that ignores `Expect`.
const CONTINUE: Duration = Duration::from_secs(1);

pub(crate) struct Upload {
    body: Lockstep<Incoming>,
    /// Reading the body tells the job to continue, which is for the server to say.
    permission: Option<Pin<Box<dyn Future<Output = ()> + Send>>>,
    status: Arc<Status>,
}

impl Upload {
    pub(crate) fn wrap(mut request: Request<Incoming>, status: Arc<Status>) -> Request<Self> {
        let permission = request.headers().contains_key(header::EXPECT).then(|| {
            let given = Arc::new(Notify::new());
            let giver = given.clone();
            hyper::ext::on_informational(&mut request, move |reply| {
                if reply.status() == StatusCode::CONTINUE {
                    giver.notify_one();
                }
            });
            Box::pin(async move { timeout(CONTINUE, given.notified()).await.unwrap_or(()) }) as _
        });
        request.map(|body| Self { body: Lockstep::new(body), permission, status })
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
