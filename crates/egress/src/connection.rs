//! Takes the job's TCP connections, and decides how closely to look at each.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use pinfold_model::DenialReason;
use rustix::net::{SocketFlags, accept_with, sockopt};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::{sleep, timeout};

use crate::authority::TLS_BUFFER_BYTES;
use crate::context::Context;
use crate::gate::Closing;
use crate::git::{self, Opening};
use crate::http::{self, Scheme};
use crate::routes::Route;
use crate::slots::Slot;
use crate::wire::Wire;
use crate::{hello, relay};

/// How long a job may take over a TLS handshake, or the start of a request.
pub(crate) const GREETING: Duration = Duration::from_secs(30);

/// One connection from the job.
pub(crate) struct Connection {
    pub(crate) context: Arc<Context>,
    pub(crate) route: Arc<Route>,
    pub(crate) job: Arc<TcpStream>,
    pub(crate) slot: Slot,
}

/// Gives `serve` each connection, including those that were still queued when the job ended.
pub(crate) async fn accept<F: Future<Output = ()>>(
    listener: TcpListener,
    mut closing: Closing,
    serve: impl Fn(TcpStream) -> F,
) {
    loop {
        tokio::select! {
            accepted = listener.accept() => match accepted {
                Ok((stream, _)) => serve(stream).await,
                // Out of descriptors. The connection waits in the queue.
                Err(_) => sleep(Duration::from_millis(50)).await,
            },
            () = closing.wait() => break,
        }
    }
    while let Ok(fd) = accept_with(&listener, SocketFlags::NONBLOCK | SocketFlags::CLOEXEC) {
        if let Ok(stream) = TcpStream::from_std(fd.into()) {
            serve(stream).await;
        }
    }
}

pub(crate) async fn listen(
    context: Arc<Context>,
    route: Arc<Route>,
    listener: TcpListener,
    closing: Closing,
) {
    // Each connection inherits this.
    let _ = sockopt::set_tcp_nodelay(&listener, true);
    let (context, route) = (&context, &route);
    let serve = |job| async move {
        let job = Arc::new(job);
        if context.is_shut(route) {
            return relay::reset(&job);
        }
        let Some(slot) = context.slots.take(Some(&job)).await else {
            context.deny(route, DenialReason::TooManyConnections);
            return relay::reset(&job);
        };
        let connection = Connection { context: context.clone(), route: route.clone(), job, slot };
        tokio::spawn(async move {
            let finished = tokio::select! {
                biased;
                () = connection.route.until_shut() => None,
                () = connection.slot.status.evicted() => None,
                finished = connection.serve() => finished,
            };
            connection.slot.status.unread.store(false, Relaxed);
            connection.slot.status.unwritten.store(false, Relaxed);
            if finished.is_none() {
                relay::reset(&connection.job);
            }
        });
    };
    accept(listener, closing, serve).await;
}

impl Drop for Connection {
    /// It is still sending only if the gate is closing on it.
    fn drop(&mut self) {
        if self.slot.status.is_sending() {
            self.route
                .tally
                .fail("the job ended before all that it had written could be delivered");
        }
    }
}

impl Connection {
    /// `None` if the job should see a reset rather than a clean end.
    async fn serve(&self) -> Option<()> {
        let (config, rule) = (&self.context.config, &self.route.rule);
        if self.route.inference.is_some() {
            return self.relay(&[]).await;
        }
        if config.secrets.iter().any(|secret| secret.destination == *rule) {
            return Box::pin(self.end_tls()).await;
        }
        match rule.port {
            443 => self.relay(&self.hello().await?).await,
            80 => {
                Box::pin(http::serve(
                    self,
                    Wire::inside(&self.job, Vec::new()),
                    Scheme::Plain,
                    None,
                ))
                .await
            }
            _ if config.keep_git_local => Box::pin(self.look_for_git()).await,
            _ => self.relay(&[]).await,
        }
    }

    /// `first` is what has already been read from the job.
    async fn relay(&self, first: &[u8]) -> Option<()> {
        let outside = self.context.connect(&self.route).await.ok()?;
        relay::run(self, &outside, first).await
    }

    /// The raw ClientHello, if it names the listed host.
    async fn hello(&self) -> Option<Vec<u8>> {
        let read =
            timeout(GREETING, hello::read(&self.job)).await.unwrap_or(Err(hello::Fault::Malformed));
        match read {
            Ok(hello) if hello.names(&self.route.rule.host) => return Some(hello.raw),
            Ok(_) => self.deny(DenialReason::WrongServerName),
            Err(hello::Fault::Malformed) => self.deny(DenialReason::Malformed),
            Err(hello::Fault::NothingSent) => {}
        }
        None
    }

    async fn end_tls(&self) -> Option<()> {
        let wire = Wire::inside(&self.job, self.hello().await?);
        let acceptor = self.context.authority.as_ref()?.acceptor(&self.route.rule.host)?;
        let accept = acceptor.accept_with(wire, |tls| tls.set_buffer_limit(Some(TLS_BUFFER_BYTES)));
        match timeout(GREETING, accept).await.ok()? {
            Ok(stream) => http::serve(self, stream, Scheme::Tls, None).await,
            Err(error) => {
                self.route.tally.fail(format_args!(
                    "the job's client must speak HTTP/1.1 and trust /etc/pinfold/ca.crt: {error}"
                ));
                None
            }
        }
    }

    /// Either side may speak first on an unknown port, so both are watched.
    async fn look_for_git(&self) -> Option<()> {
        let outside = self.context.connect(&self.route).await.ok()?;
        let (opening, first) = git::opening(&self.job, &outside).await;
        match opening {
            Opening::Git => self.deny(DenialReason::GitRemote),
            Opening::Http => {
                return http::serve(
                    self,
                    Wire::inside(&self.job, first),
                    Scheme::Plain,
                    Some(outside),
                )
                .await;
            }
            Opening::Other | Opening::Unfinished => {
                return relay::run(self, &outside, &first).await;
            }
        }
        None
    }

    pub(crate) fn deny(&self, reason: DenialReason) {
        self.context.deny(&self.route, reason);
    }
}
