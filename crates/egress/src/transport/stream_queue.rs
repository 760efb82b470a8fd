//! Carries one direction of an HTTP/2 stream from one connection to another, at the pace of the receiver.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::pin::pin;
use std::task::{Context, Poll};

use h2::{RecvStream, SendStream};
use hyper::HeaderMap;
use hyper::body::Bytes;

use crate::state::budget::{Account, Charge};
use crate::transport::unbuffered_body::track;

/// Frames are joined into pieces of up to this size, so that many small ones cost no more than their bytes.
const PIECE_BYTES: usize = 64 << 10;

pub(crate) enum Piece {
    Data(Vec<u8>),
    /// It has the trailers, if there are any.
    End(Option<HeaderMap>),
}

/// Which side reset the stream, or lost its connection.
pub(crate) enum Broken {
    Sender(h2::Error),
    Receiver,
}

/// What has arrived on a stream and has not yet been passed on. The sender's window reopens only as it is.
pub(crate) struct StreamQueue<'a> {
    from: RecvStream,
    pieces: VecDeque<Vec<u8>>,
    end: Option<Result<Option<HeaderMap>, h2::Error>>,
    /// The size of the piece that is being passed on.
    taken_bytes: usize,
    charge: Charge<'a>,
}

impl<'a> StreamQueue<'a> {
    pub(crate) fn new(from: RecvStream, account: &'a Account<'a>) -> Self {
        Self { from, pieces: VecDeque::new(), end: None, taken_bytes: 0, charge: account.charge(0) }
    }

    /// Waits for `work`, and meanwhile queues what arrives.
    pub(crate) async fn fill_during<T>(&mut self, work: impl Future<Output = T>) -> T {
        let mut work = pin!(work);
        poll_fn(|cx| {
            self.fill(cx);
            work.as_mut().poll(cx)
        })
        .await
    }

    /// Gives the next piece for `to`. The last one must have been sent or given up by now.
    pub(crate) async fn next(&mut self, to: &mut SendStream<Bytes>) -> Result<Piece, Broken> {
        let taken_bytes = std::mem::take(&mut self.taken_bytes);
        self.charge.set(self.charge.bytes() - taken_bytes);
        // This fails only for a stream that has ended.
        let _ = self.from.flow_control().release_capacity(taken_bytes);
        poll_fn(|cx| {
            if to.poll_reset(cx).is_ready() {
                return Poll::Ready(Err(Broken::Receiver));
            }
            self.fill(cx);
            if let Some(data) = self.pieces.pop_front() {
                self.taken_bytes = data.len();
                return Poll::Ready(Ok(Piece::Data(data)));
            }
            let Some(end) = self.end.take() else { return Poll::Pending };
            Poll::Ready(end.map(Piece::End).map_err(Broken::Sender))
        })
        .await
    }

    /// Sends `data`, and waits until `to`'s window has let all of it out.
    pub(crate) async fn send(
        &mut self,
        to: &mut SendStream<Bytes>,
        data: Vec<u8>,
    ) -> Result<(), Broken> {
        if !data.is_empty() {
            let (data, written) = track(data.into());
            to.send_data(data, false).map_err(|_| Broken::Receiver)?;
            let _ = self.fill_during(written).await;
        }
        Ok(())
    }

    fn fill(&mut self, cx: &mut Context<'_>) {
        while self.end.is_none() {
            match self.from.poll_data(cx) {
                Poll::Ready(Some(Ok(data))) => self.append(&data),
                Poll::Ready(Some(Err(error))) => self.end = Some(Err(error)),
                Poll::Ready(None) => match self.from.poll_trailers(cx) {
                    Poll::Ready(end) => self.end = Some(end),
                    Poll::Pending => return,
                },
                Poll::Pending => return,
            }
        }
    }

    fn append(&mut self, data: &[u8]) {
        self.charge.set(self.charge.bytes() + data.len());
        match self.pieces.back_mut() {
            Some(last) if last.len() + data.len() <= PIECE_BYTES => {
                // Doubling could leave nearly half of a full piece unused, and uncounted.
                if last.len() + data.len() > PIECE_BYTES / 4 {
                    last.reserve_exact(PIECE_BYTES - last.len());
                }
                last.extend_from_slice(data);
            }
            _ => self.pieces.push_back(data.to_vec()),
        }
    }
}

/// Ends `to`, with `trailers` if there are any.
pub(crate) fn end(to: &mut SendStream<Bytes>, trailers: Option<HeaderMap>) -> Result<(), Broken> {
    let sent = match trailers {
        Some(trailers) => to.send_trailers(trailers),
        None => to.send_data(Bytes::new(), true),
    };
    sent.map_err(|_| Broken::Receiver)
}
