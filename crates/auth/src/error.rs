//! The ways in which a login can fail. No message quotes a token, a key or an authority's answer.

use pinfold_model::{Error, code};
use pinfold_net::root_cause;
use pinfold_state::now_ms;

#[derive(Debug, thiserror::Error)]
pub enum AuthError {
    #[error("the caller has not logged in (`require_api_auth`)")]
    NotLoggedIn,
    /// The token or the signature is not accepted, for this reason.
    #[error("{0}")]
    Rejected(&'static str),
    #[error("this minute's requests are used up")]
    RateLimited { resets_at: u64 },
    #[error("the credit authority must be HTTPS, or on loopback")]
    InvalidAuthorityUrl(#[source] Option<url::ParseError>),
    #[error("the credit authority has had too many calls")]
    AuthorityBusy,
    #[error("cannot ask the credit authority: {}", root_cause(.0))]
    AuthorityUnreachable(#[source] reqwest::Error),
    #[error("cannot ask the credit authority: it answered {0}")]
    UnexpectedStatus(u16),
    /// The parser's error is left out on purpose, since it quotes the answer.
    #[error("cannot ask the credit authority: its answer is not a login's state")]
    MalformedAnswer,
    #[error("the secret {name} is not a Nostr private key")]
    InvalidPrivateKey { name: String, source: nostr::key::Error },
}

impl From<AuthError> for Error {
    fn from(error: AuthError) -> Self {
        let wait;
        let (code, hint) = match &error {
            AuthError::NotLoggedIn => (
                code::AUTH_REQUIRED,
                "write a token to auth/token, or answer auth/challenge; over HTTP, see /v1/auth",
            ),
            AuthError::Rejected(_) => {
                (code::AUTH_FAILED, "use a current token, or sign a new challenge")
            }
            AuthError::RateLimited { resets_at } => {
                let seconds = resets_at.saturating_sub(now_ms()).div_ceil(1000);
                wait = format!("try again in {seconds} s");
                (code::RATE_LIMITED, &*wait)
            }
            AuthError::InvalidAuthorityUrl(_) => (
                code::INVALID_CONFIG,
                "correct `url` under [auth] in config.toml, or OPENAGENTS_API_URL",
            ),
            AuthError::AuthorityBusy => (code::RATE_LIMITED, "wait a minute"),
            AuthError::AuthorityUnreachable(_)
            | AuthError::UnexpectedStatus(_)
            | AuthError::MalformedAnswer => (
                code::AUTHORITY_UNAVAILABLE,
                "try again; the operator can check `url` under [auth] in config.toml",
            ),
            AuthError::InvalidPrivateKey { .. } => (
                code::INVALID_SECRET,
                "store an nsec, or 64 hex digits; or remove it to have a new one made",
            ),
        };
        Error::from_source(code, error, hint)
    }
}
