//! Turns errors into HTTP responses.

use axum::Json;
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use pinfold_model::{Bind, Error, ImageRef, StoreConfigError, code};

use crate::logs;

/// What a handler returns.
pub(crate) type ApiResult<T = Response> = Result<T, ApiError>;

/// An error that is sent as a JSON response, with the status that its code has.
pub(crate) struct ApiError(pub(crate) Error);

impl From<Error> for ApiError {
    fn from(error: Error) -> Self {
        Self(error)
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        // guard: store-errors-are-redacted
        let error = redact_store_details(self.0);
        let status = http_status(&error.code);
        let mut response = (status, Json(&error)).into_response();

        let extra_header = match status {
            StatusCode::UNAUTHORIZED => Some((header::WWW_AUTHENTICATE, "Bearer")),
            StatusCode::REQUEST_TIMEOUT | StatusCode::PAYLOAD_TOO_LARGE => {
                Some((header::CONNECTION, "close"))
            }
            StatusCode::TOO_MANY_REQUESTS | StatusCode::SERVICE_UNAVAILABLE => {
                Some((header::RETRY_AFTER, "1"))
            }
            _ => None,
        };
        if let Some((name, value)) = extra_header {
            response.headers_mut().insert(name, HeaderValue::from_static(value));
        }
        // The request log reads the error's code from here, and other frontends restate the error in their own forms.
        response.extensions_mut().insert(error);
        response
    }
}

/// Replaces an error about a volume's stores with a general one, and logs the original. Where the stores are is known
/// only to the operator.
pub(crate) fn redact_store_details(error: Error) -> Error {
    let code = match error.code.as_str() {
        code::SYNC_FAILED => code::SYNC_FAILED,
        code::STORE_UNAVAILABLE => code::STORE_UNAVAILABLE,
        // An agent never names a store, so the mistake is in the operator's settings.
        _ if error.find_source::<StoreConfigError>().is_some() => code::STORE_UNAVAILABLE,
        _ => return error,
    };
    logs::log_error(Err(error));
    let hint = "try again later; the server's log tells the operator why";
    Error::new(code, "too few of the volume's stores can be used", hint)
}

/// The HTTP status for an error's code. A 5xx is only for what no request could have caused or avoided.
pub(crate) fn http_status(code: &str) -> StatusCode {
    match code {
        code::INVALID_DOCKERFILE
        | code::INVALID_JOB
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
        | code::NAME_IN_USE
        | code::NO_TERMINAL
        | code::PORT_TAKEN
        | code::SESSION_ENDED
        | code::SESSION_LOST
        | code::SESSION_PAUSED
        | code::SESSION_RUNNING
        | code::VOLUME_BUSY
        | code::VOLUME_EXISTS => StatusCode::CONFLICT,
        code::BODY_TOO_LARGE | code::CONTEXT_TOO_LARGE => StatusCode::PAYLOAD_TOO_LARGE,
        code::INVALID_RANGE => StatusCode::RANGE_NOT_SATISFIABLE,
        // These are no 502, because the client chose the registry, repository or provider that failed.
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

pub(crate) fn invalid_request(message: impl Into<String>, hint: &str) -> Error {
    Error::new(code::INVALID_REQUEST, message, hint)
}

/// Makes an I/O error the client's mistake, and so no 5xx, if the request named a path on the host.
pub(crate) fn classify_host_path_error(error: Error, image: &ImageRef, binds: &[Bind]) -> Error {
    let image_is_path =
        !matches!(image, ImageRef::Host | ImageRef::Registry(_) | ImageRef::Cached(_));
    let names_host_path = image_is_path || !binds.is_empty();
    if error.code == code::IO && names_host_path {
        error.with_code(code::INVALID_JOB)
    } else {
        error
    }
}

/// The error for a state that only a bug can lead to.
pub(crate) fn internal_error() -> Error {
    let hint = "report it, with the server's log";
    Error::new(code::INTERNAL, "the server failed because of a bug", hint)
}

/// An [`internal_error`] with a cause, such as a thread's panic. The client is not shown the cause.
pub(crate) fn internal_error_from(source: impl std::error::Error + Send + Sync + 'static) -> Error {
    internal_error().with_source(source)
}
