//! Passes on a body one frame at a time.
//!
//! hyper would otherwise queue many frames for a slow receiver, in memory that no limit of the job's
//! covers. This way what is waiting stays in the sender's socket.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use hyper::body::{Body, Frame, SizeHint};
use tokio::sync::oneshot;

pub(crate) struct UnbufferedBody<B> {
    body: B,
    /// Resolves when the last frame has been written, and so dropped.
    written: Option<oneshot::Receiver<()>>,
}

/// A frame's data, which signals its own drop.
struct TrackedData {
    data: Bytes,
    _on_drop: oneshot::Sender<()>,
}

impl AsRef<[u8]> for TrackedData {
    fn as_ref(&self) -> &[u8] {
        &self.data
    }
}

/// Gives `data` again, with a receiver that resolves once it has been dropped.
pub(crate) fn track(data: Bytes) -> (Bytes, oneshot::Receiver<()>) {
    let (_on_drop, dropped) = oneshot::channel();
    (Bytes::from_owner(TrackedData { data, _on_drop }), dropped)
}

impl<B> UnbufferedBody<B> {
    pub(crate) fn new(body: B) -> Self {
        Self { body, written: None }
    }
}

impl<B: Body<Data = Bytes> + Unpin> Body for UnbufferedBody<B> {
    type Data = Bytes;
    type Error = B::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, B::Error>>> {
        if let Some(written) = &mut self.written {
            // Nothing is ever sent: the signal is that the sender has been dropped.
            let _ = ready!(Pin::new(written).poll(cx));
            self.written = None;
        }
        Pin::new(&mut self.body).poll_frame(cx).map_ok(|frame| {
            frame.map_data(|data| {
                let (data, written) = track(data);
                self.written = Some(written);
                data
            })
        })
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
