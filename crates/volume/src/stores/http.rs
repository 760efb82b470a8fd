//! The HTTP client for S3 stores, which tells each request's deadline as its bytes move.

use std::time::Duration;

use http_body_util::BodyExt;
use object_store::ClientOptions;
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse,
    HttpResponseBody, HttpService,
};
use url::Url;

use super::deadline::StallDeadline;

const PIECE_BYTES: usize = 64 << 10;

/// Gives `object_store` Pinfold's HTTP client. Its own would need a TLS provider installed for the whole process.
#[derive(Debug)]
pub(super) struct S3Connector {
    pub(super) endpoint: Url,
}

#[derive(Debug)]
struct S3HttpService(reqwest::Client);

impl HttpConnector for S3Connector {
    fn connect(&self, _: &ClientOptions) -> object_store::Result<HttpClient> {
        let client = pinfold_net::http_client(&self.endpoint)
            .http1_only()
            .connect_timeout(Duration::from_secs(3))
            .build()
            .map_err(|error| object_store::Error::Generic { store: "S3", source: error.into() })?;
        Ok(HttpClient::new(S3HttpService(client)))
    }
}

#[async_trait::async_trait]
impl HttpService for S3HttpService {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let (head, body) = request.into_parts();
        let body = body.collect().await?.to_bytes();
        let sending = StallDeadline::current();
        let receiving = sending.clone();
        let mut request = self.0.request(head.method, head.uri.to_string()).headers(head.headers);
        if !body.is_empty() {
            // The connection asks for each piece once it has room. The length is in the headers.
            let pieces = (0..body.len()).step_by(PIECE_BYTES).map(move |start| {
                let piece = body.slice(start..body.len().min(start + PIECE_BYTES));
                // guard: upload-progress-extends-deadline
                sending.sent(piece.len());
                Ok::<_, HttpError>(piece)
            });
            request = request.body(reqwest::Body::wrap_stream(futures_util::stream::iter(pieces)));
        }
        let answer = request.send().await.map_err(retryable)?;
        let mut response = HttpResponse::new(HttpResponseBody::from(bytes::Bytes::new()));
        *response.status_mut() = answer.status();
        *response.headers_mut() = answer.headers().clone();
        let body = reqwest::Body::from(answer).map_err(retryable).map_frame(move |frame| {
            receiving.received(frame.data_ref().map_or(0, |data| data.len()));
            frame
        });
        *response.body_mut() = HttpResponseBody::new(body);
        Ok(response)
    }
}

/// Every request to a store can safely be made twice, since no object changes.
fn retryable(error: reqwest::Error) -> HttpError {
    HttpError::new(HttpErrorKind::Request, error.without_url())
}
