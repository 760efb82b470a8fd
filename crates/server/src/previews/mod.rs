//! Preview URLs: a reverse proxy from `PORT-ID.DOMAIN` to that port of the session `ID`.
//!
//! A request's `Host` names the port (`hosts`). Its token is taken out of it (`credentials`) and checked against what
//! the session's owner has granted (`grants`). It then goes to the application (`upstream`), with the changes that a
//! proxy must make (`headers`).

mod application_stream;
mod credentials;
mod errors;
mod grants;
mod headers;
mod hosts;
mod origin;
mod upstream;

use std::collections::HashSet;
use std::time::Duration;

use axum::body::HttpBody;
use axum::extract::Request;
use axum::response::Response;
use pinfold_engine::Session;
use pinfold_model::{SessionState, code};
use tokio::task::spawn_blocking;
use tokio::time::sleep;

use self::credentials::Credentials;
use self::errors::{ErrorFormat, PreviewError};
pub(crate) use self::grants::{Admission, parse_port};
pub use self::grants::{Preview, PreviewLink, Previews};
use self::hosts::PreviewHost;
pub(crate) use self::hosts::{Destination, PreviewDomains};
pub use self::origin::PreviewOrigin;
pub(crate) use self::upstream::KeptUpstream;
use self::upstream::Upstream;
use crate::failure::internal_error;
use crate::logs::RequestKey;
use crate::net::ClientConnection;
use crate::service::Service;

/// The account whose threads look sessions up for requests that were not admitted.
const STRANGERS: &str = "strangers";

/// Answers a request whose `Host` has the shape of a preview's.
pub(crate) async fn respond(
    service: &'static Service,
    host: Result<PreviewHost, PreviewError>,
    kept: KeptUpstream,
    request: Request,
) -> Response {
    let format = ErrorFormat::of(request.headers());
    let has_body = !request.body().is_end_stream();
    let result = async { forward(service, &host?, kept, request).await }.await;
    result.unwrap_or_else(|error| error.into_response(format, has_body))
}

async fn forward(
    service: &'static Service,
    host: &PreviewHost,
    kept: KeptUpstream,
    mut request: Request,
) -> Result<Response, PreviewError> {
    // This refuses `CONNECT` and `OPTIONS *`, which are about the server rather than the application.
    if !request.uri().path().starts_with('/') {
        return Err(PreviewError::NoPath);
    }
    let credentials = Credentials::take(&mut request, host)?;
    let grants = Previews::new(service.engine).grants(&host.target)?;
    let (admission, key) = match credentials.admit(&grants) {
        Ok(admitted) => admitted,
        Err(refusal) => {
            // A stranger learns whether the session exists, and nothing about its state or its ports.
            let id = host.target.session.clone();
            service.call_for_preview(STRANGERS, move || Ok(open(service, &id).map(drop))).await??;
            return Err(refusal);
        }
    };
    if let Some((request_key, key)) = request.extensions().get::<RequestKey>().zip(key) {
        request_key.set(key);
    }
    if let Some(redirect) = credentials.redirect_from_link(&request, host, &admission) {
        return Ok(redirect);
    }

    let connection: ClientConnection =
        request.extensions().get().cloned().ok_or_else(internal_error)?;
    connection.assign_to_preview(service, &admission)?;
    let upstream = Upstream { service, host, admission: &admission, connection, kept };
    upstream.exchange(request).await
}

/// Blocks.
fn open(service: &Service, id: &str) -> Result<Box<dyn Session>, PreviewError> {
    service.engine.session(id, None).map_err(|error| match error.code.as_str() {
        code::SESSION_NOT_FOUND => PreviewError::NoSession,
        _ => error.into(),
    })
}

/// Blocks.
fn open_running(service: &Service, id: &str) -> Result<Box<dyn Session>, PreviewError> {
    let session = open(service, id)?;
    match session.info()?.state {
        SessionState::Running => Ok(session),
        SessionState::Paused => Err(PreviewError::Paused),
        SessionState::Ended => Err(PreviewError::Ended),
    }
}

/// Closes the connections whose token has been revoked, or whose port is no longer public. It polls, because the
/// command line changes grants from another process.
pub(crate) async fn disconnect_revoked(service: &'static Service) {
    loop {
        sleep(Duration::from_secs(1)).await;
        let mut admissions: HashSet<Admission> = service.connections.preview_admissions();
        if admissions.is_empty() {
            continue;
        }
        let close_revoked = move || {
            let previews = Previews::new(service.engine);
            admissions.retain(|admission| previews.is_revoked(admission));
            // guard: revoked-preview-is-disconnected
            service.connections.close_previews(&admissions);
        };
        let _ = spawn_blocking(close_revoked).await;
    }
}
