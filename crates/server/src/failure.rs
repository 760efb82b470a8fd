//! Errors as HTTP answers.

use axum::Json;
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use pinfold_model::{Bind, Error, ImageRef, code};

use crate::logs;

pub(crate) type Answer<T = Response> = Result<T, Failure>;

pub(crate) struct Failure(pub(crate) Error);

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self(error)
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        let error = without_stores(self.0);
        let status = status(&error.code);
        let mut response = (status, Json(&error)).into_response();
        let mut set =
            |name, value| response.headers_mut().insert(name, HeaderValue::from_static(value));
        match status.as_u16() {
            401 => set(header::WWW_AUTHENTICATE, "Bearer"),
            408 | 413 => set(header::CONNECTION, "close"),
            429 | 503 => set(header::RETRY_AFTER, "1"),
            _ => None,
        };
        response.extensions_mut().insert(error);
        response
    }
}

/// Where a volume's stores are is for the operator, who finds the cause in the log.
pub(crate) fn without_stores(error: Error) -> Error {
    let code = match error.code.as_str() {
        code::SYNC_FAILED => code::SYNC_FAILED,
        code::STORE_UNAVAILABLE => code::STORE_UNAVAILABLE,
        // An agent names no store, so the fault is in the settings.
        code::INVALID_VOLUME if error.message.contains("store") => code::STORE_UNAVAILABLE,
        _ => return error,
    };
    logs::trouble(Err(error));
    let hint = "try again later; the server's log tells the operator why";
    Error::new(code, "too few of the volume's stores can be used", hint)
}

/// 5xx is only for what no request could have caused or avoided.
pub(crate) fn status(code: &str) -> StatusCode {
    match code {
        code::INVALID_JOB
        | code::INVALID_PATH
        | code::INVALID_REFERENCE
        | code::INVALID_REQUEST
        | code::INVALID_SIGNAL
        | code::INVALID_VOLUME => StatusCode::BAD_REQUEST,
        code::AUTH_FAILED | code::UNAUTHORIZED => StatusCode::UNAUTHORIZED,
        code::BUDGET_EXCEEDED
        | code::COST_LIMIT
        | code::INSUFFICIENT_CREDITS
        | code::INSUFFICIENT_FUNDS => StatusCode::PAYMENT_REQUIRED,
        code::APPROVAL_DENIED
        | code::APPROVAL_TIMED_OUT
        | code::AUTH_REQUIRED
        | code::CAPABILITY_INVALID
        | code::FILE_DENIED
        | code::POLICY_DENIED => StatusCode::FORBIDDEN,
        code::APPROVAL_NOT_FOUND
        | code::COMMIT_NOT_FOUND
        | code::FILE_NOT_FOUND
        | code::IMAGE_NOT_FOUND
        | code::JOB_NOT_FOUND
        | code::NO_SUCH_COMMAND
        | code::OUTCOME_NOT_FOUND
        | code::ROUTE_NOT_FOUND
        | code::SESSION_NOT_FOUND
        | code::VOLUME_NOT_FOUND => StatusCode::NOT_FOUND,
        code::METHOD_NOT_ALLOWED => StatusCode::METHOD_NOT_ALLOWED,
        code::REQUEST_TIMED_OUT => StatusCode::REQUEST_TIMEOUT,
        code::LOCK_TIMED_OUT => StatusCode::SERVICE_UNAVAILABLE,
        code::COMMAND_ENDED
        | code::DISK_FULL
        | code::FILE_CONFLICT
        | code::FILE_EXISTS
        | code::IDEMPOTENCY_CONFLICT
        | code::IMAGE_IN_USE
        | code::IMAGE_PINNED
        | code::INPUT_CLOSED
        | code::NO_TERMINAL
        | code::SESSION_ENDED
        | code::SESSION_LOST
        | code::SESSION_PAUSED
        | code::VOLUME_BUSY
        | code::VOLUME_EXISTS => StatusCode::CONFLICT,
        code::BODY_TOO_LARGE => StatusCode::PAYLOAD_TOO_LARGE,
        code::INVALID_RANGE => StatusCode::RANGE_NOT_SATISFIABLE,
        // The client chose the registry, or the repository.
        code::CLONE_FAILED
        | code::DELEGATION_FAILED
        | code::PULL_TIMED_OUT
        | code::REGISTRY_AUTH
        | code::REGISTRY_UNAVAILABLE => StatusCode::FAILED_DEPENDENCY,
        code::CAPACITY_EXCEEDED
        | code::CONCURRENCY_EXCEEDED
        | code::GPU_BUSY
        | code::RATE_LIMITED
        | code::TOO_MANY_COMMANDS
        | code::TOO_MANY_REQUESTS => StatusCode::TOO_MANY_REQUESTS,
        code::GPU_FAILED
        | code::INTERNAL
        | code::INVALID_CONFIG
        | code::IO
        | code::STATE_UNREADABLE
        | code::VOLUME_DAMAGED => StatusCode::INTERNAL_SERVER_ERROR,
        code::AUTHORITY_UNAVAILABLE
        | code::SERVER_STOPPING
        | code::STORE_UNAVAILABLE
        | code::SYNC_FAILED => StatusCode::SERVICE_UNAVAILABLE,
        _ => StatusCode::UNPROCESSABLE_ENTITY,
    }
}

pub(crate) fn invalid(message: impl Into<String>, hint: &str) -> Error {
    Error::new(code::INVALID_REQUEST, message, hint)
}

/// A request that names a path on the host is the likely cause of an I/O error, which is then no 5xx.
pub(crate) fn blame_paths(error: Error, image: &ImageRef, binds: &[Bind]) -> Error {
    let remote = matches!(image, ImageRef::Host | ImageRef::Registry(_) | ImageRef::Cached(_));
    match error.code == code::IO && !(remote && binds.is_empty()) {
        true => Error { code: code::INVALID_JOB.to_owned(), ..error },
        false => error,
    }
}

/// For a thread that panicked.
pub(crate) fn internal<T>(_: T) -> Error {
    let hint = "report it, with the server's log";
    Error::new(code::INTERNAL, "the server failed because of a bug", hint)
}
