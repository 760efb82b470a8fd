//! Why a preview did not open, as a page for a browser and as JSON for a program.
//!
//! The reader may be a stranger, so no message names an agent, a path or anything else about the host.

use axum::Json;
use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use axum::response::{Html, IntoResponse, Response};
use pinfold_model::{Error, code};

use crate::failure::http_status;
use crate::logs;

#[derive(Debug, thiserror::Error)]
pub(crate) enum PreviewError {
    #[error("this server has no previews on that domain")]
    NoDomain,
    #[error("there is no such sandbox")]
    NoSession,
    #[error("the request has no path")]
    NoPath,
    #[error("this preview is private, and the request has no token")]
    NoToken,
    #[error("the token is not this preview's, or has been revoked")]
    WrongToken,
    #[error("another page may not make requests to this private preview")]
    AnotherPage,
    #[error("a private preview may not install a service worker, which could read its token")]
    ServiceWorker,
    #[error("the sandbox is paused")]
    Paused,
    #[error("the sandbox has ended")]
    Ended,
    #[error("nothing listens on that port in the sandbox")]
    PortClosed,
    #[error("the application on that port did not answer in HTTP")]
    NoResponse(#[source] hyper::Error),
    #[error("the application on that port switched protocols without being asked")]
    UnaskedUpgrade,
    #[error("the sandbox's provider has no ports")]
    NoPorts,
    #[error("too many connections to this preview are open")]
    Busy(#[source] Error),
    #[error("the server could not reach the sandbox")]
    Failed(#[source] Error),
}

impl From<Error> for PreviewError {
    fn from(error: Error) -> Self {
        match error.code.as_str() {
            code::SESSION_NOT_FOUND => Self::NoSession,
            code::SESSION_PAUSED => Self::Paused,
            code::SESSION_ENDED | code::SESSION_LOST => Self::Ended,
            code::PORT_CLOSED => Self::PortClosed,
            code::UNSUPPORTED => Self::NoPorts,
            other if http_status(other) == StatusCode::TOO_MANY_REQUESTS => Self::Busy(error),
            _ => Self::Failed(error),
        }
    }
}

#[derive(Clone, Copy)]
pub(super) enum ErrorFormat {
    Html,
    Json,
}

impl ErrorFormat {
    pub(super) fn of(headers: &HeaderMap) -> Self {
        let accepted = headers.get(header::ACCEPT).and_then(|types| types.to_str().ok());
        if accepted.is_some_and(|types| types.contains("text/html")) {
            Self::Html
        } else {
            Self::Json
        }
    }
}

impl PreviewError {
    /// Its status, its code and its hint.
    fn describe(&self) -> (StatusCode, &'static str, &str) {
        use StatusCode as S;
        match self {
            Self::NoDomain => (
                S::MISDIRECTED_REQUEST,
                code::ROUTE_NOT_FOUND,
                "use the link as it was given; or the operator can set `preview_domain` under [server] in config.toml",
            ),
            Self::NoSession => {
                (S::NOT_FOUND, code::SESSION_NOT_FOUND, "check the address, or ask for a new link")
            }
            Self::NoPath => (S::BAD_REQUEST, code::INVALID_REQUEST, "ask for a path, such as /"),
            Self::NoToken => (
                S::UNAUTHORIZED,
                code::UNAUTHORIZED,
                "open it from its link, or send its token in the header `Pinfold-Preview-Token`",
            ),
            Self::WrongToken => (S::FORBIDDEN, code::AUTH_FAILED, "ask its owner for a new link"),
            Self::AnotherPage => (
                S::FORBIDDEN,
                code::POLICY_DENIED,
                "put the token in the request, or ask its owner to make the port public",
            ),
            Self::ServiceWorker => {
                (S::FORBIDDEN, code::POLICY_DENIED, "ask its owner to make the port public")
            }
            Self::Paused => (S::CONFLICT, code::SESSION_PAUSED, "ask its owner to resume it"),
            Self::Ended => (S::GONE, code::SESSION_ENDED, "ask its owner to start it, or another"),
            Self::PortClosed => {
                (S::BAD_GATEWAY, code::PORT_CLOSED, "start the application, and then try again")
            }
            Self::NoResponse(_) | Self::UnaskedUpgrade => (
                S::BAD_GATEWAY,
                code::IO,
                "see the application's output; it must speak HTTP/1.1, without TLS",
            ),
            Self::NoPorts => {
                (S::NOT_IMPLEMENTED, code::UNSUPPORTED, "use a session of the `local` provider")
            }
            Self::Busy(cause) => (S::TOO_MANY_REQUESTS, code::TOO_MANY_REQUESTS, &cause.hint),
            Self::Failed(_) => (
                S::INTERNAL_SERVER_ERROR,
                code::INTERNAL,
                "try again; the server's log tells the operator why",
            ),
        }
    }

    /// A request's body may be unread, so if it `has_body` its connection is not used again.
    pub(super) fn into_response(self, format: ErrorFormat, has_body: bool) -> Response {
        let (status, code, hint) = self.describe();
        let error = Error::new(code, self.to_string(), hint);
        if let Self::Failed(cause) = self {
            logs::log_error(Err(cause));
        }
        let mut response = match format {
            ErrorFormat::Html => (status, Html(page(&error))).into_response(),
            ErrorFormat::Json => (status, Json(&error)).into_response(),
        };
        for (name, value, is_needed) in [
            (header::CACHE_CONTROL, "no-store", true),
            (header::REFERRER_POLICY, "no-referrer", true),
            // The URL may hold a token, so the application's own pages must not be able to look into this one.
            (header::CONTENT_SECURITY_POLICY, "sandbox; default-src 'none'", true),
            (header::WWW_AUTHENTICATE, "Pinfold-Preview-Token", status == StatusCode::UNAUTHORIZED),
            (header::RETRY_AFTER, "1", status == StatusCode::TOO_MANY_REQUESTS),
            (header::CONNECTION, "close", has_body),
        ] {
            if is_needed {
                response.headers_mut().insert(name, HeaderValue::from_static(value));
            }
        }
        // The request log reads the error's code from here.
        response.extensions_mut().insert(error);
        response
    }
}

fn page(error: &Error) -> String {
    let sentence = |text: &str| {
        let text = text.replace('&', "&amp;").replace('<', "&lt;").replace('`', "");
        let (first, rest) = text.split_at(text.ceil_char_boundary(1));
        format!("{}{rest}", first.to_uppercase())
    };
    let (message, hint, code) = (sentence(&error.message), sentence(&error.hint), &error.code);
    format!(
        "<!doctype html>\n<html lang=en>\n<meta name=color-scheme content=\"light dark\">\n\
         <meta name=viewport content=\"width=device-width\">\n<title>{message}</title>\n\
         <h1>{message}</h1>\n<p>{hint}.</p>\n<p>Pinfold: <code>{code}</code></p>\n</html>\n"
    )
}
