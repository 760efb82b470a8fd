//! Routes a request by its `Host`, before its path is looked at. A sandbox writes the pages of a preview's origin, so
//! nothing of the server's own may be served there.

use std::convert::Infallible;

use axum::Router;
use axum::body::Body;
use axum::extract::Request;
use axum::response::Response;
use hyper::body::Incoming;
use tower_service::Service as _;

use crate::logs;
use crate::previews::{self, Destination, KeptUpstream, PreviewDomains};
use crate::service::Service;

#[derive(Clone)]
pub(crate) struct HostRouter {
    pub(crate) service: &'static Service,
    pub(crate) domains: PreviewDomains,
    pub(crate) server: Router,
    pub(crate) envd: Router,
}

impl HostRouter {
    /// `kept` belongs to the request's connection.
    pub(crate) async fn route(
        mut self,
        request: Request<Incoming>,
        kept: KeptUpstream,
    ) -> Result<Response, Infallible> {
        match self.domains.destination(&request) {
            Destination::Server => self.server.call(request).await,
            Destination::Envd => self.envd.call(request).await,
            Destination::Preview(host) => {
                let respond = |request| previews::respond(self.service, host, kept, request);
                Ok(logs::logged(self.service, "preview", request.map(Body::new), respond).await)
            }
        }
    }
}
