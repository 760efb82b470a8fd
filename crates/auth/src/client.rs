//! Presents a proof to a credit authority on another machine.

use std::io::Read;
use std::time::Duration;

use pinfold_net::{http_client, is_loopback};
use reqwest::blocking::{ClientBuilder, Response};
use reqwest::header::CONTENT_TYPE;
use url::Url;

use crate::{AuthError, AuthState, LoginProof};

const REQUEST_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_ANSWER_BYTES: u64 = 64 << 10;
const NOT_ACCEPTED: &str = "the credit authority does not accept it";

#[tracing::instrument(name = "ask_credit_authority", level = "debug", skip_all)]
pub(crate) fn authenticate(base_url: &str, proof: &LoginProof) -> Result<AuthState, AuthError> {
    let response = post(endpoint(base_url, proof)?, proof)
        .map_err(|error| AuthError::AuthorityUnreachable(error.without_url()))?;
    match response.status().as_u16() {
        200..300 => match serde_json::from_reader(response.take(MAX_ANSWER_BYTES)) {
            Ok(state @ AuthState { authenticated: true, .. }) => Ok(state),
            Ok(_) => Err(AuthError::Rejected(NOT_ACCEPTED)),
            Err(_) => Err(AuthError::MalformedAnswer),
        },
        400 | 401 | 403 => Err(AuthError::Rejected(NOT_ACCEPTED)),
        429 => Err(AuthError::AuthorityBusy),
        status => Err(AuthError::UnexpectedStatus(status)),
    }
}

fn endpoint(base_url: &str, proof: &LoginProof) -> Result<Url, AuthError> {
    let method = match proof {
        LoginProof::Token { .. } => "token",
        LoginProof::Nostr(_) => "nostr",
    };
    let url = Url::parse(&format!("{}/containers/auth/{method}", base_url.trim_end_matches('/')))
        .map_err(|error| AuthError::InvalidAuthorityUrl(Some(error)))?;
    // The request carries a token, which must not cross a network in the clear.
    if url.scheme() == "https" || (url.scheme() == "http" && is_loopback(&url)) {
        return Ok(url);
    }
    Err(AuthError::InvalidAuthorityUrl(None))
}

fn post(url: Url, proof: &LoginProof) -> reqwest::Result<Response> {
    let client = ClientBuilder::from(http_client(&url)).build()?;
    client
        .post(url)
        .header(CONTENT_TYPE, "application/json")
        .timeout(REQUEST_TIMEOUT)
        .body(serde_json::json!(proof).to_string())
        .send()
}
