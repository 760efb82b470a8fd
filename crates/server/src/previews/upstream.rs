//! Sends a request to the application and streams its response back, or joins the two sides of a WebSocket.
//!
//! Each client's connection has at most one to the application, which its next request uses again. So the limit on
//! clients' connections bounds these too, and none outlives its client to keep a session from being idle.
//!
//! Nothing here has a time limit. An application may think, or stay silent, for as long as its client waits.

use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::body::{Body, HttpBody};
use axum::extract::Request;
use axum::http::{StatusCode, Version};
use axum::response::Response;
use hyper::body::Incoming;
use hyper::client::conn::http1::{self, SendRequest};
use hyper::upgrade::{OnUpgrade, Upgraded};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use pinfold_engine::Session;
use tokio::io::copy_bidirectional_with_sizes;
use tokio::task::AbortHandle;

use super::application_stream::ApplicationStream;
use super::errors::PreviewError;
use super::hosts::{PreviewHost, PreviewTarget};
use super::{Admission, headers, open_running};
use crate::failure::internal_error_from;
use crate::net::ClientConnection;
use crate::service::Service;

/// An application may close an idle connection just as a request is sent. So a request that cannot be repeated uses
/// only one that has been idle for less than any server waits, which for Gunicorn is 2 seconds.
const SURELY_OPEN: Duration = Duration::from_secs(1);
const TUNNEL_BUFFER_BYTES: usize = 32 << 10;

/// Where a client's connection keeps its connection to the application, between two requests.
#[derive(Clone, Default)]
pub(crate) struct KeptUpstream(Arc<Mutex<Option<ApplicationConnection>>>);

struct ApplicationConnection {
    target: PreviewTarget,
    sender: SendRequest<Body>,
    last_used: Instant,
    task: AbortHandle,
}

impl Drop for ApplicationConnection {
    fn drop(&mut self) {
        self.task.abort();
    }
}

/// The way from one admitted request to its application.
pub(super) struct Upstream<'a> {
    pub(super) service: &'static Service,
    pub(super) host: &'a PreviewHost,
    pub(super) admission: &'a Admission,
    pub(super) connection: ClientConnection,
    pub(super) kept: KeptUpstream,
}

impl Upstream<'_> {
    pub(super) async fn exchange(self, mut request: Request) -> Result<Response, PreviewError> {
        let client_upgrade = request.extensions_mut().remove::<OnUpgrade>();
        let client_upgrade = client_upgrade.filter(|_| headers::is_websocket(request.headers()));
        request.extensions_mut().clear();
        *request.version_mut() = Version::HTTP_11;
        headers::prepare_request(request.headers_mut(), self.host, self.connection.peer().ip());
        if client_upgrade.is_some() {
            headers::add_websocket_upgrade(request.headers_mut());
        }

        let (mut application, mut reply) = self.send(request).await?;
        let mut headers = std::mem::take(reply.headers_mut());
        headers::prepare_response(&mut headers, self.host, self.admission.token.is_some());
        let status = reply.status();
        let body = if status == StatusCode::SWITCHING_PROTOCOLS {
            let client = client_upgrade.ok_or(PreviewError::UnaskedUpgrade)?;
            let upgraded = hyper::upgrade::on(reply).await.map_err(PreviewError::NoResponse)?;
            tokio::spawn(tunnel(client, upgraded, self.connection));
            headers::add_websocket_upgrade(&mut headers);
            Body::empty()
        } else {
            application.last_used = Instant::now();
            *self.kept.0.lock() = Some(application);
            Body::new(reply.into_body())
        };
        let mut response = Response::new(body);
        *response.status_mut() = status;
        *response.headers_mut() = headers;
        Ok(response)
    }

    async fn send(
        &self,
        mut request: Request,
    ) -> Result<(ApplicationConnection, Response<Incoming>), PreviewError> {
        let repeat = repeatable_copy(&request);
        let kept = self.kept.0.lock().take().filter(|kept| {
            // guard: kept-connection-serves-only-its-own-port
            let is_for_target = kept.target == self.host.target;
            let is_safe = repeat.is_some() || kept.last_used.elapsed() < SURELY_OPEN;
            is_for_target && is_safe && kept.sender.is_ready()
        });
        if let Some(mut kept) = kept {
            // A paused application's connection stays open, and would never answer.
            self.in_running_session(|_| Ok(())).await?;
            match kept.sender.try_send_request(request).await {
                Ok(reply) => return Ok((kept, reply)),
                Err(mut error) => {
                    let again = error.take_message().or(repeat);
                    request = again.ok_or_else(|| PreviewError::NoResponse(error.into_error()))?;
                }
            }
        }
        let mut application = self.connect().await?;
        let reply = application.sender.send_request(request).await;
        Ok((application, reply.map_err(PreviewError::NoResponse)?))
    }

    #[tracing::instrument(name = "connect_to_preview", level = "debug", skip_all)]
    async fn connect(&self) -> Result<ApplicationConnection, PreviewError> {
        let target = self.host.target.clone();
        let port = target.port;
        let stream = self.in_running_session(move |session| session.connect(port)).await?;
        let stream = TokioIo::new(ApplicationStream::new(stream).map_err(internal_error_from)?);
        let (sender, connection) = http1::Builder::new()
            // Small servers in a sandbox may look a header up by its usual spelling.
            .title_case_headers(true)
            .handshake(stream)
            .await
            .map_err(PreviewError::NoResponse)?;
        let task = tokio::spawn(connection.with_upgrades()).abort_handle();
        Ok(ApplicationConnection { target, sender, last_used: Instant::now(), task })
    }

    async fn in_running_session<T: Send + 'static>(
        &self,
        work: impl FnOnce(&dyn Session) -> pinfold_model::Result<T> + Send + 'static,
    ) -> Result<T, PreviewError> {
        let (service, id) = (self.service, self.host.target.session.clone());
        let Admission { agent, token, .. } = self.admission;
        let audience = if token.is_some() { "private" } else { "public" };
        let account = format!("{audience} {}", agent.as_deref().unwrap_or_default());
        let call = move || Ok(open_running(service, &id).and_then(|session| Ok(work(&*session)?)));
        service.call_for_preview(&account, call).await?
    }
}

/// A copy of a request that does no harm if the application gets it twice.
fn repeatable_copy(request: &Request) -> Option<Request> {
    if !request.method().is_safe() || !request.body().is_end_stream() {
        return None;
    }
    let mut copy = Request::new(Body::empty());
    copy.method_mut().clone_from(request.method());
    copy.uri_mut().clone_from(request.uri());
    copy.headers_mut().clone_from(request.headers());
    Some(copy)
}

async fn tunnel(client: OnUpgrade, application: Upgraded, connection: ClientConnection) {
    let copy = async {
        let mut client = TokioIo::new(client.await.map_err(std::io::Error::other)?);
        let mut application = TokioIo::new(application);
        let size = TUNNEL_BUFFER_BYTES;
        copy_bidirectional_with_sizes(&mut client, &mut application, size, size).await
    };
    tokio::select! {
        result = copy => if let Err(error) = result {
            tracing::debug!(%error, "a preview's WebSocket was cut short");
        },
        () = connection.close_requested() => {}
    }
}
