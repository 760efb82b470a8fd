//! The body of an HTTP/1 reply from a secret's host, on its way to the job.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use hyper::HeaderMap;
use hyper::body::{Body, Frame, Incoming, SizeHint};
use pinfold_model::DenialReason;

use crate::policy::redact::{CutOff, ReplyFilter};
use crate::state::routes::Route;

pub(crate) type BodyError = Box<dyn std::error::Error + Send + Sync>;

pub(crate) struct RedactedBody<R> {
    /// `None` once it has ended.
    body: Option<Incoming>,
    filter: ReplyFilter<R>,
    route: Arc<Route>,
    /// They wait here until what the filter held back has gone out.
    trailers: Option<HeaderMap>,
}

impl<R> RedactedBody<R> {
    pub(crate) fn new(body: Incoming, filter: ReplyFilter<R>, route: Arc<Route>) -> Self {
        Self { body: Some(body), filter, route, trailers: None }
    }
}

impl<R: Fn(DenialReason) + Unpin> Body for RedactedBody<R> {
    type Data = Bytes;
    type Error = BodyError;

    /// An error resets the job's connection.
    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BodyError>>> {
        while let Some(body) = &mut self.body {
            let frame = ready!(Pin::new(body).poll_frame(cx)).transpose()?;
            let ready = match frame.map(Frame::into_data) {
                Some(Ok(data)) => self.filter.push(&data).inspect_err(|cause| {
                    if let CutOff::Unreadable(cause) = cause {
                        self.route.stats.record_error(cause);
                    }
                })?,
                last => {
                    self.trailers = last.and_then(|frame| frame.err()?.into_trailers().ok());
                    self.body = None;
                    self.filter.finish()
                }
            };
            if !ready.is_empty() {
                return Poll::Ready(Some(Ok(Frame::data(ready.into()))));
            }
        }
        Poll::Ready(self.trailers.take().map(|mut trailers| {
            self.filter.mask_headers(&mut trailers);
            Ok(Frame::trailers(trailers))
        }))
    }

    fn is_end_stream(&self) -> bool {
        let has_ended = self.body.as_ref().is_none_or(Incoming::is_end_stream);
        has_ended && self.filter.held_bytes() == 0 && self.trailers.is_none()
    }

    fn size_hint(&self) -> SizeHint {
        match self.body.as_ref().map_or(Some(0), |body| body.size_hint().exact()) {
            Some(unread) => SizeHint::with_exact(unread + self.filter.held_bytes() as u64),
            None => SizeHint::new(),
        }
    }
}
